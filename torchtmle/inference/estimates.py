"""One estimator's estimates with their influence values."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from torchtmle.data.sampling import Sampling
from torchtmle.inference.design import degrees_of_freedom
from torchtmle.inference.quantiles import RiskCurve


@dataclass(eq=False)
class Estimates:
    """Everything that inference needs of one estimator.

    Attributes
    ----------
    value, influence
        [target] and [subject, target]; `influence` is None where no valid inference exists.
    adjustment
        [target, target]: what is added to the empirical covariance, if anything.
    cluster_shares
        [cluster, target], where the clusters set the degrees of freedom.
    risk_curves
        For each target that is a quantile, the risk around it.
    """

    value: np.ndarray
    influence: np.ndarray | None
    sampling: Sampling
    adjustment: np.ndarray | None = None
    cluster_shares: np.ndarray | None = None
    risk_curves: dict[int, RiskCurve] = field(default_factory=dict)

    @cached_property
    def covariance(self) -> np.ndarray:
        """[target, target]; NaN without influence values."""
        if self.influence is None:
            return np.full((len(self.value), len(self.value)), np.nan)
        empirical = self.sampling.covariance(self.influence)
        return empirical if self.adjustment is None else empirical + self.adjustment

    @property
    def se(self) -> np.ndarray:
        """[target]"""
        return np.sqrt(np.diag(self.covariance).clip(0))

    def degrees(self, used: Sequence[int]) -> float:
        """The degrees of freedom of a function of the targets `used`."""
        return np.inf if self.cluster_shares is None else degrees_of_freedom(self.cluster_shares[:, used])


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

    @classmethod
    def joined(cls, parts: list[Pairs]) -> Pairs:
        return cls(**{name: np.concatenate([getattr(part, name) for part in parts]) for name in vars(parts[0])})

    def __getitem__(self, index: np.ndarray) -> Pairs:
        return Pairs(**{name: values[index] for name, values in vars(self).items()})

    def variance(self, targets: np.ndarray) -> np.ndarray:
        """The diagonal of `covariance`."""
        first, second = self.first, self.second
        by_first = self.by_first * targets[first, first] + self.by_second * targets[second, first]
        by_second = self.by_first * targets[first, second] + self.by_second * targets[second, second]
        return by_first * self.by_first + by_second * self.by_second

    def covariance(self, targets: np.ndarray) -> np.ndarray:
        """The delta method, from the covariance of the `targets`."""
        half = self.by_first[:, None] * targets[self.first] + self.by_second[:, None] * targets[self.second]
        return half[:, self.first] * self.by_first + half[:, self.second] * self.by_second
