"""Choosing a sheet of an Excel workbook and reading its cells."""

from __future__ import annotations

import datetime as dt
import io
import itertools
from contextlib import closing
from pathlib import Path
from typing import Any

from torchtmle.compute.shared import taken_warnings
from torchtmle.errors import ConfigError, DataError, TorchTMLEError, nearest
from torchtmle.ingest.files.grid import Grid, listing, padded, text_cells
from torchtmle.ingest.files.old_workbook import old_sheets
from torchtmle.ingest.files.reading import heeding_warnings

_OLD_FORMAT = b"\xd0\xcf\x11\xe0"
_FORMATTING = ".* extension is not supported|Failed to load a conditional formatting|Cannot parse header or footer"


def is_workbook(file: Path) -> bool:
    """Whether a file called .xls is one. Many programs give that name to delimited text, and some to a web page."""
    start = _first_bytes(file)
    if start.lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"<"):
        raise DataError("the file holds HTML or XML, not a workbook. Open it in Excel and save it as .xlsx or .csv.")
    return start.startswith((_OLD_FORMAT, b"PK\x03\x04"))


def read_workbook(file: Path, sheet: str | int | None, notes: list[str]) -> Grid:
    """The cells of the chosen sheet, or of the only one that holds a table."""
    try:
        # Opening a workbook warns of styles, names and drawings that are dropped, none of which holds values.
        with taken_warnings(lambda warning: warning.category is UserWarning):
            if _first_bytes(file).startswith(_OLD_FORMAT):
                page = _choose(old_sheets(file, notes), sheet, notes)
                if page.unsaved:
                    raise _without_result(page.unsaved[0], page.title)
                rows = list(page.iter_rows())
            else:
                rows = _read_rows(file, sheet, notes)
    except (TorchTMLEError, MemoryError, PermissionError):
        raise
    except Exception as error:  # A damaged workbook can fail in the zip, the XML or openpyxl's own model.
        raise DataError(f"the file is damaged, password-protected or not an Excel workbook ({error}).") from error
    if not any(rows):
        raise DataError("the sheet is empty.")
    numbers = range(1, len(rows) + 1)
    cells = text_cells([[_as_text(value) for value in row] for row in rows], numbers)
    stored = [[None if isinstance(value, str | bool | dt.time) else value for value in row] for row in rows]
    return Grid(cells, "row", stored=padded(stored, numbers))


def _first_bytes(file: Path) -> bytes:
    with file.open("rb") as stream:
        return stream.read(64)


def _read_rows(file: Path, sheet: str | int | None, notes: list[str]) -> list[list[Any]]:
    with closing(_open(file, results=True)) as book:
        page = _choose(book.worksheets, sheet, notes)
        with heeding_warnings(harmless=_FORMATTING, remedy="Correct the cell or its format."):
            rows, blank = _values(page)
    if blank:
        with closing(_open(file, results=False)) as book:
            for cell in itertools.chain.from_iterable(book[page.title].iter_rows()):
                if cell.data_type == "f" and cell.coordinate in blank:
                    raise _without_result(cell.coordinate, page.title)
    return rows


def _without_result(cell: str, sheet: str) -> DataError:
    return DataError(
        f"cell {cell} of sheet {sheet!r} is a formula without a saved result. Open the workbook in a spreadsheet "
        "program and save it again."
    )


def _values(page: Any) -> tuple[list[list[Any]], set[str]]:
    """The rows, and the cells that may be formulas without a result."""
    rows, blank = [], set()
    for row in page.iter_rows():
        rows.append([cell.value for cell in row])
        # A formula whose saved result is empty text has the type "str", so it is not among these.
        blank |= {c.coordinate for c in row if c.value is None and c.data_type == "n" and hasattr(c, "coordinate")}
        while rows[-1] and rows[-1][-1] is None:
            rows[-1].pop()
    return rows, blank


def _open(file: Path, *, results: bool) -> Any:
    import openpyxl

    # From memory, because openpyxl leaves a file open when it fails or is left halfway through a sheet.
    book = openpyxl.load_workbook(io.BytesIO(file.read_bytes()), read_only=True, data_only=results)
    for page in book.worksheets:
        page.reset_dimensions()  # Some writers declare a range smaller than the one they fill.
    return book


def _choose(pages: list[Any], sheet: str | int | None, notes: list[str]) -> Any:
    names = [page.title for page in pages]
    if sheet is not None:
        for page in pages:
            if page.title.strip().casefold() == str(sheet).strip().casefold():
                return page
        if type(sheet) is int and 1 <= sheet <= len(pages):
            return pages[sheet - 1]
        raise ConfigError(f"sheet {sheet!r} is not a name, or a position counted from 1. {nearest(sheet, names)}")
    if len(pages) == 1:
        return pages[0]
    tables = [page for page in pages if page.sheet_state == "visible" and _holds_table(page)]
    if len(tables) != 1:
        raise DataError(f"the workbook has the sheets {listing(names, 20)}. Give `sheet` to say which holds the data.")
    others = listing(name for name in names if name != tables[0].title)
    notes.append(f"Read the sheet {tables[0].title!r}, the only visible one with a table, and skipped {others}.")
    return tables[0]


def _holds_table(page: Any) -> bool:
    """Whether several of the first rows have a number or date beside another cell, which notes seldom do."""
    rows = (
        [_as_text(value) for value in row if value is not None]
        for row in itertools.islice(page.iter_rows(values_only=True), 200)
    )
    return sum(len(row) > 1 and any(text[:1].isdigit() for text in row) for row in rows) > 1


def _as_text(value: Any) -> str:
    if isinstance(value, dt.datetime) and value.time() == dt.time():
        value = value.date()
    return "" if value is None else str(value)
