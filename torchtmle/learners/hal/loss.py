"""HAL's Poisson and logistic losses, for several weightings of one sample at once (docs/method.md, equation 9).

Subjects are never expanded to subjects x pieces rows. The large tensors are float32; differences are formed before
they are summed, so that nothing cancels.
"""

from __future__ import annotations

from itertools import product

import torch
from torch import Tensor
from torch.nn.functional import softplus

from torchtmle.compute.numerics import blocks, exp_in_place, quotient
from torchtmle.learners.hal.basis import Basis

# Rows of the Hessian that are worked out together.
_BAND = 64


class PoissonLoss:
    """The loss of each of several fits, at their current coefficients `beta` [fit, coefficient].

    Parameters
    ----------
    design
        The basis's terms [term, subject].
    exposure, events
        [fit, piece, subject], or with one row for all fits; and [piece, subject].
    weights
        [fit, subject]; each row adds to 1, and is 0 for the subjects that the fit holds out.
    """

    def __init__(self, basis: Basis, design: Tensor, exposure: Tensor, events: Tensor, weights: Tensor) -> None:
        self.basis, self.design = basis, design
        self.weights = weights.float()[:, None]
        self.events = events.float()
        self._validated: Tensor | None = None
        self._term, self.knots = basis.index()
        self._onwards = design.new_ones(basis.pieces, basis.pieces).triu()
        self.beta = weights.new_zeros(len(weights), len(basis))
        self._observed = self.weights[:, 0].double() @ events.sum(0).double()
        rate = quotient(self._observed, (weights * exposure.sum(1)).sum(1))
        self.beta[:, 0] = rate.clamp_min(1e-12).log()
        self.expected = (exposure * self.beta[:, :1, None].exp()).float()

    def project(self, values: Tensor) -> Tensor:
        """The sum over subjects and pieces of each basis times `values` [fit, piece, subject]."""
        return self.basis.project(values, self.design)

    def gradient(self) -> Tensor:
        return self.project((self.expected - self.events).mul_(self.weights))

    def hessian(self, chosen: Tensor) -> Tensor:
        """Compute the Hessian [fit, k, k] in the coefficients `chosen` [fit, k], whose `knots` must ascend.

        Two bases are both on from the later of their time knots, so each row is needed only up to the diagonal.
        """
        tails = self._onwards @ (self._curvature() * self.weights)
        piece, term, size = self.knots[chosen], self._term[chosen], chosen.shape[1]
        lower, bands = tails.new_zeros(len(chosen), size, size), blocks(size, 1, _BAND)
        for fit, rows in product(range(len(chosen)), blocks(tails.shape[2], size)):
            if not self.weights[fit, 0, rows].any():
                continue
            values = self.design[:, rows].index_select(0, term[fit])
            weighted = tails[fit, :, rows].index_select(0, piece[fit]).mul_(values)
            for band in bands:
                lower[fit, band, : band.stop].addmm_(weighted[band], values[: band.stop].T)
        return (lower.tril() + lower.tril(-1).mT).double()

    def descend(self, step: Tensor, slope: Tensor) -> None:
        """Move along `step`, halved for each fit until the objective falls; `slope` is its first-order change."""
        change = self.basis.log_rate(step, self.design)
        size = torch.ones_like(slope)
        for _ in range(30):
            curvature = (self._beyond_slope(change).sum(1) * self.weights[:, 0]).sum(1)
            too_far = (curvature > -0.9 * size * slope) & (slope < 0)
            if not too_far.any():
                break
            size = torch.where(too_far, size / 2, size)
            change *= torch.where(too_far, 0.5, 1.0)[:, None, None]
        self.beta = self.beta + size[:, None] * step
        self._move(change)

    def held_out(self, validation: Tensor) -> float:
        """The loss of all fits together, on the subjects with `validation` weights [fit, subject]."""
        if self._validated is None:
            self._validated = self.project(validation.float()[:, None] * self.events)
        return float((self.expected.sum(1) * validation).sum() - (self._validated * self.beta).sum())

    def _curvature(self) -> Tensor:
        return self.expected

    def _beyond_slope(self, change: Tensor) -> Tensor:
        """Bound what a `change` c in the log rate adds to the loss, beyond its first-order part.

        That is mu (e^c - 1 - c), which float32 would lose for a small c. By Taylor's theorem and the convexity of e^c
        it is at most mu c^2 (2 + e^c) / 6.
        """
        self._moved = exp_in_place(change.clamp_max(30)).mul_(self.expected)
        return self._moved.add(self.expected, alpha=2).mul_(change).mul_(change).div_(6)

    def _move(self, change: Tensor) -> None:
        """Update the expected events by the `change` in the log rate that `_beyond_slope` saw last.

        The intercept then goes to its exact minimum, where as many events are expected as were observed. Most of a
        Newton step's error lies there, so this saves steps.
        """
        expected = (self._moved.sum(1) * self.weights[:, 0]).sum(1, dtype=torch.float64)
        ratio = torch.where(self._observed > 0, quotient(self._observed, expected), 1.0).float()
        self.expected = self._moved.mul_(ratio[:, None, None])
        self.beta[:, 0] += ratio.double().log()


class LogisticLoss(PoissonLoss):
    """The log loss of a binary `outcome` [subject]. There is one piece of time, and `expected` is a probability."""

    def __init__(self, basis: Basis, design: Tensor, outcome: Tensor, weights: Tensor) -> None:
        super().__init__(basis, design, torch.ones_like(weights[:, None]), outcome[None], weights)
        self.beta[:, 0] = torch.logit(weights @ outcome, eps=1e-6)
        self._logit = basis.log_rate(self.beta, design)
        self.expected = self._logit.sigmoid()

    def held_out(self, validation: Tensor) -> float:
        return float(((softplus(self._logit) - self.events * self._logit)[:, 0] * validation).sum())

    def _curvature(self) -> Tensor:
        return self.expected * (1 - self.expected)

    def _beyond_slope(self, change: Tensor) -> Tensor:
        change, probability = change.double(), self.expected.double()
        return (probability * change.clamp(-30, 30).expm1()).log1p() - probability * change

    def _move(self, change: Tensor) -> None:
        self._logit = self._logit + change
        self.expected = self._logit.sigmoid()
