"""M_k: the regression of the next window's curves on the history at this one's (docs/method.md, equation 19).

It is fitted as hazards, so that one regression serves every target, and its curves are monotone and within range. The
outcome is a subject's expected events and exposure from the next landmark on, and the loss is Poisson's on those.
"""

from __future__ import annotations

import warnings
from dataclasses import dataclass

import torch
from torch import Tensor

from torchtmle.compute.numerics import halved_until, quotient
from torchtmle.errors import TorchTMLEWarning
from torchtmle.learners.features import Scaler, fences

_MOST_COLUMNS = 20
_MOST_PATTERNS = 64
# The prior variances of a standardised line's coefficient, and of a curve's or a product's.
_LINE_VARIANCE, _CURVE_VARIANCE = 0.1, 0.01
_MOST_STEPS = 30


@dataclass(frozen=True, eq=False)
class Expected:
    """What the next window's curves expect of some subjects: `events` [row, cause, cell], `exposure` [row, cell]."""

    events: Tensor
    exposure: Tensor

    def __getitem__(self, rows: Tensor) -> Expected:
        return Expected(self.events[rows], self.exposure[rows])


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
class OnwardHazard:
    """Each arm's `pooled` hazard [arm, cause, cell], times a log-linear factor for each cause and piece of time.

    `beta` is [cause, piece, term], and `piece` [cell] numbers the pieces.
    """

    design: Design
    pooled: Tensor
    piece: Tensor
    beta: Tensor

    @classmethod
    def fit(
        cls, values: Tensor, arm: Tensor, arms: int, weights: Tensor, outcome: Expected, piece: Tensor
    ) -> OnwardHazard:
        """`values` is [row, column], and `arm` and `weights` are [row]."""
        # An arm with nobody left takes the hazard of all arms together.
        in_arm = ((arm == torch.arange(arms, device=arm.device)[:, None]) + 1e-9) * weights.double()
        pooled = torch.tensordot(in_arm, outcome.events, 1) / (in_arm @ outcome.exposure).clamp_min(1e-300)[:, None]
        in_piece = torch.nn.functional.one_hot(piece).double()
        events, offset = outcome.events @ in_piece, (outcome.exposure[:, None] * pooled[arm]) @ in_piece
        design = Design.fit(values, arms, events.sum(2), weights)
        beta = _quasi_poisson(*design(values, arm), weights, events.flatten(1).T, offset.flatten(1).T)
        return cls(design, pooled, piece, beta.unflatten(0, events.shape[1:]))

    def predict(self, values: Tensor, arm: Tensor) -> Tensor:
        """[row, cause, cell]"""
        log_factor = torch.einsum("it,jpt->ijp", self.design(values, arm)[0], self.beta)
        return log_factor.clamp(-10, 10).exp()[..., self.piece] * self.pooled[arm]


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
