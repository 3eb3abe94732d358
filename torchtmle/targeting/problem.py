"""The targeting problem: the current hazards in blocks of subjects, and their influence functions.

The equations are numbered as in docs/method.md.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchtmle.data.limits import check_memory, targeting_bytes
from torchtmle.errors import ConfigError
from torchtmle.estimands.question import Question
from torchtmle.hazards.blocks import block_buffers, blocks, large_empty
from torchtmle.hazards.curves import Curves, within_one
from torchtmle.hazards.follow_up import FollowUp
from torchtmle.nuisances.nuisances import Nuisances
from torchtmle.targeting.weights import selection_chance, uncensored_chance


@dataclass(eq=False)
class Block:
    """Some subjects. A `setting` is one pair of a group and an intervention.

    Attributes
    ----------
    hazard
        [arm, subject, cause, cell]: x, which targeting changes.
    clever_weight
        [arm, subject, cell]: W, which it does not.
    clever_covariate
        [arm, subject, cause, cell]: H, for the direction last set.
    reach, members
        [setting, arm, subject]: pi* times the group's weight, in the martingale and in the plug-in term.
    """

    rows: slice
    hazard: Tensor
    clever_weight: Tensor
    clever_covariate: Tensor
    reach: Tensor
    members: Tensor
    arm: Tensor
    weight: Tensor
    follow_up: FollowUp

    def own(self, by_arm: Tensor) -> Tensor:
        """[subject, ...] from [arm, subject, ...], at each subject's own arm."""
        index = self.arm * len(self.arm) + torch.arange(len(self.arm), device=self.arm.device)
        return by_arm.flatten(0, 1).index_select(0, index)

    @property
    def own_reach(self) -> Tensor:
        """[subject, setting]"""
        return self.own(self.reach.permute(1, 2, 0))


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The state of the EIF equation at some hazards.

    Attributes
    ----------
    estimate, score
        [target]: the plug-in estimate, and the mean of the influence function.
    influence
        [subject, target], centred.
    gram
        [target, target]: the mean outer product of the martingale terms.
    """

    estimate: np.ndarray
    score: np.ndarray
    influence: np.ndarray
    gram: Tensor


class Problem:
    """One question on one set of nuisances, which it copies and leaves unchanged."""

    def __init__(self, nuisances: Nuisances, question: Question, bound: float, device: torch.device) -> None:
        data = nuisances.data
        self.question, self.data, self.bound, self.device = question, data, bound, device
        self.grid, parent, share = nuisances._refined(question.times)
        self.is_atom = torch.as_tensor(self.grid.is_atom, device=device)
        follow_up = FollowUp.locate(self.grid, data._time, data._status, device)
        chance = selection_chance(nuisances.propensity.to(device), data, question.among)
        unchanged = len(parent) == len(nuisances._grid) and bool((share == 1).all())

        def on_grid(values: Tensor) -> Tensor:
            values = values.to(device, torch.float64)
            return values if unchanged else values[..., parent] * values.new_tensor(share)

        arms, causes, cells = len(data.arms), len(data.causes), len(self.grid)
        needed = len(data) * targeting_bytes(
            nuisances.event_hazards.element_size() * arms * cells, causes, len(question)
        )
        check_memory(needed, f"Targeting {len(question):,} estimates on {len(data):,} rows", "Ask for fewer at once.")
        parts, dtype = blocks(len(data), arms * causes * cells), nuisances.event_hazards.dtype
        # H only points the way, and the scores that judge each step are in float64, so a large H can be coarse.
        coarse = dtype if dtype == torch.float64 else torch.bfloat16
        layouts = [((causes, cells), dtype), ((cells,), dtype), ((causes, cells), coarse)]
        buffers = [block_buffers(parts, arms, rest, kind, device) for rest, kind in layouts]
        reach, members = (
            chance.new_tensor(group[:, None, None] * question.assignment).flatten(0, 1)
            for group in (question.reach, question.members)
        )
        arm, weight = torch.tensor(data._arm, device=device), chance.new_tensor(data._weight / len(data))
        self.blocks = [
            Block(rows, x, w, h, reach[..., rows], members[..., rows], arm[rows], weight[rows], follow_up[rows])
            for rows, x, w, h in zip(parts, *buffers, strict=True)
        ]
        self.rescaled = 0
        for block in self.blocks:
            given = on_grid(nuisances.event_hazards[:, block.rows])
            hazard = within_one(given, self.grid)
            if hazard is not given:
                self.rescaled += int((hazard.sum(2) < given.sum(2) - 1e-6).any(2).any(0).sum())
            uncensored = uncensored_chance(hazard, on_grid(nuisances.censoring_hazards[:, block.rows]), self.grid)
            block.hazard.copy_(hazard)
            block.clever_weight.copy_((chance[:, block.rows, None] * uncensored).clamp_min_(bound).reciprocal_())
        question.check_custom(Curves(self.hazard(self.blocks[0].hazard).flatten(0, 1), self.grid, data.causes))

    def hazard(self, stored: Tensor) -> Tensor:
        """A stored hazard in float64. Rounding to float32 may have lifted an atom's total above 1."""
        return stored if stored.dtype == torch.float64 else within_one(stored.double(), self.grid)

    def _psi(self, hazard: Tensor) -> tuple[Tensor, Tensor]:
        """psi [subject, quantity], and S(r-) m [subject, cell] guarded against underflow."""
        curves = Curves(hazard, self.grid, self.data.causes)
        return self.question.values(curves), curves._exposure.detach().clamp_min(1e-200)

    def _martingale(self, block: Block, hazard: Tensor) -> Tensor:
        """[subject, quantity]: the sum in equation 4 without pi*, by one Jacobian-vector product."""
        follow_up = block.follow_up
        residual = follow_up.events(hazard.shape[1]).addcmul_(hazard, follow_up.exposure()[:, None], value=-1)
        with torch.enable_grad():
            hazard = hazard.detach().requires_grad_()
            values, exposure = self._psi(hazard)
            tangent = residual.mul_((block.own(block.clever_weight) / exposure)[:, None])
            # The product is the derivative of a vector-Jacobian product, which is linear, in its vector. PyTorch's
            # forward mode gives the same, but takes a second to load and supports fewer operations.
            vector = torch.zeros_like(values, requires_grad=True)
            (pulled,) = torch.autograd.grad((values * vector).sum(), hazard, create_graph=True)
            return torch.autograd.grad((pulled * tangent).sum(), vector)[0]

    def evaluate(self) -> Evaluation:
        """Estimates and influence values at the current hazards (equation 4)."""
        targets, first = len(self.question), self.blocks[0].weight
        estimate, score, gram = first.new_zeros(targets), first.new_zeros(targets), first.new_zeros(targets, targets)
        influence = large_empty((len(self.data), targets), first.dtype, self.device)
        for block in self.blocks:
            hazard = self.hazard(block.hazard)
            values = self._psi(hazard.flatten(0, 1))[0].unflatten(0, hazard.shape[:2])
            plug_in = torch.bmm(block.members.permute(2, 0, 1), values.transpose(0, 1)).flatten(1)
            martingale = (block.own_reach[:, :, None] * self._martingale(block, block.own(hazard))[:, None]).flatten(1)
            estimate += block.weight @ plug_in
            score += block.weight @ martingale
            gram.addmm_(martingale.T * block.weight, martingale)
            influence[block.rows] = plug_in.add_(martingale)
        if not torch.isfinite(gram).all():
            raise ConfigError("An estimand's derivative is not finite, as that of a root or a log at 0. Guard it.")
        total = (estimate + score).view(len(self.blocks[0].members), -1)
        for block in self.blocks:
            influence[block.rows] -= (block.members.sum(1).T[:, :, None] * total).flatten(1)
        return Evaluation(estimate.cpu().numpy(), score.cpu().numpy(), influence.cpu().numpy(), gram)

    def set_direction(self, direction: Tensor) -> None:
        """Compute H for `direction` [target] (equation 6), by one vector-Jacobian product."""
        for block in self.blocks:
            vector = block.reach.flatten(1).T @ direction.view(len(block.reach), -1)
            with torch.enable_grad():
                hazard = self.hazard(block.hazard).flatten(0, 1).detach().requires_grad_()
                values, exposure = self._psi(hazard)
                (pulled,) = torch.autograd.grad((values * vector).sum(), hazard)
            scale = block.clever_weight.flatten(0, 1) / exposure
            block.clever_covariate.flatten(0, 1).copy_(pulled * scale[:, None])

    def release_hazards(self) -> None:
        """Free the two largest tensors once targeting is done. The weights stay, for IPW and the diagnostics."""
        for block in self.blocks:
            block.hazard = block.clever_covariate = block.hazard.new_empty(0)
