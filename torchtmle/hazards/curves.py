"""From hazard increments to survival, risk and restricted means (docs/method.md, equations 1 and 2)."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchtmle.data.labels import Label, label_index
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


def within_one(hazard: Tensor, grid: Grid) -> Tensor:
    """Scale the causes of `hazard` [..., cause, cell] at each atom so that their chances add to at most 1."""
    if not grid.is_atom.any():
        return hazard
    is_atom = torch.as_tensor(grid.is_atom, device=hazard.device)
    return hazard / torch.where(is_atom, hazard.sum(-2, keepdim=True).clamp_min(1.0), 1.0)


class Curves:
    """Subjects' survival and risk curves, differentiable in their hazards.

    Every method takes a sequence of times and returns a float64 tensor [subject, time]; a single time gives one
    column. `cause` is the user's label, and may be left out if there is only one cause.
    """

    def __init__(self, hazard: Tensor, grid: Grid, causes: Sequence[Label]) -> None:
        self._hazard, self._grid, self._causes = hazard, grid, causes
        self._total = hazard.sum(-2) if len(causes) > 1 else hazard.squeeze(-2)
        self._log_pass = -self._total
        if grid.is_atom.any():
            atoms = torch.as_tensor(np.flatnonzero(grid.is_atom), device=hazard.device)
            at_atoms = torch.log1p(self._log_pass.index_select(-1, atoms) * _AT_ATOM)
            self._log_pass = self._log_pass.index_copy(-1, atoms, at_atoms)
        # S(r-), and S(r-) m.
        self._entering = (self._log_pass.cumsum(-1) - self._log_pass).exp()
        self._exposure = self._entering * mean_exposure(self._total, grid)

    def survival(self, times: ArrayLike) -> Tensor:
        """The chance of no event of any cause up to and including each time."""
        return (self._log_pass @ self._passed(times)).exp()

    def risk(self, times: ArrayLike, cause: Any = None) -> Tensor:
        """The chance of an event of `cause` up to and including each time."""
        return self._risks(times)[..., self._index(cause), :]

    def rmst(self, times: ArrayLike) -> Tensor:
        """The mean time free of any event, up to each time."""
        passed, width = self._passed(times), self._hazard.new_tensor(self._grid.width)
        between = self._log_pass.cumsum(-1).exp() @ self._stretches(times)
        before_first = np.minimum(np.atleast_1d(times), self._grid.start[0])
        return self._exposure @ (width[:, None] * passed) + between + width.new_tensor(before_first)

    def time_lost(self, times: ArrayLike, cause: Any = None) -> Tensor:
        """The mean time lost to `cause`, up to each time: the area under its risk curve."""
        return self._times_lost(times)[..., self._index(cause), :]

    @cached_property
    def _chances(self) -> Tensor:
        """[subject, cause, cell]: the chance of each cause in each cell."""
        return self._hazard * self._exposure.unsqueeze(-2)

    def _risks(self, times: ArrayLike) -> Tensor:
        """[subject, cause, time]"""
        return self._chances @ self._passed(times)

    def _times_lost(self, times: ArrayLike) -> Tensor:
        """[subject, cause, time]: the time lost within the event's own cell, and all the time after that cell."""
        total, grid, passed = self._total, self._grid, self._passed(times)
        # The mean over a cell of (1 - exp(-X u)) / X; its series stands in where the closed form cancels.
        small = total < 1e-3
        safe = torch.where(small, 1.0, total)
        gained = torch.where(
            small, 0.5 - total / 6 + total**2 / 24 - total**3 / 120, (safe + (-safe).expm1()) / safe**2
        )
        within = (self._hazard * (self._entering * gained).unsqueeze(-2)) @ (
            passed * passed.new_tensor(grid.width[:, None])
        )
        return within + self._chances @ (passed * passed.new_tensor(np.atleast_1d(times) - grid.end[:, None]))

    def _stretches(self, times: ArrayLike) -> Tensor:
        """[cell, time]: the length, up to each time, of the stretch without hazard that follows each cell."""
        until = np.minimum(np.append(self._grid.start[1:], np.inf)[:, None], np.atleast_1d(times))
        return self._hazard.new_tensor((until - self._grid.end[:, None]).clip(0))

    def _passed(self, times: ArrayLike) -> Tensor:
        """[cell, time]: 1 if the cell ends by the time. A product with it is cheaper to differentiate than a cumsum."""
        times = np.atleast_1d(np.asarray(times, dtype=float))
        unknown = self._grid.splits_a_cell(times) | ~((times >= 0) & (times <= self._grid.horizon))
        if unknown.any():
            raise ConfigError(f"The curves were not prepared for time {times[unknown][0]:g}. List it in other_times=.")
        return self._hazard.new_tensor(self._grid.end[:, None] <= times)

    def _index(self, cause: Any) -> int:
        if cause is None and len(self._causes) > 1:
            raise ConfigError(f"There are several causes, {list(self._causes)}. Say which with cause=.")
        return 0 if cause is None else label_index(cause, self._causes, "cause")
