"""The hazard of each arm, without covariates."""

from __future__ import annotations

from typing import Self

import torch
from torch import Tensor

from torchtmle.compute.numerics import quotient
from torchtmle.learners.base import HazardLearner
from torchtmle.learners.traits import Traits
from torchtmle.survival.curves import to_increments
from torchtmle.survival.risk_sets import HazardSample


class MarginalHazard(HazardLearner):
    """The Nelson-Aalen estimator in each arm, on the cells.

    Attributes
    ----------
    increments_
        [arm, cell] increments of the cumulative hazard.
    """

    traits = Traits(is_marginal=True, fits_ties_exactly=True)
    takes_spans = True

    def fit(self, sample: HazardSample) -> Self:
        self._layout = sample.layout
        arms = torch.arange(len(self._layout.arms), device=sample.weights.device)
        in_arm = (self._layout.arm(sample.features)[:, None] == arms) * sample.weights[:, None]
        events = sample.follow_up.sum_at_exit(in_arm * sample.had_event[:, None])
        ratio = quotient(events, sample.follow_up.sum_at_risk(in_arm)).T
        self.increments_ = ratio if sample.follow_up.recurs else to_increments(ratio, sample.follow_up.grid)
        return self

    def predict(self, features: Tensor) -> Tensor:
        return self.increments_[self._layout.arm(features)]
