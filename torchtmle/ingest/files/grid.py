"""The cells of a text file or sheet, before it is known which are names and which are values."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

TEXT_DTYPE = "string[pyarrow]"
INVISIBLE = re.compile(r"[\u200b\u200e\u200f\u2060\ufeff\u00ad]|\x1b\[[0-9;]*m|_x000D_")


@dataclass(frozen=True)
class Grid:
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
    """`text` without the differences that a reader cannot see."""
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
