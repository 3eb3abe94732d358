"""Sequential regression: each window's curves go on as the next window's are expected to (docs/method.md, equation 19).

M_k is fitted as hazards, so that one regression serves every target, and its curves are monotone and within range. The
pseudo-outcome is a subject's expected events and exposure from the next window on, and the loss is Poisson's on those.
"""

from __future__ import annotations

import warnings
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchtmle.compute.numerics import halved_until, quotient
from torchtmle.errors import TorchTMLEWarning
from torchtmle.hazards.cells import Grid
from torchtmle.hazards.curves import within_one
from torchtmle.hazards.linear import PlainCurves
from torchtmle.learners.features import Scaler, fences
from torchtmle.learners.sample import HazardSample, RiskSet, RiskSets
from torchtmle.nuisances.tasks import LARGEST_INCREMENT

_MOST_COLUMNS = 20
_MOST_PATTERNS = 64
# The prior variances of a standardised line's coefficient, and of a curve's or a product's.
_LINE_VARIANCE, _CURVE_VARIANCE = 0.1, 0.01
_MOST_STEPS = 30


@dataclass(frozen=True, eq=False)
class PseudoOutcome:
    """What a window's curves expect of some subjects: `events` [row, cause, cell] and `exposure` [row, cell]."""

    events: Tensor
    exposure: Tensor

    @classmethod
    def of(cls, hazard: Tensor, grid: Grid) -> PseudoOutcome:
        curves = PlainCurves.of(hazard, grid)
        return cls(curves.chances(), curves.exposure)

    @classmethod
    def zeros(cls, rows: int, causes: int, cells: int, like: Tensor) -> PseudoOutcome:
        return cls(like.new_zeros(rows, causes, cells), like.new_zeros(rows, cells))

    def __getitem__(self, rows: Tensor | np.ndarray | slice) -> PseudoOutcome:
        return PseudoOutcome(self.events[rows], self.exposure[rows])

    def __setitem__(self, rows: np.ndarray | slice, other: PseudoOutcome) -> None:
        self.events[rows], self.exposure[rows] = other.events, other.exposure


def regress_backwards(
    within: list[Tensor], events: RiskSet, risk_sets: RiskSets, cross_fit: bool
) -> tuple[Tensor, list[Tensor], list[Regression]]:
    """The hazards from baseline and from each later window, as in `InitialFit`, and the first window's regressions.

    `within` has each window's hazards in its own cells, [arm, subject, cause, cell], and is used up.
    """
    cohort, timeline, grid = risk_sets.cohort, risk_sets.timeline, risk_sets.grid
    edges, hazard = timeline.first_cells(grid), within.pop()
    later: list[Tensor] = []
    models: list[Regression] = []
    for window in reversed(range(len(within))):
        following, first = timeline.subjects(window + 1), edges[window + 1]
        own_arm = hazard[cohort.arm[following], np.arange(len(following))]
        later.insert(0, torch.nn.functional.pad(own_arm, (first, 0)))
        hazard = within.pop()
        if first < len(grid):
            entered, remaining = cohort.has_entered(timeline.starts[window + 1])[following], grid.from_cell(first)
            outcome = PseudoOutcome.of(within_one(own_arm[entered].double(), remaining), remaining)
            sample = events.sample[events.place[events.rows.start == timeline.starts[window]]]
            goes_on = np.searchsorted(timeline.subjects(window), following[entered])
            # What is known now says most about the next window, and less about each after it.
            piece = np.searchsorted(edges[window + 2 : window + 4], np.arange(first, len(grid)), "right")
            hazard, models = _continued(hazard, sample, goes_on, outcome, piece, cross_fit)
    return hazard, later, models


def _continued(
    within: Tensor,
    sample: HazardSample,
    goes_on: np.ndarray,
    outcome: PseudoOutcome,
    piece: np.ndarray,
    cross_fit: bool,
) -> tuple[Tensor, list[Regression]]:
    """`within` with M_k after it, and a model for each fold. The `outcome` is that of the rows `goes_on`."""
    rows, pieces = torch.as_tensor(goes_on, device=within.device), torch.as_tensor(piece, device=within.device)
    values = regressors(sample.features[:, sample.layout.indicators :], within)
    arm, folds = sample.layout.arm(sample.features), sample.folds if cross_fit else torch.zeros_like(sample.folds)
    later, models = within.new_empty(*within.shape[:3], len(piece)), []
    for fold in folds.unique():
        training = folds[rows] != fold
        # Without cross-fitting, or with all who are left in one fold, there is no other fold to learn from.
        training = training if training.any() else ~training
        used, weights = rows[training], sample.weights[rows[training]]
        model = Regression.fit(values[arm[used], used], arm[used], len(within), weights, outcome[training], pieces)
        later[:, folds == fold] = model.predict(values[:, folds == fold]).to(later.dtype)
        models.append(model)
    return torch.cat([within, later], 3), models


def regressors(covariates: Tensor, within: Tensor) -> Tensor:
    """[arm, row, column]: `covariates` and the window's own log hazards, which carry what the super learner found."""
    return torch.cat([covariates.expand(len(within), -1, -1), within.sum(3).double().clamp_min(1e-6).log()], 2)


@dataclass(frozen=True, eq=False)
class Design:
    """Lines in some `columns`, squares of those that are `curved`, and each arm's own level and lines.

    If the columns with `few` levels have few `patterns` [pattern, column] between them, each has a level in each arm.
    """

    arms: int
    columns: Tensor
    scaler: Scaler
    curved: Tensor
    patterns: Tensor
    few: Tensor

    @classmethod
    def fit(cls, values: Tensor, arms: int, risk: Tensor, weights: Tensor) -> Design:
        """Of many columns in `values` [row, column], those are kept that go most with a cause's `risk` [row, cause]."""
        standard = Scaler.fit(values, weights)(values)
        strength = ((standard.T * weights) @ Scaler.fit(risk, weights)(risk)).abs().amax(1)
        columns = strength.argsort(descending=True, stable=True)[:_MOST_COLUMNS].sort().values
        values = values[:, columns]
        levels = (values.sort(0).values.diff(dim=0) > 0).sum(0) + 1
        few = (levels <= 8).nonzero()[:, 0]
        patterns = values[:, few].unique(dim=0) if len(few) > 1 else values[:0, few]
        patterns = patterns if len(patterns) <= min(_MOST_PATTERNS, len(values) // 30) else patterns[:0]
        scaler = Scaler.fit(values.clamp(*fences(values)), weights)
        return cls(arms, columns, scaler, levels > 2, patterns, few)

    def __call__(self, values: Tensor, arm: Tensor) -> tuple[Tensor, Tensor]:
        """The design [row, term], and each term's prior variance."""
        values = values[:, self.columns]
        lines, in_arm = self.scaler(values), (arm[:, None] == torch.arange(self.arms, device=arm.device)).double()
        squares = lines[:, self.curved].clamp(-3, 3).square() - 1
        in_pattern = (values[:, None, self.few] == self.patterns).all(2)
        by_arm = (in_arm[:, :, None] * torch.cat([lines, in_pattern], 1)[:, None]).flatten(1)
        parts = {1e6: in_arm, _LINE_VARIANCE: lines, _CURVE_VARIANCE: torch.cat([squares, by_arm], 1)}
        variances = [part.new_full(part.shape[1:], variance) for variance, part in parts.items()]
        return torch.cat(list(parts.values()), 1), torch.cat(variances)


@dataclass(frozen=True, eq=False)
class Regression:
    """Each arm's `pooled` hazard [arm, cause, cell], times a log-linear factor for each cause and piece of time.

    `beta` is [cause, piece, term], and `piece` [cell] numbers the pieces.
    """

    design: Design
    pooled: Tensor
    piece: Tensor
    beta: Tensor

    @classmethod
    def fit(
        cls, values: Tensor, arm: Tensor, arms: int, weights: Tensor, outcome: PseudoOutcome, piece: Tensor
    ) -> Regression:
        """`values` is [row, column], and `arm` and `weights` are [row]."""
        # An arm with nobody left takes the hazard of all arms together.
        in_arm = ((arm == torch.arange(arms, device=arm.device)[:, None]) + 1e-9) * weights.double()
        pooled = torch.tensordot(in_arm, outcome.events, 1) / (in_arm @ outcome.exposure).clamp_min(1e-300)[:, None]
        in_piece = torch.nn.functional.one_hot(piece).double()
        events, offset = outcome.events @ in_piece, (outcome.exposure[:, None] * pooled[arm]) @ in_piece
        design = Design.fit(values, arms, events.sum(2), weights)
        beta = _quasi_poisson(*design(values, arm), weights, events.flatten(1).T, offset.flatten(1).T)
        return cls(design, pooled, piece, beta.unflatten(0, events.shape[1:]))

    def predict(self, values: Tensor) -> Tensor:
        """[arm, row, cause, cell], from `regressors`."""
        designs = [self.design(own, self.piece.new_full((len(own),), arm))[0] for arm, own in enumerate(values)]
        factor = torch.einsum("ait,jpt->aijp", torch.stack(designs), self.beta).clamp(-10, 10).exp()
        return (factor[..., self.piece] * self.pooled[:, None]).clamp_max(LARGEST_INCREMENT)


def _quasi_poisson(design: Tensor, variance: Tensor, weights: Tensor, events: Tensor, offset: Tensor) -> Tensor:
    """[outcome, term], by Newton's method for all outcomes at once. `events` and `offset` are [outcome, row]."""
    events, offset = events * weights, offset * weights
    # Expected events scatter far less than counts do, so the prior weighs that much less.
    dispersion = quotient((events - offset).square().sum(1), (offset * weights).sum(1))
    precision = dispersion.clamp(1e-3, 1)[:, None] / variance

    def loss(beta: Tensor) -> Tensor:
        log_factor = beta @ design.T
        return (offset * log_factor.exp() - events * log_factor).sum(1) + (precision * beta.square()).sum(1) / 2

    def descend(beta: Tensor, step: Tensor) -> Tensor:
        start = loss(beta)
        return beta + halved_until(lambda step: loss(beta + step) <= start + 1e-12, step)

    beta = torch.zeros_like(precision)
    for _ in range(_MOST_STEPS):
        mean = offset * (beta @ design.T).exp()
        gradient = (mean - events) @ design + precision * beta
        hessian = torch.stack([(design.T * own) @ design for own in mean]) + precision.diag_embed()
        step = -torch.linalg.solve(hessian, gradient)
        if (-(step * gradient).sum(1) <= 1e-4 * events.sum(1) + 1e-12).all():
            return beta + step
        beta = descend(beta, step)
    warnings.warn(f"did not converge in {_MOST_STEPS} Newton steps", TorchTMLEWarning, stacklevel=2)
    return beta
