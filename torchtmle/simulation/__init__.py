"""Simulation studies: scenarios with known truths, and resumable comparisons of estimators on them."""

from torchtmle.simulation.catalogue import get_scenario
from torchtmle.simulation.drawn import random_scenario
from torchtmle.simulation.method import Method
from torchtmle.simulation.scenario import Scenario
from torchtmle.simulation.study import Study
from torchtmle.simulation.tables import read_replicates, read_study, study_table

__all__ = [
    "Method",
    "Scenario",
    "Study",
    "get_scenario",
    "random_scenario",
    "read_replicates",
    "read_study",
    "study_table",
]
