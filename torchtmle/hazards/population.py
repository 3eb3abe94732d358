"""The curves of a population: the mean of its subjects' curves."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from torchtmle.data.labels import Label
from torchtmle.hazards.cells import Grid
from torchtmle.hazards.curves import CellCurves


def population_curves(chances: Tensor, grid: Grid, causes: Sequence[Label]) -> CellCurves:
    """The curves with these mean `chances` [cause, cell] of each cause in each cell, differentiable in them.

    They are exact at the ends of cells. Within an interval, the population's hazard is taken as constant.
    """
    leaving = chances.sum(0)
    among_those_left = chances / (1 - leaving.cumsum(0) + leaving).clamp_min(1e-12)
    total = among_those_left.sum(0)
    # -log(1 - p) / p turns a chance into a hazard increment; its series stands in where the quotient cancels.
    small = total < 1e-6
    safe = torch.where(small, 0.5, total).clamp_max(1 - 1e-12)
    stretch = torch.where(small, 1 + total / 2, -torch.log1p(-safe) / safe)
    is_atom = torch.as_tensor(grid.is_atom, device=chances.device)
    return CellCurves(among_those_left * torch.where(is_atom, 1 / total.detach().clamp_min(1), stretch), grid, causes)
