"""The local least favourable submodel through the current hazards (docs/method.md, equation 7)."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torchtmle.estimands.functionals import Functionals
from torchtmle.hazards.linear import exp_in_place, over_causes
from torchtmle.targeting.derivatives import Pick
from torchtmle.targeting.equations import Equations
from torchtmle.targeting.workspace import Block

# Under poor overlap W H is huge for counterfactual rows that the likelihood never sees. No log hazard moves further
# than this in one step, and a small step is not affected.
_LARGEST_CHANGE = 3.0


@dataclass(frozen=True)
class Trial:
    """What a step would do: the gain in mean log likelihood, its first-order part, and the step's size.

    The size is the root mean square change in log hazard, weighted by expected events.
    """

    gain: float
    slope: float
    size: float


class Submodel:
    """Fluctuations `x exp(eps H)`, where H belongs to `direction` [target] and `eps` [cause] may differ by cause."""

    def __init__(self, problem: Equations, functionals: Functionals, direction: Tensor) -> None:
        self.problem, self._psi = problem, problem.derivatives(functionals)
        self._by_setting = direction.new_zeros(problem.question.settings, functionals.width)
        self._by_setting[functionals.setting, functionals.column] = direction
        for block in problem.blocks:
            block.clever_covariate = self._work_out_clever(block, _every_arm).view_as(block.stored_hazard)
        self.ones = direction.new_ones(len(problem.cohort.causes))
        self._atoms = problem.is_atom.nonzero()[:, 0]

    def _clever(self, block: Block, pick: Pick) -> Tensor:
        """[row, cause, cell]: H, at the arms which `pick` takes."""
        return self._work_out_clever(block, pick) if block.clever_covariate is None else pick(block.clever_covariate)

    def _work_out_clever(self, block: Block, pick: Pick) -> Tensor:
        direction = pick(block.reach.permute(1, 2, 0)) @ self._by_setting
        clever = self._psi.clever_covariate(pick(block.stored_hazard), direction)
        return clever if self.problem.weights_in_loss else clever.mul_(pick(block.clever_weight)[:, None])

    def _observed(self) -> Iterator[tuple[Tensor, Tensor, Tensor, Tensor]]:
        """For each block, at the subjects' own arms: x, H, and weighted dN and E."""
        for block in self.problem.blocks:
            hazard = block.own(block.stored_hazard).to(self.problem.precision)
            weight = block.weight[:, None].to(hazard.dtype)
            if self.problem.weights_in_loss:
                weight = weight * block.own(block.clever_weight)
            events = block.follow_up.events(len(self.ones)).to(hazard.dtype).mul_(weight[:, None])
            yield (
                hazard,
                self._clever(block, block.own).to(hazard.dtype),
                events,
                block.follow_up.exposure() * weight,
            )

    def trial(self, eps: Tensor) -> Trial:
        gain = slope = square = events_expected = 0.0
        for hazard, clever, events, exposure in self._observed():
            change, expected = _change(clever, eps), hazard * exposure[:, None]
            growth = over_causes(change.expm1().mul_(hazard))
            growth[:, self._atoms] = growth[:, self._atoms].log1p()
            observed, mean = float(events.mul_(change).sum()), expected * change
            gain += observed - float(growth.mul_(exposure).sum())
            slope += observed - float(mean.sum())
            square += float(mean.mul_(change).sum())
            events_expected += float(expected.sum())
        return Trial(gain, slope, (square / max(events_expected, 1e-300)) ** 0.5)

    def derivatives(self, eps: Tensor) -> tuple[Tensor, Tensor]:
        """The score [cause] and the information [cause, cause] at `eps`."""
        score, information = torch.zeros_like(eps), eps.new_zeros(len(eps), len(eps))
        for hazard, clever, events, exposure in self._observed():
            change = _change(clever, eps)
            clever = clever * (change.abs() < _LARGEST_CHANGE)
            mean = self._moved(hazard, change) * clever
            score += (events * clever - mean * exposure[:, None]).sum((0, 2))
            information += (mean * clever * exposure[:, None]).sum((0, 2)).diag()
            at_atoms = mean[..., self._atoms]
            information -= torch.einsum("ijr,ikr->jk", at_atoms * exposure[:, None, self._atoms], at_atoms)
        return score, information

    def move(self, eps: Tensor) -> None:
        """Update every subject's hazards under every arm."""
        for block in self.problem.blocks:
            hazard = _every_arm(block.stored_hazard)
            hazard.copy_(self._moved(hazard, _change(self._clever(block, _every_arm).to(hazard.dtype), eps)))

    def _moved(self, hazard: Tensor, change: Tensor) -> Tensor:
        """It uses `change` up."""
        moved = exp_in_place(change).mul_(hazard)
        if len(self._atoms):
            passing, chances = 1 - hazard[..., self._atoms].sum(-2, keepdim=True), moved[..., self._atoms]
            moved[..., self._atoms] = chances / (passing.clamp_min(0) + chances.sum(-2, keepdim=True))
        # Repeated steps must not overflow where survival has long been 0.
        return moved.clamp_max_(1e3)


def _every_arm(by_arm: Tensor) -> Tensor:
    """From [arm, subject, ...] to a row for each pair of the two. Of a block's own tensors this is a view."""
    return by_arm.flatten(0, 1)


def _change(clever: Tensor, eps: Tensor) -> Tensor:
    return (clever * eps[:, None].to(clever.dtype)).clamp_(-_LARGEST_CHANGE, _LARGEST_CHANGE)
