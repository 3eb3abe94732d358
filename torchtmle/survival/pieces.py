"""A learner's own coarser time basis: runs of cells that share one rate."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchtmle.compute.numerics import quotient
from torchtmle.survival.follow_up import FollowUp
from torchtmle.survival.grid import quantile_positions


@dataclass(frozen=True, eq=False)
class Pieces:
    """A division of the grid's cells into `count` consecutive pieces, within which a hazard has one rate.

    The increment of the cumulative hazard in cell r is `mass[r]` times the rate of the piece `of_cell[r]`.
    """

    of_cell: Tensor
    mass: Tensor
    count: int

    @classmethod
    def ending_at(cls, last_cells: np.ndarray, mass: Tensor) -> Pieces:
        of_cell = np.searchsorted(last_cells, np.arange(len(mass)))
        return cls(torch.as_tensor(of_cell, device=mass.device), mass, int(of_cell[-1]) + 1)

    @classmethod
    def whole(cls, mass: Tensor) -> Pieces:
        """Make a single piece, in which the hazard is proportional to `mass`."""
        return cls.ending_at(np.zeros(0), mass)

    @classmethod
    def with_events(cls, cell_events: Tensor, count: int | None, mass: Tensor) -> Pieces:
        """Cut at most `count` pieces with equal shares of the events; with None, one for each cell with an event."""
        events = cell_events.cpu().numpy()
        occupied = np.flatnonzero(events)
        cuts = occupied if count is None else quantile_positions(events, count)
        return cls.ending_at(cuts[cuts < occupied.max(initial=0)], mass)

    @classmethod
    def spread(cls, cell_events: Tensor, count: int, mass: Tensor) -> Pieces:
        """Cut at most `count` pieces, placed half by this hazard's events and half by all observed times."""
        events = cell_events.cpu().numpy()
        return cls.ending_at(quantile_positions(quotient(events, events.sum()) + 1 / len(events), count), mass)

    def total(self, by_cell: Tensor) -> Tensor:
        """Sum `by_cell` [cell, ...] within pieces, which gives [piece, ...]."""
        return by_cell.new_zeros(self.count, *by_cell.shape[1:]).index_add_(0, self.of_cell, by_cell)

    def exposure(self, follow_up: FollowUp) -> Tensor:
        """Return the mass [subject, piece] over which each subject is at risk in each piece."""
        size, before = self.total(self.mass), self.mass.cumsum(0) - self.mass

        def passed(cell: Tensor, share: Tensor) -> Tensor:
            reached = before[cell] + self.mass[cell] * share
            entered = torch.arange(self.count, device=size.device) <= self.of_cell[cell][:, None]
            return (reached[:, None] - (size.cumsum(0) - size)).clamp_min(0).minimum(size) * entered

        return follow_up.over_span(passed).clamp_min(0)

    def events(self, follow_up: FollowUp) -> Tensor:
        """Mark the piece in which each subject has the event (status 1), as booleans [subject, piece]."""
        exit_piece = self.of_cell[follow_up.cell][:, None]
        return (exit_piece == torch.arange(self.count, device=exit_piece.device)) & (follow_up.status == 1)[:, None]

    def increments(self, log_rate: Tensor) -> Tensor:
        """Turn a log rate [subject, piece] into increments of the cumulative hazard [subject, cell]."""
        return log_rate.double().clamp_max(50).exp()[:, self.of_cell] * self.mass
