"""`Timeline`: the windows into which a fit cuts time, and the rows that subjects have in them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import gammainc

from torchtmle.data.cohort import Cohort
from torchtmle.data.history import Rows, changes
from torchtmle.data.times import snapped
from torchtmle.errors import ConfigError, check_count
from torchtmle.survival.grid import Grid, quantile_positions
from torchtmle.survival.times import checked_times

# Up to this many distinct times of visits each start a window. More are summed up by as many as the events allow.
MOST_WINDOWS, _LEAST_WINDOWS, _EVENTS_PER_WINDOW = 60, 10, 20
_MOST_FOR_COUNTS, _BY_CHANCE = 20, 1e-4


@dataclass(frozen=True, eq=False)
class Timeline:
    """Window k is (t_k, t_k+1]; the first holds time 0 too, and the last ends at the horizon.

    Where nothing is measured after baseline there is one window, and one row for each subject. At one time the order
    is: an event, a stop without a visit, the visit, a stop at the visit. A stop is a deviation or a drop-out.

    Attributes
    ----------
    starts
        [window]: t_k, from 0.
    windows
        A row for each window that a subject reaches, whether or not the subject has entered by then.
    visits
        A row for each visit while on the arm and before the horizon, baseline included. A visit is a time at which one
        of the subject's values changes, or at which those of many subjects do. So it does not matter whether a table
        repeats the values that have held. `decisive_recurrences` are visits too.
    """

    starts: np.ndarray
    windows: Rows
    visits: Rows

    @classmethod
    def of(cls, cohort: Cohort, horizon: float, windows: Any = None, as_recorded: bool = False) -> Timeline:
        """With the visits before `horizon`. `windows` is their number or the times that start them, as in `TMLE`.

        `as_recorded` keeps visits at which nothing changed, as a known chance of stopping at every visit needs.
        """
        seen, changed = _visits_before(cohort, horizon)
        later = seen[(changed | as_recorded) & (seen.start > 0)]
        times, which = np.unique(later.start, return_inverse=True)
        mass = np.bincount(which, cohort.weight[later.subject], len(times))
        shared = np.union1d(_shared(times, mass), times[times == cohort.origin])
        was_seen = _seen_at_exit(seen, later, shared, cohort)
        visits = _reaching(np.append(0.0, shared), cohort, was_seen).union(later)
        starts = _starts(windows, times, mass, shared, cohort, horizon)
        if cohort.recurrent:
            visits = visits.union(decisive_recurrences(cohort, horizon))
            starts = np.union1d(starts, _between_recurrences(windows, len(starts), cohort, horizon))
        return cls(starts, _reaching(starts, cohort, _exits_at(visits, cohort)), visits)

    @classmethod
    def stacked(cls, timelines: Sequence[Timeline], subjects: int) -> Timeline:
        """Join the timelines of several copies of a cohort of so many `subjects`, one copy after another."""

        def joined(parts: list[Rows]) -> Rows:
            renumbered = [rows.subject + copy * subjects for copy, rows in enumerate(parts)]
            return Rows(np.concatenate(renumbered), np.concatenate([rows.start for rows in parts]))

        return cls(timelines[0].starts, joined([x.windows for x in timelines]), joined([x.visits for x in timelines]))

    def with_visits(self, cohort: Cohort, visits: Rows) -> Timeline:
        """Return this timeline with some more `visits`."""
        more = self.visits.union(visits)
        return replace(self, visits=more[(more.start == 0) | (more.start >= cohort.origin)]).with_starts(cohort, [])

    def with_schedule(self, cohort: Cohort, times: np.ndarray) -> Timeline:
        """Return this timeline with a visit at each of the `times`, for everybody who is followed past it."""
        return self.with_visits(cohort, _reaching(times, cohort, np.zeros(len(cohort), dtype=bool)))

    def with_starts(self, cohort: Cohort, times: ArrayLike) -> Timeline:
        """Return this timeline with a window that starts at each of the `times`."""
        times = np.asarray(times)
        starts = np.union1d(self.starts, times[times > cohort.origin])
        return Timeline(starts, self.reaching(cohort, starts), self.visits)

    def reaching(self, cohort: Cohort, times: np.ndarray) -> Rows:
        """Return a row for each of the `times` and each subject who is followed past it, or censored at a visit then."""
        return _reaching(times, cohort, self.censored_at_visit(cohort))

    def shared_times(self, cohort: Cohort) -> np.ndarray:
        """The times after baseline at which everybody who goes on has a visit."""
        times, visitors = np.unique(self.visits.start[self.visits.start > 0], return_counts=True)
        return times[visitors >= len(cohort) - np.searchsorted(np.sort(cohort.time), times, "right")]

    @property
    def has_visits(self) -> bool:
        """Whether any visit after baseline is read."""
        return bool(self.visits.start.any())

    @property
    def is_shared(self) -> bool:
        """Whether every visit starts a window."""
        return bool(np.isin(self.visits.start, self.starts).all())

    @property
    def visit_times(self) -> np.ndarray:
        """Those after baseline; of too many, the shared ones and the deciles. The last visit's is always one."""
        later = self.visits.start[self.visits.start > 0]
        times, mass = np.unique(later, return_counts=True)
        deciles = times[quantile_positions(mass, _LEAST_WINDOWS)]
        return np.unique(np.concatenate([_shared(times, mass), deciles, times[-1:]]))

    def subjects(self, window: int) -> np.ndarray:
        """Those who reach it."""
        return self.windows.subject[self.windows.start == self.starts[window]]

    def window_of(self, time: np.ndarray) -> np.ndarray:
        """The last window that starts by each time."""
        return np.searchsorted(self.starts, time, "right") - 1

    def end_of_window(self, time: np.ndarray) -> np.ndarray:
        """The first start after each time, or infinity."""
        return np.append(self.starts[1:], np.inf)[self.window_of(time)]

    def first_cells(self, grid: Grid) -> list[int]:
        """[window + 1]: the first cell of each window, and then the number of cells."""
        return [0, *grid.passed(self.starts[1:]).tolist(), len(grid)]

    def censored_at_visit(self, cohort: Cohort) -> np.ndarray:
        """[subject]: whether follow-up stops at one of the subject's visits after baseline."""
        return _exits_at(self.visits, cohort)

    def refuse_unobserved(self, cohort: Cohort) -> None:
        """Only those who are under observation at the start of a window link it to the one before."""
        for window, start in enumerate(self.starts[1:], 1):
            if not cohort.has_entered(start)[self.subjects(window)].any():
                raise ConfigError(
                    f"Nobody is under observation at the visit at time {start:g}, so the data cannot carry a curve "
                    "past it. Set landmark= to a later time, by which subjects have entered."
                )


def has_time_varying_covariates(cohort: Cohort, horizon: float) -> bool:
    """Say whether any covariate changes before the `horizon`."""
    return bool(_visits_before(cohort, horizon)[1].any())


def check_windows(windows: Any) -> None:
    if isinstance(windows, Integral):
        check_count("windows", windows)
    elif windows is not None:
        if not np.ndim(windows):
            raise ConfigError(
                f"windows must be a whole number, or a list of the times that start them; got {windows!r}."
            )
        checked_times(windows, "windows")


def _visits_before(cohort: Cohort, horizon: float) -> tuple[Rows, np.ndarray]:
    """The visits as recorded, and whether a value changed at each."""
    history = cohort.history
    exits, censored = cohort.time[history.subject], cohort.status[history.subject] == 0
    is_seen = (history.time < exits) | ((history.time == exits) & censored)
    # The visits up to a landmark count as one, at the landmark.
    visits = Rows(history.subject, np.where(history.time > 0, history.time.clip(cohort.origin), 0.0))
    kept = np.flatnonzero((history.time == 0) | (is_seen & (history.time < horizon)))
    kept = kept[visits[kept].start < visits[kept].until()]
    return visits[kept], changes(history.subject[kept], history.values.iloc[kept]).sum(1) > 0


def _shared(times: np.ndarray, mass: np.ndarray) -> np.ndarray:
    """Those of a schedule: all the `times` if they are few, and else those whose `mass` stands out."""
    if len(times) <= MOST_WINDOWS:
        return times
    return times[(mass >= 10 * np.median(mass)) & (mass > np.sort(mass)[-MOST_WINDOWS - 1])]


def _starts(
    windows: Any, times: np.ndarray, mass: np.ndarray, shared: np.ndarray, cohort: Cohort, horizon: float
) -> np.ndarray:
    """[window], from the `times` at which values change, each with the `mass` of its changes."""
    if windows is None and len(times) > MOST_WINDOWS:
        events = np.count_nonzero((cohort.status > 0) & (cohort.time <= horizon))
        count = int(np.clip(events // _EVENTS_PER_WINDOW, _LEAST_WINDOWS, MOST_WINDOWS))
        chosen = np.union1d(shared, times[quantile_positions(mass, count)])
    elif windows is None or not len(times):
        chosen = times
    elif isinstance(windows, Integral):
        chosen = times if len(times) < int(windows) else times[quantile_positions(mass, int(windows))]
    else:
        chosen = snapped(checked_times(windows), times)
    chosen = chosen[(chosen > cohort.origin) & (chosen < horizon)]
    return np.unique(np.concatenate([[0.0], times[times == cohort.origin], chosen]))


def _between_recurrences(windows: Any, already: int, cohort: Cohort, horizon: float) -> np.ndarray:
    """More starts of windows, at which the event models see the count so far. The visits have given some `already`.

    What those models miss within windows biases the estimate only through the stops, and falls as one over the number
    of windows. So that number grows as the root of the stops does, which keeps pace with the standard error; but
    only so far, since every window holds all later cells for every subject.
    """
    every = cohort.history.recurrences["time"].to_numpy()
    times, mass = np.unique(every[(every > cohort.origin) & (every < horizon)], return_counts=True)
    stops = np.sum((cohort.status == 0) & (cohort.time < horizon)) + np.sum(cohort.history.switches["time"] < horizon)
    count = int(windows) if isinstance(windows, Integral) else 1
    if windows is None and stops and not cohort.counts_from_entry:
        count = (
            len(times) + 1
            if len(times) < MOST_WINDOWS
            else int(np.clip(np.sqrt(stops) / 4, _LEAST_WINDOWS, _MOST_FOR_COUNTS))
        )
    if np.ndim(windows):
        chosen = snapped(checked_times(windows), times)
    elif len(times) < count:
        chosen = times
    else:
        halfway = (times + np.append(times[1:], horizon)) / 2
        chosen = halfway[quantile_positions(mass, count if count > already else 1)]
    chosen = chosen[(chosen > cohort.origin) & (chosen < horizon)]
    return np.append(chosen, cohort.origin) if (every <= cohort.origin).any() else chosen


def recurrence_rows(cohort: Cohort) -> Rows:
    """One for each time at which a subject has any."""
    rows = Rows.of(cohort.history.recurrences)
    return rows.union(rows[:0])


def decisive_recurrences(cohort: Cohort, horizon: float) -> Rows:
    """All that a subject outlives, if stops or changes of arm come at them far more often than by chance; else none.

    No hazard in time can describe that, so each is then a chance to stop, as a visit is.
    """
    rows, censored = recurrence_rows(cohort), np.flatnonzero(cohort.status == 0)
    exits = cohort.time[rows.subject]
    rows = rows[(rows.start < exits) | ((rows.start == exits) & (cohort.status[rows.subject] == 0))]
    rows = rows[(rows.start > cohort.origin) & (rows.start < horizon)]
    switches = cohort.history.switches
    stops = Rows(np.append(censored, switches["subject"]), np.append(cohort.time[censored], switches["time"]))
    times, exits = np.sort(stops.start), np.sort(cohort.time)
    at_risk = np.searchsorted(np.sort(cohort.entry), rows.start) - np.searchsorted(exits, rows.start)
    tied = np.searchsorted(times, rows.start, "right") - np.searchsorted(times, rows.start)
    expected = np.sum(tied / at_risk.clip(1))
    # Poisson's chance of so many or more.
    return rows if gammainc(rows.among(stops).sum(), expected) < _BY_CHANCE else rows[:0]


def _seen_at_exit(recorded: Rows, changed: Rows, shared: np.ndarray, cohort: Cohort) -> np.ndarray:
    """[subject]: whether one who stops at a `shared` time was measured first.

    A new value shows it, and so does a table that records such subjects' unchanged values. Otherwise all who stop in
    one way are taken alike, since counting only those with a new value as measured would select on that value.
    """
    has_row, has_changed = _exits_at(recorded, cohort), _exits_at(changed, cohort)
    goes_on = np.isin(changed.start, shared) & (changed.start < cohort.time[changed.subject])
    chance = goes_on.sum() / max(np.searchsorted(shared, cohort.time).sum(), 1)
    was_seen = has_row.copy()
    # For want of evidence, a deviation comes after the visit and a drop-out before it.
    for stops, benefit in ((cohort.deviated, 1), (cohort.dropped_out, -0.5)):
        stops = stops & np.isin(cohort.time, shared)
        unchanged = stops & ~has_changed
        if has_row[unchanged].sum() <= unchanged.sum() / 10 and chance < 0.95:
            was_seen[unchanged] |= has_changed[stops].sum() + benefit > chance * stops.sum() / 5
    return was_seen


def _reaching(times: np.ndarray, cohort: Cohort, was_seen: np.ndarray) -> Rows:
    """A row for each subject and each of the `times` before the exit; and at it, if the subject `was_seen` then."""
    reaches = (cohort.time[:, None] > times) | ((cohort.time[:, None] == times) & was_seen[:, None])
    subject, place = np.nonzero(reaches | (times == 0))
    return Rows(subject, times[place])


def _exits_at(visits: Rows, cohort: Cohort) -> np.ndarray:
    stops = np.zeros(len(cohort), dtype=bool)
    stops[visits.subject[(visits.start == cohort.time[visits.subject]) & (visits.start > 0)]] = True
    return stops
