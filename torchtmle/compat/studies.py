"""Resuming a study of an earlier format, whose replicates were made with that release's defaults."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from torchtmle import learners
from torchtmle.errors import ConfigError, TorchTMLEWarning
from torchtmle.ingest.survival_data import SurvivalData, cohort_of
from torchtmle.learners.boosted import HESSIAN_PER_EVENT
from torchtmle.learners.neural.hazard import STOPPING_EARLY
from torchtmle.nuisances.library import default_learners
from torchtmle.simulation.method import Method
from torchtmle.simulation.scenario import Scenario
from torchtmle.simulation.store import Replicate, StudyStore
from torchtmle.targeting.algorithms import OneStep
from torchtmle.tmle import TMLE

_LIBRARIES = ("event_learner", "censoring_learner", "propensity_learner", "entry_learner", "deviation_learner")
# By format: the entries that have joined the config's default libraries since, and those that have left them.
_JOINED = {1: {"additive", "neural"}, 2: {"neural"}}
_LEFT = {1: {"marginal", "boosted", "spline"}, 2: {"boosted"}}
_DEFAULTS = {
    1: 'its default libraries, fluctuation="covariate", variance="empirical" and calibrate=False',
    2: 'ensemble="undersmoothed" for "convex", its default libraries, and networks that stop early; and with visits '
    "the nearest settings to its own, which do not give the same digits",
}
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
    version = manifest["version"]
    warnings.warn(
        f"An earlier release began {store.folder}, so it goes on with that release's estimators: {_DEFAULTS[version]}. "
        "For the current ones, choose another output_dir.",
        TorchTMLEWarning,
        stacklevel=4,
    )
    described = as_described_then(estimators, manifest)
    return {name: one if name in functions else _with_defaults_of(version, one) for name, one in described.items()}


def as_described_then(estimators: Estimators, manifest: dict[str, Any]) -> Estimators:
    """The estimators that the same program or command made in the release that began the study."""
    stored, described = manifest["settings"]["estimators"], dict(estimators)
    for name, one in estimators.items():
        then = stored.get(name)
        if isinstance(one, Method) and one.tmle is not None and isinstance(then, dict) and then.get("tmle"):
            tmle = clone(one.tmle)
            if tmle.ensemble == "undersmoothed" and manifest["version"] == 2:
                tmle.ensemble = "convex"
            for key in _LIBRARIES:
                setattr(tmle, key, _library_then(getattr(tmle, key), then["tmle"].get(key), manifest["version"]))
            described[name] = Method(tmle, one.report, one.known)
    return described


def _library_then(now: Any, then: Any, version: int) -> Any:
    """A config names today's default library in full. Put back the entries that the `then` described one had."""
    if isinstance(now, Mapping) and isinstance(then, dict):
        return {cause: _library_then(one, then.get(str(cause)), version) for cause, one in now.items()}
    if not (_is_named(now) and _is_named(then)):
        return _filled_in(now)
    given, stored = dict(_filled_in(now)), dict(then)
    if given.keys() - stored.keys() - _JOINED[version] or stored.keys() - given.keys() - _LEFT[version]:
        return now
    if version == 1 and any(map(_came_with_version_2, given.values())):
        given = {key: _as_in_version_1(one) for key, one in given.items()}
    if isinstance(given.get("additive"), learners.AdditiveHazard) and stored.get("additive", {}).get("undersmooth"):
        given["additive"].undersmooth = True
    return [(key, given[key] if key in given else _built_in(one)) for key, one in then]


def _each_learner(library: Any) -> Iterator[Any]:
    if isinstance(library, Mapping | list | tuple):
        for entry in library.values() if isinstance(library, Mapping) else library:
            yield from _each_learner(entry)
    else:
        yield library


def _filled_in(library: Any) -> Any:
    """`library`, with the settings that are now None as they were: all networks stopped early."""
    for one in _each_learner(library):
        earlier = {learners.NeuralHazard: STOPPING_EARLY, learners.BoostedHazard: {"min_events": 5.0}}
        for kind, settings in earlier.items():
            if isinstance(one, kind):
                one.set_params(**{name: value for name, value in settings.items() if getattr(one, name) is None})
    return library


def _with_defaults_of(version: int, method: Method) -> Method:
    """The same estimator, with every default that has changed since set to what it was."""
    tmle, defaults = clone(method.tmle or TMLE()), default_learners("undersmoothed")
    for one in _each_learner([getattr(tmle, key) for key in _LIBRARIES]):
        if isinstance(one, learners.BoostedHazard) and one.min_events is not None:
            # It was in xgboost's units.
            one.min_events /= HESSIAN_PER_EVENT
    if version == 1:
        tmle.set_params(calibrate=False, variance="empirical")
        tmle.targeting = (tmle.targeting or OneStep()).set_params(fluctuation="covariate")
        defaults = _default_learners_of_version_1()
    elif tmle.ensemble == "convex":
        tmle.ensemble = "undersmoothed"
    tmle.set_params(**{name: library for name, library in defaults.items() if getattr(tmle, name) is None})
    if isinstance(tmle.event_learner, Mapping):
        by_cause = tmle.event_learner.items()
        tmle.event_learner = {cause: defaults["event_learner"] if one is None else one for cause, one in by_cause}
    return _EarlierMethod(tmle, method.report, method.known)


class _EarlierMethod(Method):
    """With the earlier treatment of a history too, which only a sample shows the need for."""

    def estimate(
        self, data: SurvivalData, scenario: Scenario, question: dict[str, Any], seed: int, level: float
    ) -> pd.DataFrame:
        tmle, cohort = self.tmle_for(scenario, seed), cohort_of(data)
        if not cohort.history.is_baseline_only:
            windows = 10 if np.count_nonzero(np.unique(cohort.history.time)) > 12 else None
            regression = learners.HistoryRegression("curves")
            tmle.set_params(windows=windows, lags=False, regression_learner=regression, variance="empirical")
        return tmle.fit(data, **question).summary(self.report, level)


def _default_learners_of_version_1() -> dict[str, list[Any]]:
    hazards = [
        learners.MarginalHazard(),
        learners.ProportionalHazard(ridge=2.0, time_knots=10),
        learners.PoissonHAL(),
        _filled_in(learners.NeuralHazard()),
        learners.BoostedHazard(),
    ]
    propensities = [
        learners.MeanPropensity(),
        learners.LogisticPropensity(),
        learners.SplinePropensity(),
        learners.BoostedPropensity(),
    ]
    return {"event_learner": hazards, "censoring_learner": hazards, "propensity_learner": propensities}


def _same_rows(stored: list[list[Any]], now: list[list[Any]]) -> bool:
    """Whether an estimator of the user's own still gives a stored replicate's numbers."""
    first, second = ([value for row in rows for value in row if isinstance(value, float)] for rows in (stored, now))
    return len(first) == len(second) and np.allclose(first, second, rtol=1e-5, atol=1e-8, equal_nan=True)


def _came_with_version_2(learner: Any) -> bool:
    is_additive = isinstance(learner, learners.AdditiveHazard | learners.AdditivePropensity)
    return is_additive or (isinstance(learner, learners.PoissonHAL) and learner.order == 1)


def _as_in_version_1(learner: Any) -> Any:
    """That release's default boosting took all rows, and its HAL had 8 steps for each covariate, not 4 hinges."""
    if isinstance(learner, learners.BoostedHazard):
        return learner.set_params(controls=None)
    if not (isinstance(learner, learners.PoissonHAL) and learner.order == 1):
        return learner
    return learner.set_params(order=0, knots=8 if learner.knots == 4 else learner.knots)


def _is_named(library: Any) -> bool:
    return isinstance(library, list) and all(isinstance(entry, list | tuple) and len(entry) == 2 for entry in library)


def _built_in(description: dict[str, Any]) -> Any:
    """The learner that was stored so; None if it is not one of ours, which then counts as a changed setting."""
    kind = getattr(learners, description["class"], None)
    return kind and kind(**{name: value for name, value in description.items() if name != "class"})
