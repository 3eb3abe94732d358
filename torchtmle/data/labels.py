"""The user's labels for arms, causes and levels."""

from __future__ import annotations

import re
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from torchtmle.errors import ConfigError, nearest

Label = bool | int | float | str


def plain(value: Any) -> Label:
    """A label as a plain Python value; a whole float is an integer, so that 1.0 and 1 are one label."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and value.is_integer():
        return int(value)
    return value if isinstance(value, bool | int | float | str) else str(value)


def factorize(column: pd.Series) -> tuple[np.ndarray, list[Label]]:
    """Each row's code (-1 if missing) and the labels that occur: sorted, or in a categorical's own order."""
    if column.dtype == "float64":
        # This gives what the code below does, but is quick where a measurement has a label for each row.
        codes, values = pd.factorize(column, sort=True)
        return codes, [int(value) if value.is_integer() else value for value in values.tolist()]
    codes, values = pd.factorize(column, sort=isinstance(column.dtype, pd.CategoricalDtype))
    found = [plain(value) for value in values]
    # The number 1 and the text "1" in one column are one label.
    by_text = {str(label): label for label in found}
    labels = list(by_text.values())
    if not isinstance(column.dtype, pd.CategoricalDtype):
        labels.sort(key=lambda label: (isinstance(label, str), label))
    place = {str(label): index for index, label in enumerate(labels)}
    return np.array([*(place[str(label)] for label in found), -1])[codes], labels


def matching_codes(*columns: pd.Series, spelling: bool) -> list[np.ndarray]:
    """Code each column so that equal labels have equal codes: 7, 7.0 and "7" are one, and a blank is -1.

    With `spelling`, so are labels that differ only in case, outer spaces or leading zeros.
    """
    ends = np.cumsum([len(column) for column in columns])[:-1]
    if all(pd.api.types.is_any_real_numeric_dtype(one) and one.dtype == columns[0].dtype for one in columns):
        return np.split(pd.factorize(pd.concat(columns), sort=True)[0], ends)
    codes, labels = factorize(pd.concat([column.astype(object) for column in columns]))
    keys = [_spelt(label) if spelling else str(label) for label in labels]
    merged = pd.factorize(pd.Series([key if key.strip() else None for key in keys], dtype=object))[0]
    return np.split(np.append(merged, -1)[codes], ends)


def matching_ids(first: pd.Series, second: pd.Series) -> list[np.ndarray]:
    """Give matching codes to two columns of identifiers.

    Their spelling is ignored, unless that would make two subjects of the `first` column one.
    """
    exact, loose = (matching_codes(first, second, spelling=spelling) for spelling in (False, True))
    stay_apart = len(np.unique(loose[0])) == len(np.unique(exact[0]))
    return loose if stay_apart and not np.isin(exact[1], exact[0]).all() else exact


def respelt_ids(ids: pd.Series, times: pd.Series) -> pd.Series:
    """Give each id its first spelling, in a table with several rows for a subject.

    Two spellings that both have a row at one of the `times` are two subjects, and then all stay as they are.
    """
    if pd.api.types.is_numeric_dtype(ids):
        return ids
    exact, loose = (matching_codes(ids, spelling=spelling)[0] for spelling in (False, True))
    if exact.max() == loose.max():
        return ids
    rows = pd.DataFrame({"loose": loose, "time": factorize(times)[0], "exact": exact}).drop_duplicates()
    if rows.duplicated(["loose", "time"]).any():
        return ids
    _, first, place = np.unique(loose, return_index=True, return_inverse=True)
    return ids.iloc[first[place]].set_axis(ids.index)


def _spelt(label: Label) -> str:
    """Fold a label and drop its leading zeros. Digits stay text, since a long id would lose some as a float."""
    return re.sub(r"^0*(\d+)(\.0*)?$", r"\1", folded(label))


def find_label(wanted: Any, labels: Sequence[Hashable]) -> int | None:
    """Where `wanted` stands among `labels`: by value, else as text, else ignoring case and spaces, else as a number."""
    wanted = plain(wanted)
    for matches in (
        [label == wanted for label in labels],
        [str(label) == str(wanted) for label in labels],
        [folded(label) == folded(wanted) for label in labels],
        [_as_number(label) == _as_number(wanted) for label in labels],
    ):
        if sum(matches) == 1:
            return matches.index(True)
    return None


def label_index(wanted: Any, labels: Sequence[Label], what: str) -> int:
    """Find the place of `wanted` as `find_label` does, and refuse a label that is not there."""
    index = find_label(wanted, labels)
    if index is None:
        raise ConfigError(f"There is no {what} {plain(wanted)!r}. {nearest(wanted, labels)}")
    return index


def folded(label: Hashable) -> str:
    """The label without letter case and outer spaces."""
    return str(label).strip().casefold()


def _as_number(label: Any) -> float:
    """The number that the label spells, such as 0 for "0.0"; else NaN, which equals nothing."""
    try:
        return float(label)
    except (ValueError, OverflowError):
        return float("nan")
