"""`Equations`: what the targeting loop needs, which is a question and the hazards that it may change."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torchtmle.estimands.functionals import Functionals
from torchtmle.estimands.question import Question
from torchtmle.estimands.summaries.settled import Linearisation
from torchtmle.hazards.cells import Grid
from torchtmle.hazards.curves import CellCurves
from torchtmle.targeting.influence import Psi
from torchtmle.targeting.workspace import Block


class Equations:
    """One EIF equation for each of the question's targets, summed over the subjects in `blocks`.

    Attributes
    ----------
    weights_in_loss
        Whether the fluctuation has W in its loss, or else in its clever covariate.
    informs
        [setting, subject]: whose follow-up counts.
    is_observed
        False if some of the follow-up is what a later window expects, and not what was seen.
    """

    is_observed = True

    def __init__(self, question: Question, grid: Grid, blocks: list[Block], weights_in_loss: bool) -> None:
        self.question, self.cohort, self.grid, self.blocks = question, question.cohort, grid, blocks
        self.weights_in_loss, self.device = weights_in_loss, blocks[0].weight.device
        self.is_atom = torch.as_tensor(grid.is_atom, device=self.device)
        self.informs: np.ndarray = question.informs > 0

    def linearisation(self) -> Linearisation | None:
        """The question's summaries, if it has any, at the population's current curves."""
        if not len(self.question.summaries):
            return None
        parts = []
        for block in self.blocks:
            chances = CellCurves(block.hazard().flatten(0, 1), self.grid, self.cohort.causes).chances
            parts.append(torch.tensordot((block.members * block.weight).flatten(1), chances, 1))
        return self.question.linearise(torch.stack(parts).sum(0), self.grid)

    def psi(self, functionals: Functionals) -> Psi:
        def values_and_exposure(hazard: Tensor) -> tuple[Tensor, Tensor]:
            curves = CellCurves(hazard, self.grid, self.cohort.causes)
            return functionals.values(curves), curves.exposure.detach().clamp_min(1e-200)

        return values_and_exposure
