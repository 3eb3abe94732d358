"""The sheets of a workbook in Excel's older format, .xls."""

from __future__ import annotations

import datetime as dt
import io
import re
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import xlrd
import xlrd.compdoc

from torchtmle.errors import DataError
from torchtmle.ingest.files.epochs import DAY

# A format for elapsed time, such as [h]:mm.
_ELAPSED = re.compile(r"\[(h+|m+|s+)\]", re.I)
_LITERAL = re.compile(r'"[^"]*"|\\.')
# The kinds of record, and the bytes within them, that tell a sheet and a formula's result.
_BEGINNING, _WORKSHEET, _FORMULA, _EMPTY_TEXT = 0x0809, b"\x10\x00", 0x0006, (3, b"\xff\xff")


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


def old_sheets(file: Path, notes: list[str]) -> list[OldSheet]:
    # xlrd prints its warnings. Most are about harmless oddities of the container.
    log = io.StringIO()
    content = file.read_bytes()
    book = xlrd.open_workbook(file_contents=content, logfile=log, formatting_info=True)
    if harm := re.search(r"File is truncated.*|OLE2 stream .* expected size.*", log.getvalue()):
        raise DataError(f"the file cannot be read faithfully ({harm[0]}). Save it again, as .xlsx or .csv.")
    if "No CODEPAGE record, no encoding_override" in log.getvalue():
        notes.append("The workbook names no encoding: assumed Western European text (iso-8859-1).")
    unsaved = _unsaved_formulas(content)
    return [OldSheet(sheet, unsaved.get(number, [])) for number, sheet in enumerate(book.sheets())]


def _unsaved_formulas(content: bytes) -> dict[int, list[tuple[int, int]]]:
    """By sheet. A program that does not calculate saves empty text for every formula, which xlrd takes for a blank."""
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
