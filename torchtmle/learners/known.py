"""Nuisances that are known, not learnt."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from torch import Tensor

from torchtmle.data.cohort import Cohort
from torchtmle.errors import ConfigError, suggests_keywords
from torchtmle.learners.base import HazardLearner, Traits
from torchtmle.regimes.assignment import arm_probabilities
from torchtmle.survival.risk_sets import HazardSample


class KnownHazard(HazardLearner):
    """A hazard given as a function, such as the truth in a simulation.

    Parameters
    ----------
    cumulative
        `cumulative(times, arm, covariates)` gives the cumulative hazard [subject, time] from an array of times,
        an array of arm labels [subject] and a frame of the encoded covariates. A jump by `d` at a time means a
        probability of `1 - exp(-d)` there.

    Examples
    --------
    >>> import numpy as np
    >>> import torchtmle as tt
    >>> steady = tt.learners.KnownHazard(lambda times, arm, covariates: np.outer(np.ones(len(arm)), times / 6000))
    >>> result = tt.TMLE(censoring_learner=steady).fit(tt.SurvivalData(tt.load_dataset("pbc")), tt.Risk(1826))
    """

    traits = Traits(is_known=True, fits_ties_exactly=True)
    takes_spans = True

    @suggests_keywords
    def __init__(self, cumulative: Callable[[np.ndarray, np.ndarray, pd.DataFrame], np.ndarray]) -> None:
        self.cumulative = cumulative

    def fit(self, sample: HazardSample) -> Self:
        self._layout, grid = sample.layout, sample.follow_up.grid
        # An interval that ends at an atom stops just short of it.
        before_atom = ~grid.is_atom & np.isin(grid.end, grid.end[grid.is_atom])
        self._times = np.where(before_atom, grid.end - 1e-9 * grid.width, grid.end)
        # What accrued before a landmark belongs to no cell.
        self._skipped = int(grid.origin > 0)
        self._times = np.append([grid.origin] * self._skipped, self._times)
        return self

    def predict(self, features: Tensor) -> Tensor:
        covariates = self._layout.frame(features).iloc[:, self._layout.indicators :]
        values = np.asarray(self.cumulative(self._times, self._layout.labels(features), covariates), dtype=float)
        expected = (len(features), len(self._times))
        if values.shape != expected:
            raise ConfigError(f"cumulative must return [subject, time] = {expected}; got {values.shape}.")
        return features.new_tensor(np.diff(values, axis=1, prepend=0.0)[:, self._skipped :])


class KnownPropensity(BaseEstimator):
    """The known probabilities of treatment, as in a randomised trial.

    Parameters
    ----------
    probability
        A mapping from each arm to its probability (one arm may be left out); for the arms 0 and 1, that of 1.
        A probability is a number, one number for each subject, or an expression in the covariates. A function of the
        covariates' frame may return any of these.

    Examples
    --------
    >>> import torchtmle as tt
    >>> data = tt.SurvivalData(tt.load_dataset("pbc"))
    >>> result = tt.TMLE(propensity_learner=tt.learners.KnownPropensity({1: 0.5})).fit(data, tt.Risk(1826))
    """

    traits = Traits(is_known=True)

    @suggests_keywords
    def __init__(self, probability: float | str | Mapping[Any, Any] | Callable[[pd.DataFrame], Any] = 0.5) -> None:
        self.probability = probability

    def probabilities(self, cohort: Cohort, covariates: pd.DataFrame) -> np.ndarray:
        return arm_probabilities(self.probability, cohort, covariates, "The known propensity")
