"""Tables with several rows for each subject: what holds for the subject, and what changes from row to row.

Intervals and a row for each visit both become a `LongTable`, and then the form in which a user may also give a history:
a table of subjects, one of visits, and the changes of arm. In it a blank cell keeps the value before it, and the rows
up to time 0 make up the baseline. Visits after the exit are dealt with once that is known, in longitudinal.py.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from torchtmle.data.columns import (
    Problems,
    as_list,
    find_column,
    find_columns,
    is_blank,
    named_columns,
    read_codes,
    refuse_rows,
)
from torchtmle.data.history import changes
from torchtmle.data.labels import matching_codes, respelt_ids
from torchtmle.ingest.roles import Request, Switches, attach_design, calendar_of, design_of, follow_up_columns
from torchtmle.ingest.tables import as_frame

FIRST_CHANGE = "(first change of arm)"


@dataclass(frozen=True, eq=False)
class LongTable:
    """The `rows`, sorted by `subject` and then `time`, which are [row]. Subjects are numbered from 0."""

    rows: pd.DataFrame
    subject: np.ndarray
    time: np.ndarray

    @classmethod
    def of(cls, rows: pd.DataFrame, subject: np.ndarray, time: np.ndarray) -> LongTable:
        """Rows at one time keep their order."""
        order = np.lexsort([time, subject])
        return cls(rows.iloc[order], np.unique(subject[order], return_inverse=True)[1], time[order])

    @cached_property
    def first(self) -> np.ndarray:
        return np.diff(self.subject, prepend=-1) > 0

    @cached_property
    def last(self) -> np.ndarray:
        return np.diff(self.subject, append=len(self.subject)) > 0

    @cached_property
    def baseline(self) -> np.ndarray:
        """Mark each subject's row at baseline: the one at the latest time up to 0, or else the first."""
        latest = pd.Series(np.where(self.time <= 0, self.time, np.nan)).groupby(self.subject).transform("max")
        is_latest = ((self.time == latest) | latest.isna()).to_numpy()
        return is_latest & (self.first | ~np.roll(is_latest, 1))

    @cached_property
    def is_later(self) -> np.ndarray:
        """Mark the rows that follow their subject's baseline."""
        return np.arange(len(self.subject)) > np.flatnonzero(self.baseline)[self.subject]

    def at_baseline(self) -> pd.DataFrame:
        """Return a row for each subject, with the latest values up to the baseline."""
        subjects = self.rows[self.baseline].copy()
        for place in range(subjects.shape[1]) if (self.baseline != self.first).any() else ():
            column = self.rows.iloc[:, place]
            latest = np.maximum.accumulate(np.arange(len(column)) * (~is_blank(column) | self.first))
            subjects.isetitem(place, column.array[latest[self.baseline]])
        return subjects

    def arm_at_baseline(self, name: Hashable, from_later: bool) -> pd.Series:
        """Return each subject's arm at baseline. Another row fills a blank only if nobody's arm changes in between.

        That row is an earlier one, or with `from_later` any.
        """
        rows = ~self.is_later | from_later
        arm, own = matching_codes(self.rows[name], spelling=True)[0], self.rows[name][self.baseline]
        known = rows & (arm >= 0)
        if changes(self.subject[known], pd.DataFrame({"arm": arm[known]})).any():
            return own
        return own.mask(is_blank(own), self.given(name, rows))

    def given(self, name: Hashable, chosen: np.ndarray | bool = True) -> pd.Series:
        """Each subject's first value that is no blank among the `chosen` rows, labelled by the row at baseline."""
        column = self.rows[name]
        values = column.mask(is_blank(column) | ~np.asarray(chosen)).groupby(self.subject).first()
        return values.set_axis(self.rows.index[self.baseline])

    def constant(self, name: Hashable, remedy: str = "Give each subject one value.") -> pd.Series:
        """Each subject's value of a column that must not change. A change within a subject is refused."""
        filled = ~is_blank(self.rows[name])
        codes = pd.DataFrame({name: matching_codes(self.rows[name][filled], spelling=False)[0]})
        changed = changes(self.subject[filled], codes)[:, 0]
        refuse_rows(self.rows[name][filled], changed, "changes within a subject", remedy)
        return self.given(name)

    def changed(self, names: list[Hashable]) -> np.ndarray:
        """Mark the values that are new after baseline: [row, name]. A blank keeps the value before it."""
        measured = self.rows[names]
        latest = measured.mask(measured.apply(is_blank)).groupby(self.subject).ffill()
        return changes(self.subject, latest) & self.is_later[:, None]

    def switches(self, name: Hashable, counted: np.ndarray | bool = True) -> tuple[Switches, np.ndarray]:
        """Every change of arm after baseline, and [subject] the time of the first or NaN.

        An arm is the same however it is spelt.
        """
        arm = matching_codes(self.rows[name], spelling=True)[0]
        known = np.flatnonzero((arm >= 0) & counted)
        rows = known[changes(self.subject[known], pd.DataFrame({"arm": arm[known]}))[:, 0] & self.is_later[known]]
        first, time = np.full(self.subject[-1] + 1, np.nan), self.time[rows].clip(0)
        np.fmin.at(first, self.subject[rows], time)
        labels = self.rows.index[self.baseline].to_numpy()[self.subject[rows]]
        return Switches(labels, time, self.rows[name].iloc[rows].reset_index(drop=True)), first

    def earliest(self, name: Hashable, time: np.ndarray) -> pd.Series:
        """Each subject's value of the column `name` in the row whose `time` is least."""
        return self.given(name, time == pd.Series(time).groupby(self.subject).transform("min").to_numpy())


def measured_columns(rows: pd.DataFrame, covariates: Any, exclude: Any, taken: Iterable[Hashable]) -> list[Hashable]:
    """List the columns that may be covariates. A name that `rows` lacks is skipped: it may be in another table."""
    out = {*taken, *named_columns(rows, exclude)}
    return [
        name for name in (rows.columns if covariates is None else named_columns(rows, covariates)) if name not in out
    ]


def says_more(measured: pd.DataFrame, subject: np.ndarray, is_spare: np.ndarray) -> np.ndarray:
    """Mark the rows that may be spare, but have a value which none of their subject's other rows has."""
    found = np.zeros(len(subject), dtype=bool)
    if not is_spare.any():
        return found
    for _, column in measured.items():
        codes = pd.factorize(column.mask(is_blank(column)))[0]
        keys = subject * (len(codes) + 1) + codes
        numbers_the_rows = codes.max() < np.bincount(subject).max() and len(np.unique(keys)) == len(keys)
        if not numbers_the_rows:
            found |= (codes >= 0) & ~np.isin(keys, keys[~is_spare])
    return found


def with_deviations(
    subjects: pd.DataFrame, given: Hashable | None, given_time: np.ndarray, change_of_arm: np.ndarray
) -> Hashable | None:
    """Name the column of `subjects` that has the earlier of `given_time` and `change_of_arm`; it may be added."""
    if not (change_of_arm < np.nan_to_num(given_time, nan=np.inf)).any():
        return given
    name = FIRST_CHANGE if given is None else given
    subjects[name] = np.fmin(given_time, change_of_arm)
    return name


def by_subject_and_visit(frame: pd.DataFrame, request: Request, keys: np.ndarray) -> tuple[pd.DataFrame, Request]:
    """Split a table that repeats each subject's follow-up at every visit into subjects and visits.

    Any other table is returned as it is.
    """
    if request.visit_time is None or request.id is None:
        return frame, request
    if request.visits is not None:
        visits = as_frame(request.visits, "visits")
        if not (frame.columns.equals(visits.columns) and len(frame) == len(visits)):
            return frame, request
    key, when = find_columns(frame, request.id, "id")[0], find_column(frame, request.visit_time, "visit_time")
    design, roles = attach_design(frame, design_of(request), keys), follow_up_columns(frame, request)
    arm, deviation = roles.pop("treatment")[0], roles.pop("deviation", [None])[0]
    fixed = [*(name for names in roles.values() for name in names), *design.values()]
    if when in fixed:
        return frame, request
    read_codes(frame[key])
    frame = frame.copy(deep=False)
    frame[key] = respelt_ids(frame[key], frame[when])
    subject = matching_codes(frame[key], spelling=False)[0]
    # Follow-up may be written on one of a subject's rows alone.
    table, problems = LongTable.of(frame, subject, np.zeros(len(frame))), Problems()
    rows = table.rows.copy()
    for name in dict.fromkeys(fixed):
        with problems.noted():
            remedy = "Repeat the subject's own value on each row. For rows that each have a status, use from_intervals."
            rows[name] = table.constant(name, remedy).array[table.subject]
    problems.refuse()
    table = LongTable.of(rows, table.subject, calendar_of(rows, request).times(rows[when]))
    subjects, given_time = table.at_baseline(), np.full(table.first.sum(), np.nan)
    subjects[arm] = table.arm_at_baseline(arm, from_later=True)
    if deviation is not None:
        subjects[deviation] = table.earliest(deviation, calendar_of(table.rows, request).times(table.rows[deviation]))
        given_time = calendar_of(subjects, request).times(subjects[deviation])
    switches, first_change = table.switches(arm)
    deviation = with_deviations(subjects, deviation, given_time, first_change)
    names = measured_columns(frame, request.covariates, request.exclude, [key, when, arm, deviation, *fixed])
    changing = [name for name, changed in zip(names, table.changed(names).sum(0), strict=True) if changed]
    visits = table.rows[[key, when, *changing]].sort_index()
    subjects = subjects.drop(columns=[when, *changing]).sort_index()
    exclude = [name for name in as_list(request.exclude) if when not in named_columns(frame, name)]
    found: dict[str, Any] = {"visits": visits, "deviation": deviation, "exclude": exclude, **design}
    return subjects, replace(request, switches=request.switches or switches, **found)
