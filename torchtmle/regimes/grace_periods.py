"""The end of a grace period, as a stochastic intervention on the time of the start (docs/method.md, "Deadlines").

Nobody starts exactly at a deadline, unless it is a visit or a common day. So the strategy that is estimated lets people
start as they do, and makes those who still wait start at a random occasion around the deadline. K(t) is the probability
that this forced start has not come by t. It falls from 1 to 0 in proportion to the pooled hazard of starting, so it
falls only where people start. With -K' its density and xi a subject's own hazard, the likelihood ratio is

    still waiting at t:  K(t)          started at u:  K(u) - K'(u) / xi(u)
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import brentq

from torchtmle.compute.numerics import quotient
from torchtmle.data.cohort import Cohort
from torchtmle.data.history import Rows
from torchtmle.data.times import INSTANT, snapped
from torchtmle.regimes.occasions import Occasions, Waits
from torchtmle.survival.study_design import time_step

# The weights follow K in so many steps, where it falls continuously.
_STEPS = 12
# The period is chosen on so many waits, as if the risk were this many times as curved as the time scale suggests.
_MOST_WAITS, _UNDERSMOOTHING = 2_000, 4.0
# If this share of the period's changes come on the deadline itself, those alone are used.
_ON_THE_DEADLINE = 0.25
# A moment has this width, as a share of the horizon, so that a period can begin with a part of it.
_WIDTH_OF_MOMENT = 1e-8


@dataclass(frozen=True, eq=False)
class Period:
    """The curve K on some `rows`. It begins to fall at `begins` on the strategy's clock.

    It has reached 0 when the pooled hazard since then adds up to `total`. `step` is the unit of rounded times, or 0.
    """

    rows: Occasions
    begins: float
    total: float
    horizon: float
    step: float

    @cached_property
    def counted(self) -> np.ndarray:
        """The share of each row's pooled hazard that comes after the period has begun."""
        low, high = _limits(self.rows, self.horizon)
        # A period that begins within a moment has no part of the interval before it.
        has_part = self.rows.is_moment | (high - self.begins > _WIDTH_OF_MOMENT * self.horizon)
        return ((high - self.begins) / (high - low).clip(1e-300)).clip(0, 1) * has_part

    @cached_property
    def levels(self) -> tuple[np.ndarray, np.ndarray]:
        """K at the start and at the end of each row."""
        fall = self.counted * self.rows.hazard / self.total
        before = 1 - self.rows.sum_before(fall)
        return before * (before > 1e-9), (before - fall) * (before - fall > 1e-9)

    @cached_property
    def fall(self) -> np.ndarray:
        """The probability of a forced start in each row."""
        return self.levels[0] - self.levels[1]

    @cached_property
    def span(self) -> tuple[np.ndarray, np.ndarray]:
        """The times between which K falls within each row."""
        rows = self.rows
        first = rows.stop - self.counted * (rows.stop - rows.start)
        return first, (first + quotient(self.fall * self.total, rows.hazard) * (rows.stop - rows.start)).clip(
            max=rows.stop
        )

    @cached_property
    def density(self) -> np.ndarray:
        """The density -K' over the pooled hazard, in each row in which K falls."""
        return quotient(self.fall, self.rows.hazard * np.where(self.rows.is_moment, 1, self._share_falling))

    @property
    def _share_falling(self) -> np.ndarray:
        return quotient(self.fall * self.total, self.rows.hazard)

    @property
    def delay(self) -> float:
        """How much longer the subjects wait in all than they would with a start on the deadline. Centred, it is 0."""
        rows, (_, after), (first, last) = self.rows, self.levels, self.span
        # Where times are rounded, a start comes at the end of the day in which it is drawn.
        forced_at = (first + last) / 2 + self.step / 2 * ~rows.is_moment
        waiting = after * (rows.stop - rows.start) + self.fall * (forced_at - rows.start)
        return float(rows.weight @ (waiting - (np.minimum(rows.stop, rows.deadline) - rows.start).clip(0)))

    @property
    def squared_gap(self) -> float:
        """The sum over the subjects of the squared time from the deadline to the forced start, or to the wait's end."""
        rows, (first, last) = self.rows, self.span
        squares = self.fall * (np.square((first + last) / 2 - rows.deadline) + np.square(last - first) / 12)
        overdue = self.levels[1] * np.square((rows.stop - rows.deadline).clip(0)) * (rows.is_last & ~rows.is_met)
        return float(rows.weight @ (squares + overdue))

    def mean_squared_error(self, scale: float) -> float:
        """Guess the squared bias plus the variance of a sum of risks that change over this time `scale`."""
        bias = _UNDERSMOOTHING * (abs(self.delay) / scale + self.squared_gap / scale**2)
        return bias**2 + float(self.rows.weight @ (self.fall * self.density)) / 4


def _limits(rows: Occasions, horizon: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the start and the stop of each row on the strategy's clock, with a little width for a moment."""
    half = rows.is_moment * (_WIDTH_OF_MOMENT * horizon / 2)
    return rows.start - rows.deadline - half, rows.stop - rows.deadline + half


def centred_period(rows: Occasions, total: float, horizon: float, step: float) -> Period:
    """Find the period with this `total` hazard whose `delay` is 0, or is as near to 0 as the data allow.

    It cannot begin before the grace period does, or so late that too few starts are left to end it.
    """
    low, high = (limit[rows.hazard > 0] for limit in _limits(rows, horizon))
    latest = min(-_WIDTH_OF_MOMENT * horizon / 2, _latest_beginning(rows, total, horizon))
    knots = np.unique(np.concatenate([low, high, [latest]]).clip(max=max(latest, low.min())))

    def period(rank: float) -> Period:
        return Period(rows, float(np.interp(rank, np.arange(len(knots)), knots)), total, horizon, step)

    first, last = period(0), period(len(knots) - 1)
    if first.delay >= 0 or last.delay <= 0:
        return first if first.delay >= 0 else last
    return period(brentq(lambda rank: period(rank).delay, 0, len(knots) - 1, xtol=1e-7))


def _latest_beginning(rows: Occasions, total: float, horizon: float) -> float:
    """Return how late a period can begin and still end, for nine in ten of those who wait past the last start."""
    low, high = _limits(rows, horizon)
    outlasts = np.zeros(rows.wait[-1] + 1, dtype=bool)
    outlasts[rows.wait[(low >= high[rows.hazard > 0].max() - _WIDTH_OF_MOMENT * horizon) & ~rows.is_moment]] = True
    if not outlasts.any():
        return np.inf
    left = np.bincount(rows.wait, rows.hazard)[rows.wait] - rows.sum_before(rows.hazard)
    is_enough = (left >= total) & (rows.hazard > 0)
    latest = np.full(len(outlasts), low.min())
    moment = low + (high - low) * quotient(left - total, rows.hazard).clip(0, 1)
    np.maximum.at(latest, rows.wait[is_enough], moment[is_enough])
    return float(np.quantile(latest[outlasts], 0.1, method="lower"))


def choose_period(rows: Occasions, scale: float, horizon: float, step: float) -> Period:
    """Choose the width of the period: a wider one holds more starts, and a narrower one is nearer to the deadline."""
    some = rows.sample(_MOST_WAITS)
    some = some if some.hazard.any() else rows
    best, least, total = None, np.inf, 1.0
    # The error falls and then rises, as the period narrows from one that holds everybody to one that holds one start.
    while best is None or (total * rows.is_last.sum() > 1 and total > best.total / 3):
        period = centred_period(some, total, horizon, step)
        if (error := period.mean_squared_error(scale)) < least:
            best, least = period, error
        total /= 2**0.5
    at_deadline = rows.is_moment & (np.abs(rows.start - rows.deadline) < _WIDTH_OF_MOMENT * horizon / 4)
    possible = rows.hazard[at_deadline & (rows.hazard > 0)]
    waiting = np.count_nonzero(rows.is_last & (rows.stop >= rows.deadline))
    if len(possible) >= max(1, 0.9 * waiting) and possible.mean() >= _ON_THE_DEADLINE * best.total:
        return Period(rows, -_WIDTH_OF_MOMENT * horizon / 2, possible.min(), horizon, step)
    return best if some is rows else centred_period(rows, best.total, horizon, step)


@dataclass(frozen=True, eq=False)
class ForcedChanges:
    """The intervention on some `waits` for one arm, which makes each end within the `period`."""

    waits: Waits
    period: Period

    @classmethod
    def of(cls, waits: Waits, cohort: Cohort, visits: Rows, horizon: float) -> ForcedChanges | None:
        """Design the intervention from the pooled times of the changes. There is none if nobody makes the change."""
        if not waits.is_met.any() or not (rows := Occasions.of(waits, cohort, visits, horizon)).hazard.any():
            return None
        # A delay matters on the scale of the horizon, or of the mean time to an event while waiting if that is shorter.
        reach = np.minimum(waits.until, 2 * waits.deadline - waits.since)
        has_event = (cohort.status[waits.subject] > 0) & (cohort.time[waits.subject] <= reach) & ~waits.ends_in_change
        weight = cohort.weight[waits.subject]
        scale = min(horizon, weight @ (reach - waits.since) / (weight @ has_event)) if has_event.any() else horizon
        return cls(waits, choose_period(rows, scale or horizon, horizon, time_step(cohort, horizon)))

    @cached_property
    def endings(self) -> np.ndarray:
        """The rows in which a wait ends while K falls: by the change, or because K reaches 0 without it."""
        period = self.period
        return np.flatnonzero((period.fall > 0) & (period.rows.is_met | (period.levels[1] == 0)))

    @cached_property
    def has_changed(self) -> np.ndarray:
        """Whether each of the `endings` is a change in time. At the others the subject is artificially censored."""
        period, rows = self.period, self.period.rows[self.endings]
        return rows.is_met & (rows.is_moment | (period.levels[1][self.endings] > 0))

    @cached_property
    def moments(self) -> Rows:
        """The subject and the time of each of the `endings`, in their order."""
        rows = self.period.rows[self.endings]
        # K reaches 0 an instant before any window that starts then.
        ends = self.period.span[1][self.endings] * (1 - INSTANT)
        return Rows(self.waits.subject[rows.wait], np.where(self.has_changed | rows.is_moment, rows.stop, ends))

    @cached_property
    def steps(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The wait, the time and the new value of K at each of its steps before the `endings`, sorted."""
        period, rows, (before, after) = self.period, self.period.rows, self.period.levels
        at_moments = np.setdiff1d(np.flatnonzero(rows.is_moment & (period.fall > 0)), self.endings)
        # Between moments K is rounded to the nearest step, but never to 0.
        halfway, rounded = (np.arange(_STEPS) + 0.5) / _STEPS, np.arange(_STEPS).clip(0.25) / _STEPS
        falling = np.flatnonzero(~rows.is_moment & (period.fall > 0))
        place, level = np.nonzero((before[falling, None] >= halfway) & (after[falling, None] < halfway))
        row, (first, last) = falling[place], period.span
        crossed = first[row] + (last - first)[row] * (before[row] - halfway[level]) / period.fall[row]
        wait, time = rows.wait[np.append(at_moments, row)], np.append(rows.start[at_moments], crossed)
        order = np.lexsort([time, wait])
        return wait[order], time[order], np.append(after[at_moments], rounded[level])[order]

    def recalibrated(self, hazard: np.ndarray, is_borrowed: np.ndarray) -> np.ndarray:
        """Raise the `hazard` [ending] on a common day of changes to the power that fits who changed on that day.

        A model of all changes lends that day the effects of other days, which `is_borrowed` [ending] marks. Where the
        period ends on it, everybody who waits is among the `endings`, so the data can check them. The power solves the
        score equation of a Poisson regression with a level for each stratum, under a standard normal prior about 1.
        """
        rows = self.period.rows[self.endings]
        chosen = is_borrowed & rows.is_moment & (self.period.levels[1][self.endings] == 0)
        if not (changed := (rows.weight * self.has_changed)[chosen]).any():
            return hazard
        group, log = np.unique(rows.stratum[chosen], return_inverse=True)[1], np.log(hazard[chosen].clip(1e-12))

        def score(power: float) -> float:
            fitted = rows.weight[chosen] * np.exp(power * log)
            fitted *= quotient(np.bincount(group, changed), np.bincount(group, fitted))[group]
            return float((changed - fitted) @ log) - (power - 1)

        power = 0.0 if score(0) <= 0 else 2.0 if score(2) >= 0 else brentq(score, 0, 2)
        hazard, centre = hazard.copy(), (np.bincount(group, log) / np.bincount(group))[group]
        hazard[chosen] = np.exp(centre + power * (log - centre))
        return hazard

    def log_ratios(self, hazard: np.ndarray, kind: np.ndarray) -> tuple[Rows, np.ndarray]:
        """Return the moments at which the log of the likelihood ratio jumps, in any order, and by how much.

        `hazard` [ending] is xi at the `moments`, in units that are the same for one `kind` [ending]. Only its
        ratios within a stratum count: the pooled hazard gives the level, so that the weights average 1. One who is
        censored gets the jump that a change would have brought, which the model variance and the diagnostics read.
        """
        period, rows, changed = self.period, self.period.rows[self.endings], self.has_changed
        group = np.unique(np.stack([rows.stratum, kind]), axis=1, return_inverse=True)[1].ravel()
        inverse, weight = 1 / hazard.clip(1e-12), rows.weight * changed
        usual = quotient(np.bincount(group, weight * inverse), np.bincount(group, weight))[group]
        forced = period.density[self.endings] * inverse / np.where(usual > 0, usual, inverse)
        if changed.any():
            forced *= (period.rows.weight @ period.fall) / (weight @ forced)
        wait, time, level = self.steps
        wait, level = np.append(wait, rows.wait), np.log(np.append(level, period.levels[1][self.endings] + forced))
        order = np.argsort(wait, kind="stable")
        wait, time, level = wait[order], np.append(time, self.moments.start)[order], level[order]
        return Rows(self.waits.subject[wait], time), level - np.roll(level, 1) * (np.diff(wait, prepend=-1) == 0)

    def at_moments(self) -> tuple[Rows, np.ndarray, np.ndarray]:
        """Return the moments with a forced change, its probability for one who still waits, and the wanted arm."""
        period, rows = self.period, self.period.rows
        chosen = rows.is_moment & (period.fall > 0)
        waits = self.waits[rows.wait[chosen]]
        return Rows(waits.subject, rows.start[chosen]), period.fall[chosen] / period.levels[0][chosen], waits.wanted

    def own_deadlines(self) -> Rows:
        """Return the deadlines if all changes are forced on them, and they are no common day but each subject's own."""
        period, rows = self.period, self.period.rows
        chosen = (period.fall > 0) & (np.abs(rows.start - rows.deadline) < _WIDTH_OF_MOMENT * period.horizon / 4)
        chosen &= rows.is_moment
        is_own = chosen.sum() == np.count_nonzero(period.fall) and len(np.unique(rows.start[chosen])) > 1
        return Rows(self.waits.subject[rows.wait], rows.start)[chosen & is_own]

    def window_starts(self, common: Callable[[np.ndarray], np.ndarray], recorded: np.ndarray) -> np.ndarray:
        """Return the times at which K begins to fall, or reaches 0, in as many waits as `common` asks for.

        Those that are no moment move outwards, by under an eighth of the period, to a binary fraction of the horizon.
        All clones share one grid, which would otherwise get new cells from every strategy in the list. A time that
        then differs by rounding alone from one of the `recorded` ones is that time.
        """
        period, rows = self.period, self.period.rows
        lengths = np.bincount(rows.wait, (period.span[1] - period.span[0]) * (period.fall > 0))
        unit = period.horizon * 2 ** np.floor(np.log2(max(lengths.max() / period.horizon / 8, INSTANT)))
        limits, found = (period.levels[0] > 1 - 1e-9, period.levels[1] == 0), []
        for times, is_limit, outwards in zip(period.span, limits, (np.floor, np.ceil), strict=True):
            is_turn = is_limit & (period.fall > 0)
            # Times that differ by rounding alone are one.
            times, moments = np.sort(times[is_turn & ~rows.is_moment]), rows.start[is_turn & rows.is_moment]
            is_new = np.diff(times, prepend=-np.inf) > INSTANT * times / 10
            chosen = common(np.append(times[is_new][is_new.cumsum() - 1], moments))
            # A period may begin with its wait, where a window starts already.
            is_edge = np.isclose(chosen[:, None], np.union1d(moments, self.waits.since), INSTANT, 0).any(1)
            found.append(np.where(is_edge, chosen, snapped(outwards(chosen / unit) * unit, recorded)))
        return np.concatenate(found)

    def ahead_of_deadline(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the times and sizes of the steps in how many more have changed than would have by their deadline."""
        waits, (wait, time, level), weight = self.waits, self.steps, np.zeros(len(self.waits))
        weight[self.period.rows.wait] = self.period.rows.weight
        until, last = waits.until.copy(), np.ones(len(waits))
        censored = self.period.rows.wait[self.endings[~self.has_changed]]
        until[censored], last[wait] = self.moments.start[~self.has_changed], level
        fall = np.where(np.diff(wait, prepend=-1) == 0, np.roll(level, 1), 1.0) - level
        # A wait that lasts to the horizon does not end.
        never = np.where(waits.until >= self.period.horizon, np.inf, waits.until)
        until = np.where(until < waits.until, until, never)
        times = np.concatenate([time, until, np.minimum(waits.deadline, never)])
        return times, np.concatenate([weight[wait] * fall, weight * last, -weight])
