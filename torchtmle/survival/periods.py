"""`Periods`: the targets that the backward recursion carries from window to window (docs/method.md, equation 19)."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchtmle.compute.numerics import quotient, reverse_cumsum, take_along_last
from torchtmle.survival.curves import CellCurves, to_hazards, within_one
from torchtmle.survival.grid import Grid, quantile_positions
from torchtmle.survival.linear import PlainCurves, over_causes

# For estimands that read whole curves, a period has about this many cells, and there are at least so many periods.
_CELLS_PER_PERIOD, _LEAST_PERIODS = 4, 16


@dataclass(frozen=True, eq=False)
class Periods:
    """A division of the `grid` into periods, which end at the target times. `of_cell` numbers each cell's period.

    A subject's outcome is a row of columns: the events of each of the `causes` in the first period, then in the second,
    and so on. The last column is for being free of events at the horizon. In an expected outcome, the column of a
    recurrent cause is a mean count. The others are probabilities that add to 1, so the cumulative incidence is
    monotone and within range.
    """

    grid: Grid
    of_cell: np.ndarray
    causes: int

    @classmethod
    def of(cls, grid: Grid, causes: int, times: np.ndarray, whole_curves: bool) -> Periods:
        """End a period at each of the `times`, and for `whole_curves` at evenly spaced cells too."""
        count = max(_LEAST_PERIODS, len(grid) // _CELLS_PER_PERIOD) if whole_curves else 1
        ends = np.union1d(grid.passed(times) - 1, quantile_positions(np.ones(len(grid)), count))
        return cls(grid, np.searchsorted(ends[ends >= 0], np.arange(len(grid))), causes)

    def __len__(self) -> int:
        return int(self.of_cell[-1]) + 1

    @property
    def columns(self) -> int:
        return len(self) * self.causes + 1

    def by_period(self, outcome: Tensor) -> Tensor:
        """Return a view of the events in an `outcome` [..., column], as [..., cause, period]."""
        return outcome[..., :-1].unflatten(-1, (len(self), self.causes)).mT

    def surviving(self, outcome: Tensor) -> Tensor:
        """Return the probability of surviving to the start of each period, and to the horizon: [..., period + 1]."""
        ending = over_causes(self.grid.terminal(self.by_period(outcome)))
        return reverse_cumsum(torch.cat([ending, outcome[..., -1:]], -1))

    @cached_property
    def is_probability(self) -> np.ndarray:
        """Whether each column is a probability, and no count."""
        is_terminal = np.arange(self.causes) < self.causes - self.grid.recurrent
        return np.append(np.tile(is_terminal, len(self)), True)

    def membership(self, cells: slice, like: Tensor) -> Tensor:
        """Indicate the period of each of some `cells`: [cell, period]."""
        return like.new_tensor(self.of_cell[cells, None] == np.arange(len(self)))

    def outcome(self, incidence: Tensor, cells: slice, later_outcome: Tensor, total: float = 1.0) -> Tensor:
        """Return what accrues in some `cells`, plus the survivors' `later_outcome` [row, column] (equation 19).

        `incidence` [row, cause, cell] holds the increments of the cumulative incidence in those cells. For a change
        in them, a `total` probability of 0 gives the change in the outcome.
        """
        outcome = (total - self.grid.terminal(incidence).sum((1, 2)))[:, None] * later_outcome
        self.by_period(outcome).add_(incidence @ self.membership(cells, incidence))
        return outcome

    def expected(self, hazard: Tensor, cells: slice, later_outcome: Tensor | None = None) -> Tensor:
        """Return the expected `outcome` under a `hazard` [row, cause, cell]. By default no event follows the cells."""
        incidence = PlainCurves.of(within_one(hazard.double(), self.grid.part(cells)), self.grid.part(cells))
        later_outcome = self.event_free(len(hazard), hazard) if later_outcome is None else later_outcome
        return self.outcome(incidence.incidence_increments(), cells, later_outcome.double()).clamp_min_(0)

    def event_free(self, rows: int, like: Tensor) -> Tensor:
        """Return the outcome [row, column] of subjects who have no further event."""
        return like.new_tensor(np.arange(self.columns) == self.columns - 1).repeat(rows, 1)

    def spread(self, by_period: Tensor, shape: Tensor, cells: slice) -> Tensor:
        """Spread values [..., cause, period] over the `cells`, within each period in proportion to `shape`."""
        return take_along_last(quotient(by_period, shape @ self.membership(cells, shape)), self.of_cell[cells]) * shape

    def hazards(self, outcome: Tensor, pooled: Tensor, cells: slice) -> Tensor:
        """Find hazards [row, cause, cell] on the last `cells` that have this expected `outcome` [row, column].

        Within a period they are about proportional to the `pooled` hazard [..., cause, cell].
        """
        grid = self.grid.part(cells)
        events = self.by_period(outcome)
        surviving = self.surviving(outcome).clamp_min(1e-100)
        cumulative = torch.ones_like(events)
        share = quotient(grid.terminal(events), grid.terminal(events).sum(1, keepdim=True))
        grid.terminal(cumulative).copy_(share * -surviving.log().diff()[:, None].clamp_min(-30))
        guess = within_one(to_hazards(self.spread(cumulative, pooled, cells), grid), grid)
        # Causes with different shapes compete unevenly, so the incidence is scaled to be exact in each period.
        incidence = self.spread(events, PlainCurves.of(guess, grid).incidence_increments(), cells)
        return CellCurves.of_incidence_increments(incidence, grid, range(self.causes)).hazard
