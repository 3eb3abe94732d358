"""Numbers at risk, which under delayed entry can be smallest at the start."""

from __future__ import annotations

import numpy as np

from torchtmle.compute.numerics import quotient
from torchtmle.data.cohort import Cohort

_THIN = 10
# The risk that may pass unseen, while fewer than that are watched, before it matters.
_MOST_UNSEEN = 0.01


def number_at_risk(cohort: Cohort, rows: np.ndarray, times: np.ndarray) -> np.ndarray:
    """[time]: how many of the subjects `rows` entered before each time, or at the origin, and are still there."""
    at_risk = np.searchsorted(-np.sort(cohort.time[rows])[::-1], -times, side="right")
    late = np.sort(cohort.entry[rows & (cohort.entry > cohort.origin)])
    return at_risk - (len(late) - np.searchsorted(late, times))


def starts_thin(cohort: Cohort, rows: np.ndarray, times: np.ndarray) -> np.ndarray:
    """[time]: whether, before each time and before the last entry, so few were at risk that the curve is a guess.

    That is so if one of those few had an event, or if at the subjects' average rate a real risk could have passed.
    """
    if not cohort.enters_late:
        return np.zeros(len(times), dtype=bool)
    entry, time, event = cohort.entry[rows], cohort.time[rows], cohort.status[rows] > 0
    edges = np.unique(np.concatenate([[cohort.origin], entry, time[time <= entry.max()], times[times <= entry.max()]]))
    thin = number_at_risk(cohort, rows, edges[1:]) < _THIN
    rate = quotient(event.sum(), (time - entry).sum())
    unseen = np.cumsum(thin * np.diff(edges) * rate + (thin & np.isin(edges[1:], time[event])))
    return np.append(0.0, unseen)[np.searchsorted(edges[1:], times, side="right")] > _MOST_UNSEEN
