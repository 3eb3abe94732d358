"""Newton's method for a smooth likelihood with a normal prior, and the profile likelihood of proportional hazards."""

from __future__ import annotations

import math
import warnings
from typing import Protocol

import torch
from torch import Tensor

from torchtmle.compute.numerics import blocks, halved_until
from torchtmle.errors import TorchTMLEWarning
from torchtmle.survival.pieces import Pieces
from torchtmle.survival.risk_sets import HazardSample

_MAX_STEPS = 60


class Likelihood(Protocol):
    """A negative log likelihood in the coefficients `beta` of a design. `size` is its weighted number of outcomes."""

    size: float

    def loss(self, beta: Tensor) -> float: ...

    def derivatives(self, beta: Tensor) -> tuple[Tensor, Tensor]:
        """The gradient and the Hessian."""

    def residuals(self, beta: Tensor) -> tuple[Tensor, Tensor]:
        """Return the observed less the expected outcomes [subject], and their variance [subject], both weighted."""


def maximise(likelihood: Likelihood, precision: Tensor, guess: Tensor | None = None) -> Tensor:
    """Find the coefficients that minimise `loss + sum(precision * beta**2) / 2`, from `guess` if that beats 0."""
    beta = torch.zeros_like(precision)
    if guess is not None and likelihood.loss(beta) > likelihood.loss(guess) + float(precision @ guess.square()) / 2:
        beta = guess
    for _ in range(_MAX_STEPS):
        gradient, hessian = likelihood.derivatives(beta)
        gradient = gradient + precision * beta
        step = -torch.linalg.solve(hessian + precision.diag(), gradient)
        # Newton's method squares the error, so this last step leaves next to none.
        if -float(step @ gradient) <= 1e-7 * likelihood.size:
            return beta + step
        beta = descend(likelihood, precision, beta, step)
    warnings.warn(f"did not converge in {_MAX_STEPS} Newton steps", TorchTMLEWarning, stacklevel=3)
    return beta


def descend(likelihood: Likelihood, precision: Tensor, beta: Tensor, step: Tensor) -> Tensor:
    """Return `beta + step`, with the step halved until the penalised loss does not rise."""

    def objective(point: Tensor) -> float:
        return likelihood.loss(point) + float(precision @ point.square()) / 2

    start = objective(beta)
    return beta + halved_until(lambda step: objective(beta + step) <= start, step)


class ProfileLikelihood:
    """The `Likelihood` of proportional hazards in `design` [subject, term], with each piece's rate profiled out."""

    def __init__(self, sample: HazardSample, design: Tensor, pieces: Pieces) -> None:
        # Sums by cell are quickest with each term's values side by side.
        self.sample, self.design, self.pieces = sample, design.T.contiguous().T, pieces
        self.events = pieces.total(sample.cell_events)
        self.size = float(self.events.sum())
        self._observed = (sample.weights * sample.had_event) @ design
        self._is_exposed = pieces.total(sample.sum_at_risk(sample.weights) * pieces.mass) * self.events > 0
        self._blocks = [(rows, sample.poisson[rows]) for rows in blocks(*design.shape)]
        self._latest: tuple[Tensor, Tensor, Tensor] | None = None

    def baseline(self, beta: Tensor) -> Tensor:
        """Return the increments [cell] of the baseline hazard that is best for the coefficients `beta`."""
        return (self.events / self._at(beta)[1])[self.pieces.of_cell] * self.pieces.mass

    def loss(self, beta: Tensor) -> float:
        exposed = self._at(beta)[1]
        # Far from the maximum a few rows dwarf the rest, and rounding can then wipe out a piece's exposure.
        if (exposed[self._is_exposed] <= 1e-300).any():
            return math.inf
        return float(self.events @ exposed.log() - self._observed @ beta)

    def residuals(self, beta: Tensor) -> tuple[Tensor, Tensor]:
        expected = self._expected(beta)
        return self.sample.weights * self.sample.had_event - expected, expected

    def derivatives(self, beta: Tensor) -> tuple[Tensor, Tensor]:
        (relative, exposed), expected = self._at(beta), self._expected(beta)
        means, hessian = beta.new_zeros(self.pieces.count, len(beta)), beta.new_zeros(len(beta), len(beta))
        for rows, follow_up in self._blocks:
            design = self.design[rows]
            by_cell = follow_up.sum_at_risk(design * relative[rows, None])
            means += self.pieces.total(by_cell * self.pieces.mass[:, None]) / exposed[:, None]
            hessian.addmm_(design.T * expected[rows], design)
        return expected @ self.design - self._observed, hessian - (means.T * self.events) @ means

    def _expected(self, beta: Tensor) -> Tensor:
        return self._at(beta)[0] * self.sample.expected_events(self.baseline(beta))

    def _at(self, beta: Tensor) -> tuple[Tensor, Tensor]:
        """Return the weighted relative hazards [subject] and their exposure [piece], cached for the latest `beta`."""
        if self._latest is None or not self._latest[0].equal(beta):
            relative = (self.design @ beta).exp_().mul_(self.sample.weights)
            exposed = self.pieces.total(self.sample.sum_at_risk(relative) * self.pieces.mass).clamp_min(1e-300)
            self._latest = beta, relative, exposed
        return self._latest[1:]
