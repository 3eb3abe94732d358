"""Signs of immortal time bias: one had to survive to be in an arm, as with "ever transplanted"."""

from __future__ import annotations

import numpy as np
import pandas as pd

from torchtmle.data.labels import Label
from torchtmle.data.notes import Doubt
from torchtmle.ingest.audit.groups import spared_early
from torchtmle.ingest.audit.records import AuditSample

_REMEDY = (
    "If treatment began during follow-up, the wait for it is immortal time and makes it look protective. Give "
    "the wait as treatment_start=, and compare strategies such as Always(0) and Start(1, within=...)."
)


def immortal_time_doubts(
    columns: dict[str, np.ndarray], subjects: AuditSample, treatment: str, arms: list[Label]
) -> list[Doubt]:
    """Doubt an arm that seems not to have been known at time 0.

    `columns` has the numbers [subject] of every column without a role, with dates as days.
    """
    for name, numbers in columns.items():
        for arm, label in enumerate(arms):
            inside = subjects.arm == arm
            is_filled = np.isnan(numbers[inside]).mean() <= 0.1 and pd.Series(numbers[inside]).nunique() >= 5
            if not (is_filled and _are_without(numbers[~inside], subjects.time[~inside])):
                continue
            # The wait may be a date or an age, whose origin is in another column.
            origins = [0.0, *(other[inside] for key, other in columns.items() if key != name)]
            waits = (_as_wait(numbers[inside] - origin, subjects.time[inside]) for origin in origins)
            if any(wait is not None and _spared_while_waiting(inside, np.median(wait), subjects) for wait in waits):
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


def _without_copies(subjects: AuditSample) -> AuditSample:
    """Keep one of the rows of a cluster that end alike, since they are one piece of evidence."""
    if subjects.cluster is None:
        return subjects
    kept = ~pd.DataFrame(np.column_stack([subjects.cluster, subjects.time, subjects.status, subjects.arm])).duplicated()
    entry = None if subjects.entry is None else subjects.entry[kept]
    return AuditSample(subjects.time[kept], subjects.status[kept], subjects.arm[kept], subjects.cluster[kept], entry)


def _are_without(numbers: np.ndarray, time: np.ndarray) -> bool:
    """Whether the wait is blank, one code such as 0, or in some unit the whole of follow-up."""
    present = ~np.isnan(numbers)
    if pd.Series(numbers).nunique() <= 1 or present.mean() < 0.05:
        return True
    return np.allclose(numbers[present] * time[present].sum(), time[present] * numbers[present].sum(), rtol=0.01)


def _as_wait(numbers: np.ndarray, time: np.ndarray) -> np.ndarray | None:
    """The `numbers` in the unit of the `time`, if they stay below it as hardly any other pairing of the two would."""
    usable = (numbers >= 0) & (time > 0)
    if usable.sum() < max(10, 0.9 * len(time)) or len(np.unique(numbers[usable])) < 5:
        return None
    numbers, time = numbers[usable], time[usable]
    if np.median(numbers / time) > 0.9 * np.max(numbers / time):
        # The numbers are the follow-up itself.
        return None
    # Whole numbers may have been rounded up.
    for shown in (numbers, (numbers - 1).clip(0))[: 1 + (numbers % 1 == 0).all()]:
        waits = np.sort(shown)[::-1] / np.max(shown / time)
        # From the longest wait down: the share of the times still free that would hold it.
        placed = np.arange(len(waits))
        long_enough = len(time) - np.searchsorted(np.sort(time), waits * (1 - 1e-9))
        if np.log((long_enough - placed).clip(1) / (len(time) - placed)).sum() < np.log(1e-4):
            return waits[waits > 0]
    return None


def _spared_while_waiting(inside: np.ndarray, wait: float, subjects: AuditSample) -> bool:
    """Whether the hazard ratio of those `inside` is clearly lower up to the usual `wait` than after it.

    That tells a wait for treatment from, say, the time on a drug that one arm had from the start.
    """
    time, spans = subjects.time, (subjects.time.clip(max=wait), (subjects.time - wait).clip(0))
    events = np.array(
        [[np.sum(subjects.event & arm & when) for arm in (inside, ~inside)] for when in (time <= wait, time > wait)]
    )
    exposure = np.array([[span[arm].sum() for arm in (inside, ~inside)] for span in spans])
    early, late = np.log((events + 0.5) / exposure.clip(1e-300)) @ [1, -1]
    return bool(late - early > 2 * np.sqrt(np.sum(1 / (events + 0.5))))
