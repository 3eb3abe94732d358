"""The efficient influence function and the clever covariate (docs/method.md, equations 4, 6 and 20).

Both need the derivative of an estimand psi in the hazards x, and take it from autograd. So a new estimand needs no
derivation; survival/linear.py has closed forms for the common ones. `evaluate` takes the means over all subjects.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchtmle.compute.numerics import take_along_last
from torchtmle.errors import ConfigError
from torchtmle.estimands.functionals import Functionals
from torchtmle.survival.curves import CellCurves, in_float64
from torchtmle.survival.grid import Grid
from torchtmle.survival.linear import LinearForm, PlainCurves
from torchtmle.targeting.window import Block, FirstWindow

# From hazards x [subject, cause, cell] to psi [subject, quantity] and S(r-) phi(X_r) [subject, cell].
Psi = Callable[[Tensor], tuple[Tensor, Tensor]]
# Survival is never 0, so that quotients stay finite.
_LEAST_EXPOSURE = 1e-200


def martingale_term(psi: Psi, hazard: Tensor, residual: Tensor) -> Tensor:
    """Compute the sum over causes and cells in equation 4, under each subject's observed arm: [subject, quantity].

        sum_jr (d psi / d x_jr) W_r / (S(r-) phi(X_r)) (dN_jr - E_r x_jr)

    That is the derivative of psi in the direction of the `residual` W (dN - E x): one Jacobian-vector product.
    """
    with torch.enable_grad():
        hazard = hazard.detach().requires_grad_()
        values, exposure = psi(hazard)
        return _directional_derivative(values, hazard, residual / exposure.clamp_min(_LEAST_EXPOSURE)[:, None])


def influence_terms(
    values: Tensor, martingale: Tensor, population_weight: Tensor, intervention_weight: Tensor
) -> tuple[Tensor, Tensor]:
    """Compute the two terms of the efficient influence function D (equation 4), which is their sum less Psi.

    Parameters
    ----------
    values
        [arm, subject, target]: psi(a, L).
    martingale
        [subject, target], from `martingale_term`.
    population_weight, intervention_weight
        [arm, subject, target] and [subject, target]: the intervention's probability of each arm, pi*(a | L), and of the
        observed arm, pi*(A | L), each times the subject's weight in the target population.

    Returns
    -------
    The plug-in term sum_a pi*(a | L) psi(a, L), and pi*(A | L) times the martingale term: each [subject, target].
    """
    return (population_weight * values).sum(0), intervention_weight * martingale


def clever_covariate(psi: Psi, hazard: Tensor, direction: Tensor) -> Tensor:
    """Compute the clever covariate H [subject, cause, cell] of equation 6. `direction` [subject, quantity] is v pi*.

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


def derivatives(window: FirstWindow, functionals: Functionals) -> ByAutograd | InClosedForm:
    """Choose how to differentiate the `functionals` in the window's hazards: in closed form if they all have one."""
    grid, causes, block = window.grid, window.cohort.causes, window.blocks[0]
    curves = CellCurves(block.weight.new_zeros(len(causes), len(grid)), grid, causes)
    form = functionals.linear_form(curves, block.hazard.dtype)
    return ByAutograd(window, functionals) if form is None else InClosedForm(form, grid)


@dataclass(frozen=True, eq=False)
class ByAutograd:
    """The derivatives of any estimand, by autograd."""

    window: FirstWindow
    functionals: Functionals

    def terms(self, block: Block) -> tuple[Tensor, Tensor]:
        """Return psi [arm, subject, quantity] and the martingale term [subject, quantity], for a block of subjects."""
        hazard = in_float64(block.hazard, self.window.grid)
        values, observed = self._psi(hazard.flatten(0, 1))[0].unflatten(0, hazard.shape[:2]), block.own(hazard)
        return values, martingale_term(self._psi, observed, block.weighted_follow_up().residual(observed))

    def clever_covariate(self, hazard: Tensor, direction: Tensor, out: Tensor) -> Tensor:
        return out.copy_(clever_covariate(self._psi, in_float64(hazard, self.window.grid), direction))

    def _psi(self, hazard: Tensor) -> tuple[Tensor, Tensor]:
        curves = CellCurves(hazard, self.window.grid, self.window.cohort.causes)
        return self.functionals.values(curves), curves.exposure.detach()


@dataclass(frozen=True, eq=False)
class InClosedForm:
    """The methods of `ByAutograd` for linear estimands, in the hazards' precision. Only `terms` is in float64."""

    form: LinearForm
    grid: Grid

    def terms(self, block: Block) -> tuple[Tensor, Tensor]:
        curves = PlainCurves.of(block.hazard, self.grid)
        observed = curves.part(block.own)
        residual = block.weighted_follow_up().residual(observed.hazard)
        return self.form.values(curves).double(), self.form.along(observed, residual).double()

    def clever_covariate(self, hazard: Tensor, direction: Tensor, out: Tensor) -> Tensor:
        return self.form.gradient(PlainCurves.of(hazard, self.grid), direction.to(hazard.dtype), out)


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The estimates and the efficient influence function at some hazards. Targeting drives the `score` to 0.

    Attributes
    ----------
    functionals
        What is solved for: the question's means, and then the components of its linearised summaries.
    estimate, score
        [functional]: the plug-in estimate, and the mean of the influence function.
    influence
        [subject, functional]: the influence values, centred at their mean.
    martingale_variance
        [functional]: the mean square of the martingale terms.
    information
        [functional, functional]: how fast the scores fall along the fluctuation, by the observed martingale terms.
    """

    functionals: Functionals
    estimate: np.ndarray
    score: np.ndarray
    influence: np.ndarray
    martingale_variance: np.ndarray
    information: Tensor


def evaluate(window: FirstWindow, functionals: Functionals) -> Evaluation:
    """Evaluate the plug-in estimates and their influence function (equation 4) at the window's current hazards."""
    targets, like, psi = len(functionals), window.blocks[0].weight, derivatives(window, functionals)
    subjects = len(window.cohort.sampling.weight)
    estimate, score, variance = like.new_zeros(3, targets)
    information, influence = like.new_zeros(targets, targets), like.new_zeros(subjects, targets)

    def parts() -> Iterator[tuple[Block, slice, Tensor | slice, np.ndarray]]:
        """Yield each block, its rows among the subjects, the targets that it informs, and their settings in it."""
        for block in window.blocks:
            first, own = block.subjects.start % subjects, np.flatnonzero(np.isin(functionals.setting, block.settings))
            chosen = slice(None) if len(own) == targets else torch.as_tensor(own, device=like.device)
            yield (
                block,
                slice(first, first + len(block.arm)),
                chosen,
                np.searchsorted(block.settings, functionals.setting[own]),
            )

    column = torch.as_tensor(functionals.column, device=like.device)
    for block, rows, chosen, setting in parts():
        values, martingale = (take_along_last(term, column[chosen]) for term in psi.terms(block))
        population_weight = take_along_last(block.population_weight.permute(1, 2, 0), setting)
        intervention_weight = take_along_last(block.own_intervention_weight, setting)
        plug_in, martingale = influence_terms(values, martingale, population_weight, intervention_weight)
        estimate[chosen] += block.weight @ plug_in
        score[chosen] += block.weight @ martingale
        variance[chosen] += block.weight @ martingale.square()
        weight = block.weight
        if window.weights_in_loss:
            # The outer product holds W twice, and the weighted loss only once.
            weight = weight / block.own(block.clever_weight).gather(1, block.follow_up.cell[:, None])[:, 0]
        square = chosen if isinstance(chosen, slice) else (chosen[:, None], chosen)
        information[square] += (martingale.T * weight) @ martingale
        influence[rows, chosen] = plug_in.add_(martingale)
    if not torch.isfinite(information).all():
        raise ConfigError("An estimand's derivative is not finite, as that of a root or a log at 0. Guard it.")
    for block, rows, chosen, setting in parts():
        influence[rows, chosen] -= (
            take_along_last(block.population_weight.sum(1).T, setting) * (estimate + score)[chosen]
        )
    return Evaluation(
        functionals=functionals,
        estimate=estimate.cpu().numpy(),
        score=score.cpu().numpy(),
        influence=influence.cpu().numpy(),
        martingale_variance=variance.cpu().numpy(),
        information=information,
    )
