"""The true value of each target, from true curves."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pandas as pd
import torch

from torchtmle.estimands.question import Question
from torchtmle.inference.table import TARGET
from torchtmle.survival.curves import CellCurves


def true_values(
    question: Question, propensity: np.ndarray, curves: Iterable[tuple[int, slice, CellCurves]]
) -> pd.DataFrame:
    """Tabulate each target's true value. The question's subjects stand for the population.

    `propensity` is [arm, subject]. `curves` yields an arm, some subjects, and their true curves under that arm, until
    all are covered.
    """
    weights, means, increments = _weights(question, propensity), [], []
    for arm, rows, own in curves:
        weight, grid = torch.from_numpy(weights[:, arm, rows]), own.grid
        if len(question.quantities):
            means.append(weight @ question.estimand_set.values(own))
        if len(question.summaries):
            increments.append(torch.tensordot(weight, own.incidence_increments, 1))
    found = torch.stack(means).sum(0).numpy() if means else np.zeros((0, 1))
    truth = (found[:, :-1] / found[:, -1:] if question.estimand_set.landmark else found).ravel()
    if not increments:
        return question.targets[TARGET].assign(truth=truth)
    inside = (question.intervention_weight > 0) * question.cohort.weight
    shares = inside @ (question.assignment * propensity).sum(1).T / inside.sum(1)[:, None]
    everyone_to_the_end = np.full(question.settings, grid.horizon)
    summaries = question.summaries.linearise(torch.stack(increments).sum(0), grid, shares.ravel(), everyone_to_the_end)
    return question.targets[[*TARGET, "reference", "scale"]].assign(truth=np.append(truth, summaries.value))


def _weights(question: Question, propensity: np.ndarray) -> np.ndarray:
    """Return the weights [setting, arm, subject] with which each true mean sums psi(a, L)."""
    density = question.cohort.weight
    if question.in_overlap:
        density = density * propensity.prod(0)
    elif question.among is not None:
        density = density * propensity[question.among]
    population_weight = (question.intervention_weight > 0) * density
    weights = population_weight[:, None, None] * question.assignment / population_weight.sum(1)[:, None, None, None]
    return weights.reshape(question.settings, *propensity.shape)
