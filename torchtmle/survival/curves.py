"""From hazard increments to survival, risk and restricted means (docs/method.md, equations 1 and 2)."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchtmle.compute.numerics import exp_in_place
from torchtmle.data.labels import Label
from torchtmle.errors import ConfigError
from torchtmle.survival.grid import Grid

# Added to a total hazard, this guards 0/0 and keeps the derivative of (1 - exp(-X)) / X from cancelling to noise.
_GUARD = 1e-10
# Nobody leaves at an atom with certainty, so that log survival and its derivative stay finite.
ALMOST_ONE = {torch.float64: 1 - 1e-12, torch.float32: 1 - 1e-6}


def _at_atoms(function: Callable[[Tensor], Tensor], values: Tensor, grid: Grid) -> Tensor:
    """`values` [..., cell] with `function` applied at the atoms; the same tensor if there are none."""
    atoms = grid.atoms(values.device)
    return values.index_copy(-1, atoms, function(values.index_select(-1, atoms))) if len(atoms) else values


def to_probabilities(increments: Tensor, grid: Grid) -> Tensor:
    """Increments of a cumulative hazard [..., cell] as the hazards `x`, which at atoms are chances."""
    return _at_atoms(lambda values: -(-values).expm1(), increments, grid)


def to_increments(hazard: Tensor, grid: Grid) -> Tensor:
    """The inverse of `to_probabilities`: what each cell takes from log survival."""

    def lost(chance: Tensor) -> Tensor:
        # Rounding may lift a sum of chances above 1. Taking that off must not take its derivative away.
        return -torch.log1p(((chance.detach() - 1).clamp_min(0) - chance) * ALMOST_ONE[chance.dtype])

    return _at_atoms(lost, hazard, grid)


def within_one(hazard: Tensor, grid: Grid) -> Tensor:
    """Scale the terminal causes of `hazard` [..., cause, cell] at each atom so that their chances add to at most 1."""

    def scaled(chances: Tensor) -> Tensor:
        ending = grid.terminal(chances)
        return torch.cat([ending / ending.sum(-2, keepdim=True).clamp_min(1.0), grid.recurring(chances)], -2)

    return _at_atoms(scaled, hazard, grid)


def in_float64(hazard: Tensor, grid: Grid) -> Tensor:
    """Rounding to float32 may have lifted an atom's total above 1."""
    return hazard if hazard.dtype == torch.float64 else within_one(hazard.double(), grid)


def survival_before(increments: Tensor) -> Tensor:
    """Equation 1, up to the start of each cell, from `increments` [..., cell]."""
    return exp_in_place(increments - increments.cumsum(-1))


def mean_exposure(total: Tensor, grid: Grid) -> Tensor:
    """phi: the mean share of each cell spent at risk by one who enters it with the hazard `total` [..., cell]."""
    negative, is_atom = -_GUARD - total, torch.as_tensor(grid.is_atom, device=total.device)
    return torch.where(is_atom, ALMOST_ONE[total.dtype], negative.expm1() / negative)


class CellCurves:
    """The curves that `hazard` [..., cause, cell] implies, differentiable in it.

    Attributes
    ----------
    log_pass
        [..., cell]: the log of the chance of passing each cell, once in it.
    entering, exposure
        [..., cell]: S(r-); and S(r-) phi(X_r), the expected share of each cell spent free of events.
    """

    def __init__(self, hazard: Tensor, grid: Grid, causes: Sequence[Label]) -> None:
        self.hazard, self.grid, self.causes = hazard, grid, causes
        self._total = hazard.squeeze(-2) if len(causes) == 1 and not grid.recurrent else grid.terminal(hazard).sum(-2)
        increments = to_increments(self._total, grid)
        self.log_pass, self.entering = -increments, survival_before(increments)
        self.exposure = self.entering * mean_exposure(self._total, grid)

    @classmethod
    def of_incidence_increments(cls, chances: Tensor, grid: Grid, causes: Sequence[Label]) -> CellCurves:
        """The curves with these `chances` [..., cause, cell] of each cause in each cell, differentiable in them.

        For a population's mean chances they are exact at the ends of cells, with a constant hazard in each interval.
        """
        leaving = grid.terminal(chances).sum(-2, keepdim=True)
        among_those_left = chances / (1 - leaving.cumsum(-1) + leaving).clamp_min(1e-12)
        total = grid.terminal(among_those_left).sum(-2, keepdim=True)
        # -log(1 - p) / p turns a chance into a hazard increment; its series stands in where the quotient cancels.
        small = total < 1e-6
        safe = torch.where(small, 0.5, total).clamp_max(ALMOST_ONE[total.dtype])
        factor = torch.where(small, 1 + total / 2, -torch.log1p(-safe) / safe)
        is_atom = torch.as_tensor(grid.is_atom, device=chances.device)
        return cls(among_those_left * torch.where(is_atom, 1 / total.detach().clamp_min(1), factor), grid, causes)

    def of_terminal_causes(self) -> CellCurves:
        grid = self.grid
        return CellCurves(
            grid.terminal(self.hazard), replace(grid, recurrent=0), self.causes[: -grid.recurrent or None]
        )

    def survival(self, times: ArrayLike) -> Tensor:
        """The chance of no event of any cause up to and including each time."""
        return (self.log_pass @ self.passed(times)).exp()

    def rmst(self, times: ArrayLike) -> Tensor:
        """The mean time free of any event, up to each time."""
        passed, width = self.passed(times), self.hazard.new_tensor(self.grid.width)
        between = self.log_pass.cumsum(-1).exp() @ self.stretches(times)
        before_first = np.minimum(np.atleast_1d(times), self.grid.start[0])
        return self.exposure @ (width[:, None] * passed) + between + width.new_tensor(before_first)

    @cached_property
    def incidence_increments(self) -> Tensor:
        """[subject, cause, cell]: the chance of each cause in each cell, or its mean count if it recurs."""
        return self.hazard * self.exposure.unsqueeze(-2)

    def risks(self, times: ArrayLike) -> Tensor:
        """[subject, cause, time]"""
        return self.incidence_increments @ self.passed(times)

    def times_lost(self, times: ArrayLike) -> Tensor:
        """[subject, cause, time]: the time lost within the event's own cell, and all the time after that cell."""
        total, grid, passed = self._total, self.grid, self.passed(times)
        # The mean over a cell of (1 - exp(-X u)) / X; its series stands in where the closed form cancels.
        small = total < 1e-3
        safe = torch.where(small, 1.0, total)
        gained = torch.where(
            small, 0.5 - total / 6 + total**2 / 24 - total**3 / 120, (safe + (-safe).expm1()) / safe**2
        )
        within = (self.hazard * (self.entering * gained).unsqueeze(-2)) @ (
            passed * passed.new_tensor(grid.width[:, None])
        )
        return within + self.incidence_increments @ (
            passed * passed.new_tensor(np.atleast_1d(times) - grid.end[:, None])
        )

    def stretches(self, times: ArrayLike) -> Tensor:
        """[cell, time]: the length, up to each time, of the stretch without hazard that follows each cell."""
        until = np.minimum(np.append(self.grid.start[1:], np.inf)[:, None], np.atleast_1d(times))
        return self.hazard.new_tensor((until - self.grid.end[:, None]).clip(0))

    def passed(self, times: ArrayLike) -> Tensor:
        """[cell, time]: 1 if the cell ends by the time. A product with it is cheaper to differentiate than a cumsum."""
        times = np.atleast_1d(np.asarray(times, dtype=float))
        unknown = self.grid.splits_a_cell(times) | ~((times >= 0) & (times <= self.grid.horizon))
        if unknown.any():
            raise ConfigError(f"The curves were not prepared for time {times[unknown][0]:g}. List it in other_times=.")
        return self.hazard.new_tensor(self.grid.end[:, None] <= times)
