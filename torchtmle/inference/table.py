"""The tidy table of means, differences and ratios."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from torchtmle.inference import intervals
from torchtmle.inference.estimates import Estimates, Pairs
from torchtmle.inference.flags import row_flags

LABELS = ["estimand", "cause", "time", "intervention", "reference", "scale"]
NUMBERS = ["estimate", "se", "lower", "upper", "band_lower", "band_upper", "p_value"]
COLUMNS = ["estimator", *LABELS, *NUMBERS, "subgroup", "flag"]
TARGET = ["estimand", "cause", "time", "intervention", "subgroup"]
CURVE = ["subgroup", "estimand", "cause", "intervention"]
_QUANTITY = ["subgroup", "estimand", "cause", "time"]

Interval = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
# Below this share of its range, an estimate or a standard error is the rounding of an exact 0.
_ZERO = 1e-9


@dataclass(eq=False)
class Tabulator:
    """Inference for one estimator. `targets` has a row for each target, with its labels and its support in the data."""

    estimator: str
    estimates: Estimates
    targets: pd.DataFrame
    reference: str
    level: float

    @cached_property
    def limit(self) -> np.ndarray:
        return self.targets["limit"].to_numpy()

    @cached_property
    def value(self) -> np.ndarray:
        value = self.estimates.value
        value = np.where(np.abs(value) <= _ZERO * self.limit, 0.0, value)
        return np.where(np.abs(value - self.limit) <= _ZERO * self.limit, self.limit, value)

    @cached_property
    def covariance(self) -> np.ndarray:
        covariance = self.estimates.covariance
        varies = ~(np.sqrt(np.diag(covariance)) <= _ZERO * np.fmax(self.limit, np.abs(self.value)))
        return covariance * varies * varies[:, None]

    @cached_property
    def curve(self) -> np.ndarray:
        """[target]: the number of the curve over time that each belongs to."""
        return self.targets.groupby(CURVE, sort=False).ngroup().to_numpy()

    def compared(self) -> tuple[np.ndarray, np.ndarray]:
        """The targets of the other interventions, and the reference's target for each."""
        is_reference = (self.targets["intervention"] == self.reference).to_numpy()
        quantity = self.targets.groupby(_QUANTITY, sort=False).ngroup().to_numpy()
        partner = np.empty(quantity.max() + 1, dtype=int)
        partner[quantity[is_reference]] = np.flatnonzero(is_reference)
        return np.flatnonzero(~is_reference), partner[quantity[~is_reference]]

    def table(self) -> pd.DataFrame:
        first, second = self.compared()
        limit, value = self.limit, self.value
        means = self.rows(Pairs.means(value), "mean", lambda v, width: intervals.on_logit_scale(v, width, limit))
        differences = self.rows(
            Pairs.differences(value, first, second), "difference", lambda v, w: intervals.wald(v, w, limit[first]), 0.0
        )
        ratios = self.rows(Pairs.ratios(value, first, second), "ratio", None, 1.0)
        table = pd.concat([means, differences, ratios], ignore_index=True) if len(first) else means
        quantity = table.groupby(_QUANTITY, sort=False).ngroup()
        table = table.iloc[np.argsort(quantity.to_numpy(), kind="stable")]
        # Without an outcome model, a custom function of the pooled curve would be another quantity.
        custom = table["estimand"].isin(self.targets["estimand"][np.isnan(limit)])
        return table[~custom] if self.estimator in ("ipw", "unadjusted") else table

    def rows(self, pairs: Pairs, scale: str, interval: Interval | None, null: float | None = None) -> pd.DataFrame:
        """The rows of `pairs`. `interval` maps values and Wald half-widths to ends; None means the log scale."""
        covariance = pairs.covariance(self.covariance)
        se = np.sqrt(np.diag(covariance).clip(0))
        pointwise, degrees = intervals.normal_quantile(self.level), self.degrees(pairs)
        simultaneous = np.full(len(se), pointwise)
        for curve in np.unique(self.curve[pairs.first]):
            rows = np.flatnonzero((self.curve[pairs.first] == curve) & (se > 0))
            simultaneous[rows] = intervals.band_quantile(covariance[np.ix_(rows, rows)], self.level)
        with np.errstate(all="ignore"):
            stand_in = self._without_variance(pairs) if scale in ("mean", "difference") else np.nan
            ends = [
                (interval or intervals.on_log_scale)(
                    pairs.value, np.where(se == 0, stand_in, intervals.as_student(multiple, degrees) * se)
                )
                for multiple in (pointwise, simultaneous)
            ]
            null = np.nan if null is None else null
            distance = pairs.value - null if interval else np.log(pairs.value / null) * pairs.value
            p_value = intervals.two_sided_p(distance / np.where(se > 0, se, np.nan), degrees)
        own = self.targets.iloc[pairs.first].reset_index(drop=True)
        numbers = dict(zip(NUMBERS, [pairs.value, se, *ends[0], *ends[1], p_value], strict=True))
        labels = {name: own[name] for name in [*CURVE, "time"]}
        labels |= {"estimator": self.estimator, "reference": "" if scale == "mean" else self.reference, "scale": scale}
        flags = self.flags(pairs, scale)
        return pd.DataFrame({**labels, **numbers, "flag": pd.Series(flags, dtype=str)}, columns=COLUMNS)

    def degrees(self, pairs: Pairs) -> np.ndarray:
        """[row]: the degrees of freedom, which are infinite without clusters."""
        return np.array([self.estimates.degrees(used) for used in zip(pairs.first, pairs.second, strict=True)])

    def flags(self, pairs: Pairs, scale: str) -> np.ndarray:
        constant = np.diag(pairs.covariance(self.covariance)) <= 0
        return np.array(row_flags(self.targets, self.estimator, self.value, pairs, constant, scale), dtype=object)

    def _without_variance(self, pairs: Pairs) -> np.ndarray:
        """The half-width where nobody, or everybody, had the event: the exact binomial one, at the effective size."""
        size = self.targets["effective_size"].to_numpy().clip(1e-9)
        margin = self.limit * (1 - (0.5 - self.level / 2) ** (1 / size))
        return np.maximum(margin[pairs.first], margin[pairs.second])
