"""An additive model for any likelihood: its terms, and a prior variance for each (docs/method.md, equation 15)."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import pandas as pd
import torch
from torch import Tensor

from torchtmle.compute.numerics import blocks, sorted_columns
from torchtmle.errors import TorchTMLEWarning
from torchtmle.learners.inputs import Scaler
from torchtmle.learners.newton import Likelihood, descend, maximise

_KNOTS = 7
_CURVE_COLUMNS = 4
_MOST_PRODUCTS = 30
# A product's factors are held within this many standard deviations, or a few subjects would decide its coefficient.
_PRODUCT_RANGE = 3.0
_MAX_ROUNDS = 25
_UPDATES_PER_ROUND = 4
# Each term's variance leans on that of its kind (lines, curves or products) as on this many degrees of freedom.
_POOLING = 2.0
# Of a term's standardised effect. The largest keeps a separated design finite.
_FIRST_VARIANCE, _LEAST_VARIANCE, _LARGEST_VARIANCE = 0.1, 1e-5, 10.0


@dataclass(frozen=True, eq=False)
class Splines:
    """Spline bases for some `features`: shapes that a line cannot follow, a bowl first and then ever finer waves.

    They are the principal components of hinges at quantile `knots` [curve, knot], once the line is taken out. Equal
    prior variances for them amount to a penalty on the second derivative. `mixing` is [curve, 2 + knot, shape].
    """

    features: Tensor
    knots: Tensor
    mixing: Tensor

    @classmethod
    def fit(cls, values: Tensor) -> Splines:
        """Make a basis for every column of the standardised `values` [subject, feature] with three values or more."""
        values = values[:: max(1, len(values) // 2000)]
        ordered = sorted_columns(values)
        features = ((ordered.diff(dim=0) > 0).sum(0) >= 2).nonzero()[:, 0]
        places = torch.arange(1, 2 * _KNOTS, 2, device=values.device) * len(values) // (2 * _KNOTS)
        knots = ordered[places][:, features].T
        line, hinges = _line_and_hinges(values[:, features], knots).split([2, _KNOTS], 2)
        along_line = torch.linalg.solve(line.mT @ line, line.mT @ hinges)
        bends = hinges - line @ along_line
        variances, shapes = torch.linalg.eigh(bends.mT @ bends / len(values))
        shapes = shapes[..., -_CURVE_COLUMNS:] / variances.sum(1).clamp_min(1e-6).sqrt()[:, None, None]
        return cls(features, knots, torch.cat([-along_line @ shapes, shapes], 1))

    def __getitem__(self, chosen: Tensor) -> Splines:
        return Splines(self.features[chosen], self.knots[chosen], self.mixing[chosen])

    def __call__(self, values: Tensor) -> Tensor:
        """Evaluate the shapes [subject, curve, shape] at the standardised `values` [subject, feature]."""
        return (_line_and_hinges(values[:, self.features], self.knots) @ self.mixing).transpose(0, 1)


def _line_and_hinges(values: Tensor, knots: Tensor) -> Tensor:
    """Evaluate a constant, a line and a hinge at each knot, as [curve, subject, 2 + knot]."""
    terms = values.T.contiguous()[:, None] - torch.nn.functional.pad(knots, (2, 0))[..., None]
    terms[:, 0] = 1
    terms[:, 2:].clamp_min_(0)
    return terms.mT


class Hurdles(NamedTuple):
    """The chi-squared statistic for one degree of freedom below which each kind of term is shrunk away.

    1 is the choice of marginal likelihood; less undersmooths. None leaves the products out.
    """

    line: float
    curve: float
    product: float | None

    @classmethod
    def of(cls, features: int, products: bool, undersmooth: bool) -> Hurdles:
        """Set the hurdles for so many `features`. The more pairs there are, the more each product must show."""
        log_pairs = math.log(max(1, features * (features - 1) // 2))
        if undersmooth:
            return cls(0.4, 0.3, max(0.5, log_pairs - 3.5) if products else None)
        return cls(1.0, 1.0, max(1.5, log_pairs - 1.5) if products else None)


@dataclass(frozen=True, eq=False)
class Terms:
    """A model's terms: lines in all `lines` features, some `curves`, and the products of some `pairs` [product, 2]."""

    lines: int
    curves: Splines
    pairs: Tensor
    hurdles: Hurdles

    @classmethod
    def screened(cls, values: Tensor, residual: Tensor, variance: Tensor, hurdles: Hurdles) -> Terms:
        """Keep the terms with any sign of mattering, by score tests on the `residual` [subject] of the lines alone."""
        count, curves = values.shape[1], Splines.fit(values)
        by_curve = values.new_zeros(2, len(curves.features), _CURVE_COLUMNS)
        by_pair = values.new_zeros(2, count, count)
        for rows in blocks(len(values), count * _KNOTS):
            shapes, factors = curves(values[rows]), _factors(values[rows])
            by_curve[0] += torch.tensordot(residual[rows], shapes, 1)
            by_curve[1] += torch.tensordot(variance[rows], shapes.square(), 1)
            by_pair[0].addmm_(factors.T * residual[rows], factors)
            by_pair[1].addmm_(factors.square().T * variance[rows], factors.square())
        first, second = torch.triu_indices(count, count, 1, device=values.device)
        strength = (by_pair[0].square() / (by_pair[1] + 1))[first, second]
        best = strength.argsort(descending=True)[:_MOST_PRODUCTS]
        best = best[strength[best] > (hurdles.product or math.inf) / 2]
        bent = (by_curve[0].square() / (by_curve[1] + 0.1)).amax(1) > hurdles.curve**2
        return cls(count, curves[bent], torch.stack([first[best], second[best]], 1), hurdles)

    def __call__(self, values: Tensor) -> Tensor:
        """The design [subject, column], from standardised `values` [subject, feature]."""
        products = _factors(values[:, self.pairs[:, 0]]) * _factors(values[:, self.pairs[:, 1]])
        return torch.cat([values, self.curves(values).flatten(1), products], 1)

    def groups(self) -> tuple[Tensor, Tensor, Tensor]:
        """Return each column's term, each term's hurdle, and its kind: 0, 1 or 2 for a line, curve or product."""
        like = self.curves.knots
        kind = torch.repeat_interleave(self.pairs.new_tensor([self.lines, len(self.curves.features), len(self.pairs)]))
        hurdles = like.new_tensor([self.hurdles.line, self.hurdles.curve, self.hurdles.product or 1.0])
        return torch.repeat_interleave(torch.where(kind == 1, _CURVE_COLUMNS, 1)), hurdles[kind], kind

    def names(self, features: list[str]) -> list[str]:
        curves = [f"curve in {features[feature]}" for feature in self.curves.features.tolist()]
        return [*features, *curves, *(f"{features[first]}:{features[second]}" for first, second in self.pairs.tolist())]


def _factors(values: Tensor) -> Tensor:
    return values.clamp(-_PRODUCT_RANGE, _PRODUCT_RANGE)


@dataclass(frozen=True, eq=False)
class AdditiveModel:
    """A linear predictor. `freedom` [term] is each term's effective degrees of freedom."""

    scaler: Scaler
    terms: Terms
    beta: Tensor
    freedom: Tensor

    def __call__(self, features: Tensor) -> Tensor:
        """Evaluate the linear predictor [subject]."""
        return self.terms(self.scaler(features)) @ self.beta

    def table(self, names: list[str]) -> pd.Series:
        """The effective degrees of freedom of each term, by name."""
        return pd.Series(self.freedom.cpu().numpy(), index=self.terms.names(names), name="degrees of freedom")


def fit_additive(
    features: Tensor, weights: Tensor, likelihood_of: Callable[[Tensor], Likelihood], hurdles: Hurdles
) -> AdditiveModel:
    """Fit lines alone, screen curves and products on their residuals, then tune every term's smoothness."""
    scaler = Scaler.within_fences(features, weights)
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
