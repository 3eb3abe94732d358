"""The two ways to differentiate the targets in the hazards: by autograd for any, and in closed form for linear ones."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from torchtmle.hazards.cells import Grid
from torchtmle.hazards.curves import within_one
from torchtmle.hazards.follow_up import FollowUp
from torchtmle.hazards.linear import LinearForm, PlainCurves
from torchtmle.targeting.influence import Psi, clever_covariate, martingale_term, weighted_residual

# From [arm, subject, ...] to [subject, ...].
Pick = Callable[[Tensor], Tensor]


@dataclass(frozen=True, eq=False)
class ByAutograd:
    """influence.py explains the arguments."""

    psi: Psi
    grid: Grid

    def terms(self, hazard: Tensor, own: Pick, clever_weight: Tensor, follow_up: FollowUp) -> tuple[Tensor, Tensor]:
        """psi [arm, subject, quantity] at `hazard` [arm, subject, cause, cell], and the martingale term.

        That is [subject, quantity], at the arms which `own` picks.
        """
        hazard = in_float64(hazard, self.grid)
        values = self.psi(hazard.flatten(0, 1))[0].unflatten(0, hazard.shape[:2])
        return values, martingale_term(self.psi, own(hazard), clever_weight, follow_up)

    def clever_covariate(self, hazard: Tensor, direction: Tensor) -> Tensor:
        return clever_covariate(self.psi, in_float64(hazard, self.grid), direction)


@dataclass(frozen=True, eq=False)
class InClosedForm:
    """The same, in the precision of the `form`. What will be summed over subjects is returned in float64."""

    form: LinearForm
    grid: Grid

    def terms(self, hazard: Tensor, own: Pick, clever_weight: Tensor, follow_up: FollowUp) -> tuple[Tensor, Tensor]:
        curves = self._curves(hazard)
        at_own_arm = curves.part(own)
        residual = weighted_residual(at_own_arm.hazard, clever_weight, follow_up)
        return self.form.values(curves).double(), self.form.along(at_own_arm, residual).double()

    def clever_covariate(self, hazard: Tensor, direction: Tensor) -> Tensor:
        return self.form.gradient(self._curves(hazard), direction.to(self.form.constant))

    def _curves(self, hazard: Tensor) -> PlainCurves:
        is_coarser = hazard.dtype != self.form.constant.dtype
        return PlainCurves(in_float64(hazard, self.grid) if is_coarser else hazard, self.grid)


def in_float64(hazard: Tensor, grid: Grid) -> Tensor:
    """Rounding to float32 may have lifted an atom's total above 1."""
    doubled = hazard.double()
    return hazard if doubled is hazard else within_one(doubled, grid)
