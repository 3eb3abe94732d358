"""Means and variances under the sampling design: weights and clusters."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch


@dataclass(frozen=True, eq=False)
class Sampling:
    """`weight` [subject] has mean 1. `cluster` [subject] numbers the clusters from 0, or is None."""

    weight: np.ndarray
    cluster: np.ndarray | None

    def __getitem__(self, rows: np.ndarray) -> Sampling:
        return Sampling(self.weight[rows], None if self.cluster is None else self.cluster[rows])

    @property
    def units(self) -> int:
        """The number of independent units."""
        return len(self.weight) if self.cluster is None else int(self.cluster.max()) + 1

    def covariance(self, influence: np.ndarray) -> np.ndarray:
        """[target, target], from centred influence values [subject, target] (docs/method.md, equation 10)."""
        totals = self._totals(influence)
        return (totals.T @ totals).numpy()

    def se(self, influence: np.ndarray) -> np.ndarray:
        """[target]: the square root of the diagonal of `covariance`."""
        return torch.linalg.vector_norm(self._totals(influence), dim=0).numpy()

    def mean_and_se(self, values: np.ndarray) -> tuple[float, float]:
        mean = float(np.average(values, weights=self.weight))
        return mean, float(self.se((values - mean)[:, None])[0])

    def _totals(self, influence: np.ndarray) -> torch.Tensor:
        scale = (self.units / (self.units - 1)) ** 0.5 / len(self.weight)
        weighted = torch.from_numpy(influence * (self.weight * scale)[:, None])
        if self.cluster is None:
            return weighted
        cluster = torch.tensor(self.cluster, device="cpu")
        return weighted.new_zeros(self.units, weighted.shape[1]).index_add_(0, cluster, weighted)
