"""HAL's loss for a binary outcome."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import softplus

from torchtmle.learners.hal.basis import Basis
from torchtmle.learners.hal.poisson import PoissonLoss


class LogisticLoss(PoissonLoss):
    """As `PoissonLoss` with one piece of time, but `expected` is a chance, and `outcome` [subject] is 0 or 1."""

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
        change, chance = change.double(), self.expected.double()
        return (chance * change.clamp(-30, 30).expm1()).log1p() - chance * change

    def _move(self, change: Tensor) -> None:
        self._logit = self._logit + change
        self.expected = self._logit.sigmoid()
