"""`Spans`: the cells in which each row needs a prediction, so that short rows cost little."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchtmle.compute.numerics import take_along_last


@dataclass(frozen=True, eq=False)
class Spans:
    """For each row, a run of `count` cells from the cell `first` on. Both are [row], and no count is 0.

    A subject with many rows is at risk in only a few cells in each. An entry is one pair of a row and a cell in its
    span, and a tensor [..., entry] holds the entries of one row after another.
    """

    first: Tensor
    count: Tensor

    def __getitem__(self, rows: Tensor) -> Spans:
        return Spans(self.first.take(rows), self.count.take(rows))

    @cached_property
    def offset(self) -> Tensor:
        """The position of each row's first entry."""
        return self.count.cumsum(0) - self.count

    @cached_property
    def row(self) -> Tensor:
        """The row of each entry."""
        return torch.repeat_interleave(self.count)

    @cached_property
    def cell(self) -> Tensor:
        """The cell of each entry."""
        return torch.arange(len(self.row), device=self.row.device).add_((self.first - self.offset).take(self.row))

    def entry(self, rows: Tensor, cells: Tensor) -> Tensor:
        """Find the entry of each of the `rows` in its one of the `cells`, or else in the nearest cell of its span."""
        within = (cells - self.first.take(rows)).clamp_min_(0).clamp_max_(self.count.take(rows) - 1)
        return within.add_(self.offset.take(rows))

    def each(self, by_row: Tensor) -> Tensor:
        """Repeat `by_row` [..., row] for each entry of the row: [..., entry]."""
        return take_along_last(by_row, self.row)

    def sum(self, values: Tensor) -> Tensor:
        """Sum `values` [..., entry] over each row's span: [..., row]."""
        return values.new_zeros(*values.shape[:-1], len(self.first)).index_add_(-1, self.row, values)

    def sum_before(self, values: Tensor) -> Tensor:
        """Sum `values` [entry] over the earlier entries of the same row: [entry]."""
        before = pad(values.cumsum(0, dtype=torch.float64), (1, 0))[:-1]
        return before.sub_(self.each(before.take(self.offset)))
