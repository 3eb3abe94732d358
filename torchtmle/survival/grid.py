"""The time grid of intervals and atoms on which every hazard is represented (docs/method.md, "Cells")."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchtmle.compute.numerics import quotient
from torchtmle.data.cohort import Cohort
from torchtmle.data.times import INSTANT

# Hazards change fastest near time 0, and restricted means feel that, so the first cells are cut finer.
_EARLY_CUTS = (0.125, 0.25, 0.5, 0.75)


@dataclass(frozen=True, eq=False)
class Grid:
    """A partition of time from `origin` to `horizon` into cells, in time order. A cell is an interval or an atom.

    An interval has a constant hazard on `(start, end]`, less `end` if that is an atom. An atom is a single time, `start
    == end`, with a discrete hazard. A gap that no cell covers has no hazard. In a hazard [..., cause, cell], the last
    `recurrent` causes do not end follow-up: their entries are expected numbers of events, at atoms too.
    """

    start: np.ndarray
    end: np.ndarray
    horizon: float
    origin: float = 0.0
    recurrent: int = 0

    @classmethod
    def of(cls, cohort: Cohort, targets: ArrayLike, cells: int, more: Any = None) -> Grid:
        """Build the grid from a cohort's exit and recurrence times, and the start times of any `more` rows."""
        origin = min(float(cohort.entry.min()), float(np.max(targets)))
        subject = np.append(np.arange(len(cohort)), cohort.recurrences["subject"])
        time = np.append(cohort.time, cohort.recurrences["time"])
        if more is not None:
            subject, time = np.append(subject, more.subject), np.append(time, more.start)
        grid = replace(cls.from_times(time, cohort.weight[subject], targets, cells, origin), recurrent=cohort.recurrent)
        if not cohort.enters_late:
            return grid
        # Under left truncation there can be gaps in which nobody is at risk. They get no cell.
        order = np.argsort(cohort.entry)
        entries, last_exit = cohort.entry[order][1:], np.maximum.accumulate(cohort.time[order])[:-1]
        is_gap = last_exit < entries
        grid = grid.refined(np.append(np.minimum([*last_exit[is_gap], *entries[is_gap]], grid.horizon), grid.horizon))[
            0
        ]
        in_gap = ((grid.start[:, None] >= last_exit[is_gap]) & (grid.end[:, None] <= entries[is_gap])).any(1)
        kept = grid.is_atom | ~in_gap
        return replace(grid, start=grid.start[kept], end=grid.end[kept])

    @classmethod
    def from_times(
        cls, time: np.ndarray, weight: np.ndarray, targets: ArrayLike, cells: int, origin: float = 0.0
    ) -> Grid:
        """Cut time up to the last target into about `cells` cells with equal shares of the observed times.

        Each target is an edge. Only weighted shares enter, so a weight of 2 and a repeated row give the same grid.
        """
        targets = np.asarray(targets, dtype=float)
        horizon = float(targets.max())
        inside = time <= horizon
        distinct, which = np.unique(time[inside], return_inverse=True)
        if len(distinct) <= cells:
            atoms = distinct if len(distinct) else np.array([horizon])
            return cls(atoms, atoms, horizon, origin)
        mass = np.bincount(which, weight[inside])
        share = mass / mass.sum()
        is_atom = share * cells > 1 - 1e-9
        # Those who die on the day of a common start do so an instant after it, and a strategy may put everybody there.
        is_atom[1:] |= is_atom[:-1] & (distinct[1:] == distinct[:-1] * (1 + INSTANT))
        is_atom |= (distinct == 0) | np.isin(distinct, targets)
        atoms, spread = distinct[is_atom], distinct[~is_atom]
        count = max(cells - len(atoms) - len(_EARLY_CUTS), cells // 2, 1)
        # Cuts fall halfway between observed times. Ties at the very end of an interval would count as exposed
        # throughout it, and bias the hazard downwards; for the same reason an observed target time is an atom.
        halfway = (distinct + np.append(distinct[1:], horizon)) / 2
        before_atom = np.append(is_atom[1:], True)
        chosen = np.flatnonzero(~is_atom)[quantile_positions(share[~is_atom], count, _EARLY_CUTS)]
        cuts = halfway[chosen[~before_atom[chosen]]]
        edges = np.unique(np.concatenate([[origin], cuts, atoms, targets.clip(origin)]))
        start, end = edges[:-1], edges[1:]
        # Where tied data leave nothing between two atoms, no time can fall there.
        walls = np.unique(np.concatenate([[origin], atoms, [horizon]]))
        occupied = np.isin(np.searchsorted(walls, end), np.searchsorted(walls, spread))
        start, end = np.concatenate([start[occupied], atoms]), np.concatenate([end[occupied], atoms])
        order = np.lexsort([start, end])
        return cls(start[order], end[order], horizon, origin)

    def __len__(self) -> int:
        return len(self.end)

    @property
    def is_atom(self) -> np.ndarray:
        return self.start == self.end

    @property
    def width(self) -> np.ndarray:
        return self.end - self.start

    def passed(self, times: ArrayLike) -> np.ndarray:
        """Count the cells that end at or before each time."""
        return np.searchsorted(self.end, np.asarray(times, dtype=float), side="right")

    def part(self, cells: slice) -> Grid:
        """Some consecutive `cells`. Curves on them are conditional on no event before the first."""
        return replace(self, start=self.start[cells], end=self.end[cells])

    def terminal(self, by_cause: Tensor) -> Tensor:
        """A view of `by_cause` [..., cause, cell] with the causes that end follow-up."""
        return by_cause[..., : -self.recurrent, :] if self.recurrent else by_cause

    def recurring(self, by_cause: Tensor) -> Tensor:
        """A view of `by_cause` [..., cause, cell] with the recurrent causes."""
        return by_cause[..., by_cause.shape[-2] - self.recurrent :, :]

    def atoms(self, device: torch.device) -> Tensor:
        """The positions of the atoms."""
        return torch.as_tensor(np.flatnonzero(self.is_atom), device=device)

    def splits_a_cell(self, times: np.ndarray) -> np.ndarray:
        """Test whether each time lies strictly inside an interval."""
        return np.append(self.start, np.inf)[self.passed(times)] < times

    def locate(self, time: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cell in which each follow-up ends (`len(self)` past the grid), and the share of it spent at risk."""
        passed = self.passed(time)
        at_an_end = (np.append(self.end, np.nan)[passed - 1] == time) & (passed > 0)
        cell = np.where(time > self.horizon, len(self), passed - at_an_end)
        start, width = np.append(self.start, 0.0)[cell], np.append(self.width, 0.0)[cell]
        share = np.divide(time - start, width, out=np.ones(len(time)), where=width > 0)
        return cell, share.clip(0.0, 1.0)

    def refined(self, targets: np.ndarray) -> tuple[Grid, np.ndarray, np.ndarray]:
        """Return the grid up to the last target, with its intervals split at the targets.

        Also returns each new cell's parent and its share of the parent's hazard, which is constant in an interval.
        """
        horizon = float(targets.max())
        cuts = np.unique(targets[self.splits_a_cell(targets)])
        start, end = np.sort(np.concatenate([self.start, cuts])), np.sort(np.concatenate([self.end, cuts]))
        parent = np.sort(np.concatenate([np.arange(len(self)), self.passed(cuts)]))
        width = self.width[parent]
        share = np.divide(end - start, width, out=np.ones(len(parent)), where=width > 0)
        keep = end <= horizon
        if not keep.any():
            atom = np.array([horizon])
            return replace(self, start=atom, end=atom, horizon=horizon), np.zeros(1, dtype=int), np.zeros(1)
        return replace(self, start=start[keep], end=end[keep], horizon=horizon), parent[keep], share[keep]


def quantile_positions(mass: np.ndarray, parts: int, extra: tuple[float, ...] = ()) -> np.ndarray:
    """The distinct positions at which cumulative `mass` first reaches 1/parts, 2/parts, ... and each extra/parts."""
    cumulative = np.cumsum(mass)
    if not len(mass) or cumulative[-1] <= 0:
        return np.zeros(0, dtype=int)
    # The margin keeps rounding in the sums from deciding on which side an exact tie falls.
    return np.unique(np.searchsorted(cumulative / cumulative[-1], np.append(extra, np.arange(1, parts)) / parts - 1e-9))


def first_crossing(curve: np.ndarray, level: float, grid: Grid) -> tuple[float, int, float]:
    """Find when a `curve` first reaches `level`: the time (infinite if never), its cell, and the share of that cell.

    The curve starts at 0, has its values at the ends of the first cells, and is linear within an interval.
    """
    # The margin keeps rounding from deciding whether a risk of exactly one half has reached one half.
    reached = np.flatnonzero(curve >= level - 1e-9)
    if not len(reached):
        return np.inf, len(curve), 0.0
    cell = int(reached[0])
    before = curve[cell - 1] if cell else 0.0
    share = float(np.clip(quotient(level - before, curve[cell] - before), 0, 1))
    return float(grid.start[cell] + share * grid.width[cell]), cell, share
