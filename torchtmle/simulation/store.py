"""A study's folder: its settings and truths in study.json, and one JSON file for each finished replicate."""

from __future__ import annotations

import hashlib
import itertools
import json
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from torchtmle._version import __version__
from torchtmle.errors import DataError
from torchtmle.storage.archive import check_version
from torchtmle.storage.atomic import write_text

# Up to 3, the versions differ only in the estimators' defaults. 4 has corrected estimators, and adds the fingerprints
# of code, the truths' errors, and each fit's problems and kept numbers.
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

    def identity(self) -> str:
        """Return what tells this study from any other, and from one that was made anew in the same folder."""
        manifest = self.manifest() or {}
        return f"{self.folder.resolve()} {manifest.get('id', '')}"

    def write_manifest(self, content: dict[str, Any]) -> dict[str, Any]:
        """Store `content`, and return it as the manifest."""
        _write(self.folder / "study.json", content)
        return _read(self.folder / "study.json")

    def lacking(self, replicate: Replicate, estimators: list[str]) -> tuple[str, ...]:
        """Name those of the `estimators` that have not yet run on a replicate."""
        stored = self._record(replicate).get("estimators", {})
        return tuple(name for name in estimators if name not in stored)

    def save(self, replicate: Replicate, outcome: dict[str, Any]) -> None:
        """Store the `outcome` of some estimators, beside those of any others."""
        stored = self._record(replicate)
        estimators = stored.get("estimators", {}) | outcome["estimators"]
        _write(self._path(replicate), stored | replicate._asdict() | outcome | {"estimators": estimators})

    def set_aside(self, scenarios: set[str], estimators: set[str]) -> None:
        """Remove the results of some scenarios and estimators, once the study as it is has been copied to replaced/."""
        copies = self.folder / "replaced"
        copy = next(path for number in itertools.count(1) if not (path := copies / str(number)).exists())
        paths = sorted(self.folder.glob("replicates/*/*.json"))
        for path in [self.folder / "study.json", *paths]:
            write_text(copy / path.relative_to(self.folder), path.read_text(encoding="utf-8"))
        for path in paths:
            record = _read(path)
            left = {name: one for name, one in record["estimators"].items() if name not in estimators}
            if record["scenario"] in scenarios or not left:
                path.unlink()
            elif left != record["estimators"]:
                _write(path, record | {"estimators": left})

    def _record(self, replicate: Replicate) -> dict[str, Any]:
        path = self._path(replicate)
        return record if path.exists() and not _was_lost(record := _read(path)) else {}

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
