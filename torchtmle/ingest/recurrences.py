"""Recurrent events, which do not end follow-up: from a table of them, or counting-process rows, to a `Cohort`."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from torchtmle.data.cohort import Cohort
from torchtmle.data.columns import Problems, as_list, find_column, is_blank, numbered, refuse_rows
from torchtmle.data.labels import Label, factorize, find_label, matching_codes, plain
from torchtmle.data.notes import Doubt, Notes
from torchtmle.data.times import snapped, without_rounding
from torchtmle.errors import MAX_CAUSES, ConfigError, DataError, check_limit
from torchtmle.ingest.outcomes import ValueLabels, has_code, has_event
from torchtmle.ingest.roles import Request, calendar_of
from torchtmle.ingest.tables import as_frame
from torchtmle.ingest.visits import owners

# The cause in a table that names none.
ANY_RECURRENCE = "recurrence"
# Columns that are made here.
_NO_STATUS, TIME, CAUSE = "(event)", "(time)", "(cause)"


@dataclass(frozen=True, eq=False)
class Recurrences:
    """The recurrent events, with an entry for each event.

    `owner` is the subject's row in the subjects' table, and `when` is the user's column from which `time` was read.
    """

    owner: np.ndarray
    time: np.ndarray
    when: pd.Series
    cause: pd.Series


def read_recurrences(frame: pd.DataFrame, request: Request) -> Recurrences | None:
    """Read and check the table of recurrent events, if there is one. `frame` is the whole table of subjects."""
    if request.recurrences is None:
        if request.recurrence_time is not None or request.recurrence_cause is not None:
            raise ConfigError("recurrence_time and recurrence_cause name columns of recurrences=, which was not given.")
        return None
    if request.id is None:
        raise ConfigError("recurrences needs id, the column on which events are matched to subjects.")
    table, problems = numbered(as_frame(request.recurrences, "recurrences")), Problems()
    key = find_column(table, request.id, "id, in recurrences")
    when = table[find_column(table, request.recurrence_time or "time", "recurrence_time")]
    cause = pd.Series(ANY_RECURRENCE, index=table.index)
    if request.recurrence_cause is not None:
        cause = table[find_column(table, request.recurrence_cause, "recurrence_cause")]
    for column in (when, cause):
        with problems.noted():
            refuse_rows(column, is_blank(column), "of recurrences is missing")
    with problems.noted():
        owner = owners(frame[find_column(frame, request.id, "id")], table[key], "recurrences")
        time = calendar_of(frame, request).times(when, owner)
        refuse_rows(when, time < 0, "of recurrences is before time 0", "Count those in a baseline covariate instead.")
    problems.refuse()
    return Recurrences(owner, without_rounding(time), when, cause)


def without_recurrent(
    frame: pd.DataFrame, request: Request, found: Recurrences | None
) -> tuple[pd.DataFrame, Request, Recurrences | None]:
    """Name and pool the recurrent causes by `causes=`, and leave only the terminal causes in the request.

    With `event=None` there is no terminal cause, and everybody is censored.
    """
    if found is None:
        return frame, request, None
    if request.event is None:
        frame, request = frame.assign(**{_NO_STATUS: 0}), replace(request, event=_NO_STATUS, censored=0)
    if not isinstance(request.causes, Mapping):
        return frame, request, found
    cause, rest = found.cause.astype(object), {}
    for name, codes in request.causes.items():
        if (pooled := has_code(found.cause, codes, {})).any() and request.recurrence_cause is not None:
            cause = cause.mask(pooled, plain(name))
        else:
            rest[name] = codes
    return frame, replace(request, causes=rest or None), replace(found, cause=cause)


def with_recurrences(cohort: Cohort, found: Recurrences | None, ids: pd.Series | None) -> Cohort:
    """Add the recurrent events to the cohort, with their causes after the terminal ones. `ids` are its subjects'."""
    if found is None or ids is None:
        return cohort
    kept = cohort.kept[found.owner]
    subject = (np.cumsum(cohort.kept) - 1)[found.owner[kept]]
    time = snapped(found.time[kept], cohort.entry, cohort.time)
    remedy = "Remove those events, or extend the subject's follow-up."
    refuse_rows(found.when[kept], time > cohort.time[subject], "of recurrences is after the subject's exit", remedy)
    if not len(time):
        raise DataError("There is no recurrent event among the subjects, so there is nothing to count.")
    codes, labels = factorize(found.cause[kept])
    check_limit(len(labels) + len(cohort.causes), MAX_CAUSES, "causes", "Pool some of them by causes=.")
    if any(find_label(label, cohort.causes) is not None for label in labels):
        labels = [f"{ANY_RECURRENCE} {label}" for label in labels]
    table = pd.DataFrame({"subject": subject, "time": time, "cause": len(cohort.causes) + codes})
    history = replace(
        cohort.history,
        recurrences=table.sort_values(list(table), ignore_index=True),
        rank=matching_codes(ids, spelling=False)[0],
    )
    cohort = replace(cohort, history=history, causes=[*cohort.causes, *labels], recurrent=len(labels))
    notes = Notes(cohort.notes)
    notes.add(f"{len(table):,} events are recurrent, and do not end follow-up. Their causes are {labels}.")
    if tied := int(table.duplicated().sum()):
        notes.add(f"{tied:,} of them repeat the subject, time and cause of another. Each counts.")
    if early := len(table) - len(cohort.recurrences):
        notes.add(f"{early:,} of them precede the entry or the landmark. They are history, and are not counted.")
    doubts = [doubt for doubt in _doubts(cohort) if doubt.column not in cohort.settled]
    return replace(cohort, notes=notes, doubts=(*cohort.doubts, *doubts))


def _doubts(cohort: Cohort) -> list[Doubt]:
    """Doubt follow-up that ends at the last event, and covariates that count the events."""
    table, doubts = cohort.history.recurrences, []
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
    ranks = [pd.Series(one).rank() for one in (count, count > 0) if one.min() < one.max()]
    for name, column in cohort.covariates.select_dtypes(["number", "bool"]).astype(float).items():
        varies = column.nunique() > 1 and len(cohort) >= 20 and np.ptp(count)
        if varies and max(abs(column.rank().corr(one)) for one in ranks) > 0.97:
            evidence = f"Column {name!r} all but restates how many events each subject had during follow-up."
            doubts.append(Doubt(str(name), evidence, "Leave it out with exclude=."))
    return doubts


class RecurrentRows:
    """Which of some intervals end in a recurrent event. `recurrent` has status codes, or some of the `events`.

    Attributes
    ----------
    found
        By cause: [row] whether it has that event.
    events, codes
        The status columns that are left, and the codes in them that recur.
    """

    def __init__(
        self, rows: pd.DataFrame, events: list[Hashable], recurrent: Any, options: dict[str, Any], labels: ValueLabels
    ) -> None:
        censored, pools = as_list(options.get("censored", 0)) or [0], options.get("causes")
        self.found: dict[Label, np.ndarray] = {}
        self.events, self.codes = list(events), list[Label]()
        for given in as_list(recurrent):
            pooled = [codes for name, codes in pools.items() if name == given] if isinstance(pools, Mapping) else []
            for one in as_list(pooled[0]) if pooled else [given]:
                if (place := find_label(one, events)) is not None:
                    self._add_column(rows[events[place]], censored, labels)
                elif len(events) == 1:
                    self._add_code(rows[events[0]], one, censored, labels)
                else:
                    raise ConfigError(f"With several event columns, recurrent names some of {events}; got {one!r}.")

    def _add_column(self, column: pd.Series, censored: list[Any], labels: ValueLabels) -> None:
        happened = has_event(column, censored, labels)
        codes, own = factorize(column.where(happened))
        for code, label in enumerate(own):
            self.found[str(column.name) if len(own) == 1 else f"{column.name} {label}"] = codes == code
        self.events = [name for name in self.events if name != column.name]

    def _add_code(self, column: pd.Series, code: Any, censored: list[Any], labels: ValueLabels) -> None:
        happened = has_code(column, code, labels)
        if not (happened & has_event(column, censored, labels)).any():
            events = factorize(column[has_event(column, censored, labels)])[1]
            raise ConfigError(f"recurrent has {code!r}, which is none of the events {events} in {column.name!r}.")
        self.codes.append(factorize(column[happened])[1][0])
        self.found[self.codes[-1]] = happened

    def table(self, ids: pd.Series, stop: np.ndarray) -> pd.DataFrame:
        """The recurrent events as the frame that `recurrences=` takes."""
        parts = [pd.DataFrame({ids.name: ids[rows], TIME: stop[rows], CAUSE: x}) for x, rows in self.found.items()]
        if not parts:
            raise DataError("No interval ends in a recurrent event, so there is nothing to count.")
        return pd.concat(parts)
