"""Each subject's own path of censoring, and the predictable weights on it (docs/method.md, "Predictable weights").

A weight must be known just before the moment that it weighs. The censoring hazard of a whole cell is not: if people
leave in the days after an event, that event would raise its own weight. So the cumulative hazard of censoring follows
each subject's own rows. It is piecewise linear, and jumps at visits and atoms.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchtmle.compute.numerics import quotient
from torchtmle.data.history import Rows, rows_of
from torchtmle.data.times import INSTANT
from torchtmle.survival.follow_up import FollowUp, WeightedFollowUp
from torchtmle.survival.grid import Grid
from torchtmle.survival.spans import Spans


@dataclass(frozen=True, eq=False)
class RateChanges:
    """The changes of each `subject`'s own hazard of censoring within cells: at a `time`, its rate rises by `change`.

    With the increments of whole cells, they give the cumulative hazard at any time. They are sorted as `Rows` are.
    """

    subject: np.ndarray
    time: np.ndarray
    change: np.ndarray

    @classmethod
    def none(cls) -> RateChanges:
        return cls(np.zeros(0, dtype=int), np.zeros(0), np.zeros(0))

    def __getitem__(self, rows: np.ndarray | slice) -> RateChanges:
        return RateChanges(self.subject[rows], self.time[rows], self.change[rows])

    def __add__(self, other: RateChanges) -> RateChanges:
        subject, time, change = (np.append(own, vars(other)[name]) for name, own in vars(self).items())
        order = np.lexsort([time, subject])
        rows = Rows(subject, time)[order]
        is_last = rows.start < rows.until()
        total = np.bincount(np.cumsum(is_last) - is_last, change[order])
        return RateChanges(rows.subject[is_last], rows.start[is_last], total.astype(float))

    def take(self, subjects: np.ndarray) -> RateChanges:
        """Return the changes of the `subjects`, renumbered as in `Cohort.take`."""
        rows, renumbered = rows_of(self.subject, subjects)
        return replace(self[rows], subject=renumbered)

    def beyond_even(self, grid: Grid, time: float, subjects: int) -> np.ndarray:
        """Return how much more hazard each subject has accrued by a `time` within a cell than at an even rate."""
        cell = int(grid.passed(time))
        start, end = grid.start[cell], grid.end[cell]
        own = self[(self.time > start) & (self.time < end)]
        excess = (time - own.time).clip(0) - (time - start) * (end - own.time) / (end - start)
        return np.bincount(own.subject, own.change * excess, subjects)


class CensoringPath:
    """The cumulative hazard of censoring of some subjects, up to the end of their follow-up.

    It is kept in segments on which it is linear. A cell is one segment, and each of the `points` in it starts another.

    Parameters
    ----------
    follow_up, increments
        A row for each subject, and their increments of the cumulative hazard between visits [subject, cell].
    points, rate_change, jump
        The moments at which a subject's rate changes or its cumulative hazard jumps, and by how much [point].
    """

    def __init__(
        self, follow_up: FollowUp, increments: Tensor, points: Rows, rate_change: np.ndarray, jump: np.ndarray
    ) -> None:
        grid, cell = follow_up.grid, follow_up.grid.passed(points.start)
        kept = cell <= follow_up.cell.cpu().numpy()[points.subject]
        self._follow_up, self._points, cell = follow_up, points[kept], cell[kept]
        as_float, as_index = increments.new_tensor, follow_up.cell.new_tensor
        width = grid.width[cell]
        place = as_float(quotient(self._points.start - grid.start[cell], width).clip(0, 1) * (width > 0))
        change = as_float(rate_change[kept] * width)

        # The entries of `cells` are the subjects' cells, and those of `segments` the parts of each of them.
        self._cells = cells = Spans(torch.zeros_like(follow_up.cell), follow_up.cell + 1)
        self._flat = cells.cell.add(cells.row, alpha=len(grid))
        self._cell_of_point = owner = cells.entry(as_index(self._points.subject), as_index(cell))
        self._segments = segments = Spans(cells.row * 0, torch.bincount(owner, minlength=len(cells.row)) + 1)
        self._segment_of_point = starts = owner + torch.arange(1, len(owner) + 1, device=owner.device)

        def by_segment(by_point: Tensor) -> Tensor:
            return increments.new_zeros(len(segments.row)).index_copy_(0, starts, by_point)

        # Within its cell, a segment lasts from one share to another.
        self._from = by_segment(place)
        self._to = torch.ones_like(self._from).index_copy_(0, starts - 1, place)
        total, length = increments.take(self._flat), self._to - self._from
        first_slope, change = total.index_add(0, owner, change * (place - 1)), by_segment(change)
        slope = (segments.each(first_slope) + segments.sum_before(change) + change).clamp_min_(0)
        # The cell's own increment has the last word, as a user may have replaced it.
        self._slope = slope.mul_(segments.each(quotient(total, segments.sum(slope * length))))
        by_subject, jumps = Spans(follow_up.cell * 0, cells.sum(segments.count)), by_segment(as_float(jump[kept]))
        self._at_start = by_subject.sum_before(self._slope * length + jumps) + jumps

    def weighted(
        self, events: Rows, cause_of: np.ndarray, causes: int, log_weight: Tensor, log_most: Tensor, step: float
    ) -> WeightedFollowUp:
        """Weigh the follow-up and its `events` by W(t), whose log is `log_weight` plus the cumulative hazard before t.

        That log is truncated at `log_most`. Both are [subject, cell]. If times are rounded to a `step`, such as a day,
        a day's censoring comes after its events, and so counts from the next day on.
        """
        follow_up, cells, segments, grid = self._follow_up, self._cells, self._segments, self._follow_up.grid
        subject, cell, flat = map(segments.each, (cells.row, cells.cell, self._flat))
        width, start = log_weight.new_tensor(grid.width), self._from
        # At an atom, censoring comes after everything that is weighed.
        slope = self._slope * (width > 0).take(cell)
        if follow_up.starts_late:
            start = start.maximum((follow_up.start_cell + follow_up.start_share).take(subject) - cell)
        length = self._to.minimum((follow_up.cell + follow_up.share).take(subject) - cell).sub_(start).clamp_min_(0)
        delay = (step / 2 / width.clamp_min(step)).take(cell) if step else 0.0
        first = (start - self._from - delay).mul_(slope).add_(self._at_start).add_(log_weight.take(flat))
        mean = _mean_of_exponential(first, slope * length, log_most.take(flat))
        exposure = width.new_zeros(log_weight.numel()).index_add_(0, flat, mean.mul_(length)).view(log_weight.shape)

        place = (cell.new_tensor(one) for one in (events.subject, cause_of, grid.locate(events.start)[0]))
        counts, weight = (
            log_weight.new_zeros(len(log_weight), causes, len(grid)),
            self.at(events, log_weight, log_most, step),
        )
        return WeightedFollowUp(counts.index_put_(tuple(place), weight, accumulate=True), exposure)

    def at(self, moments: Rows, log_weight: Tensor, log_most: Tensor, step: float) -> Tensor:
        """Return W(t-) at some `moments` of the subjects' follow-up. The other arguments are as in `weighted`."""
        grid, as_index = self._follow_up.grid, self._follow_up.cell.new_tensor
        cell = grid.locate(moments.start)[0]
        known = self._before(moments.subject, moments.start, step * ~grid.is_atom[cell])
        place = as_index(moments.subject), as_index(cell)
        return (known + log_weight[place]).minimum(log_most[place]).exp()

    def _before(self, subject: np.ndarray, time: np.ndarray, step: np.ndarray) -> Tensor:
        """Return each `subject`'s cumulative hazard just before each `time`, less that of the last `step`.

        The segment is looked up a little into the step, where no rounding can put it on the wrong side of a jump.
        """
        grid, as_index = self._follow_up.grid, self._follow_up.cell.new_tensor
        if len(self._points):
            # An event on the day of a start lies an instant after it.
            latest = self._points[self._points.latest(subject, np.nextafter(time, -np.inf))]
            step = step * ((latest.subject != subject) | (latest.start < time * (1 - 2 * INSTANT)))
        time = time - 0.75 * step
        cell, share = grid.locate(time)
        entry = self._cells.entry(as_index(subject), as_index(cell))
        segment = self._segments.offset[entry]
        if len(self._points):
            point = as_index(self._points.latest(subject, np.nextafter(time, -np.inf)))
            is_in_cell = (point >= 0) & (self._cell_of_point[point] == entry)
            segment = torch.where(is_in_cell, self._segment_of_point[point], segment)
        share = np.where(grid.is_atom[cell], 0, share - 0.25 * step / grid.width[cell].clip(1e-300))
        return self._at_start[segment] + self._slope[segment] * (self._slope.new_tensor(share) - self._from[segment])


def _mean_of_exponential(first: Tensor, rise: Tensor, most: Tensor) -> Tensor:
    """Return the mean of exp(min(x, `most`)) while x goes evenly from `first` to `first + rise`."""
    first, rise = first.minimum(most), rise + 1e-12
    free = rise.minimum(most - first)
    return (first.exp() * free.expm1() + most.exp() * (rise - free)) / rise
