"""The local least favourable submodel through the current hazards (docs/method.md, equation 7)."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torchtmle.targeting.problem import Problem

# Under poor overlap H is huge for counterfactual rows that the likelihood never sees. No log hazard moves further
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
    """Fluctuations `x exp(eps H)`, where `eps` [cause] may differ between causes."""

    def __init__(self, problem: Problem, direction: Tensor) -> None:
        self.problem = problem
        problem.set_direction(direction)
        self.ones = direction.new_ones(len(problem.data.causes))
        self._has_atoms = bool(problem.is_atom.any())

    def _observed(self) -> Iterator[tuple[Tensor, Tensor, Tensor, Tensor]]:
        """For each block, at the subjects' own arms: x, H, and weighted dN and E."""
        for block in self.problem.blocks:
            events = block.follow_up.events(len(self.ones)).mul_(block.weight[:, None, None])
            exposure = block.follow_up.exposure().mul_(block.weight[:, None])
            clever = block.own(block.clever_covariate).double()
            yield self.problem.hazard(block.own(block.hazard)), clever, events, exposure

    def trial(self, eps: Tensor) -> Trial:
        totals = eps.new_zeros(4)
        for hazard, clever, events, exposure in self._observed():
            change, expected = _change(clever, eps), hazard * exposure[:, None]
            growth = (hazard * change.expm1()).sum(1)
            if self._has_atoms:
                growth = torch.where(self.problem.is_atom, growth.log1p(), growth)
            observed, mean = (events * change).sum(), expected * change
            parts = observed - (exposure * growth).sum(), observed - mean.sum(), (mean * change).sum(), expected.sum()
            totals += torch.stack(parts)
        gain, slope, square, events_expected = totals.tolist()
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
            block.hazard.copy_(self._moved(self.problem.hazard(block.hazard), _change(block.clever_covariate, eps)))

    def _moved(self, hazard: Tensor, change: Tensor) -> Tensor:
        moved = hazard * change.exp()
        if self._has_atoms:
            passing = (1 - hazard.sum(-2, keepdim=True)).clamp_min(0)
            moved = moved / torch.where(self.problem.is_atom, passing + moved.sum(-2, keepdim=True), 1.0)
        # Repeated steps must not overflow where survival has long been 0.
        return moved.clamp_max_(1e3)


def _change(clever: Tensor, eps: Tensor) -> Tensor:
    return (clever * eps[:, None]).clamp_(-_LARGEST_CHANGE, _LARGEST_CHANGE)
