"""`HistoryRegression`: the learner of the sequential regression (iterated conditional expectations).

It regresses the outcomes after a window on the history at its start. They are expected events, several for each row,
and the loss is Poisson's. All folds, penalties and outcomes are one batch of matrices, whose axes are [penalty, fold,
outcome, ...].

Its outcomes are expected events, several for each row, and its loss is Poisson's. All folds, penalties and outcomes are
one batch of matrices, whose axes are [penalty, fold, outcome, ...].
"""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from sklearn.base import BaseEstimator
from torch import Tensor

from torchtmle.compute.numerics import blocks, exp_in_place, quotient, solved_by_factor
from torchtmle.errors import TorchTMLEWarning, check_choice, suggests_keywords
from torchtmle.learners.additive.model import Splines
from torchtmle.learners.inputs import Scaler

_MOST_COLUMNS, _MOST_PATTERNS = 20, 64
# One product is admitted for so many rows.
_ROWS_PER_PRODUCT, _MOST_PRODUCTS = 30, 40
# The prior variance of a standardised line's coefficient, and the candidates for any other term's.
_LINE_VARIANCE, _OTHER_VARIANCES = 0.1, (0.01, 0.0005)
_MOST_STEPS = 100
_LARGEST_LOG = 10.0


@dataclass(frozen=True, eq=False)
class Outcomes:
    """One regression's data: the histories `values` [row, column], with each row's `arm`, `weights` and `folds`.

    `events` [outcome, row] are the pseudo-outcomes: the events expected after the window. `offset` has those that the
    pooled hazard of the row's arm expects.
    """

    values: Tensor
    arm: Tensor
    arms: int
    weights: Tensor
    folds: Tensor
    events: Tensor
    offset: Tensor

    @cached_property
    def by_fold(self) -> list[Tensor]:
        """The rows of each fold."""
        return [(self.folds == fold).nonzero()[:, 0] for fold in self.folds.unique()]

    def out_of_fold(self, beta: Tensor, terms: Tensor) -> Tensor:
        """Compute log factors [..., outcome, row], each row by its own fold's `beta` [..., fold, outcome, term].

        A `beta` with a single fold serves for all rows.
        """
        logs = terms.new_empty(*beta.shape[:-3], *self.events.shape)
        for fold, rows in enumerate(self.by_fold):
            logs[..., rows] = beta[..., fold % beta.shape[-3], :, :] @ terms[rows].T
        return logs

    # Each design extends the one before, so the learners of a library share these.
    @cached_property
    def lines(self) -> Fits:
        return Fits(Design.of_lines(self), self, _OTHER_VARIANCES[:1])

    @cached_property
    def curves(self) -> Fits:
        return Fits(self.lines.design.with_curves(self), self, _OTHER_VARIANCES, self.lines)

    @cached_property
    def products(self) -> Fits:
        first = Fits(self.curves.design.with_products(self, self.curves), self, _OTHER_VARIANCES[:1], self.curves)
        return Fits(first.design.with_link(self, first), self, _OTHER_VARIANCES, first)


class HistoryRegression(BaseEstimator):
    """A log-linear model for the sequential regression: the hazards after a window, given the history at its start.

    Parameters
    ----------
    terms
        "lines" has one in each column, which may differ by arm. "curves" adds a curve in each, and a level for each
        pattern of the discrete columns. "products" adds the products of two columns that the residuals point to, by
        arm, and a curve in the whole prediction.
    """

    @suggests_keywords
    def __init__(self, terms: str = "products") -> None:
        self.terms = terms

    def check_settings(self) -> None:
        check_choice("terms", self.terms, ["lines", "curves", "products"])

    def fit_folds(self, outcomes: Outcomes, folded: bool) -> LogLinear:
        """Fit without each fold, under the penalty with the least held-out loss; or, unless `folded`, to all rows."""
        fits: Fits = getattr(outcomes, self.terms)
        beta = fits.without_each_fold(outcomes) if folded else fits.beta[:1]
        logs = outcomes.out_of_fold(beta, fits.terms).clamp_(-_LARGEST_LOG, _LARGEST_LOG)
        factors = logs.exp()
        best = ((outcomes.offset * factors - outcomes.events * logs).sum(1) @ outcomes.weights).argmin()
        return LogLinear(fits.design, beta[best], factors[best].clone())


@dataclass(frozen=True, eq=False)
class Design:
    """The terms of a regression: a level for each arm, lines in some `columns`, and any curves and products.

    Attributes
    ----------
    few, patterns
        The columns with few levels, and their [pattern, column].
    pairs
        [product, 2]: the factors, which are numbered as the lines and then the lines by arm.
    score, link
        [term]: a standardised combination of all the other terms; and the curve in it.
    """

    arms: int
    columns: Tensor
    scaler: Scaler
    curves: Splines | None = None
    few: Tensor | None = None
    patterns: Tensor | None = None
    pairs: Tensor | None = None
    score: tuple[Tensor, Scaler] | None = None
    link: Splines | None = None

    @classmethod
    def of_lines(cls, outcomes: Outcomes) -> Design:
        """Make a design of lines alone. Of many columns, it keeps those most correlated with some outcome."""
        values, weights = outcomes.values, outcomes.weights
        residual = (outcomes.events - outcomes.offset).T
        strength = ((Scaler.fit(values, weights)(values).T * weights) @ Scaler.fit(residual, weights)(residual)).abs()
        varying = int((values.amax(0) > values.amin(0)).sum())
        columns = strength.amax(1).argsort(descending=True, stable=True)[: min(max(varying, 1), _MOST_COLUMNS)]
        return cls(
            outcomes.arms, columns.sort().values, Scaler.within_fences(values[:, columns.sort().values], weights)
        )

    def with_curves(self, outcomes: Outcomes) -> Design:
        values = outcomes.values[:, self.columns]
        few = ((values.sort(0).values.diff(dim=0) > 0).sum(0) < 8).nonzero()[:, 0]
        patterns = _distinct_rows(values[:, few]) if len(few) > 1 else values[:0, few]
        patterns = patterns if len(patterns) <= min(_MOST_PATTERNS, len(values) // 30) else patterns[:0]
        return replace(self, curves=Splines.fit(self.scaler(values)), few=few, patterns=patterns)

    def with_products(self, outcomes: Outcomes, without: Fits) -> Design:
        """Add the products with the largest score statistics, for the residuals of the fit `without` them."""
        fitted = _factor(without.beta[0, 0] @ without.terms.T) * outcomes.offset
        residual = (outcomes.events - fitted) * outcomes.weights
        residual = quotient(residual, residual.square().sum(1, keepdim=True).sqrt()).sum(0)
        factors, count = self._factors(outcomes.values, outcomes.arm), len(self.columns)
        lines = factors[:, :count]
        strength = quotient(((lines.T * residual) @ factors).square(), (lines.T * residual).square() @ factors.square())
        first, second = (torch.arange(size, device=lines.device) for size in strength.shape)
        pairs = (first[:, None] <= second % count).nonzero()
        best = strength[pairs[:, 0], pairs[:, 1]].argsort(descending=True, stable=True)
        return replace(self, pairs=pairs[best[: min(_MOST_PRODUCTS, len(lines) // _ROWS_PER_PRODUCT)]])

    def with_link(self, outcomes: Outcomes, without: Fits) -> Design:
        """Add a curve in the mean log factor of the fit `without` it, since a log link is seldom exactly right."""
        direction = outcomes.events.sum(1) @ without.beta[0, 0]
        score = (without.terms @ direction)[:, None]
        scaler = Scaler.within_fences(score, outcomes.weights)
        return replace(self, score=(direction, scaler), link=Splines.fit(scaler(score)))

    def __call__(self, values: Tensor, arm: Tensor) -> Tensor:
        """Evaluate the terms [row, term]: the arms' levels, the lines, and then the rest."""
        in_arm, lines = self._in_arm(arm), self.scaler(values[:, self.columns])
        terms = [in_arm, lines, _by_arm(lines, in_arm)]
        if self.curves is not None and self.patterns is not None:
            in_pattern = (values[:, None, self.columns[self.few]] == self.patterns).all(2)
            terms += [self.curves(lines)[..., -2:].flatten(1), (in_arm[:, :, None] * in_pattern[:, None]).flatten(1)]
        if self.pairs is not None:
            factors = self._factors(values, arm)
            terms.append(factors[:, self.pairs[:, 0]] * factors[:, self.pairs[:, 1]])
        design = torch.cat(terms, 1)
        if self.score is None or self.link is None:
            return design
        direction, scaler = self.score
        bends = self.link(scaler(design @ direction[:, None])).flatten(1)
        return torch.cat([design, bends, _by_arm(bends, in_arm)], 1)

    def _in_arm(self, arm: Tensor) -> Tensor:
        return torch.nn.functional.one_hot(arm, self.arms).double()

    def _factors(self, values: Tensor, arm: Tensor) -> Tensor:
        """Return the products' factors, held within 3 standard deviations lest a few rows decide a coefficient."""
        lines = self.scaler(values[:, self.columns]).clamp(-3, 3)
        return torch.cat([lines, _by_arm(lines, self._in_arm(arm))], 1)


def _distinct_rows(values: Tensor) -> Tensor:
    """Return the distinct rows, as `values.unique(dim=0)` does but more quickly."""
    codes = torch.zeros_like(values[:, 0], dtype=torch.long)
    for column in values.T:
        levels, code = column.unique(return_inverse=True)
        codes = codes * len(levels) + code
    distinct, place = codes.unique(return_inverse=True)
    return values.new_empty(len(distinct), values.shape[1]).index_copy_(0, place, values)


def _by_arm(terms: Tensor, in_arm: Tensor) -> Tensor:
    """Multiply `terms` by orthonormal contrasts, which treat all arms alike. The result is [row, contrast x term]."""
    arms = in_arm.shape[1]
    contrasts = torch.linalg.eigh(torch.eye(arms).to(in_arm) - 1 / arms)[1][:, 1:]
    return ((in_arm @ contrasts)[:, :, None] * terms[:, None]).flatten(1)


@dataclass(frozen=True, eq=False)
class LogLinear:
    """A fitted regression, with the coefficients `beta` [fold, outcome, term].

    `held_out` [outcome, row] has each row's factor on the pooled hazard, from the fit without its fold.
    """

    design: Design
    beta: Tensor
    held_out: Tensor

    def predict(self, values: Tensor, arm: Tensor) -> Tensor:
        """Predict the factor on the pooled hazard [fold, outcome, row]."""
        return _factor(self.beta @ self.design(values, arm).T)


def _factor(logs: Tensor) -> Tensor:
    return exp_in_place(logs.clamp(-_LARGEST_LOG, _LARGEST_LOG))


class Fits:
    """The ridge-penalised Poisson fits of one design, one for each prior variance of the terms that are not lines.

    Fitted events are close to the expected ones, so these give a Hessian that serves for every step. The fits of a
    `smaller` design, whose terms come first in this one, have a part of it.

    Attributes
    ----------
    terms, grams
        [row, term], and [fold, outcome, term, term]: each fold's part of the Hessian.
    beta
        [penalty, 1, outcome, term]: the fits to all rows.
    """

    def __init__(
        self, design: Design, outcomes: Outcomes, variances: tuple[float, ...], smaller: Fits | None = None
    ) -> None:
        self.design, self.terms = design, design(outcomes.values, outcomes.arm)
        terms, events, offset, weights = self.terms, outcomes.events, outcomes.offset, outcomes.weights
        variance = terms.new_tensor(variances)[:, None].repeat(1, terms.shape[1])
        variance[:, : design.arms + len(design.columns)] = _LINE_VARIANCE
        variance[:, : design.arms] = 1e6
        # Expected events scatter far less than counts do, so the prior weighs that much less.
        dispersion = quotient((events - offset).square() @ weights, offset @ weights).clamp(1e-4, 1)
        self._precision = (dispersion[:, None] / variance[:, None])[:, None]

        smoothed = (0.9 * events + 0.1 * offset) * weights
        known = terms.new_zeros(len(outcomes.by_fold), len(events), 0, 0) if smaller is None else smaller.grams
        self.grams: Tensor = torch.stack(
            [_gram(terms[rows], smoothed[:, rows], part) for rows, part in zip(outcomes.by_fold, known, strict=True)]
        )
        loss = _PenalisedLoss(terms, outcomes, weights[None], self.grams.sum(0, keepdim=True), self._precision)
        # Least squares on the logs is a start that is right where the outcomes have little noise.
        logs = quotient(smoothed, offset * weights).clamp_min(0.1).log()
        self.beta = loss.minimised(loss.solved(((smoothed * logs) @ terms)[None, None]))

    def without_each_fold(self, outcomes: Outcomes) -> Tensor:
        """Refit without each fold, as [penalty, fold, outcome, term]. One Newton step from `beta` all but does it."""
        training = outcomes.weights * (outcomes.folds != outcomes.folds.unique()[:, None])
        loss = _PenalisedLoss(self.terms, outcomes, training, self.grams.sum(0) - self.grams, self._precision)
        residual = (outcomes.offset * _factor(self.beta @ self.terms.T) - outcomes.events) * outcomes.weights
        step = loss.solved(torch.cat([residual[..., rows] @ self.terms[rows] for rows in outcomes.by_fold], 1))
        return loss.minimised(self.beta + step)


class _PenalisedLoss:
    """The penalised Poisson loss of fits with the weights `training` [fold, row].

    Its Hessian is about `grams` + `precision`.
    """

    def __init__(self, terms: Tensor, outcomes: Outcomes, training: Tensor, grams: Tensor, precision: Tensor) -> None:
        self._terms, self._precision = terms, precision
        self._events, self._offset = outcomes.events * training[:, None], outcomes.offset * training[:, None]
        self._factor = torch.linalg.cholesky(grams + precision.diag_embed())

    def solved(self, right: Tensor) -> Tensor:
        return solved_by_factor(self._factor, right)

    def minimised(self, beta: Tensor) -> Tensor:
        """Minimise the loss by conjugate gradients from `beta`, with the approximate Hessian as the preconditioner."""
        terms, events, offset, precision = self._terms, self._events, self._offset, self._precision
        logs, step, newton, gradient = beta @ terms.T, *torch.zeros_like(beta).expand(3, *beta.shape)
        constant, enough = events @ terms, 1e-6 * events.sum(2) + 1e-12
        for _ in range(_MOST_STEPS):
            before, last_gain, mean = gradient, (newton * gradient).sum(-1), _factor(logs).mul_(offset)
            gradient = mean @ terms - constant + precision * beta
            newton = self.solved(gradient)
            if ((newton * gradient).sum(-1) <= enough).all():
                return beta - newton
            step = quotient((newton * (gradient - before)).sum(-1), last_gain).clamp(0, 1)[..., None] * step - newton
            change = step @ terms.T
            curvature = (mean * change.square()).sum(-1) + (precision * step.square()).sum(-1)
            # While no log factor moves by more than 1, the quadratic approximation cannot raise the loss.
            size = quotient(-(gradient * step).sum(-1), curvature)[..., None]
            size = size / (size * change * (mean > 0)).amax(-1, keepdim=True).clamp_min(1)
            beta, logs = beta + size * step, logs.addcmul_(size, change)
        warnings.warn(f"did not converge in {_MOST_STEPS} steps", TorchTMLEWarning, stacklevel=2)
        return beta


def _gram(terms: Tensor, curvature: Tensor, known: Tensor) -> Tensor:
    """Sum `curvature` [outcome, row] times the products of the `terms` [row, term], as [outcome, term, term].

    The sums among the first terms are `known`.
    """
    old, count = known.shape[1], terms.shape[1]
    new = terms.new_zeros(len(curvature), count - old, count)
    for rows in blocks(len(terms), new[..., 0].numel() + 1):
        new.flatten(0, 1).addmm_((curvature[:, None, rows] * terms[rows, old:].T).flatten(0, 1), terms[rows])
    return torch.cat([torch.cat([known, new[..., :old].mT], 2), new], 1)
