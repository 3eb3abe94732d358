"""Logging a run to MLflow, in such a way that MLflow's trouble never costs the results."""

from __future__ import annotations

import hashlib
import json
import math
import re
import time
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from torchtmle.errors import TorchTMLEWarning, check_flag
from torchtmle.storage.flatten import flatten
from torchtmle.tracking.store import FORMAT_VERSION, opened, sqlite_file, tracking_address

if TYPE_CHECKING:
    from mlflow import MlflowClient

Metrics = list[tuple[str, float, int]]
# Without this, MLflow's interface opens on its pages for generative models.
_EXPERIMENT_TAGS = {"mlflow.experimentKind": "custom_model_development"}


def safe_name(label: object) -> str:
    """A label as part of an MLflow name. One that had to change gets a digest, so that no two become one."""
    text = str(label)
    safe = re.sub(r"[^A-Za-z0-9_.-]+", "_", text).strip(".")[:30]
    return safe if safe == text and text else f"{safe}_{hashlib.sha256(text.encode()).hexdigest()[:6]}"


def target_name(row: Any) -> str:
    """Such as risk/cause_1/time_730/1_vs_0/difference: the same in every run that asks the same question."""
    parts = [safe_name(row.estimand)]
    if row.cause != "":
        parts.append(f"cause_{safe_name(row.cause)}")
    parts.append(f"time_{safe_name(f'{row.time:.10g}')}")
    if row.subgroup:
        parts.append(f"in_{safe_name(row.subgroup)}")
    compared = safe_name(row.intervention) + (f"_vs_{safe_name(row.reference)}" if row.reference else "")
    return "/".join([*parts, compared, row.scale])


class Tracker:
    """One MLflow run. After a failure it warns once, and logs nothing more."""

    def __init__(self, settings: dict[str, Any]) -> None:
        check_flag("mlflow.enabled", settings["enabled"])
        check_flag("mlflow.log_subject_data", settings["log_subject_data"])
        self.settings, self.address = settings, tracking_address(settings["tracking_uri"])
        self.working, self.run_id, self._experiment = bool(settings["enabled"]), "", ""

    @contextmanager
    def running(self, kind: str, name: str, config: dict[str, Any], tags: Mapping[str, Any]) -> Iterator[None]:
        """Start the run, and end it as finished, failed or killed."""
        status = "FAILED"
        try:
            # The store's address may hold a password.
            parameters = flatten({key: value for key, value in config.items() if key != "mlflow"})
            self._attempt(self._start, kind, self.settings["run_name"] or name, parameters, tags)
            yield
            status = "FINISHED"
        except KeyboardInterrupt:
            status = "KILLED"
            raise
        finally:
            if self.working and self.run_id:
                self._attempt(lambda client: client.set_terminated(self.run_id, status))
            elif self.run_id:
                # Logging broke off, and the warning said so: the run is incomplete if it can be reached at all.
                with suppress(Exception), opened(self.address) as client:
                    client.set_terminated(self.run_id, "FAILED")

    def log(self, metrics: Metrics, table: pd.DataFrame, files: Mapping[Path, str | None]) -> None:
        """Log metrics, the table that `compare` reads, and `files`, each into the folder that it maps to."""
        self._attempt(self._log, self.run_id, metrics, table, files)

    def log_child(self, name: str, parameters: dict[str, Any], metrics: Metrics, table: pd.DataFrame) -> None:
        def work(client: MlflowClient) -> None:
            child = self._create(client, "setting", name, parameters, {"mlflow.parentRunId": self.run_id})
            self._log(client, child, metrics, table, {})
            client.set_terminated(child)

        self._attempt(work)

    def _attempt(self, work: Any, *arguments: Any) -> None:
        if not self.working:
            return
        try:
            with opened(self.address) as client:
                work(client, *arguments)
        except Exception as error:
            self.working = False
            reason = re.sub(r"//[^/@\s]+@", "//", f"{self.address}: {str(error).strip()[:200]}")
            message = f"MLflow could not be used ({reason}). The results are written to disk all the same."
            warnings.warn(message, TorchTMLEWarning, stacklevel=2)

    def _start(self, client: MlflowClient, kind: str, name: str, parameters: dict[str, Any], tags: Any) -> None:
        experiment, path = str(self.settings["experiment"]), sqlite_file(self.address)
        if (found := client.get_experiment_by_name(experiment)) is None:
            try:
                # Artifacts stay beside an SQLite store, from whichever folder a run is started.
                location = (path.parent / "mlruns" / safe_name(experiment)).as_uri() if path else None
                client.create_experiment(experiment, location, _EXPERIMENT_TAGS)
            except Exception:
                # A parallel run may have been first.
                if client.get_experiment_by_name(experiment) is None:
                    raise
            found = client.get_experiment_by_name(experiment)
        self._experiment = found.experiment_id if found else ""
        self.run_id = self._create(client, kind, str(name), parameters, tags)

    def _create(self, client: MlflowClient, kind: str, name: str, parameters: dict[str, Any], tags: Any) -> str:
        from mlflow.entities import Param

        tags = {"torchtmle.kind": kind, "torchtmle.format": FORMAT_VERSION, **tags}
        run = client.create_run(self._experiment, tags={k: str(v)[:5000] for k, v in tags.items()}, run_name=name[:200])
        keys = {key: ".".join(map(safe_name, key.split("."))) for key in parameters}
        client.log_batch(run.info.run_id, params=[Param(keys[key], str(x)[:6000]) for key, x in parameters.items()])
        return run.info.run_id

    def _log(
        self, client: MlflowClient, run: str, metrics: Metrics, table: pd.DataFrame, files: Mapping[Path, str | None]
    ) -> None:
        from mlflow.entities import Metric

        now = int(time.time() * 1000)
        client.log_batch(run, [Metric(name, float(x), now, step) for name, x, step in metrics if math.isfinite(x)])
        content = {"version": FORMAT_VERSION, **table.to_dict("split", index=False)}
        client.log_text(run, json.dumps(content), "table.json")
        for path, folder in files.items():
            client.log_artifact(run, str(path), folder)
