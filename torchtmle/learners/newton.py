"""Newton's method for a smooth likelihood with a normal prior on its coefficients."""

from __future__ import annotations

import warnings
from typing import Protocol

import torch
from torch import Tensor

from torchtmle.compute.numerics import halved_until
from torchtmle.errors import TorchTMLEWarning

_MAX_STEPS = 60


class Likelihood(Protocol):
    """A negative log likelihood in the coefficients `beta` of a design. `size` is its weighted number of outcomes."""

    size: float

    def loss(self, beta: Tensor) -> float: ...

    def derivatives(self, beta: Tensor) -> tuple[Tensor, Tensor]:
        """The gradient and the Hessian."""

    def residuals(self, beta: Tensor) -> tuple[Tensor, Tensor]:
        """[subject] each, weighted: observed less expected outcomes, and their variance."""


def maximise(likelihood: Likelihood, precision: Tensor) -> Tensor:
    """The coefficients that minimise `loss + sum(precision * beta**2) / 2`."""
    beta = torch.zeros_like(precision)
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
    """`beta + step`, with the step halved until the penalised loss does not rise."""

    def objective(point: Tensor) -> float:
        return likelihood.loss(point) + float(precision @ point.square()) / 2

    start = objective(beta)
    return beta + halved_until(lambda step: objective(beta + step) <= start, step)
