"""The local least favourable submodel through the current hazards (docs/method.md, equation 7)."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torchtmle.estimands.functionals import Functionals
from torchtmle.targeting.equations import Equations
from torchtmle.targeting.influence import clever_covariate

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
        self.problem = problem
        by_setting = direction.new_zeros(problem.question.settings, functionals.width)
        by_setting[functionals.setting, functionals.column] = direction
        for block in problem.blocks:
            by_subject = block.reach.flatten(1).T @ by_setting
            clever = clever_covariate(problem.psi(functionals), block.hazard().flatten(0, 1), by_subject)
            if not problem.weights_in_loss:
                clever *= block.clever_weight.flatten(0, 1)[:, None]
            block.clever_covariate.flatten(0, 1).copy_(clever)
        self.ones = direction.new_ones(len(problem.cohort.causes))
        self._has_atoms = bool(problem.is_atom.any())

    def _observed(self) -> Iterator[tuple[Tensor, Tensor, Tensor, Tensor]]:
        """For each block, at the subjects' own arms: x, H, and weighted dN and E."""
        for block in self.problem.blocks:
            weight = block.weight[:, None]
            if self.problem.weights_in_loss:
                weight = weight * block.own(block.clever_weight)
            events = block.follow_up.events(len(self.ones)).mul_(weight[:, None])
            exposure = block.follow_up.exposure().mul_(weight)
            clever = block.own(block.clever_covariate).double()
            yield block.own_hazard(), clever, events, exposure

    def trial(self, eps: Tensor) -> Trial:
        gain = slope = square = events_expected = 0.0
        for hazard, clever, events, exposure in self._observed():
            change, expected = _change(clever, eps), hazard * exposure[:, None]
            growth = (hazard * change.expm1()).sum(1)
            if self._has_atoms:
                growth = torch.where(self.problem.is_atom, growth.log1p(), growth)
            observed, mean = (events * change).sum(), expected * change
            gain += float(observed - (exposure * growth).sum())
            slope += float(observed - mean.sum())
            square += float((mean * change).sum())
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
            if self._has_atoms:
                information -= torch.einsum("ijr,ikr->jk", mean * (exposure * self.problem.is_atom)[:, None], mean)
        return score, information

    def move(self, eps: Tensor) -> None:
        """Update every subject's hazards under every arm."""
        for block in self.problem.blocks:
            block.stored_hazard.copy_(self._moved(block.hazard(), _change(block.clever_covariate, eps)))

    def _moved(self, hazard: Tensor, change: Tensor) -> Tensor:
        moved = hazard * change.exp()
        if self._has_atoms:
            passing = (1 - hazard.sum(-2, keepdim=True)).clamp_min(0)
            moved = moved / torch.where(self.problem.is_atom, passing + moved.sum(-2, keepdim=True), 1.0)
        # Repeated steps must not overflow where survival has long been 0.
        return moved.clamp_max_(1e3)


def _change(clever: Tensor, eps: Tensor) -> Tensor:
    return (clever * eps[:, None]).clamp_(-_LARGEST_CHANGE, _LARGEST_CHANGE)
