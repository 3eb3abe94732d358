"""Standardising features, so that no learner extrapolates beyond its training range."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True, eq=False)
class Scaler:
    """Standardises columns. Beyond the training range a column is held at its end, so no model extrapolates."""

    low: Tensor
    high: Tensor
    mean: Tensor
    scale: Tensor

    @classmethod
    def fit(cls, values: Tensor, weights: Tensor) -> Scaler:
        share = weights / weights.sum()
        low, high, mean = values.amin(0), values.amax(0), share @ values
        scale = (share @ (values - mean).square_()).sqrt()
        return cls(low, high, mean, torch.where(high > low, scale, torch.inf))

    @classmethod
    def within_fences(cls, values: Tensor, weights: Tensor) -> Scaler:
        """Stray values are held at the `fences`."""
        return cls.fit(values.clamp(*fences(values)), weights)

    def __call__(self, values: Tensor) -> Tensor:
        return values.clamp(self.low, self.high).sub_(self.mean).div_(self.scale)


def fences(values: Tensor) -> tuple[Tensor, Tensor]:
    """[column] each: the range of `values` [subject, column], less any stray values far outside the middle 98%.

    One such value would otherwise set the scale of a line or a hinge, and squeeze all the others into a point.
    """
    ordered = values[:: max(1, len(values) // 5000)].sort(0).values
    tail = min(max(2, len(ordered) // 100), (len(ordered) - 1) // 2)
    low, high = ordered[tail], ordered[-1 - tail]
    # A rare indicator has no spread in the middle, and keeps its range.
    margin = torch.where(high > low, (high - low) / 2, torch.inf)
    return values.amin(0).maximum(low - margin), values.amax(0).minimum(high + margin)
