"""Following a project folder that was moved or copied with its SQLite store and its artifacts."""

from __future__ import annotations

import sqlite3
from pathlib import Path
from urllib.parse import urlparse
from urllib.request import url2pathname

ARTIFACTS = "mlruns"


def follow_move(connection: sqlite3.Connection, folder: Path) -> None:
    """Point the store in `folder` at the artifacts beside it.

    MLflow records absolute paths and has no call that changes them, so its two columns are updated directly. Its own
    interface then finds the artifacts too.
    """
    if not connection.execute("SELECT 1 FROM sqlite_master WHERE name = 'runs'").fetchone():
        return
    for number, location in connection.execute("SELECT experiment_id, artifact_location FROM experiments").fetchall():
        old = local_path(location or "")
        if old is None or old.parent.name != ARTIFACTS or old.parent.parent == folder:
            continue
        new = folder / ARTIFACTS / old.name
        runs = [run for (run,) in connection.execute("SELECT run_uuid FROM runs WHERE experiment_id = ?", [number])]
        came_along = [run for run in runs if (new / run).is_dir()]
        # Without artifacts to go by, only an experiment of ours is moved: MLflow names its own folders by number.
        if not came_along and (old.name == str(number) or old.parent.parent.exists()):
            continue
        connection.execute(
            "UPDATE experiments SET artifact_location = ? WHERE experiment_id = ?", [new.as_uri(), number]
        )
        moved = [((new / run / "artifacts").as_uri(), run) for run in came_along]
        connection.executemany("UPDATE runs SET artifact_uri = ? WHERE run_uuid = ?", moved)


def local_path(uri: str) -> Path | None:
    """The path that MLflow takes an artifact's address for, or None if it is remote."""
    if uri.startswith("file:"):
        return Path(url2pathname(urlparse(uri).path))
    return Path(url2pathname(uri)) if Path(uri).is_absolute() else None
