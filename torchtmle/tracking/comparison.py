"""Reading runs back from MLflow, side by side."""

from __future__ import annotations

import json
import re
import tempfile
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from torchtmle.errors import ConfigError, TorchTMLEError, check_count, nearest, suggests_keywords
from torchtmle.storage.archive import check_version
from torchtmle.tracking.address import Address, artifacts_of
from torchtmle.tracking.store import FORMAT_VERSION, complaint, opened

if TYPE_CHECKING:
    from mlflow import MlflowClient
    from mlflow.entities import Run

# A run comes with all of its metrics, which may be many thousands.
_PAGE = 5


@suggests_keywords
def compare(
    runs: Sequence[str] | None = None, *, last: int = 5, tracking_uri: str | None = None, experiment: str = "torchtmle"
) -> pd.DataFrame:
    """The tables of several MLflow runs in one frame, with the further columns `run`, `run_id` and `data`.

    Each key that a sweep varied is a column too. `plots.runs` draws the rows of fits, and `plots.study` those of
    studies.

    Parameters
    ----------
    runs
        Ids or names of finished runs, all fits or all of studies. A name stands for every run or sweep that has
        it, and an id may be of any experiment.
    last
        Without `runs`, this many of the latest runs, of the same kind as the very latest.
    tracking_uri
        By default what you set in MLflow or in MLFLOW_TRACKING_URI, or else mlflow.db in the current folder.
    experiment
        The MLflow experiment.

    Returns
    -------
    pandas.DataFrame
        The runs' summaries, one below the other.

    Examples
    --------
    >>> import tempfile
    >>> import torchtmle as tt
    >>> result = tt.TMLE().fit(tt.SurvivalData(tt.load_dataset("pbc")), tt.Risk(1826, causes=1))
    >>> store = f"sqlite:///{tempfile.mkdtemp()}/mlflow.db"
    >>> run_id = tt.log_run(result, "first look", tracking_uri=store, report=False)
    >>> set(tt.compare(tracking_uri=store)["run"])
    {'first look'}
    """
    check_count("last", last)
    address = Address.of(tracking_uri)
    if address.file is not None and not address.file.exists():
        raise ConfigError(f"There is no MLflow store at {address}. Run 'torchtmle fit' here first, or name the store.")
    if runs is not None and (isinstance(runs, str) or not isinstance(runs, Iterable)):
        runs = [str(runs)]
    names = [] if runs is None else [str(name) for name in runs]
    try:
        with opened(address, writing=False) as client:
            experiment = address.experiment_name(experiment)
            chosen = _named(client, experiment, names) if names else _latest(client, experiment, last)
            tables = [_table(client, address, run, label) for run, label in zip(chosen, _labels(chosen), strict=True)]
    except TorchTMLEError:
        raise
    except Exception as error:
        # The cause is left out, since a traceback would show its address whole.
        raise ConfigError(f"The MLflow store cannot be read ({complaint(address, error)}).") from None
    return pd.concat(tables, ignore_index=True)


def _latest(client: MlflowClient, experiment: str, last: int) -> list[Run]:
    """The `last` latest finished runs, of the same kind as the very latest, oldest first."""
    found = _search(client, experiment, "tags.`torchtmle.kind` != 'setting'", 1)
    if not found:
        raise ConfigError("The experiment has no finished run.")
    if last > 1:
        found = _search(client, experiment, f"tags.`torchtmle.kind` = '{_kind(found[0])}'", last)
    return found[::-1]


def _named(client: MlflowClient, experiment: str, names: list[str]) -> list[Run]:
    chosen: dict[str, Run] = {}
    for name in names:
        if not (matches := _with_id(client, name) or _with_name(client, experiment, name)):
            recent = _search(client, experiment, "tags.`torchtmle.kind` != 'setting'", 2 * _PAGE)
            names_of_runs = [run.data.tags.get("torchtmle.sweep", run.info.run_name) for run in recent]
            names_of_runs = list(dict.fromkeys([*names_of_runs, *(run.info.run_name for run in recent)]))
            raise ConfigError(f"No finished run is called {name!r}. {nearest(name, names_of_runs)}")
        chosen |= {run.info.run_id: run for run in matches}
    if len({_kind(run) == "fit" for run in chosen.values()}) > 1:
        raise ConfigError("Fits and studies have different tables. Choose runs of one kind.")
    return list(chosen.values())


def _with_id(client: MlflowClient, name: str) -> list[Run]:
    from mlflow.exceptions import MlflowException

    if not re.fullmatch("[0-9a-f]{32}", name):
        return []
    try:
        run = client.get_run(name)
    except MlflowException as error:
        if error.error_code != "RESOURCE_DOES_NOT_EXIST":
            raise
        return []
    is_usable = (run.info.status, run.info.lifecycle_stage) == ("FINISHED", "active")
    return [run] if is_usable and "torchtmle.kind" in run.data.tags else []


def _with_name(client: MlflowClient, experiment: str, name: str) -> list[Run]:
    """The runs called `name`, or of the sweep called so, oldest first.

    A wildcard stands for each character that a filter cannot quote.
    """
    pattern = re.sub(r"[^\w .=-]", "_", name)
    named = f"attributes.run_name {'=' if pattern == name else 'LIKE'} '{pattern}'"
    found = _search(client, experiment, f"tags.`torchtmle.kind` LIKE '%' AND {named}")
    of_sweep = f"tags.`torchtmle.sweep` {'=' if pattern == name else 'LIKE'} '{pattern}'"
    found = sorted(found + _search(client, experiment, of_sweep), key=lambda run: -run.info.start_time)
    return [run for run in found[::-1] if name in (run.info.run_name, run.data.tags.get("torchtmle.sweep"))]


def _search(client: MlflowClient, name: str, condition: str, most: int | None = None) -> list[Run]:
    """The finished runs of an experiment that meet `condition`, latest first."""
    if (experiment := client.get_experiment_by_name(name)) is None:
        names = [experiment.name for experiment in client.search_experiments()]
        raise ConfigError(f"There is no MLflow experiment {name!r}. {nearest(name, names)}")
    query, token = f"attributes.status = 'FINISHED' AND {condition}", None
    found: list[Run] = []
    while most is None or len(found) < most:
        size = _PAGE if most is None else min(_PAGE, most - len(found))
        page = client.search_runs([experiment.experiment_id], query, max_results=size, page_token=token)
        found += page
        if not (token := page.token):
            break
    return found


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


def _table(client: MlflowClient, address: Address, run: Run, label: str) -> pd.DataFrame:
    with tempfile.TemporaryDirectory() as folder:
        # MLflow remembers where a run's artifacts were, even after their folder has moved.
        beside = artifacts_of(run.info.artifact_uri, address.file)
        path = (
            beside / "table.json" if beside else Path(client.download_artifacts(run.info.run_id, "table.json", folder))
        )
        content: dict[str, Any] = json.loads(path.read_text(encoding="utf-8"))
    check_version(content["version"], FORMAT_VERSION, f"Run {run.info.run_id}")
    table = pd.DataFrame(content["data"], columns=content["columns"])
    about = {"run": label, "run_id": run.info.run_id, "data": run.data.tags.get("data.fingerprint", "")}
    swept = json.loads(run.data.tags.get("torchtmle.swept", "{}"))
    swept = {f"swept.{key}" if key in [*about, *table] else key: value for key, value in swept.items()}
    return pd.DataFrame({**about, **table.astype({"cause": object}), **swept})
