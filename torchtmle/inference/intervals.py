"""Confidence intervals on the Wald, logit and log scales, simultaneous bands, and the limits of a quantile."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy.special import expit, logit, ndtr, ndtri, stdtr, stdtrit

from torchtmle.compute.numerics import quotient
from torchtmle.survival.grid import Grid, first_crossing

_DRAWS = 10_000
_NO_LIMIT = np.array(np.nan)
_PROBES = 32
# Beyond this normal quantile, a confidence level cannot be told from 1.
_LARGEST_QUANTILE = 8.0
# In standard errors of the risk: how far to either side of the quantile the risk is probed.
_PROBED_SES = 5.0


def normal_quantile(level: float) -> float:
    return float(ndtri(0.5 + level / 2))


def as_student(quantile: np.ndarray | float, degrees: np.ndarray | float) -> np.ndarray:
    """The quantile of Student's t that has the same tail as a normal `quantile`."""
    return np.where(np.isinf(degrees), quantile, -stdtrit(np.minimum(degrees, 1e9), ndtr(-quantile)))


def two_sided_p(statistic: np.ndarray, degrees: np.ndarray | float = np.inf) -> np.ndarray:
    below = -np.abs(statistic)
    return 2 * np.where(np.isinf(degrees), ndtr(below), stdtr(np.minimum(degrees, 1e9), below))


def wald(value: np.ndarray, width: np.ndarray, limit: np.ndarray = _NO_LIMIT) -> tuple[np.ndarray, np.ndarray]:
    """The Wald limits `value` -+ `width`, cut to the range -+ `limit` where that is not NaN."""
    return _clipped(value, width, -limit, limit)


def _clipped(value: np.ndarray, width: np.ndarray, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    low, high = np.nan_to_num(low, nan=-np.inf), np.nan_to_num(high, nan=np.inf)
    return np.clip(value - width, low, high), np.clip(value + width, low, high)


def on_logit_scale(value: np.ndarray, width: np.ndarray, limit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The limits on the logit scale, for a `value` in (0, `limit`). Elsewhere, Wald limits cut to that range."""
    share = value / limit
    centre, half = logit(share), width / (value * (1 - share))
    lower, upper = _clipped(value, width, np.where(np.isnan(limit), np.nan, 0.0), limit)
    inside = (share > 0) & (share < 1)
    return np.where(inside, limit * expit(centre - half), lower), np.where(inside, limit * expit(centre + half), upper)


def on_log_scale(value: np.ndarray, width: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The limits on the log scale, from the Wald half-`width`. They are NaN unless the value is above 0."""
    factor = np.exp((width / np.where(value > 0, value, np.nan)).clip(max=300))
    return value / factor, value * factor


@dataclass(frozen=True, eq=False)
class MoverContrast:
    """A difference or ratio of two `values`, whose limits are recovered from theirs by Zou and Donner's MOVER.

    `side_limits(z)` gives the lower limits [2] and the upper limits [2] of the two values, at the normal quantile z.
    """

    values: np.ndarray
    side_limits: Callable[[float], tuple[np.ndarray, np.ndarray]]
    correlation: float
    is_ratio: bool

    def limits(self, quantile: float) -> tuple[float, float]:
        with np.errstate(all="ignore"):
            found = np.stack([self.values, *self.side_limits(quantile)])
            values, lower, upper = np.log(found) if self.is_ratio else found
            below, above = values - lower, upper - values
            margins = np.array([-self._joined(below[0], above[1]), self._joined(above[0], below[1])])
            ends = values[0] - values[1] + margins
            return tuple(np.exp(ends) if self.is_ratio else ends)

    def p_value(self) -> float:
        """Find the p-value by bisection, as one minus the level of the narrowest interval that includes no effect."""
        excluding, holding = 0.0, _LARGEST_QUANTILE
        for _ in range(30):
            lower, upper = self.limits(middle := (excluding + holding) / 2)
            if np.isnan(lower) or np.isnan(upper):
                return np.nan
            excluding, holding = (excluding, middle) if lower <= self.is_ratio <= upper else (middle, holding)
        return float(two_sided_p(np.array(holding)))

    def _joined(self, first: float, second: float) -> float:
        if np.isinf(first + second):
            return np.inf
        return np.sqrt(first**2 + second**2 - 2 * self.correlation * first * second)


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


@dataclass(frozen=True, eq=False, kw_only=True)
class RiskCurve:
    """The cumulative incidence `risk` and its `se` around a quantile, whose interval inverts theirs.

    The arrays are [cell], with the values at the ends of the cells that run from `start` to `end`.
    """

    probability: float
    start: np.ndarray
    end: np.ndarray
    risk: np.ndarray
    se: np.ndarray

    def crossing(self, multiple: float = 0.0) -> float:
        """The first time that the risk, raised by `multiple` standard errors on the logit scale, is `probability`."""
        with np.errstate(all="ignore"):
            lower, upper = on_logit_scale(self.risk, abs(multiple) * self.se, np.ones(len(self.risk)))
        # Before the first event the risk is all but 0, and its interval on the logit scale is all of 0 to 1.
        upper = np.where(self.risk < self.se / 2, self.risk + abs(multiple) * self.se, upper)
        # Only the period that adjoins the quantile itself counts.
        excluded = np.flatnonzero(
            upper[: np.sum(np.maximum.accumulate(self.risk) < self.probability)] < self.probability
        )
        upper[: excluded.max(initial=0)] = 0.0
        grid = Grid(self.start, self.end, float(self.end[-1]))
        return first_crossing(upper if multiple > 0 else lower, self.probability, grid)[0]

    def time_se(self) -> float:
        """The quantile's standard error, from the width of its 95% interval, or of the half that is reached."""
        z = normal_quantile(0.95)
        lower, middle, upper = self.crossing(z), self.crossing(), self.crossing(-z)
        if np.isfinite(upper):
            return (upper - lower) / (2 * z)
        return (min(middle, self.end[-1]) - lower) / z if np.isfinite(lower) else np.nan

    def is_tied(self) -> bool:
        """Whether the risk passes the probability in one jump of over half its standard error."""
        cell = int(np.argmax(self.risk >= self.probability - 1e-9))
        jump = np.diff(self.risk, prepend=0.0)[cell]
        return bool(np.isfinite(self.crossing()) and self.start[cell] == self.end[cell] and jump > self.se[cell] / 2)

    def is_flat(self) -> bool:
        """Whether the risk takes over half of the 95% interval's time to rise by half a standard error."""
        times = np.array([self.crossing(multiple) for multiple in np.linspace(2, -2, 17)])
        return bool(
            np.isfinite(times).all() and not self.is_tied() and (times[2:] - times[:-2]).max() > np.ptp(times) / 2
        )

    def widened(self, factor: float) -> RiskCurve:
        return replace(self, se=self.se * factor)


def risk_curve(
    risk: np.ndarray,
    grid: Grid,
    probability: float,
    spread: float,
    probe: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
) -> RiskCurve:
    """Build the `RiskCurve` from a plug-in `risk` [cell], whose standard error at the quantile is about `spread`.

    `probe(cells)` gives doubly robust estimates of the risk, and their standard errors, at the ends of some cells. They
    are needed because targeting has corrected the plug-in at the quantile alone, and the limits lie elsewhere.
    """
    centre, cells = min(probability, risk[-1]), np.arange(len(risk))
    # The probes go by the risk, so a cell in which nothing happens moves none of them.
    levels = np.linspace(max(centre - _PROBED_SES * spread, spread / 10), centre + _PROBED_SES * spread, _PROBES)
    probed = np.unique(np.searchsorted(risk, levels.clip(max=risk[-1])))
    estimate, se = probe(probed)
    # Before the probed cells, the correction and the standard error fade to 0 with the risk.
    fade = np.minimum(1.0, quotient(risk, risk[probed[0]]))
    return RiskCurve(
        probability=probability,
        start=grid.start[cells],
        end=grid.end[cells],
        risk=risk + fade * np.interp(risk, risk[probed], estimate - risk[probed]),
        se=np.sqrt(fade) * np.interp(risk, risk[probed], se),
    )
