"""Running a config that an earlier release of `torchtmle fit` saved."""

from __future__ import annotations

import warnings
from typing import Any

from torchtmle.errors import TorchTMLEWarning

_ADDED_LATER = ["calibrate", "repeats", "variance", "tipping_point", "benchmarks", "bootstrap"]
_ADDED_LATER += ["title", "labels", "value_labels", "windows", "lags", "imputations", "workers"]
# How the learners that earlier releases put on standby differ from today's.
EARLIER_SETTINGS: dict[str, dict[str, Any]] = {
    "neural": {"hidden": [32], "time_knots": 12, "learning_rate": 0.02, "weight_decay": 0.3}
    | {"max_steps": 2000, "patience": 40},
    "boosted": {"min_events": 5.0},
}


def upgraded(config: dict[str, Any], defaults: dict[str, Any]) -> dict[str, Any]:
    """The config of a fit, with the keys that were added after it was saved taken from today's `defaults`."""
    if "lags" not in config:
        config = _with_default_leaves(config)
    return config | {key: value for key, value in defaults.items() if key in _ADDED_LATER and key not in config}


def _with_default_leaves(node: Any) -> Any:
    """Restore the default size of boosting's leaves, which an earlier release saved as 5, in xgboost's units."""
    if not isinstance(node, dict):
        return node
    if node.get("_target_") == "torchtmle.learners.BoostedHazard" and node.get("min_events") == 5:
        return node | {"min_events": None}
    return {key: _with_default_leaves(value) for key, value in node.items()}


def warn_of_changed_ensemble(config: dict[str, Any], network: dict[str, Any]) -> None:
    """Warn of a config from the release whose "convex" ensemble was undersmoothed.

    Such a config has that release's neural hazard on standby. `network` holds the settings of today's.
    """
    events = config["learners"].get("event") if isinstance(config["learners"], dict) else None
    as_then = network | EARLIER_SETTINGS["neural"] | {"standby": True}
    if config["ensemble"] == "convex" and isinstance(events, dict) and events.get("neural") == as_then:
        message = "An earlier release saved this config. For its numbers, add ensemble=undersmoothed."
        warnings.warn(message, TorchTMLEWarning, stacklevel=2)
