"""Composing a command's config with Hydra, and running it once or as a sweep."""

from __future__ import annotations

import importlib
import os
import re
import shlex
import signal
import sys
import tempfile
import threading
import uuid
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime
from functools import partial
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

from torchtmle.cli.keys import CONFIG_DIR, config_name, explain, refuse_unknown_keys, with_later_keys
from torchtmle.errors import ConfigError, TorchTMLEWarning

# Lists, mappings, quotes, interpolations and sweeps, which mean what Hydra says they mean.
_HYDRA_SYNTAX = re.compile(r"""[\[\]{},'"]|^(range|choice|glob|sort|shuffle|int|float|str|bool)\(""")


@dataclass(frozen=True)
class Job:
    """One run of a command: its resolved config, where it writes, and how it was asked for."""

    config: dict[str, Any]
    folder: Path
    command_line: str
    choices: dict[str, str]

    @property
    def config_text(self) -> str:
        """The config as YAML that Hydra reads back to the same values."""
        return OmegaConf.to_yaml(self.config | {"output_dir": None}).replace("${", "\\${")


def launch(command: str, arguments: list[str]) -> None:
    default_folder = Path("outputs") / f"{command}-{datetime.now():%Y%m%d-%H%M%S}-{uuid.uuid4().hex[:4]}"
    single: list[Callable[[], None]] = []

    def task(composed: DictConfig) -> None:
        run = HydraConfig.get()
        work = partial(_run_job, command, default_folder, composed, run)
        # Hydra prints a line of its own for any error in a task, so a single run waits until Hydra has returned.
        if run.mode == RunMode.MULTIRUN:
            work()
        else:
            single.append(work)

    # Hydra's own folders and logs go to a scratch folder: a run's output is only what the command writes.
    with tempfile.TemporaryDirectory() as scratch, _as_hydra_app(command, arguments, scratch):
        try:
            hydra.main(str(CONFIG_DIR), config_name(command), version_base="1.3")(task)()
            for work in single:
                work()
        except (HydraException, OmegaConfBaseException, yaml.YAMLError) as error:
            raise ConfigError(explain(error, config_name(command), arguments)) from error


@contextmanager
def _as_hydra_app(command: str, arguments: list[str], scratch: str) -> Iterator[None]:
    """Hydra reads `sys.argv`, and hands errors on only under HYDRA_FULL_ERROR."""
    quiet = ["hydra.output_subdir=null", "hydra/job_logging=none", "hydra/hydra_logging=none"]
    ours = [f"hydra.run.dir='{scratch}'", f"hydra.sweep.dir='{scratch}'", *quiet]
    overrides = [_quoted(argument) for argument in arguments if _is_override(argument)]
    flags = [argument for argument in arguments if not _is_override(argument)]
    saved = sys.argv, os.environ.get("HYDRA_FULL_ERROR", "0")
    sys.argv = [f"torchtmle {command}", *flags, *ours, *overrides]
    os.environ["HYDRA_FULL_ERROR"] = "1"
    try:
        yield
    finally:
        sys.argv, os.environ["HYDRA_FULL_ERROR"] = saved


def _is_override(argument: str) -> bool:
    return not argument.startswith("-") and ("=" in argument or argument.startswith("~"))


def _quoted(override: str) -> str:
    """Quote a plain value that Hydra's grammar would refuse, such as a path with brackets or an accented label."""
    key, _, value = override.partition("=")
    if _HYDRA_SYNTAX.search(value) or not re.search(r"[^ -~]|[()=<>&#!;~]", value):
        return override
    return f"{key}='{value}'"


def _run_job(command: str, default_folder: Path, composed: DictConfig, run: HydraConf) -> None:
    config: Any = OmegaConf.to_container(composed, resolve=True, throw_on_missing=True)
    config = with_later_keys(config_name(command), config)
    refuse_unknown_keys(config_name(command), config)
    folder = default_folder if config["output_dir"] is None else Path(str(config["output_dir"])).expanduser()
    if run.mode == RunMode.MULTIRUN:
        folder /= str(run.job.num)
        print(f"\n== Job {run.job.num}: {' '.join(run.overrides.task)}")
    # A config may name the user's own learners and scenarios, in modules beside it.
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))
    added = [source.path for source in run.runtime.config_sources if source.provider == "command-line"]
    flags = [f"--config-dir={path}" for path in added]
    if run.job.config_name != config_name(command):
        flags.append(f"--config-name={run.job.config_name}")
    job = Job(
        config, folder, shlex.join(["torchtmle", command, *flags, *run.overrides.task]), dict(run.runtime.choices)
    )
    with _plain_warnings(), _terminate_as_interrupt():
        importlib.import_module(f"torchtmle.cli.{command}").run(job)


@contextmanager
def _plain_warnings() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.simplefilter("always", TorchTMLEWarning)
        warnings.showwarning = lambda message, *_, **__: print(f"Warning: {message}", file=sys.stderr)
        yield


@contextmanager
def _terminate_as_interrupt() -> Iterator[None]:
    """A batch system stops a job with SIGTERM, which should mark the run as killed just as Ctrl-C does."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)
