"""An override takes effect or is refused. Hydra alone lets a later override, or a file, undo one in silence."""

from __future__ import annotations

import re
from typing import Any

from torchtmle.cli.arguments import Override
from torchtmle.cli.keys import shipped_option
from torchtmle.errors import ConfigError

_ABSENT = object()
_LIBRARY = re.compile(r"(estimators\.[^.]+\.)?learners\.(event|censoring|propensity)")
# What makes each option of a group that option.
_MARKS = {"estimand": "kinds", "targeting": "_target_", "data": "scenario"}


def refuse_undone(overrides: list[Override], config: dict[str, Any]) -> None:
    """Refuse an override that the composed config does not show."""
    last = {one.key: one for one in overrides}
    for override in overrides:
        key = override.key
        if override.prefix == "~":
            if _LIBRARY.fullmatch(key) and _select(config, key) is _ABSENT:
                raise ConfigError(
                    f"{override} leaves no learner there. Add one, as in +model@{key}.NAME=OPTION, or write {key}=null "
                    "for the default library."
                )
        elif override.name in _MARKS:
            _refuse_masked(override, config, last)
        elif "." in key and not override.clears and _select(config, key) is _ABSENT:
            undoing = [one for one in overrides if one.clears and f"{key}.".startswith(f"{one.key}.")]
            raise ConfigError(
                f"{override} has no effect, since {undoing[0] if undoing else 'another override'} removes it."
            )


def wake_learners(overrides: list[Override], config: dict[str, Any]) -> None:
    """Take every learner that an override names off standby, even if the value given is its default."""
    for override in overrides:
        for key in (override.key, override.key.rpartition(".")[0]):
            entry = _select(config, key)
            is_chosen = any(one.key == f"{key}.standby" or "standby" in str(one.value) for one in overrides)
            if isinstance(entry, dict) and entry.get("standby") and not is_chosen:
                entry["standby"] = False


def _refuse_masked(override: Override, config: dict[str, Any], last: dict[str, Override]) -> None:
    """An experiment, or a file of the user's, is merged after the group and may set the same key."""
    mark = _MARKS[override.name]
    key, wanted = f"{override.name}.{mark}", shipped_option(override.name, str(override.value)).get(mark)
    if wanted in (None, "???") or key in last or last[override.key] != override:
        return
    if (found := _select(config, key)) != wanted:
        raise ConfigError(
            f"{override} has no effect, since a config file sets {key} to {found}. Write {key}={wanted}.".replace(
                "'", ""
            )
        )


def _select(config: Any, key: str) -> Any:
    for part in key.split("."):
        if isinstance(config, list):
            config = dict(enumerate(config))
        if not isinstance(config, dict):
            return _ABSENT
        config = {str(name): item for name, item in config.items()}.get(part, _ABSENT)
    return config
