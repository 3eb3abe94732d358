"""Tests of recurrent events: whether each row is one event, and whether all the follow-up is there."""

from __future__ import annotations

import re
from collections.abc import Hashable

import numpy as np
import pandas as pd

from torchtmle.data.cohort import Cohort
from torchtmle.data.columns import as_numbers, find_column, is_blank, refuse_rows
from torchtmle.data.notes import Doubt, Notes
from torchtmle.errors import MAX_EVENTS_IN_ROW

_EVENTS = r"(events|stays|(re)?admissions|episodes|relapses|recurrences|infections|hospitali[sz]ations|exacerbations)"
# A name proves nothing, so a note says when a column was read as counts.
_COUNT_NAME = re.compile(
    rf"(.*[\W_])?(n?count|cnt|freq(uency)?)|n|((n|no|nr|num|number)[\W_]*(of[\W_])?)?{_EVENTS}", re.I
)
_NUMBER_OF = re.compile(r"(n|no|nr|num|number|count)[\W_].+|.+[\W_]n", re.I)


def read_counts(column: pd.Series) -> np.ndarray:
    """Read how many events each row stands for. A blank is none."""
    count = np.where(is_blank(column), 0, as_numbers(column))
    refuse_rows(column, ~_is_count(count), f"is no count of events from 0 to {MAX_EVENTS_IN_ROW:,}")
    return count.astype(int)


def _is_count(numbers: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return (numbers % 1 == 0) & (numbers >= 0) & (numbers <= MAX_EVENTS_IN_ROW)


def may_be_counts(column: pd.Series) -> bool:
    """Say whether a column holds whole numbers from 0 or 1 on, of which some are above 1."""
    numbers = as_numbers(column)[~is_blank(column)]
    is_number = pd.api.types.is_any_real_numeric_dtype(column) and len(numbers) and _is_count(numbers).all()
    return bool(is_number and numbers.min() <= 1 < numbers.max())


def is_named_as_counts(name: Hashable, of_events: bool = False) -> bool:
    """Say whether a name tells of a number of events. For a column `of_events`, a number of anything will do."""
    return bool(_COUNT_NAME.fullmatch(str(name)) or (of_events and _NUMBER_OF.fullmatch(str(name))))


def falls_like_counts(column: pd.Series) -> bool:
    """Say whether 1, 2, 3 and so on are each rarer than the one before. Codes of kinds seldom are, from three on."""
    sizes = np.bincount(np.nan_to_num(as_numbers(column)).astype(int))[1:]
    return len(sizes) >= 3 and bool(sizes[0] > sizes[1] > sizes[2] > 0)


def events_in_rows(
    others: pd.DataFrame, owner: np.ndarray, when: pd.Series, named: Hashable | None
) -> tuple[np.ndarray | None, Notes, list[Doubt]]:
    """Find how many events each row of a table of events stands for, or None if each is one; and notes and doubts.

    `others` has the table's columns without a role, and `named` is the user's `recurrence_count`.
    """
    notes = Notes()
    if named is not None:
        return read_counts(others[find_column(others, named, "recurrence_count")]), notes, []
    candidates = [column for _, column in others.items() if may_be_counts(column) and not _numbers_rows(column, owner)]
    if len(counts := [one for one in candidates if is_named_as_counts(one.name)]) == 1:
        notes.add(f"Column {counts[0].name!r} of recurrences was read as the number of events in each row.")
        return read_counts(counts[0]), notes, []
    # Events are counted by the month or the year, and are otherwise listed.
    if when.nunique() < len(when) / 10:
        counts += [one for one in candidates if falls_like_counts(one)]
    evidence = "Column {!r} of recurrences looks like a number of events, but each row was read as one event."
    return (
        None,
        notes,
        [Doubt("rows", evidence.format(x.name), "If so, name it in recurrence_count=.") for x in counts[:1]],
    )


def _numbers_rows(column: pd.Series, owner: np.ndarray) -> bool:
    """Say whether a column numbers each subject's events, or has their total on every row."""
    by_subject = pd.Series(as_numbers(column)).groupby(owner)
    size, least, most = by_subject.size(), by_subject.min(), by_subject.max()
    is_sequence = (by_subject.nunique() == size) & (most - least == size - 1)
    return bool((size > 1).any() and (is_sequence | ((least == most) & (most == size)))[size > 1].mean() >= 0.9)


def recurrence_doubts(cohort: Cohort, are_counts: bool) -> list[Doubt]:
    """Doubt follow-up that ends at the last event, covariates that count the events, and rows too many or too few.

    `are_counts` says that one row of the user's table could stand for several events.
    """
    table, doubts = cohort.history.recurrences, [] if are_counts else _repeated_events(cohort)
    count, last = np.bincount(table["subject"], minlength=len(cohort)), table.groupby("subject")["time"].max()
    censored = last[(cohort.status[last.index] == 0) & (cohort.time[last.index] < cohort.time.max())]
    at_last = int(np.sum(censored == cohort.time[censored.index]))
    # On a coarse scale of time, that happens by chance about as often as an event in any one step.
    by_chance = len(table) / np.searchsorted(np.unique(cohort.time), cohort.time, "right").sum()
    if at_last >= 10 and at_last > (0.25 + by_chance) * len(censored):
        evidence = (
            f"The follow-up of {at_last:,} of the {len(censored):,} censored subjects who had an event ends with their "
            "last one. If the time after it is missing, the counts are too high."
        )
        doubts.append(Doubt("censoring", evidence, "Give each subject's follow-up to its real end."))
    doubts += _nobody_without(count[cohort.status == 0])
    ranks = [pd.Series(one).rank() for one in (count, count > 0) if one.min() < one.max()]
    for name, column in cohort.covariates.select_dtypes(["number", "bool"]).astype(float).items():
        varies = column.nunique() > 1 and len(cohort) >= 20 and np.ptp(count)
        if varies and max(abs(column.rank().corr(one)) for one in ranks) > 0.97:
            evidence = f"Column {name!r} all but restates how many events each subject had during follow-up."
            doubts.append(Doubt(str(name), evidence, "Leave it out with exclude=."))
    return doubts


def _repeated_events(cohort: Cohort) -> list[Doubt]:
    """Doubt events that share their subject, time and cause far more often than chance would have it."""
    table = cohort.history.recurrences
    tied, count = int(table.duplicated().sum()), table.groupby("subject").size()
    # Two of a subject's events fall in one step of the scale of time about this often.
    steps = np.searchsorted(np.union1d(table["time"], cohort.time), cohort.time[count.index], "right")
    by_chance, all_repeat = np.sum(np.square(count) / (2 * steps)), table.duplicated(keep=False).all()
    if tied < max(10, len(table) / 10) or (tied < 3 * by_chance and not all_repeat):
        return []
    evidence = f"{tied:,} of the {len(table):,} recurrent events repeat the subject, time and cause of another."
    return [Doubt("rows", evidence, "If a merge has doubled them, drop the duplicates.")]


def _nobody_without(count: np.ndarray) -> list[Doubt]:
    """Doubt a `count` of events [censored subject] that is hardly ever 0, though it is often 1."""
    none, one, two = np.bincount(count, minlength=3)[:3]
    # Chao's lower bound on how many would have none, whatever their frailty.
    if (expected := one * (one - 1) / (2 * (two + 1))) < 10 or none > min(expected, one) / 20:
        return []
    evidence = f"Of {len(count):,} censored subjects, {one:,} have one recurrent event but {none:,} have none."
    remedy = "If those without an event are missing, add them. If an event qualified for entry, date it before time 0."
    return [Doubt("rows", evidence, remedy)]
