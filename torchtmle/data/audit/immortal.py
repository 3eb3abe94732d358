"""Signs that the arm was not known at time 0, as with "ever transplanted": one had to survive to be in it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from torchtmle.data.audit.groups import spared_early
from torchtmle.data.audit.records import Subjects
from torchtmle.data.doubts import Doubt
from torchtmle.data.labels import Label

_BY_SUBJECT = ("time", "status", "arm", "cluster", "entry")
_REMEDY = (
    "If treatment began during follow-up, the wait for it is immortal time and makes it look protective. Give "
    "the wait as treatment_start=, and compare strategies such as Always(0) and Start(1, within=...)."
)


def immortal_time_doubts(
    columns: dict[str, np.ndarray], subjects: Subjects, treatment: str, arms: list[Label]
) -> list[Doubt]:
    """`columns` has the numbers [subject] of every column without a role, with dates as times of follow-up."""
    for name, numbers in columns.items():
        for arm, label in enumerate(arms):
            inside = subjects.arm == arm
            if _is_a_wait(numbers[inside], subjects.time[inside]) and _are_without(
                numbers[~inside], subjects.time[~inside]
            ):
                evidence = (
                    f"The arm {label!r} of {treatment!r} may not have been known at time 0: {name!r} is filled in for "
                    "that arm alone, and looks like a wait that each of its subjects survived."
                )
                return [Doubt(treatment, evidence, _REMEDY)]
    distinct = _without_copies(subjects)
    if (arm_spared := spared_early(distinct.arm, distinct)) is not None:
        evidence = (
            f"The arm {arms[arm_spared]!r} of {treatment!r} may not have been known at time 0: nobody in it had an "
            "early event, as if one had to survive to be in it."
        )
        return [Doubt(treatment, evidence, _REMEDY)]
    return []


def _without_copies(subjects: Subjects) -> Subjects:
    """Rows of one cluster that end alike are one piece of evidence."""
    if subjects.cluster is None:
        return subjects
    kept = ~pd.DataFrame(np.column_stack([subjects.cluster, subjects.time, subjects.status, subjects.arm])).duplicated()
    return replace(
        subjects, **{name: x[kept] for name, x in vars(subjects).items() if name in _BY_SUBJECT and x is not None}
    )


def _are_without(numbers: np.ndarray, time: np.ndarray) -> bool:
    """Whether the wait is blank, one code such as 0, or the whole of follow-up."""
    present = ~np.isnan(numbers)
    return pd.Series(numbers).nunique() <= 1 or present.mean() < 0.05 or np.allclose(numbers[present], time[present])


def _is_a_wait(numbers: np.ndarray, time: np.ndarray) -> bool:
    """Whether, in some unit, the `numbers` stay below the `time` as hardly any other pairing of the two would."""
    usable = (numbers > 0) & (time > 0)
    if usable.sum() < max(10, len(time) / 2) or len(np.unique(numbers[usable])) < 5:
        return False
    numbers, time = numbers[usable], time[usable]
    ratio = numbers / time
    if np.median(ratio) > 0.9 * ratio.max():
        # It is the follow-up itself.
        return False
    waits = np.sort(numbers)[::-1] / ratio.max()
    # From the longest wait down: the share of the times still free that would hold it.
    placed = np.arange(len(waits))
    long_enough = len(time) - np.searchsorted(np.sort(time), waits * (1 - 1e-9))
    return bool(np.log((long_enough - placed).clip(1) / (len(time) - placed)).sum() < np.log(1e-4))
