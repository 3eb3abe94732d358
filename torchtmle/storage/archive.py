"""The container of stored results and nuisances: a zip of one JSON manifest and NumPy arrays, without pickle."""

from __future__ import annotations

import json
import os
import zipfile
import zlib
from typing import Any

import numpy as np
import pandas as pd

from torchtmle._version import __version__
from torchtmle.errors import DataError
from torchtmle.storage.atomic import atomic_file

FORMAT_VERSIONS = {"result": 3, "nuisances": 4}


def write_archive(path: str | os.PathLike[str], kind: str, content: dict[str, Any], overwrite: bool) -> None:
    """Store `content`: dicts with text keys, lists, plain values, arrays and frames, nested at will."""
    arrays: list[np.ndarray] = []
    version, packed = FORMAT_VERSIONS[kind], _pack(content, arrays)
    manifest = {"format": kind, "version": version, "torchtmle": __version__, "content": packed}
    with atomic_file(path, overwrite) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr("manifest.json", json.dumps(manifest), zipfile.ZIP_DEFLATED)
        for index, array in enumerate(arrays):
            with archive.open(f"{index}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


def read_archive(path: str | os.PathLike[str]) -> tuple[str, dict[str, Any]]:
    """The kind of thing stored at `path`, and its content."""
    try:
        with zipfile.ZipFile(path) as archive:
            manifest = json.loads(archive.read("manifest.json"))
            check_version(manifest["version"], FORMAT_VERSIONS.get(manifest["format"], 1), path)
            return manifest["format"], _unpack(manifest["content"], archive)
    except DataError:
        raise
    except OSError as error:
        raise DataError(f"{path} cannot be read: {error.strerror}.") from error
    except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, TypeError, ValueError) as error:
        raise DataError(f"{path} is damaged, or was not saved by torchtmle ({error}).") from error


def check_version(found: int, known: int, source: object) -> None:
    """Refuse what a later release stored in a format that this one does not know."""
    if found > known:
        raise DataError(f"{source} has format version {found}; this release reads up to {known}. Upgrade torchtmle.")


def _pack(value: Any, arrays: list[np.ndarray]) -> Any:
    """Every container becomes a one-key dict that names its kind, so no label of the user's can be mistaken for one."""
    if isinstance(value, pd.DataFrame):
        return {"frame": [[name, _pack(column, arrays)] for name, column in value.items()], "rows": len(value)}
    if isinstance(value, pd.Series):
        if isinstance(value.dtype, pd.CategoricalDtype):
            return {"categorical": _pack([value.cat.codes.to_numpy(), value.cat.categories.tolist()], arrays)}
        if isinstance(value.dtype, np.dtype) and value.dtype.kind in "biuf":
            return _pack(value.to_numpy(), arrays)
        return {"objects" if value.dtype == object else "text": [_pack(item, arrays) for item in value]}
    if isinstance(value, np.ndarray):
        arrays.append(value)
        return {"array": len(arrays) - 1}
    if isinstance(value, dict):
        return {"dict": {key: _pack(item, arrays) for key, item in value.items()}}
    if isinstance(value, list | tuple):
        return [_pack(item, arrays) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    return value if value is None or isinstance(value, bool | int | float | str) else str(value)


def _unpack(value: Any, archive: zipfile.ZipFile) -> Any:
    if isinstance(value, list):
        return [_unpack(item, archive) for item in value]
    if not isinstance(value, dict):
        return value
    if "frame" in value:
        return pd.DataFrame({name: _unpack(column, archive) for name, column in value["frame"]}, range(value["rows"]))
    if "categorical" in value:
        return pd.Categorical.from_codes(*_unpack(value["categorical"], archive))
    if "objects" in value:
        return pd.Series(value["objects"], dtype=object)
    if "text" in value:
        return pd.Series(value["text"], dtype=str)
    if "array" in value:
        with archive.open(f"{value['array']}.npy") as member:
            return np.lib.format.read_array(member, allow_pickle=False)
    return {key: _unpack(item, archive) for key, item in value["dict"].items()}
