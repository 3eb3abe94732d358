"""Opening the MLflow store, and waiting for it only while it is busy."""

from __future__ import annotations

import logging
import os
import re
import shutil
import sqlite3
import sys
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, nullcontext, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import filelock
import tenacity

from torchtmle.compute.shared import Shared, caught_warnings
from torchtmle.errors import ConfigError
from torchtmle.storage.atomic import atomic_file
from torchtmle.tracking.address import Address, follow_move
from torchtmle.tracking.redaction import MASK, scrubbed

if TYPE_CHECKING:
    from mlflow import MlflowClient

# The layout of our runs: their tags, metric names and table.json.
FORMAT_VERSION = 1
# How long a database may take to let us in, in seconds.
DATABASE_WAIT = 5
_DEFAULTS = {
    # A tool for patient data makes no request that its user did not ask for.
    "MLFLOW_DISABLE_TELEMETRY": "true",
    # `_RetryingClient` does the waiting. MLflow would sleep for as long as a server's Retry-After asks.
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "1",
    "MLFLOW_HTTP_RESPECT_RETRY_AFTER_HEADER": "false",
    "MLFLOW_HTTP_REQUEST_TIMEOUT": "20",
    "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false",
    # Some versions would close every log handler of the user's when they are imported.
    "MLFLOW_CONFIGURE_LOGGING": "false",
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
}
# In seconds: the first pause, which then doubles; the time given to a busy store, and to one that broke down.
FIRST_PAUSE, WHILE_BUSY, WHILE_LOST = 0.25, 45.0, 8.0
# MLflow hands most of these on as text only.
_BUSY = re.compile(
    r"too many (408|429|50[0234]) error|error code (408|429|50[234])|REQUEST_LIMIT_EXCEEDED|TEMPORARILY_UNAVAILABLE"
    r"|database is locked"
)
_LOST = re.compile(r"Max retries exceeded|timeout exception|Connection (aborted|reset|broken)|INTERNAL_ERROR")


@contextmanager
def opened(address: Address, answered: bool = False, writing: bool = True) -> Iterator[MlflowClient]:
    """A client that retries while the store is busy. On SQLite, parallel runs that are `writing` take turns."""
    if MASK in address.uri:
        raise ConfigError(f"{MASK} stands for a secret that was not saved. Give the whole address again")
    # MLflow's dependencies warn of their own deprecations, which tell our users nothing.
    with caught_warnings(), _quiet_mlflow:
        from mlflow import MlflowClient

        if address.file is None:
            if address.is_database:
                _knock(address.uri)
            yield cast(MlflowClient, _RetryingClient(MlflowClient(address.uri), answered))
            return
        # MLflow keeps one engine for each address. With a query, ours is not the one of the user's own MLflow.
        uri = _sqlite_uri(address.file) + (address.uri or f"?timeout={DATABASE_WAIT}")
        if writing:
            address.file.parent.mkdir(parents=True, exist_ok=True)
        lock = filelock.FileLock(f"{address.file}.lock", timeout=120) if writing else nullcontext()
        with lock, _no_stray_folder(uri):
            if not address.file.exists():
                _create(address.file)
            # This fails within seconds on a locked or damaged file, where MLflow would retry for minutes.
            with closing(sqlite3.connect(address.file, timeout=DATABASE_WAIT)) as connection, connection:
                connection.execute("BEGIN IMMEDIATE" if writing else "SELECT 1 FROM experiments")
                if writing:
                    follow_move(connection, address.file.parent)
            yield cast(MlflowClient, _RetryingClient(MlflowClient(uri), answered))


def complaint(address: Address, error: Exception) -> str:
    """The store and what went wrong with it, in one short line without secrets."""
    text = " ".join(scrubbed(str(error), address.uri).split())
    # A failed request is described at length, and its cause comes last.
    return f"{address}: {text.rpartition('(Caused by ')[2][:300]}"


@Shared
def _quiet_mlflow() -> Iterator[None]:
    """Our settings for MLflow. They end with the block, so that a notebook's own use of MLflow keeps its own."""
    with ExitStack() as undo:
        # A pooled connection would go on using a file that has been deleted. A user who sizes the pool wants one.
        is_pooled = any(f"MLFLOW_SQLALCHEMYSTORE_{size}" in os.environ for size in ("POOL_SIZE", "MAX_OVERFLOW"))
        defaults = _DEFAULTS if is_pooled else _DEFAULTS | {"MLFLOW_SQLALCHEMYSTORE_POOLCLASS": "NullPool"}
        for name in defaults.keys() - os.environ.keys():
            os.environ[name] = defaults[name]
            undo.callback(os.environ.pop, name, None)
        if "mlflow" not in sys.modules:
            # Its import adds filters, and sets the levels of its loggers.
            with warnings.catch_warnings():
                import mlflow  # noqa: F401
        # These quote whole addresses.
        for logger in map(logging.getLogger, ("mlflow", "alembic", "urllib3")):
            undo.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.CRITICAL)
        yield


def _sqlite_uri(file: Path) -> str:
    """The address of an SQLite file. Versions of SQLAlchemy differ in how they read % and ? in a path."""
    from sqlalchemy import URL, make_url

    for uri in (f"sqlite:///{file}", URL.create("sqlite", database=str(file)).render_as_string()):
        if make_url(uri).database == str(file):
            return uri
    raise ConfigError("this version of SQLAlchemy cannot open a file with such a path. Install 2.1 or later")


@contextmanager
def _no_stray_folder(uri: str) -> Iterator[None]:
    """Remove the empty folder, with the address's escapes in its name, that MLflow makes before 3.18."""
    stray = Path(uri.removeprefix("sqlite:///")).parent
    existed = stray.exists()
    try:
        yield
    finally:
        if not existed:
            with suppress(OSError):
                os.removedirs(stray)


def _create(file: Path) -> None:
    """Make a new store atomically. MLflow takes many steps, and a store left halfway would never open again."""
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


class _RetryingClient:
    """An `MlflowClient` whose methods are tried again while the store is busy.

    MLflow has one count of retries for every failure, so it either gives up on a busy server at once or waits minutes
    for one that is not there. Here a lost connection is waited for only if the store has `answered` before.
    """

    def __init__(self, client: MlflowClient, answered: bool) -> None:
        self._client, self._answered = client, answered

    def __getattr__(self, name: str) -> Any:
        pauses = tenacity.wait_exponential(FIRST_PAUSE, max=8)
        method = tenacity.retry(wait=pauses, stop=self._gives_up, reraise=True)(getattr(self._client, name))

        def call(*arguments: Any, **keywords: Any) -> Any:
            answer = method(*arguments, **keywords)
            self._answered = True
            return answer

        return call

    def _gives_up(self, state: tenacity.RetryCallState) -> bool:
        error = str(state.outcome and state.outcome.exception())
        seconds = WHILE_BUSY if _BUSY.search(error) else WHILE_LOST if self._answered and _LOST.search(error) else 0
        return tenacity.stop_before_delay(seconds)(state)
