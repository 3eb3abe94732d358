"""What a table says about itself: the labels of its columns and codes, its endpoint, and its unit of time."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import pandas as pd

from torchtmle.data.columns import as_numbers
from torchtmle.data.labels import plain
from torchtmle.ingest.roles import Roles
from torchtmle.ingest.tables import is_adam_table

# After a number, as in "within 30 days", a unit belongs to the endpoint's definition and not to its column.
_UNIT = re.compile(r"(?<![a-z\d])(?<!\d[ _-])(hours|days|weeks|months|years)(?![a-z])", re.I)


def read_labels(
    frame: pd.DataFrame, roles: Roles, covariates: Iterable[str], attributes: Sequence[Mapping[Any, Any]]
) -> dict[str, Any]:
    """The words for the columns in use, as plain content. Of several tables' `attributes`, the last counts most.

    Returns
    -------
    dict
        "columns" maps names to labels, and "values" names to the labels of codes, which are text too. "endpoint" is
        CDISC's PARAM, and "time_unit" the unit that the data state; either may be None.
    """
    used = {str(name) for names in roles.columns.values() for name in names} | set(covariates)
    columns, values = dict[str, str](), dict[str, dict[str, str]]()
    for given in attributes:
        for name, label in given.get("variable_labels", {}).items():
            if str(name) in used and _text(label):
                columns[str(name)] = _text(label)
        for name, labels in given.get("value_labels", {}).items():
            if str(name) in used and not _holds_labels(frame, name, labels):
                values[str(name)] = {str(plain(code)): _text(label) for code, label in labels.items() if _text(label)}
    time, endpoint = str(roles.ends[0]), None
    unit = unit_in(columns.get(time, "")) or unit_in(time)
    if time == "_t" and "_d" in used:
        unit = unit_in(_label_of_twin(frame, "_t", attributes[-1]))
        columns["_d"] = _label_of_twin(frame, "_d", attributes[-1]) or columns.get("_d", "_d")
    if is_adam_table(frame) and time.upper() == "AVAL":
        standard = {str(name).upper(): name for name in frame.columns}
        endpoint = _only_text(frame, standard.get("PARAM"))
        stated = _only_text(frame, standard.get("AVALU")) or ""
        unit = unit_in(f"{stated}s") or stated.lower() or unit_in(endpoint or "") or unit or _days(frame, standard)
    # These labels are the same in every table of their layout, and say nothing of this one.
    if time == "_t" or (time.upper() == "AVAL" and columns.get(time, "").casefold() in ("", "analysis value")):
        columns[time] = "Time"
    return {"columns": columns, "values": values, "endpoint": endpoint, "time_unit": unit}


def unit_in(text: str) -> str | None:
    """The unit of time that a name or label states, if it states just one."""
    found = {unit.lower() for unit in _UNIT.findall(text)}
    return found.pop() if len(found) == 1 else None


def _text(label: object) -> str:
    return "" if label is None else " ".join(str(label).split())


def _holds_labels(frame: pd.DataFrame, name: Hashable, labels: Mapping[Any, Any]) -> bool:
    """Whether labels have replaced the column's codes already. One such as "2" must not be read as a code again."""
    if name not in frame.columns or pd.api.types.is_numeric_dtype(frame[name]):
        return False
    return set(map(str, frame[name].dropna().unique())) <= set(map(str, labels.values()))


def _label_of_twin(frame: pd.DataFrame, name: str, attributes: Mapping[Any, Any]) -> str:
    """The label of the one column that `stset` copied to `name`, perhaps with its codes as labels; or nothing."""
    twins = []
    for other, label in attributes.get("variable_labels", {}).items():
        if other in frame.columns and not str(other).startswith("_"):
            codes = {text: code for code, text in attributes.get("value_labels", {}).get(other, {}).items()}
            values = frame[other].astype(object).map(codes) if codes else frame[other]
            if (as_numbers(values) == as_numbers(frame[name])).all():
                twins.append(_text(label))
    return twins[0] if len(twins) == 1 else ""


def _only_text(frame: pd.DataFrame, name: Hashable | None) -> str | None:
    found = [] if name is None else frame[name].dropna().unique()
    return (_text(found[0]) or None) if len(found) == 1 else None


def _days(frame: pd.DataFrame, standard: dict[str, Hashable]) -> str | None:
    """Return 'days' if AVAL is the distance between the table's two dates, counting the first day or not."""
    if not {"STARTDT", "ADT"} <= set(standard):
        return None
    start, end = (
        pd.to_datetime(frame[standard[name]].astype(str), format="ISO8601", errors="coerce", utc=True)
        for name in ("STARTDT", "ADT")
    )
    extra = (as_numbers(frame[standard["AVAL"]]) - (end - start).dt.days).dropna()
    return "days" if len(extra) and extra.isin([0, 1]).all() else None
