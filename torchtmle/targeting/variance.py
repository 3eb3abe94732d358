"""The variance of the martingale terms under the fitted model (docs/method.md, equation 11).

The empirical variance sees only the weights that were drawn. This one averages over every arm and every time at which
each subject might have been at risk, whatever was observed.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torchtmle.compute.numerics import quotient
from torchtmle.estimands.functionals import Functionals
from torchtmle.hazards.linear import PlainCurves
from torchtmle.targeting.information import pooled_clever_covariates
from torchtmle.targeting.problem import Problem

# Subjects whose cumulative hazards agree within about 1 / 12, or 8% if they are large, share a clever covariate.
_RESOLUTION = 12.0
_MOST_PROFILES = 128


def model_variance(problem: Problem, functionals: Functionals) -> Tensor:
    """[target], at the problem's current hazards.

    The weights, which can be extreme, are each subject's own. The clever covariate H is bounded and smooth in the
    hazards, and is taken at the mean hazard of the subject's risk profile. That saves a backward pass through all
    subjects for each quantity.
    """
    variances = [_in_arm(problem, functionals, arm) for arm in range(len(problem.cohort.arms))]
    return torch.stack(variances).sum(0)[functionals.setting, functionals.column]


def _in_arm(problem: Problem, functionals: Functionals, arm: int) -> Tensor:
    """[setting, quantity]: what the chance of receiving `arm` contributes."""
    like, cells, causes = problem.blocks[0].weight, len(problem.grid), len(problem.cohort.causes)
    settings = torch.stack([block.reach[:, arm].any(1) for block in problem.blocks]).any(0).nonzero()[:, 0]
    variance = like.new_zeros(len(problem.blocks[0].reach), functionals.width)
    if not len(settings):
        return variance
    profile = _risk_profiles(torch.cat([block.hazard[arm].sum(2) for block in problem.blocks]))
    profiles = int(profile.max()) + 1
    size, hazards = like.new_zeros(profiles), like.new_zeros(profiles, causes, cells)
    # Sums of pi pi*^2 W^2 S G phi, and of the same times x.
    at_risk = like.new_zeros(len(settings), profiles, cells)
    events = like.new_zeros(len(settings), profiles, causes, cells)
    for block in problem.blocks:
        own, hazard = profile[block.subjects], block.hazard[arm]
        size += _by_profile(block.weight, own, profiles)
        hazards += _by_profile(hazard * block.weight[:, None, None].to(hazard.dtype), own, profiles)
        exposure = PlainCurves.of(hazard, problem.grid).exposure
        followed = problem.weights.chance_followed(block.subjects, hazard, arm)
        observed = followed * problem.initial.propensity[arm, block.subjects, None].to(followed)
        squared = observed * exposure * block.clever_weight[arm].square()
        for place, setting in enumerate(settings):
            weighted = squared * (block.reach[setting, arm].square() * block.weight)[:, None].to(squared.dtype)
            at_risk[place] += _by_profile(weighted, own, profiles)
            events[place] += _by_profile(weighted[:, None] * hazard, own, profiles)
    for part, clever in pooled_clever_covariates(problem.windows[0], functionals, hazards / size[:, None, None]):
        total = events[:, part].flatten(1) @ clever.square().flatten(0, 2)
        if len(atoms := problem.grid.atoms(problem.device)):
            # At an atom the causes are multinomial, not Poisson.
            mean = torch.einsum("spjr,pjrq->sprq", events[:, part][..., atoms], clever[:, :, atoms])
            rest = total - quotient(mean.square(), at_risk[:, part][..., atoms, None]).sum((1, 2))
            # Where an event is certain the two cancel, but for rounding.
            total = rest * (rest.abs() > 1e-14 * total)
        variance[settings] += total
    return variance


def _by_profile(values: Tensor, profile: Tensor, profiles: int) -> Tensor:
    """[profile, ...]: the sums of `values` [subject, ...]."""
    return values.new_zeros(profiles, *values.shape[1:]).index_add_(0, profile, values)


def _risk_profiles(cumulative: Tensor) -> Tensor:
    """[subject]: codes from 0 that are equal for subjects with like `cumulative` hazards [subject, cause]."""
    level, resolution = cumulative.double().log1p(), _RESOLUTION
    while True:
        profile = torch.zeros(len(level), dtype=torch.long, device=level.device)
        for steps in (level * resolution).long().T:
            profile = (profile * (steps.max() + 1) + steps).unique(return_inverse=True)[1]
        if profile.max() < _MOST_PROFILES:
            return profile
        resolution /= 1.5
