"""Intervals that respect the scale, and the distribution of the largest of several Wald statistics."""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from scipy.special import expit, logit, ndtr, ndtri, stdtr, stdtrit

_DRAWS = 10_000
_NO_LIMIT = np.array(np.nan)


def normal_quantile(level: float) -> float:
    return float(ndtri(0.5 + level / 2))


def as_student(quantile: np.ndarray | float, degrees: np.ndarray | float) -> np.ndarray:
    """The quantile of Student's t that has the same tail as a normal `quantile`."""
    return np.where(np.isinf(degrees), quantile, -stdtrit(np.minimum(degrees, 1e9), ndtr(-quantile)))


def two_sided_p(statistic: np.ndarray, degrees: np.ndarray | float = np.inf) -> np.ndarray:
    below = -np.abs(statistic)
    return 2 * np.where(np.isinf(degrees), ndtr(below), stdtr(np.minimum(degrees, 1e9), below))


def wald(value: np.ndarray, width: np.ndarray, limit: np.ndarray = _NO_LIMIT) -> tuple[np.ndarray, np.ndarray]:
    """value -+ width, within -+ `limit` where that is not NaN."""
    return _clipped(value, width, -limit, limit)


def _clipped(value: np.ndarray, width: np.ndarray, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    low, high = np.nan_to_num(low, nan=-np.inf), np.nan_to_num(high, nan=np.inf)
    return np.clip(value - width, low, high), np.clip(value + width, low, high)


def on_logit_scale(value: np.ndarray, width: np.ndarray, limit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For values between 0 and `limit`. At or beyond an end, the Wald interval is cut to that range."""
    share = value / limit
    centre, reach = logit(share), width / (value * (1 - share))
    lower, upper = _clipped(value, width, np.where(np.isnan(limit), np.nan, 0.0), limit)
    inside = (share > 0) & (share < 1)
    return np.where(inside, limit * expit(centre - reach), lower), np.where(
        inside, limit * expit(centre + reach), upper
    )


def on_log_scale(value: np.ndarray, width: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """NaN unless the value is above 0."""
    factor = np.exp((width / np.where(value > 0, value, np.nan)).clip(max=300))
    return value / factor, value * factor


def largest_statistics(covariance: np.ndarray) -> np.ndarray:
    """Seeded draws of max |Z_k| for Z normal with the correlations of `covariance`."""
    spread = np.sqrt(np.diag(covariance))
    roots, vectors = np.linalg.eigh(covariance / spread / spread[:, None])
    # The symmetric square root does not depend on the arbitrary signs of the eigenvectors.
    return np.abs((vectors * np.sqrt(roots.clip(0))) @ vectors.T @ _normal_draws(len(spread))).max(0)


def band_quantile(covariance: np.ndarray, level: float) -> float:
    """The multiple of the standard errors that covers all the estimates at once."""
    if len(covariance) < 2:
        return normal_quantile(level)
    return max(float(np.quantile(largest_statistics(covariance), level)), normal_quantile(level))


@lru_cache(maxsize=8)
def _normal_draws(size: int) -> np.ndarray:
    return np.random.default_rng(0).standard_normal((size, _DRAWS))
