"""`HistoryFit`: the nuisances that visits add (docs/method.md, equations 19 and 20)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchtmle.data.cohort import Cohort
from torchtmle.hazards.cells import Grid


@dataclass(frozen=True, eq=False, kw_only=True)
class HistoryFit:
    """The first window, and the hazard of stopping between visits, are in the `InitialFit` that holds this.

    Attributes
    ----------
    landmarks
        [window]: t_k, from 0.
    subjects, hazards
        For each window but the first: who reaches it, and their hazards [subject, cause, cell] from there on, given the
        history at its landmark and under their own arm. The cells before the window hold 0.
    visit_subject, visit_time
        [visit], after baseline and sorted by subject.
    visit_loss
        [arm, visit]: minus the log of the chance of going on past the visit.
    """

    landmarks: np.ndarray
    subjects: list[np.ndarray]
    hazards: list[Tensor]
    visit_subject: np.ndarray
    visit_time: np.ndarray
    visit_loss: Tensor

    def lost_by_cell(self, cohort: Cohort, rows: slice, grid: Grid) -> Tensor:
        """[arm, subject, cell]: what the visits before each cell take from log G, for the subjects `rows`.

        A visit within a cell counts for it if it comes before the event there, or else before the middle of the time at
        risk there.
        """
        own = slice(*np.searchsorted(self.visit_subject, [rows.start, rows.stop]))
        subject, time = self.visit_subject[own], self.visit_time[own]
        cell, exits = grid.passed(time), cohort.time[subject]
        start, end = np.append(grid.start, np.inf)[cell], np.append(grid.end, np.inf)[cell]
        read_at = np.where((cohort.status[subject] > 0) & (exits <= end), exits, (start + np.minimum(exits, end)) / 2)
        first = cell + ((time > start) & (time >= read_at))
        place = torch.as_tensor((subject - rows.start) * (len(grid) + 1) + first, device=self.visit_loss.device)
        lost = self.visit_loss.new_zeros(len(self.visit_loss), rows.stop - rows.start, len(grid) + 1)
        lost.flatten(1).index_add_(1, place, self.visit_loss[:, own])
        return lost.cumsum(2)[..., :-1]

    def lost_before(self, time: float | np.ndarray, cohort: Cohort) -> Tensor:
        """[subject]: what the visits before `time`, one for all or one each, take from log G in the own arm."""
        visits = np.flatnonzero(self.visit_time < np.broadcast_to(time, len(cohort))[self.visit_subject])
        subject = self.visit_subject[visits]
        lost = self.visit_loss[cohort.arm[subject], visits]
        return lost.new_zeros(len(cohort)).index_add_(0, torch.as_tensor(subject, device=lost.device), lost)
