"""`Timeline`: the visits at which covariates are measured, and the windows into which a fit cuts time."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from torchtmle.data.cohort import Cohort
from torchtmle.data.history import Rows, changes
from torchtmle.data.times import snapped
from torchtmle.errors import ConfigError, check_count
from torchtmle.survival.grid import Grid, quantile_positions
from torchtmle.survival.study_design import (
    MOST_WINDOWS,
    counts_from_entry,
    decisive_recurrences,
    exits_at,
    measured_at_exit,
    recurrence_rows,
    scheduled_times,
)
from torchtmle.survival.times import checked_times

# With more than `MOST_WINDOWS` distinct times of visits, the number of windows follows that of the events.
_LEAST_WINDOWS, _EVENTS_PER_WINDOW = 10, 20
_MOST_FOR_COUNTS = 20


@dataclass(frozen=True, eq=False)
class Timeline:
    """The visits and the windows of one fit.

    Within a window, the event models hold the history fixed at the window's start. Window k is (t_k, t_k+1]. The first
    holds time 0 too, and the last ends at the horizon. Without time-varying covariates there is one window.

    Things that happen at the same time have this order: an event, censoring without a visit, the visit, and censoring
    at the visit. Censoring is a drop-out or a deviation.

    Attributes
    ----------
    starts
        [window]: t_k, from 0.
    windows
        A row for each window that a subject reaches, whether or not the subject has entered by then.
    visits
        A row for each visit during follow-up and before the horizon, baseline included. A visit is a time at which one
        of the subject's covariates changes, or at which those of many subjects do. So it does not matter whether a
        table repeats the values that have held. `decisive_recurrences` are visits too.
    """

    starts: np.ndarray
    windows: Rows
    visits: Rows

    @classmethod
    def of(cls, cohort: Cohort, horizon: float, windows: Any = None, as_recorded: bool = False) -> Timeline:
        """Find the visits before the `horizon`, and choose the windows.

        `windows` is their number or the times that start them, as in `TMLE`. `as_recorded` keeps the visits at which
        nothing changed, which a known probability of censoring at every visit needs.
        """
        seen, changed = _visits_before(cohort, horizon)
        later = seen[(changed | as_recorded) & (seen.start > 0)]
        times, which = np.unique(later.start, return_inverse=True)
        mass = np.bincount(which, cohort.weight[later.subject], len(times))
        shared = np.union1d(scheduled_times(times, mass), times[times == cohort.origin])
        was_seen = measured_at_exit(seen, later, shared, cohort)
        visits = _reaching(np.append(0.0, shared), cohort, was_seen).union(later)
        starts = _starts(windows, times, mass, shared, cohort, horizon)
        if cohort.recurrent:
            visits = visits.union(decisive_recurrences(cohort, horizon))
            starts = np.union1d(starts, _between_recurrences(windows, len(starts), cohort, horizon))
        return cls(starts, _reaching(starts, cohort, exits_at(visits, cohort)), visits)

    @classmethod
    def stacked(cls, timelines: Sequence[Timeline], subjects: int) -> Timeline:
        """Join the timelines of several copies of a cohort of so many `subjects`, one copy after another."""

        def joined(parts: list[Rows]) -> Rows:
            renumbered = [rows.subject + copy * subjects for copy, rows in enumerate(parts)]
            return Rows(np.concatenate(renumbered), np.concatenate([rows.start for rows in parts]))

        starts = np.unique(np.concatenate([one.starts for one in timelines]))
        return cls(starts, joined([x.windows for x in timelines]), joined([x.visits for x in timelines]))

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
        """Return a row for each of the `times` and each subject followed past it, or censored at a visit then."""
        return _reaching(times, cohort, self.censored_at_visit(cohort))

    def shared_times(self, cohort: Cohort) -> np.ndarray:
        """Return the times after baseline at which everybody who is still followed has a visit."""
        times, visitors = np.unique(self.visits.start[self.visits.start > 0], return_counts=True)
        return times[visitors >= len(cohort) - np.searchsorted(np.sort(cohort.time), times, "right")]

    @property
    def has_visits(self) -> bool:
        """Whether any visit after baseline is read."""
        return bool(self.visits.start.any())

    @property
    def every_visit_starts_a_window(self) -> bool:
        """Whether every visit starts a window."""
        return bool(np.isin(self.visits.start, self.starts).all())

    @property
    def visit_times(self) -> np.ndarray:
        """Visit times after baseline. Above 60, keep the scheduled times, the deciles and the last time."""
        later = self.visits.start[self.visits.start > 0]
        times, mass = np.unique(later, return_counts=True)
        deciles = times[quantile_positions(mass, _LEAST_WINDOWS)]
        return np.unique(np.concatenate([scheduled_times(times, mass), deciles, times[-1:]]))

    @cached_property
    def rows_by_window(self) -> list[np.ndarray]:
        """The positions among `windows` of each window's rows."""
        window = self.window_of(self.windows.start)
        return np.split(
            np.argsort(window, kind="stable"), np.bincount(window, minlength=len(self.starts)).cumsum()[:-1]
        )

    def subjects(self, window: int) -> np.ndarray:
        """Return the subjects who reach a window."""
        return self.windows.subject[self.rows_by_window[window]]

    def window_of(self, time: np.ndarray) -> np.ndarray:
        """Return the last window that has started by each time."""
        return np.searchsorted(self.starts, time, "right") - 1

    def end_of_window(self, time: np.ndarray) -> np.ndarray:
        """Return the end of the window that holds from each time on. The last window's is infinity."""
        return np.append(self.starts[1:], np.inf)[self.window_of(time)]

    def censored_at_visit(self, cohort: Cohort) -> np.ndarray:
        """Say whether each subject's follow-up ends at one of their own visits after baseline."""
        return exits_at(self.visits, cohort)

    def refuse_unobserved(self, cohort: Cohort) -> None:
        """Refuse left-truncated data in which nobody is under observation to link a window to the one before."""
        for window, start in enumerate(self.starts[1:], 1):
            if not cohort.has_entered(start)[self.subjects(window)].any():
                raise ConfigError(
                    f"Nobody is under observation at the visit at time {start:g}, so the data cannot carry a curve "
                    "past it. Set landmark= to a later time, by which subjects have entered."
                )


def cells_of_windows(starts: np.ndarray, grid: Grid) -> list[slice]:
    """Return the cells of each of the windows that have these `starts`."""
    return [slice(*ends) for ends in pairwise([0, *grid.passed(starts[1:]).tolist(), len(grid)])]


def has_time_varying_covariates(cohort: Cohort, horizon: float) -> bool:
    """Say whether any covariate changes before the `horizon`."""
    return bool(_visits_before(cohort, horizon)[1].any())


def check_windows(windows: Any) -> None:
    """Refuse a value of `TMLE(windows=)` that is neither a number of windows nor a list of times."""
    if isinstance(windows, Integral):
        check_count("windows", windows)
    elif windows is not None:
        if not np.ndim(windows):
            raise ConfigError(
                f"windows must be a whole number, or a list of the times that start them; got {windows!r}."
            )
        checked_times(windows, "windows")


def _visits_before(cohort: Cohort, horizon: float) -> tuple[Rows, np.ndarray]:
    """Return the recorded visits before the `horizon`, and whether a covariate changed at each."""
    history = cohort.history
    exits, censored = cohort.time[history.subject], cohort.status[history.subject] == 0
    is_seen = (history.time < exits) | ((history.time == exits) & censored)
    # The visits up to a landmark count as one, at the landmark.
    visits = Rows(history.subject, np.where(history.time > 0, history.time.clip(cohort.origin), 0.0))
    kept = np.flatnonzero((history.time == 0) | (is_seen & (history.time < horizon)))
    kept = kept[visits[kept].start < visits[kept].until()]
    return visits[kept], changes(history.subject[kept], history.values.iloc[kept]).sum(1) > 0


def _starts(
    windows: Any, times: np.ndarray, mass: np.ndarray, shared: np.ndarray, cohort: Cohort, horizon: float
) -> np.ndarray:
    """Choose the starts of the windows from the `times` at which covariates change, each with a `mass` of changes."""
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
    """Choose more starts of windows, at which the event models see the count of recurrences so far.

    The visits have given some starts `already`. What the event models miss within windows biases the estimate only
    through censoring, and the bias falls as one over the number of windows. So that number grows as the root of the
    number censored, which keeps pace with the standard error. It is capped, since each window has a row for everybody.
    """
    every = cohort.history.recurrences["time"].to_numpy()
    times, mass = np.unique(every[(every > cohort.origin) & (every < horizon)], return_counts=True)
    departures = np.sum(np.append(cohort.time[cohort.status == 0], cohort.history.switches["time"]) < horizon)
    count = int(windows) if isinstance(windows, Integral) else 1
    if windows is None and departures and not counts_from_entry(cohort):
        count = (
            len(times) + 1
            if len(times) < MOST_WINDOWS
            else int(np.clip(np.sqrt(departures) / 4, _LEAST_WINDOWS, _MOST_FOR_COUNTS))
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


def _reaching(times: np.ndarray, cohort: Cohort, was_seen: np.ndarray) -> Rows:
    """Return a row for each subject and each of the `times` before the exit, and at it if the subject `was_seen`."""
    reaches = (cohort.time[:, None] > times) | ((cohort.time[:, None] == times) & was_seen[:, None])
    subject, place = np.nonzero(reaches | (times == 0))
    return Rows(subject, times[place])


def describe_history(whole: Cohort, timeline: Timeline) -> dict[str, Any]:
    """Describe the visits, windows and deviations for a result's config. The keys are part of the stored format."""
    cohort = whole.as_given
    return {
        "covariates": list(cohort.history.values.columns),
        "visits": len(timeline.visits) - len(whole),
        "landmarks": timeline.starts.tolist(),
        "deviations": int(cohort.deviated.sum()),
        "visits_within_windows": int(np.sum(~np.isin(timeline.visits.start, timeline.starts))),
        **({"recurrences_within_windows": _recurrences_within(cohort, timeline)} if cohort.recurrent else {}),
    }


def _recurrences_within(cohort: Cohort, timeline: Timeline) -> int:
    """Count the recurrences that the event models do not see at once, because no window starts at them."""
    time = cohort.recurrences["time"]
    return int(np.sum(~time.isin(timeline.starts)))


def window_notes(cohort: Cohort, timeline: Timeline, horizon: float) -> list[str]:
    """Warn that double robustness is lost, if visits or recurrences fall within windows."""
    visits = timeline.visits
    inside = visits[~np.isin(visits.start, timeline.starts) & ~visits.among(recurrence_rows(cohort))]
    if not len(inside):
        return _about_counts(cohort, timeline, horizon)
    until = np.minimum(np.minimum(inside.until(), timeline.end_of_window(inside.start)), cohort.time[inside.subject])
    outdated = np.sum(until.clip(max=horizon) - inside.start) / np.sum(cohort.time.clip(max=horizon) - cohort.origin)
    return [
        f"{len(inside):,} visits fall within the {len(timeline.starts)} windows, so for {outdated:.0%} of follow-up "
        "the event models see outdated values, and they miss a change just before censoring. The estimate then "
        "leans on the weights: it is not doubly robust, and is right only if the models of treatment, drop-out and "
        "deviation are. A window at every time of a visit, by windows=, mends that."
    ]


def _about_counts(cohort: Cohort, timeline: Timeline, horizon: float) -> list[str]:
    time, censored = cohort.recurrences["time"], (cohort.status == 0) & (cohort.time < horizon)
    if not (censored.any() and (~time.isin(timeline.starts) & (time < horizon)).any()):
        return []
    seen = f"at the start of each of {len(timeline.starts)} windows" if len(timeline.starts) > 1 else "not at all"
    seen = "not at all, since those before a late entry are unknown" if counts_from_entry(cohort) else seen
    return [
        f"The model of drop-out is given each recurrence at once, and the event models {seen}. For drop-out that "
        "follows the events within a window, the estimate leans on the former."
    ]
