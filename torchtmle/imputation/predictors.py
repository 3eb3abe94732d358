"""What the data say about a covariate, as columns of a regression: the other covariates, the arm and the follow-up.

If a covariate acts on a hazard proportionally, its distribution given the follow-up depends on that process through
two numbers: the subject's count of events, and the Nelson-Aalen estimate of the cumulative hazard at the exit (White
and Royston, 2009). Leaving them out of an imputation model would weaken the covariate's effect on the outcome.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtri

from torchtmle.data.cohort import Cohort
from torchtmle.data.history import Rows, changes
from torchtmle.data.labels import factorize

_EVENTS_PER_PERIOD, _MOST_PERIODS = 50, 5


@dataclass(frozen=True, eq=False)
class Counted:
    """One counting process: each subject's `count` of events, and the cumulative `hazard` of the time at risk."""

    count: np.ndarray
    hazard: np.ndarray

    @classmethod
    def of(cls, subject: np.ndarray, time: np.ndarray, entry: np.ndarray, end: np.ndarray) -> Counted:
        """Count the events that each `subject` had at each `time`. Everybody is at risk from `entry` to `end`."""
        # One who enters at time 0 is at risk at time 0.
        entry = np.where(entry > 0, np.minimum(entry, end), -1.0)
        is_at_risk = (entry[subject] < time) & (time <= end[subject])
        subject, (times, events) = subject[is_at_risk], np.unique(time[is_at_risk], return_counts=True)
        at_risk = np.searchsorted(np.sort(entry), times) - np.searchsorted(np.sort(end), times)
        cumulative = np.append(0.0, np.cumsum(events / at_risk.clip(1)))
        at_exit, at_entry = (cumulative[np.searchsorted(times, one, "right")] for one in (end, entry))
        return cls(np.bincount(subject, minlength=len(end)).astype(float), at_exit - at_entry)

    @property
    def residual(self) -> np.ndarray:
        """The martingale residual: the events less those that the pooled hazard expects."""
        return self.count - self.hazard


def causes_counted(cohort: Cohort, horizon: float = np.inf) -> list[Counted]:
    """Count the events of each cause up to the `horizon`, whether or not the subject deviated before."""
    end = np.minimum(cohort.history.full_time, horizon)
    return [Counted.of(events.subject, events.start, cohort.entry, end) for events in _events(cohort)]


def _events(cohort: Cohort) -> list[Rows]:
    """Return the subject and the time of every event, by cause."""
    history, recurrences = cohort.history, cohort.history.recurrences
    subjects = [np.flatnonzero(history.full_status == cause + 1) for cause in range(len(cohort.terminal))]
    recurrent = range(len(cohort.terminal), len(cohort.causes))
    ending = [Rows(subject, history.full_time[subject]) for subject in subjects]
    return ending + [Rows.of(recurrences[recurrences["cause"] == cause]) for cause in recurrent]


def first_change(cohort: Cohort) -> np.ndarray:
    """Return the time of each subject's first change of arm or deviation, or infinity."""
    first, switches = np.where(cohort.deviated, cohort.time, np.inf), cohort.history.switches
    np.minimum.at(first, switches["subject"], switches["time"])
    return first


def first_change_counted(cohort: Cohort, horizon: float = np.inf) -> Counted:
    """Count each subject's first change of arm or deviation, up to the `horizon`."""
    first = first_change(cohort)
    subject, end = np.flatnonzero(first < np.inf), np.minimum(first, cohort.history.full_time).clip(max=horizon)
    return Counted.of(subject, first[subject], cohort.entry, end)


def follow_up_counted(cohort: Cohort) -> list[Counted]:
    """Count all that a covariate may act on: each cause, also after a change of arm; that change; and censoring.

    An effect may fade or turn with time. So a cause and the change are also counted up to quantiles of their times.
    """
    exits, first, causes = cohort.history.full_time, first_change(cohort), _events(cohort)
    censored = np.flatnonzero(cohort.history.full_status == 0)
    found = [Counted.of(censored, exits[censored], cohort.entry, exits)]
    found += [Counted.of(events.subject, events.start, first, exits) for events in causes]
    for events in causes:
        ends = (np.minimum(exits, horizon) for horizon in _horizons(events.start))
        found += [Counted.of(events.subject, events.start, cohort.entry, end) for end in ends]
    return found + [first_change_counted(cohort, horizon) for horizon in _horizons(first[first < np.inf])]


def _horizons(times: np.ndarray) -> list[float]:
    """Return the ends of some periods that share the events at these `times` evenly. The last has no end."""
    periods = min(len(times) // _EVENTS_PER_PERIOD, _MOST_PERIODS)
    return [*np.unique([np.quantile(times, k / periods, method="lower") for k in range(1, periods)]), np.inf]


def arm_indicators(cohort: Cohort) -> np.ndarray:
    """Indicate each arm at baseline but the first: [subject, arm]."""
    return (cohort.arm[:, None] == np.arange(1, len(cohort.arms))).astype(float)


def later_measurements(cohort: Cohort) -> list[pd.Series]:
    """Return each time-varying covariate's value soon after baseline, which is missing for those who have left by then.

    It must mean the same with and without a value at baseline. So it is taken at one time for everybody: that by which
    nine in ten of those with a gap have had their first measurement, or if there is no gap, half of the first changes.
    """
    history, found = cohort.history, []
    for name, is_new in zip(history.values, changes(history.subject, history.values).T, strict=True):
        subjects, first = np.unique(history.subject[is_new], return_index=True)
        times, has_gap = history.time[is_new][first], cohort.covariates[name].isna().to_numpy()[subjects]
        if len(times):
            when = np.quantile(*((times[has_gap], 0.9) if has_gap.any() else (times, 0.5)), method="higher")
            values = cohort.values_at(np.arange(len(cohort)), np.full(len(cohort), when), [name])[name]
            found.append(values.mask(history.full_time <= when))
    return found


def scores(column: pd.Series) -> np.ndarray:
    """Describe a covariate by some columns [subject, score] of mean 0 and variance 1, which are 0 where it is missing.

    A category has an indicator for each level. A number has its normal score, which no outlier can move far, and the
    square of that, since a covariate may matter through its distance from the middle.
    """
    known = column.notna().to_numpy()
    if is_category(column):
        codes, labels = factorize(column[known])
        values = (codes[:, None] == np.arange(len(labels) == 2, len(labels))).astype(float)
    else:
        normal = ndtri((column[known].rank().to_numpy() - 0.5) / known.sum())
        values = np.column_stack([normal, normal**2])
    found = np.zeros((len(column), values.shape[1]))
    found[known] = standardised(values)
    return found


def is_category(column: pd.Series) -> bool:
    """Say whether a covariate has levels. A number with two values, such as 0 and 1, has."""
    return isinstance(column.dtype, pd.CategoricalDtype) or column.nunique() <= 2


def standardised(values: np.ndarray) -> np.ndarray:
    """Give each column the mean 0 and the variance 1. A constant one becomes 0."""
    if not len(values):
        return values
    return (values - values.mean(0)) / np.where(np.ptp(values, axis=0) > 0, values.std(0), np.inf)
