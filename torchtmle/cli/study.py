"""`torchtmle study`."""

from __future__ import annotations

import shlex
from typing import Any

from torchtmle.cli.build import TMLE_KEYS, build_question, build_tmle, imported, instantiate, refuse_idle_estimand_keys
from torchtmle.cli.job import Job, say, shows_progress, written
from torchtmle.cli.keys import refuse_unknown
from torchtmle.errors import ConfigError
from torchtmle.reporting.overview import headline, plot_study, study_text
from torchtmle.simulation import Method, Scenario, Study
from torchtmle.simulation.store import StudyStore
from torchtmle.simulation.study import FILES, run_study
from torchtmle.storage.atomic import write_text
from torchtmle.tmle import TMLE
from torchtmle.tracking.records import log_study, version_tags


def build_study(config: dict[str, Any]) -> Study:
    if not isinstance(config["estimators"], dict):
        raise ConfigError("estimators must map names to settings. See the files in conf/experiment.")
    seed, fits = config["seed"], dict[str, TMLE]()
    estimators = {
        name: _estimator(name, entry, seed, fits) for name, entry in config["estimators"].items() if entry is not None
    }
    settings = {key: config[key] for key in ("sizes", "replicates", "seed", "baseline", "level")}
    scenarios, keep = instantiate(config["scenarios"], seed), config.get("keep") and _function(config["keep"], seed)
    scenarios = [scenarios] if isinstance(scenarios, Scenario) else scenarios
    return Study(scenarios, estimators=estimators, keep=keep, **settings, **build_question(config))


def _function(entry: Any, seed: int) -> Any:
    return instantiate(entry, seed) if isinstance(entry, dict) else imported(entry)


def _estimator(name: str, entry: Any, seed: int, fits: dict[str, TMLE]) -> Any:
    """Build one estimator. Those with the same settings get the same `TMLE` from `fits`, and so share its fit."""
    if isinstance(entry, dict) and "_target_" in entry:
        return instantiate(entry, seed)
    if isinstance(entry, dict) and "function" in entry:
        refuse_unknown(entry, ["function"], f"estimators.{name}.")
        return _function(entry["function"], seed)
    known = ["learners", "targeting", "report", "known", *(key for key in TMLE_KEYS if key != "seed")]
    refuse_unknown(entry, known, f"estimators.{name}.")
    key = repr([entry.get(one) for one in known if one not in ("report", "known")])
    if key not in fits:
        # The study's seed is for building alone: each replicate gives the fit its own.
        fits[key] = build_tmle(entry | {"seed": seed}).set_params(seed=TMLE().seed)
    return Method(fits[key], entry.get("report", "tmle"), entry.get("known", ()))


def run(job: Job) -> None:
    config, folder, progress = job.config, job.folder, shows_progress(job)
    study = build_study(config)
    refuse_idle_estimand_keys(job)
    if config["scheduler"] is not None:
        job.warn_idle("workers", "the scheduler's cluster does the work")
    tracker = job.tracker("study", job.choices.get("experiment") or "study", version_tags())

    def begin() -> None:
        say(f"Each replicate will be saved as it ends. To resume, add {shlex.quote(f'output_dir={folder}')}")
        tracker.continue_run_of(StudyStore(folder).identity())
        tracker.start()

    with tracker.running():
        choices = config.get("on_change", "refuse"), config.get("errors", "record")
        summary = run_study(study, folder, config["workers"], config["scheduler"], progress, *choices, begin)
        write_text(folder / "config.yaml", job.config_text)
        say(study_text(summary))
        files = [folder / name for name in (*FILES, "config.yaml")]
        files.append(plot_study(headline(summary), folder / "summary.png"))
        log_study(tracker, summary, config["estimators"], folder, files)
    print(written(folder, files, tracker.run_id if tracker.working else ""))
