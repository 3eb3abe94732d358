"""Each subject's follow-up, located on the grid."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchtmle.hazards.cells import Grid


@dataclass(frozen=True, eq=False)
class FollowUp:
    """Three numbers for each subject, from which exposure and event indicators are made block by block.

    Attributes
    ----------
    cell
        The cell in which follow-up ends; the last cell for those followed past the grid.
    share
        The share of that cell spent at risk.
    status
        j + 1 for an event of the j-th cause there, 0 for censoring, -1 for follow-up past the grid.
    """

    grid: Grid
    cell: Tensor
    share: Tensor
    status: Tensor

    @classmethod
    def locate(cls, grid: Grid, time: np.ndarray, status: np.ndarray, device: torch.device) -> FollowUp:
        cell, share = grid.locate(time)
        arrays = np.minimum(cell, len(grid) - 1), share, np.where(cell == len(grid), -1, status)
        return cls(grid, *(torch.as_tensor(values, device=device) for values in arrays))

    def __getitem__(self, rows: slice | Tensor) -> FollowUp:
        return FollowUp(self.grid, self.cell[rows], self.share[rows], self.status[rows])

    @property
    def at_atom(self) -> Tensor:
        """Whether each follow-up ends at an atom."""
        return torch.as_tensor(self.grid.is_atom, device=self.cell.device)[self.cell]

    def exposure(self) -> Tensor:
        """E, the share of each cell spent at risk: [subject, cell]."""
        cells = torch.arange(len(self.grid), device=self.cell.device)
        entered = (cells < self.cell[:, None]).to(self.share.dtype)
        return entered.scatter_(1, self.cell[:, None], self.share[:, None])

    def events(self, causes: int) -> Tensor:
        """dN, the event indicators: [subject, cause, cell]."""
        happened = self.status[:, None] == torch.arange(1, causes + 1, device=self.cell.device)
        events = self.share.new_zeros(len(self.cell), causes, len(self.grid))
        return events.scatter_(2, self.cell[:, None, None].expand(-1, causes, 1), happened[..., None].to(events.dtype))
