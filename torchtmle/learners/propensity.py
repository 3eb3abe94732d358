"""The simple propensity learners, and the base classes of all built-in ones, which are scikit-learn classifiers."""

from __future__ import annotations

from collections.abc import Callable
from typing import Self

import numpy as np
import torch
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import SplineTransformer
from torch import Tensor

from torchtmle.errors import check_count, check_number, suggests_keywords
from torchtmle.learners.base import Traits, default_ridge
from torchtmle.learners.inputs import Scaler


class Propensity(ClassifierMixin, BaseEstimator):
    """The base of the built-in classifiers. It codes the arms, and by itself predicts each one's weighted share."""

    def fit(self, X: np.ndarray, y: np.ndarray, sample_weight: np.ndarray | None = None) -> Self:
        self.check_settings()
        self.classes_, codes = np.unique(y, return_inverse=True)
        weights = np.ones(len(codes)) if sample_weight is None else np.asarray(sample_weight, dtype=float)
        self.shares_ = np.bincount(codes, weights) / weights.sum()
        self._fit(np.asarray(X, dtype=float), codes, weights)
        return self

    def predict_proba(self, X: np.ndarray) -> np.ndarray:
        return np.tile(self.shares_, (len(X), 1))

    def predict(self, X: np.ndarray) -> np.ndarray:
        return self.classes_[self.predict_proba(X).argmax(1)]

    def check_settings(self) -> None:
        """Refuse invalid hyperparameters."""

    def _fit(self, covariates: np.ndarray, codes: np.ndarray, weights: np.ndarray) -> None:
        """Fit whatever goes beyond the shares."""


class OneAgainstRest(Propensity):
    """A classifier that models one logit. Of three arms or more, each is fitted against the rest and rescaled."""

    def _fit(self, covariates: np.ndarray, codes: np.ndarray, weights: np.ndarray) -> None:
        values, weight = torch.tensor(covariates, device="cpu"), torch.tensor(weights, device="cpu")
        arms = [1] if len(self.classes_) == 2 else range(len(self.classes_))
        self._logits = [self._fit_logit(values, weight.new_tensor(codes == arm), weight) for arm in arms]

    def _fit_logit(self, covariates: Tensor, outcome: Tensor, weights: Tensor) -> Callable[[Tensor], Tensor]:
        """Fit and return the map from covariates to the logit of the binary `outcome`."""
        raise NotImplementedError

    def predict_proba(self, X: np.ndarray) -> np.ndarray:
        values = torch.tensor(np.asarray(X, dtype=float), device="cpu")
        logits = torch.stack([logit(values) for logit in self._logits], 1)
        probabilities = (torch.cat([-logits, logits], 1) if len(self._logits) == 1 else logits).clamp(-30, 30).sigmoid()
        return (probabilities / probabilities.sum(1, keepdim=True)).numpy()


class MeanPropensity(Propensity):
    """The propensity without covariates: each arm's share of the sample.

    Examples
    --------
    >>> import torchtmle as tt
    >>> data = tt.SurvivalData(tt.load_dataset("pbc"))
    >>> result = tt.TMLE(propensity_learner=tt.learners.MeanPropensity()).fit(data, tt.Risk(1826))
    """

    traits = Traits(is_marginal=True, is_self_contained=True)


class LogisticPropensity(Propensity):
    """Main-terms logistic regression, multinomial for three arms or more.

    Parameters
    ----------
    ridge
        The precision of a normal prior on each standardised coefficient. By default there is none, unless the
        smallest arm has fewer than 3 subjects for each covariate; `ridge_` is what was used.

    Examples
    --------
    >>> import torchtmle as tt
    >>> frame = tt.load_dataset("rotterdam")
    >>> model = tt.learners.LogisticPropensity().fit(frame[["age", "log_nodes"]].to_numpy(), frame["treatment"])
    >>> model.predict_proba([[40, 2.0], [70, 2.0]]).argmax(1).tolist()
    [1, 0]
    """

    traits = Traits(is_self_contained=True)

    @suggests_keywords
    def __init__(self, ridge: float | None = None) -> None:
        self.ridge = ridge

    def check_settings(self) -> None:
        if self.ridge is not None:
            check_number("ridge", self.ridge, closed=True)

    def _fit(self, covariates: np.ndarray, codes: np.ndarray, weights: np.ndarray) -> None:
        self._scaler = Scaler.fit(torch.tensor(covariates, device="cpu"), torch.tensor(weights, device="cpu"))
        design = self._design(covariates)
        self.ridge_ = self.ridge
        if self.ridge_ is None:
            self.ridge_ = default_ridge(np.bincount(codes).min(), design.shape[1], "subjects of the smallest arm")
        # The sliver of ridge keeps a separated design finite, and scales with the weights.
        strength = self.ridge_ + 1e-7 * weights.sum()
        solver = "newton-cholesky" if design.shape[1] * len(self.classes_) <= 300 else "lbfgs"
        tolerance = 1e-8 if solver == "newton-cholesky" else 1e-4
        self.model_ = LogisticRegression(C=1 / strength, solver=solver, tol=tolerance, max_iter=1000)
        self.model_.fit(design, codes, sample_weight=weights)

    def _design(self, covariates: np.ndarray) -> np.ndarray:
        return self._scaler(torch.tensor(covariates, device="cpu")).numpy()

    def predict_proba(self, X: np.ndarray) -> np.ndarray:
        return self.model_.predict_proba(self._design(np.asarray(X, dtype=float)))


class SplinePropensity(LogisticPropensity):
    """Additive logistic regression: main terms, and a penalised cubic spline in each continuous covariate.

    Parameters
    ----------
    knots
        The number of quantile knots of each spline.
    ridge
        The precision of a normal prior on each coefficient.

    Examples
    --------
    >>> import torchtmle as tt
    >>> frame = tt.load_dataset("rotterdam")
    >>> model = tt.learners.SplinePropensity(knots=5).fit(frame[["age", "log_nodes"]].to_numpy(), frame["treatment"])
    >>> model.predict_proba([[40, 1.0], [70, 1.0]]).argmax(1).tolist()
    [1, 0]
    """

    traits = Traits(is_self_contained=True)

    @suggests_keywords
    def __init__(self, knots: int = 4, ridge: float = 2.0) -> None:
        self.knots = knots
        self.ridge = ridge

    def check_settings(self) -> None:
        check_count("knots", self.knots, 2)
        check_number("ridge", self.ridge, closed=True)

    def _fit(self, covariates: np.ndarray, codes: np.ndarray, weights: np.ndarray) -> None:
        knots = np.quantile(covariates, np.linspace(0, 1, self.knots), axis=0)
        self._smooth = (np.diff(knots, axis=0) > 0).all(0)
        if self._smooth.any():
            self._splines = SplineTransformer(knots=knots[:, self._smooth]).fit(covariates[:, self._smooth])
        super()._fit(covariates, codes, weights)

    def _design(self, covariates: np.ndarray) -> np.ndarray:
        linear = super()._design(covariates)
        if not self._smooth.any():
            return linear
        return np.column_stack([linear, self._splines.transform(covariates[:, self._smooth])])
