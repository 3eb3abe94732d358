"""What a learner is shown: standardised values, the strongest covariates, and a case-control sample of the rows."""

from __future__ import annotations

import warnings
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchtmle.compute.numerics import blocks, quotient, sorted_columns
from torchtmle.errors import TorchTMLEWarning
from torchtmle.survival.risk_sets import HazardSample

# A case-control sample that keeps more than this share of the rows saves too little.
_LARGEST_SHARE = 0.8


@dataclass(frozen=True, eq=False)
class Scaler:
    """A standardisation of columns, which holds each within its training range so that no model extrapolates."""

    low: Tensor
    high: Tensor
    mean: Tensor
    scale: Tensor

    @classmethod
    def fit(cls, values: Tensor, weights: Tensor) -> Scaler:
        share = weights / weights.sum()
        low, high, mean = values.amin(0), values.amax(0), share @ values
        scale = sum(share[rows] @ (values[rows] - mean).square_() for rows in blocks(*values.shape)) ** 0.5
        return cls(low, high, mean, torch.where(high > low, scale, torch.inf))

    @classmethod
    def within_fences(cls, values: Tensor, weights: Tensor) -> Scaler:
        """Fit a scaler that holds outliers at the `fences`."""
        return cls.fit(values.clamp(*fences(values)), weights)

    def __call__(self, values: Tensor) -> Tensor:
        return values.clamp(self.low, self.high).sub_(self.mean).div_(self.scale)


def fences(values: Tensor) -> tuple[Tensor, Tensor]:
    """Find the least and largest value of each column of `values`, less any outliers far outside the middle 98%.

    One such value would otherwise set the scale of a line or a hinge, and squeeze all the others into a point.
    """
    ordered = sorted_columns(values[:: max(1, len(values) // 5000)])
    tail = min(max(2, len(ordered) // 100), (len(ordered) - 1) // 2)
    low, high = ordered[tail], ordered[-1 - tail]
    # A rare indicator has no spread in the middle, and keeps its range.
    margin = torch.where(high > low, (high - low) / 2, torch.inf)
    return values.amin(0).maximum(low - margin), values.amax(0).minimum(high + margin)


def quantile_knots(values: Tensor, count: int) -> Tensor:
    """Pick up to `count` distinct observed values above the least, near equally spaced quantiles."""
    ordered = values.sort().values
    distinct = ordered.unique_consecutive()
    if len(distinct) <= count + 1:
        return distinct[1:]
    knots = ordered[torch.arange(1, count + 1, device=values.device) * len(values) // (count + 1)].unique()
    # Where most values are tied at the least, the first step above it is the one that matters.
    return torch.where(knots > distinct[0], knots, distinct[1]).unique()


def rank_covariates(sample: HazardSample) -> list[int]:
    """List the covariates' feature numbers, those most associated with the hazard first."""
    expected, indicators = sample.weights * sample.expected_events(sample.pooled_hazard()), sample.layout.indicators
    strength = _strengths(sample.features[:, indicators:], sample.weights * sample.had_event - expected, expected)
    return [indicators + column for column in _ranked(strength)]


def rank_for_outcome(covariates: Tensor, outcome: Tensor, weights: Tensor) -> list[int]:
    """List the columns, those most associated with a binary `outcome` [subject], or any of [arm, subject], first."""
    strength = [0.0] * covariates.shape[1]
    for one in torch.atleast_2d(outcome):
        share = weights @ one / weights.sum()
        strength = list(
            map(max, strength, _strengths(covariates, weights * (one - share), weights * share * (1 - share)))
        )
    return _ranked(strength)


def _ranked(strength: list[float]) -> list[int]:
    return sorted(range(len(strength)), key=lambda column: -strength[column])


def _strengths(covariates: Tensor, residual: Tensor, expected: Tensor) -> list[float]:
    """Compute each column's largest score statistic of a step or a bump, so a U shape counts as well as a trend."""
    strength = []
    for column in range(covariates.shape[1]):
        values = covariates[:, column].contiguous()
        knots = quantile_knots(values[:: max(1, len(values) // 2000)], 4)
        bins = torch.bucketize(values, knots, right=True)
        score, variance = (
            torch.nn.functional.pad(torch.bincount(bins, part, len(knots) + 1).cumsum(0), (1, 0))
            for part in (residual, expected)
        )
        inside = (variance - variance[:, None]).abs()
        spread = inside * (1 - quotient(inside, variance[-1]))
        strength.append(float(((score - score[:, None]).square() / (spread + 1)).max()))
    return strength


def strongest_features(sample: HazardSample, most: int | None) -> list[int]:
    """List the feature numbers of the arm indicators and of the `most` covariates that go most with the hazard."""
    indicators, total = sample.layout.indicators, sample.features.shape[1]
    if most is None or total - indicators <= most:
        return list(range(total))
    warnings.warn(f"only the {most} covariates most associated with the hazard were used", TorchTMLEWarning, 2)
    return [*range(indicators), *sorted(rank_covariates(sample)[:most])]


def strongest_for_outcome(covariates: Tensor, outcome: Tensor, weights: Tensor, most: int | None) -> list[int]:
    """List the numbers of the `most` columns that are most associated with a binary `outcome`."""
    if most is None or covariates.shape[1] <= most:
        return list(range(covariates.shape[1]))
    warnings.warn(f"only the {most} covariates most associated with the arm were used", TorchTMLEWarning, 2)
    return sorted(rank_for_outcome(covariates, outcome, weights)[:most])


def case_control_weights(is_event: np.ndarray, per_event: int, least: int, seed: int) -> np.ndarray | None:
    """Draw a case-control sample, as weights [row]; or return None where a draw would save little.

    A row with an event gets 1. Of the others, about `per_event` for each event and at `least` so many in all get the
    inverse of the share drawn, and the rest 0. A coefficient's variance grows by about 1 / `per_event`.
    """
    share = max(least, per_event * is_event.sum()) / max(1, (~is_event).sum())
    if share > _LARGEST_SHARE:
        return None
    return np.where(is_event, 1.0, (np.random.default_rng(seed).random(len(is_event)) < share) / share)
