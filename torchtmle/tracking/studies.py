"""A study's record in MLflow: a parent run, and a child for each setting. The command line and `log_run` share it."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import pandas as pd

from torchtmle.reporting.overview import headline
from torchtmle.simulation.metrics import METRICS
from torchtmle.tracking.names import target_name
from torchtmle.tracking.tracker import Heading, Metrics, Tracker


def log_study(
    tracker: Tracker, summary: pd.DataFrame, estimators: dict[Any, Any], folder: Path, files: list[Path]
) -> None:
    """Log the summary and `files`. `estimators` maps names to the settings that their children show."""
    settings = summary.groupby(["scenario", "n", "estimator"], sort=False)
    tracker.log([("failures", settings["failures"].first().sum(), 0)], summary, folder, files)
    described = {str(name): entry for name, entry in estimators.items()}
    for (scenario, n, estimator), rows in settings:
        parameters = {"scenario": scenario, "n": n, "estimator": estimator, "replicates": rows["replicates"].max()}
        if estimator in described:
            parameters["settings"] = described[estimator]
        tracker.log_child(Heading("setting", f"{estimator} {scenario} n={n}", parameters), _metrics(rows), rows)


def _metrics(rows: pd.DataFrame) -> Metrics:
    """Every target's measures under its name, and the first headline target's under the bare names."""
    fields = [*METRICS, *(f"{name}_mcse" for name in METRICS)]
    metrics = [(f"{target_name(row)}/{field}", getattr(row, field), 0) for row in rows.itertuples() for field in fields]
    first = headline(rows).iloc[0]
    return metrics + [(field, first[field], 0) for field in [*METRICS, "failures", "seconds"]]
