"""Limits for a quantile, by inverting the pointwise intervals of the risk around it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from torchtmle.compute.numerics import quotient
from torchtmle.hazards.cells import Grid, first_crossing
from torchtmle.inference.intervals import normal_quantile, on_logit_scale

_PROBES = 32
# In standard errors of the risk: how far to either side of the quantile the risk is probed.
_REACH = 5.0


@dataclass(frozen=True, eq=False, kw_only=True)
class RiskCurve:
    """A `risk` and its `se` at the ends of the cells from `start` to `end`, which are all [cell]."""

    probability: float
    start: np.ndarray
    end: np.ndarray
    risk: np.ndarray
    se: np.ndarray

    def crossing(self, multiple: float = 0.0) -> float:
        """When the risk, moved up by `multiple` standard errors on the logit scale, first reaches the probability."""
        with np.errstate(all="ignore"):
            lower, upper = on_logit_scale(self.risk, abs(multiple) * self.se, np.ones(len(self.risk)))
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

    def widened(self, factor: float) -> RiskCurve:
        return replace(self, se=self.se * factor)


def risk_curve(
    risk: np.ndarray,
    grid: Grid,
    probability: float,
    spread: float,
    probe: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
) -> RiskCurve:
    """From an estimator's plug-in `risk` [cell], which is off by about `spread` at the quantile.

    `probe(cells)` gives its doubly robust estimates, and their standard errors, at the ends of some cells. Targeting
    has corrected the plug-in at the quantile alone, and the limits lie elsewhere.
    """
    centre, cells = min(probability, risk[-1]), np.arange(len(risk))
    first, last = np.searchsorted(risk, [centre - _REACH * spread, centre + _REACH * spread])
    probed = np.unique(np.linspace(max(first - 1, 0), min(last, len(risk) - 1), _PROBES).round().astype(int))
    estimate, se = probe(probed)
    # Before the probed stretch, the correction and the standard error fade to 0 with the risk.
    fade = np.minimum(1.0, quotient(risk, risk[probed[0]]))
    return RiskCurve(
        probability=probability,
        start=grid.start[cells],
        end=grid.end[cells],
        risk=risk + fade * np.interp(cells, probed, estimate - risk[probed]),
        se=np.sqrt(fade) * np.interp(cells, probed, se),
    )
