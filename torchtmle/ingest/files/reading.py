"""What the readers of all formats share: raw cells, tidy text, the user's options, notes and value labels."""

from __future__ import annotations

import importlib
import re
import unicodedata
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from torchtmle.compute.shared import taken_warnings
from torchtmle.data.notes import Notes
from torchtmle.errors import ConfigError, DataError, nearest

TEXT_DTYPE = "string[pyarrow]"
INVISIBLE = re.compile(r"[\u200b\u200e\u200f\u2060\ufeff\u00ad]|\x1b\[[0-9;]*m|_x000D_")
T = TypeVar("T")


@dataclass(frozen=True)
class RawTable:
    """Cells as text, empty where blank, indexed by the line or row number that an editor shows.

    Attributes
    ----------
    cells : pandas.DataFrame
        The text of every cell.
    unit : str
        What messages call an entry of the index: "line" or "row".
    widths : pandas.Series, optional
        The number of fields on each line of a text file.
    stored : pandas.DataFrame, optional
        The numbers and dates that a workbook stores as such, None in the other cells.
    delimiter : str, optional
        The delimiter of a text file.
    """

    cells: pd.DataFrame
    unit: str
    widths: pd.Series | None = None
    stored: pd.DataFrame | None = None
    delimiter: str | None = None


def tidy(text: str) -> str:
    """Remove from `text` the differences that a reader cannot see, such as double spaces and invisible characters."""
    return " ".join(unicodedata.normalize("NFC", INVISIBLE.sub("", text)).split())


def tidy_column(column: pd.Series) -> pd.Series:
    """Apply `tidy`, visiting only the distinct values that could need it."""
    column = column.astype(TEXT_DTYPE).fillna("").str.strip()
    odd = column.str.contains(r"[^ -~]|  |_x000D_").to_numpy(bool)
    if odd.any():
        column[odd] = column[odd].map({value: tidy(value) for value in column[odd].unique()}).to_numpy(object)
    return column


def padded(rows: Sequence[Sequence[object]], numbers: Sequence[int]) -> pd.DataFrame:
    """Rows of any lengths as a frame of objects, filled up with None."""
    width = max(map(len, rows))
    full = [row if len(row) == width else (*row, *[None] * (width - len(row))) for row in rows]
    return pd.DataFrame(np.array(full, dtype=object), index=numbers, dtype=object)


def text_cells(rows: Sequence[Sequence[str]], numbers: Sequence[int]) -> pd.DataFrame:
    """Tidy cells from rows of any lengths."""
    return padded(rows, numbers).apply(tidy_column)


def listing(items: Iterable[object], most: int = 5) -> str:
    """The first few items, for a message."""
    shown = [repr(str(item)[:60]) if isinstance(item, str) else str(item) for item in items]
    return ", ".join(shown[:most]) + (f" and {len(shown) - most} more" if len(shown) > most else "")


@dataclass(frozen=True)
class Reading:
    """One file being read: the user's options, and what the reader has to say beside the values."""

    file: Path
    encoding: str | None = None
    object_name: str | None = None
    notes: Notes = field(default_factory=Notes)
    variable_labels: dict[str, str] = field(default_factory=dict)
    value_labels: dict[str, dict[Any, str]] = field(default_factory=dict)
    time_units: dict[str, str] = field(default_factory=dict)

    def attributes(self) -> dict[str, Any]:
        """Return what the frame's `attrs` hold."""
        found = {name: getattr(self, name) for name in ("variable_labels", "value_labels", "time_units")}
        return self.notes.to_content() | {name: labels for name, labels in found.items() if labels}

    def label_variable(self, column: str, label: Any) -> None:
        if isinstance(label, str) and tidy(label):
            self.variable_labels[tidy(column)] = tidy(label)

    def label_values(self, column: str, labels: Mapping[Any, str]) -> None:
        if labels:
            self.value_labels[tidy(column)] = {
                int(code) if isinstance(code, float) and code.is_integer() else code: tidy(str(label))
                for code, label in labels.items()
            }


def require(module: str, file: Path) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise DataError(
            f"reading {file.suffix} files needs {module}, from the extra `formats`. Run "
            'pip install ".[formats]" in the torchtmle checkout.'
        ) from error


@contextmanager
def heeding_warnings(harmless: str | None = None, remedy: str = "Save it again, or as .csv.") -> Iterator[None]:
    """Refuse the file if a library warns about it, unless the warning starts with the pattern `harmless`."""
    with taken_warnings(lambda warning: issubclass(warning.category, UserWarning)) as taken:
        yield
    for message in (str(warning.message) for warning in taken):
        if harmless is None or not re.match(harmless, message):
            raise DataError(f"the file cannot be read faithfully ({message[:200].rstrip('.')}). {remedy}")


def choose_object(objects: Mapping[str, T], kind: str, reading: Reading) -> T:
    """The table that the user named, or the only one. `kind` is what the format calls a table."""
    if reading.object_name is not None:
        if reading.object_name not in objects:
            raise ConfigError(
                f"The file has no {kind} {reading.object_name!r}. {nearest(reading.object_name, objects)}"
            )
        return objects[reading.object_name]
    if len(objects) > 1:
        raise DataError(f"the file holds the {kind}s {listing(objects, 20)}. Give `object` to say which to read.")
    ((name, only),) = objects.items()
    reading.notes.add(f"Read {name!r}, the only {kind} in the file.", "routine")
    return only


def mask_declared(
    codes: pd.Series, ranges: list[tuple[Any, Any]], labels: Mapping[Any, str], reading: Reading
) -> tuple[pd.Series, Mapping[Any, str]]:
    """Remove from `codes` and `labels` the codes that the file declares missing: those in the closed `ranges`."""
    for low, high in ranges:
        if (declared := codes.between(low, high)).any():
            found = listing(codes[declared].unique())
            reading.notes.add(f"In column {codes.name!r}, read {found} as missing, as the file declares.")
            codes = codes.mask(declared)
        labels = {code: label for code, label in labels.items() if not low <= code <= high}
    return codes, labels


def apply_labels(codes: pd.Series, labels: Mapping[Any, str], reading: Reading) -> pd.Series:
    """The labels, in the order of their codes, if every value has one; else the codes."""
    reading.label_values(str(codes.name), labels)
    unlabelled = [code for code in codes.dropna().unique() if code not in labels and code != ""]
    if unlabelled:
        reading.notes.add(f"Column {codes.name!r} keeps its codes, as some have no label: {listing(unlabelled)}.")
        return codes
    # Labels of Stata's and SAS's missing codes have letters as keys, and name no level.
    is_text = not pd.api.types.is_numeric_dtype(codes)
    ordered = [labels[code] for code in sorted(code for code in labels if isinstance(code, str) == is_text)]
    levels = list(dict.fromkeys(ordered))
    if len(levels) < len(ordered):
        reading.notes.add(f"In column {codes.name!r}, codes that share a label became one level.")
    return codes.map(labels).astype(pd.CategoricalDtype(levels))
