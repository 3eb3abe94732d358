"""The variance of the martingale terms under the fitted model (docs/method.md, equation 11).

The empirical variance sees only the weights and events that happened to be drawn. Near violations of positivity it
misses the rare subject with a large weight, and is too small. The model's variance averages over arms, censoring and
events for every subject.
"""

from __future__ import annotations

from itertools import groupby

import numpy as np
import torch
from torch import Tensor

from torchtmle.compute.numerics import quotient
from torchtmle.estimands.functionals import Functionals
from torchtmle.survival.curves import CellCurves
from torchtmle.survival.linear import PlainCurves
from torchtmle.targeting.information import pooled_clever_covariates
from torchtmle.targeting.problem import Problem
from torchtmle.targeting.recursion import Recursion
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
    variance = scale.new_zeros(problem.question.settings, functionals.width)
    # The clones of different strategies share no profile, so that none affects another's variance.
    for _, group in groupby(problem.window.blocks, key=lambda block: block.settings[0]):
        blocks = list(group)
        for arm in range(len(blocks[0].hazard)):
            variance[blocks[0].settings] += _in_first_window(
                problem, functionals, blocks, arm, scale[blocks[0].settings]
            )
    for recursion in problem.recursions:
        settings = recursion.blocks[0].settings
        variance[settings] += _in_later_windows(problem, functionals, recursion, scale[settings])
    return variance[functionals.setting, functionals.column]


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
        exposure = PlainCurves.of(block.hazard, problem.grid).exposure
        expected[block.settings] += block.population_mean(exposure)
        weighted = block.follow_up.exposure() * block.own(block.clever_weight)
        drawn[block.settings] += (block.own_intervention_weight.T * block.weight) @ weighted.double()
    # A cell in which nobody is at risk keeps the last scale.
    last = ((drawn > 0) * torch.arange(len(problem.grid), device=problem.device)).cummax(1).values
    return torch.where((drawn > 0) & is_scaled[:, None], quotient(expected, drawn), 1.0).gather(1, last)


def _in_later_windows(problem: Problem, functionals: Functionals, recursion: Recursion, scale: Tensor) -> Tensor:
    """Return what one clone's windows after the first contribute to the variance: [setting, quantity].

    An expected outcome is a distribution over its columns, and so gives the variance of any target.
    """
    periods, value = recursion.periods, _values_of_columns(problem, functionals, recursion)
    squared_weight = (
        torch.cat([block.own_intervention_weight for block in recursion.blocks]).square().T * recursion.weight
    )

    def spread(outcome: Tensor) -> Tensor:
        return (outcome @ value.square() - (outcome @ value).square()).clamp_min(0)

    variance = scale.new_zeros(len(scale), functionals.width)
    for window in recursion.windows:
        subjects = window.subjects + recursion.clone.start
        curves = window.curves()
        later_outcome = window.later_outcome.double()
        incidence = curves.incidence_increments()
        after = (1 - incidence.sum((1, 2)))[:, None] * spread(later_outcome)
        within = (spread(periods.outcome(incidence, window.cells, later_outcome)) - after).clamp_min(0)
        # The expectation of W^2 over the censoring in this window, in each of its cells and at its end.
        at_risk, clever_weight = problem.weights.in_later_window(subjects, window.cells, window.end)
        observed_at_start, weight_at_start = problem.weights.before_window(window.start, subjects)
        squared = (
            quotient(at_risk * clever_weight.square(), observed_at_start[:, None]) * (weight_at_start > 0)[:, None]
        )
        cells = np.arange(window.cells.start - 1, window.cells.stop).clip(0)
        before, now = scale[:, cells[:1]].square() * weight_at_start.square(), scale[:, cells].square()
        share = quotient(incidence.sum(1), incidence.sum((1, 2))[:, None])
        weight = squared_weight[:, window.subjects]
        variance += (weight * (now[:, 1:] @ (squared[:, :-1] * share).T - before)) @ within
        variance += (weight * (now[:, -1:] * squared[:, -1] - before)) @ after
    return variance


def _values_of_columns(problem: Problem, functionals: Functionals, recursion: Recursion) -> Tensor:
    """Return what each column of the outcome adds to each quantity, near the mean curves: [column, quantity]."""
    periods, grid = recursion.periods, problem.grid
    mean = PlainCurves.of(recursion.pooled_hazard.mean(0).clamp_max(0.5 / periods.causes), grid).incidence_increments()
    with torch.enable_grad():
        # Each quantity is differentiated on its own copy of the curves, so one backward pass serves them all.
        copies = mean.repeat(functionals.width, 1, 1).requires_grad_()
        values = functionals.values(CellCurves.of_incidence_increments(copies, grid, problem.cohort.causes))
        (gradient,) = torch.autograd.grad(values.trace(), copies)
    in_period, value = periods.membership(slice(None), mean), mean.new_zeros(functionals.width, periods.columns)
    periods.by_period(value).copy_(quotient((gradient.nan_to_num(0.0, 0.0, 0.0) * mean) @ in_period, mean @ in_period))
    return value.T


def _in_first_window(
    problem: Problem, functionals: Functionals, blocks: list[Block], arm: int, scale: Tensor
) -> Tensor:
    """Return what one clone's first window contributes to the variance under one `arm`: [setting, quantity]."""
    window = problem.window
    like, cells, causes = blocks[0].weight, len(window.grid), len(problem.cohort.causes)
    settings = torch.stack([block.intervention_weight[:, arm].any(1) for block in blocks]).any(0).nonzero()[:, 0]
    variance = like.new_zeros(len(scale), functionals.width)
    if not len(settings):
        return variance
    profile = _risk_profiles(torch.cat([block.hazard[arm].sum(2) for block in blocks]))
    profiles = int(profile.max()) + 1
    size, hazards = like.new_zeros(profiles), like.new_zeros(profiles, causes, cells)
    # Sums of pi pi*^2 W^2 S G phi, and of the same times x.
    at_risk = like.new_zeros(len(settings), profiles, cells)
    events = like.new_zeros(len(settings), profiles, causes, cells)
    # The pseudo-outcome has the scale of the window's last cell.
    now = scale[:, np.arange(cells).clip(max=max(blocks[0].own_cells - 1, 0))].square()
    for block, own in zip(blocks, profile.split([len(block.arm) for block in blocks]), strict=True):
        hazard = block.hazard[arm]
        size += _by_profile(block.weight, own, profiles)
        hazards += _by_profile(hazard * block.weight[:, None, None].to(hazard.dtype), own, profiles)
        # The expectation of W^2 over treatment and censoring.
        squared = (
            problem.weights.probability_observed(block.subjects, block.end, hazard, arm)
            * block.clever_weight[arm].square()
        )
        squared *= problem.initial.propensity[arm, block.subjects, None].to(squared)
        exposure = PlainCurves.of(hazard, window.grid).exposure
        for place, setting in enumerate(settings):
            weighted = (squared * now[setting].to(squared)).mul_(exposure)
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
            rest = total - quotient(mean.square(), exposed).sum((1, 2))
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
