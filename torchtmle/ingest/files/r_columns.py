"""The columns of an R data frame, each read as its class says: a factor by its levels, a date by its origin.

These are the only rules, whether the frame comes from a file (r_data.py) or from a session of R (r_session.py).
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from torchtmle.errors import DataError
from torchtmle.ingest.files.date_formats import DAY, instants
from torchtmle.ingest.files.reading import Reading, apply_labels, listing, mask_declared, tidy

# Classes that can be put on any other, and say nothing of the values.
_MARKS = {"AsIs", "labelled", "labelled_spss", "avector", "impute", "noquote"}
# Classes whose values are the stored ones.
_PLAIN = {
    *("numeric", "double", "integer", "logical", "character", "matrix", "array", "table", "ts"),
    *("haven_labelled", "pillar_num", "formattable"),
}
# Classes that count a unit of time.
_UNITS = {"Duration": "seconds", "ITime": "seconds", "times": "days", "yearmon": "years", "yearqtr": "years"}


class RObject(ABC):
    """An object as R stores it: its values or members, and its attributes."""

    @property
    @abstractmethod
    def kind(self) -> str:
        """R's storage type, such as LGL, INT, REAL, STR or VEC."""

    @abstractmethod
    def attribute(self, name: str) -> RObject | None: ...

    @abstractmethod
    def members(self) -> list[tuple[str, RObject]]:
        """The named parts of a workspace, a list or a data frame."""

    @abstractmethod
    def values(self) -> pd.Series:
        """What a vector stores, whatever its class makes of that."""

    @property
    def classes(self) -> list[str]:
        return self.attribute_values("class")

    def attribute_values(self, name: str) -> list[Any]:
        """The entries of an attribute that is a plain vector; none if there is no such attribute."""
        found = self.attribute(name)
        return found.values().tolist() if found is not None and found.kind in ("LGL", "INT", "REAL", "STR") else []


def read_frame(frame: RObject, reading: Reading) -> pd.DataFrame:
    columns = dict(members := frame.members())
    if len(columns) != len(members):
        raise DataError("several columns of the data frame have the same name. Rename them.")
    if (row_names := frame.attribute("row.names")) is not None and row_names.kind == "STR":
        reading.notes.add("Skipped the data frame's row names.", "routine")
    read = {name: read_column(name, column, reading) for name, column in columns.items()}
    kept = {name: values for name, values in read.items() if values is not None}
    of_frame = _labels_of_frame(frame, list(columns))
    for name in kept:
        own = columns[name].attribute_values("label")
        reading.label_variable(name, own[0] if own else of_frame.get(name))
    return pd.DataFrame(kept)


def _labels_of_frame(frame: RObject, names: list[str]) -> dict[str, str]:
    """The variable labels that R's package foreign puts on a frame: by name from SPSS, by position from Stata."""
    labels = frame.attribute("variable.labels") or frame.attribute("var.labels")
    if labels is None or labels.kind != "STR":
        return {}
    texts = labels.values().tolist()
    keys = labels.attribute_values("names") or names
    return dict(zip(keys, texts, strict=True)) if len(keys) == len(texts) else {}


def read_column(name: str, column: RObject, reading: Reading) -> pd.Series | None:
    """The values; or None, with a note, if they cannot be told from what is stored."""
    if column.kind not in ("LGL", "INT", "REAL", "STR") or math.prod(column.attribute_values("dim")[1:]) != 1:
        reading.notes.add(f"Skipped column {name!r}, which is a list or a matrix, such as a Surv object.", "routine")
        return None
    values, classes = column.values().rename(name), [one for one in column.classes if one not in _MARKS]
    if column.kind == "REAL" and "integer64" not in classes:
        # R's NA is a signalling NaN, on which NumPy's arithmetic would warn.
        values = values.where(values.notna())
    if convert := next((_CONVERTERS[one] for one in classes if one in _CONVERTERS), None):
        return convert(values, column, reading)
    if classes and column.kind != "STR" and _PLAIN.isdisjoint(classes):
        reading.notes.add(
            f"Skipped column {name!r}: what its R class {classes[0]!r} stores may not be its values. Convert it in R, "
            "as with as.numeric().",
            "routine",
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
        reading.notes.add(f"In column {codes.name!r}, read the level NA as missing.")
    named = [level for level in dict.fromkeys(levels) if level is not None]
    return codes.map(dict(enumerate(levels, 1))).astype(pd.CategoricalDtype(named, "ordered" in column.classes))


def _integer64(bits: pd.Series, column: RObject, reading: Reading) -> pd.Series:
    """Read the integers that the package bit64 keeps in the bytes of doubles. The least one stands for NA."""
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
            reading.notes.add(
                f"Column {seconds.name!r} has no time zone, so R shows it in the local time of each computer. It was "
                "taken as UTC, which can move a date by a day. To keep the dates, use as.Date(format(x)) in R."
            )
        return moments
    try:
        return moments.dt.tz_localize("UTC").dt.tz_convert(zone).dt.tz_localize(None)
    except (LookupError, ValueError):
        reading.notes.add(f"Column {seconds.name!r} is read in UTC, as its times cannot be put in the zone {zone!r}.")
        return moments


def _counted(values: pd.Series, column: RObject, reading: Reading) -> pd.Series:
    units = column.attribute_values("units") or [_UNITS[one] for one in column.classes if one in _UNITS]
    reading.notes.add(f"Read the times in column {values.name!r} as numbers of {units[0]}.", "routine")
    reading.time_units[tidy(str(values.name))] = {"secs": "seconds", "mins": "minutes"}.get(units[0], units[0])
    return values


def _measured(values: pd.Series, column: RObject, reading: Reading) -> pd.Series:
    unit = column.attribute("units")
    above, below = (part.values() for _, part in unit.members()) if unit is not None and unit.members() else ((), ())
    per = f" per {listing(below)}" if len(below) else ""
    reading.notes.add(f"Read column {values.name!r} as numbers of {listing(above) or 1}{per}.", "routine")
    return values


_CONVERTERS: dict[str, Callable[[pd.Series, RObject, Reading], pd.Series]] = {
    "factor": _factor,
    "integer64": _integer64,
    "Date": _date,
    "POSIXct": _date_and_time,
    "units": _measured,
    **dict.fromkeys(("difftime", *_UNITS), _counted),
}
