"""The clever weights 1 / (pi G), bounded (docs/method.md, equation 5)."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from torchtmle.data.cohort import Cohort
from torchtmle.estimands.question import Question
from torchtmle.hazards.cells import Grid
from torchtmle.hazards.curves import mean_exposure


def default_bound(cohort: Cohort) -> float:
    """5 / (sqrt(n) log n), but at most a quarter of the smallest arm's share.

    Without that cap, every weight of a small sample or a small arm would be cut, and its standard error with it.
    """
    size = cohort.sample_size
    return min(5 / (math.sqrt(size) * math.log(size)), np.bincount(cohort.arm, cohort.weight).min() / len(cohort) / 4)


def selection_chance(propensity: Tensor, question: Question) -> Tensor:
    """[arm, subject]: pi(a | L), divided by the density at L of the population asked about, relative to everyone's.

    Among arm t that density is pi(t | L) / P(A = t). In the overlap population it is k / E[k], with k = e (1 - e).
    """
    cohort, among = question.cohort, question.among
    if question.in_overlap:
        return float(np.average(question.population, weights=cohort.weight)) / propensity.flip(0).clamp_min(1e-300)
    if among is None:
        return propensity
    ratio = propensity / propensity[among].clamp_min(1e-300)
    ratio[among] = 1.0
    return ratio * float(np.average(cohort.arm == among, weights=cohort.weight))


def censoring_increments(censoring: Tensor, grid: Grid) -> Tensor:
    """[..., cell]: what each cell takes from log G, kept finite where an atom censors everyone."""
    if not grid.is_atom.any():
        return censoring
    is_atom = torch.as_tensor(grid.is_atom, device=censoring.device)
    return torch.where(is_atom, -torch.log1p(-censoring.clamp_max(1 - 1e-7)), censoring)


def uncensored_chance(hazard: Tensor, censoring: Tensor, grid: Grid) -> Tensor:
    """[arm, subject, cell]: G(r-), times the share of the cell's exposure that censoring within it leaves."""
    lost, total = censoring_increments(censoring, grid), hazard.sum(-2)
    return (lost - lost.cumsum(-1)).exp() * mean_exposure(total + censoring, grid) / mean_exposure(total, grid)
