"""`HistoryRegression`: the learner of the sequential regression (iterated conditional expectations).

It regresses the outcomes after a window on the history at its start. Each row has several, which are expected
probabilities or counts. All share one design and one factorisation of its Gram matrix, and all penalties and outcomes
are one batch of matrices. Rows are the last axis of every tensor.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise

import numpy as np
import torch
from sklearn.base import BaseEstimator
from torch import Tensor

from torchtmle.compute.numerics import exp_in_place, quotient, take_along_last
from torchtmle.errors import TorchTMLEWarning, check_choice, suggests_keywords
from torchtmle.learners.additive.model import Splines
from torchtmle.learners.inputs import Scaler

_MOST_COLUMNS, _MOST_PATTERNS, _MOST_LEVELS = 20, 64, 8
# One product is admitted for so many rows.
_ROWS_PER_PRODUCT, _MOST_PRODUCTS = 30, 40
# The prior variance of a standardised line's coefficient, and the candidates for any other term's.
_LINE_VARIANCE, _OTHER_VARIANCES = 0.1, (0.01, 0.0005)
# A fit ends when a Newton step would gain less than this much log likelihood for each event.
_SETTLED, _MOST_STEPS = 1e-5, 100
_LARGEST_LOG = 10.0


@dataclass(frozen=True, eq=False)
class Outcomes:
    """One regression's data: the histories `values` [column, row], with each row's `arm`, `weights` and `folds`.

    The rows are sorted by fold.

    Attributes
    ----------
    events, offset
        [outcome, row]: the pseudo-outcomes, and what the mean of the row's arm expects of them.
    probability
        [outcome, row]: that mean, for an outcome with a logit link. It is 0 for a count, which has a log link.
    """

    values: Tensor
    arm: Tensor
    arms: int
    weights: Tensor
    folds: Tensor
    events: Tensor
    offset: Tensor
    probability: Tensor

    @cached_property
    def by_fold(self) -> dict[int, slice]:
        """The rows of each fold."""
        folds, sizes = self.folds.unique_consecutive(return_counts=True)
        ends = pairwise([0, *sizes.cumsum(0).tolist()])
        return {fold: slice(*rows) for fold, rows in zip(folds.tolist(), ends, strict=True)}

    def factor(self, predictor: Tensor) -> Tensor:
        """Return the factor on the `offset`, for a linear `predictor` [..., outcome, row]."""
        return _factor(predictor, self.probability)

    def counted(self, values: Tensor) -> Tensor:
        """Keep of `values` [..., row] the rows that have a weight. The others are only there to be predicted."""
        return take_along_last(values, self.weights.nonzero()[:, 0])

    def errors(self, factor: Tensor) -> Tensor:
        """Return the errors of a `factor` [..., outcome, row], over the root of each outcome's mean."""
        return torch.addcmul(self.events, self.offset, factor, value=-1).mul_(self._error_scale)

    @cached_property
    def _error_scale(self) -> Tensor:
        return quotient(self.weights.sum(), self.offset @ self.weights + 1e-6).sqrt()[:, None]

    @cached_property
    def curvature(self) -> Tensor:
        """The second derivative [outcome, row] of the loss. Fitted events are close to the pseudo-outcomes."""
        smoothed = 0.9 * self.events + 0.1 * self.offset
        return smoothed * (1 - self.probability * quotient(smoothed, self.offset)).clamp_min_(1e-6) * self.weights

    # Each design extends the one before, so the learners of a library share these.
    @cached_property
    def standardised(self) -> tuple[Standardiser, Inputs]:
        standardiser = Standardiser.fit(self)
        return standardiser, standardiser(self.values, self.arm)

    @cached_property
    def lines(self) -> Fits:
        return Fits(self, _lines, _OTHER_VARIANCES[:1])

    @cached_property
    def curves(self) -> Fits:
        return Fits(self, _choose_curves(self.standardised[1]), _OTHER_VARIANCES, self.lines)

    @cached_property
    def products(self) -> Fits:
        first = Fits(self, _choose_products(self, self.curves), _OTHER_VARIANCES[:1], self.curves)
        return Fits(self, _choose_link(self, first), _OTHER_VARIANCES, first)


class HistoryRegression(BaseEstimator):
    """A ridge regression for the sequential regression: the outcomes after a window, given the history at its start.

    A probability has a logit link, and the count of a recurrent event a log link.

    Parameters
    ----------
    terms
        "lines" has one in each column, which may differ by arm. "curves" adds a curve in each, and a level for each
        pattern of the discrete columns. "products" adds the products of two columns that the residuals point to, by
        arm, and a curve in the whole prediction.

    References
    ----------
    Bang and Robins (2005). Doubly robust estimation in missing data and causal inference models. Biometrics.

    Examples
    --------
    >>> import torchtmle as tt
    >>> scenario = tt.simulation.get_scenario("switching")
    >>> cox, lines = tt.learners.ProportionalHazard(ridge=2.0), tt.learners.HistoryRegression("lines")
    >>> result = tt.TMLE(cox, cox, regression_learner=lines).fit(scenario.as_data(scenario.sample(400)), tt.Risk(2))
    """

    @suggests_keywords
    def __init__(self, terms: str = "products") -> None:
        self.terms = terms

    def check_settings(self) -> None:
        check_choice("terms", self.terms, ["lines", "curves", "products"])

    def fit_folds(self, outcomes: Outcomes, folded: bool) -> FittedRegression:
        """Fit without each fold, under the penalty with the least held-out loss; or, unless `folded`, to all rows."""
        fits: Fits = getattr(outcomes, self.terms)
        fitted = partial(FittedRegression, outcomes.standardised[0], fits.design)
        if not folded:
            return fitted({-1: fits.beta[0]}, fits.factor[0])
        beta = dict(zip(outcomes.by_fold, fits.without_each_fold(outcomes), strict=True))
        factors = outcomes.factor(torch.cat([beta[k] @ fits.terms[:, rows] for k, rows in outcomes.by_fold.items()], 2))
        best = (outcomes.errors(factors).square_() @ outcomes.weights).sum(1).argmin()
        return fitted({fold: one[best] for fold, one in beta.items()}, factors[best])


@dataclass(frozen=True, eq=False)
class Inputs:
    """Standardised histories `lines` [column, row], with indicators `in_arm` [arm, row]."""

    lines: Tensor
    in_arm: Tensor

    def by_arm(self, terms: Tensor) -> Tensor:
        """Join `terms` [term, row] and their products with orthonormal contrasts, which treat all arms alike."""
        return torch.cat([terms, *(terms * contrast for contrast in self._contrasts)])

    @cached_property
    def factors(self) -> Tensor:
        """The factors of products, held within 3 standard deviations lest a few rows decide a coefficient."""
        return self.by_arm(self.lines.clamp(-3, 3))

    @cached_property
    def _contrasts(self) -> Tensor:
        arms = len(self.in_arm)
        return self.in_arm.new_tensor(np.linalg.eigh(np.eye(arms) - 1 / arms)[1][:, 1:].T) @ self.in_arm


@dataclass(frozen=True, eq=False)
class Standardiser:
    """The `columns` of the history that a regression uses, and their `scaler`."""

    arms: int
    columns: Tensor
    scaler: Scaler

    @classmethod
    def fit(cls, outcomes: Outcomes) -> Standardiser:
        """Keep the columns that vary, or of many, those most correlated with some outcome."""
        values, residuals, weights = map(
            outcomes.counted, (outcomes.values, outcomes.events - outcomes.offset, outcomes.weights)
        )
        columns = (values.amax(1) > values.amin(1)).nonzero()[:, 0]
        if len(columns) > _MOST_COLUMNS:
            lines, residuals = (Scaler.fit(x.T, weights)(x.T) for x in (values[columns], residuals))
            strength = ((lines.T * weights) @ residuals).abs().amax(1)
            columns = columns[strength.argsort(descending=True, stable=True)[:_MOST_COLUMNS].sort().values]
        columns = columns if len(columns) else columns.new_zeros(1)
        return cls(outcomes.arms, columns, Scaler.within_fences(values.index_select(0, columns).T, weights))

    def __call__(self, values: Tensor, arm: Tensor) -> Inputs:
        in_arm = arm == torch.arange(self.arms, device=arm.device)[:, None]
        return Inputs(self.scaler(values.index_select(0, self.columns).T).T, in_arm.to(values.dtype))


# A design is a sequence of these. Each gives some terms [term, row], from the inputs and the terms so far.
Terms = Callable[[Inputs, Tensor], Tensor]


def _lines(inputs: Inputs, earlier: Tensor) -> Tensor:
    """Return a level for each arm, and then the lines."""
    return torch.cat([inputs.in_arm, inputs.by_arm(inputs.lines)])


def _choose_curves(inputs: Inputs) -> Terms:
    """Choose a curve in each column, and the patterns of those that have few levels."""
    lines = inputs.lines.cpu().numpy()
    # A glance at the first rows rules out most columns.
    levels = {k: np.unique(x, return_inverse=True) for k, x in enumerate(lines) if len(set(x[:100])) <= _MOST_LEVELS}
    few, code = [k for k, (distinct, _) in levels.items() if len(distinct) <= _MOST_LEVELS], np.zeros(1, dtype=int)
    for column in few:
        code = code * _MOST_LEVELS + levels[column][1]
    rows = np.unique(code, return_index=True)[1]
    rows = rows if len(few) > 1 and len(rows) <= min(_MOST_PATTERNS, lines.shape[1] // 30) else rows[:0]
    return partial(_curves, Splines.fit(inputs.lines.T), few, inputs.lines[few][:, rows])


def _curves(splines: Splines, few: list[int], patterns: Tensor, inputs: Inputs, earlier: Tensor) -> Tensor:
    in_pattern = torch.ones_like(inputs.lines[0]).repeat(patterns.shape[1], 1)
    for column, levels in zip(few, patterns, strict=True):
        in_pattern *= inputs.lines[column] == levels[:, None]
    return torch.cat([_shapes(splines, inputs.lines, 2), (inputs.in_arm[:, None] * in_pattern).flatten(0, 1)])


def _shapes(splines: Splines, values: Tensor, count: int) -> Tensor:
    """Evaluate the `count` smoothest shapes of each curve in the `values` [column, row]: [curve x shape, row]."""
    return splines(values.T)[..., -count:].permute(1, 2, 0).flatten(0, 1)


def _choose_products(outcomes: Outcomes, without: Fits) -> Terms:
    """Choose the products with the largest score statistics, for the residuals of the fit `without` them."""
    inputs, residual = outcomes.standardised[1], outcomes.errors(without.factor[0]) * outcomes.weights
    residual = quotient(residual, residual.square().sum(1, keepdim=True).sqrt()).sum(0)
    factors, count = inputs.factors, len(inputs.lines)
    weighted = factors[:count] * residual
    strength = quotient((weighted @ factors.T).square(), weighted.square_() @ factors.square().T)
    first, second = (torch.arange(size, device=factors.device) for size in strength.shape)
    pairs = (first[:, None] <= second % count).nonzero()
    best = strength[pairs[:, 0], pairs[:, 1]].argsort(descending=True, stable=True)
    return partial(_products, pairs[best[: min(_MOST_PRODUCTS, len(residual) // _ROWS_PER_PRODUCT)]])


def _products(pairs: Tensor, inputs: Inputs, earlier: Tensor) -> Tensor:
    return inputs.factors.index_select(0, pairs[:, 0]).mul_(inputs.factors.index_select(0, pairs[:, 1]))


def _choose_link(outcomes: Outcomes, without: Fits) -> Terms:
    """Choose a curve in the mean linear predictor of the fit `without` it, since a link is seldom exactly right."""
    direction = outcomes.events @ outcomes.weights @ without.beta[0]
    score = outcomes.counted(direction @ without.terms)[:, None]
    scaler = Scaler.within_fences(score, outcomes.counted(outcomes.weights))
    return partial(_link, direction, scaler, Splines.fit(scaler(score)))


def _link(direction: Tensor, scaler: Scaler, splines: Splines, inputs: Inputs, earlier: Tensor) -> Tensor:
    return inputs.by_arm(_shapes(splines, scaler(direction @ earlier)[None], 4))


@dataclass(frozen=True, eq=False)
class FittedRegression:
    """A fitted regression. `beta` maps each fold to the coefficients [outcome, term] of the fit without it.

    Without cross-fitting it has one entry. `held_out` [outcome, row] has the factor of each row that it was fitted to.
    """

    standardiser: Standardiser
    design: tuple[Terms, ...]
    beta: dict[int, Tensor]
    held_out: Tensor

    def predict(self, values: Tensor, arm: Tensor, probability: Tensor, folds: Tensor | None) -> Tensor:
        """Predict the factor [outcome, row] on the arm's mean, by the fits without the rows' `folds` or else by all."""
        inputs, terms = self.standardiser(values.to(self.held_out), arm), self.held_out.new_zeros(0, len(arm))
        for more in self.design:
            terms = torch.cat([terms, more(inputs, terms)])
        predictors = torch.stack(list(self.beta.values())) @ terms
        if folds is not None and len(self.beta) > 1:
            own = torch.searchsorted(folds.new_tensor(list(self.beta)), folds)
            predictors = predictors.gather(0, own.expand(1, *predictors.shape[1:]))
        return _factor(predictors.double(), probability).mean(0)


def _factor(predictor: Tensor, probability: Tensor) -> Tensor:
    """Return the factor by which a `probability` grows when its log odds rise by the `predictor`.

    For a probability of 0 that is exp(predictor), which is the log link.
    """
    odds_ratio = exp_in_place(predictor.clamp(-_LARGEST_LOG, _LARGEST_LOG))
    return odds_ratio.div_(torch.addcmul(1 - probability, probability, odds_ratio))


class Fits:
    """The ridge-penalised quasi-likelihood fits of one design, one for each prior variance of the terms but lines.

    The design has the terms of a `smaller` one, whose fit is the start, and then some `more`. Each outcome's Hessian is
    about its share of the information times one Gram matrix, so a single factorisation serves all outcomes and steps.

    Attributes
    ----------
    terms, grams
        [term, row], and [fold, term, term]: each fold's part of the Gram matrix.
    beta, factor
        [penalty, outcome, term] and [penalty, outcome, row]: the fits to all rows, and their factors on the offset.
    """

    def __init__(
        self, outcomes: Outcomes, more: Terms, variances: tuple[float, ...], smaller: Fits | None = None
    ) -> None:
        inputs, weights = outcomes.standardised[1], outcomes.weights
        earlier = inputs.lines[:0] if smaller is None else smaller.terms
        self.design: tuple[Terms, ...] = (more,) if smaller is None else (*smaller.design, more)
        self.terms: Tensor = torch.cat([earlier, more(inputs, earlier)])
        terms, old = self.terms, len(earlier)

        variance = terms.new_tensor(variances)[:, None].repeat(1, len(terms))
        variance[:, : outcomes.arms + len(inputs.lines)] = _LINE_VARIANCE
        variance[:, : outcomes.arms] = 1e6
        # Expected events scatter far less than counts do, so the prior weighs that much less.
        dispersion = (outcomes.errors(weights.new_ones(1)).square_() @ weights).sum() / weights.sum().clamp_min(1e-30)
        self._precision = dispersion.clamp(1e-4, len(outcomes.events)) / variance
        information = outcomes.curvature.sum(1, keepdim=True)
        self._share = quotient(information, information.sum()).clamp_min(1e-12)

        weighted = terms[old:] * outcomes.curvature.sum(0)
        start = terms.new_zeros(len(variances), len(information), len(terms))
        self.grams: Tensor = terms.new_zeros(len(outcomes.by_fold), len(terms), len(terms))
        self.grams[:, old:] = torch.stack([weighted[:, rows] @ terms[:, rows].T for rows in outcomes.by_fold.values()])
        if smaller is not None:
            self.grams[:, :old] = torch.cat([smaller.grams, self.grams[:, old:, :old].mT], 2)
            start[..., :old] = smaller.beta[0]
        self.beta: Tensor
        self.beta, self.factor = self._minimised(outcomes, start)

    def without_each_fold(self, outcomes: Outcomes) -> Tensor:
        """Refit without each fold, by one Newton step from `beta`: [fold, penalty, outcome, term]."""
        residual = torch.addcmul(outcomes.events, outcomes.offset, self.factor, value=-1).mul_(outcomes.weights)
        score = torch.stack([residual[..., rows] @ self.terms[:, rows].T for rows in outcomes.by_fold.values()])
        return self.beta - self._newton_step(self._factorised(self.grams.sum(0) - self.grams[:, None]), score)

    def _factorised(self, gram: Tensor) -> Tensor:
        """Return the Cholesky factor of the preconditioner, with the ridge that rounding makes collinear terms need."""
        rounding = 100 * torch.finfo(gram.dtype).eps * self.grams.sum(0).diagonal()
        for _ in range(4):
            root, failed = torch.linalg.cholesky_ex(gram.double() + (self._precision + rounding).diag_embed())
            if not failed.any():
                return root
            rounding = rounding * 10
        return torch.linalg.cholesky(gram.double() + (self._precision + rounding).diag_embed())

    def _newton_step(self, root: Tensor, gradient: Tensor) -> Tensor:
        return torch.cholesky_solve(gradient.double().mT, root).mT.to(gradient.dtype) / self._share

    def _minimised(self, outcomes: Outcomes, beta: Tensor) -> tuple[Tensor, Tensor]:
        """Minimise the loss by conjugate gradients from `beta`, with the approximate Hessian as the preconditioner."""
        terms, precision, root = self.terms, self._precision[:, None] * self._share, self._factorised(self.grams.sum(0))
        events, offset = outcomes.events * outcomes.weights, outcomes.offset * outcomes.weights
        predictor, step, newton, gradient = beta @ terms, *torch.zeros_like(beta).expand(3, *beta.shape)
        enough, counts = _SETTLED * events.sum() + 1e-12, (offset > 0).to(beta.dtype)
        for _ in range(_MOST_STEPS):
            before, last_gain, factor = gradient, (newton * gradient).sum(-1), outcomes.factor(predictor)
            mean = factor * offset
            gradient = (mean - events) @ terms.T + precision * beta
            newton = self._newton_step(root, gradient)
            if ((newton * gradient).sum((1, 2)) <= enough).all():
                return beta, factor
            step = quotient((newton * (gradient - before)).sum(-1), last_gain).clamp(0, 1)[..., None] * step - newton
            change = step @ terms
            variance = mean.addcmul_(mean, factor * outcomes.probability, value=-1)
            curvature = variance.mul_(change).mul_(change).sum(-1) + (precision * step.square()).sum(-1)
            # While no linear predictor moves by more than 1, the quadratic approximation cannot raise the loss.
            size = quotient(-(gradient * step).sum(-1), curvature)[..., None]
            size = size / (size.abs() * (change * counts).abs_().amax(-1, keepdim=True)).clamp_min(1)
            beta, predictor = beta + size * step, predictor.addcmul_(size, change)
        warnings.warn(f"did not converge in {_MOST_STEPS} steps", TorchTMLEWarning, stacklevel=2)
        return beta, outcomes.factor(predictor)
