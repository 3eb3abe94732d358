"""Composing a command's config with Hydra, and running it once or as a sweep."""

from __future__ import annotations

import importlib
import os
import shlex
import sys
import tempfile
import traceback
import uuid
from collections.abc import Iterator
from contextlib import chdir, contextmanager, nullcontext
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

import hydra
import yaml
from hydra.conf import HydraConf
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from torchtmle.cli import effects, hydra_files, stopping
from torchtmle.cli.arguments import CONFIG_DIR, Arguments, Override, config_name, substituted, unstaged
from torchtmle.cli.job import Job
from torchtmle.cli.keys import explain, refuse_unknown_keys, with_later_keys
from torchtmle.cli.terminal import any_characters, plain_warnings, say
from torchtmle.errors import ConfigError, TorchTMLEError
from torchtmle.tracking.redaction import scrubbed


def launch(command: str, typed: list[str]) -> None:
    """Run `command` with the arguments that were typed after it."""
    arguments = Arguments(typed, command)
    failures: list[Exception] = []
    default_folder = Path("outputs") / f"{command}-{datetime.now():%Y%m%d-%H%M%S}-{uuid.uuid4().hex[:4]}"

    def task(composed: DictConfig) -> None:
        run = HydraConfig.get()
        try:
            launched.run(composed, run)
        except Exception as error:
            if run.mode == RunMode.MULTIRUN:
                raise
            # Hydra prints a line of its own for any error in a task, so a single run's waits until Hydra has returned.
            failures.append(error)

    with tempfile.TemporaryDirectory() as scratch, stopping.terminate_as_interrupt(), any_characters():
        launched, status = _Launch(command, arguments, Path(scratch).resolve(), default_folder), "FAILED"
        try:
            with _as_hydra_app(
                command, [*hydra_files.own_overrides(launched.own), *arguments.overrides, *arguments.flags]
            ):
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
                stopping.end_abandoned(launched.scratch, arguments, status)


@contextmanager
def _as_hydra_app(command: str, arguments: list[str]) -> Iterator[None]:
    """Hydra reads `sys.argv`, and hands errors on only under HYDRA_FULL_ERROR."""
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

    def run(self, composed: DictConfig, run: HydraConf) -> None:
        config = self._resolved(composed, run)
        for name in run.job.env_set:
            os.environ[name] = self.arguments.restored(os.environ[name])
        with _without_secrets(config), plain_warnings(config), any_characters(), stopping.terminate_as_interrupt():
            job = self._job(config, run)
            # A config may name the user's own learners and scenarios, in modules beside it.
            if str(job.origin) not in sys.path:
                sys.path.append(str(job.origin))
            if run.job.chdir:
                job.folder.mkdir(parents=True, exist_ok=True)
            with (
                hydra_files.tended(run, config, self.own, job.folder),
                stopping.on_record(job, run, self.scratch),
                chdir(job.folder) if run.job.chdir else nullcontext(),
            ):
                importlib.import_module(f"torchtmle.cli.{self.command}").run(job)

    def _resolved(self, composed: DictConfig, run: HydraConf) -> dict[str, Any]:
        config: Any = OmegaConf.to_container(composed, resolve=True, throw_on_missing=True)
        # ${hydra:runtime.output_dir} must not lead into a folder that is about to be deleted.
        config = substituted(unstaged(config), {str(self.own): str(Path(run.runtime.cwd) / self.default_folder)})
        return with_later_keys(config_name(self.command), self.arguments.restored(config))

    def _job(self, config: dict[str, Any], run: HydraConf) -> Job:
        task: Any = OmegaConf.to_container(run.overrides.task)
        shown, in_sweep = self.arguments.shown(task), run.mode == RunMode.MULTIRUN
        if in_sweep:
            say(f"== Job {run.job.num}: {' '.join(shown)}")
        overrides = [Override.of(one) for one in shown]
        refuse_unknown_keys(config_name(self.command), config)
        effects.refuse_undone(overrides, config)
        effects.wake_learners(overrides, config)
        flags = [f"--config-dir={one.path}" for one in run.runtime.config_sources if one.provider == "command-line"]
        if run.job.config_name != config_name(self.command):
            flags.append(f"--config-name={run.job.config_name}")
        folder, origin = self._folder(config["output_dir"], run), Path(run.runtime.cwd)
        return Job(
            id=uuid.uuid4().hex,
            config=config,
            folder=folder if not run.job.chdir and Path.cwd() == origin else origin / folder,
            origin=origin,
            command_line=shlex.join(["torchtmle", self.command, *flags, *shown]),
            choices=dict(run.runtime.choices),
            typed=frozenset(one.key for one in overrides if not one.clears),
            in_sweep=in_sweep,
        )

    def _folder(self, output_dir: object, run: HydraConf) -> Path:
        """Without `output_dir`, a folder that the user named for Hydra is the output folder."""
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
