"""Proximal Newton steps on a working set, down a path of penalties, for all folds at once."""

from __future__ import annotations

import torch
from torch import Tensor

from torchtmle.learners.hal.poisson import PoissonLoss
from torchtmle.learners.hal.quadratic import lasso_step

_MAX_STEPS = 50
# The largest KKT violation, as a share of the penalty.
_TOLERANCE = 1e-3


class PathSolver:
    """Minimises `loss + penalty * sum(|beta|)`, the intercept unpenalised, each time from the last solution."""

    def __init__(self, loss: PoissonLoss) -> None:
        self.loss = loss
        self.gradient = loss.gradient()
        self._previous = self.gradient

    @property
    def largest_penalty(self) -> float:
        """At the start, the penalty at which the first basis enters."""
        return float(self.gradient.abs().max())

    def solve(self, penalty: float) -> bool:
        """Whether every fit met its KKT conditions."""
        loss = self.loss
        penalties = torch.full_like(loss.beta, penalty)
        penalties[:, 0] = 0
        # Gradients are close to linear along the path, which tells the bases that are about to enter.
        ahead = (2 * self.gradient - self._previous).abs()
        self._previous = self.gradient
        chosen, hessian, last = None, None, torch.inf
        for _ in range(_MAX_STEPS):
            violation = kkt_violation(loss.beta, self.gradient, penalties)
            worst = float(violation.max())
            if worst <= _TOLERANCE * penalty + 1e-8:
                return True
            # The Hessian is the costly part. It is kept while it covers the violators and gives fast progress.
            if chosen is None or hessian is None or worst > 0.5 * last or _outside(violation, chosen) > 0.5 * worst:
                chosen = self._working_set(ahead if chosen is None else self.gradient.abs(), violation, penalty)
                hessian, worst = loss.hessian(chosen), torch.inf
            last = worst
            parts = (values.gather(1, chosen) for values in (self.gradient, loss.beta, penalties))
            proposal = loss.beta.scatter(1, chosen, lasso_step(hessian, *parts))
            step = proposal - loss.beta
            loss.descend(step, (self.gradient * step + penalties * (proposal.abs() - loss.beta.abs())).sum(1))
            self.gradient = loss.gradient()
        return False

    def _working_set(self, promise: Tensor, violation: Tensor, penalty: float) -> Tensor:
        """[fit, k]: the nonzero coefficients, and the most promising of the others."""
        active = self.loss.beta != 0
        active[:, 0] = True
        count = int(active.sum(1).max())
        size = min(promise.shape[1], count + max(24, count // 3))
        return torch.where(active, torch.inf, promise).topk(size, sorted=False).indices


def kkt_violation(beta: Tensor, gradient: Tensor, penalties: Tensor) -> Tensor:
    """How far each coefficient's subgradient is from holding 0."""
    return torch.where(beta != 0, (gradient + penalties * beta.sign()).abs(), (gradient.abs() - penalties).clamp_min(0))


def _outside(violation: Tensor, chosen: Tensor) -> float:
    return float(violation.scatter(1, chosen, 0.0).max())
