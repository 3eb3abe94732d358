"""The efficient influence function and the clever covariate (docs/method.md, equations 4 and 6).

Both need the derivative of an estimand psi in the hazards x, and take it from autograd. So a new estimand needs no
derivation; hazards/linear.py has closed forms for the common ones. Every function here is about some subjects;
evaluation.py takes means over all of them.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from torchtmle.hazards.cells import Grid
from torchtmle.hazards.curves import in_float64
from torchtmle.hazards.linear import LinearForm, PlainCurves
from torchtmle.targeting.weights import Subjects

# From hazards x [subject, cause, cell] to psi [subject, quantity] and S(r-) phi(X_r) [subject, cell].
Psi = Callable[[Tensor], tuple[Tensor, Tensor]]
# From hazards under every arm to those under the own arm, or from these to their weighted residuals.
Map = Callable[[Tensor], Tensor]

# Survival is never 0, so that quotients stay finite.
_LEAST_EXPOSURE = 1e-200


def martingale_term(psi: Psi, hazard: Tensor, residual: Tensor) -> Tensor:
    """[subject, quantity]: the sum over causes and cells in equation 4, under each subject's own arm.

        sum_jr (d psi / d x_jr) W_r / (S(r-) phi(X_r)) (dN_jr - E_r x_jr)

    That is the derivative of psi in the direction of the `residual` W (dN - E x): one Jacobian-vector product.
    """
    with torch.enable_grad():
        hazard = hazard.detach().requires_grad_()
        values, exposure = psi(hazard)
        return _directional_derivative(values, hazard, residual / exposure.clamp_min(_LEAST_EXPOSURE)[:, None])


def influence_terms(values: Tensor, martingale: Tensor, members: Tensor, reach: Tensor) -> tuple[Tensor, Tensor]:
    """The two terms of equation 4, each [subject, target]. D is their sum, less Psi.

    Parameters
    ----------
    values
        [arm, subject, target]: psi(a, L).
    martingale
        [subject, target], from `martingale_term`.
    members, reach
        [arm, subject, target] and [subject, target]: pi*(a | L) and pi*(A | L), each times the subgroup's weight.

    Returns
    -------
    The plug-in term sum_a pi*(a | L) psi(a, L), and pi*(A | L) times the martingale term.
    """
    return (members * values).sum(0), reach * martingale


def clever_covariate(psi: Psi, hazard: Tensor, direction: Tensor) -> Tensor:
    """[subject, cause, cell]: H of equation 6, for `direction` [subject, quantity], which holds v pi*.

        sum_k v_k pi*_k (d psi_k / d x_jr) / (S(r-) phi(X_r))

    That is the gradient of one combination of the targets: one vector-Jacobian product. The fluctuation's score is
    W H (dN - E x), the martingale term, whether W weighs its loss or multiplies H.
    """
    with torch.enable_grad():
        hazard = hazard.detach().requires_grad_()
        values, exposure = psi(hazard)
        (gradient,) = torch.autograd.grad((values * direction).sum(), hazard)
    return gradient / exposure.clamp_min(_LEAST_EXPOSURE)[:, None]


def _directional_derivative(outputs: Tensor, inputs: Tensor, tangent: Tensor) -> Tensor:
    """The Jacobian-vector product, as the derivative in its vector of a vector-Jacobian product, which is linear.

    PyTorch's forward mode gives the same, but takes a second to load and supports fewer operations.
    """
    vector = torch.zeros_like(outputs, requires_grad=True)
    (pulled,) = torch.autograd.grad((outputs * vector).sum(), inputs, create_graph=True)
    return torch.autograd.grad((pulled * tangent).sum(), vector)[0]


@dataclass(frozen=True, eq=False)
class ByAutograd:
    """For any estimand. `psi` is told whose hazards it gets, or None if they are pooled ones."""

    psi: Callable[[Subjects | None, Tensor], tuple[Tensor, Tensor]]
    grid: Grid

    def terms(self, subjects: Subjects, hazard: Tensor, own: Map, residual: Map) -> tuple[Tensor, Tensor]:
        """psi [arm, subject, quantity] at `hazard` [arm, subject, cause, cell], and the martingale term."""
        psi, hazard = partial(self.psi, subjects), in_float64(hazard, self.grid)
        values, at_own_arm = psi(hazard.flatten(0, 1))[0].unflatten(0, hazard.shape[:2]), own(hazard)
        return values, martingale_term(psi, at_own_arm, residual(at_own_arm))

    def clever_covariate(self, subjects: Subjects | None, hazard: Tensor, direction: Tensor) -> Tensor:
        return clever_covariate(partial(self.psi, subjects), in_float64(hazard, self.grid), direction).to(hazard.dtype)


@dataclass(frozen=True, eq=False)
class InClosedForm:
    """The same for linear estimands, in the hazards' precision. What will be summed over subjects is in float64."""

    form: LinearForm
    grid: Grid

    def terms(self, subjects: Subjects, hazard: Tensor, own: Map, residual: Map) -> tuple[Tensor, Tensor]:
        curves = PlainCurves.of(hazard, self.grid)
        at_own_arm = curves.part(own)
        return self.form.values(curves).double(), self.form.along(at_own_arm, residual(at_own_arm.hazard)).double()

    def clever_covariate(self, subjects: Subjects | None, hazard: Tensor, direction: Tensor) -> Tensor:
        return self.form.gradient(PlainCurves.of(hazard, self.grid), direction.to(hazard.dtype))
