"""`torchtmle fit`. Each library loads as late as it can: PyTorch after the data, the others after the answer."""

from __future__ import annotations

import warnings
from pathlib import Path
from typing import TYPE_CHECKING

from torchtmle.cli.answer import answer, held_warnings, opening
from torchtmle.cli.data import build_data
from torchtmle.cli.job import Job
from torchtmle.cli.keys import warn_of_changed_default
from torchtmle.cli.outputs import claimed, written
from torchtmle.cli.terminal import say, shows_progress
from torchtmle.errors import TorchTMLEError, TorchTMLEWarning, check_count, check_flag, check_number
from torchtmle.ingest.survival_data import cohort_of
from torchtmle.reporting.exhibits import remove_exhibits
from torchtmle.results import display, wording
from torchtmle.results.provenance import describe_cohort
from torchtmle.tracking import fits
from torchtmle.tracking.redaction import redacted

if TYPE_CHECKING:
    from torchtmle.results.result import Result

_CHECKS = ("tipping_point", "e_value_benchmarks", "bootstrap", "intention_to_treat")
_CURVES = ("curves", "curves_risk_sets", "curves_unadjusted")
_HISTORY = ("deviations", "weights_over_time", "strategy_overlap", "treatment_over_time", "followers", "propensity")
_OPTIONAL = ["nuisances.zip", "report.html"]
_OPTIONAL += [
    f"diagnostics/{name}.csv"
    for name in (
        "hal_path",
        "hal_bases",
        "bound_sensitivity",
        "overlap_causes",
        "repeats",
        *_CHECKS,
        *_CURVES,
        *_HISTORY,
    )
]


def run(job: Job) -> None:
    config, level = job.config, job.config["level"]
    for key in ("overwrite", "progress", "report", "sensitivity", "save_nuisances", "tipping_point"):
        check_flag(key, config[key])
    if config["bootstrap"] != 0:
        check_count("bootstrap", config["bootstrap"], 2)
    check_number("level", level, 0, 1)
    warn_of_changed_default(config)
    source = build_data(config["data"], job.origin)
    data, cohort = source.data, cohort_of(source.data)
    if not cohort.enters_late:
        job.refuse_idle("learners.entry", "the data have no delayed entry")
    if not cohort.deviated.any() and cohort.history.switches.empty:
        job.refuse_idle("learners.deviation", "nobody deviates")
    if not config["report"]:
        job.warn_idle("title", "report is false")
    described = {"data": describe_cohort(cohort), "labels": cohort.labels}
    words = wording.relabelled(described, config["labels"], config["value_labels"])
    tags = fits.data_tags(cohort.fingerprint, len(data)) | fits.version_tags()
    tracker = job.tracker("fit", f"{source.name} {job.choices.get('learners', '')}".strip(), tags)
    with claimed(job.folder, config["overwrite"]):
        say(*opening(data, source.name, source.cautions, words))
        from torchtmle.cli.build import build_question, build_tmle, refuse_idle_estimand_keys

        asked = config["estimand"]
        if cohort.recurrent and asked["kinds"] == ["risk"] and asked["causes"] is None and not job.chose_kinds:
            asked["kinds"] = ["mean_count", *["risk"] * bool(cohort.terminal)]
        tmle, question = build_tmle(config, data.causes, shows_progress(job)), build_question(config, source.times)
        refuse_idle_estimand_keys(job)
        noted: list[str] = []
        with tracker.running():
            if job.in_sweep:
                tracker.start()
            with held_warnings(noted):
                result = tmle.fit(data, reference=config["reference"], **question)
                noted += [*result.notes, *result.config["doubts"]]
            result.config["labels"] = words["labels"]
            files = _write_estimates(job, result)
            say(*answer(result, level, data, source.cautions))
            saved = set(result.diagnostics)
            with held_warnings(noted):
                _run_checks(job, result)
            files += _write_rest(job, result, saved)
            with_subjects = config["mlflow"]["log_subject_data"]
            shared = [path for path in files if with_subjects or path.name not in fits.SUBJECT_LEVEL]
            fits.log_fit(tracker, result, level, job.folder, shared)
    print(written(job.folder, files, tracker.run_id if tracker.working else ""))


def _write_estimates(job: Job, result: Result) -> list[Path]:
    """These go first, so that nothing slower or more fragile can cost them."""
    # A learner of the user's may take a key or a password.
    result.config["nuisances"].update(redacted(result.config["nuisances"]))
    files = fits.write_estimates(result, job.folder, job.config["level"], job.config_text)
    result.save(job.folder / "result.zip", overwrite=True)
    if job.config["overwrite"]:
        # What an earlier run wrote and this one will not must not pass for this run's.
        for name in _OPTIONAL:
            (job.folder / name).unlink(missing_ok=True)
        remove_exhibits(job.folder / fits.EXHIBITS)
    if job.config["save_nuisances"] and result.nuisances is not None:
        files.append(job.folder / "nuisances.zip")
        result.nuisances.save(files[-1], overwrite=True)
    return [*files, job.folder / "result.zip"]


def _run_checks(job: Job, result: Result) -> None:
    """Each keeps its table among the result's diagnostics."""
    config = job.config
    if wording.deviations(result.config):
        _say_intention_to_treat(result, config["level"])
    if config["sensitivity"]:
        result.bound_sensitivity()
    if config["tipping_point"]:
        sentences = display.tipping_sentences(result.tipping_point(level=config["level"]), result.config)
        say(*display.text_list("Informative censoring", sentences))
    if config["benchmarks"]:
        result.e_value_benchmarks(None if config["benchmarks"] is True else config["benchmarks"])
    if config["bootstrap"]:
        result.bootstrap(config["bootstrap"], seed=config["seed"], level=config["level"])


def _say_intention_to_treat(result: Result, level: float) -> None:
    try:
        as_assigned = result.intention_to_treat(level)
    except TorchTMLEError as error:
        warnings.warn(f"The intention-to-treat effect could not be estimated: {error}", TorchTMLEWarning, stacklevel=2)
        return
    said = [*result.notes, *result.config["doubts"], *display.assumed_covariates(result.config)]
    config = as_assigned.config | {"labels": result.config["labels"]}
    estimates = display.as_text(as_assigned.summary(level=level), config, as_assigned.notes, level, shown=said)
    say(f"By intention to treat, whatever treatment followed\n{estimates}")


def _write_rest(job: Job, result: Result, saved: set[str]) -> list[Path]:
    """`saved` names the tables that result.zip has so far. The checks and the report may add to them."""
    folder, level, title = job.folder, job.config["level"], job.config["title"]
    files = []
    try:
        if job.config["report"]:
            title = None if title is None else str(title)
            files += fits.write_report_files(result, folder, level, job.config_text, job.command_line, title)
    finally:
        if set(result.diagnostics) != saved:
            result.save(folder / "result.zip", overwrite=True)
        files += fits.write_diagnostics(result, folder, level)
    return files
