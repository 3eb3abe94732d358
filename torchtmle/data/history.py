"""`History`: what was measured after baseline, and who left the baseline arm's strategy."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd


@dataclass(frozen=True, eq=False, kw_only=True)
class History:
    """Visits are sorted by subject and then time, and every subject has one at time 0.

    Attributes
    ----------
    subject, time
        [visit]
    values
        [visit, column]: the latest value of each covariate that ever changes; missing until it is first measured.
    rank
        [subject]: the place of each identifier in sorted order, which breaks ties whatever the order of the rows.
    deviated
        [subject]: whether follow-up in the `Cohort` was cut at a deviation. None for the intention to treat.
    full_time, full_status
        [subject]: follow-up as it was before that cut.
    """

    subject: np.ndarray
    time: np.ndarray
    values: pd.DataFrame
    rank: np.ndarray
    deviated: np.ndarray | None
    full_time: np.ndarray
    full_status: np.ndarray


def changes(subject: np.ndarray, values: pd.DataFrame) -> np.ndarray:
    """[row, column]: whether a value differs from the same subject's in the row before."""
    changed = np.zeros(values.shape, dtype=bool)
    for place in range(values.shape[1]):
        changed[1:, place] = (np.diff(pd.factorize(values.iloc[:, place])[0]) != 0) & (np.diff(subject) == 0)
    return changed
