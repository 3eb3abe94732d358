"""The efficient influence function and the clever covariate (docs/method.md, equations 4 and 6).

Both need the derivative of an estimand psi in the hazards x, and take it from autograd. So a new estimand needs no
derivation; hazards/linear.py is a shortcut for the common ones. Every function here is about some subjects;
evaluation.py takes means over all of them.
"""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from torchtmle.hazards.follow_up import FollowUp

# From hazards x [subject, cause, cell] to psi [subject, quantity] and S(r-) phi(X_r) [subject, cell].
Psi = Callable[[Tensor], tuple[Tensor, Tensor]]


def martingale_term(psi: Psi, hazard: Tensor, clever_weight: Tensor, follow_up: FollowUp) -> Tensor:
    """[subject, quantity]: the sum over causes and cells in equation 4, under each subject's own arm.

        sum_jr (d psi / d x_jr) W_r / (S(r-) phi(X_r)) (dN_jr - E_r x_jr)

    That is the derivative of psi in the direction of the weighted residuals: one Jacobian-vector product.
    """
    residual = weighted_residual(hazard, clever_weight, follow_up)
    with torch.enable_grad():
        hazard = hazard.detach().requires_grad_()
        values, exposure = psi(hazard)
        return _directional_derivative(values, hazard, residual.div_(exposure[:, None]))


def weighted_residual(hazard: Tensor, clever_weight: Tensor, follow_up: FollowUp) -> Tensor:
    """[subject, cause, cell]: W (dN - E x)."""
    events, exposure = follow_up.events(hazard.shape[1]).to(hazard.dtype), follow_up.exposure()
    return events.addcmul_(hazard, exposure[:, None], value=-1).mul_(clever_weight[:, None])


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
    return gradient / exposure[:, None]


def _directional_derivative(outputs: Tensor, inputs: Tensor, tangent: Tensor) -> Tensor:
    """The Jacobian-vector product, as the derivative in its vector of a vector-Jacobian product, which is linear.

    PyTorch's forward mode gives the same, but takes a second to load and supports fewer operations.
    """
    vector = torch.zeros_like(outputs, requires_grad=True)
    (pulled,) = torch.autograd.grad((outputs * vector).sum(), inputs, create_graph=True)
    return torch.autograd.grad((pulled * tangent).sum(), vector)[0]
