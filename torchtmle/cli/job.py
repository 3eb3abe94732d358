"""One run of a command: its config, its output folder, and what it prints."""

from __future__ import annotations

import io
import json
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException
from omegaconf import OmegaConf

from torchtmle.errors import ConfigError, TorchTMLEWarning, check_flag
from torchtmle.storage.atomic import finish_replacing, folder_lock
from torchtmle.tracking.address import Address
from torchtmle.tracking.redaction import redacted, scrubbed

if TYPE_CHECKING:
    from torchtmle.tracking.tracker import Tracker

_EARLIER_RUN = ("estimates.csv", "config.yaml", "result.zip", "report.html", "nuisances.zip", "comparison.csv")


@dataclass(frozen=True, kw_only=True)
class Job:
    """A resolved config, where it writes, and how it was asked for.

    Attributes
    ----------
    config
        The settings, which may hold secrets. `config_text` and `command_line` do not.
    origin
        The folder in which the command was typed, where relative paths start.
    choices
        The option of each group.
    typed
        The keys that were given a value on the command line.
    swept
        This job's value of each key that its sweep varies, as it would be typed.
    has_own_name
        Whether `mlflow.run_name` varies with the job already.
    """

    id: str
    config: dict[str, Any]
    folder: Path
    origin: Path
    command_line: str
    choices: dict[str, str]
    typed: frozenset[str]
    in_sweep: bool
    swept: dict[str, str] = field(default_factory=dict)
    has_own_name: bool = False

    @property
    def config_text(self) -> str:
        """The config as YAML that Hydra reads back to the same values."""
        return OmegaConf.to_yaml(redacted(self.config) | {"output_dir": None}).replace("${", "\\${")

    @property
    def address(self) -> Address:
        return Address.of(self.config["mlflow"]["tracking_uri"], self.origin)

    def refuse_idle(self, key: str, reason: str) -> None:
        """Refuse `key` if it was typed. In a sweep it may be meant for the other jobs, so it is only warned of."""
        if self.was_typed(key) and not self.in_sweep:
            raise ConfigError(f"{key} has no effect, since {reason}. Leave it out.")
        self.warn_idle(key, reason)

    def warn_idle(self, key: str, reason: str) -> None:
        """Warn if `key` was typed. This suits a key that no number depends on, so one command line can be reused."""
        if self.was_typed(key):
            warnings.warn(f"{key} has no effect here, since {reason}.", TorchTMLEWarning, stacklevel=2)

    def was_typed(self, key: str) -> bool:
        """Whether `key`, or a key below it, was given a value on the command line."""
        return any(f"{typed}.".startswith(f"{key}.") for typed in self.typed)

    def tracker(self, kind: str, name: str, tags: dict[str, Any]) -> Tracker:
        """The tracker of this job's MLflow run, which is called `name` unless the config names it."""
        from torchtmle.tracking.tracker import Heading, Tracker

        settings = self.config["mlflow"]
        for key in ("enabled", "log_subject_data"):
            check_flag(f"mlflow.{key}", settings[key])
        parameters = {key: value for key, value in self.config.items() if key != "mlflow"}
        is_default = settings["run_name"] in (None, "")
        name = name if is_default else str(settings["run_name"])
        if self.swept:
            values = {key: _as_value(text) for key, text in self.swept.items()}
            tags = tags | {"torchtmle.swept": json.dumps(values), "torchtmle.sweep": redacted(name)}
            # The default name has the choice of these groups already.
            shown = self.swept.keys() if self.has_own_name else ["data", "learners", "experiment"] * is_default
            name = " ".join([name, *(f"{key}={text}" for key, text in self.swept.items() if key not in shown)])
        heading = Heading(kind, name, parameters, tags | {"command": self.command_line})
        return Tracker(self.address if settings["enabled"] else None, settings["experiment"], heading, self.id)


def _as_value(text: str) -> Any:
    """Read a swept value as Hydra did. A list or a section stays text, so that it fits in one cell of a table."""
    with suppress(HydraException):
        if isinstance(value := OverridesParser.create().parse_override(f"key={text}").value(), int | float):
            return value
    return text


@contextmanager
def claimed(folder: Path, overwrite: bool) -> Iterator[None]:
    """Hold `folder` for one run, refusing it if an earlier or a concurrent run has it."""
    if (folder / "study.json").exists():
        raise ConfigError(f"{folder} holds a study. Choose another output_dir.")
    with folder_lock(folder):
        finish_replacing(folder)
        if not overwrite and (found := [name for name in _EARLIER_RUN if (folder / name).exists()]):
            raise ConfigError(f"{folder} already holds {found[0]}. Choose another output_dir, or add overwrite=true.")
        yield


def written(folder: Path, files: list[Path], run_id: str = "") -> str:
    """The closing line, once every file is seen to be there."""
    if missing := [path for path in files if not path.is_file()]:
        raise ConfigError(f"{missing[0]} was removed while the command ran. Run it again.")
    return f"Written to {folder}" + (f"; MLflow run {run_id}" if run_id else "")


def say(*blocks: str) -> None:
    """Print each block now, and an empty line. A reader that has left, as `head` does, stops nothing."""
    try:
        print("".join(f"{block}\n\n" for block in blocks), end="", flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def shows_progress(job: Job) -> bool:
    """Whether to show progress bars: only on a terminal, unless progress=true was typed."""
    check_flag("progress", job.config["progress"])
    return bool(job.config["progress"]) and (sys.stderr.isatty() or "progress" in job.typed)


@contextmanager
def any_characters() -> Iterator[None]:
    """Escape what the standard output's encoding lacks, as Python does on standard error."""
    with ExitStack() as undo:
        if isinstance(stream := sys.stdout, io.TextIOWrapper) and stream.errors != "backslashreplace":
            undo.callback(stream.reconfigure, errors=stream.errors)
            stream.reconfigure(errors="backslashreplace")
        yield


@contextmanager
def plain_warnings(settings: Any) -> Iterator[None]:
    """Print each warning once, as one line, without any secret of `settings`."""
    seen: set[str] = set()

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in seen:
            seen.add(str(message))
            print(f"Warning: {scrubbed(str(message), settings)}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.simplefilter("always", TorchTMLEWarning)
        warnings.showwarning = show
        yield
