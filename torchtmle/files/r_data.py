"""Data frames that R saved: one alone (.rds), or among other objects (.rda, .RData)."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from torchtmle.errors import ConfigError, DataError, nearest
from torchtmle.files.grid import listing
from torchtmle.files.reading import Reading, apply_labels, require

Attributes = Mapping[str, Any]


def read_r(reading: Reading) -> pd.DataFrame:
    """Either kind of file, whatever its extension: people mix them up, and the content tells."""
    rdata = require("rdata", reading.file)
    constructors = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        "Date": lambda days, _: pd.to_datetime(_r_vector(days), unit="D"),
        "POSIXct": _r_instants,
        # A frame waits until it is chosen, and these columns wait for their name, which their notes need.
        "data.frame": lambda columns, attributes: partial(_r_frame, columns, attributes),
        "difftime": lambda values, attributes: partial(_r_duration, values, attributes),
        "haven_labelled": lambda values, attributes: partial(_r_labelled, values, attributes),
    }
    with warnings.catch_warnings():
        # A tibble or data.table is read as the data frame that it inherits from.
        warnings.filterwarnings("ignore", "Missing constructor for R class")
        warnings.filterwarnings("ignore", "(Wrong extension|Unknown file type)")
        content = rdata.read_rds(
            reading.file, constructor_dict=constructors, default_encoding=reading.encoding or "utf-8"
        )
    if _is_frame(content):
        if reading.object_name is not None:
            raise ConfigError("object does not apply: the file holds one data frame, without a name. Leave it out.")
        return content(reading)
    objects = content if isinstance(content, Mapping) else {}
    return _chosen({str(name): value for name, value in objects.items() if _is_frame(value)}, reading)(reading)


def _is_frame(value: Any) -> bool:
    return isinstance(value, partial) and value.func is _r_frame


def _chosen(frames: dict[str, Any], reading: Reading) -> Any:
    if not frames:
        raise DataError("the file holds an R object that is not a data frame. Save it with saveRDS(as.data.frame(x)).")
    if reading.object_name is not None:
        if reading.object_name not in frames:
            raise ConfigError(
                f"The file has no data frame {reading.object_name!r}. {nearest(reading.object_name, frames)}"
            )
        return frames[reading.object_name]
    if len(frames) > 1:
        raise DataError(f"the file holds the data frames {listing(frames, 20)}. Give `object` to say which to read.")
    ((name, frame),) = frames.items()
    reading.notes.append(f"Read {name!r}, the only data frame in the file.")
    return frame


def _r_frame(columns: Mapping[str, Any], attributes: Attributes, reading: Reading) -> pd.DataFrame:
    if len(columns) != len(attributes["names"]):
        raise DataError("several columns of the data frame have the same name. Rename them.")
    if np.asarray(attributes["row.names"]).dtype.kind in "UO":
        reading.notes.append("Skipped the data frame's row names.")
    kept = {}
    for name, values in zip(map(str, columns), columns.values(), strict=True):
        if isinstance(values, partial) and not _is_frame(values):
            kept[name] = values(name, reading)
        elif getattr(values, "ndim", 0) == 1 or getattr(values, "shape", ())[1:] == (1,):
            kept[name] = _r_vector(values)
        else:
            reading.notes.append(f"Skipped column {name!r}, which is a list or a matrix, such as a Surv object.")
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


def _r_duration(values: Any, attributes: Attributes, name: str, reading: Reading) -> pd.Series:
    reading.notes.append(f"Read the time differences in column {name!r} as numbers of {attributes['units'][0]}.")
    return _r_vector(values)


def _r_labelled(values: Any, attributes: Attributes, name: str, reading: Reading) -> pd.Series:
    codes, labels = _r_vector(values).rename(name), attributes.get("labels")
    if labels is None:
        return codes
    pairs = zip(labels.values.tolist(), labels[labels.dims[0]].values.tolist(), strict=True)
    return apply_labels(codes, {code: label for code, label in pairs if pd.notna(code)}, reading)
