"""Fitting an additive model to any likelihood, with a prior variance for each term (docs/method.md, equation 15)."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import pandas as pd
import torch
from torch import Tensor

from torchtmle.errors import TorchTMLEWarning
from torchtmle.learners.additive.terms import Hurdles, Terms
from torchtmle.learners.features import Scaler, fences
from torchtmle.learners.newton import Likelihood, descend, maximise

_MAX_ROUNDS = 25
_UPDATES_PER_ROUND = 4
# Each term's variance leans on that of its kind (lines, curves or products) as on this many degrees of freedom.
_POOLING = 2.0
# Of a term's standardised effect. The largest keeps a separated design finite.
_FIRST_VARIANCE, _LEAST_VARIANCE, _LARGEST_VARIANCE = 0.1, 1e-5, 10.0


@dataclass(frozen=True, eq=False)
class AdditiveModel:
    """A linear predictor. `freedom` [term] is each term's effective degrees of freedom."""

    scaler: Scaler
    terms: Terms
    beta: Tensor
    freedom: Tensor

    def __call__(self, features: Tensor) -> Tensor:
        """[subject]"""
        return self.terms(self.scaler(features)) @ self.beta

    def table(self, names: list[str]) -> pd.Series:
        """The effective degrees of freedom of each term, by name."""
        return pd.Series(self.freedom.cpu().numpy(), index=self.terms.names(names), name="degrees of freedom")


def fit_additive(
    features: Tensor, weights: Tensor, likelihood_of: Callable[[Tensor], Likelihood], hurdles: Hurdles
) -> AdditiveModel:
    """Fit lines alone, screen curves and products on their residuals, then tune every term's smoothness."""
    scaler = Scaler.fit(features.clamp(*fences(features)), weights)
    values = scaler(features)
    lines = likelihood_of(values)
    slopes = maximise(lines, values.new_full((values.shape[1],), 1 / _FIRST_VARIANCE))
    residual, variance = lines.residuals(slopes)
    terms = Terms.screened(values, residual, variance, hurdles)
    design = terms(values)
    start = torch.cat([slopes, slopes.new_zeros(design.shape[1] - len(slopes))])
    beta, freedom = _tune(likelihood_of(design), terms, start)
    return AdditiveModel(scaler, terms, beta, freedom)


def _tune(likelihood: Likelihood, terms: Terms, beta: Tensor) -> tuple[Tensor, Tensor]:
    """Alternate Newton steps with MacKay's update of the variances, which maximises the marginal likelihood.

    The updates work on the quadratic approximation, so their cost does not grow with the sample.
    """
    term, hurdle, kind = terms.groups()
    variance = torch.full_like(hurdle, _FIRST_VARIANCE)
    for _ in range(_MAX_ROUNDS):
        gradient, hessian = likelihood.derivatives(beta)
        pull = hessian @ beta - gradient
        for _ in range(_UPDATES_PER_ROUND):
            precision = 1 / variance[term]
            posterior = torch.linalg.inv(hessian + precision.diag())
            proposal = posterior @ pull
            freedom = torch.bincount(term, 1 - precision * posterior.diagonal()).clamp_min(1e-12)
            squares = torch.bincount(term, proposal.square())
            shared = (torch.bincount(kind, squares) / torch.bincount(kind, hurdle * freedom).clamp_min(1e-12))[kind]
            variance = (squares + _POOLING * shared) / (hurdle * freedom + _POOLING)
            variance = variance.clamp(_LEAST_VARIANCE / max(1.0, likelihood.size / 100), _LARGEST_VARIANCE)
        step = proposal - beta
        beta = descend(likelihood, precision, beta, step)
        # A step of a third of one standard error in all is nothing to a prediction.
        if float(step @ hessian @ step) < 0.1:
            return beta, freedom
    warnings.warn(f"the smoothness had not settled after {_MAX_ROUNDS} rounds", TorchTMLEWarning, stacklevel=4)
    return beta, freedom
