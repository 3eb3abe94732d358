"""Where an MLflow store is."""

from __future__ import annotations

import os
import re
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import unquote

from torchtmle.tracking.redaction import redacted

_SQLITE = "sqlite:///"


@dataclass(frozen=True)
class Address:
    """A store's address. As text, it has no secret.

    Attributes
    ----------
    uri
        As MLflow takes it; for a store in one SQLite file, only the query.
    file
        That file, as an absolute path, or None for any other store.
    """

    uri: str = field(repr=False)
    file: Path | None = None

    @classmethod
    def of(cls, given: object = None, folder: Path | None = None) -> Address:
        """By default MLFLOW_TRACKING_URI, or else mlflow.db. Relative paths start at `folder`, or the current one."""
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
        """Whether MLflow reaches it through SQLAlchemy."""
        return self.file is not None or bool(re.match(r"(postgresql|mysql|mssql|sqlite)[+:]", self.uri))

    def experiment_name(self, name: object) -> str:
        """On Databricks an experiment is a path in the workspace, so a bare name goes into the shared folder."""
        on_databricks = self.uri.partition(":")[0] == "databricks"
        return f"/Shared/{name}" if on_databricks and not str(name).startswith("/") else str(name)

    def __str__(self) -> str:
        return redacted(self.uri) if self.file is None else str(self.file)
