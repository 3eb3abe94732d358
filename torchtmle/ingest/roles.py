"""What the user said about the table, and which of its columns therefore plays which role."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from torchtmle.data.columns import Problems, as_list, as_numbers, find_column, find_columns, in_row_order
from torchtmle.data.labels import folded
from torchtmle.data.notes import TOPICS
from torchtmle.errors import ConfigError
from torchtmle.ingest.dates import Calendar
from torchtmle.ingest.tables import is_stset

DESIGN = ("weights", "clusters", "folds")


@dataclass(frozen=True, eq=False)
class Switches:
    """The changes of arm after baseline, with an entry for each change.

    `row` is the label of the subject's row in the table, and `arm` is the new arm as the table spells it.
    """

    row: np.ndarray
    time: np.ndarray
    arm: pd.Series


@dataclass(frozen=True, kw_only=True)
class Request:
    """The arguments of `SurvivalData`, which explains each, and two things that are learnt on the way.

    Those are the `switches` that a long table shows, and the `composites`: recurrent causes, each with the terminal
    codes that `causes` pools into it.
    """

    time: Any
    event: Any
    treatment: Hashable
    covariates: Any
    censored: Any
    reference: Any
    weights: Any
    clusters: Any
    folds: Any
    missing: str
    start: Hashable | None
    end: Any
    date_format: str | None
    time_unit: str | None
    strata: Any
    settled: Any
    id: Hashable | None
    exclude: Any
    categorical: Any
    causes: Mapping[Any, Any] | None
    drop_incomplete: bool
    join: Any
    entry: Hashable | None
    landmark: float | None
    visits: Any
    visit_time: Hashable | None
    deviation: Hashable | None
    planned_end: Any
    administrative: Any
    treatment_start: Hashable | None
    recurrences: Any
    recurrence_time: Hashable | None
    recurrence_cause: Hashable | None
    recurrence_count: Hashable | None
    nonfatal: Any
    switches: Switches | None = None
    composites: Mapping[Any, list[Any]] | None = None


@dataclass(frozen=True)
class Roles:
    """Labels of the frame's columns.

    Attributes
    ----------
    columns
        The columns of each role that is filled. Only "time" or "end", "event" and "strata" can have several.
    candidates
        The covariates that were named, or else every column without a role; less those `excluded`.
    others
        Every column without a role, or that is a covariate too.
    """

    columns: dict[str, list[Hashable]]
    candidates: list[Hashable]
    others: list[Hashable]
    excluded: list[Hashable]
    categorical: list[Hashable]
    settled: tuple[str, ...]

    @property
    def ends(self) -> list[Hashable]:
        """The columns that say when follow-up ended, one for each event column."""
        return self.columns.get("time") or self.columns["end"]

    @property
    def names(self) -> dict[str, str]:
        return {role: ", ".join(map(str, labels)) for role, labels in self.columns.items()}


def design_of(request: Request) -> dict[str, Any]:
    return {role: getattr(request, role) for role in DESIGN}


def attach_design(frame: pd.DataFrame, asked: dict[str, Any], keys: np.ndarray) -> dict[str, Hashable]:
    """Name the columns of weights, clusters and folds. Any that was given as values is added to `frame`."""
    design = {role: given for role, given in asked.items() if given is not None}
    for role, given in design.items():
        if isinstance(given, Hashable) and not hasattr(given, "to_numpy"):
            continue
        if np.shape(given) != (len(frame),):
            raise ConfigError(
                f"{role} must name a column, or hold {len(frame)} values, one a row; got shape {np.shape(given)}."
            )
        values, name = np.asarray(in_row_order(given, keys)), getattr(given, "name", None)
        # A column handed over as frame["w"] has that role, and must not stay behind as a covariate.
        is_own = name in frame.columns and pd.Series(values).equals(pd.Series(np.asarray(frame[name])))
        design[role] = name if is_own else f"({role})"
        frame[design[role]] = values
    return design


def find_roles(frame: pd.DataFrame, request: Request, design: dict[str, Hashable]) -> Roles:
    problems = Problems()
    with problems.noted():
        columns = follow_up_columns(frame, request)
    with problems.noted():
        excluded = find_columns(frame, request.exclude, "exclude")
    with problems.noted():
        covariates = find_columns(frame, request.covariates, "a covariate")
    problems.refuse()
    if request.id is not None:
        columns["id"] = [find_column(frame, request.id, "id")]
    for role, labels in columns.items():
        # The time of entry is known at entry, and may well be a confounder, as age is. So is the planned end.
        for name in set(labels) & set(covariates) if role not in ("entry", "planned_end") else ():
            raise ConfigError(f"Column {name!r} is the {role} column and cannot also be a covariate.")
    columns |= {role: [find_column(frame, name, role)] for role, name in design.items()}
    taken = {name for labels in columns.values() for name in labels} - set(covariates)
    repeated = set(frame.columns[frame.columns.duplicated()])
    others = [name for name in frame.columns if name not in taken]
    if request.covariates is None:
        covariates = [find_column(frame, name, "a covariate") if name in repeated else name for name in others]
    if strata := find_columns(frame, request.strata, "strata"):
        columns["strata"] = strata
    settled = [name if name in TOPICS else find_column(frame, name, "settled") for name in as_list(request.settled)]
    return Roles(
        columns=columns,
        candidates=[name for name in covariates if name not in excluded],
        others=[name for name in others if name not in repeated],
        excluded=excluded,
        categorical=find_columns(frame, request.categorical, "categorical"),
        settled=tuple(map(str, settled)),
    )


def calendar_of(frame: pd.DataFrame, request: Request) -> Calendar:
    """The `Calendar` that turns dates into times of follow-up for the rows of `frame`."""
    if request.start is None:
        return Calendar()
    ends = tuple(frame[name] for name in find_columns(frame, request.end, "end"))
    return Calendar(frame[find_column(frame, request.start, "start")], ends, request.date_format)


def follow_up_columns(frame: pd.DataFrame, request: Request) -> dict[str, list[Hashable]]:
    """Find, by role, the columns that say in which arm, from when to when, and to what end subjects were followed."""
    if (request.start is None) != (request.end is None):
        raise ConfigError("Give both start and end, or neither.")
    given = {"time": request.time} if request.start is None else {"start": request.start, "end": request.end}
    given |= {"event": request.event, "treatment": request.treatment}
    present = set(map(folded, frame.columns))
    if (
        is_stset(frame)
        and (given.get("time"), given["event"]) == ("time", "event")
        and not {"time", "event"} <= present
    ):
        given |= {"time": "_t", "event": "_d"}
    if request.entry is not None:
        given["entry"] = request.entry
    elif given.get("time") == "_t" and is_stset(frame) and (as_numbers(frame["_t0"]) > 0).any():
        given["entry"] = "_t0"
    if request.deviation is not None:
        given["deviation"] = request.deviation
    if isinstance(request.planned_end, str):
        given["planned_end"] = request.planned_end
    if isinstance(request.administrative, Mapping):
        given["reason"] = list(request.administrative)
    problems, columns = Problems(), dict[str, list[Hashable]]()
    for role, names in given.items():
        for name in names if isinstance(names, list) else [names]:
            with problems.noted():
                columns.setdefault(role, []).append(find_column(frame, name, role))
        columns.setdefault(role, [])
    problems.refuse()
    ends = "time" if "time" in columns else "end"
    if len(columns[ends]) != len(columns["event"]) or not columns["event"]:
        raise ConfigError(
            f"{ends} and event must list equally many columns; got {given[ends]!r} and {given['event']!r}."
        )
    for role in ("start", "treatment", "entry"):
        if role in columns and len(columns[role]) != 1:
            raise ConfigError(f"{role} must be one column; got {given[role]!r}.")
    # Several events may share one time column.
    distinct = {role: names for role, names in columns.items() if role not in ("deviation", "planned_end", "reason")}
    labels = [name for role, names in distinct.items() for name in (set(names) if role == ends else names)]
    if len(set(labels)) < len(labels):
        raise ConfigError(f"Each role needs a column of its own; got {given}.")
    return columns
