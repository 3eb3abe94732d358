"""Opening the MLflow store."""

from __future__ import annotations

import logging
import os
import sqlite3
import warnings
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import filelock

if TYPE_CHECKING:
    from mlflow import MlflowClient

# The layout of our runs: their tags, metric names and table.json.
FORMAT_VERSION = 1
_DEFAULTS = {
    # A tool for patient data makes no request that its user did not ask for.
    "MLFLOW_DISABLE_TELEMETRY": "true",
    # MLflow's own retries would keep a finished analysis waiting for minutes on a server that is down.
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "1",
    "MLFLOW_HTTP_REQUEST_TIMEOUT": "20",
    "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false",
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
}


def tracking_address(given: str | None) -> str:
    return given or os.environ.get("MLFLOW_TRACKING_URI") or f"sqlite:///{Path('mlflow.db').resolve()}"


def sqlite_file(address: str) -> Path | None:
    return (
        Path(address.removeprefix("sqlite:///").split("?")[0]).resolve() if address.startswith("sqlite:///") else None
    )


@contextmanager
def opened(address: str) -> Iterator[MlflowClient]:
    """A client. On SQLite, parallel runs take turns inside this block, so that only one creates the tables."""
    for name, value in _DEFAULTS.items():
        os.environ.setdefault(name, value)
    with warnings.catch_warnings():
        # MLflow's dependencies warn of their own deprecations, which tell our users nothing.
        warnings.simplefilter("ignore")
        from mlflow import MlflowClient

        for name in ("mlflow", "alembic"):
            logging.getLogger(name).setLevel(logging.ERROR)
        if (path := sqlite_file(address)) is None:
            yield MlflowClient(address)
            return
        path.parent.mkdir(parents=True, exist_ok=True)
        with filelock.FileLock(f"{path}.lock", timeout=120):
            # This fails within seconds on a locked or damaged file, where MLflow would retry for minutes.
            with closing(sqlite3.connect(path, timeout=5)) as connection:
                connection.execute("BEGIN IMMEDIATE")
            yield MlflowClient(f"sqlite:///{path}")
