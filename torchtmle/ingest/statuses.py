"""Blanks in a status column: which of them are harmless, and which go with another column."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from torchtmle.data.columns import as_list, is_blank, refuse_rows
from torchtmle.data.doubts import Doubt
from torchtmle.data.labels import Label, factorize, find_label

ValueLabels = Mapping[Hashable, Mapping[Any, str]]
_REMEDY = (
    "If that is a competing event, leaving those rows out would overstate the risk: make it a cause, by listing both "
    'columns in event=. If a blank means censored, add "" to censored=.'
)


def labelled(code: Any, labels: list[Label], value_labels: Mapping[Any, str]) -> Any:
    """The label that the file gave to `code`, if the column holds labels in place of codes; else `code`."""
    place = find_label(code, list(value_labels))
    return code if place is None or find_label(code, labels) is not None else list(value_labels.values())[place]


def has_code(column: pd.Series, wanted: Any, value_labels: ValueLabels) -> np.ndarray:
    """[row]: whether it holds one of the `wanted` codes, of which "" stands for a blank."""
    (codes, labels), own = factorize(column), value_labels.get(column.name, {})
    places = [find_label(labelled(code, labels, own), labels) for code in as_list(wanted)]
    return np.isin(codes, [one for one in places if one is not None]) | (is_blank(column) & ("" in as_list(wanted)))


def has_event(column: pd.Series, censored: Any, value_labels: ValueLabels) -> np.ndarray:
    return ~is_blank(column) & ~has_code(column, censored, value_labels)


def unknown_statuses(
    frame: pd.DataFrame, ends: Sequence[Hashable], events: Sequence[Hashable], censored: Any, value_labels: ValueLabels
) -> dict[Hashable, np.ndarray]:
    """For each of the `events`, its blanks: but not where another event came at that time, or if blanks are a code."""
    unknown = {name: is_blank(frame[name]) & ("" not in as_list(censored)) for name in events}
    for end, name in zip(ends, events, strict=True):
        for other_end, other in zip(ends, events, strict=True) if unknown[name].any() else ():
            at_once = frame[end].astype(object).eq(frame[other_end].astype(object)).to_numpy()
            unknown[name] &= ~(has_event(frame[other], censored, value_labels) & at_once)
    return unknown


def refuse_unknown(frame: pd.DataFrame, name: Hashable, unknown: np.ndarray) -> None:
    found = _goes_with(frame, name, unknown)
    remedy = f"It is blank {found}. {_REMEDY}" if found else "Correct or remove them."
    refuse_rows(frame[name], unknown, "is missing", remedy)


def unknown_doubts(frame: pd.DataFrame, unknown: dict[Hashable, np.ndarray]) -> list[Doubt]:
    """For when rows with an unknown status are left out."""
    found = {str(name): _goes_with(frame, name, rows) for name, rows in unknown.items()}
    return [
        Doubt(name, f"Column {name!r} is blank {where}, and those subjects were left out.", _REMEDY)
        for name, where in found.items()
        if where
    ]


def _goes_with(frame: pd.DataFrame, name: Hashable, blank: np.ndarray) -> str:
    """Such as "wherever 'death' is 1": values that hardly occur but with a blank, which chance cannot explain."""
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
