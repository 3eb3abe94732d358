"""The occasions on which waiting subjects change arm, and the pooled hazard of changing on each.

A strategy can only make a subject start where subjects do start: on whole days, at visits, or in the days after one.
`Occasions` cuts each wait into rows and gives each row that pooled hazard, which ignores the covariates.
"""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Self

import numpy as np

from torchtmle.compute.numerics import quotient
from torchtmle.data.cohort import Cohort
from torchtmle.data.history import Rows, rows_of
from torchtmle.data.times import snapped
from torchtmle.survival.study_design import TIES, recurrence_rows
from torchtmle.survival.triggers import MARGIN, band_edges

# The pooled hazard is constant on pieces of time that hold at least so many changes, and there are at most so many.
_CHANGES_PER_PIECE, _MOST_PIECES = 20, 32
# The kinds of row. Between visits, each band of the time since the last visit is one more kind.
_AT_BASELINE, _AT_VISIT, _AT_TIE, _BETWEEN = range(4)


class _Table:
    """A record of equally long arrays, which can be indexed and joined."""

    def __getitem__(self, rows: np.ndarray) -> Self:
        return type(self)(**{field.name: getattr(self, field.name)[rows] for field in fields(self)})  # type: ignore[arg-type]

    @classmethod
    def joined(cls, parts: list[Self]) -> Self:
        return cls(**{x.name: np.concatenate([getattr(part, x.name) for part in parts]) for x in fields(cls)})  # type: ignore[arg-type]


@dataclass(frozen=True, eq=False, kw_only=True)
class Waits(_Table):
    """Periods in which a `subject` has yet to change to the `wanted` arm, which is due at a `deadline`.

    Attributes
    ----------
    since, is_open
        When the subject may first be made to change; and whether that may happen at this very time.
    until, ends_in_change, is_met
        The end of the wait; whether it is a change of arm, and no exit or horizon; and whether that is to `wanted`.
    has_grace
        Whether the choice was free before the deadline.
    """

    subject: np.ndarray
    wanted: np.ndarray
    deadline: np.ndarray
    since: np.ndarray
    is_open: np.ndarray
    until: np.ndarray
    ends_in_change: np.ndarray
    is_met: np.ndarray
    has_grace: np.ndarray

    def __len__(self) -> int:
        return len(self.subject)


@dataclass(frozen=True, eq=False, kw_only=True)
class Occasions(_Table):
    """Rows from `start` to `stop`, sorted by their `wait` and then by time. A row without length is a moment.

    Attributes
    ----------
    deadline, weight
        Those of the row's wait and subject. A time less the deadline is on the strategy's own clock.
    is_met
        Whether the row ends in the change that the strategy wants.
    stratum, hazard
        The rows of a stratum share one rate, or one probability. `hazard` is what that comes to in each row.
    """

    wait: np.ndarray
    start: np.ndarray
    stop: np.ndarray
    deadline: np.ndarray
    weight: np.ndarray
    is_met: np.ndarray
    stratum: np.ndarray
    hazard: np.ndarray

    @classmethod
    def of(cls, waits: Waits, cohort: Cohort, visits: Rows, horizon: float) -> Occasions:
        """Estimate the pooled hazard: by pieces of the strategy's clock, and by the time since the last visit."""
        edges, ties = _pieces((waits.until - waits.deadline)[waits.is_met], horizon)
        at_visits, triggers = (
            visits.take(waits.subject)[0],
            visits.union(recurrence_rows(cohort)).take(waits.subject)[0],
        )
        at_ties = _on_clock(waits, ties)
        at_ties = Rows(at_ties.subject, snapped(at_ties.start, cohort.times_of_record, tolerance=1e-10))
        moments = at_visits.union(at_ties)
        own = waits[moments.subject]
        has_begun = (moments.start > own.since) | ((moments.start == own.since) & own.is_open)
        moments = moments[
            has_begun & ((moments.start < own.until) | ((moments.start == own.until) & own.ends_in_change))
        ]
        kind = np.select([moments.start == 0, moments.among(at_visits)], [_AT_BASELINE, _AT_VISIT], _AT_TIE)
        cuts = Rows(np.arange(len(waits)), waits.since).union(moments).union(_on_clock(waits, edges)).union(triggers)

        def pooled(cuts: Rows, bands: np.ndarray) -> tuple[Occasions, np.ndarray]:
            """Return the rows with their hazards, and the time since the last visit at which each starts."""
            cuts = cuts[(cuts.start >= waits.since[cuts.subject]) & (cuts.start < waits.until[cuts.subject])]
            wait, start = np.append(moments.subject, cuts.subject), np.append(moments.start, cuts.start)
            stop = np.append(moments.start, np.minimum(cuts.until(), waits.until[cuts.subject]))
            lag, middle = start - triggers.start[triggers.latest(wait, start)], (stop - start) / 2
            piece = 2 * np.searchsorted(edges, start + middle - waits.deadline[wait] - 1e-10 * horizon)
            piece[: len(moments)] += moments.among(at_ties)
            kinds = np.append(kind, _BETWEEN + np.searchsorted(bands, (lag + middle)[len(moments) :]))
            order = np.lexsort([stop, start, wait])
            wait, start, stop, stratum = (
                wait[order],
                start[order],
                stop[order],
                (kinds * (2 * len(edges) + 2) + piece)[order],
            )
            weight, exposure = cohort.weight[waits.subject[wait]], np.where(stop > start, stop - start, 1.0)
            is_met = waits.is_met[wait] & (np.diff(wait, append=-1) != 0)
            rate = quotient(np.bincount(stratum, weight * is_met), np.bincount(stratum, weight * exposure))
            columns = {"wait": wait, "start": start, "stop": stop, "deadline": waits.deadline[wait], "weight": weight}
            return cls(**columns, is_met=is_met, stratum=stratum, hazard=rate[stratum] * exposure), lag[order]

        rows, lag = pooled(cuts, np.zeros(0))
        if not len(bands := _bands(rows[~rows.is_moment], lag[~rows.is_moment], horizon)):
            return rows
        passes = triggers.start[:, None] + bands
        trigger, band = np.nonzero(passes < triggers.until()[:, None])
        return pooled(cuts.union(Rows(triggers.subject[trigger], passes[trigger, band])), bands)[0]

    @cached_property
    def is_moment(self) -> np.ndarray:
        return self.start == self.stop

    @cached_property
    def is_last(self) -> np.ndarray:
        """Whether each row is the last of its wait."""
        return np.diff(self.wait, append=-1) != 0

    @cached_property
    def _first(self) -> np.ndarray:
        return np.maximum.accumulate(np.arange(len(self.wait)) * (np.diff(self.wait, prepend=-1) != 0))

    def sum_before(self, values: np.ndarray) -> np.ndarray:
        """Sum `values` [row] over the earlier rows of the same wait: [row]."""
        before = np.cumsum(values) - values
        return before - before[self._first]

    def sample(self, most: int) -> Occasions:
        """Return the rows of at most so many waits, which are evenly spread and weighted to stand for all."""
        last, total = self[self.is_last], np.bincount(self.wait, self.hazard).round(9)
        if len(last.wait) <= most:
            return self
        order = np.lexsort([last.weight, total[last.wait], last.stop - last.deadline])
        chosen = last.wait[order[((np.arange(most) + 0.5) * len(order) / most).astype(int)]]
        rows = self[rows_of(self.wait, np.sort(chosen))[0]]
        return replace(rows, weight=rows.weight * len(order) / most)


def _pieces(changes: np.ndarray, horizon: float) -> tuple[np.ndarray, np.ndarray]:
    """Cut the strategy's clock by the times of the `changes` on it. Returns the edges, and the times of heavy ties.

    A piece ends at a change. No piece reaches far over a gap in which nobody changes.
    """
    changes, size = np.sort(changes), max(_CHANGES_PER_PIECE, len(changes) // _MOST_PIECES)
    _, first, counts = np.unique((changes / horizon).round(10), return_index=True, return_counts=True)
    distinct = changes[first]
    ties = distinct[(counts >= max(TIES, size / 2)) | (np.abs(distinct) < 1e-10 * horizon)]
    ends = np.append(changes[size - 1 : -(size // 2) : size], changes[-1:])
    if len(changes) < _CHANGES_PER_PIECE / 2:
        return np.unique([0.0, *ties, *ends]), ties
    width = np.diff(ends, prepend=changes[0])[np.searchsorted(ends, distinct[1:]).clip(max=len(ends) - 1)]
    gaps = np.flatnonzero(np.diff(distinct) > width / 2)
    around = np.append(distinct[gaps], distinct[np.append(0, gaps + 1)] - MARGIN * horizon)
    return np.unique([0.0, *ties, *ends, *around]), ties


def _on_clock(waits: Waits, times: np.ndarray) -> Rows:
    """Return a row at each of some `times` on the strategy's clock, in each wait that comes near it."""
    moments, margin = waits.deadline[:, None] + times, 1e-9 * waits.deadline[:, None]
    wait, place = np.nonzero((moments >= waits.since[:, None] - margin) & (moments <= waits.until[:, None] + margin))
    return Rows(wait, moments[wait, place].clip(0))


def _bands(rows: Occasions, lag: np.ndarray, horizon: float) -> np.ndarray:
    """Find the lags after a visit at which the rate of changes rises or falls, if it does. `rows` have a length."""
    length = rows.stop - rows.start
    rate = rows.weight * rows.hazard / length

    def expected(lags: np.ndarray) -> np.ndarray:
        def beyond(points: np.ndarray) -> np.ndarray:
            place = np.searchsorted(lags, points)
            slope, offset = (np.bincount(place, x, len(lags) + 1)[:-1].cumsum() for x in (rate, rate * points))
            return lags * slope - offset

        return beyond(lag) - beyond(lag + length)

    if rows.is_met.sum() < 2:
        return np.zeros(0)
    return band_edges((lag + length)[rows.is_met], rows.weight[rows.is_met], expected, horizon)[1] + MARGIN * horizon
