"""Rubin's rules, which pool the estimates from several imputations (docs/method.md, "Missing covariates")."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from torchtmle.compute.numerics import quotient


@dataclass(frozen=True, eq=False)
class Pooled:
    """Some estimates that were pooled over `imputations`. The arrays are [row].

    `within` is the mean of the variances that each imputation reports, and `between` the variance of their estimates.
    """

    imputations: int
    value: np.ndarray
    within: np.ndarray
    between: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, variances: np.ndarray, interval: np.ndarray, limit: np.ndarray) -> Pooled:
        """Pool `values` [imputation, row] on the scale of each row's `interval`: logit, log, or as they are.

        The result is on the values' own scale again. `limit` [row] is the upper end of a logit scale. A row that
        reaches an end of its range in some imputation is pooled as it is.
        """
        is_positive = (values > 0).all(0)
        scales = [(interval == "logit") & is_positive & (values < limit).all(0), (interval == "log") & is_positive]

        def slope(value: np.ndarray) -> np.ndarray:
            """The derivative of a value in its transform."""
            return np.select(scales, [value * (1 - value / limit), value], 1.0)

        with np.errstate(all="ignore"):
            transformed = np.select(scales, [logit(values / limit), np.log(values)], values)
            # Taken from the first imputation, so that equal estimates have a variance of exactly 0.
            between, centre = (transformed - transformed[0]).var(0, ddof=1), transformed.mean(0)
            value = np.select(scales, [limit * expit(centre), np.exp(centre)], centre)
            within = (variances / slope(values) ** 2).mean(0)
        return cls(len(values), value, within * slope(value) ** 2, between * slope(value) ** 2)

    @property
    def variance(self) -> np.ndarray:
        return self.within + (1 + 1 / self.imputations) * self.between

    @property
    def _share_between(self) -> np.ndarray:
        return np.nan_to_num(quotient(self.variance - self.within, self.variance)).clip(0, 1)

    def degrees(self, complete: np.ndarray | float) -> np.ndarray:
        """Return Barnard and Rubin's degrees of freedom, given those that the `complete` data would have."""
        with np.errstate(divide="ignore"):
            observed = (1 - 2 / (np.asarray(complete) + 3)) * complete * (1 - self._share_between).clip(1e-2)
            return 1 / (self._share_between**2 / (self.imputations - 1) + 1 / observed)

    def missing_information(self, complete: np.ndarray | float) -> np.ndarray:
        """Return the fraction of the information about each estimate that the missing values cost."""
        fraction = self._share_between + (1 - self._share_between) * 2 / (self.degrees(complete) + 3)
        return np.where(np.isnan(self.variance), np.nan, fraction)
