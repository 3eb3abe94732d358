"""One window of time as a targeting problem (docs/method.md, equations 4 and 20).

A window's subjects have hazards from its start to the horizon. Their follow-up is what was seen within the window, and
after it the pseudo-outcome: the events and exposure that the next window's curves expect. The sum in equation 4 over
those later cells is Q_k+1 - M_k. The last window has no later cells, and with baseline data it is the only one.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchtmle.data.cohort import Cohort
from torchtmle.estimands.functionals import Functionals
from torchtmle.estimands.question import Question
from torchtmle.nuisances.sequential_regression import PseudoOutcome
from torchtmle.survival.curves import in_float64
from torchtmle.survival.follow_up import FollowUp
from torchtmle.survival.grid import Grid
from torchtmle.survival.linear import PlainCurves
from torchtmle.targeting.weights import SubjectIndex


@dataclass(eq=False, kw_only=True)
class Block:
    """A batch of a window's `subjects`, small enough to stay in the cache.

    A setting is one pair of a subgroup and an intervention.

    The first window has each subject under every arm. In later ones the axis of arms holds the subject's own alone.

    Attributes
    ----------
    hazard
        [arm, subject, cause, cell]: x, which targeting changes.
    clever_weight
        [arm, subject, cell]: W, which targeting does not change.
    intervention_weight, population_weight
        [setting, arm, subject]: pi*(a | L) times the subgroup's weight. The first multiplies the martingale term of the
        influence function, and the second its plug-in term.
    arm, weight
        [subject]: the place of the own arm on that axis; and sampling weights, which add to 1 over the cohort.
    pseudo_outcome
        The expected events and exposure in the cells after the window.
    """

    subjects: SubjectIndex
    hazard: Tensor
    clever_weight: Tensor
    intervention_weight: Tensor
    population_weight: Tensor
    arm: Tensor
    weight: Tensor
    follow_up: FollowUp
    pseudo_outcome: PseudoOutcome

    @property
    def own_cells(self) -> int:
        """The number of cells that lie within the window. The pseudo-outcome has the rest."""
        return len(self.follow_up.grid) - self.pseudo_outcome.exposure.shape[1]

    def events(self) -> Tensor:
        """Return the counting processes' increments dN: [subject, cause, cell]."""
        events = self.follow_up.events(self.hazard.shape[2])
        events[..., self.own_cells :] = self.pseudo_outcome.events
        return events

    def exposure(self) -> Tensor:
        """Return E, the share of each cell spent at risk: [subject, cell]."""
        exposure = self.follow_up.exposure()
        exposure[:, self.own_cells :] = self.pseudo_outcome.exposure
        return exposure

    def residual(self, hazard: Tensor) -> Tensor:
        """Return the weighted martingale increments W (dN - E x), for the `hazard` under the observed arm."""
        events = self.events().to(hazard.dtype)
        return events.addcmul_(hazard, self.exposure()[:, None], value=-1).mul_(self.own(self.clever_weight)[:, None])

    def own(self, by_arm: Tensor) -> Tensor:
        """Pick each subject's observed arm from `by_arm` [arm, subject, ...]."""
        if len(by_arm) == 1:
            return by_arm[0]
        places = torch.arange(len(self.arm), device=self.arm.device).add_(self.arm, alpha=len(self.arm))
        return by_arm.flatten(0, 1).index_select(0, places)

    @property
    def own_intervention_weight(self) -> Tensor:
        """The `intervention_weight` at the observed arm: [subject, setting].

        It is not cached, since many such small tensors would pin the freed memory around them.
        """
        return self.own(self.intervention_weight.permute(1, 2, 0))


@dataclass(eq=False, kw_only=True)
class Window:
    """The efficient influence function equations of one window: one for each target, summed over the `blocks`.

    Attributes
    ----------
    start, grid
        The time at which the window starts, and the cells from there to the horizon.
    informs
        [setting, subject of the cohort]: whose follow-up counts.
    weights_in_loss
        Whether the fluctuation has W in its loss, or else in its clever covariate.
    first
        The first window, whose curves from baseline define the estimands; None in that window itself.
    """

    question: Question
    start: float
    grid: Grid
    blocks: list[Block]
    informs: np.ndarray
    weights_in_loss: bool
    first: Window | None

    @property
    def cohort(self) -> Cohort:
        return self.question.cohort

    @property
    def first_cell(self) -> int:
        """The position of this window's first cell among the cells from baseline."""
        return len((self.first or self).grid) - len(self.grid)

    @property
    def is_last(self) -> bool:
        """Whether all of the window's follow-up was observed, and none is a pseudo-outcome."""
        return self.blocks[0].own_cells == len(self.grid)

    def continue_with(self, following: Window) -> None:
        """Take the pseudo-outcome from the `following` window's current curves, for those observed at its start."""
        expected = following.expected()
        unobserved = ~self.cohort.has_entered(following.start)
        expected.events[unobserved], expected.exposure[unobserved] = 0, 0
        for block in self.blocks:
            block.pseudo_outcome = expected[block.subjects]

    def expected(self) -> PseudoOutcome:
        """Return the events and exposure that the current curves expect of each subject; 0 for those not here."""
        expected = PseudoOutcome.zeros(len(self.cohort), len(self.cohort.causes), len(self.grid), self.blocks[0].hazard)
        for block in self.blocks:
            expected[block.subjects] = PseudoOutcome.of(block.own(block.hazard), self.grid)
        return expected

    def functionals(self) -> Functionals:
        """Return the first window's targets, with any summaries linearised at the population's current curves."""
        if not len(self.question.summaries):
            return Functionals.of(self.question, None)
        parts = []
        for block in self.blocks:
            increments = PlainCurves.of(
                in_float64(block.hazard, self.grid).flatten(0, 1), self.grid
            ).incidence_increments()
            parts.append(torch.tensordot((block.population_weight * block.weight).flatten(1), increments, 1))
        return Functionals.of(self.question, self.question.linearise(torch.stack(parts).sum(0), self.grid))
