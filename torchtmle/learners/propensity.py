"""The default propensity learners: scikit-learn classifiers with settings that suit a few hundred rows."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import torch
from scipy.special import softmax
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import SplineTransformer
from torch import Tensor

from torchtmle.errors import check_count, check_number, suggests_keywords
from torchtmle.learners.base import default_ridge
from torchtmle.learners.scaling import Scaler
from torchtmle.learners.traits import Traits
from torchtmle.learners.xgboost_import import load_xgboost

if TYPE_CHECKING:
    import xgboost


class Propensity(ClassifierMixin, BaseEstimator):
    """What the default classifiers share: class codes, weights and each class's share."""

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
    """A model for one logit. With three arms or more, each is fitted against the rest, and the chances rescaled."""

    def _fit(self, covariates: np.ndarray, codes: np.ndarray, weights: np.ndarray) -> None:
        values, weight = torch.tensor(covariates, device="cpu"), torch.tensor(weights, device="cpu")
        arms = [1] if len(self.classes_) == 2 else range(len(self.classes_))
        self._logits = [self._fit_logit(values, weight.new_tensor(codes == arm), weight) for arm in arms]

    def _fit_logit(self, covariates: Tensor, outcome: Tensor, weights: Tensor) -> Callable[[Tensor], Tensor]:
        """The fitted map from covariates to the logit of `outcome`."""
        raise NotImplementedError

    def predict_proba(self, X: np.ndarray) -> np.ndarray:
        values = torch.tensor(np.asarray(X, dtype=float), device="cpu")
        logits = torch.stack([logit(values) for logit in self._logits], 1)
        chances = (torch.cat([-logits, logits], 1) if len(self._logits) == 1 else logits).clamp(-30, 30).sigmoid()
        return (chances / chances.sum(1, keepdim=True)).numpy()


class MeanPropensity(Propensity):
    """Each arm's share of the sample."""

    traits = Traits(is_marginal=True, is_self_contained=True)


class LogisticPropensity(Propensity):
    """Main-terms logistic regression, multinomial for three arms or more.

    Parameters
    ----------
    ridge
        The precision of a normal prior on each standardised coefficient. By default there is none, unless the
        smallest arm has fewer than 3 subjects for each covariate; `ridge_` is what was used.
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


class BoostedPropensity(Propensity):
    """xgboost with shallow trees, each of whose splits must gain more than chance would.

    Parameters
    ----------
    n_estimators, max_depth, learning_rate, min_child_weight, gamma
        As in xgboost. `gamma` is on the scale of a chi-squared statistic.
    """

    traits = Traits(is_self_contained=True)

    @suggests_keywords
    def __init__(
        self,
        n_estimators: int = 100,
        max_depth: int = 2,
        learning_rate: float = 0.1,
        min_child_weight: float = 5.0,
        gamma: float = 6.0,
    ) -> None:
        self.n_estimators = n_estimators
        self.max_depth = max_depth
        self.learning_rate = learning_rate
        self.min_child_weight = min_child_weight
        self.gamma = gamma

    def check_settings(self) -> None:
        check_count("n_estimators", self.n_estimators)
        check_count("max_depth", self.max_depth)
        check_number("learning_rate", self.learning_rate)
        check_number("min_child_weight", self.min_child_weight, closed=True)
        check_number("gamma", self.gamma, closed=True)
        load_xgboost()

    def _fit(self, covariates: np.ndarray, codes: np.ndarray, weights: np.ndarray) -> None:
        settings: dict[str, Any] = {**self.get_params(), "max_bin": 32, "nthread": torch.get_num_threads()}
        rounds = settings.pop("n_estimators")
        if len(self.classes_) == 2:
            settings["objective"] = "binary:logistic"
        else:
            settings |= {"objective": "multi:softprob", "num_class": len(self.classes_)}
        matrix = self._matrix(covariates)
        matrix.set_info(label=codes, weight=weights)
        self.booster_ = load_xgboost().train(settings, matrix, rounds)

    def _matrix(self, covariates: np.ndarray) -> xgboost.DMatrix:
        """Boosting starts from the arms' shares."""
        start = np.log(self.shares_)
        margin = np.tile(start[1:] - start[0] if len(start) == 2 else start, (len(covariates), 1))
        values = np.clip(covariates, -1e38, 1e38)
        return load_xgboost().DMatrix(values, base_margin=margin, nthread=torch.get_num_threads())

    def predict_proba(self, X: np.ndarray) -> np.ndarray:
        margin = self.booster_.predict(self._matrix(np.asarray(X)), output_margin=True).astype(float)
        return softmax(np.column_stack([np.zeros(len(margin)), margin]) if margin.ndim == 1 else margin, axis=1)
