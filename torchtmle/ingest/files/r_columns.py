"""From what a column of an R data frame stores to what its class says that it means."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from torchtmle.ingest.files.epochs import DAY, instants
from torchtmle.ingest.files.grid import listing
from torchtmle.ingest.files.r_objects import RObject
from torchtmle.ingest.files.reading import Reading, apply_labels, mask_declared

# Classes that can be put on any other, and say nothing of the values.
_MARKS = {"AsIs", "labelled", "labelled_spss", "avector", "impute", "noquote"}
# Classes whose values are the stored ones.
_PLAIN = {
    *("numeric", "double", "integer", "logical", "character", "matrix", "array", "table", "ts"),
    *("haven_labelled", "pillar_num", "formattable"),
}
# Classes that count a unit of time.
_UNITS = {"Duration": "seconds", "ITime": "seconds", "times": "days", "yearmon": "years", "yearqtr": "years"}


def read_column(name: str, column: RObject, reading: Reading) -> pd.Series | None:
    """The values; or None, with a note, if they cannot be told from what is stored."""
    if column.kind not in ("LGL", "INT", "REAL", "STR") or math.prod(column.attribute_values("dim")[1:]) != 1:
        reading.notes.append(f"Skipped column {name!r}, which is a list or a matrix, such as a Surv object.")
        return None
    values, classes = column.values().rename(name), [one for one in column.classes if one not in _MARKS]
    if column.kind == "REAL" and "integer64" not in classes:
        # R's NA is a signalling NaN, on which NumPy's arithmetic would warn.
        values = values.where(values.notna())
    if convert := next((_CONVERTERS[one] for one in classes if one in _CONVERTERS), None):
        return convert(values, column, reading)
    if classes and column.kind != "STR" and _PLAIN.isdisjoint(classes):
        reading.notes.append(
            f"Skipped column {name!r}: what its R class {classes[0]!r} stores may not be its values. Convert it in R, "
            "as with as.numeric()."
        )
        return None
    return _labelled(values, column, reading)


def _labelled(codes: pd.Series, column: RObject, reading: Reading) -> pd.Series:
    ranges = [(code, code) for code in column.attribute_values("na_values") if pd.notna(code)]
    if bounds := column.attribute_values("na_range"):
        ranges.append((bounds[0], bounds[1]))
    codes, labels = mask_declared(codes, ranges, _value_labels(column), reading)
    if labels and "haven_labelled" in column.classes:
        return apply_labels(codes, labels, reading)
    reading.label_values(str(codes.name), labels)
    return codes


def _value_labels(column: RObject) -> dict[Any, str]:
    for attribute in ("labels", "value.labels"):
        if (found := column.attribute(attribute)) is not None:
            pairs = zip(column.attribute_values(attribute), found.attribute_values("names"), strict=False)
            return {code: label for code, label in pairs if pd.notna(code)}
    return {}


def _factor(codes: pd.Series, column: RObject, reading: Reading) -> pd.Series:
    levels = column.attribute_values("levels")
    if None in levels:
        reading.notes.append(f"In column {codes.name!r}, read the level NA as missing.")
    named = [level for level in dict.fromkeys(levels) if level is not None]
    return codes.map(dict(enumerate(levels, 1))).astype(pd.CategoricalDtype(named, "ordered" in column.classes))


def _integer64(bits: pd.Series, column: RObject, reading: Reading) -> pd.Series:
    """The package bit64 keeps each integer in the bytes of a double, and the least one stands for NA."""
    whole = bits.to_numpy("float64").view("int64")
    return pd.Series(pd.arrays.IntegerArray(whole, whole == np.iinfo("int64").min), name=bits.name)


def _date(days: pd.Series, column: RObject, reading: Reading) -> pd.Series:
    return instants(days, DAY, "1970-01-01", reading.notes)


def _date_and_time(seconds: pd.Series, column: RObject, reading: Reading) -> pd.Series:
    """The time on the clock of the column's zone."""
    moments, zone = instants(seconds, 1, "1970-01-01", reading.notes), [*column.attribute_values("tzone"), ""][0]
    if moments.dtype.kind != "M":
        return moments
    if not zone:
        if (moments.dropna() != moments.dropna().dt.normalize()).any():
            reading.notes.append(
                f"Column {seconds.name!r} has no time zone, so R shows it in the local time of each computer. It was "
                "taken as UTC, which can move a date by a day. To keep the dates, use as.Date(format(x)) in R."
            )
        return moments
    try:
        return moments.dt.tz_localize("UTC").dt.tz_convert(zone).dt.tz_localize(None)
    except (LookupError, ValueError):
        reading.notes.append(
            f"Column {seconds.name!r} is read in UTC, as its times cannot be put in the zone {zone!r}."
        )
        return moments


def _counted(values: pd.Series, column: RObject, reading: Reading) -> pd.Series:
    units = column.attribute_values("units") or [_UNITS[one] for one in column.classes if one in _UNITS]
    reading.notes.append(f"Read the times in column {values.name!r} as numbers of {units[0]}.")
    return values


def _measured(values: pd.Series, column: RObject, reading: Reading) -> pd.Series:
    unit = column.attribute("units")
    above, below = (part.values() for _, part in unit.members()) if unit is not None and unit.members() else ((), ())
    per = f" per {listing(below)}" if len(below) else ""
    reading.notes.append(f"Read column {values.name!r} as numbers of {listing(above) or 1}{per}.")
    return values


_CONVERTERS: dict[str, Callable[[pd.Series, RObject, Reading], pd.Series]] = {
    "factor": _factor,
    "integer64": _integer64,
    "Date": _date,
    "POSIXct": _date_and_time,
    "units": _measured,
    **dict.fromkeys(("difftime", *_UNITS), _counted),
}
