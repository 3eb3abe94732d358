"""The DR-learner: a super learner of scikit-learn regressors, fitted to the doubly robust scores.

The scores are mostly noise, so the default library leans to simple fits: a constant, lassos on lines and on splines,
and a few shallow trees.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag, eigh
from sklearn.base import BaseEstimator, RegressorMixin, is_classifier
from sklearn.dummy import DummyRegressor
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import Lasso, Ridge
from sklearn.preprocessing import SplineTransformer, StandardScaler

from torchtmle.data.sampling import Sampling
from torchtmle.effects.projections import MOST_LEVELS
from torchtmle.errors import ConfigError, FitError
from torchtmle.learners.base import Traits
from torchtmle.nuisances.library import Library, named_learners
from torchtmle.nuisances.super_learner import Candidate, SuperLearner
from torchtmle.nuisances.tasks import ScoreSample, ScoreTask

CONSTANT = "constant"


class ScoreLasso(RegressorMixin, BaseEstimator):
    """A lasso on lines or on `splines`, whose penalty follows from the noise and needs no tuning.

    Of p terms that are pure noise, the largest correlation with the outcome is about sqrt(2 log p) standard errors.
    With `refit` the penalty is at that threshold, and the terms that pass it are fitted again without shrinkage.
    Otherwise it is sqrt(log p), which lets in more terms and shrinks them.
    """

    traits = Traits(is_self_contained=True)

    def __init__(self, splines: bool = True, refit: bool = False) -> None:
        self.splines, self.refit = splines, refit

    def fit(self, X: np.ndarray, y: np.ndarray, sample_weight: np.ndarray | None = None) -> ScoreLasso:
        weight = np.ones(len(y)) if sample_weight is None else sample_weight / sample_weight.mean()
        self.scaler_ = StandardScaler().fit(X)
        self.curved_ = np.array([self.splines and len(np.unique(column)) > MOST_LEVELS for column in X.T])
        if self.curved_.any():
            self._choose_shapes(X[:, self.curved_])
        terms = self._terms(X)
        noise = np.sqrt(np.mean(np.square(weight * (y - np.average(y, weights=weight)))) / len(y))
        penalty = noise * np.sqrt((1 + self.refit) * np.log(terms.shape[1] + 1))
        self.model_, self.kept_ = Lasso(max(penalty, 1e-12)).fit(terms, y, weight), np.ones(terms.shape[1], dtype=bool)
        if self.refit and self.model_.coef_.any():
            self.kept_ = self.model_.coef_ != 0
            self.model_ = Ridge().fit(terms[:, self.kept_], y, weight)
        return self

    def predict(self, X: np.ndarray) -> np.ndarray:
        return self.model_.predict(self._terms(X)[:, self.kept_])

    def _choose_shapes(self, X: np.ndarray) -> None:
        """Turn each column's B-splines into uncorrelated shapes, from the smoothest, so that few are needed."""
        knots = max(4, round(len(X) ** 0.2) - 1)
        self.spline_ = SplineTransformer(knots, 2, knots="quantile", extrapolation="constant").fit(X)
        basis, shapes = self.spline_.transform(X), []
        for own in np.split(basis, X.shape[1], axis=1):
            steps = np.diff(np.eye(own.shape[1]), axis=0)
            # The roughness is the sum of squared steps between coefficients. A constant has none, and no variance.
            variance, shape = eigh(np.cov(own.T), steps.T @ steps + 1)
            varies = variance > 1e-9
            shapes.append(shape[:, varies] / np.sqrt(variance[varies]))
        self.shapes_ = block_diag(*shapes)

    def _terms(self, X: np.ndarray) -> np.ndarray:
        lines = self.scaler_.transform(X)[:, ~self.curved_]
        if not self.curved_.any():
            return lines
        return np.hstack([lines, self.spline_.transform(X[:, self.curved_]) @ self.shapes_])


class ShallowTrees(RegressorMixin, BaseEstimator):
    """Boosted trees of depth 2, for thresholds and interactions. Their number grows as the root of the sample size."""

    traits = Traits(is_self_contained=True)

    def fit(self, X: np.ndarray, y: np.ndarray, sample_weight: np.ndarray | None = None) -> ShallowTrees:
        trees = 1 + int(np.sqrt(len(y)) / 3)
        self.model_ = HistGradientBoostingRegressor(
            max_iter=trees, max_depth=2, min_samples_leaf=50, max_bins=16, early_stopping=False, random_state=0
        ).fit(X, y, sample_weight)
        return self

    def predict(self, X: np.ndarray) -> np.ndarray:
        return self.model_.predict(X)


def effect_library(given: Any) -> Library:
    """Return the default library; or one regressor of the user's alone; or a list of them, beside a constant."""
    default = [("lasso on lines", ScoreLasso(splines=False)), ("lasso on splines", ScoreLasso())]
    default += [("refitted lasso on splines", ScoreLasso(refit=True)), ("shallow trees", ShallowTrees())]
    library = named_learners(default if given is None else given, "learner")
    for learner in library.values():
        is_regressor = all(hasattr(learner, name) for name in ("fit", "predict", "get_params"))
        if (
            isinstance(learner, type)
            or not is_regressor
            or (isinstance(learner, BaseEstimator) and is_classifier(learner))
        ):
            raise ConfigError(
                f"learner takes scikit-learn regressors, such as RandomForestRegressor(); got {learner!r}."
            )
    return {CONSTANT: DummyRegressor(), **library} if isinstance(given, list | tuple | None) else library


@dataclass(frozen=True, eq=False)
class Ensemble:
    """Some fitted `models`, each with its weight, and the `table` of their learners."""

    models: list[tuple[float, Any]]
    table: pd.DataFrame

    @classmethod
    def fit(cls, library: Library, sample: ScoreSample, sampling: Sampling) -> Ensemble:
        """Weigh the learners by cross-validation, and fit each to the whole `sample`."""
        learner = SuperLearner(ScoreTask("effect", sample), sampling, cross_fit=False, ensemble="convex")
        _, candidates, rows = learner.fit(library)
        table = pd.DataFrame(rows)[["learner", "loss", "se", "weight", "error", "note"]]
        return cls([(one.weight, one.models[0]) for one in candidates if one.weight], table)

    @classmethod
    def average(cls, library: Library, sample: ScoreSample) -> Ensemble:
        """Fit each learner to the whole `sample`, and give those that do not fail an equal say in a ranking.

        Each one's predictions are divided by their spread, or else the noisiest learner would decide alone.
        """
        candidates, task = [Candidate(name) for name in library], ScoreTask("effect", sample)
        models = []
        for candidate in candidates:
            with candidate.attempt():
                (model,) = task.fit(library[candidate.name], folded=False)
                spread = task.predict([model]).std().item()
                models.append((1 / spread if spread > 1e-9 * sample.scores.std() else 0.0, model))
        if not models:
            failures = "; ".join(f"{one.name}: {one.error}" for one in candidates)
            raise FitError(f"No learner could be fitted to {len(sample.scores):,} of the subjects. {failures}")
        return cls(models, pd.DataFrame())

    def predict(self, matrix: np.ndarray) -> np.ndarray:
        return np.sum([weight * np.ravel(model.predict(matrix)) for weight, model in self.models], axis=0)
