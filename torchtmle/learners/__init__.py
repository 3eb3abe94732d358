"""Learners for the hazards of events and censoring, and for the propensity of treatment."""

from torchtmle.learners.additive.hazard import AdditiveHazard
from torchtmle.learners.additive.propensity import AdditivePropensity
from torchtmle.learners.base import HazardLearner
from torchtmle.learners.boosted import BoostedHazard
from torchtmle.learners.hal.learner import PoissonHAL
from torchtmle.learners.hal.propensity import HALPropensity
from torchtmle.learners.history_regression import HistoryRegression
from torchtmle.learners.known import KnownHazard, KnownPropensity
from torchtmle.learners.marginal import MarginalHazard
from torchtmle.learners.neural import NeuralHazard
from torchtmle.learners.neural_propensity import NeuralPropensity
from torchtmle.learners.propensity import BoostedPropensity, LogisticPropensity, MeanPropensity, SplinePropensity
from torchtmle.learners.proportional import ProportionalHazard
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
