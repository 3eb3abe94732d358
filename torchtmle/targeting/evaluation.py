"""Estimates and influence values of the whole sample, gathered block by block."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchtmle.errors import ConfigError
from torchtmle.estimands.functionals import Functionals
from torchtmle.targeting.influence import influence_terms
from torchtmle.targeting.window import Window


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The state of the EIF equation at some hazards.

    Attributes
    ----------
    functionals
        The targets here: the question's means, and the components of its summaries at some hazards.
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
    estimate: np.ndarray
    score: np.ndarray
    influence: np.ndarray
    martingale_variance: np.ndarray
    information: Tensor


def evaluate_all(windows: list[Window], first: Evaluation) -> Evaluation:
    """Equation 20: the evaluation of the `first` window, with the martingale terms of all the later ones added."""
    total, question = first, first.functionals.question
    for window in windows[1:]:
        part = evaluate(window, first.functionals)
        members = question.members[first.functionals.setting // len(question.interventions)].T
        total = replace(
            total,
            score=total.score + part.score,
            influence=total.influence + part.influence - members * part.score,
            martingale_variance=total.martingale_variance + part.martingale_variance,
        )
    return total


def evaluate(window: Window, functionals: Functionals) -> Evaluation:
    """Equation 4, at the window's current hazards."""
    targets, like, psi = len(functionals), window.blocks[0].weight, window.derivatives(functionals)
    setting, column = (torch.as_tensor(x, device=like.device) for x in (functionals.setting, functionals.column))
    estimate, score, variance = like.new_zeros(3, targets)
    information = like.new_zeros(targets, targets)
    influence = like.new_zeros(len(window.cohort), targets)
    for block in window.blocks:
        values, own = psi.terms(block.subjects, block.hazard, block.own, block.residual)
        members, reach = _columns(block.members.permute(1, 2, 0), setting), _columns(block.own_reach, setting)
        plug_in, martingale = influence_terms(_columns(values, column), _columns(own, column), members, reach)
        estimate += block.weight @ plug_in
        score += block.weight @ martingale
        variance += block.weight @ martingale.square()
        weight = block.weight
        if window.weights_in_loss:
            # The outer product holds W twice, and the weighted loss only once.
            weight = weight / block.own(block.clever_weight).gather(1, block.follow_up.cell[:, None])[:, 0]
        information.addmm_(martingale.T * weight, martingale)
        influence[block.subjects] = plug_in.add_(martingale)
    if not torch.isfinite(information).all():
        raise ConfigError("An estimand's derivative is not finite, as that of a root or a log at 0. Guard it.")
    for block in window.blocks:
        influence[block.subjects] -= _columns(block.members.sum(1).T, setting) * (estimate + score)
    return Evaluation(
        functionals=functionals,
        estimate=estimate.cpu().numpy(),
        score=score.cpu().numpy(),
        influence=influence.cpu().numpy(),
        martingale_variance=variance.cpu().numpy(),
        information=information,
    )


def _columns(values: Tensor, chosen: Tensor) -> Tensor:
    """`values[..., chosen]`, but quicker."""
    return values.gather(-1, chosen.expand(*values.shape[:-1], -1))
