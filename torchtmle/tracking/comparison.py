"""Reading runs back from MLflow, side by side."""

from __future__ import annotations

import json
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from torchtmle.errors import ConfigError, TorchTMLEError, check_count, nearest, suggests_keywords
from torchtmle.storage.archive import check_version
from torchtmle.tracking.store import FORMAT_VERSION, opened, sqlite_file, tracking_address

if TYPE_CHECKING:
    from mlflow import MlflowClient
    from mlflow.entities import Run


@suggests_keywords
def compare(
    runs: Sequence[str] | None = None, *, last: int = 5, tracking_uri: str | None = None, experiment: str = "torchtmle"
) -> pd.DataFrame:
    """The tables of several MLflow runs in one frame, with the further columns `run`, `run_id` and `data`.

    `plots.runs` draws the rows of fits, and `plots.study` those of studies.

    Parameters
    ----------
    runs
        Ids or names of finished runs, all fits or all of studies. A name stands for every run that has it.
    last
        Without `runs`, this many of the latest runs, of the same kind as the very latest.
    tracking_uri
        By default MLFLOW_TRACKING_URI, or else mlflow.db in the current folder.
    experiment
        The MLflow experiment.
    """
    check_count("last", last)
    address = tracking_address(tracking_uri)
    if (path := sqlite_file(address)) is not None and not path.exists():
        raise ConfigError(f"There is no MLflow store at {path}. Run 'torchtmle fit' here first, or name the store.")
    try:
        with opened(address) as client:
            chosen = _choose(_finished_runs(client, experiment), runs, last)
            labels = _labels(chosen)
            tables = [_table(client, run, label) for run, label in zip(chosen, labels, strict=True)]
    except TorchTMLEError:
        raise
    except Exception as error:
        raise ConfigError(f"The MLflow store cannot be read: {str(error).strip()[:300]}") from error
    return pd.concat(tables, ignore_index=True)


def _finished_runs(client: MlflowClient, name: str) -> list[Run]:
    """Latest first."""
    if (experiment := client.get_experiment_by_name(name)) is None:
        names = [experiment.name for experiment in client.search_experiments()]
        raise ConfigError(f"There is no MLflow experiment {name!r}. {nearest(name, names)}")
    found = client.search_runs([experiment.experiment_id], "attributes.status = 'FINISHED'", max_results=50_000)
    return [run for run in found if "torchtmle.kind" in run.data.tags]


def _choose(available: list[Run], wanted: Sequence[str] | None, last: int) -> list[Run]:
    if not wanted:
        whole = [run for run in available if _kind(run) != "setting"]
        if not whole:
            raise ConfigError("The experiment has no finished run.")
        return [run for run in whole if _kind(run) == _kind(whole[0])][:last][::-1]
    chosen: dict[str, Run] = {}
    for name in [wanted] if isinstance(wanted, str) else map(str, wanted):
        matches = [run for run in available[::-1] if name in (run.info.run_id, run.info.run_name)]
        if not matches:
            raise ConfigError(
                f"No finished run is called {name!r}. {nearest(name, [r.info.run_name for r in available])}"
            )
        chosen |= {run.info.run_id: run for run in matches}
    if len({_kind(run) == "fit" for run in chosen.values()}) > 1:
        raise ConfigError("Fits and studies have different tables. Choose runs of one kind.")
    return list(chosen.values())


def _kind(run: Run) -> str:
    return run.data.tags["torchtmle.kind"]


def _labels(runs: list[Run]) -> list[str]:
    """Each run's name; where names repeat, with the settings that tell the runs apart, or else the id."""
    labels = []
    for run in runs:
        twins = [other.data.params for other in runs if other.info.run_name == run.info.run_name]
        own = {key: value for key, value in run.data.params.items() if key != "output_dir"}
        differing = [f"{key}={value}" for key, value in sorted(own.items()) if any(x.get(key) != value for x in twins)]
        labels.append(" ".join([run.info.run_name, *differing[:2]]))
    ids = [run.info.run_id[:6] for run in runs]
    return [
        label if labels.count(label) == 1 else f"{label} ({short})" for label, short in zip(labels, ids, strict=True)
    ]


def _table(client: MlflowClient, run: Run, label: str) -> pd.DataFrame:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(client.download_artifacts(run.info.run_id, "table.json", folder))
        content: dict[str, Any] = json.loads(path.read_text(encoding="utf-8"))
    check_version(content["version"], FORMAT_VERSION, f"Run {run.info.run_id}")
    table = pd.DataFrame(content["data"], columns=content["columns"])
    about = {"run": label, "run_id": run.info.run_id, "data": run.data.tags.get("data.fingerprint", "")}
    return pd.DataFrame({**about, **table.astype({"cause": object})})
