"""A data frame from a session of R, as `as_python` in frames.R hands it over through reticulate."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchtmle.ingest.files.columns import convert_typed
from torchtmle.ingest.files.r_columns import RObject, read_frame
from torchtmle.ingest.files.reading import Reading, tidy

_KINDS = {"logical": "LGL", "integer": "INT", "double": "REAL", "character": "STR", "list": "VEC"}


@dataclass(frozen=True)
class PassedObject(RObject):
    """An object whose `parts` are its `type`, its `values`, the `gaps` among its texts, and its `attributes`.

    Numbers come as the bytes of doubles, so that reticulate changes none.
    """

    parts: dict[str, Any]

    @property
    def kind(self) -> str:
        return _KINDS.get(self.parts["type"], self.parts["type"])

    def attribute(self, name: str) -> RObject | None:
        attributes = self.parts["attributes"]
        return PassedObject(attributes[name]) if name in attributes else None

    def members(self) -> list[tuple[str, RObject]]:
        parts = self.parts["values"] if self.kind == "VEC" else []
        return list(zip(map(str, self.attribute_values("names")), map(PassedObject, parts), strict=False))

    def values(self) -> pd.Series:
        if self.kind == "STR":
            texts = np.array(self.parts["values"], dtype=object)
            texts[self.parts["gaps"]] = None
            return pd.Series(texts, dtype=object)
        numbers = pd.Series(np.frombuffer(self.parts["values"], "<f8").copy())
        if self.kind == "REAL":
            return numbers
        numbers = numbers.where(numbers.notna())
        return numbers.astype("boolean" if self.kind == "LGL" else float if numbers.hasnans else int)


def read_session(parts: dict[str, Any]) -> pd.DataFrame:
    """Read the frame as `read_table` would from an .rds file, except that a plain difftime is a duration."""
    given, reading = PassedObject(parts), Reading(Path())
    frame = convert_typed(read_frame(given, reading), False, reading.notes)
    for name, column in given.members():
        if column.classes == ["difftime"] and (unit := reading.time_units.pop(tidy(name), None)):
            frame[tidy(name)] = frame[tidy(name)] * pd.Timedelta(**{unit: 1})
    frame.attrs = reading.attributes()
    return frame
