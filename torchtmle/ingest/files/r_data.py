"""Data frames that R saved: one alone (.rds), or among other objects (.rda, .RData).

An object is converted only when it is asked for, so a model saved beside the data does no harm.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from torchtmle.errors import ConfigError, DataError
from torchtmle.ingest.files.r_columns import RObject, read_frame
from torchtmle.ingest.files.reading import (
    Reading,
    choose_object,
    heeding_warnings,
    require,
)

_ASCII = ("ansi_x3.4-1968", "us-ascii", "ascii", "646", "")


@dataclass(frozen=True)
class ParsedObject(RObject):
    """A `node` of the tree that rdata parses, with the `converter` that decodes its text."""

    node: Any
    converter: Any

    @classmethod
    def of_file(cls, reading: Reading) -> ParsedObject:
        rdata = require("rdata", reading.file)
        try:
            # The content tells .rds from .rda. Old releases of R set a flag on vectors that R itself ignores.
            with heeding_warnings(harmless="Wrong extension|Unknown file type|Tag not implemented"):
                parsed = rdata.parser.parse_data(reading.file.read_bytes())
        except NotImplementedError as error:
            if "RObjectType" not in str(error):
                raise
            raise DataError(
                f"the file holds a kind of object that rdata cannot read ({error}). Save the data frame alone, "
                "without any column of raw bytes."
            ) from error
        # A session in the C locale passes other text through, and that is mostly UTF-8.
        declared = "utf-8" if (parsed.extra.encoding or "").lower() in _ASCII else parsed.extra.encoding
        return cls(parsed.object, rdata.conversion.SimpleConverter({}, default_encoding=reading.encoding or declared))

    @property
    def kind(self) -> str:
        return self.node.info.type.name

    def attribute(self, name: str) -> RObject | None:
        return dict(self._pairs(self.node.attributes)).get(name)

    def members(self) -> list[tuple[str, RObject]]:
        if self.kind == "LIST":
            return list(self._pairs(self.node))
        if self.kind != "VEC":
            return []
        parts = (replace(self, node=node) for node in self.node.value)
        return list(zip(map(str, self.attribute_values("names")), parts, strict=False))

    def values(self) -> pd.Series:
        if self.kind == "STR":
            return pd.Series(self._texts(self.node.value), dtype=object)
        stored = self.node.value
        column = pd.Series(np.asarray(stored))
        if np.ma.is_masked(stored):
            column = column.astype("boolean" if self.kind == "LGL" else "float64").mask(stored.mask)
        return column

    def _pairs(self, node: Any) -> Iterator[tuple[str, RObject]]:
        while node is not None and node.info.type.name == "LIST":
            value, rest = node.value
            if node.tag is not None:
                yield self._texts([node.tag])[0], replace(self, node=value)
            node = rest

    def _texts(self, nodes: list[Any]) -> list[Any]:
        """Decode texts, each distinct one once: a column repeats a few of them many times."""
        keys = [(node.info.gp, node.value) if node.info.type.name == "CHAR" else id(node) for node in nodes]
        with heeding_warnings(remedy="Give the file's `encoding`."):
            texts = {key: self.converter.convert(node) for key, node in dict(zip(keys, nodes, strict=True)).items()}
        if undecoded := [text for text in texts.values() if isinstance(text, bytes)]:
            raise DataError(f"the text {undecoded[0][:60]!r} is marked as bytes. Declare its Encoding() in R.")
        return [texts[key] for key in keys]


def read_r(reading: Reading) -> pd.DataFrame:
    """Read a data frame from an .rds or .rda file, whatever its extension."""
    content = ParsedObject.of_file(reading)
    if "data.frame" in content.classes:
        if reading.object_name is not None:
            raise ConfigError("object does not apply: the file holds one data frame, without a name. Leave it out.")
        return read_frame(content, reading)
    frames = {name: member for name, member in content.members() if "data.frame" in member.classes}
    if not frames:
        raise DataError("the file holds an R object that is not a data frame. Save it with saveRDS(as.data.frame(x)).")
    return read_frame(choose_object(frames, "data frame", reading), reading)
