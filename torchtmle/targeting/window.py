"""The first window as a targeting problem (docs/method.md, equations 4 and 20).

Its subjects have hazards from baseline to the horizon. With baseline data it is the only window, and their follow-up is
what was seen. Otherwise the follow-up after its end is a pseudo-outcome, which targeting/recursion.py carries back from
the later windows. The sum in equation 4 over those cells is then the rest of equation 20.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchtmle.data.cohort import Cohort
from torchtmle.estimands.functionals import Functionals
from torchtmle.estimands.question import Question
from torchtmle.survival.curves import in_float64
from torchtmle.survival.follow_up import FollowUp, WeightedFollowUp
from torchtmle.survival.grid import Grid
from torchtmle.survival.linear import PlainCurves


@dataclass(eq=False, kw_only=True)
class Block:
    """A batch of consecutive `subjects`, small enough to stay in the cache.

    A setting is one pair of a subgroup and an intervention. The block informs the `settings` at these positions: all of
    them, or with strategies those of the one whose clones it holds.

    Attributes
    ----------
    hazard
        [arm, subject, cause, cell]: x, which targeting changes.
    clever_weight
        [arm, subject, cell]: W, averaged over each cell. Targeting does not change it.
    intervention_weight, population_weight
        [setting, arm, subject]: pi*(a | L) times the subgroup's weight. The first multiplies the martingale term of the
        influence function, and the second its plug-in term.
    arm, weight
        [subject]: the observed arm; and sampling weights, which add to 1 over the cohort.
    end, own_cells
        The time at which the window ends, or infinity, and the number of its cells. The pseudo-outcome has the rest.
    weighted, later_exposure
        With a history: the follow-up as weighed by W(t-) in continuous time, and then the pseudo-outcome; and the
        latter's exposure without weights [subject, cell].
    """

    subjects: slice
    settings: np.ndarray
    hazard: Tensor
    clever_weight: Tensor
    intervention_weight: Tensor
    population_weight: Tensor
    arm: Tensor
    weight: Tensor
    follow_up: FollowUp
    end: float
    own_cells: int
    weighted: WeightedFollowUp | None = None
    later_exposure: Tensor | None = None

    def weighted_follow_up(self) -> WeightedFollowUp:
        """Return the events W dN and the exposure W E, under the observed arm. They must not be overwritten."""
        return self.weighted or WeightedFollowUp.of(self.follow_up, self.hazard.shape[2], self.own(self.clever_weight))

    def exposure(self) -> Tensor:
        """Return E, the share of each cell spent at risk: [subject, cell]."""
        exposure = self.follow_up.exposure()
        if self.later_exposure is not None:
            exposure[:, self.own_cells :] = self.later_exposure
        return exposure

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

    def population_mean(self, values: Tensor) -> Tensor:
        """Return the block's part of each setting's mean of `values` [arm, subject, ...]: [setting, ...]."""
        return torch.tensordot((self.population_weight * self.weight).flatten(1), values.double().flatten(0, 1), 1)


@dataclass(eq=False, kw_only=True)
class FirstWindow:
    """The efficient influence function equations on the `grid`: one for each target, summed over the `blocks`.

    `weights_in_loss` says whether the fluctuation has W in its loss, or else in its clever covariate.
    """

    question: Question
    grid: Grid
    blocks: list[Block]
    weights_in_loss: bool

    @property
    def cohort(self) -> Cohort:
        return self.question.cohort

    @property
    def is_only_window(self) -> bool:
        """Whether all of the follow-up was observed, and none is a pseudo-outcome."""
        return all(block.own_cells == len(self.grid) for block in self.blocks)

    def incidence_increments(self) -> Tensor:
        """Return the increments of each setting's current cumulative incidence: [setting, cause, cell]."""
        total = self.blocks[0].weight.new_zeros(self.question.settings, len(self.cohort.causes), len(self.grid))
        for block in self.blocks:
            curves = PlainCurves.of(in_float64(block.hazard, self.grid), self.grid)
            total[block.settings] += block.population_mean(curves.incidence_increments())
        return total

    def functionals(self) -> Functionals:
        """Return the targets, with any summaries linearised at the population's current curves."""
        if not len(self.question.summaries):
            return Functionals.of(self.question, None)
        return Functionals.of(self.question, self.question.linearise(self.incidence_increments(), self.grid))
