"""The estimators that fit no outcome model: Aalen-Johansen in each arm, unadjusted or weighted by 1 / (pi G)."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchtmle.compute.blocks import blocks
from torchtmle.estimands.question import Question
from torchtmle.hazards.cells import Grid
from torchtmle.hazards.follow_up import FollowUp
from torchtmle.targeting.information import linearised
from torchtmle.targeting.problem import Problem

# Up to this many distinct times the unadjusted estimator is exact; beyond, it uses as many cells.
_FINE_CELLS = 2048

ArmFit = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]


def fine_follow_up(question: Question, device: torch.device) -> FollowUp:
    cohort = question.cohort
    grid = Grid.from_times(cohort.time, cohort.weight, question.times, _FINE_CELLS)
    return FollowUp.locate(grid, cohort.time, cohort.status, device)


def nelson_aalen(follow_up: FollowUp, weight: Tensor, causes: int) -> tuple[Tensor, Tensor]:
    """The Nelson-Aalen increments [cause, cell] and the weighted exposure [cell]."""
    exposed = follow_up.sum_at_risk(weight).clamp_min(1e-100)
    return _event_totals(follow_up, weight, causes) / exposed, exposed


def unadjusted(question: Question, follow_up: FollowUp) -> tuple[np.ndarray, np.ndarray]:
    """Kaplan-Meier and Aalen-Johansen estimates [target], with their influence values [subject, target]."""

    def fit_arm(rows: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
        own = follow_up[rows]
        hazard, exposed = nelson_aalen(own, weight, len(question.cohort.causes))
        values, jacobian = _linearised(question, hazard, exposed, follow_up.grid)
        # The weights are constant in time, so each subject's compensator is a cumulative sum over cells.
        compensator = own.accumulate((jacobian * hazard[..., None]).sum(0))
        return values, _jumps(jacobian, own) - compensator

    return _mix_arms(question, fit_arm, follow_up.cell.device)


def inverse_weighted(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """The same with every subject-cell weighted by 1 / (pi G). The influence values treat the weights as known."""
    question, cohort = problem.question, problem.cohort
    follow_up = FollowUp.locate(problem.grid, cohort.time, cohort.status, problem.device)
    clever = torch.cat([block.own(block.clever_weight) for block in problem.blocks])

    def fit_arm(rows: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
        own, parts = follow_up[rows], blocks(len(rows), len(problem.grid))

        def exposure(part: slice) -> Tensor:
            return own[part].exposure().mul_(clever[rows[part]])

        at_exit = clever[rows, own.cell].double()
        exposed = torch.stack([weight[part] @ exposure(part) for part in parts]).sum(0).clamp_min(1e-100)
        hazard = _event_totals(own, weight * at_exit, len(cohort.causes)) / exposed
        values, jacobian = _linearised(question, hazard, exposed, problem.grid)
        drift = (jacobian * hazard[..., None]).sum(0)
        return values, _jumps(jacobian, own) * at_exit[:, None] - torch.cat([exposure(part) @ drift for part in parts])

    return _mix_arms(question, fit_arm, problem.device)


def _linearised(question: Question, hazard: Tensor, exposed: Tensor, grid: Grid) -> tuple[Tensor, Tensor]:
    """psi [quantity], and its derivative [cause, cell, quantity] in the weighted events of each cell."""
    values, jacobian = linearised(question, hazard[None], grid, built_in_only=True)
    return values[0], jacobian[0] / exposed[:, None]


def _mix_arms(question: Question, fit_arm: ArmFit, device: torch.device) -> tuple[np.ndarray, np.ndarray]:
    """For each group and intervention, mix the arms' estimates by the mean of pi*(a | L)."""
    cohort = question.cohort
    shape = (len(question.groups), len(question.interventions), len(question.quantities))
    estimate, influence = np.zeros(shape), np.zeros((len(cohort), *shape))
    for group, intervention, arm in np.ndindex(*shape[:2], len(cohort.arms)):
        chance, members = question.assignment[intervention, arm], question.members[group]
        share = np.average(members * chance, weights=cohort.weight)
        if share == 0:
            continue
        reach = question.reach[group] * chance * (cohort.arm == arm)
        rows = np.flatnonzero(reach)
        weight = torch.as_tensor((cohort.weight * reach)[rows] / len(cohort), device=device)
        values, residual = (part.cpu().numpy() for part in fit_arm(torch.as_tensor(rows, device=device), weight))
        estimate[group, intervention] += share * values
        influence[rows, group, intervention] += share * reach[rows, None] * residual
        if np.ptp(chance) > 0:
            influence[:, group, intervention] += (members * (chance - share))[:, None] * values
    return estimate.ravel(), influence.reshape(len(cohort), -1)


def _event_totals(follow_up: FollowUp, weight: Tensor, causes: int) -> Tensor:
    cells = len(follow_up.grid)
    place = follow_up.status.clamp_min(0) * cells + follow_up.cell
    return torch.bincount(place, weight, (causes + 1) * cells).view(-1, cells)[1:]


def _jumps(jacobian: Tensor, follow_up: FollowUp) -> Tensor:
    return jacobian[(follow_up.status - 1).clamp_min(0), follow_up.cell] * (follow_up.status > 0)[:, None]
