"""Ranking covariates by their marginal association with an outcome, for learners that cannot afford them all."""

from __future__ import annotations

import warnings

import torch
from torch import Tensor

from torchtmle.compute.numerics import quotient
from torchtmle.errors import TorchTMLEWarning
from torchtmle.survival.risk_sets import HazardSample


def quantile_knots(values: Tensor, count: int) -> Tensor:
    """Up to `count` distinct observed values above the least, near equally spaced quantiles."""
    ordered = values.sort().values
    distinct = ordered.unique_consecutive()
    if len(distinct) <= count + 1:
        return distinct[1:]
    knots = ordered[torch.arange(1, count + 1, device=values.device) * len(values) // (count + 1)].unique()
    # Where most values are tied at the least, the first step above it is the one that matters.
    return torch.where(knots > distinct[0], knots, distinct[1]).unique()


def rank_covariates(sample: HazardSample) -> list[int]:
    """Feature numbers of the covariates, those most associated with the hazard first."""
    expected, indicators = sample.weights * sample.expected_events(sample.pooled_hazard()), sample.layout.indicators
    strength = _strengths(sample.features[:, indicators:], sample.weights * sample.had_event - expected, expected)
    return [indicators + column for column in _ranked(strength)]


def rank_for_outcome(covariates: Tensor, outcome: Tensor, weights: Tensor) -> list[int]:
    """Column numbers, those most associated with a binary `outcome` [subject], or with any of [arm, subject], first."""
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
    """Each column's largest score statistic of a step or a bump, so a U shape counts as well as a trend."""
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
    """Feature numbers of the arm indicators and of at most `most` covariates."""
    indicators, total = sample.layout.indicators, sample.features.shape[1]
    if most is None or total - indicators <= most:
        return list(range(total))
    warnings.warn(f"only the {most} covariates most associated with the hazard were used", TorchTMLEWarning, 2)
    return [*range(indicators), *sorted(rank_covariates(sample)[:most])]


def strongest_for_outcome(covariates: Tensor, outcome: Tensor, weights: Tensor, most: int | None) -> list[int]:
    """The numbers of at most `most` columns."""
    if most is None or covariates.shape[1] <= most:
        return list(range(covariates.shape[1]))
    warnings.warn(f"only the {most} covariates most associated with the arm were used", TorchTMLEWarning, 2)
    return sorted(rank_for_outcome(covariates, outcome, weights)[:most])
