"""Choosing a sheet of an Excel workbook and reading its cells: .xlsx by openpyxl, and the older .xls by xlrd."""

from __future__ import annotations

import datetime as dt
import io
import itertools
import re
import struct
import zipfile
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

import xlrd
import xlrd.compdoc

from torchtmle.compute.shared import taken_warnings
from torchtmle.data.labels import folded
from torchtmle.data.notes import Notes
from torchtmle.errors import ConfigError, DataError, TorchTMLEError, nearest
from torchtmle.ingest.files.date_formats import DAY
from torchtmle.ingest.files.reading import RawTable, heeding_warnings, listing, padded, text_cells

_OLD_FORMAT = b"\xd0\xcf\x11\xe0"
_FORMATTING = ".* extension is not supported|Failed to load a conditional formatting|Cannot parse header or footer"
# A format for elapsed time, such as [h]:mm.
_ELAPSED = re.compile(r"\[(h+|m+|s+)\]", re.I)
_LITERAL = re.compile(r'"[^"]*"|\\.')
# The kinds of record, and the bytes within them, that tell a sheet and a formula's result.
_BEGINNING, _WORKSHEET, _FORMULA, _EMPTY_TEXT = 0x0809, b"\x10\x00", 0x0006, (3, b"\xff\xff")


def is_workbook(file: Path) -> bool:
    """Whether a file called .xls is one. Many programs give that name to delimited text, and some to a web page."""
    start = _first_bytes(file)
    if start.lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"<"):
        raise DataError("the file holds HTML or XML, not a workbook. Open it in Excel and save it as .xlsx or .csv.")
    return start.startswith((_OLD_FORMAT, b"PK\x03\x04"))


def read_workbook(file: Path, sheet: str | int | None, notes: Notes) -> RawTable:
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
    return RawTable(cells, "row", stored=padded(stored, numbers))


def _first_bytes(file: Path) -> bytes:
    with file.open("rb") as stream:
        return stream.read(64)


def _read_rows(file: Path, sheet: str | int | None, notes: Notes) -> list[list[Any]]:
    with closing(_open(file, results=True)) as book:
        page = _choose(book.worksheets, sheet, notes)
        with heeding_warnings(harmless=_FORMATTING, remedy="Correct the cell or its format."):
            rows, blank = _values(page)
    # XlsxWriter saves 0 for every formula, and asks whatever opens the workbook to calculate them.
    has_placeholders = any(0 in row for row in rows) and _asks_for_calculation(file)
    if blank or has_placeholders:
        with closing(_open(file, results=False)) as book:
            cells = itertools.chain.from_iterable(book[page.title].iter_rows())
            formulas = [cell for cell in cells if cell.data_type == "f"]
        unsaved = [cell for cell in formulas if cell.coordinate in blank]
        if has_placeholders and not unsaved:
            calculated = {cell.column for cell in formulas if rows[cell.row - 1][cell.column - 1 : cell.column] != [0]}
            unsaved = [cell for cell in formulas if cell.column not in calculated]
        if unsaved:
            raise _without_result(unsaved[0].coordinate, page.title)
    return rows


def _asks_for_calculation(file: Path) -> bool:
    """Read the workbook's own flag. openpyxl reports it as set even where the file does not have it."""
    with zipfile.ZipFile(file) as archive:
        parts = [name for name in archive.namelist() if name.endswith("workbook.xml")]
        return any(re.search(rb"fullCalcOnLoad=.(1|true)", archive.read(name)) for name in parts)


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


def _choose(pages: list[Any], sheet: str | int | None, notes: Notes) -> Any:
    names = [page.title for page in pages]
    if sheet is not None:
        for page in pages:
            if folded(page.title) == folded(sheet):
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
    notes.add(
        f"Read the sheet {tables[0].title!r}, the only visible one with a table, and skipped {others}.", "routine"
    )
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


class OldSheet:
    """A sheet, with those members of openpyxl's that choosing and reading one needs."""

    def __init__(self, sheet: Any, unsaved: list[tuple[int, int]]) -> None:
        """`unsaved` has the row and column of each formula without a saved result."""
        self._sheet, self.unsaved = sheet, [xlrd.cellname(*cell) for cell in unsaved]
        self.title = sheet.name
        self.sheet_state = "hidden" if sheet.visibility else "visible"

    def iter_rows(self, values_only: bool = True) -> Iterator[list[Any]]:
        for row in self._sheet.get_rows():
            values = [self._value(cell) for cell in row]
            while values and values[-1] is None:
                values.pop()
            yield values

    def _value(self, cell: Any) -> Any:
        book = self._sheet.book
        if cell.ctype in (xlrd.XL_CELL_DATE, xlrd.XL_CELL_NUMBER):
            style = book.format_map.get(book.xf_list[cell.xf_index].format_key)
            if style is not None and _ELAPSED.search(_LITERAL.sub("", style.format_str or "")):
                return dt.timedelta(milliseconds=round(cell.value * DAY * 1000))
        if cell.ctype == xlrd.XL_CELL_DATE:
            try:
                instant = xlrd.xldate_as_datetime(cell.value, book.datemode)
            except OverflowError as error:
                raise DataError(
                    f"in sheet {self.title!r}, {cell.value:.15g} has the format of a date but is outside the limits "
                    "for dates. Correct the cell or its format."
                ) from error
            return instant.time() if cell.value < 1 else instant
        if cell.ctype == xlrd.XL_CELL_NUMBER:
            return int(cell.value) if cell.value.is_integer() and abs(cell.value) < 2**53 else cell.value
        if cell.ctype == xlrd.XL_CELL_BOOLEAN:
            return bool(cell.value)
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        return cell.value or None


def old_sheets(file: Path, notes: Notes) -> list[OldSheet]:
    # xlrd prints its warnings. Most are about harmless oddities of the container.
    log = io.StringIO()
    content = file.read_bytes()
    book = xlrd.open_workbook(file_contents=content, logfile=log, formatting_info=True)
    if harm := re.search(r"File is truncated.*|OLE2 stream .* expected size.*", log.getvalue()):
        raise DataError(f"the file cannot be read faithfully ({harm[0]}). Save it again, as .xlsx or .csv.")
    if "No CODEPAGE record, no encoding_override" in log.getvalue():
        notes.add("The workbook names no encoding: assumed Western European text (iso-8859-1).")
    unsaved = _unsaved_formulas(content)
    return [OldSheet(sheet, unsaved.get(number, [])) for number, sheet in enumerate(book.sheets())]


def _unsaved_formulas(content: bytes) -> dict[int, list[tuple[int, int]]]:
    """Find, by sheet, the formulas without a saved result.

    A program that does not calculate saves empty text for every formula, which xlrd takes for a blank.
    """
    container = xlrd.compdoc.CompDoc(content, logfile=io.StringIO())
    stream = container.get_named_stream("Workbook") or container.get_named_stream("Book") or b""
    found: dict[int, list[tuple[int, int]]] = {}
    place, sheet = 0, -1
    while place + 4 <= len(stream):
        kind, size = struct.unpack_from("<HH", stream, place)
        record, place = stream[place + 4 : place + 4 + size], place + 4 + size
        sheet += kind == _BEGINNING and record[2:4] == _WORKSHEET
        if kind == _FORMULA:
            if (record[6], record[12:14]) != _EMPTY_TEXT:
                return {}
            found.setdefault(sheet, []).append(struct.unpack_from("<HH", record))
    return found
