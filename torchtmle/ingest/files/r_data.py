"""Data frames that R saved: one alone (.rds), or among other objects (.rda, .RData)."""

from __future__ import annotations

import pandas as pd

from torchtmle.errors import ConfigError, DataError
from torchtmle.ingest.files.r_columns import read_column
from torchtmle.ingest.files.r_objects import RObject
from torchtmle.ingest.files.reading import Reading, choose_object


def read_r(reading: Reading) -> pd.DataFrame:
    """Either kind of file, whatever its extension."""
    content = RObject.of_file(reading)
    if "data.frame" in content.classes:
        if reading.object_name is not None:
            raise ConfigError("object does not apply: the file holds one data frame, without a name. Leave it out.")
        return _frame(content, reading)
    frames = {name: member for name, member in content.members() if "data.frame" in member.classes}
    if not frames:
        raise DataError("the file holds an R object that is not a data frame. Save it with saveRDS(as.data.frame(x)).")
    return _frame(choose_object(frames, "data frame", reading), reading)


def _frame(frame: RObject, reading: Reading) -> pd.DataFrame:
    columns = dict(members := frame.members())
    if len(columns) != len(members):
        raise DataError("several columns of the data frame have the same name. Rename them.")
    if (row_names := frame.attribute("row.names")) is not None and row_names.kind == "STR":
        reading.notes.append("Skipped the data frame's row names.")
    read = {name: read_column(name, column, reading) for name, column in columns.items()}
    kept = {name: values for name, values in read.items() if values is not None}
    of_frame = _labels_of_frame(frame, list(columns))
    for name in kept:
        own = columns[name].attribute_values("label")
        reading.label_variable(name, own[0] if own else of_frame.get(name))
    return pd.DataFrame(kept)


def _labels_of_frame(frame: RObject, names: list[str]) -> dict[str, str]:
    """R's package foreign puts the variable labels on the frame: by name from SPSS, and by position from Stata."""
    labels = frame.attribute("variable.labels") or frame.attribute("var.labels")
    if labels is None or labels.kind != "STR":
        return {}
    texts = labels.values().tolist()
    keys = labels.attribute_values("names") or names
    return dict(zip(keys, texts, strict=True)) if len(keys) == len(texts) else {}
