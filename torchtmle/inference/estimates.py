"""One estimator's estimates with their influence values."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from torchtmle.data.sampling import Sampling


@dataclass(eq=False)
class Estimates:
    """`value` is [target]; `influence` is [subject, target], or None where no valid inference exists."""

    value: np.ndarray
    influence: np.ndarray | None
    sampling: Sampling

    @cached_property
    def covariance(self) -> np.ndarray:
        """[target, target]; NaN without influence values."""
        if self.influence is None:
            return np.full((len(self.value), len(self.value)), np.nan)
        return self.sampling.covariance(self.influence)


@dataclass(frozen=True, eq=False)
class Pairs:
    """Smooth functions of one or two targets each: their values, and their derivatives in each of the two."""

    first: np.ndarray
    second: np.ndarray
    value: np.ndarray
    by_first: np.ndarray
    by_second: np.ndarray

    @classmethod
    def means(cls, value: np.ndarray) -> Pairs:
        index = np.arange(len(value))
        return cls(index, index, value, by_first=np.ones(len(value)), by_second=np.zeros(len(value)))

    @classmethod
    def differences(cls, value: np.ndarray, first: np.ndarray, second: np.ndarray) -> Pairs:
        return cls(first, second, value[first] - value[second], np.ones(len(first)), -np.ones(len(first)))

    @classmethod
    def ratios(cls, value: np.ndarray, first: np.ndarray, second: np.ndarray) -> Pairs:
        """NaN unless the denominator is above 0 and the numerator at least 0."""
        denominator = np.where((value[second] > 0) & (value[first] >= 0), value[second], np.nan)
        return cls(first, second, value[first] / denominator, 1 / denominator, -value[first] / denominator**2)

    def covariance(self, targets: np.ndarray) -> np.ndarray:
        """The delta method, from the covariance of the `targets`."""
        half = self.by_first[:, None] * targets[self.first] + self.by_second[:, None] * targets[self.second]
        return half[:, self.first] * self.by_first + half[:, self.second] * self.by_second
