"""The risk if the hazard of the event is delta times as high after censoring (docs/method.md, equation 17).

With censoring as one more cause, that is a function of each subject's hazards like any other estimand, so the same
autograd gives its influence function.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchtmle.hazards.cells import Grid
from torchtmle.hazards.curves import CellCurves
from torchtmle.targeting.influence import martingale_term
from torchtmle.targeting.problem import Problem


def risk_with_delta(hazard: Tensor, grid: Grid, counted: list[int], time: float, deltas: np.ndarray) -> Tensor:
    """[subject, delta]: the risk of the `counted` causes by `time`, whose hazards are multiplied after censoring.

    `hazard` [subject, cause + 1, cell] ends with that of censoring, as a competing cause.
    """
    curves, cells = CellCurves(hazard, grid, range(hazard.shape[1])), int(grid.passed(time))
    observed = curves.chances[:, counted, :cells].sum((1, 2))[:, None]
    delta = hazard.new_tensor(np.where(np.isinf(deltas), 1.0, deltas))
    # Cells are taken one by one, and unbinding them first keeps each step's derivative small.
    own, events = hazard[:, counted].sum(1)[..., None].unbind(1), hazard[:, :-1].sum(1)[..., None].unbind(1)
    censoring, censored = hazard[:, -1, :, None].unbind(1), curves.chances[:, -1, :, None].unbind(1)
    entering = curves.entering[..., None].unbind(1)
    # Among the censored: the chance of being free of events, and of having had a counted one.
    free = later = hazard.new_zeros(len(hazard), len(deltas))
    for cell in range(cells):
        if grid.is_atom[cell]:
            # The chance x becomes 1 - (1 - x)^delta. Events come before censoring.
            spared = (1 - own[cell]).clamp_min(1e-12)
            later = later + free * (1 - spared**delta)
            free = free * spared ** (delta - 1) * (1 - events[cell]) + censored[cell]
            continue
        # Before censoring a subject leaves at the rate `before`, and after it at the rate `after`.
        before, after = events[cell] + censoring[cell], events[cell] + (delta - 1) * own[cell]
        gap = (before - after).abs()
        newly_free = entering[cell] * censoring[cell] * (-before.minimum(after)).exp() * _mean_decay(gap)
        leaving = free * -(-after).expm1() + censored[cell] - newly_free
        later = later + leaving * delta * own[cell] / (after + 1e-12)
        free = free * (-after).exp() + newly_free
    # An infinite hazard gives the event to everyone who is censored before the time.
    all_of_them = curves.chances[:, -1] @ hazard.new_tensor(grid.start < time)[:, None]
    return observed + torch.where(torch.as_tensor(np.isinf(deltas), device=hazard.device), all_of_them, later)


def _mean_decay(rate: Tensor) -> Tensor:
    return -(-rate - 1e-10).expm1() / (rate + 1e-10)


def risk_shifts(
    problem: Problem, status: int, time: float, deltas: np.ndarray, settings: list[int]
) -> tuple[np.ndarray, np.ndarray]:
    """How far each delta moves the risk from its value at 1: [setting, delta], and influence values [subject, ...].

    It is the one-step (AIPW) estimate at the problem's hazards. `status` is j + 1 for the j-th cause, or 0 for any.
    """
    causes, grid = len(problem.cohort.causes), problem.grid
    counted = list(range(causes)) if status == 0 else [status - 1]

    def psi(hazard: Tensor) -> tuple[Tensor, Tensor]:
        risks = risk_with_delta(hazard, grid, counted, time, np.append(1.0, deltas))
        # W over this exposure is 1 / (pi S G phi), as it should be, and bounded just as in the ordinary estimate.
        exposure = CellCurves(hazard[:, :-1].detach(), grid, range(causes)).exposure
        return risks[:, 1:] - risks[:, :1], exposure.clamp_min(1e-200)

    terms, members = [], []
    for block in problem.blocks:
        events = block.hazard()
        censoring = torch.stack([problem.censoring(block, arm) for arm in range(len(events))])
        censoring = torch.where(problem.is_atom, censoring * (1 - events.sum(2)).clamp_min(0), censoring)
        hazard = torch.cat([events, censoring[:, :, None]], 2)
        follow_up = replace(
            block.follow_up, status=block.follow_up.status.where(block.follow_up.status != 0, causes + 1)
        )
        values = psi(hazard.flatten(0, 1))[0].unflatten(0, hazard.shape[:2])
        martingale = martingale_term(psi, block.own(hazard), block.own(block.clever_weight), follow_up)
        plug_in = torch.einsum("sai,aid->isd", block.members[settings], values)
        terms.append(plug_in + block.own_reach[:, settings, None] * martingale[:, None])
        members.append(block.members[settings].sum(1).T)
    uncentred = torch.cat(terms).cpu().numpy()
    shift = np.average(uncentred, axis=0, weights=problem.cohort.weight)
    return shift, uncentred - torch.cat(members).cpu().numpy()[..., None] * shift
