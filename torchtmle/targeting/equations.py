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
from torchtmle.hazards.linear import PlainCurves
from torchtmle.targeting.derivatives import ByAutograd, InClosedForm
from torchtmle.targeting.workspace import Block


class Equations:
    """One EIF equation for each of the question's targets, summed over the subjects in `blocks`.

    Attributes
    ----------
    weights_in_loss
        Whether the fluctuation has W in its loss, or else in its clever covariate.
    informs
        [setting, subject]: whose follow-up counts.
    precision
        That of the arithmetic on each subject. Totals over the blocks are always in float64.
    is_observed
        False if some of the follow-up is what a later window expects, and not what was seen.
    """

    is_observed = True

    def __init__(self, question: Question, grid: Grid, blocks: list[Block], weights_in_loss: bool) -> None:
        self.question, self.cohort, self.grid, self.blocks = question, question.cohort, grid, blocks
        self.weights_in_loss, self.device = weights_in_loss, blocks[0].weight.device
        self.is_atom = torch.as_tensor(grid.is_atom, device=self.device)
        self.precision = blocks[0].stored_hazard.dtype
        self.informs: np.ndarray = question.informs > 0

    def linearisation(self) -> Linearisation | None:
        """The question's summaries, if it has any, at the population's current curves."""
        if not len(self.question.summaries):
            return None
        parts = []
        for block in self.blocks:
            chances = PlainCurves(block.hazard().flatten(0, 1), self.grid).chances()
            parts.append(torch.tensordot((block.members * block.weight).flatten(1), chances, 1))
        return self.question.linearise(torch.stack(parts).sum(0), self.grid)

    def derivatives(self, functionals: Functionals) -> ByAutograd | InClosedForm:
        causes, like = self.cohort.causes, self.blocks[0].weight
        form = functionals.linear_form(
            CellCurves(like.new_zeros(len(causes), len(self.grid)), self.grid, causes), self.precision
        )
        if form is not None:
            return InClosedForm(form, self.grid)

        def values_and_exposure(hazard: Tensor) -> tuple[Tensor, Tensor]:
            curves = CellCurves(hazard, self.grid, causes)
            return functionals.values(curves), curves.exposure.detach().clamp_min(1e-200)

        return ByAutograd(values_and_exposure, self.grid)
