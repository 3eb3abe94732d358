"""`torchtmle fit`. Each library loads as late as it can: PyTorch after the data, the others after the answer."""

from __future__ import annotations

import shutil
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchtmle.cli.data import build_data
from torchtmle.cli.job import Job, claimed, say, shows_progress, written
from torchtmle.cli.keys import refuse_unknown, shipped
from torchtmle.compat.configs import warn_of_changed_ensemble
from torchtmle.data.cohort import Cohort
from torchtmle.errors import TorchTMLEError, TorchTMLEWarning, check_choice, check_count, check_flag, check_number
from torchtmle.ingest.survival_data import SurvivalData, cohort_of, shown_counts
from torchtmle.reporting.exhibits import listed_exhibits
from torchtmle.results import display, wording
from torchtmle.results.provenance import describe_cohort
from torchtmle.storage.atomic import replace_files
from torchtmle.tracking import records
from torchtmle.tracking.redaction import redacted

if TYPE_CHECKING:
    from torchtmle.results.result import Result

# What a fit may write, beside its exhibits. None of an earlier run's may pass for a later one's.
_FILES = ["estimates.csv", "config.yaml", "result.zip", "nuisances.zip", "report.html"]
_TABLES = [
    "balance",
    "baseline",
    "bootstrap",
    "bound_sensitivity",
    "calibration",
    "convergence",
    "counts",
    "curve_tests",
    "curves",
    "curves_risk_sets",
    "curves_unadjusted",
    "deviations",
    "e_value_benchmarks",
    "e_values",
    "effect_along",
    "effect_groups",
    "effect_learners",
    "effect_rule",
    "effect_test",
    "effect_toc",
    "followers",
    "hal_bases",
    "hal_path",
    "imputations",
    "intention_to_treat",
    "learners",
    "network_loss",
    "overlap",
    "overlap_causes",
    "projection",
    "propensity",
    "repeats",
    "risk_sets",
    "strategy_overlap",
    "subgroup_tests",
    "tipping_point",
    "trace",
    "trace_by_target",
    "treatment_over_time",
    "unadjusted_curves",
    "variance_gain",
    "weights",
    "weights_over_time",
]


def run(job: Job) -> None:
    config, level = job.config, job.config["level"]
    for key in ("overwrite", "progress", "report", "sensitivity", "save_nuisances", "tipping_point"):
        check_flag(key, config[key])
    if config["bootstrap"] != 0:
        check_count("bootstrap", config["bootstrap"], 2)
    check_number("level", level, 0, 1)
    warn_of_changed_ensemble(config, shipped("model/neural"))
    source = build_data(config["data"], job.origin)
    data, cohort = source.data, cohort_of(source.data)
    if not cohort.enters_late:
        job.refuse_idle("learners.entry", "the data have no delayed entry (left truncation)")
    if not cohort.deviated.any() and cohort.history.switches.empty:
        job.refuse_idle("learners.deviation", "nobody deviates, so there is no artificial censoring")
    if not config["report"]:
        job.warn_idle("title", "report is false")
    described = {"data": describe_cohort(cohort), "labels": cohort.labels}
    words = wording.relabelled(described, config["labels"], config["value_labels"])
    tags = records.data_tags(cohort.fingerprint, len(data)) | records.version_tags()
    tracker = job.tracker("fit", f"{source.name} {job.choices.get('learners', '')}".strip(), tags)
    with claimed(job.folder, config["overwrite"]):
        say(*_opening(data, source.name, source.cautions, words))
        from torchtmle.cli.build import build_question, build_tmle, refuse_idle_estimand_keys

        asked, chose_kinds = config["estimand"], "estimand" in job.typed or job.was_typed("estimand.kinds")
        if cohort.has_repeated_events and asked["kinds"] == ["risk"] and asked["causes"] is None and not chose_kinds:
            asked["kinds"] = ["mean_count", *["risk"] * bool(cohort.terminal)]
        tmle, question = build_tmle(config, data.causes, shows_progress(job)), build_question(config, source.times)
        tmle.workers = config["workers"]
        if not config["imputations"]:
            job.warn_idle("workers", "only imputations run side by side")
        refuse_idle_estimand_keys(job)
        _check_modifiers(job, cohort)
        noted: list[str] = []
        with tracker.running():
            if job.in_sweep:
                tracker.start()
            with _held_warnings(noted):
                result = tmle.fit(data, reference=config["reference"], **question)
                noted += [*result.notes, *result.config["doubts"]]
            result.config["labels"] = words["labels"]
            with _in_place_of_earlier_run(job.folder) as folder:
                files = _write_estimates(job, result, folder)
                say(*_answer(result, level, data, source.cautions))
                saved = set(result.diagnostics)
                with _held_warnings(noted):
                    _run_checks(job, result)
                files += _write_rest(job, result, saved, folder)
            files = [job.folder / path.relative_to(folder) for path in files]
            with_subjects = config["mlflow"]["log_subject_data"]
            shared = [path for path in files if with_subjects or path.name not in records.SUBJECT_LEVEL]
            records.log_fit(tracker, result, level, job.folder, shared)
    print(written(job.folder, files, tracker.run_id if tracker.working else ""))


@contextmanager
def _in_place_of_earlier_run(folder: Path) -> Iterator[Path]:
    """Yield the folder to write to. An earlier run in `folder` stays whole until the new one is."""
    names = [*_FILES, *(f"diagnostics/{table}.csv" for table in _TABLES)]
    earlier = [
        path for path in [*map(folder.joinpath, names), *listed_exhibits(folder / records.EXHIBITS)] if path.is_file()
    ]
    new = folder / "unfinished_run"
    shutil.rmtree(new, ignore_errors=True)
    if not earlier:
        yield folder
        return
    try:
        yield new
    except BaseException:
        if (new / "estimates.csv").exists():
            print(f"The earlier run in {folder} is unchanged. What this one wrote is in {new}.", file=sys.stderr)
        raise
    replace_files(folder, [path.relative_to(folder) for path in earlier], new)


def _write_estimates(job: Job, result: Result, folder: Path) -> list[Path]:
    """Write the estimates and the result first, so that nothing slower or more fragile can cost them."""
    from torchtmle.nuisances.nuisances import Nuisances
    from torchtmle.results.result import reanalysis_of

    # A learner of the user's may take a key or a password.
    result.config["nuisances"].update(redacted(result.config["nuisances"]))
    files = records.write_estimates(result, folder, job.config["level"], job.config_text)
    result.save(folder / "result.zip", overwrite=True)
    if job.config["save_nuisances"]:
        files.append(folder / "nuisances.zip")
        (result.nuisances or Nuisances(reanalysis_of(result).initial_fit())).save(files[-1], overwrite=True)
    return [*files, folder / "result.zip"]


def _run_checks(job: Job, result: Result) -> None:
    """Run the sensitivity analyses that were asked for. Each keeps its table among the result's diagnostics."""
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
    if config.get("modifiers"):
        _say_who_benefits(job, result)


def _check_modifiers(job: Job, cohort: Cohort) -> None:
    """Refuse a wrong modifier before the fit."""
    from torchtmle.effects.scores import LABELS, modifier_columns

    if not (given := job.config.get("modifiers")):
        job.refuse_idle("modified", "there are no modifiers")
        return
    modifier_columns(cohort, None if given is True else given)
    refuse_unknown(modified := job.config.get("modified", {}), [*LABELS, "better"], "modified.")
    check_choice("modified.better", modified.get("better"), ["lower", "higher", None])


def _say_who_benefits(job: Job, result: Result) -> None:
    from torchtmle.plots.modifiers import comparison_name
    from torchtmle.results.result import first_comparison, keep_effects

    modifiers, level = None if job.config["modifiers"] is True else job.config["modifiers"], job.config["level"]
    wanted = first_comparison(result, job.config.get("modified", {}))
    table = result.projection(modifiers, level=level, **wanted)
    table = table if table["flag"].any() else table.drop(columns="flag")
    effects = result.conditional_effects(modifiers, better=job.config.get("modified", {}).get("better"), **wanted)
    keep_effects(result, level)
    p_value = display.p_text(result.diagnostics["effect_test"]["p_value"].item())
    terms = display.text_table(table.map(lambda x: f"{x:.3g}" if isinstance(x, float) else x))
    say(f"Who benefits. {comparison_name(effects.target, result.config)}\n{terms}\nTest of heterogeneity, p: {p_value}")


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


def _write_rest(job: Job, result: Result, saved: set[str], folder: Path) -> list[Path]:
    """Write the report and the diagnostics, and result.zip again if it has gained tables beyond those `saved`."""
    level, title = job.config["level"], job.config["title"]
    files = []
    try:
        if job.config["report"]:
            origin = {"config_text": job.config_text, "command": job.command_line}
            title = None if title is None else str(title)
            files += records.write_report_files(result, folder, level=level, title=title, **origin)
    finally:
        if set(result.diagnostics) != saved:
            result.save(folder / "result.zip", overwrite=True)
        files += records.write_diagnostics(result, folder, level)
    return files


def _opening(data: SurvivalData, name: str, cautions: list[str], words: dict[str, Any]) -> list[str]:
    """Text for before the fit: counts, covariates, the reader's `cautions` and any doubt. `words` holds labels."""
    cohort = cohort_of(data)
    names = cohort.covariates_used
    if names and cohort.covariates_named is False:
        used = display.baseline_assumption(names)
    else:
        used = f"Adjusted for {', '.join(names)}." if names else "None: the estimates are unadjusted."
    counts = shown_counts(data).rename(
        index=lambda arm: wording.intervention_name(str(arm), words),
        columns=lambda outcome: wording.outcome_name(outcome, words),
    )
    return [
        f"{name}: {len(data):,} subjects\n{display.text_table(counts.reset_index())}",
        *display.text_list("Covariates", [used, *cautions]),
        *display.text_list(display.DOUBTS_TITLE, data.doubts),
    ]


def _answer(result: Result, level: float, data: SurvivalData, cautions: list[str]) -> list[str]:
    """The estimates, the notes and the learners' weights, less whatever `_opening` has said."""
    from torchtmle.results.result import shown_rows

    said = [*cautions, *data.doubts, *display.assumed_covariates(result.config)]
    estimates = display.as_text(shown_rows(result, level), result.config, result.notes, level, shown=said)
    weights = display.text_list("Weights in the super learner", _weights(result))
    return [estimates, *_interactions(result), *weights]


def _interactions(result: Result) -> list[str]:
    """Tabulate the tests of interaction, which answer what the subgroups' own p-values only seem to."""
    tests = result.test_subgroups().drop(columns=["statistic", "reference"])
    table = tests.assign(p_value=tests["p_value"].map(display.p_text), time=tests["time"].map("{:g}".format))
    return [f"Tests of interaction\n{display.text_table(table)}"] * bool(len(table))


@contextmanager
def _held_warnings(noted: list[str]) -> Iterator[None]:
    """Hold warnings back until the block ends, and then drop those that repeat one of `noted` as it is by then."""
    try:
        with warnings.catch_warnings(record=True) as caught:
            yield
    finally:
        for warning in caught:
            if not any(str(warning.message) in note for note in noted):
                warnings.warn(warning.message, stacklevel=3)


def _weights(result: Result) -> list[str]:
    """A line with the super learner's weights for each outcome that had several learners."""
    lines, table = [], result.diagnostics["learners"].dropna(subset="weight_used")
    for outcome, rows in table.groupby("outcome", sort=False):
        if len(rows) > 1:
            used = rows[rows["weight_used"] >= 0.005].sort_values("weight_used", ascending=False)
            weights = ", ".join(f"{row.learner} {row.weight_used:.2f}" for row in used.itertuples())
            lines.append(f"{wording.outcome_name(str(outcome), result.config)}: {weights}")
    return lines
