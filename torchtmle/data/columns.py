"""Finding the user's columns, checking those that hold numbers, and matching rows by their index."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from torchtmle.data.labels import Label, factorize, folded
from torchtmle.errors import ConfigError, DataError, LimitError, nearest

_MOST_SHOWN = 30
# The name of an index that holds places in the user's table.
ROW = "row of the table"


class DataOrLimitError(DataError, LimitError):
    """Whoever catches either kind for one problem still catches it beside others."""


class Problems:
    """Gathers the errors of checks that do not depend on each other."""

    def __init__(self) -> None:
        self._errors: list[DataError | LimitError] = []

    def __bool__(self) -> bool:
        return bool(self._errors)

    @contextmanager
    def noted(self) -> Iterator[None]:
        """Keep an error about the data that ends the block, and go on after the block."""
        try:
            yield
        except (DataError, LimitError) as error:
            self._errors += getattr(error, "problems", [error])

    @contextmanager
    def fatal(self) -> Iterator[None]:
        """Keep an error about the data, and raise all that were kept: the block is a step that later checks need."""
        before = len(self._errors)
        with self.noted():
            yield
        if len(self._errors) > before:
            self.refuse()

    def refuse(self) -> None:
        """Raise the errors that were kept, if any, as one."""
        errors = list({str(error): error for error in self._errors}.values())
        if len(errors) == 1:
            raise errors[0]
        if errors:
            lines = [f"- {error}" for error in errors[:_MOST_SHOWN]] + ["- and more."] * (len(errors) > _MOST_SHOWN)
            kind = DataOrLimitError if any(isinstance(one, LimitError) for one in errors) else DataError
            several = kind("\n".join([f"The data have {len(errors)} problems.", *lines]))
            vars(several)["problems"] = errors
            raise several


def find_column(frame: pd.DataFrame, name: Hashable, role: str) -> Hashable:
    """The column called `name`, or the only one that differs from it in letter case or outer spaces alone."""
    if not isinstance(name, Hashable):
        raise ConfigError(f"{role} must be the name of a column; got a {type(name).__name__}.")
    matches = [column for column in frame.columns.tolist() if column == name]
    matches = matches or [column for column in frame.columns if folded(column) == folded(name)]
    if len(matches) > 1:
        raise DataError(f"{role}={name!r} matches {len(matches)} columns. Give each column a name of its own.")
    if not matches:
        raise DataError(f"There is no column {name!r} (given as {role}). {nearest(name, frame.columns)}")
    return matches[0]


def find_columns(frame: pd.DataFrame, names: Any, role: str) -> list[Hashable]:
    """The columns that None, one name or a list of names stands for, each once."""
    problems, found = Problems(), []
    for name in as_list(names):
        with problems.noted():
            found.append(find_column(frame, name, role))
    problems.refuse()
    return list(dict.fromkeys(found))


def named_columns(frame: pd.DataFrame, names: Any) -> list[Hashable]:
    """Find the columns that `names` stands for, and skip the names that `frame` lacks."""
    present = {folded(name) for name in frame.columns}
    return find_columns(frame, [name for name in as_list(names) if folded(name) in present], "a column")


def numbered(frame: pd.DataFrame) -> pd.DataFrame:
    """Index the frame by each row's place in the user's table, unless it has that index already."""
    return frame if frame.index.name == ROW else frame.set_axis(pd.RangeIndex(len(frame), name=ROW))


def as_list(value: Any) -> list[Any]:
    """Make a list of any value: None has no items, and a single value is one item."""
    if value is None:
        return []
    return list(value) if pd.api.types.is_list_like(value) else [value]


def refuse_rows(column: pd.Series, bad: np.ndarray, problem: str, remedy: str = "Correct or remove them.") -> None:
    """Raise if any row is `bad`, naming the column and the first such rows (counted from 1) with their values."""
    rows = np.flatnonzero(bad)
    if len(rows):
        # Where rows have been left out or sorted, the index still has their places in the user's table.
        rows = rows[np.argsort(column.index[rows], kind="stable")] if column.index.name == ROW else rows
        places = column.index[rows[:5]] if column.index.name == ROW else rows[:5]
        values = column.iloc[rows[:5]].tolist()
        shown = ", ".join(f"row {place + 1} ({value!r})" for place, value in zip(places, values, strict=True))
        raise DataError(f"Column {column.name!r} {problem} in {len(rows)} of {len(column)} rows: {shown}. {remedy}")


def is_blank(column: pd.Series) -> np.ndarray:
    """Which rows are missing, or hold only spaces."""
    blank = column.isna().to_numpy()
    if pd.api.types.is_numeric_dtype(column):
        return blank
    spaces = [value for value in column.dropna().unique() if isinstance(value, str) and not value.strip()]
    return blank | column.isin(spaces).to_numpy()


def as_numbers(column: pd.Series) -> np.ndarray:
    """Floats, with NaN for whatever is not a number. Durations are in days."""
    if pd.api.types.is_timedelta64_dtype(column):
        column = column / pd.Timedelta(days=1)
    elif not pd.api.types.is_numeric_dtype(column):
        column = pd.to_numeric(column.astype(object), errors="coerce")
    return column.to_numpy(dtype=float, na_value=np.nan)


def as_typed(numbers: np.ndarray) -> np.ndarray:
    """Undo single precision, which turns 1.3 into 1.2999999523. Numbers that never were in it come back as they are.

    Most distinct values must be those of a decimal with six digits or fewer, as few are that were computed.
    """
    with np.errstate(all="ignore"):
        single, is_fraction = numbers.astype(np.float32), numbers % 1 > 0
        if not is_fraction.any() or (single != numbers)[is_fraction].any():
            return numbers
        distinct, codes = np.unique(single[is_fraction], return_inverse=True)
    # NumPy writes the shortest decimal that gives the same single again.
    glance = distinct[:: max(1, len(distinct) // 200)].astype(str).astype(float)
    if np.mean([float(f"{value:.6g}") == value for value in glance]) < 0.5:
        return numbers
    typed = numbers.copy()
    typed[is_fraction] = distinct.astype(str).astype(float)[codes]
    return typed


def read_codes(column: pd.Series) -> tuple[np.ndarray, list[Label]]:
    """Codes and labels of a column that must be complete."""
    refuse_rows(column, is_blank(column), "is missing")
    return factorize(column)


def non_negative(column: pd.Series) -> np.ndarray:
    """The column as floats, refused unless every row is a finite number of at least 0."""
    values, blank, problems = as_numbers(column), is_blank(column), Problems()
    faults = {"is missing": blank, "is not a number": np.isnan(values) & ~blank, "is infinite": np.isinf(values)}
    for fault, rows in (faults | {"is negative": (values < 0) & np.isfinite(values)}).items():
        with problems.noted():
            refuse_rows(column, rows, fault)
    problems.refuse()
    return values


def row_keys(index: pd.Index) -> np.ndarray:
    """A digest of each row's label. It can be stored whatever the labels are, and does not spell out an identifier."""
    if pd.api.types.is_integer_dtype(index) and not index.hasnans:
        index = index.astype("int64")
    return pd.util.hash_pandas_object(index).to_numpy()


def in_row_order(values: Any, keys: np.ndarray | None) -> Any:
    """A Series or frame in the order of `keys`, if its index has just those rows; anything else as it is."""
    if keys is None or not isinstance(values, pd.Series | pd.DataFrame) or len(values) != len(keys):
        return values
    own = pd.Index(row_keys(values.index))
    if not own.is_unique:
        return values
    rows = own.get_indexer(keys)
    return values.iloc[rows] if rows.min() >= 0 and len(np.unique(rows)) == len(rows) else values
