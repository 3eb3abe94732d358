"""`log_run`: logging from a script or a notebook."""

from __future__ import annotations

import os
import shutil
import sys
import tempfile
from pathlib import Path
from typing import Any

import pandas as pd
import yaml

from torchtmle.errors import ConfigError, DataError, check_flag, check_number, suggests_keywords
from torchtmle.reporting.overview import headline, plot_study
from torchtmle.results.provenance import without_subjects
from torchtmle.results.result import Result
from torchtmle.simulation import Study, read_study
from torchtmle.simulation.metrics import METRICS
from torchtmle.simulation.store import StudyStore
from torchtmle.simulation.study import FILES
from torchtmle.storage.atomic import write_csv
from torchtmle.tracking import records
from torchtmle.tracking.address import Address
from torchtmle.tracking.redaction import redacted
from torchtmle.tracking.store import complaint, opened
from torchtmle.tracking.tracker import Heading, Tracker, warn_of_trouble


@suggests_keywords
def log_run(
    result_or_study: Result | Study | pd.DataFrame | str | os.PathLike[str],
    run_name: str | None = None,
    *,
    tracking_uri: str | None = None,
    experiment: str | None = None,
    level: float = 0.95,
    report: bool = True,
    log_subject_data: bool = False,
) -> str | None:
    """Log a fit or a study to MLflow as the command line does, so that `compare` shows it beside those runs.

    Inside a run that you started with `mlflow.start_run`, it logs there and leaves that run open. A study that
    is logged again under the same name updates its run.

    Parameters
    ----------
    result_or_study
        A fitted or loaded `Result`; or a `Study` that has been run, its folder, or the summary that it returned.
    run_name
        By default "fit" or "study". Your own run keeps its name unless you give one.
    tracking_uri
        By default what you set in MLflow or in MLFLOW_TRACKING_URI, or else mlflow.db in the current folder.
    experiment
        By default "torchtmle".
    level, report
        For a fit: the confidence level, and whether to log report.html.
    log_subject_data
        For a fit: whether to log result.zip too, which holds each subject's influence values.

    Returns
    -------
    str or None
        The run's id. If the store cannot be used, None, with a warning that says why.

    Examples
    --------
    >>> import tempfile
    >>> import torchtmle as tt
    >>> result = tt.TMLE().fit(tt.SurvivalData(tt.load_dataset("pbc")), tt.Risk(1826, causes=1))
    >>> store = f"sqlite:///{tempfile.mkdtemp()}/mlflow.db"
    >>> run_id = tt.log_run(result, "first look", tracking_uri=store, report=False)
    """
    check_number("level", level, 0, 1)
    check_flag("report", report)
    check_flag("log_subject_data", log_subject_data)
    if (destination := _destination(tracking_uri, experiment)) is None:
        return None
    address, experiment, own_run = destination
    with tempfile.TemporaryDirectory() as scratch:
        folder, given = Path(scratch), result_or_study
        if isinstance(given, Result):
            settings: dict[str, Any] = _fit_settings(given.config) | {"level": level}
            tags = records.data_tags(given.config["data"]["fingerprint"], given.config["data"]["subjects"])
            heading = Heading(
                "fit", str(run_name or "fit"), settings, tags | records.version_tags(given.config["versions"])
            )
            files = _write_fit(given, folder, settings, report, log_subject_data)
        else:
            summary, settings, files = _write_study(given, folder)
            heading = Heading("study", str(run_name or "study"), settings, records.version_tags())
        tracker = Tracker(address, experiment, heading)
        if not (own_run or isinstance(given, Result)) and (source := _find_study(given)[0]) is not None:
            tracker.continue_run_of(StudyStore(source).identity())
        with tracker.joining(own_run, rename=bool(run_name)) if own_run else tracker.running():
            if isinstance(given, Result):
                records.log_fit(tracker, given, level, folder, files)
            else:
                records.log_study(tracker, summary, settings.get("estimators", {}), folder, files)
    return tracker.run_id if tracker.working else None


def _destination(tracking_uri: str | None, experiment: str | None) -> tuple[Address, str, str | None] | None:
    """The store, the experiment, and the id of any active run of the user's; None if that run cannot be read."""
    mlflow = sys.modules.get("mlflow")
    if mlflow is None or (active := mlflow.active_run()) is None:
        return Address.of(tracking_uri), "torchtmle" if experiment is None else experiment, None
    address = Address.of(mlflow.get_tracking_uri())
    try:
        with opened(address, writing=False) as client:
            run = client.get_run(active.info.run_id)
            name = client.get_experiment(run.info.experiment_id).name
    except Exception as error:
        run, trouble = None, complaint(address, error)
    if run is None:
        # Outside the handler, since a warning that is raised would show the error, with its whole address.
        warn_of_trouble(trouble, "Nothing was logged")
        return None
    if (tracking_uri and Address.of(tracking_uri) != address) or (
        experiment is not None and address.experiment_name(experiment) != name
    ):
        raise ConfigError(
            f"Your active MLflow run is in the experiment {name!r} of {address}. End that run first, or leave out "
            "tracking_uri and experiment."
        )
    if "torchtmle.kind" in run.data.tags:
        raise ConfigError(
            "Your active MLflow run holds a fit or a study already. Give each a run of its own, with "
            "mlflow.start_run(nested=True)."
        )
    return address, name, run.info.run_id


def _fit_settings(config: dict[str, Any]) -> dict[str, Any]:
    """A result's settings, under the command line's names where it has them."""
    first, data = config["nuisances"], config["data"]
    settings = {key: first[key] for key in ("cross_fit", "folds", "seed", "ensemble", "repeats") if key in first}
    settings |= {
        key: config[key] for key in ("targeting", "variance", "bound", "cells", "imputations") if key in config
    }
    asked = {"learners": first.get("libraries"), "question": config["question"]}
    return redacted(
        {"data": data["columns"] | {"covariates": data["covariates"]}}
        | settings
        | without_subjects(asked, data["subjects"])
    )


def _write_fit(result: Result, folder: Path, settings: dict[str, Any], report: bool, subjects: bool) -> list[Path]:
    text, level = yaml.safe_dump(settings, sort_keys=False, allow_unicode=True), settings["level"]
    files = records.write_estimates(result, folder, level, text)
    if report:
        files += records.write_report_files(result, folder, level=level, config_text=text)
    files += records.write_diagnostics(result, folder, level)
    if subjects:
        files.append(folder / "result.zip")
        result.save(files[-1])
    return files


def _write_study(given: object, folder: Path) -> tuple[pd.DataFrame, dict[str, Any], list[Path]]:
    """The summary, the settings if they are known, and the files."""
    source, summary = _find_study(given)
    settings: dict[str, Any] = {"sizes": sorted(map(int, summary["n"].unique()))}
    settings |= {"scenarios": list(summary["scenario"].unique()), "replicates": int(summary["replicates"].max())}
    write_csv(folder / "summary.csv", summary)
    files = [folder / "summary.csv", plot_study(headline(summary), folder / "summary.png")]
    if source is not None and (manifest := StudyStore(source).manifest()) is not None:
        settings = manifest["settings"] | settings
        files += [Path(shutil.copy(source / name, folder)) for name in FILES[1:] if (source / name).exists()]
    return summary, settings, files


def _find_study(given: object) -> tuple[Path | None, pd.DataFrame]:
    if isinstance(given, pd.DataFrame) and {"scenario", "n", "estimator", "replicates", *METRICS} <= set(given):
        source, summary = None, given
    elif isinstance(given, str | os.PathLike):
        source, summary = Path(given), read_study(given)
    elif isinstance(given, Study):
        if given.last_run is None:
            raise ConfigError("This Study has no results yet. Give log_run what its run() returns, or its folder.")
        source, summary = given.last_run
    else:
        raise ConfigError(
            f"log_run takes a Result, or a Study, its folder or its summary; got a {type(given).__name__} that is none."
        )
    if summary.empty:
        raise DataError("The study has no finished replicate to log.")
    return source, summary
