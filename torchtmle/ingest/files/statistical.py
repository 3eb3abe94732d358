"""SAS, Stata and SPSS files, by way of pyreadstat.

A SAS transport file may hold several data sets. It is split first, since pyreadstat would read the later ones as rows
of the first.
"""

from __future__ import annotations

import codecs
import re
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from torchtmle.data.notes import Notes
from torchtmle.errors import ConfigError, DataError
from torchtmle.ingest.files.date_formats import sas_times, spss_times, stata_times
from torchtmle.ingest.files.reading import (
    Reading,
    apply_labels,
    choose_object,
    heeding_warnings,
    mask_declared,
    require,
)

Times = Callable[[pd.Series, str, Notes], pd.Series]
_ICONV_NAMES = {
    "utf-8-sig": "UTF-8",
    "shift_jis": "SHIFT_JIS",
    "mac-roman": "MACINTOSH",
    "mac-latin2": "MAC-CENTRALEUROPE",
    "big5hkscs": "BIG5-HKSCS",
}
_RECORD = 80
_MEMBER = re.compile(rb"HEADER RECORD\*{7}(MEMBER  |MEMBV8  )HEADER RECORD!{7}")
_LIBRARY = re.compile(rb"HEADER RECORD\*{7}(LIBRARY |LIBV8   )HEADER RECORD!{7}")
_ROWS = re.compile(rb"HEADER RECORD\*{7}(OBS     |OBSV8   )HEADER RECORD!{7}")
_ROW_COUNT = re.compile(rb"HEADER RECORD\*{7}OBSV8   HEADER RECORD!{7}(?=[ \d]{15}) *(\d{1,15})")


def read_sas(reading: Reading) -> pd.DataFrame:
    return _read("read_sas7bdat", reading.file, sas_times, reading)


def read_transport(reading: Reading) -> pd.DataFrame:
    with one_member(reading) as file:
        return _read("read_xport", file, sas_times, reading)


def read_stata(reading: Reading) -> pd.DataFrame:
    return _read("read_dta", reading.file, stata_times, reading)


def read_spss(reading: Reading) -> pd.DataFrame:
    # SPSS declares codes such as 99 to be missing. They are masked here, not by the library, so as to report them.
    return _read("read_sav", reading.file, spss_times, reading, user_missing=True)


def _read(reader: str, file: Path, times: Times, reading: Reading, **options: Any) -> pd.DataFrame:
    pyreadstat = require("pyreadstat", reading.file)
    encoding = reading.encoding and _iconv_name(reading.encoding)
    try:
        with heeding_warnings(harmless="file path could not be encoded"):
            read = getattr(pyreadstat, reader)
            frame, meta = read(str(file), encoding=encoding, disable_datetime_conversion=True, **options)
    except pyreadstat.ReadstatError as error:
        if encoding and "unsupported character set" in str(error):
            raise ConfigError(f"encoding {reading.encoding!r} cannot be used for {file.suffix} files.") from error
        raise
    if reader == "read_xport":
        refuse_cut_short(file, sum(meta.variable_storage_width.values()), len(frame))
    return pd.DataFrame({name: _column(frame[name], meta, times, reading) for name in frame.columns})


def _column(values: pd.Series, meta: Any, times: Times, reading: Reading) -> pd.Series:
    name = str(values.name)
    reading.label_variable(name, meta.column_names_to_labels.get(name))
    ranges = [(bounds["lo"], bounds["hi"]) for bounds in meta.missing_ranges.get(name, [])]
    values, labels = mask_declared(values, ranges, meta.variable_value_labels.get(name, {}), reading)
    if meta.readstat_variable_types[name] != "string":
        values = times(pd.to_numeric(values), meta.original_variable_types.get(name) or "", reading.notes)
    return apply_labels(values, labels, reading) if labels and values.dtype.kind not in "mM" else values


def _iconv_name(encoding: str) -> str:
    """Spell an encoding for iconv, which pyreadstat uses and which lacks most of Python's spellings."""
    name = codecs.lookup(encoding).name
    return _ICONV_NAMES.get(name) or re.sub(r"^ISO(?=\d)", "ISO-", name.upper().replace("_", "-"))


@contextmanager
def one_member(reading: Reading) -> Iterator[Path]:
    """A transport file that holds only the data set to read."""
    content = reading.file.read_bytes()
    if content.startswith(b"**COMPRESSED**"):
        raise DataError("the file was written by PROC CPORT, which only SAS reads. Write it with the XPORT engine.")
    headers, members = _records(_LIBRARY, content), _records(_MEMBER, content)
    if not members or (len(members) == 1 and reading.object_name is None):
        yield reading.file
        return
    parts = {}
    for start in members:
        # Files that were joined end to end repeat the library's header.
        end = min(place for place in [*headers, *members, len(content)] if place > start)
        name = _name(content[start:end])
        if name in parts:
            raise DataError(f"the file holds several data sets called {name!r}. Write each to a file of its own.")
        parts[name] = slice(start, end)
    chosen = choose_object(parts, "data set", reading)
    header = max((place for place in headers if place < chosen.start), default=0)
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "member.xpt")
        file.write_bytes(content[header : header + 3 * _RECORD] + content[chosen])
        yield file


def refuse_cut_short(file: Path, row_length: int, rows_read: int) -> None:
    """Refuse a truncated file. The rows of a data set fill whole records, of which the last is padded with spaces.

    From version 8, their header may also say how many there are.
    """
    content = file.read_bytes()
    header = max(_records(_ROWS, content), default=0)
    rows, stated = len(content) - header - _RECORD, _ROW_COUNT.match(content, header)
    if stated and int(stated[1]) > rows_read:
        raise DataError(
            f"the file has {rows_read:,} of the {int(stated[1]):,} rows that its header states, so it was cut short. "
            "Copy or export it again."
        )
    rest = content[len(content) - rows % max(row_length, 1) :]
    if len(content) % _RECORD or rest.strip(b" \0"):
        raise DataError("the file ends in the middle of its data, so it was cut short. Copy or export it again.")


def _records(pattern: re.Pattern[bytes], content: bytes) -> list[int]:
    return [found.start() for found in pattern.finditer(content) if found.start() % _RECORD == 0]


def _name(member: bytes) -> str:
    """Read a data set's name. It follows the word SAS in the third record, in 8 bytes, or in 32 from version 8."""
    start = 2 * _RECORD + 8
    return member[start : start + (32 if b"MEMBV8" in member[:_RECORD] else 8)].decode("latin-1").strip(" \0")
