"""What every summary of the population's curves provides."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from torchtmle.data.labels import Label
from torchtmle.estimands.estimands import Estimand
from torchtmle.hazards.curves import CellCurves


@dataclass(frozen=True, eq=False)
class Arm:
    """The population under one intervention.

    Attributes
    ----------
    curves
        Of the population, so with no axis for subjects.
    share
        The share of subjects who were treated as the intervention would treat them.
    followed_until
        The end of their follow-up.
    """

    curves: CellCurves
    share: Tensor
    followed_until: float


@dataclass(frozen=True, kw_only=True)
class Output:
    """One number of a summary.

    Attributes
    ----------
    status
        j + 1 if it concerns the j-th cause alone, else 0.
    interval
        "wald", "log", or "inverted" from the pointwise intervals of a curve.
    null
        The value that its p-value tests, if any.
    """

    time: float
    status: int = 0
    scale: str = "mean"
    interval: str = "log"
    null: float = np.nan


class Summary(Estimand):
    """A smooth function of one population's curves, or of two that it compares.

    It needs no influence function of its own: targeting differentiates it in the curves, and targets that combination.
    """

    def compares(self, causes: Sequence[Label], times: np.ndarray) -> bool:
        """Whether it is a function of two interventions' curves."""
        return False

    @abstractmethod
    def outputs(self, causes: Sequence[Label], times: np.ndarray) -> list[Output]:
        """What each of the numbers of `summarise` is."""

    @abstractmethod
    def summarise(self, own: Arm, reference: Arm, times: np.ndarray) -> Tensor:
        """[output], differentiable in the curves and shares. NaN where it has no value."""
