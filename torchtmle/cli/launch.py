"""Composing a command's config with Hydra, running it once or as a sweep, and tidying up after an interruption."""

from __future__ import annotations

import importlib
import json
import os
import shlex
import shutil
import signal
import sys
import tempfile
import threading
import traceback
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, chdir, contextmanager, nullcontext
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

import hydra
import yaml
from hydra.conf import HydraConf
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException
from hydra.experimental.callback import Callback
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from torchtmle.cli.arguments import (
    CONFIG_DIR,
    Arguments,
    Override,
    composed,
    config_name,
    quoted,
    substituted,
    unstaged,
)
from torchtmle.cli.job import Job, any_characters, plain_warnings, say
from torchtmle.cli.keys import explain, refuse_undone, refuse_unknown_keys, shipped, wake_learners
from torchtmle.compat.configs import upgraded
from torchtmle.errors import ConfigError, TorchTMLEError
from torchtmle.tracking.address import Address
from torchtmle.tracking.redaction import redacted, scrubbed


def launch(command: str, typed: list[str]) -> None:
    """Run `command` with the arguments that were typed after it."""
    arguments = Arguments(typed, command)
    failures: list[Exception] = []
    default_folder = Path("outputs") / f"{command}-{datetime.now():%Y%m%d-%H%M%S}-{uuid.uuid4().hex[:4]}"

    def task(raw: DictConfig) -> None:
        run = HydraConfig.get()
        try:
            launched.run(raw, run)
        except Exception as error:
            if run.mode == RunMode.MULTIRUN:
                raise
            # Hydra prints a line of its own for any error in a task, so a single run's waits until Hydra has returned.
            failures.append(error)

    with tempfile.TemporaryDirectory() as scratch, _terminate_as_interrupt(), any_characters():
        launched, status = _Launch(command, arguments, Path(scratch).resolve(), default_folder), "FAILED"
        try:
            with _as_hydra_app(command, [*_own_overrides(launched.own), *arguments.overrides, *arguments.flags]):
                hydra.main(str(CONFIG_DIR), config_name(command), version_base="1.3")(task)()
            if failures:
                raise failures[0]
        except (HydraException, OmegaConfBaseException, yaml.YAMLError) as error:
            raise ConfigError(scrubbed(explain(error, config_name(command), arguments), None)) from None
        except KeyboardInterrupt:
            status = "KILLED"
            raise
        finally:
            with plain_warnings(None):
                _end_abandoned(launched.scratch, arguments, status)


@contextmanager
def _as_hydra_app(command: str, arguments: list[str]) -> Iterator[None]:
    """Hand `arguments` to Hydra, which reads `sys.argv`, and passes errors on only under HYDRA_FULL_ERROR."""
    saved = sys.argv, os.environ.get("HYDRA_FULL_ERROR", "0")
    sys.argv, os.environ["HYDRA_FULL_ERROR"] = [f"torchtmle {command}", *arguments], "1"
    try:
        yield
    finally:
        sys.argv, os.environ["HYDRA_FULL_ERROR"] = saved


@dataclass(frozen=True)
class _Launch:
    """What the jobs of one command share. A launcher sends it to each worker."""

    command: str
    arguments: Arguments
    scratch: Path
    default_folder: Path

    @property
    def own(self) -> Path:
        """Hydra's folder, unless the user names one."""
        return self.scratch / "hydra"

    def run(self, raw: DictConfig, run: HydraConf) -> None:
        config = self._resolved(raw, run)
        unresolved: Any = OmegaConf.to_container(raw)
        for name in run.job.env_set:
            os.environ[name] = self.arguments.restored(os.environ[name])
        with _without_secrets(config), plain_warnings(config), any_characters(), _terminate_as_interrupt():
            job = self._job(config, run, "${" in str(unstaged(unresolved).get("mlflow", {}).get("run_name")))
            # A config may name the user's own learners and scenarios, in modules beside it.
            if str(job.origin) not in sys.path:
                sys.path.append(str(job.origin))
            if run.job.chdir:
                job.folder.mkdir(parents=True, exist_ok=True)
            with (
                _hydras_files(run, config, self.own, job.folder),
                _on_record(job, run, self.scratch),
                chdir(job.folder) if run.job.chdir else nullcontext(),
            ):
                importlib.import_module(f"torchtmle.cli.{self.command}").run(job)

    def _resolved(self, raw: DictConfig, run: HydraConf) -> dict[str, Any]:
        config: Any = OmegaConf.to_container(raw, resolve=True, throw_on_missing=True)
        # ${hydra:runtime.output_dir} must not lead into a folder that is about to be deleted.
        config = substituted(unstaged(config), {str(self.own): str(Path(run.runtime.cwd) / self.default_folder)})
        config = self.arguments.restored(config)
        return upgraded(config, shipped("fit")) if config_name(self.command) == "fit" else config

    def _job(self, config: dict[str, Any], run: HydraConf, is_named_by_job: bool) -> Job:
        task: Any = OmegaConf.to_container(run.overrides.task)
        shown, in_sweep = self.arguments.shown(task), run.mode == RunMode.MULTIRUN
        if in_sweep:
            say(f"== Job {run.job.num}: {' '.join(shown)}")
        overrides = [Override.of(one) for one in shown]
        refuse_unknown_keys(config_name(self.command), config)
        refuse_undone(overrides, config)
        wake_learners(overrides, config)
        flags = [f"--config-dir={one.path}" for one in run.runtime.config_sources if one.provider == "command-line"]
        if run.job.config_name != config_name(self.command):
            flags.append(f"--config-name={run.job.config_name}")
        folder, origin = self._folder(config["output_dir"], run), Path(run.runtime.cwd)
        varied = self._swept_keys(run) if in_sweep else set()
        swept = {one.key: str(one.value) for one in overrides if one.key in varied}
        return Job(
            id=uuid.uuid4().hex,
            config=config,
            folder=folder if not run.job.chdir and Path.cwd() == origin else origin / folder,
            origin=origin,
            command_line=shlex.join(["torchtmle", self.command, *flags, *shown]),
            choices=dict(run.runtime.choices),
            typed=frozenset(one.key for one in overrides if not one.clears),
            in_sweep=in_sweep,
            swept=swept,
            has_own_name=is_named_by_job or "mlflow.run_name" in swept,
        )

    def _swept_keys(self, run: HydraConf) -> set[str]:
        """Find the keys that the sweep varies, whether it was typed or is in the config's `hydra.sweeper.params`."""
        in_config = [f"{key}={value}" for key, value in (run.sweeper.get("params") or {}).items()]
        parsed = OverridesParser.create().parse_overrides([*in_config, *self.arguments.overrides])
        is_swept = {
            Override.of(self.arguments.shown([str(one.input_line)])[0]).key: one.is_sweep_override() for one in parsed
        }
        return {key for key in is_swept if is_swept[key]}

    def _folder(self, output_dir: object, run: HydraConf) -> Path:
        """The job's output folder. Without `output_dir`, it is any folder that the user named for Hydra."""
        in_sweep = run.mode == RunMode.MULTIRUN
        if output_dir is not None:
            folder = Path(str(output_dir)).expanduser()
        elif not Path(run.runtime.output_dir).is_relative_to(self.own):
            return Path(run.runtime.output_dir)
        elif Path((run.run if in_sweep else run.sweep).dir) != self.own:
            idle, used = ("run", "with") if in_sweep else ("sweep", "without")
            raise ConfigError(f"hydra.{idle}.dir has no effect {used} -m. Give the folder as output_dir.")
        else:
            folder = self.default_folder
        return folder / self.arguments.masked(str(run.sweep.subdir)) if in_sweep else folder


@contextmanager
def _without_secrets(config: dict[str, Any]) -> Iterator[None]:
    """Replace an error that would show a secret, in its message or in that of a cause."""
    try:
        yield
    except Exception as error:
        messages = "".join(traceback.format_exception(error, limit=0))
        if scrubbed(messages, config) == messages:
            raise
        if isinstance(error, TorchTMLEError | OSError):
            raise ConfigError(scrubbed(str(error), config)) from None
        trace = scrubbed("".join(traceback.format_exception(error)), config)
        raise RuntimeError(f"This is the error's trace, without its secrets.\n{trace}") from None


class MaskSecrets(Callback):
    """Masks the config that a sweep saves as multirun.yaml. Each job composes its own anew."""

    def on_multirun_start(self, config: DictConfig, **_: Any) -> None:
        plain: Any = OmegaConf.to_container(config)
        for key, value in plain.items():
            if key != "hydra" and redacted(value, key) != value:
                config[key] = redacted(value, key)


def _own_overrides(scratch: Path) -> list[str]:
    """Overrides that silence Hydra and send its files to `scratch`. The user's come later, and may replace them."""
    folders = [f"hydra.{mode}.dir={quoted(str(scratch))}" for mode in ("run", "sweep")]
    quiet = ["hydra.output_subdir=null", "hydra/job_logging=none", "hydra/hydra_logging=none"]
    return [*folders, *quiet, f"++hydra.callbacks.secrets._target_={__name__}.{MaskSecrets.__name__}"]


@contextmanager
def _hydras_files(run: HydraConf, config: dict[str, Any], scratch: Path, folder: Path) -> Iterator[None]:
    """Keep secrets out of the copies and logs that the user asked of Hydra, and keep those out of `scratch`."""
    own = Path(run.runtime.output_dir)
    copies = [] if run.output_subdir is None else list((own / run.output_subdir).glob("*.yaml"))
    for path in copies:
        saved: Any = OmegaConf.to_container(OmegaConf.load(path))
        OmegaConf.save(redacted(saved), path)
    try:
        yield
    finally:
        if (log := own / f"{run.job.name}.log").is_file():
            log.write_text(scrubbed(log.read_text("utf-8", "replace"), config), "utf-8")
        if own.is_relative_to(scratch) and own.is_dir() and any(own.iterdir()) and folder.is_dir():
            shutil.copytree(own, folder, dirs_exist_ok=True)


@contextmanager
def _terminate_as_interrupt() -> Iterator[None]:
    """Treat SIGTERM, with which a batch system ends a job, as Ctrl-C."""
    with ExitStack() as undo:
        if threading.current_thread() is threading.main_thread() and signal.getsignal(signal.SIGTERM) is not _interrupt:
            before = signal.signal(signal.SIGTERM, _interrupt)
            undo.callback(signal.signal, signal.SIGTERM, before)
        yield


def _interrupt(*_: Any) -> None:
    # A repeat must not cut the tidying short.
    signal.signal(signal.SIGTERM, lambda *_: None)
    raise KeyboardInterrupt


@contextmanager
def _on_record(job: Job, run: HydraConf, folder: Path) -> Iterator[None]:
    """Keep a note in `folder` until a sweep's job has ended well. A launcher kills its workers without warning.

    The store's address may hold a secret, so the note says how to compose it.
    """
    note = folder / f"{job.id}.json"
    if job.in_sweep and job.config["mlflow"]["enabled"]:
        overrides: Any = OmegaConf.to_container(run.overrides.task)
        folders = [one.path for one in run.runtime.config_sources if one.provider in ("main", "command-line")]
        content = [folders, run.job.config_name, overrides, str(job.config["mlflow"]["experiment"])]
        note.write_text(json.dumps(content), encoding="utf-8")
    try:
        yield
    except Exception:
        note.unlink(missing_ok=True)
        raise
    note.unlink(missing_ok=True)


def _end_abandoned(folder: Path, arguments: Arguments, status: str) -> None:
    """Give `status` to the runs of jobs that left their note."""
    for note in folder.glob("*.json"):
        from torchtmle.tracking.tracker import end_unfinished

        folders, name, overrides, experiment = json.loads(note.read_text(encoding="utf-8"))
        address = Address.of(arguments.restored(composed(folders, name, overrides).mlflow.tracking_uri))
        if address.file is None or address.file.exists():
            end_unfinished(address, experiment, note.stem, status)
