"""From hazard increments to survival, risk and restricted means (docs/method.md, equations 1 and 2)."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchtmle.data.labels import Label
from torchtmle.errors import ConfigError
from torchtmle.hazards.cells import Grid

# Added to a total hazard, this guards 0/0 and keeps the derivative of (1 - exp(-X)) / X from cancelling to noise.
_GUARD = 1e-10
# Nobody leaves at an atom with certainty, so that log survival and its derivative stay finite.
_AT_ATOM = 1 - 1e-12


def mean_exposure(total: Tensor, grid: Grid) -> Tensor:
    """The mean share of each cell spent at risk by one who enters it with hazard increment `total` [..., cell]."""
    if grid.is_atom.all():
        return torch.full_like(total, _AT_ATOM)
    negative = -_GUARD - total
    share = negative.expm1() / negative
    if grid.is_atom.any():
        share = torch.where(torch.as_tensor(grid.is_atom, device=total.device), _AT_ATOM, share)
    return share


def to_chances(increments: Tensor, grid: Grid) -> Tensor:
    """A learner's increments [..., cell] as the hazards `x`, which at atoms are chances."""
    if not grid.is_atom.any():
        return increments
    atoms = torch.as_tensor(np.flatnonzero(grid.is_atom), device=increments.device)
    return increments.index_copy(-1, atoms, -(-increments.index_select(-1, atoms)).expm1())


def within_one(hazard: Tensor, grid: Grid) -> Tensor:
    """Scale the causes of `hazard` [..., cause, cell] at each atom so that their chances add to at most 1."""
    if not grid.is_atom.any():
        return hazard
    atoms = torch.as_tensor(np.flatnonzero(grid.is_atom), device=hazard.device)
    chances = hazard.index_select(-1, atoms)
    return hazard.index_copy(-1, atoms, chances / chances.sum(-2, keepdim=True).clamp_min(1.0))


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
        self._total = hazard.sum(-2) if len(causes) > 1 else hazard.squeeze(-2)
        self.log_pass = -self._total
        if grid.is_atom.any():
            atoms = torch.as_tensor(np.flatnonzero(grid.is_atom), device=hazard.device)
            at_atoms = torch.log1p(self.log_pass.index_select(-1, atoms) * _AT_ATOM)
            self.log_pass = self.log_pass.index_copy(-1, atoms, at_atoms)
        self.entering = (self.log_pass.cumsum(-1) - self.log_pass).exp()
        self.exposure = self.entering * mean_exposure(self._total, grid)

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
    def chances(self) -> Tensor:
        """[subject, cause, cell]: the chance of each cause in each cell."""
        return self.hazard * self.exposure.unsqueeze(-2)

    def risks(self, times: ArrayLike) -> Tensor:
        """[subject, cause, time]"""
        return self.chances @ self.passed(times)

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
        return within + self.chances @ (passed * passed.new_tensor(np.atleast_1d(times) - grid.end[:, None]))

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
