"""Recurrent events, which do not end follow-up: from a table of them, or counting-process rows, to a `Cohort`."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from torchtmle.data.cohort import Cohort
from torchtmle.data.columns import (
    Problems,
    as_list,
    find_column,
    find_columns,
    is_blank,
    named_columns,
    numbered,
    refuse_rows,
)
from torchtmle.data.labels import Label, factorize, find_label, matching_codes, plain
from torchtmle.data.notes import Doubt, Note, Notes
from torchtmle.data.times import snapped, without_rounding
from torchtmle.errors import MAX_CAUSES, ConfigError, DataError, check_limit
from torchtmle.ingest.audit.recurrences import (
    events_in_rows,
    falls_like_counts,
    is_named_as_counts,
    may_be_counts,
    read_counts,
    recurrence_doubts,
)
from torchtmle.ingest.outcomes import ValueLabels, has_code, has_event
from torchtmle.ingest.roles import Request, calendar_of
from torchtmle.ingest.tables import as_frame
from torchtmle.ingest.visits import owners

# The cause in a table that names none.
ANY_RECURRENCE = "recurrence"
# So many events without any follow-up after them are no chance.
_LEAST_ENDINGS = 5
# Columns that are made here.
_NO_STATUS, TIME, CAUSE, COUNT = "(event)", "(time)", "(cause)", "(count)"


@dataclass(frozen=True, eq=False)
class Recurrences:
    """The recurrent events, with an entry for each event.

    `owner` is the subject's row in the subjects' table, and `when` is the user's column from which `time` was read.
    `are_counts` says that a row of the user's table could stand for several events. `once` marks the events of
    non-fatal causes.
    """

    owner: np.ndarray
    time: np.ndarray
    when: pd.Series
    cause: pd.Series
    notes: Notes
    doubts: list[Doubt]
    are_counts: bool
    once: np.ndarray

    @classmethod
    def joined(cls, parts: list[Recurrences]) -> Recurrences:
        owner, time, once = (np.concatenate([vars(one)[name] for one in parts]) for name in ("owner", "time", "once"))
        when, cause = (pd.concat([vars(one)[name] for one in parts]) for name in ("when", "cause"))
        return replace(parts[0], owner=owner, time=time, once=once, when=when.rename(parts[0].when.name), cause=cause)

    def __getitem__(self, rows: np.ndarray) -> Recurrences:
        when, cause = self.when.iloc[rows], self.cause.iloc[rows]
        return replace(self, owner=self.owner[rows], time=self.time[rows], when=when, cause=cause, once=self.once[rows])


def read_recurrences(frame: pd.DataFrame, request: Request) -> Recurrences | None:
    """Read and check the table of recurrent events, if there is one. `frame` is the whole table of subjects."""
    if request.recurrences is None:
        for role in ("recurrence_time", "recurrence_cause", "recurrence_count"):
            if getattr(request, role) is not None:
                raise ConfigError(f"{role} names a column of recurrences=, which was not given.")
        return None
    if request.id is None:
        raise ConfigError("recurrences needs id, the column on which events are matched to subjects.")
    table, problems = numbered(as_frame(request.recurrences, "recurrences")), Problems()
    key = find_column(table, request.id, "id, in recurrences")
    when = table[find_column(table, request.recurrence_time or "time", "recurrence_time")]
    cause = pd.Series(ANY_RECURRENCE, index=table.index)
    if request.recurrence_cause is not None:
        cause = table[find_column(table, request.recurrence_cause, "recurrence_cause")]
    with problems.fatal():
        owner = owners(frame[find_column(frame, request.id, "id")], table[key], "recurrences")
    count, notes, doubts = events_in_rows(
        table.drop(columns=[key, when.name, cause.name], errors="ignore"), owner, when, request.recurrence_count
    )
    is_event = np.ones(len(table), dtype=bool) if count is None else count > 0
    is_empty = is_blank(when) & (is_blank(cause) | (request.recurrence_cause is None))
    if _pads(is_empty & is_event, owner, len(frame)):
        notes.add(f"{is_empty.sum():,} rows of recurrences have no time, and were read as no event.")
        is_event &= ~is_empty
    for column in (when, cause):
        with problems.noted():
            refuse_rows(column, is_blank(column) & is_event, "of recurrences is missing")
    with problems.noted():
        time = calendar_of(frame, request).times(when, owner)
    problems.refuse()
    found = Recurrences(owner, time, when, cause, notes, doubts, count is not None, np.zeros(len(table), dtype=bool))
    return found[np.repeat(np.arange(len(table)), is_event * (1 if count is None else count))]


def _pads(is_empty: np.ndarray, owner: np.ndarray, subjects: int) -> bool:
    """Say whether the empty rows only fill up the table: to a row for every subject, or to equally many for each.

    One that comes before an event of its subject is an event without a date.
    """
    rows, follows_empty = np.bincount(owner, minlength=subjects), pd.Series(is_empty).groupby(owner).cummax()
    if not (is_empty.any() and rows.all()) or (follows_empty & ~is_empty).any():
        return False
    return bool(not np.ptp(rows) or (rows[owner[is_empty]] == 1).all())


def with_earlier_events(
    frame: pd.DataFrame, request: Request, found: Recurrences | None
) -> tuple[pd.DataFrame, Recurrences | None]:
    """Take the events before time 0 out of those that count, and give each subject their number as a column."""
    if found is None or not (is_earlier := found.time < 0).any():
        return frame, found
    (codes, labels), frame, names = factorize(found.cause[is_earlier]), frame.copy(deep=False), []
    for code, label in enumerate(labels):
        names.append(f"earlier {label}" if isinstance(label, str) else f"earlier {ANY_RECURRENCE} {label}")
        if names[-1] not in frame.columns:
            frame[names[-1]] = np.bincount(found.owner[is_earlier][codes == code], minlength=len(frame))
    use = "covariate" if request.covariates is None else "column, which covariates= may name:"
    text = f"{is_earlier.sum():,} recurrent events precede time 0. They are history, and are not counted. Their number "
    note = Note(f"{text}is the {use} {', '.join(map(repr, names))}.")
    return frame, replace(found[~is_earlier], notes=Notes([*found.notes, note]))


def without_recurrent(
    frame: pd.DataFrame, request: Request, found: Recurrences | None
) -> tuple[pd.DataFrame, Request, Recurrences | None]:
    """Name and pool the recurrent causes by `causes=`, and leave only the terminal causes in the request.

    A pool that has other codes too is a composite. With `event=None` there is no terminal cause, and everybody is
    censored.
    """
    if found is None:
        return frame, request, None
    if request.event is None:
        frame, request = frame.assign(**{_NO_STATUS: 0}), replace(request, event=_NO_STATUS, censored=0)
    if not isinstance(request.causes, Mapping):
        return frame, request, found
    cause, rest, composites = found.cause.astype(object), {}, {}
    for name, codes in request.causes.items():
        if (pooled := has_code(found.cause, codes, {})).any():
            cause = cause.mask(pooled, plain(name))
            composites[plain(name)] = [code for code in as_list(codes) if not has_code(found.cause, code, {}).any()]
        else:
            rest[name] = codes
    return frame, replace(request, causes=rest or None, composites=composites), replace(found, cause=cause)


def with_recurrences(
    cohort: Cohort, found: Recurrences | None, ids: pd.Series | None, composites: Mapping[Label, np.ndarray]
) -> Cohort:
    """Add the recurrent events to the cohort, with their causes after the terminal ones.

    `ids` are its subjects', and `composites` is as in `Outcome`.
    """
    if found is None:
        return cohort
    kept = cohort.kept[found.owner]
    subject = (np.cumsum(cohort.kept) - 1)[found.owner[kept]]
    if not kept.any():
        raise DataError("There is no recurrent event among the subjects, so there is nothing to count.")
    time = snapped(without_rounding(found.time[kept]), cohort.entry, cohort.time)
    remedy = "Remove those events, or extend the subject's follow-up."
    codes, labels = factorize(found.cause[kept])
    if (is_late := time > cohort.time[subject]).any():
        which = f"The event is {labels[codes[is_late][0]]!r}. " * (labels != [ANY_RECURRENCE])
        refuse_rows(found.when[kept], is_late, "of recurrences is after the subject's exit", which + remedy)
    table, notes = pd.DataFrame({"subject": subject, "time": time, "cause": codes}), Notes(cohort.notes + found.notes)
    tied = 0 if found.are_counts else int(table.duplicated().sum())
    once = (found.once[kept] & ~table.duplicated(["subject", "cause"])).groupby(codes).all()
    for code, label in enumerate(labels):
        if len(ended := np.flatnonzero(composites.get(label, []))):
            table = pd.concat([table, pd.DataFrame({"subject": ended, "time": cohort.time[ended], "cause": code})])
            notes.add(f"The cause {label!r} is a composite, which counts {len(ended):,} events that end follow-up too.")
            once[code] = False
    check_limit(len(labels) + len(cohort.causes), MAX_CAUSES, "causes", "Pool some of them by causes=.")
    if any(find_label(label, cohort.causes) is not None for label in labels):
        labels = [f"{ANY_RECURRENCE} {label}" for label in labels]
    table["cause"] += len(cohort.causes)
    history = replace(cohort.history, recurrences=table.sort_values(list(table), ignore_index=True))
    if ids is not None:
        history = replace(history, rank=matching_codes(ids, spelling=False)[0])
    nonfatal = [label for label, is_once in zip(labels, once, strict=True) if is_once]
    cohort = replace(
        cohort, history=history, causes=[*cohort.causes, *labels], recurrent=len(labels), nonfatal=nonfatal
    )
    kind = "non-fatal" if once.all() else "recurrent"
    notes.add(f"{len(subject):,} events are {kind}, and do not end follow-up. Their causes are {labels}.")
    if tied:
        notes.add(f"{tied:,} of them repeat the subject, time and cause of another. Each counts.")
    if early := len(table) - len(cohort.recurrences):
        notes.add(f"{early:,} of them precede the entry or the landmark. They are history, and are not counted.")
    doubts = [
        doubt
        for doubt in [*found.doubts, *recurrence_doubts(cohort, found.are_counts)]
        if doubt.column not in cohort.settled
    ]
    return replace(cohort, notes=notes, doubts=(*cohort.doubts, *doubts))


class RecurrentRows:
    """Which of some intervals end in a recurrent event. `recurrent` has status codes, or some of the `events`.

    Attributes
    ----------
    found
        By cause: [row] how many such events it has.
    events, codes
        The status columns that are left, and the codes in them that recur.
    counted, doubts
        The columns that hold numbers of events, and the doubts about those that might.
    """

    def __init__(
        self, rows: pd.DataFrame, events: list[Hashable], recurrent: Any, options: dict[str, Any], labels: ValueLabels
    ) -> None:
        censored, pools = as_list(options.get("censored", 0)) or [0], options.get("causes")
        self.found: dict[Label, np.ndarray] = {}
        self.events, self.codes = list(events), list[Label]()
        self.counted, self.doubts = (
            find_columns(rows, options.get("recurrence_count"), "recurrence_count"),
            list[Doubt](),
        )
        self._codes_of_kinds = [*labels, *named_columns(rows, options.get("categorical"))]
        for given in as_list(recurrent):
            pooled = [codes for name, codes in pools.items() if name == given] if isinstance(pools, Mapping) else []
            for one in as_list(pooled[0]) if pooled else [given]:
                if (place := find_label(one, events)) is not None:
                    self._add_column(rows[events[place]], censored, labels)
                elif len(events) == 1:
                    self._add_code(rows[events[0]], one, censored, labels)
                else:
                    raise ConfigError(f"With several event columns, recurrent names some of {events}; got {one!r}.")
        if idle := [name for name in self.counted if str(name) not in self.found]:
            raise ConfigError(f"recurrence_count has {idle[0]!r}, so that column must be in event= and in recurrent=.")

    def _add_column(self, column: pd.Series, censored: list[Any], labels: ValueLabels) -> None:
        self.events = [name for name in self.events if name != column.name]
        if column.name not in [*self.counted, *self._codes_of_kinds] and may_be_counts(column):
            if is_named_as_counts(column.name, of_events=True):
                self.counted.append(column.name)
            elif falls_like_counts(column):
                evidence = f"Column {column.name!r} looks like a number of events, but each value was read as a cause."
                self.doubts.append(Doubt("rows", evidence, "If so, name it in recurrence_count= too."))
        if column.name in self.counted:
            self.found[str(column.name)] = read_counts(column)
            return
        codes, own = factorize(column.where(has_event(column, censored, labels)))
        for code, label in enumerate(own):
            self.found[str(column.name) if len(own) == 1 else f"{column.name} {label}"] = codes == code

    def _add_code(self, column: pd.Series, code: Any, censored: list[Any], labels: ValueLabels) -> None:
        happened = has_code(column, code, labels)
        if not (happened & has_event(column, censored, labels)).any():
            events = factorize(column[has_event(column, censored, labels)])[1]
            raise ConfigError(f"recurrent has {code!r}, which is none of the events {events} in {column.name!r}.")
        self.codes.append(factorize(column[happened])[1][0])
        self.found[self.codes[-1]] = happened

    def never_followed(self, subject: np.ndarray, stop: np.ndarray) -> list[Doubt]:
        """Doubt a cause after which no subject is ever followed, though others are followed longer."""
        last = pd.Series(stop).groupby(subject).transform("max").to_numpy()
        return [
            Doubt(
                "censoring",
                f"Nobody is followed after any of the {np.sum(count > 0):,} events of {cause!r}, so it seems to end "
                "follow-up. It was read as recurrent, and those subjects as censored, which overstates the counts.",
                "Leave it out of recurrent=. To count it too, pool it with the recurrent codes in causes=.",
            )
            for cause, count in self.found.items()
            if (stop == last)[count > 0].all() and np.sum((count > 0) & (stop < np.nanmax(stop))) >= _LEAST_ENDINGS
        ]

    def table(self, ids: pd.Series, stop: np.ndarray) -> pd.DataFrame:
        """The recurrent events as the frame that `recurrences=` takes."""
        parts = [
            pd.DataFrame({ids.name: ids, TIME: stop, CAUSE: cause, COUNT: count * 1})[count > 0]
            for cause, count in self.found.items()
        ]
        if not parts:
            raise DataError("No interval ends in a recurrent event, so there is nothing to count.")
        return pd.concat(parts).drop(columns=[] if self.counted else [COUNT])
