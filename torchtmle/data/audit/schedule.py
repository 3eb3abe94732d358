"""Columns of visits that only say which visit it is, and covariates whose baseline was put after time 0."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from torchtmle.data.columns import as_numbers, is_blank
from torchtmle.data.doubts import Doubt
from torchtmle.data.labels import factorize

# With such a name, less evidence will do: some visits may be unscheduled.
_VISIT_NAME = re.compile(r".*(visit|week|month|episode|period|cycle|wave|interval|time[\W_]?(point|group)).*", re.I)


def restates_time(column: pd.Series, owner: np.ndarray, time: np.ndarray) -> bool:
    """Whether the time of a visit, or its number among the subject's, all but gives the value. All are [visit]."""
    present = ~is_blank(column) & ~np.isnan(time)
    column, owner, time = column[present], owner[present], time[present]
    codes = factorize(column)[0]
    if len(codes) < 20 or codes.max() == 0:
        return False
    by_chance = 1 - np.square(np.bincount(codes) / len(codes)).sum()
    most = by_chance * (0.5 if _VISIT_NAME.fullmatch(str(column.name)) and codes.max() > 1 else 0.02)
    number = pd.Series(time).groupby(owner).rank(method="dense").to_numpy()
    for key in (time, number):
        order = np.lexsort([owner, key])
        if np.mean(np.diff(codes[order]) != 0) <= most + codes.max() / len(codes) * (codes.max() < len(codes) / 10):
            return True
    numbers = pd.Series(as_numbers(column))
    return bool(numbers.nunique() > 2 and np.ptp(time) and abs(numbers.rank().corr(pd.Series(time).rank())) > 0.995)


def late_baseline_doubts(subject: np.ndarray, time: np.ndarray, values: pd.DataFrame, exits: np.ndarray) -> list[Doubt]:
    """For each covariate that next to nobody has at time 0, though most have it very soon after.

    `subject` and `time` [visit] are sorted, and `values` [visit, column] hold from each visit on.
    """
    doubts = []
    for name, column in values.items():
        known = column.notna().to_numpy()
        is_first = known & ~(np.roll(known, 1) & (time > 0))
        if known[time == 0].mean() > 0.1 or is_first.sum() < len(exits) / 2:
            continue
        first, to_next = np.median(time[is_first]), (np.roll(time, -1) - time)[is_first]
        if first <= np.median(exits) / 10 or first <= np.median(to_next) / 4:
            evidence = (
                f"Only {known[time == 0].sum():,} of {len(exits):,} subjects have {name!r} at baseline; it is mostly "
                f"first measured at time {first:.3g}. So the arms are not adjusted for it."
            )
            remedy = "If that is the baseline visit, give it the time 0: study days that begin at 1 need 1 taken off."
            doubts.append(Doubt(str(name), evidence, remedy))
    return doubts
