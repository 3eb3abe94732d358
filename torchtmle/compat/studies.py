"""Resuming a study that an earlier release began.

Formats 1 and 2 had other defaults, with which their studies go on. Format 3 had today's, but some of its estimators
have been corrected since: its studies go on with the corrected ones, and say so if that changes their numbers.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
from sklearn.base import clone

from torchtmle import learners
from torchtmle.compat import undersmoothed
from torchtmle.errors import ConfigError, TorchTMLEWarning
from torchtmle.ingest.survival_data import SurvivalData, cohort_of
from torchtmle.learners.boosted import HESSIAN_PER_EVENT
from torchtmle.learners.neural.hazard import STOPPING_EARLY
from torchtmle.results.result import Result
from torchtmle.simulation.method import Method
from torchtmle.simulation.scenario import Scenario
from torchtmle.simulation.store import FORMAT_VERSION, Replicate, StudyStore
from torchtmle.targeting.algorithms import OneStep
from torchtmle.tmle import TMLE

_LIBRARIES = ("event_learner", "censoring_learner", "propensity_learner", "entry_learner", "deviation_learner")
# By format: the entries that have joined the config's default libraries since, and those that have left them.
_JOINED = {1: {"additive", "neural"}, 2: {"neural"}}
_LEFT = {1: {"marginal", "boosted", "spline"}, 2: {"boosted"}}
# The formats whose defaults were not today's.
_DEFAULTS = {
    1: 'its default libraries, fluctuation="covariate", variance="empirical" and calibrate=False',
    2: 'ensemble="undersmoothed" for "convex", its default libraries, and networks that stop early; and with visits '
    "the nearest settings to its own, which do not give the same digits",
}
Estimators = dict[str, Any]
# Runs some estimators on one replicate's sample, and returns the record that a study would store.
Runner = Callable[[Estimators, Replicate], dict[str, Any]]


def resumed_estimators(estimators: Estimators, store: StudyStore, manifest: dict[str, Any], run: Runner) -> Estimators:
    """Return the estimators with which a study of an earlier format goes on, and warn of what that means."""
    version = manifest["version"]
    earlier = {name: one for name, one in estimators.items() if name not in manifest.get("added", [])}
    if version not in _DEFAULTS:
        _warn_of_corrections(earlier, store, run)
        return estimators
    # A function may call torchtmle, whose defaults have changed since. One stored replicate tells.
    functions = {name: one for name, one in earlier.items() if not isinstance(one, Method)}
    if functions and (changed := _not_reproduced(functions, store.load()[:1], run, rtol=1e-5, atol=1e-8)):
        raise ConfigError(
            f"Estimator {changed[0]!r} no longer gives the results stored in {store.folder}, which an earlier "
            "release began. Results of different estimators are never mixed: choose another output_dir."
        )
    warnings.warn(
        f"An earlier release began {store.folder}, so it goes on with that release's estimators: {_DEFAULTS[version]}. "
        "For the current ones, choose another output_dir.",
        TorchTMLEWarning,
        stacklevel=5,
    )
    return as_run_then(estimators, manifest)


def as_run_then(estimators: Estimators, manifest: dict[str, Any]) -> Estimators:
    """Return the estimators with the defaults of the release that began the study, except any that were added since."""
    version, added = manifest["version"], manifest.get("added", [])
    return {
        name: _with_defaults_of(version, one)
        if version in _DEFAULTS and isinstance(one, Method) and name not in added
        else one
        for name, one in as_described_then(estimators, manifest).items()
    }


def _warn_of_corrections(estimators: Estimators, store: StudyStore, run: Runner) -> None:
    """Run one of the earlier release's replicates of each scenario again, and name the estimators that now differ."""
    earlier = [record for record in store.load() if record["version"] < FORMAT_VERSION]
    # A failed fit has no numbers to compare, so those with the fewest failures come first.
    earlier.sort(key=lambda record: sum(bool(outcome["error"]) for outcome in record["estimators"].values()))
    first = {record["scenario"]: record for record in reversed(earlier)}
    # Networks and HAL work in single precision, whose rounding depends on the processor.
    if changed := _not_reproduced(estimators, list(first.values()), run, rtol=1e-4, atol=1e-4):
        warnings.warn(
            f"An earlier release began {store.folder}, and this release corrected the estimators {changed}: they no "
            "longer give the stored results. The study goes on, so the folder mixes replicates of both releases. For "
            "corrected ones alone, choose another output_dir.",
            TorchTMLEWarning,
            stacklevel=6,
        )


def _not_reproduced(
    estimators: Estimators, records: list[dict[str, Any]], run: Runner, rtol: float, atol: float
) -> list[str]:
    """Name the estimators that no longer give the numbers of some of the stored `records`."""
    changed = set()
    for record in records:
        again = run(estimators, Replicate(record["scenario"], record["n"], record["number"]))
        for name in estimators.keys() & record["estimators"].keys():
            then, now = (
                [value for row in one["estimators"][name]["rows"] for value in row if isinstance(value, float)]
                for one in (record, again)
            )
            if len(then) != len(now) or not np.allclose(then, now, rtol, atol, equal_nan=True):
                changed.add(name)
    return [name for name in estimators if name in changed]


def as_described_then(estimators: Estimators, manifest: dict[str, Any]) -> Estimators:
    """Return the estimators that the same program or command made in the release that began the study."""
    if manifest["version"] not in _DEFAULTS:
        return estimators
    stored, described = manifest["settings"]["estimators"], dict(estimators)
    for name, one in estimators.items():
        then = None if name in manifest.get("added", []) else stored.get(name)
        if isinstance(one, Method) and one.tmle is not None and isinstance(then, dict) and then.get("tmle"):
            tmle = clone(one.tmle)
            if tmle.ensemble == "undersmoothed" and manifest["version"] == 2:
                tmle.ensemble = "convex"
            for key in _LIBRARIES:
                setattr(tmle, key, _library_then(getattr(tmle, key), then["tmle"].get(key), manifest["version"]))
            described[name] = Method(tmle, one.report, one.known)
    return described


def _library_then(now: Any, then: Any, version: int) -> Any:
    """Give a config's library, which names today's defaults in full, the entries of the one described `then`."""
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
    """Set, in place, the learners' settings that are now None to what they were: all networks stopped early."""
    for one in _each_learner(library):
        for kind, settings in (learners.NeuralHazard, STOPPING_EARLY), (learners.BoostedHazard, {"min_events": 5.0}):
            if isinstance(one, kind):
                one.set_params(**{name: value for name, value in settings.items() if getattr(one, name) is None})
    return library


def _with_defaults_of(version: int, method: Method) -> Method:
    """Copy an estimator, and set every default that has changed since to what it was in that `version`."""
    tmle, defaults = clone(method.tmle or TMLE()), undersmoothed.default_learners()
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
    """A `Method` with the earlier settings for time-varying covariates too, if a sample turns out to have any."""

    def fit(self, data: SurvivalData, scenario: Scenario, question: dict[str, Any], seed: int) -> Result:
        tmle, cohort = self.tmle_for(scenario, seed), cohort_of(data)
        if cohort.history.values.shape[1] or cohort.deviated.any():
            windows = 10 if np.count_nonzero(np.unique(cohort.history.time)) > 12 else None
            regression = learners.HistoryRegression("curves")
            tmle.set_params(windows=windows, lags=False, regression_learner=regression, variance="empirical")
        return tmle.fit(data, **question)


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


def _came_with_version_2(learner: Any) -> bool:
    is_additive = isinstance(learner, learners.AdditiveHazard | learners.AdditivePropensity)
    return is_additive or (isinstance(learner, learners.PoissonHAL) and learner.order == 1)


def _as_in_version_1(learner: Any) -> Any:
    """Restore two defaults of version 1: boosting on all rows, and 8 steps for each covariate in HAL, not 4 hinges."""
    if isinstance(learner, learners.BoostedHazard):
        return learner.set_params(controls=None)
    if not (isinstance(learner, learners.PoissonHAL) and learner.order == 1):
        return learner
    return learner.set_params(order=0, knots=8 if learner.knots == 4 else learner.knots)


def _is_named(library: Any) -> bool:
    return isinstance(library, list) and all(isinstance(entry, list | tuple) and len(entry) == 2 for entry in library)


def _built_in(description: dict[str, Any]) -> Any:
    """Rebuild a learner from its stored description. One that is not ours gives None, and so a changed setting."""
    kind = getattr(learners, description["class"], None)
    return kind and kind(**{name: value for name, value in description.items() if name != "class"})
