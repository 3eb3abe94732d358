"""Counting-process rows, turned into a table of subjects and a table of visits."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from torchtmle.data.columns import ROW, as_list, find_column, find_columns, is_blank, read_codes, refuse_rows
from torchtmle.data.dates import follow_up_days, looks_like_dates
from torchtmle.data.history import changes
from torchtmle.data.labels import factorize, find_label
from torchtmle.data.outcomes import labelled
from torchtmle.data.tables import as_frame
from torchtmle.data.times import read_dates, read_time, without_rounding
from torchtmle.errors import ConfigError, check_choice

_SET_HERE = ("time", "end", "entry", "visits", "visit_time", "deviation")
_DEVIATION = "(first change of arm)"


@dataclass(frozen=True, kw_only=True)
class IntervalColumns:
    """The arguments of `SurvivalData.from_intervals` that name columns."""

    id: Hashable
    start: Hashable
    stop: Hashable
    event: Hashable
    treatment: Hashable


def split_intervals(
    table: Any, given: IntervalColumns, strategy: str, options: dict[str, Any]
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """The subjects, and the arguments of `SurvivalData` that go with them, `options` included."""
    check_choice("strategy", strategy, ["per_protocol", "initial"])
    if clashing := [name for name in _SET_HERE if name in options]:
        raise ConfigError(f"from_intervals reads {clashing[0]} off the intervals, so it cannot be given.")
    rows = as_frame(table, "frame")
    attributes, rows.attrs = dict(rows.attrs), {}
    rows = rows.set_axis(pd.RangeIndex(len(rows), name=ROW))
    names = IntervalColumns(**{role: find_column(rows, name, role) for role, name in vars(given).items()})
    subject = read_codes(rows[names.id])[0]
    if looks_like_dates(rows[names.start]):
        options = {"time_unit": "days"} | options
    start, stop = _times(rows, names, subject, options.get("date_format"))
    order = np.lexsort([stop, start, subject])
    rows, subject, start, stop = rows.iloc[order], subject[order], start[order], stop[order]
    first, last = np.diff(subject, prepend=-1) > 0, np.diff(subject, append=len(rows)) > 0
    _refuse_broken(rows, names, start, stop, first)
    _refuse_early_events(rows[names.event], last, options.get("censored", 0), attributes.get("value_labels", {}))

    subjects = rows[first].copy()
    subjects[names.start], subjects[names.stop] = start[first], stop[last]
    subjects[names.event] = rows[names.event][last].array
    arguments = {"time": names.stop, "event": names.event, "treatment": names.treatment, "id": names.id}
    if start[first].any():
        arguments["entry"] = names.start
    else:
        subjects = subjects.drop(columns=names.start)
    switches = changes(subject, pd.DataFrame({"arm": read_codes(rows[names.treatment])[0]}))[:, 0]
    notes = [*attributes.get("notes", []), f"{len(rows):,} intervals were read as {first.sum():,} subjects."]
    if switches.any() and strategy == "initial":
        notes.append(f"{len(np.unique(subject[switches])):,} subjects changed arm, and count in their first one.")
    elif switches.any():
        subjects[_DEVIATION] = pd.Series(start).where(switches).groupby(subject).min().to_numpy()
        arguments["deviation"] = _DEVIATION

    measured = _measured(rows, names, options)
    changed = changes(subject, measured.mask(measured.apply(is_blank)).groupby(subject).ffill())
    if changed.any():
        # A table may be cut anywhere, so only a change is a visit; or a row at the very exit, which no cut makes.
        is_visit = changed.any(1) | ((start == stop) & last & ~first)
        visits = measured.loc[is_visit, changed.any(0)]
        visits.insert(0, names.start, start[is_visit])
        visits.insert(0, names.id, rows[names.id][is_visit])
        arguments |= {"visits": visits, "visit_time": names.start}
    subjects.attrs = attributes | {"notes": notes}
    return subjects.sort_index().reset_index(drop=True), arguments | options


def _times(
    rows: pd.DataFrame, names: IntervalColumns, subject: np.ndarray, date_format: str | None
) -> tuple[np.ndarray, np.ndarray]:
    """[row] each. Dates count in days from the subject's first start."""
    if looks_like_dates(rows[names.start]):
        length = read_dates(rows[names.start], rows[names.stop], date_format)
        calendar = _calendar_days(rows[names.start], date_format)
        start = calendar - pd.Series(calendar).groupby(subject).transform("min").to_numpy()
        stop = start + length
    else:
        start, stop = read_time(rows[names.start]), read_time(rows[names.stop])
    start, stop = without_rounding(np.append(start, stop)).reshape(2, -1)
    refuse_rows(rows[names.stop], stop < start, f"is before {names.start!r}, so the interval is reversed,")
    return start, stop


def _calendar_days(dates: pd.Series, date_format: str | None) -> np.ndarray:
    """[row]: the days since the first row's date."""
    origin = pd.Series(dates.iloc[0], index=dates.index, name="the first date")
    return follow_up_days(origin, dates, date_format).to_numpy(dtype=float)


def _refuse_broken(
    rows: pd.DataFrame, names: IntervalColumns, start: np.ndarray, stop: np.ndarray, first: np.ndarray
) -> None:
    column, previous = rows[names.start], np.roll(stop, 1)
    remedy = "Each of a subject's intervals must start where the one before it stops."
    refuse_rows(column, ~first & (start < previous), "overlaps the subject's previous interval", remedy)
    remedy += " Close the gap if the subject was watched in it, or end follow-up there."
    refuse_rows(column, ~first & (start > previous), "leaves a gap after the subject's previous interval", remedy)


def _refuse_early_events(status: pd.Series, last: np.ndarray, censored: Any, value_labels: dict[Any, Any]) -> None:
    """Only a subject's last interval can end in an event. An earlier one has a code for censoring, or none."""
    codes, labels = factorize(status)
    own_labels = value_labels.get(status.name, {})
    harmless = [find_label(labelled(code, labels, own_labels), labels) for code in as_list(censored) or [0]]
    early = ~last & ~is_blank(status) & ~np.isin(codes, [place for place in harmless if place is not None])
    remedy = (
        "Only the first event is studied: keep each subject's intervals up to it. If that code means no event, add it "
        "to censored=."
    )
    refuse_rows(status, early, "has an event before the subject's last interval", remedy)


def _measured(rows: pd.DataFrame, names: IntervalColumns, options: dict[str, Any]) -> pd.DataFrame:
    """The columns that may be covariates. Those of the design are refused if they change."""
    design = [options.get(role) for role in ("weights", "clusters", "folds")]
    if not all(isinstance(name, Hashable) and not hasattr(name, "to_numpy") for name in design):
        raise ConfigError("from_intervals takes weights, clusters and folds only as the names of columns.")
    fixed = find_columns(rows, [name for name in design if name is not None], "a column of the design")
    subject = read_codes(rows[names.id])[0]
    for name in fixed:
        changed = changes(subject, rows[[name]])[:, 0]
        refuse_rows(rows[name], changed, "changes within a subject", "Give each subject one value.")
    named = find_columns(rows, options.get("covariates"), "a covariate")
    others = [name for name in rows.columns if name not in [*vars(names).values(), *fixed]]
    excluded = find_columns(rows, options.get("exclude"), "exclude")
    return rows[[name for name in (others if options.get("covariates") is None else named) if name not in excluded]]
