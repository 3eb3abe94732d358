"""What is recorded of a fit or a study: its files, tags and metrics. The command line and `log_run` share this."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from torchtmle.results.provenance import versions
from torchtmle.storage.atomic import write_csv, write_text
from torchtmle.tracking.address import safe_name
from torchtmle.tracking.tracker import Heading, Metrics, Tracker

if TYPE_CHECKING:
    from torchtmle.results.result import Result

SUBJECT_LEVEL = ("result.zip", "nuisances.zip")
EXHIBITS = "exhibits"


def write_estimates(result: Result, folder: Path, level: float, config_text: str) -> list[Path]:
    """Write estimates.csv and config.yaml."""
    write_csv(folder / "estimates.csv", result.summary("all", level))
    write_text(folder / "config.yaml", config_text)
    return [folder / "estimates.csv", folder / "config.yaml"]


def write_diagnostics(result: Result, folder: Path, level: float) -> list[Path]:
    """Write a CSV file for each table of the diagnostics, and for each test."""
    # It needs PyTorch, which the command line loads only once the data have been read.
    from torchtmle.diagnostics.baseline import without_small_groups
    from torchtmle.inference.table import e_values

    tables = result.diagnostics | {
        "e_values": e_values(result.summary(level=level)),
        "variance_gain": result.variance_gain(),
    }
    tables |= {"curve_tests": result.test_curves(), "subgroup_tests": result.test_subgroups()}
    if "baseline" in tables:
        tables["baseline"] = without_small_groups(tables["baseline"])
    files = [folder / "diagnostics" / f"{name}.csv" for name in tables]
    for path, table in zip(files, tables.values(), strict=True):
        write_csv(path, table)
    return files


def write_report_files(result: Result, folder: Path, **options: Any) -> list[Path]:
    """Write report.html with the `options` of `write_report`, and its figures and tables. Matplotlib loads here."""
    from torchtmle.reporting.report import write_report

    return write_report(result, folder / "report.html", exhibits=folder / EXHIBITS, overwrite=True, **options)


def version_tags(found: dict[str, str] | None = None) -> dict[str, Any]:
    """Tags for the packages' versions; by default those that are installed."""
    return {f"version.{package}": version for package, version in (found or versions()).items()}


def data_tags(fingerprint: str, subjects: int) -> dict[str, Any]:
    """Tags by which `compare` tells whether runs are on the same data."""
    return {"data.fingerprint": fingerprint, "data.subjects": subjects}


def log_fit(tracker: Tracker, result: Result, level: float, folder: Path, files: list[Path]) -> None:
    """Log the estimates and the learners' losses as metrics, with `files`."""
    tracker.log(_fit_metrics(result, level), result.summary("all", level), folder, files)


def _fit_metrics(result: Result, level: float) -> Metrics:
    metrics: Metrics = [("converged", float(result.converged), 0)]
    for row in result.summary(level=level).itertuples():
        fields = ("estimate", "se", "lower", "upper", "p_value")
        metrics += [(f"{_target_name(row)}/{field}", getattr(row, field), 0) for field in fields]
    for row in result.diagnostics["trace"].itertuples():
        metrics += [(f"trace/{field}", getattr(row, field), row.step) for field in ("criterion", "log_likelihood")]
    for row in result.diagnostics["learners"].itertuples():
        stem = f"learners/{safe_name(row.outcome.replace(' ', '_', 1))}/{safe_name(row.learner.replace(' ', '_'))}"
        metrics += [(f"{stem}/{field}", getattr(row, field), 0) for field in ("loss", "se", "weight", "seconds")]
    overlap = result.diagnostics["overlap"]
    metrics.append(("overlap/share_bounded", overlap["share_bounded"].max(), 0))
    return [*metrics, ("overlap/effective_size", overlap["effective_size"].min(), 0)]


def log_study(
    tracker: Tracker, summary: pd.DataFrame, estimators: dict[Any, Any], folder: Path, files: list[Path]
) -> None:
    """Log the summary and `files`. `estimators` maps names to the settings that their children show."""
    settings = summary.groupby(["scenario", "n", "estimator"], sort=False)
    tracker.log([("failures", settings["failures"].first().sum(), 0)], summary, folder, files)
    described = {str(name): entry for name, entry in estimators.items()}
    for (scenario, n, estimator), rows in settings:
        parameters = {"scenario": scenario, "n": n, "estimator": estimator, "replicates": rows["replicates"].max()}
        # A method with several reports labels each as "name: report".
        if (name := estimator if estimator in described else estimator.rpartition(": ")[0]) in described:
            parameters["settings"] = described[name]
        tracker.log_child(Heading("setting", f"{estimator} {scenario} n={n}", parameters), _study_metrics(rows), rows)


def _study_metrics(rows: pd.DataFrame) -> Metrics:
    """Every target's measures under its name, and the first headline target's under the bare names."""
    from torchtmle.reporting.overview import headline
    from torchtmle.simulation.metrics import METRICS, PROBLEMS

    fields = [*METRICS, *(f"{name}_mcse" for name in METRICS)]
    metrics = [
        (f"{_target_name(row)}/{field}", getattr(row, field), 0) for row in rows.itertuples() for field in fields
    ]
    first, counts = headline(rows).iloc[0], ["replicates", "failures", *PROBLEMS.values(), "seconds"]
    return metrics + [(field, first[field], 0) for field in [*METRICS, *counts] if field in first]


def _target_name(row: Any) -> str:
    """A target's name, such as risk/cause_1/time_730/1_vs_0/difference, which is the same in every run."""
    parts = [safe_name(row.estimand)]
    if row.cause != "":
        parts.append(f"cause_{safe_name(row.cause)}")
    parts.append(f"time_{safe_name(f'{row.time:.10g}')}")
    if row.subgroup:
        parts.append(f"in_{safe_name(row.subgroup)}")
    compared = safe_name(row.intervention) + (f"_vs_{safe_name(row.reference)}" if row.reference else "")
    return "/".join([*parts, compared, row.scale])
