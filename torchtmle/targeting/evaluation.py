"""Estimates and influence values of the whole sample, gathered block by block."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchtmle.errors import ConfigError
from torchtmle.estimands.functionals import Functionals
from torchtmle.estimands.summaries.settled import Linearisation
from torchtmle.targeting.equations import Equations
from torchtmle.targeting.influence import influence_terms


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The state of the EIF equation at some hazards.

    Attributes
    ----------
    functionals, linearisation
        The targets here: the question's means, and the components of its summaries at these hazards.
    estimate, score
        [target]: the plug-in estimate, and the mean of the influence function.
    influence
        [subject, target], centred.
    martingale_variance
        [target]: the mean square of the martingale terms.
    information
        [target, target]: how fast the scores fall along the fluctuation, as the observed martingale terms show it.
    """

    functionals: Functionals
    linearisation: Linearisation | None
    estimate: np.ndarray
    score: np.ndarray
    influence: np.ndarray
    martingale_variance: np.ndarray
    information: Tensor


def evaluate(problem: Equations) -> Evaluation:
    """Equation 4 for the question, at the problem's current hazards."""
    linearisation = problem.linearisation()
    functionals = Functionals.of(problem.question, linearisation)
    return replace(evaluate_functionals(problem, functionals), linearisation=linearisation)


def evaluate_functionals(problem: Equations, functionals: Functionals) -> Evaluation:
    targets, like, psi = len(functionals), problem.blocks[0].weight, problem.derivatives(functionals)
    setting, column = (torch.as_tensor(x, device=problem.device) for x in (functionals.setting, functionals.column))
    estimate, score, variance = like.new_zeros(3, targets)
    information = like.new_zeros(targets, targets)
    influence = like.new_zeros(len(problem.cohort), targets)
    for block in problem.blocks:
        clever_weight = block.own(block.clever_weight)
        values, own = psi.terms(block.stored_hazard, block.own, clever_weight, block.follow_up)
        members, reach = _columns(block.members.permute(1, 2, 0), setting), _columns(block.own_reach, setting)
        plug_in, martingale = influence_terms(_columns(values, column), _columns(own, column), members, reach)
        estimate += block.weight @ plug_in
        score += block.weight @ martingale
        variance += block.weight @ martingale.square()
        weight = block.weight
        if problem.weights_in_loss:
            # The outer product holds W twice, and the weighted loss only once.
            weight = weight / clever_weight.gather(1, block.follow_up.cell[:, None])[:, 0]
        information.addmm_(martingale.T * weight, martingale)
        influence[block.subjects] = plug_in.add_(martingale)
    if not torch.isfinite(information).all():
        raise ConfigError("An estimand's derivative is not finite, as that of a root or a log at 0. Guard it.")
    for block in problem.blocks:
        influence[block.subjects] -= _columns(block.members.sum(1).T, setting) * (estimate + score)
    return Evaluation(
        functionals=functionals,
        linearisation=None,
        estimate=estimate.cpu().numpy(),
        score=score.cpu().numpy(),
        influence=influence.cpu().numpy(),
        martingale_variance=variance.cpu().numpy(),
        information=information,
    )


def _columns(values: Tensor, chosen: Tensor) -> Tensor:
    """`values[..., chosen]`, but quicker."""
    return values.gather(-1, chosen.expand(*values.shape[:-1], -1))
