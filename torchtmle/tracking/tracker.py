"""Logging a run to MLflow, in such a way that MLflow's trouble never costs the results."""

from __future__ import annotations

import hashlib
import json
import math
import time
import uuid
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from torchtmle.errors import TorchTMLEWarning
from torchtmle.tracking.address import ARTIFACTS, Address, safe_name
from torchtmle.tracking.redaction import flatten, redacted
from torchtmle.tracking.store import FORMAT_VERSION, complaint, opened

if TYPE_CHECKING:
    from mlflow import MlflowClient
    from mlflow.entities import Param

Metrics = list[tuple[str, float, int]]
# Without this, MLflow's interface opens on its pages for generative models.
_EXPERIMENT_TAGS = {"mlflow.experimentKind": "custom_model_development"}


@dataclass(frozen=True)
class Heading:
    """What a run is: its `kind` is "fit", "study", or "setting" for a part of a study."""

    kind: str
    name: str
    parameters: dict[str, Any]
    tags: dict[str, Any] = field(default_factory=dict)


class Tracker:
    """One MLflow run. After a failure it warns once, and logs nothing more.

    Parameters
    ----------
    address
        The store, or None to log nothing.
    experiment, heading
        Where in the store the run goes, and what it is.
    job
        A tag of the run and its children, by which `end_unfinished` finds them.

    Attributes
    ----------
    run_id
        Empty until the run has started.
    working
        Whether everything so far was logged.
    """

    def __init__(self, address: Address | None, experiment: object, heading: Heading, job: str = "") -> None:
        self.run_id, self.working = "", address is not None
        self._address, self._heading, self._job = address or Address(""), heading, job or uuid.uuid4().hex
        self._experiment_name, self._experiment_id = self._address.experiment_name(experiment), ""
        self._began, self._study = _now(), ""

    @contextmanager
    def running(self) -> Iterator[None]:
        """End the run as finished, failed or killed. It starts, and MLflow loads, only when something is logged."""
        try:
            yield
            self._attempt(lambda client: client.set_terminated(self.run_id, "FINISHED"))
        except BaseException as error:
            self.start()
            self._end_unfinished("KILLED" if isinstance(error, KeyboardInterrupt) else "FAILED")
            raise
        # A request that was tried again may have made a run twice.
        if self._address.file is None or not self.working:
            self._end_unfinished("FAILED")

    def continue_run_of(self, study: str) -> None:
        """Log to the run, if there is one, that has this name and was made of the same `study`, from its `identity`."""
        self._study = study

    def start(self) -> None:
        """Show the run in the store now."""
        if not self.run_id:
            self._attempt(lambda _: None)

    @contextmanager
    def joining(self, run_id: str, rename: bool) -> Iterator[None]:
        """Log to a run that the user started and will end, in place of `running`. Its parameters stay as they are."""
        from mlflow.entities import Param, RunTag

        def work(client: MlflowClient) -> None:
            run, heading = client.get_run(run_id), self._heading
            self._experiment_id, taken = run.info.experiment_id, run.data.params
            parameters = [
                one if taken.get(one.key, one.value) == one.value else Param(f"torchtmle.{one.key}", one.value)
                for one in _parameters(heading)
            ]
            client.log_batch(run_id, params=parameters, tags=[RunTag(*tag) for tag in _tags(heading).items()])
            if rename:
                client.update_run(run_id, name=_name(heading))

        self.run_id = run_id
        self._attempt(work)
        try:
            yield
        finally:
            # Only children bear the job's tag.
            self._end_unfinished("FAILED")

    def log(self, metrics: Metrics, table: pd.DataFrame, folder: Path, files: list[Path]) -> None:
        """Log metrics, the table that `compare` reads, and `files`, laid out as they are below `folder`."""

        def work(client: MlflowClient) -> None:
            _log_numbers(client, self.run_id, metrics, table)
            for path in files:
                below = None if path.parent == folder else path.parent.relative_to(folder).as_posix()
                client.log_artifact(self.run_id, str(path), below)

        self._attempt(work)

    def log_child(self, heading: Heading, metrics: Metrics, table: pd.DataFrame) -> None:
        def work(client: MlflowClient) -> None:
            child = self._begin(client, heading, _now(), {"mlflow.parentRunId": self.run_id})
            _log_numbers(client, child, metrics, table)
            client.set_terminated(child)

        self._attempt(work)

    def _attempt(self, work: Callable[[MlflowClient], object]) -> None:
        if not self.working:
            return
        try:
            with opened(self._address, answered=bool(self.run_id)) as client:
                if not self.run_id:
                    self._experiment_id = self._find_experiment(client)
                    self._begin(client, self._heading, self._began, {})
                work(client)
        except Exception as error:
            self.working = False
            trouble = complaint(self._address, error)
        if not self.working:
            warn_of_trouble(trouble, f"Run {self.run_id} is incomplete" if self.run_id else "Nothing was logged")

    def _end_unfinished(self, status: str) -> None:
        if self._experiment_id:
            end_unfinished(self._address, self._experiment_name, self._job, status)

    def _find_experiment(self, client: MlflowClient) -> str:
        name, file = self._experiment_name, self._address.file
        if (found := client.get_experiment_by_name(name)) is not None:
            return found.experiment_id
        # Artifacts stay beside an SQLite store, from whichever folder a run is started.
        location = (file.parent / ARTIFACTS / safe_name(name)).as_uri() if file else None
        try:
            return client.create_experiment(name, location, _EXPERIMENT_TAGS)
        except Exception:
            # A parallel run may have been first.
            if (found := client.get_experiment_by_name(name)) is None:
                raise
            return found.experiment_id

    def _begin(self, client: MlflowClient, heading: Heading, began: int, more: dict[str, str]) -> str:
        """Start a run with its parameters, or else open again that of the same study."""
        from mlflow.entities import RunTag

        tags, parameters = _tags(heading) | {"torchtmle.job": self._job} | more, _parameters(heading)
        earlier: list[Any] = []
        if self._study:
            key = tags["torchtmle.study"] = hashlib.sha256(repr((self._study, heading.name, more)).encode()).hexdigest()
            earlier = client.search_runs([self._experiment_id], f"tags.`torchtmle.study` = '{key}'", max_results=1)
        run = earlier[0] if earlier else client.create_run(self._experiment_id, began, tags, _name(heading))
        self.run_id, taken = self.run_id or run.info.run_id, run.data.params
        if earlier:
            # MLflow never changes a parameter, so a new value, such as that of `replicates`, goes in a tag.
            is_new = {
                one.key: taken.get(one.key, one.value) != one.value or f"resumed.{one.key}" in run.data.tags
                for one in parameters
            }
            tags |= {f"resumed.{one.key}": one.value[:5000] for one in parameters if is_new[one.key]}
            client.log_batch(run.info.run_id, tags=[RunTag(*tag) for tag in tags.items()])
            client.update_run(run.info.run_id, "RUNNING")
        client.log_batch(run.info.run_id, params=[one for one in parameters if one.key not in taken])
        return run.info.run_id


def warn_of_trouble(trouble: str, outcome: str) -> None:
    message = f"MLflow could not be used ({trouble}). {outcome}. The results do not depend on it."
    warnings.warn(message, TorchTMLEWarning, stacklevel=3)


def end_unfinished(address: Address, experiment: object, job: str, status: str) -> None:
    """Give `status` to every run of a job that is still running, or warn that the store does not allow it."""
    try:
        with opened(address, answered=True) as client:
            if (found := client.get_experiment_by_name(address.experiment_name(experiment))) is None:
                return
            unfinished = f"attributes.status = 'RUNNING' AND tags.`torchtmle.job` = '{job}'"
            for run in client.search_runs([found.experiment_id], unfinished):
                client.set_terminated(run.info.run_id, status)
    except Exception as error:
        message = f"A run may still show as RUNNING in MLflow ({complaint(address, error)})."
        warnings.warn(message, TorchTMLEWarning, stacklevel=2)


def _name(heading: Heading) -> str:
    return redacted(heading.name)[:200]


def _tags(heading: Heading) -> dict[str, str]:
    tags = {"torchtmle.kind": heading.kind, "torchtmle.format": FORMAT_VERSION, **heading.tags}
    return {key: str(value)[:5000] for key, value in tags.items()}


def _parameters(heading: Heading) -> list[Param]:
    from mlflow.entities import Param

    flat = flatten(redacted(heading.parameters))
    return [Param(".".join(map(safe_name, key.split("."))), str(value)[:6000]) for key, value in flat.items()]


def _log_numbers(client: MlflowClient, run: str, metrics: Metrics, table: pd.DataFrame) -> None:
    from mlflow.entities import Metric

    now = _now()
    client.log_batch(run, [Metric(name, float(x), now, step) for name, x, step in metrics if math.isfinite(x)])
    client.log_text(run, json.dumps({"version": FORMAT_VERSION, **table.to_dict("split", index=False)}), "table.json")


def _now() -> int:
    return int(time.time() * 1000)
