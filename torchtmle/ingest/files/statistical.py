"""SAS, Stata and SPSS files, by way of pyreadstat."""

from __future__ import annotations

import codecs
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

from torchtmle.errors import ConfigError
from torchtmle.ingest.files.date_formats import sas_times, spss_times, stata_times
from torchtmle.ingest.files.reading import Reading, apply_labels, heeding_warnings, mask_declared, require
from torchtmle.ingest.files.transport import one_member, refuse_cut_short

Times = Callable[[pd.Series, str, list[str]], pd.Series]
_ICONV_NAMES = {
    "utf-8-sig": "UTF-8",
    "shift_jis": "SHIFT_JIS",
    "mac-roman": "MACINTOSH",
    "mac-latin2": "MAC-CENTRALEUROPE",
    "big5hkscs": "BIG5-HKSCS",
}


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
        refuse_cut_short(file, sum(meta.variable_storage_width.values()))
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
    """pyreadstat hands the name to iconv, which lacks most of Python's spellings."""
    name = codecs.lookup(encoding).name
    return _ICONV_NAMES.get(name) or re.sub(r"^ISO(?=\d)", "ISO-", name.upper().replace("_", "-"))
