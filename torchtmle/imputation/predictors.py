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
from torchtmle.data.history import changes
from torchtmle.data.labels import factorize


@dataclass(frozen=True, eq=False)
class Counted:
    """One counting process: each subject's `count` of events, and the cumulative `hazard` of the time at risk."""

    count: np.ndarray
    hazard: np.ndarray

    @classmethod
    def of(cls, subject: np.ndarray, time: np.ndarray, entry: np.ndarray, end: np.ndarray) -> Counted:
        """Count the events that each `subject` had at each `time`. Everybody is at risk from `entry` to `end`."""
        subject, time = subject[time <= end[subject]], time[time <= end[subject]]
        times, events = np.unique(time, return_counts=True)
        # One who enters at time 0 is at risk at time 0.
        entry = np.where(entry > 0, np.minimum(entry, end), -1.0)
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
    history, found = cohort.history, []
    end, recurrences = np.minimum(history.full_time, horizon), history.recurrences
    for cause in range(len(cohort.causes)):
        subject = np.flatnonzero(history.full_status == cause + 1)
        time = history.full_time[subject]
        if cause >= len(cohort.terminal):
            entry = cohort.entry[recurrences["subject"]]
            own = recurrences[(recurrences["cause"] == cause) & ((recurrences["time"] > entry) | (entry == 0))]
            subject, time = own["subject"].to_numpy(), own["time"].to_numpy()
        found.append(Counted.of(subject, time, cohort.entry, end))
    return found


def censoring_counted(cohort: Cohort) -> Counted:
    """Count the ends of follow-up without an event."""
    subject, end = np.flatnonzero(cohort.history.full_status == 0), cohort.history.full_time
    return Counted.of(subject, end[subject], cohort.entry, end)


def first_change_counted(cohort: Cohort, horizon: float = np.inf) -> Counted:
    """Count each subject's first change of arm or deviation, up to the `horizon`."""
    history, first = cohort.history, np.where(cohort.deviated, cohort.time, np.inf)
    np.minimum.at(first, history.switches["subject"], history.switches["time"])
    subject, end = np.flatnonzero(first < np.inf), np.minimum(first, history.full_time).clip(max=horizon)
    return Counted.of(subject, first[subject], cohort.entry, end)


def arm_indicators(cohort: Cohort) -> np.ndarray:
    """Indicate each arm at baseline but the first: [subject, arm]."""
    return (cohort.arm[:, None] == np.arange(1, len(cohort.arms))).astype(float)


def later_measurements(cohort: Cohort) -> list[pd.Series]:
    """Return the first new value of each time-varying covariate after baseline, which is missing if there is none."""
    history, found = cohort.history, []
    for place, is_new in enumerate(changes(history.subject, history.values).T):
        subjects, first = np.unique(history.subject[is_new], return_index=True)
        values = history.values.iloc[np.flatnonzero(is_new)[first], place]
        found.append(values.set_axis(subjects).reindex(range(len(cohort))))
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
