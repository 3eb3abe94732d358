"""Where an MLflow store and its artifacts are, also after the project's folder has been moved or copied."""

from __future__ import annotations

import hashlib
import os
import re
import sqlite3
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import unquote, urlparse
from urllib.request import url2pathname

from torchtmle.tracking.redaction import redacted

_SQLITE = "sqlite:///"
ARTIFACTS = "mlruns"
# A run that the user started, and that we only logged to, has MLflow's tag for its source.
_RUNS = """
SELECT run_uuid, TOTAL(key = 'torchtmle.kind') > TOTAL(key = 'mlflow.source.type')
FROM runs LEFT JOIN tags USING (run_uuid) WHERE experiment_id = ? GROUP BY run_uuid
"""


@dataclass(frozen=True)
class Address:
    """A store's address. As text, it has no secret.

    Attributes
    ----------
    uri
        The address as MLflow takes it; for a store in one SQLite file, only the query.
    file
        The SQLite file, as an absolute path, or None for any other store.
    """

    uri: str = field(repr=False)
    file: Path | None = None

    @classmethod
    def of(cls, given: object = None, folder: Path | None = None) -> Address:
        """Resolve an address, by default MLFLOW_TRACKING_URI or else mlflow.db. Relative paths start at `folder`."""
        folder, default = folder or Path.cwd(), os.environ.get("MLFLOW_TRACKING_URI", "")
        # A saved config has a mask where the environment may still have the secret.
        uri = default if not given or given == redacted(default) else str(given)
        if not uri:
            return cls("", (folder / "mlflow.db").resolve())
        if not uri.startswith(_SQLITE):
            is_folder = uri != "databricks" and not re.match(r"[\w+.-]{2,}:", uri)
            return cls((folder / Path(uri).expanduser()).resolve().as_uri() if is_folder else uri)
        query = found[0] if (found := re.search(r"\?\w+=[^/]*$", uri)) else ""
        name = uri.removeprefix(_SQLITE).removesuffix(query)
        typed, decoded = (folder / Path(text).expanduser() for text in (name, unquote(name)))
        # MLflow writes its own addresses with percent escapes, and people write theirs without.
        is_escaped = decoded.exists() if typed.parent.exists() else decoded.parent.exists()
        return cls(query, (decoded if is_escaped and not typed.exists() else typed).resolve())

    @property
    def is_database(self) -> bool:
        """Whether MLflow reaches the store through SQLAlchemy."""
        return self.file is not None or bool(re.match(r"(postgresql|mysql|mssql|sqlite)[+:]", self.uri))

    def experiment_name(self, name: object) -> str:
        """The experiment's name in this store. On Databricks it is a path, so a bare name goes under /Shared."""
        on_databricks = self.uri.partition(":")[0] == "databricks"
        return f"/Shared/{name}" if on_databricks and not str(name).startswith("/") else str(name)

    def __str__(self) -> str:
        return redacted(self.uri) if self.file is None else str(self.file)


def follow_move(connection: sqlite3.Connection, folder: Path) -> None:
    """Point our own experiments, in the store in `folder`, at the artifacts beside it.

    MLflow records absolute paths and has no call that changes them, so its two columns are updated directly. Its own
    interface then finds the artifacts too.
    """
    if not connection.execute("SELECT 1 FROM sqlite_master WHERE name = 'runs'").fetchone():
        return
    experiments = connection.execute("SELECT experiment_id, name, artifact_location FROM experiments").fetchall()
    for number, name, location in experiments:
        old = local_path(location or "")
        if old is None or old.parts[-2:] != (ARTIFACTS, safe_name(name)) or old.parent.parent == folder:
            continue
        new = folder / ARTIFACTS / old.name
        runs = dict(connection.execute(_RUNS, [number]).fetchall())
        came_along = [run for run, is_ours in runs.items() if is_ours and (new / run).is_dir()]
        # Without artifacts to go by, the old folder must be gone, and every run one that we started.
        if not came_along and (old.parent.parent.exists() or not runs or not all(runs.values())):
            continue
        connection.execute(
            "UPDATE experiments SET artifact_location = ? WHERE experiment_id = ?", [new.as_uri(), number]
        )
        moved = [((new / run / "artifacts").as_uri(), run) for run in came_along]
        connection.executemany("UPDATE runs SET artifact_uri = ? WHERE run_uuid = ?", moved)


def artifacts_of(uri: str, store: Path | None) -> Path | None:
    """The folder of a run's artifacts, which may have moved with the `store`; None if it is remote."""
    recorded = local_path(uri)
    if recorded is None or store is None or recorded.parts[-4:-3] != (ARTIFACTS,):
        return recorded
    beside = store.parent.joinpath(*recorded.parts[-4:])
    return beside if beside.is_dir() else recorded


def local_path(uri: str) -> Path | None:
    """The path that MLflow takes an artifact's address for, or None if it is remote."""
    if uri.startswith("file:"):
        return Path(url2pathname(urlparse(uri).path))
    return Path(url2pathname(uri)) if Path(uri).is_absolute() else None


def safe_name(label: object) -> str:
    """A label as part of an MLflow name. One that had to change gets a digest, so that no two become one."""
    text = str(label)
    safe = re.sub(r"[^A-Za-z0-9_.-]+", "_", text).strip(".")[:30]
    return safe if safe == text and text else f"{safe}_{hashlib.sha256(text.encode()).hexdigest()[:6]}"
