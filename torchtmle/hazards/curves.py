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
        total = hazard.sum(-2)
        share = mean_exposure(total, grid)
        # Passing is written as 1 minus the causes' chances, so that risks and survival add to 1 by construction.
        self._survival = _from_zero(torch.log1p(-(total * share)).cumsum(-1)).exp()
        self._exposure = self._survival[..., :-1] * share

    def survival(self, times: ArrayLike) -> Tensor:
        """The chance of no event of any cause up to and including each time."""
        return self._at(self._survival, times)

    def risk(self, times: ArrayLike, cause: Any = None) -> Tensor:
        """The chance of an event of `cause` up to and including each time."""
        return self._risks(times)[..., self._index(cause), :]

    def rmst(self, times: ArrayLike) -> Tensor:
        """The mean time free of any event, up to each time."""
        return self._integral(self._survival, self._exposure, times)

    def time_lost(self, times: ArrayLike, cause: Any = None) -> Tensor:
        """The mean time lost to `cause`, up to each time: the area under its risk curve."""
        return self._times_lost(times)[..., self._index(cause), :]

    @cached_property
    def _risk(self) -> Tensor:
        return _from_zero((self._hazard * self._exposure.unsqueeze(-2)).cumsum(-1))

    def _risks(self, times: ArrayLike) -> Tensor:
        """[subject, cause, time]"""
        return self._at(self._risk, times)

    def _times_lost(self, times: ArrayLike) -> Tensor:
        """[subject, cause, time]"""
        total = self._hazard.sum(-2)
        # The mean over a cell of (1 - exp(-X u)) / X; its series stands in where the closed form cancels.
        small = total < 1e-3
        safe = torch.where(small, 1.0, total)
        gained = torch.where(
            small, 0.5 - total / 6 + total**2 / 24 - total**3 / 120, (safe + (-safe).expm1()) / safe**2
        )
        mean_risk = self._risk[..., :-1] + self._hazard * (self._survival[..., :-1] * gained).unsqueeze(-2)
        return self._integral(self._risk, mean_risk, times)

    def _integral(self, at_edges: Tensor, cell_mean: Tensor, times: ArrayLike) -> Tensor:
        """The area under a curve that is flat between cells, from its values at edges and its means over cells."""
        grid, new = self._grid, at_edges.new_tensor
        times = np.atleast_1d(np.asarray(times, dtype=float))
        previous_end = np.append(0.0, grid.end)
        areas = at_edges[..., :-1] * new(grid.start - previous_end[:-1]) + cell_mean * new(grid.width)
        remainder = new(times - previous_end[grid.passed(times)])
        return self._at(_from_zero(areas.cumsum(-1)), times) + self._at(at_edges, times) * remainder

    def _at(self, at_edges: Tensor, times: ArrayLike) -> Tensor:
        times = np.atleast_1d(np.asarray(times, dtype=float))
        unknown = self._grid.splits_a_cell(times) | ~((times >= 0) & (times <= self._grid.horizon))
        if unknown.any():
            raise ConfigError(f"The curves were not prepared for time {times[unknown][0]:g}. List it in other_times=.")
        return at_edges.index_select(-1, torch.as_tensor(self._grid.passed(times), device=at_edges.device))

    def _index(self, cause: Any) -> int:
        if cause is None and len(self._causes) > 1:
            raise ConfigError(f"There are several causes, {list(self._causes)}. Say which with cause=.")
        return 0 if cause is None else label_index(cause, self._causes, "cause")


def _from_zero(cumulative: Tensor) -> Tensor:
    return torch.nn.functional.pad(cumulative, (1, 0))
