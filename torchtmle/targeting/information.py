"""What the fitted model expects of the martingale terms, where the data show only the events and weights drawn.

Their information guides the direction v of equation 6, and their variance is equation 11 (docs/method.md).
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torchtmle.compute.numerics import BLOCK_ELEMENTS, quotient
from torchtmle.estimands.functionals import Functionals
from torchtmle.hazards.curves import within_one
from torchtmle.hazards.linear import PlainCurves
from torchtmle.targeting.influence import Evaluation, derivatives
from torchtmle.targeting.problem import Problem
from torchtmle.targeting.window import Block, Window

# Of the correlation matrix. Targets are often nearly collinear, as risks and restricted means are, and a full
# Newton step in what little separates them would fit noise.
_LEAST_EIGENVALUE = 0.1
# What is unsolved after so many steps is no noise, and lies in those very directions.
_CAUTIOUS_STEPS, _REMEMBERED_STEPS = 10, 30
# Subjects whose cumulative hazards agree within about 1 / 12, or 8% if they are large, share a clever covariate.
_RESOLUTION = 12.0
_MOST_PROFILES = 128


def pooled_clever_covariates(
    window: Window, functionals: Functionals, hazards: Tensor
) -> Iterator[tuple[slice, Tensor]]:
    """Some rows of `hazards` [row, cause, cell] at a time, with each quantity's H [row, cause, cell, quantity]."""
    psi, width = derivatives(window, functionals), functionals.width
    hazards = within_one(hazards.to(window.blocks[0].hazard.dtype), window.grid)
    step = max(1, BLOCK_ELEMENTS // (hazards[0].numel() * width))
    for part in (slice(start, start + step) for start in range(0, len(hazards), step)):
        # Each row has a copy for each quantity, which is its direction.
        copies = hazards[part].repeat_interleave(width, 0)
        directions = torch.eye(width, dtype=torch.float64, device=hazards.device).repeat(len(copies) // width, 1)
        clever = (
            psi.clever_covariate(None, copies, directions, out=torch.empty_like(copies))
            .double()
            .unflatten(0, (-1, width))
            .permute(0, 2, 3, 1)
        )
        # Where survival has all but run out, H is rounding error, and next to nobody is at risk.
        has_survivors = PlainCurves.of(hazards[part].double(), window.grid).exposure > 1e-100
        yield part, torch.where(has_survivors[:, None, :, None], clever, 0.0).contiguous()


class ExpectedInformation:
    """The model's covariance of the martingale terms, with each arm's clever covariates taken at its pooled hazard.

    The empirical covariance sees only the events that happened. Where there are few, or none among the heavily
    weighted subjects, it is far too small and a Newton step overshoots. This one sees the expected events.
    """

    def __init__(self, window: Window, functionals: Functionals) -> None:
        self.window, self._functionals = window, functionals
        arms = torch.arange(len(window.blocks[0].hazard), device=window.blocks[0].arm.device)[:, None]
        expected, exposed = [], []
        for block in window.blocks:
            exposure = block.exposure()
            in_arm = ((block.arm == arms) * block.weight).to(exposure.dtype)
            expected.append(torch.tensordot(in_arm, block.own(block.hazard) * exposure[:, None], 1).double())
            exposed.append((in_arm @ exposure).double())
        hazards = torch.stack(expected).sum(0) / torch.stack(exposed).sum(0).clamp_min(1e-100)[:, None]
        # [arm, cause, cell, quantity]
        self.clever = torch.cat([clever for _, clever in pooled_clever_covariates(window, functionals, hazards)])

    def matrix(self) -> Tensor:
        """[target, target]: the information of the fluctuation, at the current hazards."""
        return self._weighted(1 if self.window.weights_in_loss else 2)

    def correlation(self) -> Tensor:
        """[target, target]: that of the martingale terms."""
        covariance = self._weighted(2)
        spread = covariance.diagonal().sqrt().clamp_min(1e-150)
        return (covariance / spread / spread[:, None]).fill_diagonal_(1.0)

    def _weighted(self, power: int) -> Tensor:
        """The mean over subjects of the sum of W^power H H' E x."""
        window, (arms, causes, cells, quantities) = self.window, self.clever.shape
        settings = len(window.blocks[0].reach)
        means = self.clever.new_zeros(arms, settings * settings, causes * cells)
        for block in window.blocks:
            weighted = block.exposure().mul_(block.own(block.clever_weight) ** power)
            expected, reach = (block.own(block.hazard) * weighted[:, None]).flatten(1), block.own_reach.T
            pairs = (reach[:, None] * reach).flatten(0, 1) * block.weight
            by_arm = torch.cat([pairs * (block.arm == arm) for arm in range(arms)]).to(expected.dtype)
            # Most pairs of settings share no subject.
            used = by_arm.any(1)
            means.flatten(0, 1)[used] += by_arm[used] @ expected
        total = means.new_zeros(settings * settings, quantities, quantities)
        for arm, pair in means.any(2).nonzero().tolist():
            clever, mean = self.clever[arm], means[arm, pair].view(causes, cells, 1)
            total[pair] += (clever * mean).flatten(0, 1).T @ clever.flatten(0, 1)
        setting, column = self._functionals.setting, self._functionals.column
        return total[setting[:, None] * settings + setting, column[:, None], column]


class Direction:
    """Gives v [target] for each step in one window. A target whose martingale term is all but 0 gets no say."""

    def __init__(self, information: ExpectedInformation, norm: str, least_threshold: np.ndarray) -> None:
        self._information, self._norm, self._least_threshold = information, norm, least_threshold
        self._steps: list[tuple[Tensor, Tensor]] = []

    def at(self, current: Evaluation) -> Tensor:
        score = current.information.new_tensor(current.score)
        if self._norm == "plain":
            return score
        # The mean of the observed and the expected information turns Newton's step for a log rate, (d - e) / e, into
        # 2 (d - e) / (d + e), which is closer to the exact log(d / e) and never above 2.
        sigma = self._information.matrix()
        # A subject's recurrences come in clusters, so their observed spread is no measure of the curvature.
        if self._information.window.is_last and not self._information.window.grid.recurrent:
            sigma = (current.information + sigma) / 2
        spread = sigma.diagonal().sqrt()
        scale = torch.where(spread > 1e-3 * spread.new_tensor(self._least_threshold), 1 / spread, 0.0)
        if self._norm == "variance":
            return score * scale**2
        roots, vectors = torch.linalg.eigh(sigma * scale * scale[:, None])
        vectors = scale[:, None] * vectors
        inverse = vectors / roots.clamp_min(_LEAST_EIGENVALUE) @ vectors.T
        # BFGS: each step has shown the true curvature along itself.
        for step, fall in self._steps if len(self._steps) >= _CAUTIOUS_STEPS else []:
            if (curvature := step @ fall) > 0:
                across = torch.ones_like(step).diag() - step.outer(fall) / curvature
                inverse = across @ inverse @ across.T + step.outer(step) / curvature
        return inverse @ score

    def record(self, step: Tensor, fall: np.ndarray) -> None:
        """A `step` eps v, and the `fall` in the scores that it brought."""
        self._steps = [*self._steps[-_REMEMBERED_STEPS:], (step, step.new_tensor(fall))]


def model_variance(problem: Problem, functionals: Functionals) -> Tensor:
    """[target], at the problem's current hazards.

    Each window counts all the variance that lies ahead of it, by as much as its own stops raise the weights. So
    whoever stops at a visit still shows the weight that staying would have brought.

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
    """[setting, cell]: the population's exposure, over the weighted exposure of those who stand for it.

    Where most of an arm has deviated, the bounded weights of the few who are left add up to a small part of it. The
    curve still follows those few, as if their weights had been scaled up. Baseline data keep equation 11 as it is.
    """
    expected, drawn = problem.blocks[0].weight.new_zeros(2, problem.question.settings, len(problem.grid))
    if problem.cohort.is_baseline_only:
        return torch.ones_like(drawn)
    for block in problem.blocks:
        exposure = PlainCurves.of(block.hazard, problem.grid).exposure.double()
        expected += (block.members * block.weight).flatten(1) @ exposure.flatten(0, 1)
        weighted = block.follow_up.exposure() * block.own(block.clever_weight)
        drawn += (block.own_reach.T * block.weight) @ weighted.double()
    # A cell in which nobody is at risk keeps the last scale.
    last = ((drawn > 0) * torch.arange(len(problem.grid), device=problem.device)).cummax(1).values
    return torch.where(drawn > 0, quotient(expected, drawn), 1.0).gather(1, last)


def _squared_weights(problem: Problem, number: int, block: Block, arm: int) -> tuple[Tensor, Tensor]:
    """The mean of W^2 over stopping and not [subject, cell], and what earlier windows counted of it [subject, 1]."""
    squared = problem.chance_followed(number, block, arm) * block.clever_weight[arm].square()
    if not number:
        chance = problem.initial.propensity[arm, block.subjects, None].to(squared)
        return squared * chance, torch.zeros_like(chance)
    chance, clever_weight = (one[:, None] for one in problem.on_reaching(number, block.subjects))
    return quotient(squared, chance) * (clever_weight > 0), clever_weight.square()


def _in_arm(problem: Problem, functionals: Functionals, number: int, arm: int, scale: Tensor) -> Tensor:
    """[setting, quantity]: what one window contributes, through the chance of the `arm` that it holds."""
    window = problem.windows[number]
    like, cells, causes = window.blocks[0].weight, len(window.grid), len(problem.cohort.causes)
    settings = torch.stack([block.reach[:, arm].any(1) for block in window.blocks]).any(0).nonzero()[:, 0]
    variance = like.new_zeros(len(window.blocks[0].reach), functionals.width)
    if not len(settings):
        return variance
    profile = _risk_profiles(torch.cat([block.hazard[arm].sum(2) for block in window.blocks]))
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
            weighted *= (block.reach[setting, arm].square() * block.weight)[:, None].to(squared.dtype)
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
