"""Formats that store their own types: Parquet, SAS, Stata, SPSS and R."""

from __future__ import annotations

import importlib
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchtmle.errors import DataError
from torchtmle.files.grid import listing

Attributes = Mapping[str, Any]


def _require(module: str, file: Path) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise DataError(
            f"reading {file.suffix} files needs {module}, from the extra `formats`. Run "
            'pip install ".[formats]" in the torchtmle checkout.'
        ) from error


def _apply_labels(codes: pd.Series, labels: Mapping[Any, str], notes: list[str]) -> pd.Series:
    """The labels, in the order of their codes, if every value has one; else the codes."""
    unlabelled = [code for code in codes.dropna().unique() if code not in labels and code != ""]
    if unlabelled:
        notes.append(f"Column {codes.name!r} keeps its codes, as some have no label: {listing(unlabelled)}.")
        return codes
    # Labels of Stata's and SAS's missing codes have letters as keys, and name no level.
    is_text = not pd.api.types.is_numeric_dtype(codes)
    ordered = [labels[code] for code in sorted(code for code in labels if isinstance(code, str) == is_text)]
    levels = list(dict.fromkeys(ordered))
    if len(levels) < len(ordered):
        notes.append(f"In column {codes.name!r}, codes that share a label became one level.")
    return codes.map(labels).astype(pd.CategoricalDtype(levels))


def _read_parquet(file: Path, encoding: str | None, notes: list[str]) -> pd.DataFrame:
    frame = pd.read_parquet(file)
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    if not named and not isinstance(frame.index, pd.RangeIndex):
        notes.append("Skipped the saved pandas index.")
    return frame.reset_index(named) if named else frame


def _read_statistical(reader: str, file: Path, encoding: str | None, notes: list[str]) -> pd.DataFrame:
    read = getattr(_require("pyreadstat", file), reader)
    frame, meta = read(str(file), encoding=encoding, **({"user_missing": True} if reader == "read_sav" else {}))
    labels = dict(meta.variable_value_labels)
    # SPSS declares codes such as 99 to be missing. They are masked here, not by the library, so as to report them.
    for name, ranges in meta.missing_ranges.items():
        for bounds in ranges:
            low, high = bounds["lo"], bounds["hi"]
            if (declared := frame[name].between(low, high)).any():
                codes = listing(frame[name][declared].unique())
                notes.append(f"In column {name!r}, read {codes} as missing, as the file declares.")
                frame[name] = frame[name].mask(declared)
            labels[name] = {code: label for code, label in labels.get(name, {}).items() if not low <= code <= high}
    for name, mapping in labels.items():
        if mapping:
            frame[name] = _apply_labels(frame[name], mapping, notes)
    return frame


def _read_rds(file: Path, encoding: str | None, notes: list[str]) -> pd.DataFrame:
    rdata = _require("rdata", file)
    constructors = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        "data.frame": partial(_r_frame, notes=notes),
        "Date": lambda days, _: pd.to_datetime(_r_vector(days), unit="D"),
        "POSIXct": _r_instants,
        # These two wait for their column's name, which their notes need.
        "difftime": lambda values, attributes: partial(_r_duration, values, attributes),
        "haven_labelled": lambda values, attributes: partial(_r_labelled, values, attributes),
    }
    with warnings.catch_warnings():
        # A tibble or data.table is read as the data frame that it inherits from.
        warnings.filterwarnings("ignore", "Missing constructor for R class")
        frame = rdata.read_rds(file, constructor_dict=constructors, default_encoding=encoding or "utf-8")
    if not isinstance(frame, pd.DataFrame):
        raise DataError("the file holds an R object that is not a data frame. Save it with saveRDS(as.data.frame(x)).")
    return frame


def _r_frame(columns: Mapping[str, Any], attributes: Attributes, notes: list[str]) -> pd.DataFrame:
    if len(columns) != len(attributes["names"]):
        raise DataError("several columns of the data frame have the same name. Rename them.")
    if np.asarray(attributes["row.names"]).dtype.kind in "UO":
        notes.append("Skipped the data frame's row names.")
    kept = {}
    for name, values in zip(map(str, columns), columns.values(), strict=True):
        if isinstance(values, partial):
            kept[name] = values(name, notes)
        elif getattr(values, "ndim", 0) == 1 or getattr(values, "shape", ())[1:] == (1,):
            kept[name] = _r_vector(values)
        else:
            notes.append(f"Skipped column {name!r}, which is a list or a matrix, such as a Surv object.")
    return pd.DataFrame(kept)


def _r_vector(values: Any) -> pd.Series:
    if isinstance(values, pd.Series | pd.Categorical):
        return pd.Series(values)
    column = pd.Series(np.asarray(values).ravel())
    if np.ma.is_masked(values):
        column = column.astype("boolean" if values.dtype == bool else "float64").mask(values.mask.ravel())
    return column


def _r_instants(seconds: Any, attributes: Attributes) -> pd.Series:
    instants = pd.to_datetime(_r_vector(seconds), unit="s", utc=True)
    return instants.dt.tz_convert(str(attributes.get("tzone", [""])[0]) or "UTC").dt.tz_localize(None)


def _r_duration(values: Any, attributes: Attributes, name: str, notes: list[str]) -> pd.Series:
    notes.append(f"Read the time differences in column {name!r} as numbers of {attributes['units'][0]}.")
    return _r_vector(values)


def _r_labelled(values: Any, attributes: Attributes, name: str, notes: list[str]) -> pd.Series:
    codes, labels = _r_vector(values).rename(name), attributes.get("labels")
    if labels is None:
        return codes
    pairs = zip(labels.values.tolist(), labels[labels.dims[0]].values.tolist(), strict=True)
    return _apply_labels(codes, {code: label for code, label in pairs if pd.notna(code)}, notes)


READERS: dict[str, Callable[[Path, str | None, list[str]], pd.DataFrame]] = {
    ".parquet": _read_parquet,
    ".pq": _read_parquet,
    ".sas7bdat": partial(_read_statistical, "read_sas7bdat"),
    ".xpt": partial(_read_statistical, "read_xport"),
    ".dta": partial(_read_statistical, "read_dta"),
    ".sav": partial(_read_statistical, "read_sav"),
    ".zsav": partial(_read_statistical, "read_sav"),
    ".rds": _read_rds,
}
