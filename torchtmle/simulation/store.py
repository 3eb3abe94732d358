"""A study's folder: its settings and truths in study.json, and one JSON file for each finished replicate."""

from __future__ import annotations

import hashlib
import json
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from torchtmle._version import __version__
from torchtmle.errors import ConfigError, DataError
from torchtmle.storage.archive import check_version
from torchtmle.storage.atomic import write_text

# All versions have one layout. They differ in their estimators: up to 3 in the defaults, and in 4 by corrections.
FORMAT_VERSION = 4


class Replicate(NamedTuple):
    scenario: str
    n: int
    number: int


@dataclass(frozen=True)
class StudyStore:
    folder: Path

    def manifest(self) -> dict[str, Any] | None:
        """The stored settings, truths and level, or None for a new study."""
        path = self.folder / "study.json"
        return _read(path) if path.exists() else None

    def begin(self, content: dict[str, Any]) -> dict[str, Any]:
        """Store `content`, and return it as the manifest."""
        _write(self.folder / "study.json", content)
        return _read(self.folder / "study.json")

    def refuse_if_changed(self, stored: dict[str, Any], settings: dict[str, Any]) -> None:
        if changed := _differences(stored, json.loads(json.dumps(settings)), ""):
            raise ConfigError(
                f"{self.folder} holds a study with other settings ({', '.join(changed[:5])}). Results of different "
                "settings are never mixed: choose another output_dir."
            )

    def has(self, replicate: Replicate) -> bool:
        path = self._path(replicate)
        return path.exists() and not _was_lost(_read(path))

    def save(self, replicate: Replicate, outcome: dict[str, Any]) -> None:
        _write(self._path(replicate), replicate._asdict() | outcome)

    def load(self, replicates: list[Replicate] | None = None) -> list[dict[str, Any]]:
        """Read these replicates, or all that are there, in an order that does not depend on when they finished."""
        paths = self.folder.glob("replicates/*/*.json") if replicates is None else map(self._path, replicates)
        records = (record for record in map(_read, paths) if not _was_lost(record))
        return sorted(records, key=lambda record: (record["scenario"], record["n"], record["number"]))

    def _path(self, replicate: Replicate) -> Path:
        digest = hashlib.sha256(replicate.scenario.encode()).hexdigest()[:6]
        name = f"{re.sub('[^A-Za-z0-9]+', '_', replicate.scenario)[:40]}-{digest}-n{replicate.n}"
        return self.folder / "replicates" / name / f"{replicate.number:06d}.json"


def _write(path: Path, content: dict[str, Any]) -> None:
    write_text(path, json.dumps({"version": FORMAT_VERSION, "torchtmle": __version__, **content}))


def _read(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(path.read_text(encoding="utf-8"))
        version = content["version"]
    except (ValueError, KeyError, TypeError) as error:
        raise DataError(f"{path} is damaged. Delete it, and run the study again to redo it.") from error
    check_version(version, FORMAT_VERSION, path)
    return content


def _was_lost(record: dict[str, Any]) -> bool:
    """Whether an earlier release stored a replicate whose Dask worker died as a failure of every estimator."""
    return all(outcome["error"].startswith("KilledWorker:") for outcome in record["estimators"].values())


def _differences(stored: Any, now: Any, where: str) -> list[str]:
    """The places where two descriptions differ. An argument that a later release added to a class is no change."""
    if isinstance(stored, list) and isinstance(now, list) and len(stored) == len(now):
        stored, now = dict(enumerate(stored)), dict(enumerate(now))
    if not (isinstance(stored, dict) and isinstance(now, dict)):
        return [] if stored == now else [where.lstrip(".")]
    keys = list(stored) if "class" in stored else list(stored | now)
    return [place for key in keys for place in _differences(stored.get(key), now.get(key), f"{where}.{key}")]
