"""Counting-process rows (start, stop] on the grid, with and without the clever weights."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtmle.compute.numerics import quotient, reverse_cumsum, take_along_last
from torchtmle.data.cohort import Cohort
from torchtmle.data.history import rows_of
from torchtmle.survival.curves import to_hazards
from torchtmle.survival.grid import Grid
from torchtmle.survival.spans import Spans

# The status of a row that ends in neither an event nor censoring.
GOES_ON = -1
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

    def ending_earlier(self, by: Tensor) -> FollowUp:
        """Return a copy in which each row that ends in an interval is at risk `by` [row] less time there."""
        width = self.share.new_tensor(self.grid.width)[self.cell]
        share = (self.share - quotient(by, width)).maximum(self.start_share * (self.start_cell == self.cell))
        return replace(self, share=torch.where(width > 0, share, self.share))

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

    def exposure_on(self, spans: Spans) -> Tensor:
        """Return `exposure` on some `spans` alone, which cover each row's time at risk: [entry]."""
        return self.over_span(lambda cell, share: spans.each(cell + share.double()).sub_(spans.cell).clamp_(0, 1))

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
        return increments if self.recurs else to_hazards(increments, self.grid)

    def sum_at_exit(self, values: Tensor) -> Tensor:
        """Sum `values` [row, ...] by the cell in which each row ends: [cell, ...]."""
        return self._by_cell(self.cell, values)[:-1]

    def sum_at_risk(self, values: Tensor) -> Tensor:
        """Sum `values` [row, ...] over each cell's risk set: `exposure().T @ values`, without forming [row, cell]."""

        def passing(whole: Tensor, rows: Tensor, share: Tensor) -> Tensor:
            """Sum over the rows that have passed each cell, or for some `rows` a `share` of it."""
            in_part = self._by_cell(whole[rows], (take_along_last(values.movedim(0, -1), rows) * share).movedim(-1, 0))
            return reverse_cumsum(self._by_cell(whole, values)[1:], 0) + in_part[:-1]

        total = passing(*self._passed[0])
        if not self.starts_late:
            return total
        not_yet = passing(*self._passed[1])
        # Where nobody is at risk the two sums cancel, but for rounding.
        return (total - not_yet) * ((total - not_yet).abs() > 1e-13 * total.abs().amax(0))

    def accumulate(self, increments: Tensor) -> Tensor:
        """Sum `increments` [cell, ...] over each row's time at risk: `exposure() @ increments`, without [row, cell]."""
        before = increments.cumsum(0) - increments
        return self.over_span(
            lambda cell, share: before.index_select(0, cell).addcmul_(
                increments.index_select(0, cell), _along_rows(share, increments)
            )
        )

    @cached_property
    def _passed(self) -> list[tuple[Tensor, Tensor, Tensor]]:
        """For the ends and any late starts: the whole cells passed, the rows that stop within one, and their share."""
        found = []
        for cell, share in [(self.cell, self.share), (self.start_cell, self.start_share)][: 1 + self.starts_late]:
            rows = ((share > 0) & (share < 1)).nonzero()[:, 0]
            found.append((cell + (share >= 1), rows, share[rows]))
        return found

    def _by_cell(self, cell: Tensor, values: Tensor) -> Tensor:
        # With few columns, adding along the last axis is several times as fast.
        sums = values.new_zeros(*values.shape[1:], len(self.grid) + 1)
        return sums.index_add_(-1, cell, values.movedim(0, -1)).movedim(-1, 0)


@dataclass(frozen=True, eq=False)
class WeightedFollowUp:
    """Follow-up times the clever weights W, which is all that targeting needs of either.

    `events` [subject, cause, cell] is the sum of W(t-) over a cell's events. `exposure` [subject, cell] is the integral
    of W(t) over the time at risk in the cell, as a share of the cell.
    """

    events: Tensor
    exposure: Tensor

    @classmethod
    def of(cls, follow_up: FollowUp, causes: int, weight: Tensor) -> WeightedFollowUp:
        """Apply a `weight` [subject, cell] that is constant within each cell."""
        return cls(follow_up.events(causes).mul_(weight[:, None]), follow_up.exposure().mul_(weight))

    @classmethod
    def joined(cls, parts: list[WeightedFollowUp]) -> WeightedFollowUp:
        return cls(torch.cat([part.events for part in parts]), torch.cat([part.exposure for part in parts]))

    def __getitem__(self, subjects: slice | Tensor | np.ndarray) -> WeightedFollowUp:
        return WeightedFollowUp(self.events[subjects], self.exposure[subjects])

    def to(self, dtype: torch.dtype) -> WeightedFollowUp:
        return WeightedFollowUp(self.events.to(dtype), self.exposure.to(dtype))

    def in_cells(self, cells: slice) -> WeightedFollowUp:
        return WeightedFollowUp(self.events[..., cells], self.exposure[:, cells])

    def residual(self, hazard: Tensor) -> Tensor:
        """Return the weighted martingale increments W (dN - E x), for the `hazard` x [subject, cause, cell]."""
        return torch.addcmul(self.events, hazard, self.exposure[:, None], value=-1)


def _along_rows(share: Tensor, like: Tensor) -> Tensor:
    return share.view(-1, *[1] * (like.ndim - 1))
