"""Opening the MLflow store."""

from __future__ import annotations

import logging
import os
import shutil
import sqlite3
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, cast

import filelock

from torchtmle.errors import ConfigError
from torchtmle.storage.atomic import atomic_file
from torchtmle.tracking.address import Address
from torchtmle.tracking.patience import PatientClient
from torchtmle.tracking.redaction import MASK, scrubbed
from torchtmle.tracking.relocation import follow_move

if TYPE_CHECKING:
    from mlflow import MlflowClient

# The layout of our runs: their tags, metric names and table.json.
FORMAT_VERSION = 1
# How long a database may take to let us in, in seconds.
DATABASE_WAIT = 5
_DEFAULTS = {
    # `PatientClient` does the rest. One retry here lets MLflow honour a server's Retry-After.
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "1",
    "MLFLOW_HTTP_REQUEST_TIMEOUT": "20",
    "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false",
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
}


@contextmanager
def opened(address: Address, answered: bool = False) -> Iterator[MlflowClient]:
    """A client, as in `PatientClient`. On SQLite, parallel runs take turns inside this block."""
    if MASK in address.uri:
        raise ConfigError(f"{MASK} stands for a secret that was not saved. Give the whole address again")
    with _quiet_mlflow():
        from mlflow import MlflowClient

        if address.file is None:
            if address.is_database:
                _knock(address.uri)
            yield cast(MlflowClient, PatientClient(MlflowClient(address.uri), answered))
            return
        uri = _sqlite_uri(address.file) + address.uri
        address.file.parent.mkdir(parents=True, exist_ok=True)
        with filelock.FileLock(f"{address.file}.lock", timeout=120), _no_stray_folder(uri):
            if not address.file.exists():
                _create(address.file)
            # This fails within seconds on a locked or damaged file, where MLflow would retry for minutes.
            with closing(sqlite3.connect(address.file, timeout=DATABASE_WAIT)) as connection, connection:
                connection.execute("BEGIN IMMEDIATE")
                follow_move(connection, address.file.parent)
            yield cast(MlflowClient, PatientClient(MlflowClient(uri), answered))


def complaint(address: Address, error: Exception) -> str:
    """The store and what went wrong with it, in one short line without secrets."""
    text = " ".join(scrubbed(str(error), address.uri).split())
    # A failed request is described at length, and its cause comes last.
    return f"{address}: {text.rpartition('(Caused by ')[2][:300]}"


@contextmanager
def _quiet_mlflow() -> Iterator[None]:
    """Our settings for MLflow. They end with the block, so that a notebook's own use of MLflow keeps its own."""
    # A tool for patient data makes no request that its user did not ask for.
    os.environ.setdefault("MLFLOW_DISABLE_TELEMETRY", "true")
    with warnings.catch_warnings():
        # MLflow's dependencies warn of their own deprecations, which tell our users nothing.
        warnings.simplefilter("ignore")
        import mlflow  # noqa: F401 (it sets the levels of its loggers)

        added = {name: value for name, value in _DEFAULTS.items() if name not in os.environ}
        # These quote whole addresses.
        levels = {logger: logger.level for logger in map(logging.getLogger, ("mlflow", "alembic", "urllib3"))}
        os.environ.update(added)
        for logger in levels:
            logger.setLevel(logging.CRITICAL)
        try:
            yield
        finally:
            for name in added:
                os.environ.pop(name, None)
            for logger, level in levels.items():
                logger.setLevel(level)


def _sqlite_uri(file: Path) -> str:
    """Versions of SQLAlchemy differ in whether they read % and ? in a path as part of the name."""
    from sqlalchemy import URL, make_url

    for uri in (f"sqlite:///{file}", URL.create("sqlite", database=str(file)).render_as_string()):
        if make_url(uri).database == str(file):
            return uri
    raise ConfigError("this version of SQLAlchemy cannot open a file with such a path. Install 2.1 or later")


@contextmanager
def _no_stray_folder(uri: str) -> Iterator[None]:
    """Before 3.18, MLflow makes an empty folder whose name has the address's escapes in it."""
    stray = Path(uri.removeprefix("sqlite:///")).parent
    existed = stray.exists()
    try:
        yield
    finally:
        if not existed:
            with suppress(OSError):
                os.removedirs(stray)


def _create(file: Path) -> None:
    """MLflow builds its tables in many steps, and a store that was stopped halfway would never open again."""
    from mlflow import MlflowClient

    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        draft = Path(folder) / file.name
        MlflowClient(_sqlite_uri(draft)).search_experiments(max_results=1)
        with draft.open("rb") as source, atomic_file(file) as target:
            shutil.copyfileobj(source, target)


def _knock(uri: str) -> None:
    """Connect once. MLflow would try a database that is down for two minutes."""
    import sqlalchemy

    url = sqlalchemy.make_url(uri)
    names = {"psycopg": "connect_timeout", "psycopg2": "connect_timeout", "pymysql": "connect_timeout"}
    names |= {"mysqldb": "connect_timeout", "pg8000": "timeout", "pyodbc": "timeout", "pymssql": "login_timeout"}
    name = names.get(url.get_driver_name())
    arguments = {name: DATABASE_WAIT} if name and name not in url.query else {}
    sqlalchemy.create_engine(url, poolclass=sqlalchemy.NullPool, connect_args=arguments).connect().close()
