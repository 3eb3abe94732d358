"""Each subject's follow-up, located on the grid."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchtmle.compute.numerics import reverse_cumsum
from torchtmle.data.cohort import Cohort
from torchtmle.hazards.cells import Grid


@dataclass(frozen=True, eq=False)
class FollowUp:
    """Three numbers for each subject, from which exposure and event indicators are made block by block.

    Attributes
    ----------
    cell
        The cell in which follow-up ends; the last cell for those followed past the grid.
    unwatched
        For rows that start late, the stretch up to their start. Its exposure is taken off.
    share
        The share of that cell spent at risk.
    status
        j + 1 for an event of the j-th cause there, 0 for censoring, -1 for follow-up past the grid.
    """

    grid: Grid
    cell: Tensor
    share: Tensor
    status: Tensor
    unwatched: FollowUp | None = None

    @classmethod
    def of(cls, cohort: Cohort, grid: Grid, device: torch.device) -> FollowUp:
        if cohort.entry is None:
            return cls.locate(grid, cohort.time, cohort.status, device)
        return cls.between(grid, cohort.entry, cohort.time, cohort.status, device)

    @classmethod
    def between(
        cls, grid: Grid, start: np.ndarray, stop: np.ndarray, status: np.ndarray, device: torch.device
    ) -> FollowUp:
        """Rows that are at risk on (start, stop]. One that starts at the origin misses nothing."""

        def up_to(time: np.ndarray, status: np.ndarray, counts: np.ndarray | bool) -> FollowUp:
            located = cls.locate(grid, time, status, device)
            # A time may fall before its cell, in a stretch where no exit was observed.
            reached = (time >= grid.start[located.cell.cpu().numpy()]) & counts
            return replace(located, share=located.share * torch.as_tensor(reached, device=device))

        return replace(up_to(stop, status, True), unwatched=up_to(start, np.zeros_like(status), start > grid.origin))

    @classmethod
    def locate(cls, grid: Grid, time: np.ndarray, status: np.ndarray, device: torch.device) -> FollowUp:
        cell, share = grid.locate(time)
        return cls(
            grid,
            cell=torch.as_tensor(np.minimum(cell, len(grid) - 1), device=device),
            share=torch.as_tensor(share, device=device),
            status=torch.as_tensor(np.where(cell == len(grid), -1, status), device=device),
        )

    def __getitem__(self, rows: slice | Tensor) -> FollowUp:
        unwatched = None if self.unwatched is None else self.unwatched[rows]
        return FollowUp(self.grid, self.cell[rows], self.share[rows], self.status[rows], unwatched)

    @property
    def at_atom(self) -> Tensor:
        """Whether each follow-up ends at an atom."""
        return torch.as_tensor(self.grid.is_atom, device=self.cell.device)[self.cell]

    def to(self, dtype: torch.dtype) -> FollowUp:
        """With its exposure and events in this precision."""
        unwatched = None if self.unwatched is None else self.unwatched.to(dtype)
        return replace(self, share=self.share.to(dtype), unwatched=unwatched)

    def without(self, out: Tensor) -> FollowUp:
        """With the rows `out` not at risk in the cell in which they end."""
        unwatched = self.unwatched
        if unwatched is not None:
            unwatched = replace(unwatched, share=unwatched.share * ~(out & (unwatched.cell == self.cell)))
        return replace(self, share=self.share * ~out, unwatched=unwatched)

    def exposure(self) -> Tensor:
        """E, the share of each cell spent at risk: [subject, cell]."""
        cells = torch.arange(len(self.grid), device=self.cell.device)
        if len(cells) < len(self.cell):
            # Copying the rows of a small table is ten times as fast as comparing.
            entered = (cells < cells[:, None]).to(self.share.dtype).index_select(0, self.cell)
        else:
            entered = (cells < self.cell[:, None]).to(self.share.dtype)
        entered.scatter_(1, self.cell[:, None], self.share[:, None])
        return entered if self.unwatched is None else entered.sub_(self.unwatched.exposure())

    def events(self, causes: int) -> Tensor:
        """dN, the event indicators: [subject, cause, cell]."""
        happened = self.status[:, None] == torch.arange(1, causes + 1, device=self.cell.device)
        events = self.share.new_zeros(len(self.cell), causes, len(self.grid))
        return events.scatter_(2, self.cell[:, None, None].expand(-1, causes, 1), happened[..., None].to(events.dtype))

    def sum_at_exit(self, values: Tensor) -> Tensor:
        """[cell, ...]: sums of `values` [subject, ...] by the cell in which follow-up ends."""
        return values.new_zeros(len(self.grid), *values.shape[1:]).index_add_(0, self.cell, values)

    def sum_at_risk(self, values: Tensor) -> Tensor:
        """[cell, ...]: `exposure().T @ values` for `values` [subject, ...], without forming [subject, cell]."""
        leaving_later = reverse_cumsum(self.sum_at_exit(values), 0).roll(-1, 0)
        leaving_later[-1] = 0
        total = leaving_later + self.sum_at_exit(values * self.share.view(-1, *[1] * (values.ndim - 1)))
        if self.unwatched is None:
            return total
        # Where nobody is at risk the two sums cancel, but for rounding.
        watched = total - self.unwatched.sum_at_risk(values)
        return watched * (watched.abs() > 1e-13 * values.abs().sum(0))

    def accumulate(self, increments: Tensor) -> Tensor:
        """[subject, ...]: `exposure() @ increments` for `increments` [cell, ...], without forming [subject, cell]."""
        share = self.share.view(-1, *[1] * (increments.ndim - 1))
        total = (increments.cumsum(0) - increments)[self.cell] + increments[self.cell] * share
        return total if self.unwatched is None else total - self.unwatched.accumulate(increments)
