"""`ensemble="undersmoothed"`, an earlier release's default: its libraries, and its shift of the convex weights."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from torch import Tensor

from torchtmle import learners
from torchtmle.survival.losses import LossTerms


def default_learners() -> dict[str, list[Any]]:
    """Make this ensemble's default libraries, which have boosting and no networks, by the name of `TMLE`'s argument."""
    hazards = [
        learners.ProportionalHazard(ridge=2.0, time_knots=10),
        learners.PoissonHAL(order=1, knots=4),
        learners.BoostedHazard(controls=4),
    ]
    propensities = [
        learners.MeanPropensity(),
        learners.LogisticPropensity(),
        learners.BoostedPropensity(),
        learners.AdditivePropensity(),
    ]
    events = [*hazards, learners.AdditiveHazard(undersmooth=True)]
    return {"event_learner": events, "censoring_learner": hazards, "propensity_learner": propensities}


def refunded(terms: list[LossTerms], harmless_losses: list[float], sample_weights: Tensor) -> list[LossTerms]:
    """Take each learner's harmless loss off the part of its summed loss that is linear in its weight.

    Noise in a learner of weight w costs w^2 times its harmless loss, and so twice that at the margin.
    """
    refunds = [2 * loss / sample_weights.sum() for loss in harmless_losses]
    return [replace(own, survived=own.survived - refund) for own, refund in zip(terms, refunds, strict=True)]
