"""Non-fatal events, which happen at most once and do not end follow-up.

They may come as a pair of columns for each, as parameters of a CDISC ADTTE table, or as rows of the subjects' own
table. Each of those layouts is turned into recurrent events (ingest/recurrences.py), of which only the first counts.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from torchtmle.data.columns import as_list, find_column, named_columns, numbered, refuse_rows
from torchtmle.data.labels import factorize, find_label, label_index
from torchtmle.data.notes import Notes
from torchtmle.errors import ConfigError, DataError
from torchtmle.ingest.outcomes import ValueLabels, has_code, has_event, nonfatal_columns
from torchtmle.ingest.recurrences import Recurrences
from torchtmle.ingest.roles import Request, calendar_of, follow_up_columns
from torchtmle.ingest.tables import endpoint_column
from torchtmle.ingest.visits import owners


def one_row_each(frame: pd.DataFrame, request: Request) -> tuple[pd.DataFrame, Request]:
    """Give each subject one row, if `nonfatal` names parameters of an ADTTE table, or codes in a table of events."""
    names, labels = as_list(request.nonfatal), frame.attrs.get("value_labels", {})
    if not names or request.recurrences is not None or isinstance(request.event, list):
        return frame, request
    if request.id is None:
        raise ConfigError(
            "nonfatal needs a list of columns in time= and event=, a pair for each kind of event; or id=, if a subject "
            "has a row for each event."
        )
    frame = numbered(frame)
    if (parameter := endpoint_column(frame)) is not None:
        return _side_by_side(frame, request, parameter, labels)
    columns = follow_up_columns(frame, request)
    status, end = columns["event"][0], (columns.get("time") or columns["end"])[0]
    is_event = has_code(frame[status], names, labels)
    if not is_event.any():
        label_index(names[0], factorize(frame[status])[1], f"status, for nonfatal=, in {status!r}:")
    events = frame.loc[is_event, [find_column(frame, request.id, "id"), end, status]]
    return frame[~is_event], replace(request, recurrences=events, recurrence_time=end, recurrence_cause=status)


def _side_by_side(
    frame: pd.DataFrame, request: Request, parameter: Hashable, labels: ValueLabels
) -> tuple[pd.DataFrame, Request]:
    """Give each parameter of an ADTTE table a pair of columns, in the rows of the one that ends follow-up."""
    (codes, found), columns = factorize(frame[parameter]), follow_up_columns(frame, request)
    role, key = "time" if "time" in columns else "end", find_column(frame, request.id, "id")
    nonfatal = [label_index(name, found, f"{parameter}, for nonfatal=,") for name in as_list(request.nonfatal)]
    if len(rest := [code for code in range(len(found)) if code not in nonfatal]) != 1:
        raise DataError(
            f"Beside those in nonfatal=, column {parameter!r} has the endpoints {[found[code] for code in rest]}. Keep "
            "the rows of exactly one that ends follow-up, such as overall survival."
        )
    subjects, status = frame[codes == rest[0]].copy(), columns["event"][0]
    if str(status).upper() == "CNSR" and not has_event(pd.Series([0], name=status), request.censored, labels).any():
        raise DataError("In a CDISC table CNSR = 0 is an event, not a censoring. Set censored=1 (or a list of codes).")
    names, described = [str(found[code]) for code in (*rest, *nonfatal)], dict[str, str]()
    for name, code in zip(names, (*rest, *nonfatal), strict=True):
        own = frame[codes == code]
        refuse_rows(own[key], own[key].duplicated().to_numpy(), f"repeats within {name}", "Keep one row for each.")
        rows = subjects.index[owners(subjects[key], own[key], f"the parameter {name}")]
        subjects[name], subjects[f"{name} {role}"] = own[status].set_axis(rows), own[columns[role][0]].set_axis(rows)
        for column in named_columns(own, "PARAM"):
            described[name] = str(own[column].iloc[0])
    subjects.attrs = frame.attrs | {
        "variable_labels": frame.attrs.get("variable_labels", {}) | described,
        "value_labels": dict(labels) | (dict.fromkeys(names, labels[status]) if status in labels else {}),
    }
    ends = [f"{name} {role}" for name in names]
    request = replace(request, event=names, nonfatal=names[1:], exclude=[*as_list(request.exclude), *columns[role]])
    return subjects, replace(request, time=ends) if role == "time" else replace(request, end=ends)


def with_nonfatal(
    frame: pd.DataFrame, request: Request, found: Recurrences | None, labels: ValueLabels
) -> Recurrences | None:
    """Add the events of the non-fatal pairs of columns to those `found`, and keep the first of each non-fatal cause.

    `read_outcome` checks those columns, once it is known which rows are kept.
    """
    if not as_list(request.nonfatal):
        return found
    columns = follow_up_columns(frame, request)
    ends, pairs = columns.get("time") or columns["end"], nonfatal_columns(columns["event"], request)
    for name in as_list(request.nonfatal) if found is None else []:
        label_index(name, [str(column) for column in columns["event"]], "event column, for nonfatal=,")
    if found is None and not pairs:
        raise ConfigError("nonfatal names the only event column. Another must say when and how follow-up ended.")
    parts = [] if found is None else [found]
    for place in pairs:
        status, when = frame[columns["event"][place]], frame[ends[place]]
        time = calendar_of(frame, request).times(when)
        owner = np.flatnonzero(has_event(status, request.censored, labels) & ~np.isnan(time))
        if not len(owner):
            raise DataError(f"Nobody has the non-fatal event {status.name!r}. Leave its columns out.")
        codes, kinds = factorize(status.iloc[owner])
        cause = pd.Series([f"{status.name} {kinds[x]}" if len(kinds) > 1 else str(status.name) for x in codes])
        once = np.ones(len(owner), dtype=bool)
        parts.append(Recurrences(owner, time[owner], when.iloc[owner], cause, Notes(), [], False, once))
    events, pools = Recurrences.joined(parts), request.causes if isinstance(request.causes, Mapping) else {}
    first_of, once = factorize(events.cause)[0], events.once.copy()
    for name in as_list(request.nonfatal):
        if find_label(name, [columns["event"][place] for place in pairs]) is None:
            if not (named := has_code(events.cause, pools.get(name, name), {})).any():
                label_index(name, [*factorize(events.cause)[1], *map(str, columns["event"])], "cause, for nonfatal=,")
                raise ConfigError(f"nonfatal has {name!r}, but that is the only status column, which ends follow-up.")
            first_of[named], once = first_of[named][0], once | named
    return _first_only(replace(events, once=once), first_of)


def _first_only(events: Recurrences, kind: np.ndarray) -> Recurrences:
    """Keep each subject's first event of each non-fatal `kind` [event]. One before time 0 is history, and stays."""
    order = np.argsort(events.time, kind="stable")
    counted = order[events.once[order] & (events.time[order] >= 0)]
    repeats = counted[pd.DataFrame({"owner": events.owner[counted], "kind": kind[counted]}).duplicated()]
    kept = events[np.setdiff1d(order, repeats)]
    if len(repeats):
        kept.notes.add(f"{len(repeats):,} non-fatal events follow an earlier one of their kind, and do not count.")
    return kept
