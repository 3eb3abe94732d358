"""`torchtmle fit`."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from torchtmle.cli.build import build_question, build_tmle
from torchtmle.cli.data import build_data
from torchtmle.cli.launch import Job
from torchtmle.cli.outputs import claimed
from torchtmle.data.survival_data import cohort_of
from torchtmle.errors import check_count, check_flag, check_number
from torchtmle.results import display
from torchtmle.results.provenance import versions
from torchtmle.results.result import Result, shown_rows
from torchtmle.storage.atomic import write_csv, write_text
from torchtmle.tracking.tracker import Metrics, Tracker, safe_name, target_name

_SUBJECT_LEVEL = ("result.zip", "nuisances.zip")
_CHECKS = ("tipping_point", "e_value_benchmarks", "bootstrap")
_OPTIONAL = ["nuisances.zip", "report.html"]
_OPTIONAL += [
    f"diagnostics/{name}.csv"
    for name in ("hal_path", "hal_bases", "bound_sensitivity", "overlap_causes", "repeats", *_CHECKS)
]


def run(job: Job) -> None:
    config = job.config
    for key in ("overwrite", "progress", "report", "sensitivity", "save_nuisances", "tipping_point"):
        check_flag(key, config[key])
    if config["bootstrap"] != 0:
        check_count("bootstrap", config["bootstrap"], 2)
    check_number("level", config["level"], 0, 1)
    data, name, times = build_data(config["data"])
    tmle, question = build_tmle(config, data.causes, config["progress"]), build_question(config, times)
    tracker = Tracker(config["mlflow"])
    tags = {"data.fingerprint": cohort_of(data).fingerprint, "data.subjects": len(data), "command": job.command_line}
    tags |= {f"version.{package}": version for package, version in versions().items()}
    run_name = f"{name} {job.choices.get('learners', '')}".strip()
    with claimed(job.folder, config["overwrite"]), tracker.running("fit", run_name, config, tags):
        for block in display.text_list(display.DOUBTS_TITLE, data.doubts):
            print(f"{block}\n")
        print(f"{name}: {len(data):,} subjects\n{display.text_table(data.counts().reset_index())}\n", flush=True)
        result = tmle.fit(data, reference=config["reference"], **question)
        files = _write(job, result)
        summary = shown_rows(result, config["level"])
        answer = display.as_text(summary, result.config, result.notes, config["level"], shown=data.doubts)
        print(f"{_learner_table(result)}\n\n{answer}")
        if "tipping_point" in result.diagnostics:
            sentences = display.tipping_sentences(result.diagnostics["tipping_point"], result.config)
            print("", *display.text_list("Informative censoring", sentences), sep="\n")
        shared = [path for path in files if path.name not in _SUBJECT_LEVEL or config["mlflow"]["log_subject_data"]]
        folders = {path: None if path.parent == job.folder else path.parent.name for path in shared}
        tracker.log(_metrics(result, config["level"]), result.summary("all", config["level"]), folders)
    logged = f"; MLflow run {tracker.run_id}" if tracker.working else ""
    print(f"\nWritten to {job.folder}{logged}")


def _write(job: Job, result: Result) -> list[Path]:
    """The estimates go first, so that nothing slower or more fragile can cost them."""
    config, folder, level = job.config, job.folder, job.config["level"]
    files = [folder / name for name in ("estimates.csv", "config.yaml", "result.zip")]
    write_csv(files[0], result.summary("all", level))
    write_text(files[1], job.config_text)
    result.save(files[2], overwrite=True)
    if config["overwrite"]:
        # What an earlier run wrote and this one will not must not pass for this run's.
        for name in _OPTIONAL:
            (folder / name).unlink(missing_ok=True)
    if config["save_nuisances"] and result.nuisances is not None:
        files.append(folder / "nuisances.zip")
        result.nuisances.save(files[-1], overwrite=True)
    _run_checks(config, result)
    result.save(files[2], overwrite=True)
    derived = {"e_values": result.e_values(level), "variance_gain": result.variance_gain()}
    derived |= {"curve_tests": result.test_curves(), "subgroup_tests": result.test_subgroups()}
    for name, table in (result.diagnostics | derived).items():
        files.append(folder / "diagnostics" / f"{name}.csv")
        write_csv(files[-1], table)
    if config["report"]:
        from torchtmle.reporting.report import write_report

        files.append(folder / "report.html")
        write_report(
            result, files[-1], command=job.command_line, config_text=job.config_text, level=level, overwrite=True
        )
    return files


def _run_checks(config: dict[str, Any], result: Result) -> None:
    """Each keeps its table among the result's diagnostics."""
    if config["sensitivity"]:
        result.bound_sensitivity()
    if config["tipping_point"]:
        result.tipping_point(level=config["level"])
    if config["benchmarks"]:
        result.e_value_benchmarks(None if config["benchmarks"] is True else config["benchmarks"])
    if config["bootstrap"]:
        result.bootstrap(config["bootstrap"], seed=config["seed"], level=config["level"])


def _learner_table(result: Result) -> str:
    table = result.diagnostics["learners"].drop(columns="note")
    for column, decimals in {"loss": 4, "se": 4, "weight": 2, "weight_used": 2, "seconds": 2}.items():
        table[column] = table[column].map(f"{{:.{decimals}f}}".format).replace("nan", "")
    return "Learners\n" + display.text_table(table if table["error"].any() else table.drop(columns="error"))


def _metrics(result: Result, level: float) -> Metrics:
    metrics: Metrics = [("converged", float(result.converged), 0)]
    for row in result.summary(level=level).itertuples():
        fields = ("estimate", "se", "lower", "upper", "p_value")
        metrics += [(f"{target_name(row)}/{field}", getattr(row, field), 0) for field in fields]
    for row in result.diagnostics["trace"].itertuples():
        metrics += [(f"trace/{field}", getattr(row, field), row.step) for field in ("criterion", "log_likelihood")]
    for row in result.diagnostics["learners"].itertuples():
        stem = f"learners/{safe_name(row.outcome.replace(' ', '_', 1))}/{safe_name(row.learner.replace(' ', '_'))}"
        metrics += [(f"{stem}/{field}", getattr(row, field), 0) for field in ("loss", "se", "weight", "seconds")]
    overlap = result.diagnostics["overlap"]
    metrics.append(("overlap/share_bounded", overlap["share_bounded"].max(), 0))
    return [*metrics, ("overlap/effective_size", overlap["effective_size"].min(), 0)]
