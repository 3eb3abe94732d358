"""Fitting any scikit-learn classifier, however it is nested: seeded throughout, and weighted wherever it can be."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping
from contextlib import nullcontext
from functools import cache
from typing import Any

import numpy as np
import sklearn
from sklearn.base import BaseEstimator, clone, is_classifier, is_regressor
from sklearn.calibration import CalibratedClassifierCV
from sklearn.ensemble import StackingClassifier, StackingRegressor, VotingClassifier, VotingRegressor
from sklearn.feature_selection import RFECV
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import get_scorer
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import MetadataRequest
from sklearn.utils.validation import has_fit_parameter

from torchtmle.compute.seeds import seeded
from torchtmle.errors import TorchTMLEWarning
from torchtmle.learners.base import traits_of


def gives_probabilities(learner: Any) -> bool:
    """Whether `learner` will have `predict_proba` once it is fitted."""
    if isinstance(learner, BaseEstimator) and not hasattr(learner, "predict_proba"):
        learner = clone(learner)
        for part in _parts(learner):
            # A stack hides the method until its default last step has been made.
            if isinstance(part, StackingClassifier) and part.final_estimator is None:
                part.set_params(final_estimator=LogisticRegression())
    return hasattr(learner, "predict_proba") and not isinstance(learner, type)


def fit_predictor(learner: Any, matrix: np.ndarray, outcome: np.ndarray, weights: np.ndarray | None, seed: int) -> Any:
    """Fit a copy of `learner`, and warn of every classifier or regressor in it that was fitted without the weights.

    Parameters
    ----------
    matrix, outcome, weights
        [subject, covariate], [subject] and [subject]; the last is None if the data have no weights.
    seed
        The seed of each part that has none of its own.
    """
    model = clone(learner)
    for part in _parts(model):
        unseeded = [name for name, value in _settings(part).items() if name.endswith("random_state") and value is None]
        if hasattr(part, "set_params"):
            part.set_params(**dict.fromkeys(unseeded, seed))
        else:
            vars(part).update(dict.fromkeys(unseeded, seed))
    # Parts such as `mutual_info_classif` have no seed of their own to set.
    with nullcontext() if traits_of(model, inherited=False).is_self_contained else seeded(seed):
        if weights is None:
            model.fit(matrix, outcome)
        else:
            _fit_weighted(model, matrix, outcome, weights)
    return model


def _fit_weighted(model: Any, matrix: np.ndarray, outcome: np.ndarray, weights: np.ndarray) -> None:
    """Pass the weights by a plain keyword if that reaches every classifier, and else by metadata routing."""
    if all(_own_request(part) is None for part in _parts(model)) and (keyword := _plain_keyword(model)):
        with sklearn.config_context(enable_metadata_routing=False):
            model.fit(matrix, outcome, **{keyword: weights})
        return
    with sklearn.config_context(enable_metadata_routing=True):
        weighted, unweighted = _request_weights(model)
    with sklearn.config_context(enable_metadata_routing=bool(weighted)):
        model.fit(matrix, outcome, **({"sample_weight": weights} if weighted else {}))
    if unweighted:
        names = ", ".join(dict.fromkeys(type(part).__name__ for part in unweighted))
        warnings.warn(f"the weights were ignored by {names}, whose fit does not take them", TorchTMLEWarning, 3)


def _plain_keyword(model: Any) -> str | None:
    """Find the argument of `fit` that carries weights without routing, if there is one."""
    if isinstance(model, Pipeline):
        step, last = model.steps[-1]
        return (inner := _plain_keyword(last)) and f"{step}__{inner}"
    members = _predictors_in(model)
    if isinstance(model, VotingClassifier | StackingClassifier | VotingRegressor | StackingRegressor):
        return "sample_weight" if all(_plain_keyword(one) == "sample_weight" for one in members) else None
    if not has_fit_parameter(model, "sample_weight"):
        return None
    # Calibration takes weights, but passes them on only to a member whose own signature has them.
    is_cut_off = isinstance(model, CalibratedClassifierCV) and not all(
        has_fit_parameter(one, "sample_weight") for one in members
    )
    return None if is_cut_off else "sample_weight"


def _request_weights(model: Any) -> tuple[list[Any], list[Any]]:
    """Make the classifiers and scorers in `model` ask for weights. Returns the classifiers that do and that do not."""
    weighted: list[Any] = []
    unweighted: list[Any] = []
    for part in _parts(model):
        if not hasattr(part, "fit"):
            continue
        if _is_predictor(part) and has_fit_parameter(part, "sample_weight") and _cannot_route(part):
            part.__class__ = _unrouted(part.__class__)
        takes_weights = has_fit_parameter(part, "sample_weight") and hasattr(part, "set_fit_request")
        if takes_weights:
            takes_weights = _is_predictor(part) if (own := _own_request(part)) is None else bool(own)
            part.set_fit_request(sample_weight=takes_weights)
        if hasattr(part, "set_score_request"):
            part.set_score_request(sample_weight=True)
        # A single classifier that scores itself, as to stop early, gives the scorer its own weights.
        # Left to itself, RFECV makes a scorer of accuracy that cannot be asked to take weights.
        scoring = _settings(part).get("scoring") or ("accuracy" if isinstance(part, RFECV) else None)
        if _predictors_in(part) and scoring is not None:
            part.set_params(scoring=_weighted_scoring(scoring))
        if _is_predictor(part) and not _predictors_in(part):
            (weighted if takes_weights else unweighted).append(part)
    return weighted, unweighted


def _cannot_route(part: Any) -> bool:
    """Whether routing within `part` is not implemented, as in AdaBoost, or would only serve its cross-validation."""
    try:
        return not (isinstance(part.get_metadata_routing(), MetadataRequest) or _predictors_in(part))
    except NotImplementedError:
        return True
    except AttributeError:
        return False


@cache
def _unrouted(kind: type) -> type:
    """Make a subclass of `kind` that is handed its weights by routing, and then uses them with routing off."""

    def fit(self: Any, X: Any, y: Any, sample_weight: Any = None) -> Any:
        with sklearn.config_context(enable_metadata_routing=False):
            return kind.fit(self, X, y, sample_weight=sample_weight)  # type: ignore[attr-defined]

    def score(self: Any, X: Any, y: Any, sample_weight: Any = None) -> Any:
        with sklearn.config_context(enable_metadata_routing=False):
            return kind.score(self, X, y, sample_weight=sample_weight)  # type: ignore[attr-defined]

    members = {"fit": fit, "score": score, "get_metadata_routing": BaseEstimator.get_metadata_routing}
    own = {"__metadata_request__score": {"sample_weight": None}, "__reduce__": lambda x: (_blank, (kind,), vars(x))}
    return type(kind.__name__, (kind,), members | own)


def _blank(kind: type) -> Any:
    """Make an empty instance of `_unrouted(kind)`, which pickle cannot find by name."""
    return object.__new__(_unrouted(kind))


def _own_request(part: Any) -> bool | str | None:
    """Return what the user asked for with `set_fit_request(sample_weight=...)`, on a part that holds no others."""
    if not hasattr(part, "set_fit_request") or any(True for _ in _members(_settings(part))) or _cannot_route(part):
        return None
    request = part.get_metadata_routing()
    return request.fit.requests.get("sample_weight") if isinstance(request, MetadataRequest) else None


def _weighted_scoring(scoring: Any) -> Any:
    if isinstance(scoring, list | tuple | set):
        scoring = {name: name for name in scoring}
    if isinstance(scoring, Mapping):
        return {name: _weighted_scoring(one) for name, one in scoring.items()}
    scorer = get_scorer(scoring)
    return scorer.set_score_request(sample_weight=True) if hasattr(scorer, "set_score_request") else scorer


def _is_predictor(part: Any) -> bool:
    return hasattr(part, "predict_proba") or (
        isinstance(part, BaseEstimator) and (is_classifier(part) or is_regressor(part))
    )


def _predictors_in(model: Any) -> list[Any]:
    return [member for member in _members(_settings(model)) if _is_predictor(member)]


def _parts(model: Any) -> Iterator[Any]:
    """Yield `model` and every estimator and splitter within it, those in a search's grid too."""
    yield model
    for member in _members(_settings(model)):
        yield from _parts(member)


def _members(value: Any) -> Iterator[Any]:
    if isinstance(value, Mapping | list | tuple):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _members(item)
    elif not isinstance(value, type) and (hasattr(value, "get_params") or hasattr(value, "get_n_splits")):
        yield value


def _settings(part: Any) -> dict[str, Any]:
    # What is frozen is not copied by `clone`, and must stay as the user made it.
    if isinstance(part, FrozenEstimator):
        return {}
    return part.get_params(deep=False) if hasattr(part, "get_params") else dict(vars(part))
