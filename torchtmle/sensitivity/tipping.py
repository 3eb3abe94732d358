"""The tipping point analysis for informative censoring (docs/method.md, equation 17).

The event hazard after censoring is multiplied by delta in each arm. A tipping point is a delta at which the confidence
interval of the difference begins or ceases to include 0.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import product

import numpy as np
import pandas as pd
from scipy.interpolate import PchipInterpolator
from scipy.optimize import brentq

from torchtmle.inference import intervals
from torchtmle.inference.delta import Pairs
from torchtmle.inference.table import TARGET, Tabulator

DEFAULT_DELTAS = np.array([0, 1 / 16, 1 / 8, 1 / 4, 1 / 2, 2 / 3, 1, 1.5, 2, 4, 8, 16, np.inf])
# The multipliers among which a tipping point is looked for, from 1 outwards.
_SEARCHED = np.array([1, 1.5, 2, 4, 8, 16, 64, 1024])

# From multipliers to the shifts of two means [2, delta], and their influence values [subject, 2, delta].
Shifts = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


@dataclass(frozen=True, eq=False)
class Comparison:
    """The difference between two `targets` of the TMLE, an intervention's mean and the reference's, as delta varies."""

    tabulator: Tabulator
    targets: list[int]
    shifts: Shifts
    _known: dict[float, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)

    @property
    def _difference(self) -> Pairs:
        return Pairs.differences(self.tabulator.value, *np.array(self.targets)[:, None])

    def table(self, deltas: np.ndarray) -> pd.DataFrame:
        """Tabulate the difference at every pair of `deltas`, and then at the tipping points."""
        pairs, tipping = list(product(deltas, deltas)), self._tipping_points()
        table = self._differences(np.array([(1.0, 1.0), *pairs, *tipping]))
        conclusion = np.sign(table["lower"]).where(table["lower"] * table["upper"] > 0, 0)
        is_tipping = np.arange(len(table)) > len(pairs)
        table = table.assign(changed=(conclusion != conclusion[0]) | is_tipping, tipping=is_tipping)
        flag = self.tabulator.flags(self._difference, "difference")[0]
        labels = self.tabulator.targets[TARGET].iloc[self.targets[0]].to_dict()
        labels |= {"reference": self.tabulator.reference, "scale": "difference"}
        return pd.DataFrame({**labels, **table[1:], "flag": flag}).astype({"cause": object})

    def _shifts_at(self, deltas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Call `shifts`, and cache its results so that each multiplier is computed once."""
        if new := [delta for delta in deltas if delta not in self._known]:
            shift, influence = self.shifts(np.array(new))
            self._known.update({delta: (shift[:, place], influence[..., place]) for place, delta in enumerate(new)})
        shifts, influences = zip(*(self._known[delta] for delta in deltas), strict=True)
        return np.stack(shifts, -1), np.stack(influences, -1)

    def _differences(self, pairs: np.ndarray) -> pd.DataFrame:
        """Estimate the difference at each of `pairs` [row, 2]: the intervention's multiplier and the reference's."""
        tabulator, estimates = self.tabulator, self.tabulator.estimates
        deltas, place = np.unique(pairs, return_inverse=True)
        intervention, reference = place.reshape(-1, 2).T + np.array([[0], [len(deltas)]])
        shift, influence = self._shifts_at(deltas)
        ordinary = np.asarray(estimates.influence)[:, self.targets]
        means = (tabulator.value[self.targets, None] + shift).clip(0, 1).ravel()
        covariance = estimates.sampling.covariance((influence + ordinary[..., None]).reshape(len(ordinary), -1))
        differences = Pairs.differences(means, intervention, reference)
        variance = differences.variance(covariance)
        if estimates.adjustment is not None:
            variance += estimates.adjustment[np.ix_(self.targets, self.targets)] @ [1, -1] @ [1, -1]
        se, degrees = np.sqrt(variance.clip(0)), tabulator.degrees(self._difference)
        multiple = intervals.as_student(intervals.normal_quantile(tabulator.level), degrees)
        lower, upper = intervals.wald(differences.value, multiple * se, np.ones(len(se)))
        return pd.DataFrame(
            {
                "delta": pairs[:, 0],
                "reference_delta": pairs[:, 1],
                "mean": means[intervention],
                "reference_mean": means[reference],
                "estimate": differences.value,
                "se": se,
                "lower": lower,
                "upper": upper,
                "p_value": intervals.two_sided_p(differences.value / np.where(se > 0, se, np.nan), degrees),
            }
        )

    def _tipping_points(self) -> list[tuple[float, float]]:
        """Hold one multiplier at 1, and find the nearest values of the other at which a confidence limit passes 0."""
        rays = [np.append(_SEARCHED, np.inf), np.append(1 / _SEARCHED, 0.0)]
        paths = [np.column_stack([ray, np.ones(len(ray))])[:, order] for order in ([0, 1], [1, 0]) for ray in rays]
        table = self._differences(np.concatenate(paths))
        lower, upper = (table[end].to_numpy().reshape(len(paths), -1) for end in ("lower", "upper"))
        # Positive while the conclusion stands.
        margins = lower if lower[0, 0] > 0 else -upper if upper[0, 0] < 0 else np.minimum(-lower, upper)
        found = []
        for path, margin in zip(paths, margins, strict=True):
            step = int(np.argmax(margin < 0))
            if step == len(_SEARCHED):
                found.append(tuple(path[-1]))
            elif step:
                distance = np.log(_SEARCHED)
                root = brentq(PchipInterpolator(distance, margin[:-1]), distance[step - 1], distance[step])
                found.append(tuple(path[step] ** (root / distance[step])))
        return found
