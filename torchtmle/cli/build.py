"""From sections of the config to the library's objects."""

from __future__ import annotations

import inspect
import pkgutil
from functools import partial
from typing import Any
from urllib.parse import quote

import hydra.utils
from hydra.errors import InstantiationException

from torchtmle.cli.job import Job
from torchtmle.cli.keys import is_as_shipped, refuse_unknown
from torchtmle.compute.seeds import seeded
from torchtmle.errors import ConfigError, TorchTMLEError, check_choice, check_count
from torchtmle.estimands.counts import COUNTS
from torchtmle.estimands.course import EventFreeSurvival, StateProbability, TimeInFavour, TimeInState, WinRatio
from torchtmle.estimands.means import RMST, Estimand, Risk, Survival, TimeLost
from torchtmle.estimands.summaries import AverageHazard, HazardRatio, Quantile
from torchtmle.regimes.baseline import Dynamic, Static, Stochastic
from torchtmle.regimes.rules import Strategy
from torchtmle.regimes.strategies import Always, NaturalCourse, Start
from torchtmle.tmle import TMLE

TMLE_KEYS = ["cross_fit", "folds", "seed", "ensemble", "bound", "cells", "device", "repeats", "calibrate", "variance"]
TMLE_KEYS += ["windows", "lags", "imputations"]
_HYDRA_KEYS = ["_target_", "_partial_", "_args_", "_convert_", "_recursive_"]
_OPTIONAL_LIBRARIES = ["entry", "deviation", "regression"]
_TIERED = WinRatio, TimeInFavour, StateProbability, TimeInState, EventFreeSurvival
_ESTIMANDS = {
    kind.name: kind
    for kind in (Risk, Survival, RMST, TimeLost, Quantile, HazardRatio, AverageHazard, *COUNTS, *_TIERED)
}
# The key that tells each kind holds its first argument.
_INTERVENTIONS: dict[str, Any] = {"arm": Static, "rule": Dynamic, "probability": Stochastic, "always": Always}
_INTERVENTIONS |= {"start": Start, "natural_course": NaturalCourse, "strategy": Strategy}


def instantiate(node: Any, seed: int = 0) -> Any:
    """Build every mapping that has a `_target_` as Hydra does, with the global generators at the run's `seed`."""
    if isinstance(node, list):
        return [instantiate(item, seed) for item in node]
    if not isinstance(node, dict):
        return node
    if "_target_" not in node:
        return {key: instantiate(value, seed) for key, value in node.items()}
    check_count("seed", seed, 0)
    try:
        with seeded(seed):
            return hydra.utils.instantiate({"_convert_": "all"} | _for_hydra(node))
    except InstantiationException as error:
        if isinstance(error.__cause__, TorchTMLEError):
            raise error.__cause__ from None
        raise ConfigError(f"{node['_target_']} cannot be built: {error.__cause__ or error}") from error


def _for_hydra(node: Any) -> Any:
    """Check each target and its keys, and keep Hydra from resolving text that has been resolved already."""
    if isinstance(node, str) and ("${" in node or node == "???"):
        # Hydra resolves more than once, so escaping would not last.
        return {"_target_": "urllib.parse.unquote", "string": quote(node)}
    if isinstance(node, list):
        return [_for_hydra(item) for item in node]
    if not isinstance(node, dict):
        return node
    prepared = {key: _for_hydra(value) for key, value in node.items()}
    if "_target_" in node:
        target, prepared["_target_"] = imported(node["_target_"]), str(node["_target_"]).replace(":", ".")
        try:
            parameters = inspect.signature(target).parameters
        except (TypeError, ValueError):
            return prepared
        if all(parameter.kind != parameter.VAR_KEYWORD for parameter in parameters.values()):
            refuse_unknown(
                {key: None for key in node if key not in _HYDRA_KEYS}, list(parameters), f"{target.__name__}."
            )
    return prepared


def imported(path: str) -> Any:
    """The class or function at a dotted path."""
    try:
        return pkgutil.resolve_name(str(path))
    except (ImportError, AttributeError, ValueError) as error:
        raise ConfigError(f"{path!r} cannot be imported: {error}") from error


def build_tmle(section: dict[str, Any], causes: list[Any] | None = None, progress: bool = False) -> TMLE:
    """Build the estimator from `learners`, `targeting` and the keys in `TMLE_KEYS`, any of which may be absent."""
    learners = section.get("learners") or {}
    refuse_unknown(learners, ["event", "censoring", "propensity", *_OPTIONAL_LIBRARIES, "by_cause"], "learners.")
    seed = section.get("seed", 0)
    library = partial(_library, ensemble=section.get("ensemble", "convex"), seed=seed)
    event: Any = library(learners.get("event"), "event")
    if by_cause := learners.get("by_cause"):
        own = {cause: library(entries, f"by_cause.{cause}") for cause, entries in by_cause.items()}
        event = dict.fromkeys(causes or [], event) | own
    censoring, propensity = [library(learners.get(name), name) for name in ("censoring", "propensity")]
    settings = {key: section[key] for key in TMLE_KEYS if key in section}
    settings |= {f"{name}_learner": library(learners.get(name), name) for name in _OPTIONAL_LIBRARIES}
    return TMLE(
        event,
        censoring,
        propensity,
        targeting=instantiate(section.get("targeting"), seed),
        progress=progress,
        **settings,
    )


def _library(entries: Any, where: str, ensemble: str, seed: int) -> list[tuple[str, Any]] | None:
    """The named learners of one library. Those on standby are left out, unless nothing else would remain."""
    if entries is None:
        return None
    if not isinstance(entries, dict):
        raise ConfigError(f"learners.{where} must map names to learners; got {entries!r}.")
    for name, entry in entries.items():
        if entry is not None and not (isinstance(entry, dict) and "_target_" in entry):
            raise ConfigError(f"learners.{where}.{name} has no _target_. The other entries are {list(entries)}.")
    given = {name: dict(entry) for name, entry in entries.items() if entry is not None}
    idle = []
    for name, entry in given.items():
        standby = entry.pop("standby", False)
        if (ensemble in standby if isinstance(standby, list) else standby) and is_as_shipped(name, entry):
            idle.append(name)
        if entry["_target_"] == "torchtmle.learners.AdditiveHazard" and entry.get("undersmooth", True) is None:
            entry["undersmooth"] = ensemble == "undersmoothed"
    return [
        (name, instantiate(entry, seed)) for name, entry in given.items() if name not in idle or len(idle) == len(given)
    ]


def build_question(config: dict[str, Any], default_times: list[float] | None = None) -> dict[str, Any]:
    """The arguments that `TMLE.fit` and `Study` share."""
    interventions = config["interventions"]
    if isinstance(interventions, list):
        interventions = [_intervention(entry, config["seed"]) for entry in interventions]
    populations = {"interventions": interventions, "subgroups": config["subgroups"], "among": config["among"]}
    return {"estimands": _estimands(config["estimand"], default_times, config["seed"]), **populations}


def refuse_idle_estimand_keys(job: Job) -> None:
    """Refuse a key of `estimand` that was typed, and that none of its kinds takes."""
    kinds = [kind for kind in _kinds(job.config["estimand"]) if not isinstance(kind, dict)]
    taken = {name for kind in kinds for name in inspect.signature(_ESTIMANDS[kind]).parameters}
    reason = f"it does not apply to {' or '.join(kinds) or 'an estimand given by _target_'}"
    for key in ("causes", "points", "probability", "priority"):
        if key not in taken:
            job.refuse_idle(f"estimand.{key}", reason)
    # The times belong to the data as much as to the question, so one command line may serve for every estimand.
    if "times" not in taken:
        job.warn_idle("estimand.times", reason)


def _kinds(section: dict[str, Any]) -> list[Any]:
    return section["kinds"] if isinstance(section["kinds"], list) else [section["kinds"]]


def _estimands(section: dict[str, Any], default_times: list[float] | None, seed: int) -> list[Estimand]:
    refuse_unknown(section, ["kinds", "times", "causes", "points", "probability", "priority"], "estimand.")
    given: dict[str, Any] = section | {"times": default_times if section.get("times") is None else section["times"]}
    estimands = []
    for kind in _kinds(section):
        if isinstance(kind, dict):
            estimands.append(instantiate(kind, seed))
            continue
        check_choice("An entry of estimand.kinds", kind, _ESTIMANDS)
        takes = inspect.signature(_ESTIMANDS[kind]).parameters
        estimands.append(_ESTIMANDS[kind](**{key: value for key, value in given.items() if key in takes}))
    return estimands


def _intervention(entry: Any, seed: int) -> Any:
    if not isinstance(entry, dict):
        return NaturalCourse() if entry == "natural_course" else entry
    if "_target_" in entry:
        return instantiate(entry, seed)
    entry = instantiate(entry, seed)
    for key, kind in _INTERVENTIONS.items():
        if key in entry:
            first, rest = entry[key], {name: value for name, value in entry.items() if name != key}
            if kind is NaturalCourse:
                return kind(**rest)
            return kind(imported(first) if kind is Strategy and not callable(first) else first, **rest)
    raise ConfigError(f"An intervention is an arm's label, or has one of the keys {list(_INTERVENTIONS)}; got {entry}.")
