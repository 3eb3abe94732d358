"""The second time scale of censoring and treatment: the time since a trigger (docs/method.md, "A second time scale").

People leave a study or change treatment in a burst, in the days after a scan or an admission. A hazard that knows only
the time since baseline spreads that burst over months, and its weights are then wrong. So the rows of those processes
are cut at some lags after each trigger, and the learners get an indicator for each band of lags.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from scipy.special import xlogy

from torchtmle.compute.numerics import quotient
from torchtmle.data.cohort import Cohort
from torchtmle.data.history import Rows, changes
from torchtmle.survival.follow_up import FollowUp
from torchtmle.survival.grid import Grid

# The edges of the bands are chosen among so many quantiles of the observed lags.
_CANDIDATES, _MOST_BANDS, _MOST_CLOCKS = 64, 6, 3
# The expected events need not be more precise than the observed ones, so they are summed over a sample of the rows.
_ROWS_PER_EVENT, _LEAST_ROWS = 4, 5_000
# Times are rounded, at worst to single precision, so an edge lies this share of the horizon past its lag.
MARGIN = 1e-6

# From the time of each row's latest trigger [row] and some lags [lag], to the number of events that a hazard without
# a second time scale expects up to each lag. A row without a trigger has NaN.
Expected = Callable[[np.ndarray, np.ndarray], np.ndarray]


def triggers(cohort: Cohort, before: bool) -> dict[str, Rows]:
    """Find the triggers after baseline, by name: each covariate's changes, each recurrent cause, and changes of arm.

    For a model of the arm that is chosen at a visit, only the changes `before` that visit may count.
    """
    history, found = cohort.history, {}
    visits = Rows(history.subject, history.time)
    for name, changed in zip(history.values, changes(history.subject, history.values).T, strict=True):
        if name not in cohort.hidden:
            found[f"{name} changed"] = visits[changed]
    for cause in range(len(cohort.terminal), len(cohort.causes)):
        found[f"event {cohort.causes[cause]}"] = Rows.of(history.recurrences[history.recurrences["cause"] == cause])
    if cohort.is_as_treated:
        switches = Rows.of(history.switches)
        found[f"{cohort.column_of['treatment']} changed"] = Rows(
            switches.subject, switches.start * (1 + 1e-12 * before)
        )
    return {name: rows[rows.start > 0] for name, rows in found.items()}


def _latest(events: Rows, rows: Rows) -> np.ndarray:
    """Return the time of the latest of the `events` at the start of each row, or NaN if the subject has had none."""
    if not len(events):
        return np.full(len(rows), np.nan)
    # The row of a recurrence starts an instant before it.
    place = events.latest(rows.subject, np.nextafter(rows.start, np.inf))
    return np.where((place >= 0) & (events.subject[place] == rows.subject), events.start[place], np.nan)


@dataclass(frozen=True)
class Clock:
    """The time since the latest `trigger` of one name, in bands that end at the `edges`.

    The first band starts at a lag of 0. A subject beyond the last edge, or without a trigger so far, is in no band.
    `before` is as in `triggers`.
    """

    trigger: str
    edges: tuple[float, ...]
    margin: float
    before: bool

    @property
    def names(self) -> tuple[str, ...]:
        """The name of each band's indicator."""
        bands = zip((0.0, *self.edges[:-1]), self.edges, strict=True)
        return tuple(f"{low:.4g} to {high:.4g} after {self.trigger}" for low, high in bands)

    def cuts(self, cohort: Cohort) -> Rows:
        """Return a row at each time at which a subject passes an edge, before the next trigger."""
        events = triggers(cohort, self.before)[self.trigger]
        passes = events.start[:, None] + np.array(self.edges) + self.margin
        event, edge = np.nonzero(passes < events.until()[:, None])
        return Rows(events.subject[event], passes[event, edge])

    def indicators(self, cohort: Cohort, rows: Rows) -> np.ndarray:
        """Indicate the band that each row starts in: [row, band]."""
        lag = rows.start - _latest(triggers(cohort, self.before)[self.trigger], rows)
        return np.searchsorted(np.array(self.edges) + self.margin / 2, lag)[:, None] == np.arange(len(self.edges))


def choose_clocks(
    cohort: Cohort,
    rows: Rows,
    stop: np.ndarray,
    events: np.ndarray,
    expected: Expected,
    horizon: float,
    before: bool = False,
) -> tuple[Clock, ...]:
    """Choose the clocks of one process, whose `rows` end at `stop` with so many weighted `events`.

    A trigger gets a clock if the rate of the process depends on the lag after it. Triggers that always come together
    share one.
    """
    found: list[tuple[float, Clock]] = []
    seen: list[np.ndarray] = []
    for name, happened in triggers(cohort, before).items():
        latest = _latest(happened, rows)
        counts = (events > 0) & ~np.isnan(latest)
        if counts.sum() < 2 or any(np.array_equal(latest, other, equal_nan=True) for other in seen):
            continue
        seen.append(latest)
        gain, edges = band_edges((stop - latest)[counts], events[counts], partial(expected, latest), horizon)
        if len(edges):
            found.append((gain, Clock(name, tuple(edges.tolist()), MARGIN * horizon, before)))
    return tuple(clock for _, clock in sorted(found, key=lambda one: -one[0])[:_MOST_CLOCKS])


def band_edges(
    lags: np.ndarray, events: np.ndarray, expected: Callable[[np.ndarray], np.ndarray], horizon: float
) -> tuple[float, np.ndarray]:
    """Choose the edges of bands for weighted `events` at some `lags`. Returns the fall in deviance, and the edges.

    `expected` gives the events that are expected up to any lags.
    """
    margin = MARGIN * horizon
    edges = np.quantile(lags, np.arange(1, _CANDIDATES + 1) / _CANDIDATES, method="inverted_cdf")
    edges = np.append(edges[np.diff(edges, prepend=-np.inf) > margin], 2 * horizon)
    observed = np.bincount(np.searchsorted(edges + margin, lags), events, len(edges)).cumsum()
    gain, chosen = _change_points(observed, expected(edges + margin))
    return gain, edges[chosen]


def between(grid: Grid, start: np.ndarray, stop: np.ndarray, weight: np.ndarray, events: np.ndarray) -> Expected:
    """Expect the events of rows that are at risk on (start, stop] by their Nelson-Aalen hazard on the `grid`."""
    follow_up = FollowUp.between(grid, start, stop, np.zeros(len(start), dtype=int), torch.device("cpu"))
    at_risk = follow_up.sum_at_risk(follow_up.share.new_tensor(weight)).numpy()
    by_cell = quotient(np.bincount(follow_up.cell.numpy(), events, len(grid)), at_risk)
    # The cumulative hazard is linear within an interval, and jumps in the instant before an atom.
    times = np.column_stack([np.where(grid.is_atom, np.nextafter(grid.start, -1), grid.start), grid.end]).ravel()
    values = np.append(0.0, by_cell.clip(max=1e6).cumsum()).repeat(2)[1:-1]
    cumulative = partial(np.interp, xp=np.minimum.accumulate(times[::-1])[::-1], fp=values)

    def expected(latest: np.ndarray, lags: np.ndarray) -> np.ndarray:
        rows = np.flatnonzero(~np.isnan(latest) & (start < stop))
        every = max(1, len(rows) // max(_LEAST_ROWS, _ROWS_PER_EVENT * int(np.count_nonzero(events))))
        rows = rows[np.lexsort([weight[rows], stop[rows], latest[rows], start[rows]])][every // 2 :: every]
        reached = (latest[rows] + lags[:, None]).clip(start[rows], stop[rows])
        return (cumulative(reached) - cumulative(start[rows])) @ weight[rows] * every

    return expected


def at_times(time: np.ndarray, cell: np.ndarray, weight: np.ndarray, events: np.ndarray) -> Expected:
    """Expect the events of Bernoulli trials, each at a `time`, by the share of trials with an event in its `cell`."""
    by_row = weight * quotient(np.bincount(cell, events), np.bincount(cell, weight))[cell]

    def expected(latest: np.ndarray, lags: np.ndarray) -> np.ndarray:
        return np.bincount(np.searchsorted(lags, time - latest), by_row, len(lags) + 1)[:-1].cumsum()

    return expected


def _change_points(observed: np.ndarray, expected: np.ndarray) -> tuple[float, list[int]]:
    """Find where the ratio of `observed` to `expected` events changes. Both are cumulative over the candidate edges.

    Edges are added one at a time, while one lowers the Poisson deviance by more than the modified BIC of Zhang and
    Siegmund charges for a change point. Returns the fall in deviance and the positions of the edges.
    """
    observed, expected = np.append(0.0, observed), np.append(0.0, expected)

    def fit(low: np.ndarray, high: np.ndarray) -> np.ndarray:
        count = observed[high] - observed[low]
        return 2 * xlogy(count, count / (expected[high] - expected[low]).clip(1e-12))

    ends, total, places = np.array([0, len(observed) - 1]), 0.0, np.arange(1, len(observed) - 1)
    while len(ends) - 2 < _MOST_BANDS:
        above = np.searchsorted(ends, places)
        low, high = ends[above - 1], ends[above]
        # A band needs some time at risk for its rate to be estimated.
        has_exposure = (expected[places] > expected[low] + 1e-9) & (expected[high] > expected[places] + 1e-9)
        gains = (fit(low, places) + fit(places, high) - fit(low, high)) * has_exposure
        if gains.max() <= 3 * np.log(max(observed[-1], _CANDIDATES)):
            break
        ends, total = np.union1d(ends, places[gains.argmax()]), total + gains.max()
    return total, (ends[1:-1] - 1).tolist()
