"""Formats that store their own types: Parquet, SAS, Stata, SPSS and R."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import pandas as pd

from torchtmle.files.grid import listing
from torchtmle.files.r_data import read_r
from torchtmle.files.reading import Reading, apply_labels, require


def _read_parquet(reading: Reading) -> pd.DataFrame:
    frame = pd.read_parquet(reading.file)
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    if not named and not isinstance(frame.index, pd.RangeIndex):
        reading.notes.append("Skipped the saved pandas index.")
    return frame.reset_index(named) if named else frame


def _read_statistical(reader: str, reading: Reading) -> pd.DataFrame:
    read = getattr(require("pyreadstat", reading.file), reader)
    frame, meta = read(
        str(reading.file), encoding=reading.encoding, **({"user_missing": True} if reader == "read_sav" else {})
    )
    reading.variable_labels.update({name: text for name, text in meta.column_names_to_labels.items() if text})
    labels = dict(meta.variable_value_labels)
    # SPSS declares codes such as 99 to be missing. They are masked here, not by the library, so as to report them.
    for name, ranges in meta.missing_ranges.items():
        for bounds in ranges:
            low, high = bounds["lo"], bounds["hi"]
            if (declared := frame[name].between(low, high)).any():
                codes = listing(frame[name][declared].unique())
                reading.notes.append(f"In column {name!r}, read {codes} as missing, as the file declares.")
                frame[name] = frame[name].mask(declared)
            labels[name] = {code: label for code, label in labels.get(name, {}).items() if not low <= code <= high}
    for name, mapping in labels.items():
        if mapping:
            frame[name] = apply_labels(frame[name], mapping, reading)
    return frame


READERS: dict[str, Callable[[Reading], pd.DataFrame]] = {
    ".parquet": _read_parquet,
    ".pq": _read_parquet,
    ".sas7bdat": partial(_read_statistical, "read_sas7bdat"),
    ".xpt": partial(_read_statistical, "read_xport"),
    ".dta": partial(_read_statistical, "read_dta"),
    ".sav": partial(_read_statistical, "read_sav"),
    ".zsav": partial(_read_statistical, "read_sav"),
    ".rds": read_r,
    ".rda": read_r,
    ".rdata": read_r,
}
