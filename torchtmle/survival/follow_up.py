"""Counting-process rows (start, stop] on the grid, and a hazard's likelihood on them (docs/method.md, equation 3)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtmle.compute.numerics import reverse_cumsum
from torchtmle.data.cohort import Cohort
from torchtmle.data.history import rows_of
from torchtmle.survival.curves import to_probabilities
from torchtmle.survival.grid import Grid

# The status of a row that ends in neither an event nor censoring.
GOES_ON = -1
# An event where a learner predicts no hazard at all costs -log of this, not infinity.
LEAST_HAZARD = 1e-8
_BY_ROW = ("cell", "share", "status", "start_cell", "start_share")


@dataclass(frozen=True, eq=False)
class RecurrentEvents:
    """Recurrent events, sorted by row. Each array [event] holds positions: of the `row`, the `cause` and the `cell`."""

    row: np.ndarray
    cause: np.ndarray
    cell: np.ndarray

    @classmethod
    def of(cls, cohort: Cohort, grid: Grid) -> RecurrentEvents:
        """Collect the cohort's recurrences that fall on the `grid`, which may start later than follow-up does."""
        subject, time, cause = (cohort.recurrences[name].to_numpy() for name in ("subject", "time", "cause"))
        on_grid = ((time > grid.start[0]) | (time == grid.end[0])) & (time <= grid.end[-1])
        return cls(subject[on_grid], cause[on_grid], grid.locate(time[on_grid])[0])

    def take(self, rows: np.ndarray) -> RecurrentEvents:
        events, row = rows_of(self.row, rows)
        return RecurrentEvents(row, self.cause[events], self.cell[events])


@dataclass(frozen=True, eq=False)
class FollowUp:
    """Rows (start, stop] located on the grid, from which the exposure E and the events dN are made on demand.

    Attributes
    ----------
    cell, share
        [row]: the cell in which the row ends, and the share of it that has passed by then. A row that is followed past
        the grid ends with its last cell.
    start_cell, start_share
        [row]: the cell in which the row starts, and the share of it that has passed by then.
    status
        [row]: j + 1 if it ends in an event of the j-th cause, 0 if in censoring, or else `GOES_ON`.
    recurrences
        The recurrent events, if there are any and each row is a subject's whole follow-up.
    recurs
        Whether the rows are the risk set of a recurrent event, whose count is Poisson at atoms too.
    """

    grid: Grid
    cell: Tensor
    share: Tensor
    status: Tensor
    start_cell: Tensor
    start_share: Tensor
    recurrences: RecurrentEvents | None = None
    recurs: bool = False

    @classmethod
    def of(cls, cohort: Cohort, grid: Grid, device: torch.device) -> FollowUp:
        """Make one row for each subject, from entry to exit."""
        rows = cls.between(grid, cohort.entry, cohort.time, cohort.status, device)
        return replace(rows, recurrences=RecurrentEvents.of(cohort, grid)) if cohort.recurrent else rows

    @classmethod
    def between(
        cls, grid: Grid, start: np.ndarray, stop: np.ndarray, status: np.ndarray, device: torch.device
    ) -> FollowUp:
        """Make rows that are at risk on (start, stop]. A row that starts at the origin is at risk there too."""

        def locate(time: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            cell, share = grid.locate(time)
            last = np.minimum(cell, len(grid) - 1)
            # A time may fall before its cell, in a gap where no exit was observed.
            return last, share * (time >= grid.start[last]), cell == len(grid)

        (cell, share, is_past), late = locate(stop), start > grid.origin
        start_cell, start_share = np.zeros_like(cell), np.zeros_like(share)
        start_cell[late], start_share[late], _ = locate(start[late])
        fields = cell, share, np.where(is_past, GOES_ON, status), start_cell, start_share
        tensors = [torch.as_tensor(values, device=device) for values in fields]
        return cls(grid, **dict(zip(_BY_ROW, tensors, strict=True)), recurrences=None, recurs=False)

    def __getitem__(self, rows: slice | Tensor | np.ndarray) -> FollowUp:
        by_row: dict[str, Any] = {name: getattr(self, name)[rows] for name in _BY_ROW}
        if self.recurrences is not None:
            positions = torch.arange(len(self.cell), device=self.cell.device)[rows]
            by_row["recurrences"] = self.recurrences.take(positions.cpu().numpy())
        return replace(self, **by_row)

    @cached_property
    def starts_late(self) -> bool:
        """Whether any row is left-truncated, that is, not at risk from the beginning of the grid."""
        return bool(self.start_cell.any() or self.start_share.any())

    @property
    def at_atom(self) -> Tensor:
        """Whether each row ends at an atom, where its event has a probability and not a rate."""
        return torch.as_tensor(self.grid.is_atom & (not self.recurs), device=self.cell.device)[self.cell]

    def to(self, dtype: torch.dtype) -> FollowUp:
        """Return a copy whose exposure and events have the precision `dtype`."""
        return replace(self, share=self.share.to(dtype), start_share=self.start_share.to(dtype))

    def without(self, out: Tensor) -> FollowUp:
        """Return a copy in which the rows marked in `out` [row] are not at risk in their last cell."""
        starts_there = out & (self.start_cell == self.cell)
        return replace(self, share=self.share * ~out, start_share=self.start_share * ~starts_there)

    def over_span(self, accrued: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
        """Integrate over each row's time at risk: the cumulative `accrued(cell, share)` at its end less its start."""
        total = accrued(self.cell, self.share)
        return total - accrued(self.start_cell, self.start_share) if self.starts_late else total

    def exposure(self) -> Tensor:
        """E, the share of each cell spent at risk: [row, cell]."""
        cells = torch.arange(len(self.grid), device=self.cell.device)

        def passed(cell: Tensor, share: Tensor) -> Tensor:
            if len(cells) < len(cell):
                # Copying the rows of a small table is ten times as fast as comparing.
                whole = (cells < cells[:, None]).to(share.dtype).index_select(0, cell)
            else:
                whole = (cells < cell[:, None]).to(share.dtype)
            return whole.scatter_(1, cell[:, None], share[:, None])

        return self.over_span(passed)

    def events(self, causes: int) -> Tensor:
        """dN, the number of events: [row, cause, cell]."""
        happened = self.status[:, None] == torch.arange(1, causes + 1, device=self.cell.device)
        events = self.share.new_zeros(len(self.cell), causes, len(self.grid))
        events.scatter_(2, self.cell[:, None, None].expand(-1, causes, 1), happened[..., None].to(events.dtype))
        if (recurrences := self.recurrences) is not None:
            place = (recurrences.row * causes + recurrences.cause) * len(self.grid) + recurrences.cell
            events.view(-1).index_add_(0, torch.as_tensor(place, device=events.device), events.new_ones(len(place)))
        return events

    def as_hazard(self, increments: Tensor) -> Tensor:
        """Convert a learner's cumulative hazard `increments` [..., cell] for this risk set to the hazards x."""
        return increments if self.recurs else to_probabilities(increments, self.grid)

    def sum_at_exit(self, values: Tensor) -> Tensor:
        """Sum `values` [row, ...] by the cell in which each row ends: [cell, ...]."""
        return self._by_cell(self.cell, values)

    def sum_at_risk(self, values: Tensor) -> Tensor:
        """Sum `values` [row, ...] over each cell's risk set: `exposure().T @ values`, without forming [row, cell]."""

        def passing(cell: Tensor, share: Tensor) -> Tensor:
            later = reverse_cumsum(self._by_cell(cell, values), 0).roll(-1, 0)
            later[-1] = 0
            return later + self._by_cell(cell, values * _along_rows(share, values))

        total = self.over_span(passing)
        # Where nobody is at risk the two sums cancel, but for rounding.
        return total * (total.abs() > 1e-13 * values.abs().sum(0)) if self.starts_late else total

    def accumulate(self, increments: Tensor) -> Tensor:
        """Sum `increments` [cell, ...] over each row's time at risk: `exposure() @ increments`, without [row, cell]."""
        before = increments.cumsum(0) - increments
        return self.over_span(lambda cell, share: before[cell] + increments[cell] * _along_rows(share, increments))

    def _by_cell(self, cell: Tensor, values: Tensor) -> Tensor:
        # With few columns, adding along the last axis is several times as fast.
        sums = values.new_zeros(*values.shape[1:], len(self.grid))
        return sums.index_add_(-1, cell, values.movedim(0, -1)).movedim(-1, 0)


def _along_rows(share: Tensor, like: Tensor) -> Tensor:
    return share.view(-1, *[1] * (like.ndim - 1))


@dataclass(frozen=True, eq=False)
class LossTerms:
    """The two statistics of a predicted hazard that its loss needs. Both are [..., row], and linear in the prediction.

    A learner predicts increments `mu` of the cumulative hazard. `at_exit` is `mu` in a row's last cell, and `survived`
    the cumulative hazard that the row survived. At an atom the probability of the event is `1 - exp(-mu)`, so every
    prediction is valid and the loss is convex in `mu`.
    """

    at_exit: Tensor
    survived: Tensor
    event: Tensor
    at_atom: Tensor

    @classmethod
    def of(cls, increments: Tensor, follow_up: FollowUp) -> LossTerms:
        """The terms of `increments` [row, cell], for the hazard of status 1."""
        event, at_atom = follow_up.status == 1, follow_up.at_atom
        before = torch.nn.functional.pad(increments.cumsum(1, dtype=torch.float64), (1, 0))

        def at(values: Tensor, cell: Tensor) -> Tensor:
            return values.gather(1, cell[:, None])[:, 0].double()

        spans = follow_up.without(event & at_atom)
        survived = spans.over_span(lambda cell, share: at(before, cell) + at(increments, cell) * share)
        return cls(at(increments, follow_up.cell), survived, event, at_atom)

    def loss(self) -> Tensor:
        """Each row's negative log likelihood, summed over its outcomes if it has several."""
        return torch.atleast_2d(self.survived - self.event * log_probability(self.at_exit, self.at_atom)).sum(0)


def log_probability(increment: Tensor, at_atom: Tensor) -> Tensor:
    """An event's term in the log likelihood, given the `increment` of the cumulative hazard in its cell."""
    hazard = increment + LEAST_HAZARD
    return (torch.where(at_atom, -(-hazard).expm1(), hazard) if at_atom.any() else hazard).log()


def log_probability_slope(increment: Tensor, at_atom: Tensor) -> Tensor:
    """The derivative of `log_probability` in the `increment`."""
    hazard = increment + LEAST_HAZARD
    return 1 / (torch.where(at_atom, hazard.expm1(), hazard) if at_atom.any() else hazard)
