"""Closed-form derivatives of the estimands that are linear in a subject's curves.

Cumulative incidence, survival, restricted means and the components of summaries are all of this kind. This shortcut is
several times faster than autograd on `CellCurves`, which the tests compare it with. With the increments of the
cumulative incidence p = x S(r-) phi(X) and psi = sum a p, the derivative of psi in x_jr, over S(r-) phi(X_r), is

    a_jr + (phi' / phi)(X_r) sum_l a_lr x_lr - k_r sum_{s > r} sum_l a_ls p_ls / (S(r-) phi(X_r))

where k_r, what one more unit of hazard takes from log S, is 1 in an interval and 1 / (1 - X_r) at an atom. X sums the
terminal causes, so for a recurrent one only the first term is left.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchtmle.survival.curves import ALMOST_ONE, survival_before, to_increments
from torchtmle.survival.grid import Grid

# Up to here the series of phi' / phi is exact to rounding.
_SMALL = 0.25
# Survival is never 0, so that quotients stay finite.
_LEAST = {torch.float64: 1e-200, torch.float32: 1e-25}


def over_causes(values: Tensor) -> Tensor:
    """Sum `values` [..., cause, cell] over causes. Adding slices is faster than `sum` over so short an axis."""
    first, *others = values.unbind(-2) or [values.sum(-2)]
    return sum(others, first)


def exposure_terms(total: Tensor, grid: Grid) -> tuple[Tensor, Tensor]:
    """1 / phi(X) and phi' / phi = 1 / (exp(X) - 1) - 1 / X, for the all-cause hazard X = `total` [..., cell]."""
    square = total * total
    if total.dtype == torch.float64:
        slope = (square * (-1 / 1209600)).add_(1 / 30240).mul_(square).sub_(1 / 720).mul_(square)
    else:
        slope = square.mul_(-1 / 720)
    slope.add_(1 / 12).mul_(total).sub_(0.5)
    if total.numel() and total.amax() > _SMALL:
        where = (total > _SMALL).nonzero(as_tuple=True)
        large = total[where]
        slope[where] = 1 / large.expm1() - 1 / large
    inverse = torch.addcmul(total, total, slope).add_(1)
    if len(atoms := grid.atoms(total.device)):
        slope.index_fill_(-1, atoms, 0)
        inverse.index_fill_(-1, atoms, 1 / ALMOST_ONE[total.dtype])
    return inverse, slope


@dataclass(frozen=True, eq=False)
class PlainCurves:
    """The terms that the closed forms need of `hazard` [..., cause, cell], in its precision and with no gradient.

    Attributes
    ----------
    exposure, slope
        [..., cell]: S(r-) phi(X), the expected share of the cell spent free of events; and phi' / phi.
    passing
        [..., atom]: 1 - X = 1 / k, the probability of surviving each of the `atoms`, given survival up to it.
    """

    hazard: Tensor
    exposure: Tensor
    slope: Tensor
    passing: Tensor
    atoms: Tensor
    grid: Grid

    @classmethod
    def of(cls, hazard: Tensor, grid: Grid) -> PlainCurves:
        total, atoms = over_causes(grid.terminal(hazard)), grid.atoms(hazard.device)
        (inverse, slope), increments = exposure_terms(total, grid), to_increments(total, grid)
        exposure = survival_before(increments).div_(inverse).clamp_min_(_LEAST[hazard.dtype])
        return cls(hazard, exposure, slope, increments.index_select(-1, atoms).neg_().exp_(), atoms, grid)

    def part(self, pick: Callable[[Tensor], Tensor]) -> PlainCurves:
        """The curves of the rows that `pick` takes from a tensor, without working them out again."""
        return PlainCurves(
            pick(self.hazard), pick(self.exposure), pick(self.slope), pick(self.passing), self.atoms, self.grid
        )

    def incidence_increments(self) -> Tensor:
        return self.hazard * self.exposure.unsqueeze(-2)

    def along(self, residual: Tensor) -> tuple[Tensor, Tensor]:
        """Differentiate p and the exposure in the direction `residual / (S phi)`. `residual` is overwritten."""
        change = over_causes(self.grid.terminal(residual)) / self.exposure
        lost = self.times_k(change.clone())
        # The change in S phi: by phi in the cell itself, and by S for all the cells before.
        exposure = lost.sub_(lost.cumsum(-1)).addcmul_(change, self.slope).mul_(self.exposure)
        return residual.addcmul_(self.hazard, exposure.unsqueeze(-2)), exposure

    def times_k(self, values: Tensor) -> Tensor:
        """Multiply `values` [..., cell] by k, in place."""
        if not len(self.atoms):
            return values
        return values.index_copy_(-1, self.atoms, values.index_select(-1, self.atoms) / self.passing)


@dataclass(frozen=True, eq=False)
class LinearForm:
    """Estimands psi = constant + sum on_incidence p + sum on_exposure S phi, kept at or above `least`.

    `constant` and `least` are [quantity], `on_incidence` [quantity, cause, cell] and `on_exposure` [quantity, cell].
    """

    constant: Tensor
    on_incidence: Tensor
    on_exposure: Tensor
    least: Tensor

    @classmethod
    def of_incidence_increments(
        cls, on_incidence: Tensor, constant: Tensor | float = 0.0, least: float = 0.0
    ) -> LinearForm:
        zeros = on_incidence.new_zeros(len(on_incidence))
        return cls(zeros + constant, on_incidence, torch.zeros_like(on_incidence[:, 0]), zeros + least)

    @classmethod
    def joined(cls, parts: list[LinearForm], dtype: torch.dtype) -> LinearForm:
        return cls(**{name: torch.cat([getattr(part, name) for part in parts]).to(dtype) for name in vars(parts[0])})

    def among_survivors(self, grid: Grid, landmark: float) -> LinearForm:
        """Return S(l) times these estimands of the curves given no event by the `landmark` l, which is linear too."""
        cells, on_incidence, on_exposure = (
            int(grid.passed(landmark)),
            self.on_incidence.clone(),
            self.on_exposure.clone(),
        )
        constant = self.constant + on_exposure[:, :cells].sum(1)
        on_incidence[..., :cells], on_exposure[:, :cells] = 0.0, 0.0
        grid.terminal(on_incidence)[..., :cells] = -constant[:, None, None]
        return LinearForm(constant, on_incidence, on_exposure, self.least)

    def values(self, curves: PlainCurves) -> Tensor:
        """Evaluate psi on the `curves`: [..., quantity]."""
        return (self._combined(curves.incidence_increments(), curves.exposure) + self.constant).maximum(self.least)

    def along(self, curves: PlainCurves, residual: Tensor) -> Tensor:
        """Differentiate psi in the direction `residual / (S phi)`: [subject, quantity]. `residual` is overwritten."""
        return self._combined(*curves.along(residual))

    def gradient(self, curves: PlainCurves, direction: Tensor, out: Tensor) -> Tensor:
        """Write to `out` the gradient in x of psi times `direction` [subject, quantity], divided by S phi."""
        on_incidence = torch.mm(direction, self.on_incidence.flatten(1), out=out.flatten(1)).view_as(out)
        in_cell = torch.zeros_like(curves.exposure)
        for coefficient, hazard in zip(on_incidence.unbind(1), curves.hazard.unbind(1), strict=True):
            in_cell.addcmul_(coefficient, hazard)
        if self.on_exposure.any():
            in_cell.addmm_(direction, self.on_exposure)
        # The sum over later cells runs from the end, so that it stays exact where survival is small.
        later = torch.nn.functional.pad((in_cell * curves.exposure)[:, 1:].flip(1).cumsum(1).flip(1), (0, 1))
        shared = in_cell.mul_(curves.slope).addcdiv_(curves.times_k(later), curves.exposure, value=-1)
        curves.grid.terminal(on_incidence).add_(shared.unsqueeze(-2))
        return on_incidence

    def _combined(self, incidence: Tensor, exposure: Tensor) -> Tensor:
        total = incidence.flatten(-2) @ self.on_incidence.flatten(1).T
        return total.add_(exposure @ self.on_exposure.T) if self.on_exposure.any() else total
