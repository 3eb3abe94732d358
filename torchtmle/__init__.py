"""Targeted maximum likelihood estimation for survival and competing risks in continuous time.

The public names are those in `__all__` here and in the modules `learners`, `plots` and `simulation`.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from torchtmle._version import __version__
from torchtmle.errors import ConfigError, DataError, FitError, LimitError, TorchTMLEError, TorchTMLEWarning, nearest

if TYPE_CHECKING:
    from torchtmle import learners, plots, simulation
    from torchtmle.checking import check
    from torchtmle.data.datasets import load_dataset
    from torchtmle.effects.conditional import ConditionalEffects
    from torchtmle.estimands.counts import AreaUnderCount, MeanCount, WhileAliveRate
    from torchtmle.estimands.course import EventFreeSurvival, StateProbability, TimeInFavour, TimeInState, WinRatio
    from torchtmle.estimands.means import RMST, Curves, Custom, Risk, Survival, TimeLost
    from torchtmle.estimands.populations import Overlap
    from torchtmle.estimands.summaries import AverageHazard, HazardRatio, Population, Quantile
    from torchtmle.ingest.files import read_table
    from torchtmle.ingest.survival_data import SurvivalData
    from torchtmle.nuisances.nuisances import Nuisances
    from torchtmle.regimes.baseline import Dynamic, Static, Stochastic
    from torchtmle.regimes.rules import Strategy
    from torchtmle.regimes.strategies import Always, NaturalCourse, Start
    from torchtmle.reporting.report import write_report
    from torchtmle.results.result import Result, load
    from torchtmle.sensitivity.imputed import pool
    from torchtmle.targeting.algorithms import Iterative, OneStep, Targeting
    from torchtmle.tmle import TMLE
    from torchtmle.tracking.comparison import compare
    from torchtmle.tracking.from_python import log_run

# Names are imported on first use, so that the command line can answer before PyTorch has loaded.
_MODULES = {
    "tracking.comparison": ["compare"],
    "tracking.from_python": ["log_run"],
    "checking": ["check"],
    "data.datasets": ["load_dataset"],
    "effects.conditional": ["ConditionalEffects"],
    "ingest.files": ["read_table"],
    "ingest.survival_data": ["SurvivalData"],
    "estimands.counts": ["AreaUnderCount", "MeanCount", "WhileAliveRate"],
    "estimands.means": ["RMST", "Curves", "Custom", "Risk", "Survival", "TimeLost"],
    "regimes.baseline": ["Dynamic", "Static", "Stochastic"],
    "regimes.rules": ["Strategy"],
    "regimes.strategies": ["Always", "NaturalCourse", "Start"],
    "estimands.populations": ["Overlap"],
    "estimands.summaries": ["AverageHazard", "HazardRatio", "Population", "Quantile"],
    "estimands.course": ["EventFreeSurvival", "StateProbability", "TimeInFavour", "TimeInState", "WinRatio"],
    "nuisances.nuisances": ["Nuisances"],
    "reporting.report": ["write_report"],
    "results.result": ["Result", "load"],
    "sensitivity.imputed": ["pool"],
    "targeting.algorithms": ["Iterative", "OneStep", "Targeting"],
    "tmle": ["TMLE"],
}

__all__ = [
    "RMST",
    "TMLE",
    "Always",
    "AreaUnderCount",
    "AverageHazard",
    "ConditionalEffects",
    "ConfigError",
    "Curves",
    "Custom",
    "DataError",
    "Dynamic",
    "EventFreeSurvival",
    "FitError",
    "HazardRatio",
    "Iterative",
    "LimitError",
    "MeanCount",
    "NaturalCourse",
    "Nuisances",
    "OneStep",
    "Overlap",
    "Population",
    "Quantile",
    "Result",
    "Risk",
    "Start",
    "StateProbability",
    "Static",
    "Stochastic",
    "Strategy",
    "Survival",
    "SurvivalData",
    "Targeting",
    "TimeInFavour",
    "TimeInState",
    "TimeLost",
    "TorchTMLEError",
    "TorchTMLEWarning",
    "WhileAliveRate",
    "WinRatio",
    "__version__",
    "check",
    "compare",
    "learners",
    "load",
    "load_dataset",
    "log_run",
    "plots",
    "pool",
    "read_table",
    "simulation",
    "write_report",
]


def __getattr__(name: str) -> Any:
    if name in ("learners", "plots", "simulation"):
        return importlib.import_module(f"torchtmle.{name}")
    for module, names in _MODULES.items():
        if name in names:
            return getattr(importlib.import_module(f"torchtmle.{module}"), name)
    raise AttributeError(f"module 'torchtmle' has no attribute {name!r}. {nearest(name, __all__)}")


def __dir__() -> list[str]:
    return __all__
