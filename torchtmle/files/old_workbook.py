"""The sheets of a workbook in Excel's older format, .xls."""

from __future__ import annotations

import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import xlrd

from torchtmle.errors import DataError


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
            try:
                instant = xlrd.xldate_as_datetime(cell.value, self._sheet.book.datemode)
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
    book = xlrd.open_workbook(file_contents=file.read_bytes(), logfile=log)
    if harm := re.search(r"File is truncated.*|OLE2 stream .* expected size.*", log.getvalue()):
        raise DataError(f"the file cannot be read faithfully ({harm[0]}). Save it again, as .xlsx or .csv.")
    if "No CODEPAGE record, no encoding_override" in log.getvalue():
        notes.append("The workbook names no encoding: assumed Western European text (iso-8859-1).")
    return [OldSheet(sheet) for sheet in book.sheets()]
