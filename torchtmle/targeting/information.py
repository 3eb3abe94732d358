"""The estimands linearised at one pooled hazard, and the expected information that follows from it."""

from __future__ import annotations

import torch
from torch import Tensor

from torchtmle.compute.blocks import blocks
from torchtmle.estimands.question import Question
from torchtmle.hazards.cells import Grid
from torchtmle.hazards.curves import CellCurves, within_one
from torchtmle.targeting.problem import Problem


def linearised(question: Question, hazard: Tensor, grid: Grid, built_in_only: bool) -> tuple[Tensor, Tensor]:
    """psi [quantity] at one `hazard` [cause, cell], and its Jacobian [cause, cell, quantity]."""
    hazard, values, rows = within_one(hazard, grid), [], []
    # Each quantity is differentiated on its own copy of the hazard, so one backward pass serves a block of them.
    for part in blocks(len(question.quantities), hazard.numel()):
        with torch.enable_grad():
            copies = hazard.expand(part.stop - part.start, -1, -1).clone().requires_grad_()
            own = question.values(CellCurves(copies, grid, question.cohort.causes), built_in_only)[:, part].diagonal()
            rows.append(_gradient(own.sum(), copies))
        values.append(own.detach())
    return torch.cat(values), torch.cat(rows).permute(1, 2, 0).contiguous()


def _gradient(total: Tensor, inputs: Tensor) -> Tensor:
    """0 if `total` is a constant, as a custom quantity that was left out is."""
    return torch.autograd.grad(total, inputs)[0] if total.requires_grad else torch.zeros_like(inputs)


class ExpectedInformation:
    """The model's covariance of the martingale terms, with each arm's clever covariates taken at its pooled hazard.

    The empirical covariance sees only the events that happened. Where there are few, or none among the heavily
    weighted subjects, it is far too small and a Newton step overshoots. This one sees the expected events.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, question = problem, problem.question
        arms = torch.arange(len(problem.cohort.arms), device=problem.device)[:, None]
        expected, exposed = [], []
        for block in problem.blocks:
            in_arm, exposure = (block.arm == arms) * block.weight, block.follow_up.exposure()
            expected.append(torch.tensordot(in_arm, block.own(block.stored_hazard) * exposure[:, None], 1))
            exposed.append(in_arm @ exposure)
        hazards = torch.stack(expected).sum(0) / torch.stack(exposed).sum(0).clamp_min(1e-100)[:, None]
        exposure = CellCurves(within_one(hazards, problem.grid), problem.grid, problem.cohort.causes).exposure
        jacobians = torch.stack([linearised(question, hazard, problem.grid, False)[1] for hazard in hazards])
        # [arm, cause, cell, quantity]
        self.clever = jacobians / exposure.clamp_min(1e-200)[:, None, :, None]

    def matrix(self) -> Tensor:
        """[target, target] at the current hazards."""
        problem, (arms, causes, cells, quantities) = self.problem, self.clever.shape
        settings = len(problem.blocks[0].reach)
        means = self.clever.new_zeros(arms, settings * settings, causes * cells)
        for block in problem.blocks:
            squared = block.follow_up.exposure().mul_(block.own(block.clever_weight).square())
            expected, reach = (block.own(block.stored_hazard) * squared[:, None]).flatten(1), block.own_reach.T
            pairs = (reach[:, None] * reach).flatten(0, 1) * block.weight
            for arm in range(arms):
                means[arm].addmm_(pairs * (block.arm == arm), expected)
        total = means.new_zeros(settings * settings, quantities, quantities)
        for arm, pair in means.any(2).nonzero().tolist():
            clever, mean = self.clever[arm], means[arm, pair].view(causes, cells, 1)
            total[pair] += (clever * mean).flatten(0, 1).T @ clever.flatten(0, 1)
        total = total.view(settings, settings, quantities, quantities).transpose(1, 2)
        return total.reshape(settings * quantities, -1)
