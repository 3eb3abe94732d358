"""The two ways to differentiate the targets in the hazards: by autograd for any, and in closed form for linear ones."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from torchtmle.hazards.cells import Grid
from torchtmle.hazards.curves import within_one
from torchtmle.hazards.follow_up import FollowUp
from torchtmle.hazards.linear import LinearForm, PlainCurves
from torchtmle.targeting.influence import Psi, clever_covariate, martingale_term, weighted_residual


@dataclass(frozen=True, eq=False)
class ByAutograd:
    """Each method takes `hazard` [subject, cause, cell]; influence.py explains the other arguments."""

    psi: Psi
    grid: Grid

    def values(self, hazard: Tensor) -> Tensor:
        return self.psi(in_float64(hazard, self.grid))[0]

    def martingale_term(self, hazard: Tensor, clever_weight: Tensor, follow_up: FollowUp) -> Tensor:
        return martingale_term(self.psi, in_float64(hazard, self.grid), clever_weight, follow_up)

    def clever_covariate(self, hazard: Tensor, direction: Tensor) -> Tensor:
        return clever_covariate(self.psi, in_float64(hazard, self.grid), direction)


@dataclass(frozen=True, eq=False)
class InClosedForm:
    """The same, in the precision of the `form`. What will be summed over subjects is returned in float64."""

    form: LinearForm
    grid: Grid

    def values(self, hazard: Tensor) -> Tensor:
        return self.form.values(self._curves(hazard)).double()

    def martingale_term(self, hazard: Tensor, clever_weight: Tensor, follow_up: FollowUp) -> Tensor:
        curves = self._curves(hazard)
        return self.form.along(curves, weighted_residual(curves.hazard, clever_weight, follow_up)).double()

    def clever_covariate(self, hazard: Tensor, direction: Tensor) -> Tensor:
        return self.form.gradient(self._curves(hazard), direction.to(self.form.constant))

    def _curves(self, hazard: Tensor) -> PlainCurves:
        is_coarser = hazard.dtype != self.form.constant.dtype
        return PlainCurves(in_float64(hazard, self.grid) if is_coarser else hazard, self.grid)


def in_float64(hazard: Tensor, grid: Grid) -> Tensor:
    """Rounding to float32 may have lifted an atom's total above 1."""
    doubled = hazard.double()
    return hazard if doubled is hazard else within_one(doubled, grid)
