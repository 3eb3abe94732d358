"""Following a project folder that was moved or copied with its SQLite store and its artifacts."""

from __future__ import annotations

import sqlite3
from pathlib import Path
from urllib.parse import urlparse
from urllib.request import url2pathname

from torchtmle.tracking.names import safe_name

ARTIFACTS = "mlruns"
# A run that the user started, and that we only logged to, has MLflow's tag for its source.
_RUNS = """
SELECT run_uuid, TOTAL(key = 'torchtmle.kind') > TOTAL(key = 'mlflow.source.type')
FROM runs LEFT JOIN tags USING (run_uuid) WHERE experiment_id = ? GROUP BY run_uuid
"""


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
