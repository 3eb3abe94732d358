"""A learner's own coarser time basis: runs of cells that share one rate."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from torchtmle.compute.numerics import quotient
from torchtmle.hazards.cells import quantile_positions
from torchtmle.hazards.follow_up import FollowUp

if TYPE_CHECKING:
    from torchtmle.learners.sample import HazardSample


@dataclass(frozen=True, eq=False)
class Pieces:
    """The increment in cell r is `mass[r]` times the rate of piece `of_cell[r]`."""

    of_cell: Tensor
    mass: Tensor
    count: int

    @classmethod
    def ending_at(cls, last_cells: np.ndarray, mass: Tensor) -> Pieces:
        of_cell = np.searchsorted(last_cells, np.arange(len(mass)))
        return cls(torch.as_tensor(of_cell, device=mass.device), mass, int(of_cell[-1]) + 1)

    @classmethod
    def with_events(cls, sample: HazardSample, count: int | None) -> Pieces:
        """At most `count` pieces with equal shares of the events; with None, one for each cell that has an event."""
        events = sample.cell_events.cpu().numpy()
        occupied = np.flatnonzero(events)
        cuts = occupied if count is None else quantile_positions(events, count)
        return cls.ending_at(cuts[cuts < occupied.max(initial=0)], cell_mass(sample))

    @classmethod
    def spread(cls, sample: HazardSample, count: int, mass: Tensor) -> Pieces:
        """At most `count` pieces, placed half by this hazard's events and half by all observed times."""
        events = sample.cell_events.cpu().numpy()
        return cls.ending_at(quantile_positions(quotient(events, events.sum()) + 1 / len(events), count), mass)

    def total(self, by_cell: Tensor) -> Tensor:
        """Sums of `by_cell` [cell, ...] within pieces."""
        return by_cell.new_zeros(self.count, *by_cell.shape[1:]).index_add_(0, self.of_cell, by_cell)

    def exposure(self, follow_up: FollowUp) -> Tensor:
        """[subject, piece]: the mass that each subject is exposed to."""
        size = self.total(self.mass)
        reached = replace(follow_up, unwatched=None).accumulate(self.mass)
        entered = torch.arange(self.count, device=size.device) <= self.of_cell[follow_up.cell][:, None]
        exposure = (reached[:, None] - (size.cumsum(0) - size)).clamp_min(0).minimum(size) * entered
        return exposure if follow_up.unwatched is None else (exposure - self.exposure(follow_up.unwatched)).clamp_min(0)

    def events(self, sample: HazardSample) -> Tensor:
        """[subject, piece]: the event indicators."""
        exit_piece = self.of_cell[sample.follow_up.cell][:, None]
        return (exit_piece == torch.arange(self.count, device=exit_piece.device)) & sample.had_event[:, None]

    def increments(self, log_rate: Tensor) -> Tensor:
        """[subject, cell] from the log rate [subject, piece]."""
        return log_rate.double().clamp_max(50).exp()[:, self.of_cell] * self.mass


def cell_mass(sample: HazardSample) -> Tensor:
    """[cell]: an interval's share of the horizon, and for an atom the share that would hold as many events."""
    grid = sample.follow_up.grid
    width = sample.weights.new_tensor(grid.width / (grid.horizon or 1.0))
    if not grid.is_atom.any():
        return width
    is_atom = torch.as_tensor(grid.is_atom, device=width.device)
    events, exposed = sample.cell_events, sample.sum_at_risk(sample.weights)
    # An atom with no event here keeps a sliver, since a held-out subject may have one there.
    sliver = quotient(0.01 * events.sum(), exposed.sum())
    pooled = torch.where(events > 0, quotient(events, exposed), sliver)
    rate = quotient(events[~is_atom].sum(), (exposed * width).sum())
    return torch.where(is_atom, pooled / torch.where(rate > 0, rate, 1.0), width)
