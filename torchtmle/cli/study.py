"""`torchtmle study`."""

from __future__ import annotations

import shlex
from typing import Any

from torchtmle.cli.build import TMLE_KEYS, build_question, build_tmle, imported, refuse_idle_estimand_keys
from torchtmle.cli.job import Job, say, shows_progress, written
from torchtmle.cli.keys import refuse_unknown
from torchtmle.errors import ConfigError
from torchtmle.reporting.overview import headline, plot_study, study_text
from torchtmle.simulation import Method, Study
from torchtmle.storage.atomic import write_text
from torchtmle.tracking.records import log_study, version_tags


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
    config, folder, progress = job.config, job.folder, shows_progress(job)
    study = build_study(config)
    refuse_idle_estimand_keys(job)
    if config["scheduler"] is not None:
        job.warn_idle("workers", "the scheduler's cluster does the work")
    tracker = job.tracker("study", job.choices.get("experiment") or "study", version_tags())
    with tracker.running():
        say(f"Each replicate will be saved as it ends. To resume, add {shlex.quote(f'output_dir={folder}')}")
        tracker.start()
        summary = study.run(folder, config["workers"], config["scheduler"], progress)
        write_text(folder / "config.yaml", job.config_text)
        say(study_text(summary))
        files = [folder / name for name in ("summary.csv", "failures.csv", "config.yaml")]
        files.append(plot_study(headline(summary), folder / "summary.png"))
        log_study(tracker, summary, config["estimators"], folder, files)
    print(written(folder, files, tracker.run_id if tracker.working else ""))
