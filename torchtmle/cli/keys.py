"""Checks that every key of the config exists and every override takes effect, and the messages for those that fail."""

from __future__ import annotations

import re
from functools import cache
from typing import Any

import yaml
from hydra import compose, initialize_config_dir
from hydra.errors import HydraException, OverrideParseException
from omegaconf import MissingMandatoryValue, OmegaConf

from torchtmle.cli.arguments import CONFIG_DIR, STAGED, Arguments, Override
from torchtmle.compat.configs import EARLIER_SETTINGS
from torchtmle.errors import ConfigError, nearest
from torchtmle.tracking.redaction import flatten

_GROUPS = {"fit": ["data", "learners", "estimand", "targeting"], "study": ["estimand"], "compare": []}
# A config that an earlier release saved lacks these.
_ADDED = ["keep", "on_change", "errors", "modifiers", "modified"]
_ABSENT = object()
_LIBRARY = re.compile(r"(estimators\.[^.]+\.)?learners\.(event|censoring|propensity)")
# What makes each option of a group that option.
_MARKS = {"estimand": "kinds", "targeting": "_target_", "data": "scenario"}


def refuse_unknown(config: Any, known: Any, where: str) -> None:
    """Refuse a section of the config that is no mapping, or has a key outside `known`."""
    if not isinstance(config, dict):
        raise ConfigError(f"{where.rstrip('.')} must be a section with keys; got {config!r}.")
    for key in config:
        if key not in known:
            raise ConfigError(f"There is no key '{where}{key}'. {nearest(key, known)}")


def is_as_shipped(name: str, learner: dict[str, Any]) -> bool:
    """Whether an entry of a library, without its `standby`, is just what this release or an earlier one makes it."""
    tuned = {key: value for key, value in shipped("learners/super")["event"].get(name, {}).items() if key != "standby"}
    hazard = shipped(f"model/{name}") | tuned
    return learner in (hazard, hazard | EARLIER_SETTINGS.get(name, {}), shipped(f"model/{name}_propensity"))


def refuse_unknown_keys(command: str, config: dict[str, Any]) -> None:
    """Refuse a key that nothing reads. Hydra lets `+key=` and the user's own files add any key."""
    defaults = shipped("base") | shipped(command)
    known = [key for key in [*defaults, *_GROUPS[command]] if key not in ("defaults", "hydra")]
    refuse_unknown(config, known, "")
    refuse_unknown(config.get("mlflow"), defaults["mlflow"], "mlflow.")
    if missing := [key for key in known if key not in config and key not in _ADDED]:
        raise ConfigError(f"The config lacks {missing}. Start your own file with 'defaults: [{command}, _self_]'.")


def explain(error: Exception, command: str, arguments: Arguments) -> str:
    """Hydra's complaint in one or two sentences, with the nearest valid name."""
    text = arguments.masked(str(error)).replace(f"{STAGED}.", "").strip()
    if isinstance(error, OverrideParseException):
        return (
            f"Cannot read the argument {arguments.shown([error.override])[0]!r}. Write key=value, and in a list put "
            "text that has commas or brackets in inner quotes, as in \"data.covariates=[age,'dose, mg']\"."
        )
    if found := re.search(r"Could not override '([^']+)'", text):
        key = found[1]
        keys = _keys(command, arguments.overrides)
        if key in _GROUPS[command]:
            return f"This config is a saved one, which has no group {key}. Set the keys below {key} instead."
        same_end = [name for name in keys if name.endswith(f".{key}")]
        hint = f"Did you mean {same_end[0]!r}?" if same_end else nearest(key, keys)
        return f"There is no key {key!r}. {hint} To add an entry to a mapping, write +{key}=..."
    if found := re.search(r"Could not find '([\w/]+)/([^'/]+)'", text):
        options = re.findall(r"^\t(\S+)$", text.split("Config search path")[0], re.M)
        return f"{found[1]} cannot be {found[2]!r}. {nearest(found[2], options)}"
    if isinstance(error, MissingMandatoryValue):
        return f"Give a value for {str(error.full_key).removeprefix(f'{STAGED}.')}."
    return text.split("Config search path")[0].split("\n    full_key")[0].strip()


def _keys(command: str, arguments: list[str]) -> list[str]:
    """Every key of the config that the chosen groups give."""
    groups = [path.name for path in CONFIG_DIR.iterdir() if path.is_dir() and path.name != "model"]
    chosen = [argument.split(",")[0] for argument in arguments if argument.partition("=")[0] in groups]
    with initialize_config_dir(str(CONFIG_DIR), version_base="1.3"):
        try:
            config = compose(command, chosen)
        except HydraException:
            config = compose(command)
    keys = [*map(str, config), *flatten(OmegaConf.to_container(config))]
    if command == "study":
        keys.append("experiment")
    return [key for key in dict.fromkeys(keys) if not key.endswith("_target_")]


@cache
def shipped(name: str) -> dict[str, Any]:
    """The content of a file in conf/, such as "model/hal". It is empty for a name that only the user has."""
    path = CONFIG_DIR / f"{name}.yaml"
    return yaml.safe_load(path.read_text(encoding="utf-8")) if path.is_file() else {}


def refuse_undone(overrides: list[Override], config: dict[str, Any]) -> None:
    """Refuse an override that the composed config does not show. Hydra lets a later one undo it in silence."""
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
            raise ConfigError(f"{override} has no effect, since {[*undoing, 'another override'][0]} removes it.")


def wake_learners(overrides: list[Override], config: dict[str, Any]) -> None:
    """Take every learner that an override names off standby, even if the value given is its default."""
    for override in overrides:
        for key in (override.key, override.key.rpartition(".")[0]):
            entry = _select(config, key)
            is_chosen = any(one.key == f"{key}.standby" or "standby" in str(one.value) for one in overrides)
            if isinstance(entry, dict) and entry.get("standby") and not is_chosen:
                entry["standby"] = False


def _refuse_masked(override: Override, config: dict[str, Any], last: dict[str, Override]) -> None:
    """Refuse the choice of a group that an experiment or a file of the user's, merged after it, overrules."""
    mark = _MARKS[override.name]
    key, wanted = f"{override.name}.{mark}", shipped(f"{override.name}/{override.value}").get(mark)
    if wanted in (None, "???") or key in last or last[override.key] != override:
        return
    if (found := _select(config, key)) != wanted:
        message = f"{override} has no effect, since a config file sets {key} to {found}. Write {key}={wanted}."
        raise ConfigError(message.replace("'", ""))


def _select(config: Any, key: str) -> Any:
    for part in key.split("."):
        if isinstance(config, list):
            config = dict(enumerate(config))
        if not isinstance(config, dict):
            return _ABSENT
        config = {str(name): item for name, item in config.items()}.get(part, _ABSENT)
    return config
