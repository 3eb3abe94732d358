"""`Job`: one run of a command."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from omegaconf import OmegaConf

from torchtmle.errors import ConfigError, TorchTMLEWarning, check_flag
from torchtmle.tracking.address import Address
from torchtmle.tracking.redaction import redacted

if TYPE_CHECKING:
    from torchtmle.tracking.tracker import Tracker


@dataclass(frozen=True, kw_only=True)
class Job:
    """A resolved config, where it writes, and how it was asked for.

    Attributes
    ----------
    config
        It may hold secrets. `config_text` and `command_line` do not.
    origin
        The folder in which the command was typed, where relative paths start.
    choices
        The option of each group.
    typed
        The keys that were given a value on the command line.
    """

    id: str
    config: dict[str, Any]
    folder: Path
    origin: Path
    command_line: str
    choices: dict[str, str]
    typed: frozenset[str]
    in_sweep: bool

    @property
    def config_text(self) -> str:
        """The config as YAML that Hydra reads back to the same values."""
        return OmegaConf.to_yaml(redacted(self.config) | {"output_dir": None}).replace("${", "\\${")

    @property
    def address(self) -> Address:
        return Address.of(self.config["mlflow"]["tracking_uri"], self.origin)

    @property
    def chose_kinds(self) -> bool:
        """Whether the kinds of estimand were typed."""
        return "estimand" in self.typed or self._was_typed("estimand.kinds")

    def refuse_idle(self, key: str, reason: str) -> None:
        """Refuse `key` if it was typed. In a sweep it may be meant for the other jobs, so it is only warned of."""
        if self._was_typed(key) and not self.in_sweep:
            raise ConfigError(f"{key} has no effect, since {reason}. Leave it out.")
        self.warn_idle(key, reason)

    def warn_idle(self, key: str, reason: str) -> None:
        """For a key that no number depends on, so that one command line may serve several purposes."""
        if self._was_typed(key):
            warnings.warn(f"{key} has no effect here, since {reason}.", TorchTMLEWarning, stacklevel=2)

    def _was_typed(self, key: str) -> bool:
        return any(f"{typed}.".startswith(f"{key}.") for typed in self.typed)

    def tracker(self, kind: str, name: str, tags: dict[str, Any]) -> Tracker:
        """For this job's MLflow run, which is called `name` unless the config names it."""
        from torchtmle.tracking.tracker import Heading, Tracker

        settings = self.config["mlflow"]
        for key in ("enabled", "log_subject_data"):
            check_flag(f"mlflow.{key}", settings[key])
        parameters = {key: value for key, value in self.config.items() if key != "mlflow"}
        name = name if settings["run_name"] in (None, "") else str(settings["run_name"])
        heading = Heading(kind, name, parameters, tags | {"command": self.command_line})
        return Tracker(self.address if settings["enabled"] else None, settings["experiment"], heading, self.id)
