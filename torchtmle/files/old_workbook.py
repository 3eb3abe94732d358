"""The sheets of a workbook in Excel's older format, .xls."""

from __future__ import annotations

import io
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import xlrd


class OldSheet:
    """A sheet, with those members of openpyxl's that choosing and reading one needs."""

    def __init__(self, sheet: Any) -> None:
        self._sheet = sheet
        self.title = sheet.name
        self.sheet_state = "hidden" if sheet.visibility else "visible"

    def iter_rows(self, values_only: bool = True) -> Iterator[list[Any]]:
        for row in self._sheet.get_rows():
            values = [self._value(cell) for cell in row]
            while values and values[-1] is None:
                values.pop()
            yield values

    def _value(self, cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            instant = xlrd.xldate_as_datetime(cell.value, self._sheet.book.datemode)
            return instant.time() if cell.value < 1 else instant
        if cell.ctype == xlrd.XL_CELL_NUMBER:
            return int(cell.value) if cell.value.is_integer() and abs(cell.value) < 2**53 else cell.value
        if cell.ctype == xlrd.XL_CELL_BOOLEAN:
            return bool(cell.value)
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        return cell.value or None


def old_sheets(file: Path) -> list[OldSheet]:
    # xlrd would print its remarks on harmless oddities of the container to standard output.
    book = xlrd.open_workbook(file_contents=file.read_bytes(), logfile=io.StringIO())
    return [OldSheet(sheet) for sheet in book.sheets()]
