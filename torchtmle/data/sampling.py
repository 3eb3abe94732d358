"""The sampling design: weights and clusters, and the sums over independent units that they imply."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

_ROWS_AT_ONCE = 8192


@dataclass(frozen=True, eq=False)
class Sampling:
    """How the subjects were sampled. `weight` [subject] has mean 1. `cluster` [subject] counts from 0, or is None."""

    weight: np.ndarray
    cluster: np.ndarray | None

    def __getitem__(self, rows: np.ndarray | slice) -> Sampling:
        return Sampling(self.weight[rows], None if self.cluster is None else self.cluster[rows])

    @property
    def units(self) -> int:
        """The number of independent units."""
        return len(self.weight) if self.cluster is None else int(self.cluster.max()) + 1

    def covariance(self, influence: np.ndarray) -> np.ndarray:
        """Return the empirical covariance of centred `influence` values (docs/method.md, equation 10)."""
        products = np.zeros((influence.shape[1],) * 2)
        for part in self._totals_in_parts(influence):
            products += part.T @ part
        return products * (self.units / max(self.units - 1, 1))

    def se(self, influence: np.ndarray) -> np.ndarray:
        """Return the empirical standard error of each target, from centred `influence` values [subject, target]."""
        squares = [np.einsum("ik,ik->k", part, part) for part in self._totals_in_parts(influence)]
        return np.sqrt(np.sum(squares, axis=0) * (self.units / max(self.units - 1, 1)))

    def mean_and_se(self, values: np.ndarray) -> tuple[float, float]:
        mean = float(np.average(values, weights=self.weight))
        return mean, float(self.se((values - mean)[:, None])[0] / self.weight.mean())

    def totals(self, values: np.ndarray) -> np.ndarray:
        """Return each independent unit's part of the weighted mean of `values` [subject, column]: [unit, column]."""
        share = self.weight / len(self.weight)
        if self.cluster is None:
            return values * share[:, None]
        return sparse.csr_array((share, (self.cluster, np.arange(len(share))))) @ values

    def _totals_in_parts(self, values: np.ndarray) -> Iterator[np.ndarray]:
        """Yield the rows of `totals` some at a time, so that a large sample needs no copy of `values`."""
        if self.cluster is not None:
            yield self.totals(values)
            return
        share = self.weight / len(self.weight)
        for start in range(0, len(share), _ROWS_AT_ONCE):
            yield values[start : start + _ROWS_AT_ONCE] * share[start : start + _ROWS_AT_ONCE, None]
