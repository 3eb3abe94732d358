"""From the `data` section of the config to `SurvivalData`. Nothing here needs PyTorch, unless a scenario does."""

from __future__ import annotations

import inspect
import warnings
from pathlib import Path
from typing import Any

import pandas as pd

from torchtmle.cli.keys import refuse_unknown
from torchtmle.data.columns import find_column
from torchtmle.data.datasets import load_dataset
from torchtmle.data.labels import factorize, label_index
from torchtmle.data.survival_data import SurvivalData
from torchtmle.data.tables import join_tables
from torchtmle.errors import ConfigError
from torchtmle.files import read_table

_READER_KEYS = ["sheet", "encoding", "delimiter", "decimal", "header_row", "object", "keep_case"]
_SOURCE_KEYS = {"path": _READER_KEYS, "dataset": [], "scenario": ["n", "seed"]}
_COLUMN_KEYS = list(inspect.signature(SurvivalData).parameters)[1:]


def build_data(section: dict[str, Any]) -> tuple[SurvivalData, str, list[float] | None]:
    """The data, a short name for them, and a scenario's own target times."""
    source = next((key for key in _SOURCE_KEYS if key in section), "path")
    refuse_unknown(section, [source, *_SOURCE_KEYS[source], "where", *_COLUMN_KEYS], "data.")
    name, times = str(section.get(source)), None
    options = {key: section[key] for key in _SOURCE_KEYS[source] if key in section}
    if source == "path":
        frame, name = read_table(Path(name).expanduser(), **options), Path(name).name
    elif source == "dataset":
        frame = load_dataset(name)
    else:
        from torchtmle.simulation import get_scenario

        scenario = get_scenario(name)
        frame, times = scenario.sample(**options), scenario.times
        if scenario.entry is not None:
            section = section | {"entry": section.get("entry") or "entry"}
    columns = {key: section[key] for key in _COLUMN_KEYS if key in section}
    # Joined first, so that `where` can use the second table's columns.
    if (second := columns.pop("join", None)) is not None:
        frame = join_tables(frame, _read_second(second), columns.get("id"))
    frame = _keep_rows(frame, section.get("where") or {})
    with warnings.catch_warnings(record=True) as caught:
        data = SurvivalData(frame, **columns)
    # The commands print the doubts themselves.
    for warning in caught:
        if str(warning.message) not in data.doubts:
            warnings.warn(warning.message, stacklevel=2)
    return data, name, times


def _read_second(given: Any) -> pd.DataFrame:
    """From a path, or from a section with `path` and the reader's options."""
    options = dict(given) if isinstance(given, dict) else {"path": given}
    refuse_unknown(options, ["path", *_READER_KEYS], "data.join.")
    if "path" not in options:
        raise ConfigError("Give a value for data.join.path.")
    return read_table(str(options.pop("path")), **options)


def _keep_rows(frame: pd.DataFrame, where: Any) -> pd.DataFrame:
    if not isinstance(where, dict):
        raise ConfigError("data.where maps columns to the values to keep, as in +data.where.PARAMCD=OS.")
    for name, wanted in where.items():
        codes, labels = factorize(frame[find_column(frame, name, "data.where")])
        values = wanted if isinstance(wanted, list) else [wanted]
        keep = pd.Series(codes).isin([label_index(value, labels, f"{name} =") for value in values]).to_numpy()
        notes = [*frame.attrs.get("notes", []), f"Kept the {keep.sum()} of {len(keep)} rows with {name} = {wanted}."]
        frame = frame[keep]
        frame.attrs["notes"] = notes
    return frame
