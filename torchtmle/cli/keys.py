"""The keys of the config, and the message for a key or an option that does not exist."""

from __future__ import annotations

import re
import warnings
from functools import cache
from typing import Any

import yaml
from hydra import compose, initialize_config_dir
from hydra.errors import HydraException, OverrideParseException
from omegaconf import OmegaConf

from torchtmle.cli.arguments import CONFIG_DIR, STAGED, Arguments
from torchtmle.errors import ConfigError, TorchTMLEWarning, nearest
from torchtmle.storage.flatten import flatten

_GROUPS = {"fit": ["data", "learners", "estimand", "targeting"], "study": ["estimand"], "compare": []}
# A config that an earlier release saved lacks these.
_ADDED_LATER = ["calibrate", "repeats", "variance", "tipping_point", "benchmarks", "bootstrap"]
_ADDED_LATER += ["title", "labels", "value_labels", "windows", "lags"]
# Such a config has these entries on standby.
_SHIPPED_EARLIER: dict[str, dict[str, Any]] = {
    "neural": {"hidden": [32], "time_knots": 12, "learning_rate": 0.02, "weight_decay": 0.3}
    | {"max_steps": 2000, "patience": 40},
    "boosted": {"min_events": 5.0},
}


def refuse_unknown(config: Any, known: Any, where: str) -> None:
    """Refuse a section of the config that is no mapping, or has a key outside `known`."""
    if not isinstance(config, dict):
        raise ConfigError(f"{where.rstrip('.')} must be a section with keys; got {config!r}.")
    for key in config:
        if key not in known:
            raise ConfigError(f"There is no key '{where}{key}'. {nearest(key, known)}")


def with_later_keys(command: str, config: dict[str, Any]) -> dict[str, Any]:
    if command == "fit" and "lags" not in config:
        config = _with_default_leaves(config)
    return config | {key: value for key, value in _read(command).items() if key in _ADDED_LATER and key not in config}


def _with_default_leaves(node: Any) -> Any:
    """An earlier release saved the default size of boosting's leaves as 5, in xgboost's units."""
    if not isinstance(node, dict):
        return node
    if node.get("_target_") == "torchtmle.learners.BoostedHazard" and node.get("min_events") == 5:
        return node | {"min_events": None}
    return {key: _with_default_leaves(value) for key, value in node.items()}


def warn_of_changed_default(config: dict[str, Any]) -> None:
    """A config with the network of an earlier release on standby was saved when "convex" weights were undersmoothed."""
    events = config["learners"].get("event") if isinstance(config["learners"], dict) else None
    as_then = shipped_option("model", "neural") | _SHIPPED_EARLIER["neural"] | {"standby": True}
    if config["ensemble"] == "convex" and isinstance(events, dict) and events.get("neural") == as_then:
        message = "An earlier release saved this config. For its numbers, add ensemble=undersmoothed."
        warnings.warn(message, TorchTMLEWarning, stacklevel=2)


def is_as_shipped(name: str, learner: dict[str, Any]) -> bool:
    """Whether an entry of a library, without its `standby`, is just what this release or an earlier one makes it."""
    tuned = {key: value for key, value in _read("learners/super")["event"].get(name, {}).items() if key != "standby"}
    hazard = shipped_option("model", name) | tuned
    return learner in (hazard, hazard | _SHIPPED_EARLIER.get(name, {}), shipped_option("model", f"{name}_propensity"))


def shipped_option(group: str, option: str) -> dict[str, Any]:
    """The content of an option's file in conf/, or nothing for an option of the user's."""
    return _read(f"{group}/{option}") if (CONFIG_DIR / group / f"{option}.yaml").is_file() else {}


def refuse_unknown_keys(command: str, config: dict[str, Any]) -> None:
    """Hydra lets `+key=` and the user's own files add any key; one that nothing reads is a mistake."""
    defaults = _read("base") | _read(command)
    known = [key for key in [*defaults, *_GROUPS[command]] if key not in ("defaults", "hydra")]
    refuse_unknown(config, known, "")
    refuse_unknown(config.get("mlflow"), defaults["mlflow"], "mlflow.")
    if missing := [key for key in known if key not in config]:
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
    if found := re.search(r"Missing mandatory value.*full_key: (\S+)", text, re.S):
        return f"Give a value for {found[1]}."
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
def _read(name: str) -> dict[str, Any]:
    return yaml.safe_load((CONFIG_DIR / f"{name}.yaml").read_text(encoding="utf-8"))
