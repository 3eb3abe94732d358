"""The equations of one window of follow-up (docs/method.md, equation 20).

A window's subjects have hazards from its landmark to the horizon. Their follow-up is what was seen within the window,
and then, for those who reach the next landmark, the events and exposure that the curves from there expect. The sum in
equation 4 over those later cells is Q_k+1 - M_k, so each window is an ordinary targeting problem.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchtmle.compute.numerics import blocks
from torchtmle.hazards.follow_up import FollowUp
from torchtmle.hazards.history import HistoryFit
from torchtmle.hazards.linear import PlainCurves
from torchtmle.hazards.schedule import first_cells
from torchtmle.targeting.equations import Equations
from torchtmle.targeting.problem import Problem
from torchtmle.targeting.weights import censoring_increments
from torchtmle.targeting.workspace import Block


@dataclass(frozen=True, eq=False, kw_only=True)
class Continued(FollowUp):
    """Follow-up as whole tables, `all_events` [subject, cause, cell] and `all_exposure` [subject, cell]."""

    all_events: Tensor
    all_exposure: Tensor

    def exposure(self) -> Tensor:
        return self.all_exposure.clone()

    def events(self, causes: int) -> Tensor:
        return self.all_events.clone()


@dataclass(frozen=True, eq=False)
class Onward:
    """What a window's curves expect of its `subjects`: `events` [subject, cause, cell], `exposure` [subject, cell]."""

    subjects: Tensor
    events: Tensor
    exposure: Tensor


class Window(Equations):
    """The first window has every subject under every arm, and shares the `Problem`'s hazards. The later ones have those
    who reach their landmark, under their own arm alone, and no plug-in term.
    """

    def __init__(self, whole: Problem, history: HistoryFit, number: int, clever_weight: Tensor) -> None:
        """`clever_weight` [subject, cell] is W along each subject's own history."""
        cohort, device = whole.cohort, whole.device
        first, end = (int(edge) for edge in first_cells(history.landmarks, whole.grid)[number : number + 2])
        grid, self._own_cells = whole.grid.from_cell(first), end - first
        subjects = history.subjects[number - 1] if number else np.arange(len(cohort))
        self.subjects = torch.as_tensor(subjects, device=device)
        weight = clever_weight[self.subjects, first:]
        if end < len(whole.grid):
            weight[:, self._own_cells :] = weight_at_landmark(whole, history, number + 1)[self.subjects, None].to(
                weight.dtype
            )
        if number:
            hazard = whole.on_grid(history.hazards[number - 1])[..., first:].to(weight.dtype)
            parts = _later_blocks(whole, self.subjects, hazard)
        else:
            parts = [replace(block) for block in whole.blocks]
        seen = FollowUp.between(grid, np.zeros(len(subjects)), cohort.time[subjects], cohort.status[subjects], device)
        for block in parts:
            own = seen[block.rows].to(weight.dtype)
            events, exposure = own.events(len(cohort.causes)), own.exposure()
            events[..., self._own_cells :], exposure[:, self._own_cells :] = 0, 0
            block.follow_up = Continued(**vars(own), all_events=events, all_exposure=exposure)
            block.clever_weight = weight[block.rows].expand(len(block.stored_hazard), -1, -1).contiguous()
        super().__init__(whole.question, grid, parts, weights_in_loss=True)
        self.informs = self.informs & np.isin(np.arange(len(cohort)), subjects)
        self.is_observed = end == len(whole.grid)

    def onward(self) -> Onward:
        """What the current hazards expect."""
        curves = [PlainCurves(block.own(block.stored_hazard), self.grid) for block in self.blocks]
        return Onward(self.subjects, torch.cat([x.chances() for x in curves]), torch.cat([x.exposure for x in curves]))

    def continue_with(self, onward: Onward | None) -> None:
        """Let the follow-up of those who reach the next landmark go on as `onward` expects."""
        if onward is None:
            return
        place = torch.searchsorted(self.subjects, onward.subjects)
        for block in self.blocks:
            assert isinstance(block.follow_up, Continued)
            inside = (place >= block.rows.start) & (place < block.rows.stop)
            rows = place[inside] - block.rows.start
            block.follow_up.all_events[rows, :, self._own_cells :] = onward.events[inside]
            block.follow_up.all_exposure[rows, self._own_cells :] = onward.exposure[inside]


def weight_at_landmark(whole: Problem, history: HistoryFit, number: int) -> Tensor:
    """[subject]: W at a landmark, just before any stop at a visit there."""
    time = float(history.landmarks[number])
    cells, lost, parts = int(whole.grid.passed(time)), history.lost_before(time, whole.cohort).to(whole.device), []
    for block in whole.blocks:
        between = censoring_increments(block.own(whole.censoring(block, slice(None))), whole.grid)[:, :cells].sum(1)
        parts.append(block.own(whole.selected[:, block.rows]) * (-between - lost[block.rows]).exp())
    return 1 / torch.cat(parts).clamp_min(whole.bound)


def _later_blocks(whole: Problem, subjects: Tensor, hazard: Tensor) -> list[Block]:
    """With `hazard` [subject, cause, cell] as the only arm's. Follow-up and weights are yet to be set."""
    reach = torch.cat([block.own_reach for block in whole.blocks])[subjects].T[:, None]
    weight = torch.cat([block.weight for block in whole.blocks])[subjects]
    return [
        replace(
            whole.blocks[0],
            rows=rows,
            among=subjects,
            stored_hazard=hazard[None, rows].clone(memory_format=torch.contiguous_format),
            clever_covariate=torch.empty_like(hazard[None, rows], memory_format=torch.contiguous_format),
            reach=reach[..., rows],
            members=torch.zeros_like(reach[..., rows]),
            arm=torch.zeros_like(subjects[rows]),
            weight=weight[rows],
        )
        for rows in blocks(len(subjects), hazard[0].numel())
    ]
