"""Learners for the hazards of events and censoring, and for the propensity of treatment."""

from torchtmle.learners.additive.learners import AdditiveHazard, AdditivePropensity
from torchtmle.learners.base import HazardLearner
from torchtmle.learners.boosted import BoostedHazard, BoostedPropensity
from torchtmle.learners.classical import MarginalHazard, ProportionalHazard
from torchtmle.learners.hal.learners import HALPropensity, PoissonHAL
from torchtmle.learners.history_regression import HistoryRegression
from torchtmle.learners.known import KnownHazard, KnownPropensity
from torchtmle.learners.neural.hazard import NeuralHazard
from torchtmle.learners.neural.propensity import NeuralPropensity
from torchtmle.learners.propensity import LogisticPropensity, MeanPropensity, SplinePropensity
from torchtmle.survival.risk_sets import HazardSample

__all__ = [
    "AdditiveHazard",
    "AdditivePropensity",
    "BoostedHazard",
    "BoostedPropensity",
    "HALPropensity",
    "HazardLearner",
    "HazardSample",
    "HistoryRegression",
    "KnownHazard",
    "KnownPropensity",
    "LogisticPropensity",
    "MarginalHazard",
    "MeanPropensity",
    "NeuralHazard",
    "NeuralPropensity",
    "PoissonHAL",
    "ProportionalHazard",
    "SplinePropensity",
]
