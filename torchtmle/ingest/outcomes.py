"""Reading when each subject's follow-up ended, and whether by censoring or by an event of which cause."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from torchtmle.data.columns import Problems, as_list, is_blank, non_negative, refuse_rows
from torchtmle.data.labels import Label, factorize, find_label, label_index, plain
from torchtmle.data.notes import Doubt, Note, Notes
from torchtmle.data.times import snapped, without_rounding
from torchtmle.errors import MAX_CAUSES, ConfigError, DataError, check_limit, check_number
from torchtmle.ingest.audit.coding import absent_code_doubts, status_doubts, time_doubts
from torchtmle.ingest.dates import follow_up_days, looks_like_dates
from torchtmle.ingest.roles import Request, Roles, calendar_of

_DAYS_IN_YEAR = 365.25
# Of the time at risk of a non-fatal event, so much may pass unwatched before that is doubted.
_MOST_UNWATCHED = 0.05
ValueLabels = Mapping[Hashable, Mapping[Any, str]]
_BLANK_REMEDY = (
    "If that is a competing event, leaving those rows out would overstate the risk (the cumulative incidence): make it "
    'a cause, by listing both columns in event=. If a blank means censored, add "" to censored=.'
)


@dataclass(frozen=True, eq=False)
class Outcome:
    """How each subject's follow-up ended. `time`, `status` and `event_times` are as in a `Cohort`.

    `notes` are for the record, and `cautions` deserve a warning too. `composites` maps a recurrent cause to the
    subjects whose terminal event counts as one of its events.
    """

    time: np.ndarray
    status: np.ndarray
    causes: list[Label]
    notes: Notes
    cautions: list[str]
    doubts: list[Doubt]
    event_times: np.ndarray | None = None
    composites: Mapping[Label, np.ndarray] = field(default_factory=dict)


def read_outcome(frame: pd.DataFrame, roles: Roles, request: Request, value_labels: ValueLabels) -> Outcome:
    several, problems, endpoints = len(roles.ends) > 1, Problems(), []
    unknown = unknown_statuses(frame, roles.ends, roles.columns["event"], request.censored, value_labels)
    for end, event in zip(roles.ends, roles.columns["event"], strict=True):
        # Beside other endpoints, one that did not occur may have no time.
        timed = ~is_blank(frame[end]) if several else np.ones(len(frame), dtype=bool)
        rows = frame if timed.all() else frame[timed]
        time = np.full(len(frame), np.nan)
        with problems.noted():
            if "start" in roles.columns:
                time[timed] = read_dates(rows[roles.columns["start"][0]], rows[end], request.date_format)
            else:
                time[timed] = read_time(rows[end])
        with problems.noted():
            refuse_unknown(frame, event, unknown[event])
        if problems:
            continue
        endpoint = _read_status(frame[event], request, np.nan_to_num(time), value_labels.get(event, {}))
        refuse_rows(frame[end], ~timed & (endpoint.status > 0), f"is missing, though {event!r} has an event,")
        doubts = time_doubts(str(end), time[timed]) if "time" in roles.columns and timed.any() else []
        endpoints.append(replace(endpoint, time=time, doubts=endpoint.doubts + doubts))
    problems.refuse()
    nonfatal, events = nonfatal_columns(roles.columns["event"], request), roles.columns["event"]
    terminal = [place for place in range(len(events)) if place not in nonfatal]
    if not terminal:
        raise ConfigError("nonfatal names every event column. One must say when and how follow-up ended.")
    ends, names = [roles.ends[place] for place in terminal], [str(events[place]) for place in terminal]
    outcome = _first_event(frame, [endpoints[place] for place in terminal], ends, names) if several else endpoints[0]
    for place in nonfatal:
        outcome = _beside_nonfatal(outcome, endpoints[place], frame[roles.ends[place]], str(events[place]))
    if not outcome.causes and request.recurrences is None and not nonfatal:
        raise DataError(
            f"Every row of column {roles.names['event']!r} is censored ({request.censored!r}): there is no event "
            "to study."
        )
    own_labels = {} if several else value_labels.get(events[0], {})
    for name, codes in (request.composites or {}).items():
        places = [find_label(labelled(code, outcome.causes, own_labels), outcome.causes) for code in codes]
        counts = np.isin(outcome.status - 1, [place for place in places if place is not None])
        # The name of the only terminal column stands for all its events.
        counts |= (outcome.status > 0) & (len(names) == 1 and names[0] in codes)
        outcome = replace(outcome, composites={**outcome.composites, name: counts})
    if request.causes is not None:
        outcome = _pooled(outcome, request.causes, own_labels)
    return replace(outcome, time=without_rounding(outcome.time))


def nonfatal_columns(events: list[Hashable], request: Request) -> list[int]:
    """Find the places among several `events` columns of those that `nonfatal` names."""
    places = [find_label(name, events) for name in as_list(request.nonfatal)] if len(events) > 1 else []
    return sorted({place for place in places if place is not None})


def _beside_nonfatal(outcome: Outcome, nonfatal: Outcome, column: pd.Series, name: str) -> Outcome:
    """Check the non-fatal endpoint `name`, whose times are in `column`, against the end of follow-up."""
    time = snapped(without_rounding(np.nan_to_num(nonfatal.time)), outcome.time)
    is_late = (nonfatal.status > 0) & (time > outcome.time)
    refuse_rows(column, is_late & (outcome.status > 0), f"has {name!r} after the event that ended follow-up")
    refuse_rows(column, is_late, f"has {name!r} after the end of follow-up", "Extend follow-up at least that far.")
    notes, doubts = Notes(outcome.notes + nonfatal.notes), outcome.doubts + nonfatal.doubts
    unwatched = (outcome.time - time).clip(0) * ((nonfatal.status == 0) & ~np.isnan(nonfatal.time))
    if unwatched.any():
        share = unwatched.sum() / np.where(nonfatal.status > 0, time, outcome.time).sum()
        evidence = (
            f"For {np.count_nonzero(unwatched):,} subjects {column.name!r} ends without {name!r} before follow-up "
            f"does. They are taken to have stayed free of it, which concerns {share:.1%} of the time at risk of it."
        )
        notes.add(evidence)
        remedy = "If such events could have been missed, end those subjects' follow-up at the earlier time."
        doubts += [Doubt(str(column.name), evidence, remedy)] * bool(share > _MOST_UNWATCHED)
    return replace(outcome, notes=notes, doubts=doubts, cautions=outcome.cautions + nonfatal.cautions)


def read_completed(
    frame: pd.DataFrame, roles: Roles, request: Request, outcome: Outcome, value_labels: ValueLabels
) -> np.ndarray | None:
    """Mark the subjects whose censoring was administrative: the planned end of follow-up. None if that is unknown."""
    if request.planned_end is None and request.administrative is None:
        return None
    completed = np.zeros(len(frame), dtype=bool)
    if "planned_end" in roles.columns:
        column = frame[roles.columns["planned_end"][0]]
        refuse_rows(column, is_blank(column) & (outcome.status == 0), "is missing for the censored")
        completed = outcome.time >= calendar_of(frame, request).times(column) * (1 - 1e-9)
    elif request.planned_end is not None:
        check_number("planned_end", request.planned_end)
        completed = outcome.time >= request.planned_end * (1 - 1e-9)
    reasons = {} if request.administrative is None else dict.fromkeys(roles.columns["event"], request.administrative)
    if "reason" in roles.columns:
        reasons = dict(zip(roles.columns["reason"], request.administrative.values(), strict=True))
    for code in {plain(code) for codes in reasons.values() for code in as_list(codes)}:
        found = np.any([has_code(frame[name], code, value_labels) for name in reasons], axis=0) & (outcome.status == 0)
        if not found.any():
            raise ConfigError(f"administrative has the code {code!r}, which no censored subject has.")
        completed |= found
    return completed & (outcome.status == 0)


def time_unit(frame: pd.DataFrame, roles: Roles, given: str | None) -> str | None:
    durations = [pd.api.types.is_timedelta64_dtype(frame[name]) for name in roles.ends]
    in_days = "start" in roles.columns or any(durations)
    if in_days and given not in (None, "days"):
        raise ConfigError(f"Follow-up from dates is in days; time_unit cannot be {given!r}.")
    return "days" if in_days else given


def _read_status(column: pd.Series, request: Request, time: np.ndarray, value_labels: Mapping[Any, str]) -> Outcome:
    """Read one status column, in which every code but those for censoring is a cause. `causes` may be empty."""
    name = str(column.name)
    wanted, blank = [plain(code) for code in as_list(request.censored) if code is not None], is_blank(column)
    codes, labels = factorize(column.mask(blank) if blank.any() else column)
    if blank.any():
        # The blanks that are left stand for no event.
        codes, labels, wanted = np.where(blank, len(labels), codes), [*labels, ""], [*wanted, ""]
    places = [find_label(labelled(code, labels, value_labels), labels) for code in wanted]
    notes = Notes(
        Note(f"In column {name!r}, the censoring code {code!r} has the label {labels[place]!r}.", "routine")
        for code, place in zip(wanted, places, strict=True)
        if place is not None and find_label(code, labels) is None
    )
    is_cause = np.array([place not in places for place in range(len(labels))])
    causes = [label for label, cause in zip(labels, is_cause, strict=True) if cause]
    check_limit(len(causes), MAX_CAUSES, f"event codes in column {name!r}", "Is it the status column?")
    if name.upper() == "CNSR" and causes and find_label(0, labels) in set(places) - {None}:
        raise DataError("In a CDISC table CNSR = 0 is an event, not a censoring. Set censored=1 (or a list of codes).")
    absent = [code for code, place in zip(wanted, places, strict=True) if place is None and code != ""]
    pools = request.causes.values() if isinstance(request.causes, Mapping) else []
    listed = [find_label(labelled(code, labels, value_labels), labels) for pool in pools for code in as_list(pool)]
    meant = [labels[place] for place in listed if place is not None]
    doubts, cautions = absent_code_doubts(name, labels, causes, absent), []
    if absent and not doubts:
        cautions.append(
            f"The censoring code {', '.join(map(repr, absent))} never occurs in column {name!r}, where each of "
            f"{causes} counts as an event. Correct censored=, or give censored=None if nobody was censored."
        )
    if causes and not doubts:
        doubts = status_doubts(name, labels, codes, is_cause, meant, time)
    return Outcome(time, (is_cause.cumsum() * is_cause)[codes], causes, notes, cautions, doubts)


def _first_event(frame: pd.DataFrame, endpoints: list[Outcome], ends: list[Hashable], names: list[str]) -> Outcome:
    """Combine several endpoints as competing risks. Follow-up ends at the earliest of their times."""
    times, status = np.stack([one.time for one in endpoints]), np.stack([one.status for one in endpoints])
    refuse_rows(frame[ends[0]], np.isnan(times).all(0), "is missing" + ", as are the other times," * (len(ends) > 1))
    times[~np.isnan(times)] = without_rounding(times[~np.isnan(times)])
    time = np.nanmin(times, axis=0)
    fired = (status > 0) & (times == time)
    first, subjects = fired.argmax(0), np.arange(len(time))
    labels = [
        name if len(one.causes) == 1 else f"{name} {cause}"
        for name, one in zip(names, endpoints, strict=True)
        for cause in one.causes
    ]
    offsets = np.cumsum([0, *(len(one.causes) for one in endpoints)])
    code = np.where(fired.any(0), offsets[first] + status[first, subjects], 0)
    occurring = np.union1d(code, [0])
    check_limit(len(occurring) - 1, MAX_CAUSES, "causes in the event columns", "Are they status columns?")

    notes = Notes(note for one in endpoints for note in one.notes)
    if len(names) > 1:
        notes.add(f"The event is the first of {', '.join(map(repr, names))}.")
    if ties := np.count_nonzero(fired.sum(0) > 1):
        notes.add(f"{ties} subjects have several events at once; the one listed first counts.")
    doubts = [doubt for one in endpoints for doubt in one.doubts]
    if (lost := (status > 0).any(0) & (code == 0)).any():
        shortest = str(ends[np.bincount(np.nanargmin(times[:, lost], axis=0)).argmax()])
        evidence = (
            f"{lost.sum()} subjects have an event after {shortest!r} has ended without one. Nobody knows which event "
            "came first, so they count as censored at that earlier time."
        )
        remedy = f"To count their events, set {shortest!r} to the later time for everyone without its event."
        doubts.append(Doubt(shortest, evidence, remedy))
    cautions = [caution for one in endpoints for caution in one.cautions]
    causes: list[Label] = [labels[place - 1] for place in occurring[1:]]
    event_times = np.full((len(time), len(labels) + 1), np.inf)
    event_times[subjects, np.where(status > 0, offsets[:-1, None] + status, 0)] = times
    return Outcome(
        time, np.searchsorted(occurring, code), causes, notes, cautions, doubts, event_times[:, occurring[1:]]
    )


def _pooled(outcome: Outcome, wanted: Any, value_labels: Mapping[Any, str]) -> Outcome:
    """Name and pool the causes as `wanted` says, in its order. The causes that it does not mention come last."""
    if not isinstance(wanted, Mapping) or not all(as_list(codes) for codes in wanted.values()):
        raise ConfigError(f"causes must map names to status codes, as in {{'death': [1, 2]}}; got {wanted!r}.")
    causes, notes = [plain(name) for name in wanted], Notes(outcome.notes)
    new_code = np.zeros(len(outcome.causes) + 1, dtype=np.int64)
    for place, (name, codes) in enumerate(wanted.items(), 1):
        for code in as_list(codes):
            label = labelled(code, outcome.causes, value_labels)
            old = label_index(label, outcome.causes, f"event code, for the cause {name!r},") + 1
            if new_code[old] not in (0, place):
                raise ConfigError(
                    f"causes has the code {code!r} under both {causes[new_code[old] - 1]!r} and {name!r}."
                )
            new_code[old] = place
        notes.add(
            f"The cause {name!r} stands for the status {' or '.join(repr(plain(code)) for code in as_list(codes))}.",
            "routine",
        )
    for old, label in enumerate(outcome.causes, 1):
        if new_code[old] == 0:
            if str(label) in map(str, causes):
                raise ConfigError(f"causes names a cause {label!r}, but the status {label!r} is not among its codes.")
            causes.append(label)
            new_code[old] = len(causes)
    if (times := outcome.event_times) is not None:
        times = np.column_stack([times[:, new_code[1:] == code].min(1) for code in range(1, len(causes) + 1)])
    return replace(outcome, status=new_code[outcome.status], causes=causes, notes=notes, event_times=times)


def read_time(column: pd.Series) -> np.ndarray:
    """Follow-up from a column of durations."""
    if looks_like_dates(column):
        raise DataError(f"Column {column.name!r} holds dates. Give follow-up as start= and end= instead of time=.")
    return non_negative(column)


def read_dates(start: pd.Series, end: pd.Series, date_format: str | None) -> np.ndarray:
    """Follow-up in days from two columns of dates."""
    for column in (start, end):
        refuse_rows(column, is_blank(column), "is missing")
    days = follow_up_days(start, end, date_format).to_numpy(dtype=float)
    refuse_rows(end, np.isnan(days), f"or {start.name!r} is missing")
    refuse_rows(end, days < 0, f"is before {start.name!r}")
    _refuse_placeholders(start, end, days)
    return days


def _refuse_placeholders(start: pd.Series, end: pd.Series, days: np.ndarray) -> None:
    """Refuse a date such as 9999-12-31, which stands for "not yet" or "unknown" and lies far from all real ones."""
    long = days > 50 * _DAYS_IN_YEAR
    if not long.any():
        return
    stands_apart = not long.all() and 0 < days[~long].max() < days[long].min() / 3
    is_placeholder = (
        long if stands_apart and 1 in (start[long].nunique(), end[long].nunique()) else days > 500 * _DAYS_IN_YEAR
    )
    spans = (start[is_placeholder].astype(str) + " to " + end[is_placeholder].astype(str)).reindex(end.index)
    remedy = "Give the real date; for a subject who is still followed, that of the last contact."
    refuse_rows(spans.rename(end.name), is_placeholder, f"or {start.name!r} has a placeholder for a date", remedy)


def labelled(code: Any, labels: list[Label], value_labels: Mapping[Any, str]) -> Any:
    """The label that the file gave to `code`, if the column holds labels in place of codes; else `code`."""
    place = find_label(code, list(value_labels))
    return code if place is None or find_label(code, labels) is not None else list(value_labels.values())[place]


def has_code(column: pd.Series, wanted: Any, value_labels: ValueLabels) -> np.ndarray:
    """Mark the rows that hold one of the `wanted` codes, of which "" stands for a blank."""
    (codes, labels), own = factorize(column), value_labels.get(column.name, {})
    places = [find_label(labelled(code, labels, own), labels) for code in as_list(wanted)]
    return np.isin(codes, [one for one in places if one is not None]) | (is_blank(column) & ("" in as_list(wanted)))


def has_event(column: pd.Series, censored: Any, value_labels: ValueLabels) -> np.ndarray:
    return ~is_blank(column) & ~has_code(column, censored, value_labels)


def unknown_statuses(
    frame: pd.DataFrame, ends: Sequence[Hashable], events: Sequence[Hashable], censored: Any, value_labels: ValueLabels
) -> dict[Hashable, np.ndarray]:
    """Mark the unknown statuses in each of the `events` columns.

    A blank is unknown, unless another event came at that time or blanks are a code for censoring.
    """
    unknown = {name: is_blank(frame[name]) & ("" not in as_list(censored)) for name in events}
    for end, name in zip(ends, events, strict=True):
        for other_end, other in zip(ends, events, strict=True) if unknown[name].any() else ():
            at_once = frame[end].astype(object).eq(frame[other_end].astype(object)).to_numpy()
            unknown[name] &= ~(has_event(frame[other], censored, value_labels) & at_once)
    return unknown


def refuse_unknown(frame: pd.DataFrame, name: Hashable, unknown: np.ndarray) -> None:
    found = _goes_with(frame, name, unknown)
    remedy = f"It is blank {found}. {_BLANK_REMEDY}" if found else "Correct or remove them."
    refuse_rows(frame[name], unknown, "is missing", remedy)


def unknown_doubts(frame: pd.DataFrame, unknown: dict[Hashable, np.ndarray]) -> list[Doubt]:
    """Doubt the leaving out of rows with an unknown status, if another column explains the blanks."""
    found = {str(name): _goes_with(frame, name, rows) for name, rows in unknown.items()}
    return [
        Doubt(name, f"Column {name!r} is blank {where}, and those subjects were left out.", _BLANK_REMEDY)
        for name, where in found.items()
        if where
    ]


def _goes_with(frame: pd.DataFrame, name: Hashable, blank: np.ndarray) -> str:
    """Describe the values of other columns that hardly occur but with a blank, as in "wherever 'death' is 1"."""
    found = []
    for other, column in frame.items() if blank.any() and not blank.all() else ():
        if other == name or not pd.api.types.is_scalar(column.iloc[0]) or column.nunique() > 5:
            continue
        codes, labels = factorize(column)
        for code, label in enumerate(labels):
            with_blank = np.sum(blank & (codes == code))
            if with_blank >= 0.95 * np.sum(codes == code) and with_blank * np.log(blank.mean()) < np.log(1e-6):
                found.append(f"{other!r} is {label!r}")
    return "wherever " + " or ".join(found[:3]) if found else ""
