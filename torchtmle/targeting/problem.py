"""The targeting problem: one question, the hazards that targeting changes, and the weights that it does not."""

from __future__ import annotations

import torch
from torch import Tensor

from torchtmle.estimands.question import Question
from torchtmle.hazards.curves import CellCurves, within_one
from torchtmle.hazards.entry import expected_exposure, share_entered
from torchtmle.hazards.follow_up import FollowUp
from torchtmle.nuisances.initial import InitialFit
from torchtmle.targeting.boundary import survival_at_a_limit
from torchtmle.targeting.equations import Equations
from torchtmle.targeting.weights import selection_chance, uncensored_chance
from torchtmle.targeting.workspace import Block, allocate_blocks


class Problem(Equations):
    """It starts from a copy of the initial fit, which it leaves unchanged.

    Attributes
    ----------
    on_grid
        Takes the initial fit's hazards [..., cell] onto this problem's cells.
    selected
        [arm, subject]: what stands for pi(a | L) in W.
    entered
        [cell]: the share of subjects who have entered, which scales the bound. It is 1 without delayed entry.
    rescaled
        How many subjects had chances at an atom that added to more than 1.
    """

    def __init__(
        self,
        initial: InitialFit,
        question: Question,
        bound: float,
        device: torch.device,
        precision: torch.dtype,
        weights_in_loss: bool,
    ) -> None:
        cohort = initial.cohort
        grid, self.on_grid = initial.refined(question.times, device)
        if survival_at_a_limit(question, grid):
            precision = torch.float64
        blocks = allocate_blocks(question, FollowUp.of(cohort, grid, device), precision)
        super().__init__(question, grid, blocks, weights_in_loss)
        self.bound, self.history, self._initial = bound, initial.history, initial
        self.entered = torch.tensor(share_entered(cohort, self.grid), device=device)
        self.rescaled = 0
        self.selected = selection_chance(initial.propensity.to(device), question)
        for block in self.blocks:
            given = self.on_grid(initial.event_hazards[:, block.rows].to(precision))
            hazard = within_one(given, self.grid)
            if hazard is not given:
                self.rescaled += int(
                    (hazard[..., self.is_atom].sum(2) < given[..., self.is_atom].sum(2) - 1e-6).any(2).any(0).sum()
                )
            watched = self.chance_watched(block, slice(None), hazard)
            block.stored_hazard.copy_(hazard)
            # Equation 5.
            chance = watched.mul_(self.selected[:, block.rows, None].clamp_max(1e30).to(watched.dtype))
            block.clever_weight.copy_(chance.clamp_min_((bound * self.entered).to(chance.dtype)).reciprocal_())
        if question.asked.has_custom:
            question.asked.check_custom(CellCurves(self.blocks[0].hazard().flatten(0, 1), self.grid, cohort.causes))

    def censoring(self, block: Block, arm: int | slice) -> Tensor:
        """[..., subject, cell]: c."""
        return self.on_grid(self._initial.censoring_hazards[arm, block.rows].to(self.precision))

    def chance_watched(self, block: Block, arm: int | slice, hazard: Tensor) -> Tensor:
        """[..., subject, cell]: the expected exposure, over what it would be with no censoring and no delayed entry."""
        censoring, entry = self.censoring(block, arm), self._initial.entry
        if self.history is not None:
            at_visits = self.history.lost_by_cell(self.cohort, block.rows, self.grid)[arm].to(self.device)
            return uncensored_chance(hazard, censoring, self.grid) * (-at_visits).to(hazard.dtype).exp()
        if entry is None:
            return uncensored_chance(hazard, censoring, self.grid)
        hazard, censoring = hazard.double(), censoring.double()
        by_start, by_end = entry.entered(arm, block.rows, self.grid, self.device)
        exposure = expected_exposure(hazard.sum(-2), censoring, by_start, by_end, self.grid)
        return exposure / CellCurves(hazard, self.grid, self.cohort.causes).exposure.clamp_min(1e-30)

    def chance_observed(self, block: Block, arm: int, hazard: Tensor) -> Tensor:
        """[subject, cell]: the chance of `arm` and of staying uncensored, with no bound."""
        propensity = self._initial.propensity[arm, block.rows, None].to(self.device)
        watched = self.chance_watched(block, arm, hazard)
        return watched * propensity.to(watched.dtype)
