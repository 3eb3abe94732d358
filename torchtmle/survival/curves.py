"""From cause-specific hazards to survival, cumulative incidence and RMST (docs/method.md, equations 1 and 2)."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchtmle.compute.numerics import exp_in_place, quotient
from torchtmle.data.labels import Label
from torchtmle.errors import ConfigError
from torchtmle.survival.grid import Grid

# Added to a total hazard, this guards 0/0 and keeps the derivative of (1 - exp(-X)) / X from cancelling to noise.
_GUARD = 1e-10
# Nobody leaves at an atom with certainty, so that log survival and its derivative stay finite.
ALMOST_ONE = {torch.float64: 1 - 1e-12, torch.float32: 1 - 1e-6}


def _at_atoms(function: Callable[[Tensor], Tensor], values: Tensor, grid: Grid) -> Tensor:
    """Apply `function` to `values` [..., cell] at the atoms. Without atoms, return `values` itself."""
    atoms = grid.atoms(values.device)
    return values.index_copy(-1, atoms, function(values.index_select(-1, atoms))) if len(atoms) else values


def to_hazards(increments: Tensor, grid: Grid) -> Tensor:
    """Convert cumulative hazard increments mu [..., cell] to the hazards x: 1 - exp(-mu) at an atom, else mu."""
    return _at_atoms(lambda values: -(-values).expm1(), increments, grid)


def to_increments(hazard: Tensor, grid: Grid) -> Tensor:
    """Convert the hazards x [..., cell] to cumulative hazard increments: the fall in log survival over each cell."""

    def lost(x: Tensor) -> Tensor:
        # Rounding may lift a sum of probabilities above 1. Taking that off must not take its derivative away.
        return -torch.log1p(((x.detach() - 1).clamp_min(0) - x) * ALMOST_ONE[x.dtype])

    return _at_atoms(lost, hazard, grid)


def within_one(hazard: Tensor, grid: Grid) -> Tensor:
    """Scale `hazard` [..., cause, cell] so that at each atom the terminal causes' probabilities add to at most 1."""

    def scaled(at_atoms: Tensor) -> Tensor:
        terminal = grid.terminal(at_atoms)
        return torch.cat([terminal / terminal.sum(-2, keepdim=True).clamp_min(1.0), grid.recurring(at_atoms)], -2)

    return _at_atoms(scaled, hazard, grid)


def tilted(hazard: Tensor, factor: Tensor, grid: Grid) -> Tensor:
    """Multiply `hazard` [..., cause, cell] by `factor` in place, or at an atom its odds (equation 7)."""
    terminal, atoms = grid.terminal(hazard), grid.atoms(hazard.device)
    no_event = 1 - terminal.index_select(-1, atoms).sum(-2, keepdim=True)
    hazard.mul_(factor)
    at_atoms = terminal.index_select(-1, atoms)
    terminal.index_copy_(-1, atoms, quotient(at_atoms, no_event.clamp_min(0) + at_atoms.sum(-2, keepdim=True)))
    # Repeated steps must not overflow where survival has long been 0.
    return hazard.clamp_max_(1e3)


def in_float64(hazard: Tensor, grid: Grid) -> Tensor:
    """Convert `hazard` to float64, and rescale any atom whose total the rounding to float32 had lifted above 1."""
    return hazard if hazard.dtype == torch.float64 else within_one(hazard.double(), grid)


def survival_before(increments: Tensor) -> Tensor:
    """S(r-), survival to the start of each cell (equation 1), from cumulative hazard `increments` [..., cell]."""
    return exp_in_place(increments - increments.cumsum(-1))


def mean_exposure(total: Tensor, grid: Grid) -> Tensor:
    """phi(X): the expected share of a cell spent at risk by one who enters it, under the all-cause hazard `total`."""
    negative, is_atom = -_GUARD - total, torch.as_tensor(grid.is_atom, device=total.device)
    return torch.where(is_atom, ALMOST_ONE[total.dtype], negative.expm1() / negative)


def given_survival(incidence: Tensor, grid: Grid, landmark: float) -> Tensor:
    """Condition the increments of the cumulative incidence [..., cause, cell] on no event by a `landmark`, or by 0."""
    if not landmark:
        return incidence
    is_later = incidence.new_tensor(grid.end > landmark)
    lost = (grid.terminal(incidence) * (1 - is_later)).sum((-2, -1), keepdim=True)
    return incidence * is_later / (1 - lost).clamp_min(1e-12)


class CellCurves:
    """The curves that the cause-specific hazards `hazard` [..., cause, cell] imply, differentiable in them.

    Attributes
    ----------
    log_pass
        [..., cell]: the log probability of surviving each cell, given survival to its start.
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
    def of_incidence_increments(cls, incidence: Tensor, grid: Grid, causes: Sequence[Label]) -> CellCurves:
        """Recover the curves from increments dF [..., cause, cell] of the cumulative incidence, differentiably.

        For a population's mean dF they are exact at the ends of cells, with a constant hazard in each interval.
        """
        any_event = grid.terminal(incidence).sum(-2, keepdim=True)
        conditional = incidence / (1 - any_event.cumsum(-1) + any_event).clamp_min(1e-12)
        total = grid.terminal(conditional).sum(-2, keepdim=True)
        # -log(1 - p) / p turns a probability into a hazard increment; its series stands in where the quotient cancels.
        small = total < 1e-6
        safe = torch.where(small, 0.5, total).clamp_max(ALMOST_ONE[total.dtype])
        factor = torch.where(small, 1 + total / 2, -torch.log1p(-safe) / safe)
        is_atom = torch.as_tensor(grid.is_atom, device=incidence.device)
        return cls(conditional * torch.where(is_atom, 1 / total.detach().clamp_min(1), factor), grid, causes)

    def after(self, landmark: float) -> CellCurves:
        """Return the curves given no event by the `landmark`, before which they are flat."""
        return CellCurves(self.hazard * self.hazard.new_tensor(self.grid.end > landmark), self.grid, self.causes)

    def of_terminal_causes(self) -> CellCurves:
        grid = self.grid
        return CellCurves(
            grid.terminal(self.hazard), replace(grid, recurrent=0), self.causes[: -grid.recurrent or None]
        )

    def survival(self, times: ArrayLike) -> Tensor:
        """S(t), the probability of no event of any cause up to and including each time: [..., time]."""
        return (self.log_pass @ self.passed(times)).exp()

    def rmst(self, times: ArrayLike) -> Tensor:
        """The restricted mean survival time, which is the area under S up to each time: [..., time]."""
        passed, width = self.passed(times), self.hazard.new_tensor(self.grid.width)
        between = self.log_pass.cumsum(-1).exp() @ self.gaps(times)
        before_first = np.minimum(np.atleast_1d(times), self.grid.start[0])
        return self.exposure @ (width[:, None] * passed) + between + width.new_tensor(before_first)

    @cached_property
    def incidence_increments(self) -> Tensor:
        """dF [..., cause, cell]: each cell's increment of the cumulative incidence, or of a recurrent mean count."""
        return self.hazard * self.exposure.unsqueeze(-2)

    def risks(self, times: ArrayLike) -> Tensor:
        """F_j(t), the cumulative incidence of each cause (equation 2): [..., cause, time]."""
        return self.incidence_increments @ self.passed(times)

    def times_lost(self, times: ArrayLike) -> Tensor:
        """The restricted mean time lost to each cause, which is the area under F_j: [..., cause, time]."""
        total, grid, passed = self._total, self.grid, self.passed(times)
        # The mean over a cell of (1 - exp(-X u)) / X; its series stands in where the closed form cancels.
        small = total < 1e-3
        safe = torch.where(small, 1.0, total)
        gained = torch.where(
            small, 0.5 - total / 6 + total**2 / 24 - total**3 / 120, (safe + (-safe).expm1()) / safe**2
        )
        # An event loses the rest of its own cell, and all the time after that cell.
        width = passed * passed.new_tensor(grid.width[:, None])
        after = passed * passed.new_tensor(np.atleast_1d(times) - grid.end[:, None])
        return (self.hazard * (self.entering * gained).unsqueeze(-2)) @ width + self.incidence_increments @ after

    def gaps(self, times: ArrayLike) -> Tensor:
        """The length, up to each time, of the gap without hazard that follows each cell: [cell, time]."""
        until = np.minimum(np.append(self.grid.start[1:], np.inf)[:, None], np.atleast_1d(times))
        return self.hazard.new_tensor((until - self.grid.end[:, None]).clip(0))

    def passed(self, times: ArrayLike) -> Tensor:
        """Indicate [cell, time] the cells that end by each time. For autograd, a product beats a cumsum."""
        times = np.atleast_1d(np.asarray(times, dtype=float))
        unknown = self.grid.splits_a_cell(times) | ~((times >= 0) & (times <= self.grid.horizon))
        if unknown.any():
            raise ConfigError(f"The curves were not prepared for time {times[unknown][0]:g}. List it in other_times=.")
        return self.hazard.new_tensor(self.grid.end[:, None] <= times)
