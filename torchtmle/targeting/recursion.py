"""The backward recursion through the windows after the first (docs/method.md, equations 19 and 20).

From the last window to the second, it fluctuates M_k and the window's hazards, and sums the residuals that are left.
The expected outcome Q_1 and those residuals become the pseudo-outcome of the first window. There the one-step TMLE
solves the whole efficient influence function equation, for any estimand and population.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torchtmle.compute.numerics import quotient, reverse_cumsum
from torchtmle.nuisances.sequential_regression import SequentialRegression
from torchtmle.regimes.emulation import ADHERES
from torchtmle.survival.curves import tilted, within_one
from torchtmle.survival.follow_up import WeightedFollowUp
from torchtmle.survival.grid import Grid
from torchtmle.survival.linear import PlainCurves, exposure_terms
from torchtmle.survival.periods import Periods
from torchtmle.targeting.weights import Weights
from torchtmle.targeting.window import Block

# A fluctuation ends when each weighted total is within this share of the observed one. The first window does the rest.
_CLOSE, _MOST_ROUNDS = 1e-4, 30


@dataclass(frozen=True, eq=False, kw_only=True)
class LaterWindow:
    """The `subjects` who reach a window (start, end], with their `hazard` [row, cause, cell] in its `cells`.

    `subjects` count within one clone. `later_outcome` [row, column] is M_k.
    """

    start: float
    end: float
    cells: slice
    grid: Grid
    subjects: np.ndarray
    hazard: Tensor
    later_outcome: Tensor

    def curves(self) -> PlainCurves:
        return PlainCurves.of(within_one(self.hazard.double(), self.grid), self.grid)


class Recursion:
    """The later windows of one clone of the subjects, which has the rows `clone` of the cohort and these `blocks`.

    `observed` is the clone's weighted follow-up.
    """

    def __init__(
        self,
        regression: SequentialRegression,
        clone: slice,
        blocks: list[Block],
        weights: Weights,
        observed: WeightedFollowUp,
    ) -> None:
        assert regression.periods is not None
        self.periods: Periods = regression.periods
        self.clone, self.blocks, self.observed, self._weights = clone, blocks, observed, weights
        self.weight, cohort = torch.cat([block.weight for block in blocks]), weights.initial.cohort
        self.branch = torch.tensor(regression.branch, device=self.weight.device)
        self.pooled_hazard = regression.pooled_hazard.to(self.weight)
        # A strategy may read the models of the arms, which also have the subjects who never follow it.
        follows = (cohort.arm[clone] == ADHERES) | (not cohort.strategies)
        self.windows, ends = list[LaterWindow](), [window.start for window in regression.windows[2:]] + [np.inf]
        for fit, cells, end in zip(regression.windows[1:], regression.cells[1:], ends, strict=True):
            assert fit.later_outcome is not None
            rows = slice(None) if follows[fit.subjects].all() else np.flatnonzero(follows[fit.subjects])
            window = LaterWindow(
                start=fit.start,
                end=end,
                cells=cells,
                grid=self.periods.grid.part(cells),
                subjects=fit.subjects[rows],
                hazard=fit.hazard[0, rows, :, : cells.stop - cells.start].to(self.weight.device),
                later_outcome=fit.later_outcome[0, rows].to(self.weight.device),
            )
            self.windows.append(window)

    def carry_back(self, fluctuate: bool) -> None:
        """Give the first window's blocks their pseudo-outcome. With `fluctuate`, target the later windows first."""
        *_, (_, outcome, carried) = self.backwards(fluctuate)
        if fluctuate:
            self._keep_in_range(carried)
        for block in self.blocks:
            rows = np.arange(block.subjects.start, block.subjects.stop) - self.clone.start
            hazard = block.own(block.hazard)[..., block.own_cells :]
            block.weighted = self.follow_up(rows, slice(0, block.own_cells), hazard, carried[rows])
            block.later_exposure = self._expand(rows, block.own_cells, hazard, outcome[rows]).exposure

    def backwards(self, fluctuate: bool = False) -> Iterator[tuple[LaterWindow | None, Tensor, Tensor]]:
        """Yield each window from the last, and then None for the first, with two tensors [subject, column].

        One is Q_k+1, or 0 for those who are not followed to the window's end. The other is W Q_k+1 plus the residuals
        of all later windows, whose mean is right if either the weights or the outcome models are. With `fluctuate`,
        each window is targeted in turn, and only the item for the first window is yielded.
        """
        everyone, periods = np.arange(len(self.weight)), self.periods
        outcome, residuals = self.weight.new_zeros(2, len(everyone), periods.columns)
        clever_weight = torch.zeros_like(self.weight)
        for place, window in reversed(list(enumerate(self.windows))):
            rows = torch.as_tensor(window.subjects, device=outcome.device)
            if not fluctuate:
                yield window, outcome, residuals + clever_weight[:, None] * outcome
            observed = self.observed.in_cells(window.cells)[rows].to(torch.float64)
            next_outcome = outcome[rows]
            weight_at_end = clever_weight[rows]
            if fluctuate:
                self.windows[place] = window = self._fluctuated(window, observed, next_outcome, weight_at_end)
            curves, later_outcome = window.curves(), window.later_outcome.double()
            change, _ = curves.along(observed.residual(curves.hazard))
            martingale = periods.outcome(change, window.cells, later_outcome, total=0.0)
            residuals.index_add_(0, rows, martingale.addcmul_(next_outcome.sub_(later_outcome), weight_at_end[:, None]))

            at_start = self._weights.before_window(window.start, window.subjects + self.clone.start)[1]
            expected = periods.outcome(curves.incidence_increments(), window.cells, later_outcome).clamp_min_(0)
            outcome = torch.zeros_like(outcome).index_copy_(0, rows, expected * (at_start > 0)[:, None])
            clever_weight = torch.zeros_like(clever_weight).index_copy_(0, rows, at_start)
        yield None, outcome, residuals + clever_weight[:, None] * outcome

    def _keep_in_range(self, carried: Tensor) -> None:
        """Shrink the negative entries of a column, in place, in any setting in which its total is below 0.

        The residuals of a small subgroup can outweigh a rare cause. No hazard has a negative cumulative incidence, so
        the equation would have no solution.
        """
        informs = torch.cat([block.own_intervention_weight for block in self.blocks]).T * self.weight
        for weight in informs[(informs @ carried < 0).any(1)]:
            factor = quotient(weight @ carried.clamp_min(0), weight @ -carried.clamp_max(0)).clamp_max(1)
            carried.copy_(torch.where((weight > 0)[:, None] & (carried < 0), carried * factor, carried))

    def follow_up(self, subjects: np.ndarray, cells: slice, hazard: Tensor, carried: Tensor) -> WeightedFollowUp:
        """Join the weighted follow-up in a window's `cells` and the pseudo-outcome that stands for what is `carried`.

        `hazard` [subject, cause, cell] is the subjects' own in the cells after the window.
        """
        observed, later = self.observed.in_cells(cells)[subjects], self._expand(subjects, cells.stop, hazard, carried)
        return WeightedFollowUp(
            torch.cat([observed.events, later.events], 2), torch.cat([observed.exposure, later.exposure], 1)
        )

    def _expand(self, subjects: np.ndarray, first: int, hazard: Tensor, outcome: Tensor) -> WeightedFollowUp:
        """Turn an `outcome` [subject, column] into the events and exposure of the cells from the `first` on.

        Within a period, the events fall as the weighted events of the subject's arm did. The exposure is such that the
        sum in equation 4 over these cells is the outcome less what the `hazard` expects. It is so exactly at atoms,
        and in an interval up to a share X^2 / 12 of its residual.
        """
        periods, cells, dtype = self.periods, slice(first, None), self.observed.events.dtype
        grid, shape = periods.grid.part(cells), self._shape[..., cells].to(dtype)[self.branch[subjects]]
        events = periods.spread(periods.by_period(outcome).to(dtype), shape, cells)
        ending = grid.terminal(events).sum(1)
        surviving = reverse_cumsum(ending).add_(outcome[:, -1:])
        # One who has an event in an interval misses about half of it, and at an atom none.
        missed = exposure_terms(grid.terminal(hazard.to(dtype)).sum(1), grid)[1].add_(1) * ending.new_tensor(
            ~grid.is_atom
        )
        return WeightedFollowUp(events, surviving.addcmul_(missed, ending, value=-1))

    @cached_property
    def _shape(self) -> Tensor:
        """The weighted events [branch, cause, cell] of those who follow each branch. It is nowhere 0."""
        in_branch = (one_hot(self.branch, len(self.pooled_hazard)).T * self.weight).to(self.observed.events.dtype)
        return torch.tensordot(in_branch, self.observed.events, 1) + 1e-9 * self.pooled_hazard

    def _fluctuated(
        self, window: LaterWindow, observed: WeightedFollowUp, next_outcome: Tensor, weight_at_end: Tensor
    ) -> LaterWindow:
        """Fluctuate a window by an intercept for each arm, cause and period, with the clever weights in the loss.

        M_k then has the weighted mean of the `next_outcome`, and the hazards expect the weighted events.
        """
        branch, periods, grid = self.branch[window.subjects], self.periods, window.grid
        in_branch = one_hot(branch, len(self.pooled_hazard)).T * self.weight[window.subjects]

        later_outcome, weights = window.later_outcome.double(), in_branch * weight_at_end
        wanted, is_probability = weights @ next_outcome, later_outcome.new_tensor(periods.is_probability)
        for _ in range(_MOST_ROUNDS):
            if (ratio := _ratio(wanted, weights @ later_outcome)) is None:
                break
            later_outcome = later_outcome * ratio[branch]
            later_outcome /= torch.where(
                is_probability > 0, (later_outcome @ is_probability).clamp_min(1e-300)[:, None], 1.0
            )

        hazard, in_period = within_one(window.hazard.double(), grid), periods.membership(window.cells, later_outcome)
        wanted = torch.tensordot(in_branch, observed.events, 1) @ in_period
        for _ in range(_MOST_ROUNDS):
            expected = torch.tensordot(in_branch, hazard * observed.exposure[:, None], 1) @ in_period
            if (ratio := _ratio(wanted, expected)) is None:
                break
            hazard = tilted(hazard.clone(), (ratio @ in_period.T)[branch], grid)
        return replace(
            window, hazard=hazard.to(window.hazard.dtype), later_outcome=later_outcome.to(window.later_outcome.dtype)
        )


def _ratio(wanted: Tensor, expected: Tensor) -> Tensor | None:
    """Return the factors that bring the `expected` totals to the `wanted` ones, or None if they are close already."""
    ratio = torch.where(expected > 1e-200, quotient(wanted, expected), 1.0)
    return ratio if bool(((ratio - 1).abs() > _CLOSE).any()) else None
