"""Resuming a study of format 1, whose replicates were made with that release's defaults."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn.base import clone

from torchtmle import learners
from torchtmle.errors import ConfigError, TorchTMLEWarning
from torchtmle.simulation.method import Method
from torchtmle.simulation.store import Replicate, StudyStore
from torchtmle.targeting.algorithms import OneStep
from torchtmle.tmle import TMLE

_ADDED_LATER = (learners.AdditiveHazard, learners.AdditivePropensity)
_LIBRARIES = ("event_learner", "censoring_learner", "propensity_learner")
Estimators = dict[str, Any]


def resumed_estimators(
    estimators: Estimators,
    store: StudyStore,
    manifest: dict[str, Any],
    replicate: Callable[[Estimators, Replicate], dict[str, Any]],
) -> Estimators:
    """The estimators that made the stored replicates. `replicate` runs some estimators on one sample."""
    # A function may call torchtmle, whose defaults have changed since. One stored replicate tells.
    functions = {name: one for name, one in estimators.items() if not isinstance(one, Method)}
    for record in store.load()[:1] if functions else []:
        again = replicate(functions, Replicate(record["scenario"], record["n"], record["number"]))
        for name, outcome in again["estimators"].items():
            if not _same_rows(record["estimators"][name]["rows"], outcome["rows"]):
                raise ConfigError(
                    f"Estimator {name!r} no longer gives the results stored in {store.folder}, which an earlier "
                    "release began. Results of different estimators are never mixed: choose another output_dir."
                )
    warnings.warn(
        f"An earlier release began {store.folder}, so it goes on with that release's estimators: its default "
        'libraries, fluctuation="covariate", variance="empirical" and calibrate=False. For the current ones, choose '
        "another output_dir.",
        TorchTMLEWarning,
        stacklevel=4,
    )
    as_then = with_stored_libraries(estimators, manifest)
    return {name: one if name in functions else as_in_version_1(one) for name, one in as_then.items()}


def with_stored_libraries(estimators: Estimators, manifest: dict[str, Any]) -> Estimators:
    """A config names today's default library in full. Put back the entries that it had when the study began."""
    stored = manifest["settings"]["estimators"]
    return {
        name: _restored(one, stored[name]) if isinstance(one, Method) and isinstance(stored.get(name), dict) else one
        for name, one in estimators.items()
    }


def _restored(method: Method, stored: dict[str, Any]) -> Method:
    method = clone(method)
    for name in _LIBRARIES if method.tmle is not None and stored.get("tmle") else ():
        now, then = getattr(method.tmle, name), stored["tmle"][name]
        if _is_named(now) and _is_named(then) and any(_is_new_default(one) for _, one in now):
            given = {key: _as_it_was(one) for key, one in now}
            setattr(method.tmle, name, [(key, given.get(key) or _built_in(one)) for key, one in then])
    return method


def as_in_version_1(method: Method) -> Method:
    """The same estimator, with every default that has changed since set to what it was."""
    tmle = clone(method.tmle or TMLE()).set_params(calibrate=False, variance="empirical")
    tmle.targeting = (tmle.targeting or OneStep()).set_params(fluctuation="covariate")
    hazards = [
        learners.MarginalHazard(),
        learners.ProportionalHazard(ridge=2.0, time_knots=10),
        learners.PoissonHAL(),
        learners.NeuralHazard(),
        learners.BoostedHazard(),
    ]
    propensities = [
        learners.MeanPropensity(),
        learners.LogisticPropensity(),
        learners.SplinePropensity(),
        learners.BoostedPropensity(),
    ]
    for name in _LIBRARIES:
        if getattr(tmle, name) is None:
            setattr(tmle, name, propensities if name == "propensity_learner" else hazards)
    if isinstance(tmle.event_learner, dict):
        tmle.event_learner = {cause: hazards if one is None else one for cause, one in tmle.event_learner.items()}
    return Method(tmle, method.report, method.known)


def _same_rows(stored: list[list[Any]], now: list[list[Any]]) -> bool:
    """Whether an estimator of the user's own still gives a stored replicate's numbers."""
    first, second = ([value for row in rows for value in row if isinstance(value, float)] for rows in (stored, now))
    return len(first) == len(second) and np.allclose(first, second, rtol=1e-5, atol=1e-8, equal_nan=True)


def _is_new_default(learner: Any) -> bool:
    return isinstance(learner, _ADDED_LATER) or (isinstance(learner, learners.PoissonHAL) and learner.order == 1)


def _as_it_was(learner: Any) -> Any:
    """That release's default boosting took all rows, and its HAL had 8 steps for each covariate, not 4 hinges."""
    if isinstance(learner, learners.BoostedHazard):
        return learner.set_params(controls=None)
    if not (isinstance(learner, learners.PoissonHAL) and learner.order == 1):
        return learner
    return learner.set_params(order=0, knots=8 if learner.knots == 4 else learner.knots)


def _is_named(library: Any) -> bool:
    return isinstance(library, list) and all(isinstance(entry, list | tuple) for entry in library)


def _built_in(description: dict[str, Any]) -> Any:
    """The learner that was stored so; None if it is not one of ours, which then counts as a changed setting."""
    kind = getattr(learners, description["class"], None)
    return kind and kind(**{name: value for name, value in description.items() if name != "class"})
