"""The clever weights 1 / (pi G), bounded (docs/method.md, equation 5)."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from torchtmle.compute.numerics import quotient
from torchtmle.data.cohort import Cohort
from torchtmle.estimands.question import Question
from torchtmle.hazards.cells import Grid
from torchtmle.hazards.linear import exp_in_place, exposure_terms, over_causes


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
        return quotient(float(np.average(question.population, weights=cohort.weight)), propensity.flip(0))
    if among is None:
        return propensity
    ratio = quotient(propensity, propensity[among])
    ratio[among] = 1.0
    return ratio * float(np.average(cohort.arm == among, weights=cohort.weight))


def censoring_increments(censoring: Tensor, grid: Grid) -> Tensor:
    """[..., cell]: what each cell takes from log G, kept finite where an atom censors everyone."""
    if not grid.is_atom.any():
        return censoring
    atoms = torch.as_tensor(np.flatnonzero(grid.is_atom), device=censoring.device)
    return censoring.index_copy(-1, atoms, -torch.log1p(-censoring.index_select(-1, atoms).clamp_max(1 - 1e-7)))


def uncensored_chance(hazard: Tensor, censoring: Tensor, grid: Grid) -> Tensor:
    """[arm, subject, cell]: G(r-), times the share of the cell's exposure that censoring within it leaves."""
    lost, total = censoring_increments(censoring, grid), over_causes(hazard)
    share = exposure_terms(total, grid)[0].div_(exposure_terms(total + censoring, grid)[0])
    return exp_in_place(lost - lost.cumsum(-1)).mul_(share)
