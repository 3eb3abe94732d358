"""Reading a table of visits: whose each is, when it took place, and which time-varying covariates it measured."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from torchtmle.data.columns import Problems, as_list, find_column, is_blank, named_columns, numbered, refuse_rows
from torchtmle.data.labels import folded, matching_codes, matching_ids
from torchtmle.data.notes import Note, Notes
from torchtmle.errors import ConfigError
from torchtmle.ingest.audit.visits import restates_visit_time
from torchtmle.ingest.roles import Request, calendar_of
from torchtmle.ingest.screening import select_covariates
from torchtmle.ingest.tables import as_frame


@dataclass(frozen=True, eq=False)
class Visits:
    """The visits as the user gave them, with an entry for each visit.

    `owner` is the subject's row in the subjects' table, `time` is on the scale of follow-up, and `when` is the user's
    column of times or dates. `labels` name the columns that only say which visit it is.
    """

    owner: np.ndarray
    time: np.ndarray
    when: pd.Series
    measured: pd.DataFrame
    labels: list[Hashable]
    notes: Notes


def read_visits(frame: pd.DataFrame, request: Request) -> Visits | None:
    """Read and check the table of visits, if there is one. `frame` is the whole table of subjects."""
    if request.visits is None:
        if request.visit_time is not None:
            raise ConfigError(
                "visit_time names a column of visits=, or with id= of a table that has a row for each visit."
            )
        return None
    if request.id is None:
        raise ConfigError("visits needs id, the column on which visits are matched to subjects.")
    table = as_frame(request.visits, "visits")
    notes, table.attrs = Notes.from_content(table.attrs), {}
    table, problems = numbered(table), Problems()
    key = find_column(table, request.id, "id, in visits")
    when = find_column(table, "time" if request.visit_time is None else request.visit_time, "visit_time")
    measured, left_out = _measurements(table.drop(columns=[key, when]), request)
    # A row with neither a time nor a value only pads the table.
    is_visit = ~np.all([is_blank(table[when]), *(is_blank(column) for _, column in measured.items())], axis=0)
    table, measured = table[is_visit], measured[is_visit]
    with problems.noted():
        refuse_rows(table[when], is_blank(table[when]), "of visits is missing")
    with problems.noted():
        owner = owners(frame[find_column(frame, request.id, "id")], table[key])
        time = calendar_of(frame, request).times(table[when], owner)
    with problems.noted():
        # Here an error about a value can name the visit's own row.
        select_covariates(measured, list(measured.columns), named_columns(measured, request.categorical), named=False)
    problems.refuse()
    if left_out:
        notes.add(f"The columns {', '.join(map(repr, left_out))} of visits are no covariates, and were left out.")
    named = named_columns(measured, request.covariates)
    labels = [
        name for name, column in measured.items() if name not in named and restates_visit_time(column, owner, time)
    ]
    notes += [Note(f"Column {name!r} of visits restates the time of the visit and was left out.") for name in labels]
    return Visits(owner, time, table[when], measured.drop(columns=labels), labels, notes)


def owners(ids: pd.Series, visited: pd.Series, table: str = "visits") -> np.ndarray:
    """Find each id of `visited` among the subjects' `ids`, and return its row. `table` is for messages."""
    refuse_rows(visited, is_blank(visited), f"of {table} is missing")
    refuse_rows(ids, is_blank(ids), "is missing")
    codes, wanted = matching_ids(ids, visited)
    known = pd.Index(codes)
    refuse_rows(ids, known.duplicated(), "repeats an earlier subject", f"With {table}, keep one row for each subject.")
    owner = known.get_indexer(wanted)
    refuse_rows(
        visited, owner < 0, f"of {table} names an unknown subject", f"Remove those {table}, or add the subjects."
    )
    return owner


def _measurements(table: pd.DataFrame, request: Request) -> tuple[pd.DataFrame, list[Hashable]]:
    """The columns that are covariates, and those that have another role. Naming any of them chooses among them."""
    roles = [request.time, request.event, request.treatment, request.start, request.end, request.deviation]
    roles += [request.entry, *(x for x in (request.weights, request.clusters, request.folds) if isinstance(x, str))]
    taken = {folded(name) for role in roles for name in as_list(role)}
    left_out = [name for name in table.columns if folded(name) in taken]
    excluded, named = (set(map(folded, as_list(names))) for names in (request.exclude, request.covariates))
    names = [name for name in table.columns if folded(name) not in taken | excluded]
    chosen = [name for name in names if folded(name) in named] or names
    return table[[find_column(table, name, "a covariate") for name in chosen]], left_out


def baseline_at_entry(visits: Visits, frame: pd.DataFrame, request: Request) -> Visits:
    """Move to time 0 the first visit of a late entrant who has no baseline value, if it is not after the entry."""
    if request.entry is None:
        return visits
    entry = calendar_of(frame, request).times(frame[find_column(frame, request.entry, "entry")])
    first = pd.Series(visits.time).groupby(visits.owner).transform("min").to_numpy()
    has_value = np.zeros(len(frame), dtype=bool)
    for name in visits.measured.columns.intersection(frame.columns):
        has_value |= ~is_blank(frame[name])
    moved = (visits.time == first) & (first > 0) & (first <= entry[visits.owner] * (1 + 1e-12))
    moved &= ~has_value[visits.owner]
    if not moved.any():
        return visits
    note = f"For {len(np.unique(visits.owner[moved])):,} late entrants, the first visit gives the baseline values."
    return replace(visits, time=np.where(moved, 0.0, visits.time), notes=Notes([*visits.notes, Note(note)]))


def carried_forward(visits: Visits, frame: pd.DataFrame) -> tuple[np.ndarray, np.ndarray, pd.DataFrame]:
    """The owner, time and latest values at time 0 for every row of `frame`, and at each later time with a visit.

    A column that `frame` has too gives the baseline values that no visit gives. Visits before time 0 count as baseline.
    """
    _refuse_conflicts(visits)
    everyone = np.arange(len(frame))
    owner, time = np.append(everyone, visits.owner), np.append(np.full(len(frame), -np.inf), visits.time)
    order = np.lexsort([time, owner])
    owner, time, columns = owner[order], time[order].clip(0), {}
    for name, column in visits.measured.items():
        column = column.mask(is_blank(column)).reset_index(drop=True)
        given = frame[name] if name in frame.columns else column.reindex(np.full(len(frame), -1))
        if given.isna().all():
            given = column.reindex(np.full(len(frame), -1))
        columns[name] = pd.concat([given.mask(is_blank(given)), column], ignore_index=True).iloc[order]
    values = pd.DataFrame(columns, index=order).reset_index(drop=True)
    # The place of each column's latest value, which keeps every type as it is.
    places = np.where(values.notna() | (np.diff(owner, prepend=-1) > 0)[:, None], np.arange(len(order))[:, None], 0)
    is_last = np.append((np.diff(owner) > 0) | (np.diff(time) > 0), True)
    latest = np.maximum.accumulate(places, axis=0)[is_last]
    carried = {name: values[name].iloc[latest[:, place]].array for place, name in enumerate(values.columns)}
    return owner[is_last], time[is_last], pd.DataFrame(carried, index=range(len(latest)))


def _refuse_conflicts(visits: Visits) -> None:
    """Refuse two different values for one subject and time. Several rows may make up a visit if they agree."""
    keys = pd.DataFrame({"owner": visits.owner, "time": visits.time})
    if not (repeated := keys.duplicated(keep=False).to_numpy()).any():
        return
    for _, column in visits.measured.items():
        distinct = keys.assign(value=column.array)[repeated & ~is_blank(column)].drop_duplicates()
        second = distinct.index[distinct.duplicated(["owner", "time"])]
        problem = "of visits has a second, different value for one subject and time"
        refuse_rows(column, keys.index.isin(second), problem, "Keep one of them, or their mean.")


def with_baseline(
    frame: pd.DataFrame, request: Request, first: pd.DataFrame, labels: list[Hashable]
) -> tuple[pd.DataFrame, Request, Notes]:
    """Add `first` [row, column], the values at time 0, to the subjects' table and to the request's covariates."""
    notes, frame = Notes(), frame.copy(deep=False)
    for name, column in first.set_axis(frame.index).items():
        if name in frame.columns:
            codes = matching_codes(frame[name], column, spelling=False)
            if differing := np.count_nonzero((codes[0] != codes[1]) & ~is_blank(frame[name])):
                notes.add(f"For {differing} subjects {name!r} differs from the baseline visit's, which was used.")
        frame[name] = column
    if request.covariates is not None:
        request = replace(request, covariates=[*as_list(request.covariates), *first.columns])
    only_in_visits = set(map(folded, as_frame(request.visits, "visits").columns)) - set(map(folded, frame.columns))
    excluded = [name for name in as_list(request.exclude) if folded(name) not in only_in_visits]
    return frame, replace(request, exclude=[*excluded, *frame.columns.intersection(labels)]), notes
