"""From the `data` section of the config to `SurvivalData`. Nothing here needs PyTorch, unless a scenario does."""

from __future__ import annotations

import inspect
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchtmle.cli.keys import refuse_unknown
from torchtmle.data.columns import find_column, numbered
from torchtmle.data.datasets import load_dataset
from torchtmle.data.labels import factorize, label_index, matching_ids
from torchtmle.data.notes import Notes
from torchtmle.errors import ConfigError, TorchTMLEWarning
from torchtmle.ingest.files import read_table
from torchtmle.ingest.survival_data import SurvivalData
from torchtmle.ingest.tables import join_tables

_READER_KEYS = list(inspect.signature(read_table).parameters)[1:]
_SOURCE_KEYS = {"path": _READER_KEYS, "dataset": [], "scenario": ["n", "seed"]}
_DEFAULTS = {name: one.default for name, one in list(inspect.signature(SurvivalData).parameters.items())[1:]}
_DEFAULTS |= {"stop": None, "strategy": "per_protocol", "recurrent": None, "first_event": False, "where": {}}


@dataclass(frozen=True)
class Source:
    """The data, a short name for them, a scenario's own target times, and those notes that are also warnings."""

    data: SurvivalData
    name: str
    times: list[float] | None
    cautions: list[str]


def build_data(section: dict[str, Any], folder: Path = Path()) -> Source:
    """Read the data, with relative paths starting at `folder`. Doubts and cautions are returned, and not warned of."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", TorchTMLEWarning)
        data, name, times = _read(section, Path() if folder == Path.cwd() else folder)
    said = [str(warning.message) for warning in caught]
    for warning, text in zip(caught, said, strict=True):
        if text not in [*data.doubts, *data.notes]:
            warnings.warn(warning.message, stacklevel=2)
    return Source(data, name, times, [note for note in data.notes if note in said])


def _read(section: dict[str, Any], folder: Path) -> tuple[SurvivalData, str, list[float] | None]:
    source = next((key for key in _SOURCE_KEYS if key in section), "path")
    refuse_unknown(section, [source, *_SOURCE_KEYS[source], *_DEFAULTS], "data.")
    name = str(section.get(source))
    options = {key: section[key] for key in _SOURCE_KEYS[source] if key in section}
    given = {key: section[key] for key, default in _DEFAULTS.items() if section.get(key, default) != default}
    if source == "path":
        return _as_data(read_table(folder / Path(name).expanduser(), **options), given, folder), Path(name).name, None
    if source == "dataset":
        return _as_data(load_dataset(name), given, folder), name, None
    from torchtmle.cli.build import instantiate
    from torchtmle.simulation import Scenario, get_scenario

    built = instantiate(section[source], options.get("seed", 0))
    scenario = built if isinstance(built, Scenario) else get_scenario(name)
    name, sample = scenario.name if scenario is built else name, scenario.sample(**options)
    if type(scenario).as_data is Scenario.as_data:
        entry = {} if scenario.entry is None else {"entry": "entry"}
        return _as_data(sample, entry | given, folder), name, scenario.times
    if given:
        raise ConfigError(f"The scenario {name} lays out its own data, so data.{next(iter(given))} cannot be given.")
    return scenario.as_data(sample), name, scenario.times


def _as_data(frame: pd.DataFrame, given: dict[str, Any], folder: Path) -> SurvivalData:
    """Join, filter and check the table. `given` has the keys of `data` that differ from their defaults."""
    columns = dict(given)
    # Joined first, so that `where` can use the second table's columns.
    if "join" in columns:
        frame = join_tables(frame, _read_second(columns.pop("join"), "join", folder), columns.get("id"))
    where = columns.pop("where", None) or {}
    whole, frame = frame, _keep_rows(numbered(frame), where) if where else frame
    for key in {"visits", "recurrences"} & set(columns):
        columns[key] = _read_second(columns[key], key, folder)
        if len(frame) < len(whole) and "id" in columns:
            columns[key] = _without_dropped(columns[key], whole, frame, columns["id"])
    if "stop" in columns:
        return SurvivalData.from_intervals(frame, **columns)
    for key in {"strategy", "recurrent", "first_event"} & set(columns):
        raise ConfigError(f"data.{key} is for a table of intervals. Name their columns in data.start and data.stop.")
    return SurvivalData(frame, **columns)


def _read_second(given: Any, key: str, folder: Path) -> pd.DataFrame:
    """Read a second table from a path, or from a section with `path` and the reader's options."""
    options = dict(given) if isinstance(given, dict) else {"path": given}
    refuse_unknown(options, ["path", *_READER_KEYS], f"data.{key}.")
    if "path" not in options:
        raise ConfigError(f"Give a value for data.{key}.path.")
    return read_table(folder / Path(str(options.pop("path"))).expanduser(), **options)


def _without_dropped(visits: pd.DataFrame, whole: pd.DataFrame, kept: pd.DataFrame, id: Any) -> pd.DataFrame:
    """The visits, less those of the subjects whom `where` left out."""
    subjects, visited = matching_ids(whole[find_column(whole, id, "id")], visits[find_column(visits, id, "id")])
    return numbered(visits)[~np.isin(visited, np.setdiff1d(subjects, subjects[kept.index]))]


def _keep_rows(frame: pd.DataFrame, where: Any) -> pd.DataFrame:
    if not isinstance(where, dict):
        raise ConfigError("data.where maps columns to the values to keep, as in +data.where.PARAMCD=OS.")
    for name, wanted in where.items():
        codes, labels = factorize(frame[find_column(frame, name, "data.where")])
        values = wanted if isinstance(wanted, list) else [wanted]
        keep = pd.Series(codes).isin([label_index(value, labels, f"{name} =") for value in values]).to_numpy()
        frame, notes = frame[keep], Notes.from_content(frame.attrs)
        notes.add(f"Kept the {keep.sum()} of {len(keep)} rows with {name} = {wanted}.", "selection")
        frame.attrs |= notes.to_content()
    return frame
