"""The penalised additive models for the log hazard and for the log odds of an arm."""

from __future__ import annotations

from functools import partial
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import softplus

from torchtmle.compute.numerics import blocks, quotient
from torchtmle.errors import check_count, check_flag
from torchtmle.learners.additive.model import AdditiveModel, Hurdles, fit_additive
from torchtmle.learners.base import HazardLearner, Traits, with_hyperparameters
from torchtmle.learners.inputs import strongest_features, strongest_for_outcome
from torchtmle.learners.newton import ProfileLikelihood
from torchtmle.learners.propensity import OneAgainstRest
from torchtmle.survival.pieces import Pieces
from torchtmle.survival.risk_sets import HazardSample, event_pieces


@with_hyperparameters
class AdditiveHazard(HazardLearner):
    """The log hazard as a baseline plus a penalised curve in each covariate, and products of two features.

    Each term's smoothness is tuned by marginal likelihood, so a term that does not matter costs little, and a few
    hundred rows are enough to learn one that does. The hazards are proportional; this is not Aalen's additive model.

    Parameters
    ----------
    products
        Whether products of two features, the arm among them, may enter.
    undersmooth
        Smooth less than is best for prediction: what smoothing takes from a confounder's effect biases the TMLE, while
        noise in the hazards averages out. With `ensemble="undersmoothed"` it then takes more weight, too.
    time_knots
        The number of pieces of the baseline.
    max_covariates
        Above this many covariates, only those most associated with the hazard are used; the result says so.

    Attributes
    ----------
    terms_
        The effective degrees of freedom of each term.

    References
    ----------
    MacKay (1992). Bayesian interpolation. Neural Computation.

    Examples
    --------
    >>> import torchtmle as tt
    >>> data = tt.SurvivalData(tt.load_dataset("pbc"))
    >>> result = tt.TMLE(event_learner=tt.learners.AdditiveHazard(products=False)).fit(data, tt.Risk(1826))
    """

    traits = Traits(takes_case_control_sample=True, predicts_by_piece=True)
    takes_spans = True

    products: bool = True
    undersmooth: bool = True
    time_knots: int = 10
    max_covariates: int | None = 50

    def check_settings(self) -> None:
        check_flag("products", self.products)
        check_flag("undersmooth", self.undersmooth)
        check_count("time_knots", self.time_knots)
        if self.max_covariates is not None:
            check_count("max_covariates", self.max_covariates)

    def bytes_per_subject(self, sample: HazardSample) -> float:
        return 8.0 * (25 * min(sample.features.shape[1], self.max_covariates or sample.features.shape[1]) + 60)

    def fit(self, sample: HazardSample) -> Self:
        self.check_settings()
        self._columns = strongest_features(sample, self.max_covariates)
        features, pieces = sample.features[:, self._columns], event_pieces(sample, self.time_knots)
        hurdles = Hurdles.of(features.shape[1], self.products, self.undersmooth)
        self._model = fit_additive(
            features, sample.weights, lambda design: ProfileLikelihood(sample, design, pieces), hurdles
        )
        offset = ProfileLikelihood(sample, self._model(features)[:, None], pieces)
        self._baseline = offset.baseline(features.new_ones(1))
        self.terms_ = self._model.table([sample.names[column] for column in self._columns])
        return self

    def harmless_loss(self) -> float:
        # Terms that were picked by the data cost about twice their degrees of freedom.
        return 2 * float(self.terms_.sum()) if self.undersmooth else 0.0

    def predict(self, features: Tensor) -> Tensor:
        return self._model(features[:, self._columns]).clamp_max(200).exp()[:, None] * self._baseline

    def predict_by_piece(self, features: Tensor) -> tuple[Tensor, Pieces]:
        return self._model(features[:, self._columns])[:, None], Pieces.whole(self._baseline)


@with_hyperparameters
class AdditivePropensity(OneAgainstRest):
    """Logistic regression on a penalised spline in each covariate, and on products, tuned as in `AdditiveHazard`.

    Parameters
    ----------
    products
        Whether products of two covariates may enter.
    max_covariates
        Above this many covariates, only those most associated with the arm are used; the result says so.

    Examples
    --------
    >>> import torchtmle as tt
    >>> frame = tt.load_dataset("rotterdam")
    >>> model = tt.learners.AdditivePropensity().fit(frame[["age", "log_nodes"]].to_numpy(), frame["treatment"])
    >>> model.predict_proba([[40, 1.0], [70, 1.0]]).argmax(1).tolist()
    [1, 0]
    """

    traits = Traits(is_self_contained=True)

    products: bool = True
    max_covariates: int | None = 50

    def check_settings(self) -> None:
        check_flag("products", self.products)
        if self.max_covariates is not None:
            check_count("max_covariates", self.max_covariates)

    def _fit_logit(self, covariates: Tensor, outcome: Tensor, weights: Tensor) -> partial[Tensor]:
        columns = strongest_for_outcome(covariates, outcome, weights, self.max_covariates)
        chosen = covariates[:, columns]
        hurdles = Hurdles.of(len(columns), self.products, undersmooth=False)
        model = fit_additive(chosen, weights, partial(_LogisticProfile, outcome, weights), hurdles)
        return partial(_logit, model, columns, _intercept(model(chosen), outcome, weights))


def _logit(model: AdditiveModel, columns: list[int], intercept: float, covariates: Tensor) -> Tensor:
    return intercept + model(covariates[:, columns])


class _LogisticProfile:
    """A `Likelihood` for a binary outcome, with the intercept profiled out."""

    def __init__(self, outcome: Tensor, weights: Tensor, design: Tensor) -> None:
        self.outcome, self.weights, self.design = outcome, weights, design
        self.size = float(min(weights @ outcome, weights @ (1 - outcome)))
        self._latest: tuple[Tensor, Tensor] | None = None

    def loss(self, beta: Tensor) -> float:
        logit = self._logit(beta)
        return float(self.weights @ (softplus(logit) - self.outcome * logit))

    def residuals(self, beta: Tensor) -> tuple[Tensor, Tensor]:
        probability = self._logit(beta).sigmoid()
        return self.weights * (self.outcome - probability), self.weights * probability * (1 - probability)

    def derivatives(self, beta: Tensor) -> tuple[Tensor, Tensor]:
        residual, variance = self.residuals(beta)
        mean = quotient(variance @ self.design, variance.sum())
        hessian = beta.new_zeros(len(beta), len(beta))
        for rows in blocks(len(residual), len(beta)):
            scaled = (self.design[rows] - mean).mul_(variance[rows, None].sqrt())
            hessian.addmm_(scaled.T, scaled)
        return residual.sum() * mean - residual @ self.design, hessian

    def _logit(self, beta: Tensor) -> Tensor:
        if self._latest is None or not self._latest[0].equal(beta):
            offset = self.design @ beta
            self._latest = beta, offset + _intercept(offset, self.outcome, self.weights)
        return self._latest[1]


def _intercept(offset: Tensor, outcome: Tensor, weights: Tensor) -> float:
    """Find the intercept with which the probabilities add up to the outcomes, by Newton steps of at most 1."""
    total = weights @ outcome
    intercept = float(torch.logit(total / weights.sum()) - weights @ offset / weights.sum())
    for _ in range(50):
        probability = (offset + intercept).sigmoid()
        step = float(quotient(total - weights @ probability, weights @ (probability * (1 - probability))))
        intercept += max(-1.0, min(1.0, step))
        if abs(step) < 1e-4:
            break
    return intercept
