"""`HistoryRegression`: the learner of M, the outcomes after a window given the history at its start.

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

from torchtmle.compute.numerics import blocks, exp_in_place, quotient
from torchtmle.errors import TorchTMLEWarning, check_choice, suggests_keywords
from torchtmle.learners.additive.model import Curves
from torchtmle.learners.features import Scaler

_MOST_COLUMNS, _MOST_PATTERNS = 20, 64
# One product is admitted for so many rows.
_ROWS_PER_PRODUCT, _MOST_PRODUCTS = 30, 40
# The prior variance of a standardised line's coefficient, and the candidates for any other term's.
_LINE_VARIANCE, _OTHER_VARIANCES = 0.1, (0.01, 0.0005)
_MOST_STEPS = 100
_LARGEST_LOG = 10.0


@dataclass(frozen=True, eq=False)
class Outcomes:
    """Rows with their `values` [row, column], and their `arm`, `weights` and `folds` [row].

    `events` [outcome, row] are those expected, and `offset` those that the pooled hazard of the row's arm expects.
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
        """[..., outcome, row]: each row's `terms` times its own fold's `beta` [..., fold, outcome, term], or the one."""
        logs = terms.new_empty(*beta.shape[:-3], *self.events.shape)
        for fold, rows in enumerate(self.by_fold):
            logs[..., rows] = beta[..., fold % beta.shape[-3], :, :] @ terms[rows].T
        return logs


class HistoryRegression(BaseEstimator):
    """A log-linear model of the hazards after a window, given the history at its start.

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
        """A fit without each fold, under the penalty with the least held-out loss; or one fit to all rows."""
        design = Design.of_lines(outcomes)
        if self.terms == "lines":
            return _fitted(design, outcomes, folded, _OTHER_VARIANCES[:1])
        design = design.with_curves(outcomes)
        if self.terms == "products":
            design = design.with_products(outcomes, _fitted(design, outcomes, False, _OTHER_VARIANCES[:1]))
            design = design.with_link(outcomes, _fitted(design, outcomes, False, _OTHER_VARIANCES[:1]))
        return _fitted(design, outcomes, folded, _OTHER_VARIANCES if folded else _OTHER_VARIANCES[:1])


@dataclass(frozen=True, eq=False)
class Design:
    """Each arm's level, lines in some `columns`, and further terms.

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
    curves: Curves | None = None
    few: Tensor | None = None
    patterns: Tensor | None = None
    pairs: Tensor | None = None
    score: tuple[Tensor, Scaler] | None = None
    link: Curves | None = None

    @classmethod
    def of_lines(cls, outcomes: Outcomes) -> Design:
        """Of many columns, those are kept that go most with some outcome."""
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
        patterns = values[:, few].unique(dim=0) if len(few) > 1 else values[:0, few]
        patterns = patterns if len(patterns) <= min(_MOST_PATTERNS, len(values) // 30) else patterns[:0]
        return replace(self, curves=Curves.fit(self.scaler(values)), few=few, patterns=patterns)

    def with_products(self, outcomes: Outcomes, without: LogLinear) -> Design:
        """Those with the largest score statistics, for the residuals of the fit `without` them."""
        fitted = without.predict(outcomes.values, outcomes.arm)[0] * outcomes.offset
        residual = (outcomes.events - fitted) * outcomes.weights
        residual = quotient(residual, residual.square().sum(1, keepdim=True).sqrt()).sum(0)
        factors, count = self._factors(outcomes.values, outcomes.arm), len(self.columns)
        lines = factors[:, :count]
        strength = quotient(((lines.T * residual) @ factors).square(), (lines.T * residual).square() @ factors.square())
        first, second = (torch.arange(size, device=lines.device) for size in strength.shape)
        pairs = (first[:, None] <= second % count).nonzero()
        best = strength[pairs[:, 0], pairs[:, 1]].argsort(descending=True, stable=True)
        return replace(self, pairs=pairs[best[: min(_MOST_PRODUCTS, len(lines) // _ROWS_PER_PRODUCT)]])

    def with_link(self, outcomes: Outcomes, without: LogLinear) -> Design:
        """A curve in the mean log factor of the fit `without` it, since a log link is seldom exactly right."""
        direction = outcomes.events.sum(1) @ without.beta[0]
        score = (self(outcomes.values, outcomes.arm) @ direction)[:, None]
        scaler = Scaler.within_fences(score, outcomes.weights)
        return replace(self, score=(direction, scaler), link=Curves.fit(scaler(score)))

    def __call__(self, values: Tensor, arm: Tensor) -> Tensor:
        """[row, term]: the arms' levels, the lines, and then the rest."""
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
        """They are held within 3 standard deviations, or a few rows would decide a product's coefficient."""
        lines = self.scaler(values[:, self.columns]).clamp(-3, 3)
        return torch.cat([lines, _by_arm(lines, self._in_arm(arm))], 1)


def _by_arm(terms: Tensor, in_arm: Tensor) -> Tensor:
    """[row, contrast x term]: `terms` times orthonormal contrasts of the arms, which treat all arms alike."""
    arms = in_arm.shape[1]
    contrasts = torch.linalg.eigh(torch.eye(arms).to(in_arm) - 1 / arms)[1][:, 1:]
    return ((in_arm @ contrasts)[:, :, None] * terms[:, None]).flatten(1)


@dataclass(frozen=True, eq=False)
class LogLinear:
    """`beta` is [fold, outcome, term]."""

    design: Design
    beta: Tensor

    def predict(self, values: Tensor, arm: Tensor) -> Tensor:
        """[fold, outcome, row]: the factor on the pooled hazard."""
        return _factor(self.beta @ self.design(values, arm).T)

    def held_out(self, outcomes: Outcomes) -> Tensor:
        """[outcome, row]: the same for the rows that it was fitted to, each from the fit without it."""
        return _factor(outcomes.out_of_fold(self.beta, self.design(outcomes.values, outcomes.arm)))


def _factor(logs: Tensor) -> Tensor:
    return exp_in_place(logs.clamp(-_LARGEST_LOG, _LARGEST_LOG))


def _fitted(design: Design, outcomes: Outcomes, folded: bool, variances: tuple[float, ...]) -> LogLinear:
    terms, events, offset = design(outcomes.values, outcomes.arm), outcomes.events, outcomes.offset
    variance = terms.new_tensor(variances)[:, None].repeat(1, terms.shape[1])
    variance[:, : design.arms + len(design.columns)] = _LINE_VARIANCE
    variance[:, : design.arms] = 1e6
    # Expected events scatter far less than counts do, so the prior weighs that much less.
    dispersion = quotient((events - offset).square() @ outcomes.weights, offset @ outcomes.weights).clamp(1e-4, 1)
    beta = _quasi_poisson(terms, outcomes, folded, (dispersion[:, None] / variance[:, None])[:, None])
    if len(variances) == 1:
        return LogLinear(design, beta[0])
    logs = outcomes.out_of_fold(beta, terms).clamp(-_LARGEST_LOG, _LARGEST_LOG)
    return LogLinear(design, beta[((offset * logs.exp() - events * logs).sum(1) @ outcomes.weights).argmin()])


def _quasi_poisson(terms: Tensor, outcomes: Outcomes, folded: bool, precision: Tensor) -> Tensor:
    """[penalty, fold, outcome, term]: the least summed loss plus `precision` beta^2 / 2.

    Fitted events are close to the expected ones, so these give a Hessian that serves for every step. Leaving a fold
    out moves the fit to all rows but little, so one Newton step from there all but finds the fit without it.
    """
    smoothed = (0.9 * outcomes.events + 0.1 * outcomes.offset) * outcomes.weights
    grams = torch.stack([_gram(terms[rows], smoothed[:, rows]) for rows in outcomes.by_fold])
    whole = _Loss(terms, outcomes, outcomes.weights[None], grams.sum(0, keepdim=True), precision)
    # Least squares on the logs is a start that is right where the outcomes have little noise.
    logs = quotient(smoothed, outcomes.offset * outcomes.weights).clamp_min(0.1).log()
    beta = whole.minimised(whole.solved(((smoothed * logs) @ terms)[None, None]))
    if not folded:
        return beta
    training = outcomes.weights * (outcomes.folds != outcomes.folds.unique()[:, None])
    without = _Loss(terms, outcomes, training, grams.sum(0) - grams, precision)
    residual = (outcomes.offset * _factor(beta @ terms.T) - outcomes.events) * outcomes.weights
    step = without.solved(torch.cat([residual[..., rows] @ terms[rows] for rows in outcomes.by_fold], 1))
    return without.minimised(beta + step)


class _Loss:
    """That of each fit, whose weights are `training` [fold, row] and whose Hessian is about `grams` + `precision`."""

    def __init__(self, terms: Tensor, outcomes: Outcomes, training: Tensor, grams: Tensor, precision: Tensor) -> None:
        self._terms, self._precision = terms, precision
        self._events, self._offset = outcomes.events * training[:, None], outcomes.offset * training[:, None]
        self._factor = torch.linalg.cholesky(grams + precision.diag_embed())

    def solved(self, right: Tensor) -> Tensor:
        return torch.cholesky_solve(right[..., None], self._factor)[..., 0]

    def minimised(self, beta: Tensor) -> Tensor:
        """By conjugate gradients from `beta`, with that Hessian as the preconditioner."""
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


def _gram(terms: Tensor, curvature: Tensor) -> Tensor:
    """[outcome, term, term]: the sums of `curvature` [outcome, row] times the products of the `terms` [row, term]."""
    total = terms.new_zeros(len(curvature), terms.shape[1], terms.shape[1])
    for rows in blocks(len(terms), terms.shape[1]):
        for own, weights in zip(total, curvature[:, rows], strict=True):
            own.addmm_(terms[rows].T, terms[rows] * weights[:, None])
    return total
