"""Estimates and influence values of the whole sample, gathered block by block."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchtmle.compute.blocks import large_empty
from torchtmle.errors import ConfigError
from torchtmle.targeting.influence import influence_terms, martingale_term
from torchtmle.targeting.problem import Problem


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The state of the EIF equation at some hazards.

    Attributes
    ----------
    estimate, score
        [target]: the plug-in estimate, and the mean of the influence function.
    influence
        [subject, target], centred.
    martingale_variance
        [target]: the mean square of the martingale terms.
    information
        [target, target]: how fast the scores fall along the fluctuation, as the observed martingale terms show it.
    """

    estimate: np.ndarray
    score: np.ndarray
    influence: np.ndarray
    martingale_variance: np.ndarray
    information: Tensor


def evaluate(problem: Problem) -> Evaluation:
    """Equation 4 at the problem's current hazards."""
    targets, like = len(problem.question), problem.blocks[0].weight
    estimate, score, variance = like.new_zeros(3, targets)
    information = like.new_zeros(targets, targets)
    influence = large_empty((len(problem.cohort), targets), like.dtype, problem.device)
    for block in problem.blocks:
        hazard = block.hazard()
        values = problem.psi(hazard.flatten(0, 1))[0].unflatten(0, hazard.shape[:2])
        own = martingale_term(problem.psi, block.own(hazard), block.own(block.clever_weight), block.follow_up)
        plug_in, martingale = influence_terms(values, own, block.members, block.own_reach)
        estimate += block.weight @ plug_in
        score += block.weight @ martingale
        variance += block.weight @ martingale.square()
        weight = block.weight
        if problem.weights_in_loss:
            # The outer product holds W twice, and the weighted loss only once.
            weight = weight / block.own(block.clever_weight).gather(1, block.follow_up.cell[:, None])[:, 0]
        information.addmm_(martingale.T * weight, martingale)
        influence[block.rows] = plug_in.add_(martingale)
    if not torch.isfinite(information).all():
        raise ConfigError("An estimand's derivative is not finite, as that of a root or a log at 0. Guard it.")
    mean = (estimate + score).view(len(problem.blocks[0].members), -1)
    for block in problem.blocks:
        influence[block.rows] -= (block.members.sum(1).T[:, :, None] * mean).flatten(1)
    return Evaluation(
        estimate=estimate.cpu().numpy(),
        score=score.cpu().numpy(),
        influence=influence.cpu().numpy(),
        martingale_variance=variance.cpu().numpy(),
        information=information,
    )
