"""The chance that an entrant is at risk (docs/method.md, equation 18)."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchtmle.data.cohort import Cohort
from torchtmle.hazards.cells import Grid
from torchtmle.hazards.curves import mean_exposure


@dataclass(frozen=True, eq=False)
class EntryLaw:
    """The distribution of the time of entry among entrants, as a hazard on a grid of its own.

    `grid` counts time from the origin, and `hazard` is [arm, subject, cell], with chances at atoms.
    """

    grid: Grid
    hazard: Tensor

    def entered(self, arm: int | slice, rows: slice, grid: Grid, device: torch.device) -> tuple[Tensor, Tensor]:
        """[..., subject, cell] each: the chance of having entered in time for the start, and the end, of each cell."""
        hazard = self.hazard[arm, rows].to(device, torch.float64)
        is_atom = torch.as_tensor(self.grid.is_atom, device=device)
        increments = torch.where(is_atom, -torch.log1p(-hazard.clamp_max(1 - 1e-12)), hazard)
        # Whoever enters at a time is not at risk at it, except at the origin.
        start, end = grid.start - grid.origin, grid.end - grid.origin
        shares = self._passed(start, inclusive=~grid.is_atom | (start == 0)), self._passed(end, inclusive=end == 0)
        by_start, by_end = (-(-increments @ increments.new_tensor(share)).expm1() for share in shares)
        return by_start, by_end

    def _passed(self, times: np.ndarray, inclusive: np.ndarray) -> np.ndarray:
        """[own cell, time]: the share of each cell that has passed."""
        start, width = self.grid.start[:, None], self.grid.width[:, None]
        at_atom = np.where(inclusive, start <= times, start < times)
        return np.where(width == 0, at_atom, ((times - start) / np.where(width > 0, width, 1)).clip(0, 1))


def entry_as_outcome(cohort: Cohort, entry: np.ndarray, horizon: float, cells: int) -> tuple[Cohort, Grid]:
    """The subjects with their entry as an event that all of them have, and its grid."""
    waited = entry - cohort.origin
    grid = Grid.from_times(waited, cohort.weight, [min(waited.max(), horizon - cohort.origin)], cells)
    return replace(cohort, time=waited, status=np.ones_like(cohort.status), entry=None, origin=0.0), grid


def expected_exposure(total: Tensor, censoring: Tensor, by_start: Tensor, by_end: Tensor, grid: Grid) -> Tensor:
    """[..., cell]: r, the share of each cell that an entrant can expect to spend at risk.

    `total` is the hazard of any event. `by_start` and `by_end` are from `EntryLaw.entered`.
    """
    is_atom = torch.as_tensor(grid.is_atom, device=total.device)
    leaving = total + censoring
    passing = torch.where(is_atom, (1 - total).clamp_min(0) * (1 - censoring), (-leaving).exp())
    share = mean_exposure(leaving, grid)
    # Entries are spread evenly over an interval. The series stands in where the closed form cancels.
    late_share = torch.where(leaving < 1e-4, 0.5 - leaving / 6, (1 - share) / leaving.clamp_min(1e-4))
    before, within = by_start - torch.nn.functional.pad(by_end, (1, 0))[..., :-1], by_end - by_start
    at_risk, exposure = torch.zeros_like(total[..., 0]), torch.empty_like(total)
    for cell in range(len(grid)):
        at_risk = at_risk + before[..., cell]
        exposure[..., cell] = at_risk * share[..., cell] + within[..., cell] * late_share[..., cell]
        at_risk = at_risk * passing[..., cell] + within[..., cell] * share[..., cell]
    return exposure


def share_entered(cohort: Cohort, grid: Grid) -> np.ndarray:
    """[cell]: the weighted share of all subjects who have entered by the middle of each cell, and at least one."""
    if cohort.entry is None:
        return np.ones(len(grid))
    order = np.argsort(cohort.entry)
    entered = np.append(0.0, cohort.weight[order].cumsum())[
        np.searchsorted(cohort.entry[order], (grid.start + grid.end) / 2, "right")
    ]
    return entered.clip(1) / len(cohort)
