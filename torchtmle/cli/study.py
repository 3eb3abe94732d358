"""`torchtmle study`."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import pandas as pd

from torchtmle.cli.build import TMLE_KEYS, build_question, build_tmle, imported
from torchtmle.cli.keys import refuse_unknown
from torchtmle.cli.launch import Job
from torchtmle.cli.overview import headline, plot_study, study_text
from torchtmle.errors import ConfigError, check_flag
from torchtmle.results.provenance import versions
from torchtmle.simulation import Method, Study
from torchtmle.simulation.metrics import METRICS
from torchtmle.storage.atomic import write_text
from torchtmle.storage.flatten import flatten
from torchtmle.tracking.tracker import Metrics, Tracker, target_name


def build_study(config: dict[str, Any]) -> Study:
    if not isinstance(config["estimators"], dict):
        raise ConfigError("estimators must map names to settings. See the files in conf/experiment.")
    estimators = {name: _estimator(name, entry) for name, entry in config["estimators"].items() if entry is not None}
    settings = {key: config[key] for key in ("scenarios", "sizes", "replicates", "seed", "baseline", "level")}
    return Study(estimators=estimators, **settings, **build_question(config))


def _estimator(name: str, entry: Any) -> Any:
    if isinstance(entry, dict) and "function" in entry:
        refuse_unknown(entry, ["function"], f"estimators.{name}.")
        return imported(entry["function"])
    known = ["learners", "targeting", "report", "known", *(key for key in TMLE_KEYS if key != "seed")]
    refuse_unknown(entry, known, f"estimators.{name}.")
    return Method(build_tmle(entry), entry.get("report", "tmle"), entry.get("known", ()))


def run(job: Job) -> None:
    config = job.config
    check_flag("progress", config["progress"])
    study, tracker = build_study(config), Tracker(config["mlflow"])
    tags = {"command": job.command_line} | {f"version.{package}": version for package, version in versions().items()}
    with tracker.running("study", job.choices.get("experiment") or "study", config, tags):
        print(f"Replicates are saved in {job.folder} as they end. To resume, add output_dir={job.folder}", flush=True)
        summary = study.run(job.folder, config["workers"], config["scheduler"], config["progress"])
        write_text(job.folder / "config.yaml", job.config_text)
        print(study_text(summary))
        files: list[Path] = [job.folder / name for name in ("summary.csv", "failures.csv", "config.yaml")]
        files.append(plot_study(headline(summary), job.folder / "summary.png"))
        settings = summary.groupby(["scenario", "n", "estimator"], sort=False)
        tracker.log([("failures", settings["failures"].first().sum(), 0)], summary, dict.fromkeys(files))
        for (scenario, n, estimator), rows in settings:
            parameters = {"scenario": scenario, "n": n, "estimator": estimator, "replicates": config["replicates"]}
            own = {str(name): entry for name, entry in config["estimators"].items()}[estimator]
            tracker.log_child(
                f"{estimator} {scenario} n={n}", parameters | flatten(own, "settings"), _metrics(rows), rows
            )
    print(f"\nWritten to {job.folder}" + (f"; MLflow run {tracker.run_id}" if tracker.working else ""))


def _metrics(rows: pd.DataFrame) -> Metrics:
    """Every target's measures under its name, and the first headline target's under the bare names."""
    fields = [*METRICS, *(f"{name}_mcse" for name in METRICS)]
    metrics = [(f"{target_name(row)}/{field}", getattr(row, field), 0) for row in rows.itertuples() for field in fields]
    first = headline(rows).iloc[0]
    return metrics + [(field, first[field], 0) for field in [*METRICS, "failures", "seconds"]]
