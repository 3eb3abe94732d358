"""The variance of the martingale terms under the fitted model (docs/method.md, equation 11).

The empirical variance sees only the weights and events that happened to be drawn. Near violations of positivity it
misses the rare subject with a large weight, and is too small. The model's variance averages over arms, censoring and
events for every subject.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torchtmle.compute.numerics import quotient
from torchtmle.estimands.functionals import Functionals
from torchtmle.survival.linear import PlainCurves
from torchtmle.targeting.information import pooled_clever_covariates
from torchtmle.targeting.problem import Problem
from torchtmle.targeting.window import Block

# Subjects whose cumulative hazards agree within about 1 / 12, or 8% if they are large, share a clever covariate.
_RESOLUTION = 12.0
_MOST_PROFILES = 128


def model_variance(problem: Problem, functionals: Functionals) -> Tensor:
    """Return the model's variance of each target's martingale term, at the problem's current hazards.

    Each window counts all the variance that lies ahead of it, by as much as its own censoring raises the weights. So a
    subject who is censored at a visit still shows the weight that staying would have brought.

    The weights, which can be extreme, are each subject's own. The clever covariate H is bounded and smooth in the
    hazards, and is taken at the mean hazard of the subject's risk profile. That saves a backward pass through all
    subjects for each quantity.
    """
    scale = _normalisers(problem)
    variances = [
        _in_arm(problem, functionals, number, arm, scale)
        for number, window in enumerate(problem.windows)
        for arm in range(len(window.blocks[0].hazard))
    ]
    return torch.stack(variances).sum(0)[functionals.setting, functionals.column]


def _normalisers(problem: Problem) -> Tensor:
    """Return the population's exposure over the weighted exposure of those who stand for it: [setting, cell].

    Where most of an arm has deviated, the truncated weights of the few who are left add up to a small part of it. The
    curve still follows those few, as if their weights had been scaled up. A setting without visits or deviations before
    the horizon keeps equation 11 as it is.
    """
    expected, drawn = problem.blocks[0].weight.new_zeros(2, problem.question.settings, len(problem.grid))
    cohort, visits = problem.cohort, problem.initial.timeline.visits
    has_history = cohort.deviated & (cohort.time < problem.grid.horizon)
    has_history[visits.subject[visits.start > 0]] = True
    is_scaled = torch.as_tensor(problem.question.informs[:, has_history].any(1), device=problem.device)
    if not is_scaled.any():
        return torch.ones_like(drawn)
    for block in problem.blocks:
        exposure = PlainCurves.of(block.hazard, problem.grid).exposure.double()
        expected += (block.population_weight * block.weight).flatten(1) @ exposure.flatten(0, 1)
        weighted = block.follow_up.exposure() * block.own(block.clever_weight)
        drawn += (block.own_intervention_weight.T * block.weight) @ weighted.double()
    # A cell in which nobody is at risk keeps the last scale.
    last = ((drawn > 0) * torch.arange(len(problem.grid), device=problem.device)).cummax(1).values
    return torch.where((drawn > 0) & is_scaled[:, None], quotient(expected, drawn), 1.0).gather(1, last)


def _squared_weights(problem: Problem, number: int, block: Block, arm: int) -> tuple[Tensor, Tensor]:
    """Return the expectation of W^2 over censoring [subject, cell], and the part that earlier windows counted."""
    squared = (
        problem.weights.probability_at_risk(number, block.subjects, block.hazard[arm], arm)
        * block.clever_weight[arm].square()
    )
    if not number:
        probability = problem.initial.propensity[arm, block.subjects, None].to(squared)
        return squared * probability, torch.zeros_like(probability)
    probability, clever_weight = (one[:, None] for one in problem.weights.before(number, block.subjects))
    return quotient(squared, probability) * (clever_weight > 0), clever_weight.square()


def _in_arm(problem: Problem, functionals: Functionals, number: int, arm: int, scale: Tensor) -> Tensor:
    """Return what one window contributes to the variance under one `arm`: [setting, quantity]."""
    window = problem.windows[number]
    like, cells, causes = window.blocks[0].weight, len(window.grid), len(problem.cohort.causes)
    settings = torch.stack([block.intervention_weight[:, arm].any(1) for block in window.blocks]).any(0).nonzero()[:, 0]
    variance = like.new_zeros(len(window.blocks[0].intervention_weight), functionals.width)
    if not len(settings):
        return variance
    # The clones of different strategies share no profile, so that none affects another's variance.
    clone = problem.initial.timeline.subjects(number) // (len(problem.cohort) // (len(problem.cohort.strategies) or 1))
    cumulative, by_clone = torch.cat([block.hazard[arm].sum(2) for block in window.blocks]), list[Tensor]()
    for part in cumulative.split(np.unique(clone, return_counts=True)[1].tolist()):
        by_clone.append(_risk_profiles(part) + (by_clone[-1].max() + 1 if by_clone else 0))
    profile = torch.cat(by_clone)
    profiles = int(profile.max()) + 1
    size, hazards = like.new_zeros(profiles), like.new_zeros(profiles, causes, cells)
    # Sums of pi pi*^2 W^2 S G phi, and of the same times x.
    at_risk = like.new_zeros(len(settings), profiles, cells)
    events = like.new_zeros(len(settings), profiles, causes, cells)
    # The pseudo-outcome has the scale of the window's last cell.
    held = window.first_cell + np.arange(cells).clip(max=window.blocks[0].own_cells - 1)
    now, before = scale[:, held.clip(0)].square(), scale[:, max(window.first_cell - 1, 0)].square()
    for block, own in zip(window.blocks, profile.split([len(block.arm) for block in window.blocks]), strict=True):
        hazard = block.hazard[arm]
        size += _by_profile(block.weight, own, profiles)
        hazards += _by_profile(hazard * block.weight[:, None, None].to(hazard.dtype), own, profiles)
        squared, counted = _squared_weights(problem, number, block, arm)
        exposure = PlainCurves.of(hazard, window.grid).exposure
        for place, setting in enumerate(settings):
            weighted = (squared * now[setting].to(squared)).sub_(counted * before[setting]).mul_(exposure)
            weighted *= (block.intervention_weight[setting, arm].square() * block.weight)[:, None].to(squared.dtype)
            at_risk[place] += _by_profile(weighted, own, profiles)
            events[place] += _by_profile(weighted[:, None] * hazard, own, profiles)
    hazards /= size[:, None, None]
    for part, clever in pooled_clever_covariates(window, functionals, hazards):
        total = events[:, part].flatten(1) @ clever.square().flatten(0, 2)
        if len(atoms := window.grid.atoms(problem.device)):
            # At an atom the causes are multinomial, not Poisson.
            mean = torch.einsum("spjr,pjrq->sprq", events[:, part][..., atoms], clever[:, :, atoms])
            exposed = at_risk[:, part][..., atoms, None]
            # Sums of weights of both signs can cancel, but no mean of H x exceeds the largest H.
            per_subject = quotient(mean.abs(), exposed.abs()).minimum(clever[:, :, atoms].abs().amax(1))
            rest = total - (mean.abs() * exposed.sign() * per_subject).sum((1, 2))
            # Where an event is certain the two cancel, but for rounding.
            total = rest * (rest.abs() > 1e-14 * total.abs())
        variance[settings] += total
    return variance


def _by_profile(values: Tensor, profile: Tensor, profiles: int) -> Tensor:
    """Sum `values` [subject, ...] within each risk profile."""
    return values.new_zeros(profiles, *values.shape[1:]).index_add_(0, profile, values)


def _risk_profiles(cumulative: Tensor) -> Tensor:
    """Give one code to the subjects who have similar `cumulative` hazards [subject, cause]."""
    level, resolution = cumulative.double().log1p(), _RESOLUTION
    while True:
        profile = torch.zeros(len(level), dtype=torch.long, device=level.device)
        for steps in (level * resolution).long().T:
            profile = (profile * (steps.max() + 1) + steps).unique(return_inverse=True)[1]
        if profile.max() < _MOST_PROFILES:
            return profile
        resolution /= 1.5
