"""The true value of each target, from true curves, and the true contrasts."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pandas as pd
import torch

from torchtmle.estimands.question import Question
from torchtmle.inference.table import TARGET
from torchtmle.simulation.labels import KEYS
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


def with_contrasts(
    truth: pd.DataFrame, reference: str | None = None, covariance: np.ndarray | None = None
) -> pd.DataFrame:
    """Add to the true means their differences and ratios from the `reference`: by default arm 0, or else the first.

    `covariance` is that of the Monte Carlo errors of `truth`, if it has any, and gives the column `truth_mcse`.
    """
    if "scale" not in truth:
        truth = truth.assign(reference="", scale="mean")
    variance = np.zeros(len(truth)) if covariance is None else covariance.diagonal()
    truth = truth.assign(place=np.arange(len(truth)), variance=variance)
    means, parts = truth[truth["scale"] == "mean"].drop(columns=["reference", "scale"]), [truth]
    if len(means):
        names = means["intervention"].unique().tolist()
        is_base = means["intervention"] == (reference or ("0" if "0" in names else names[0]))
        both = means[~is_base].merge(means[is_base], on=["estimand", "cause", "time", "subgroup"], suffixes=("", "_0"))
        both = both.assign(reference=both["intervention_0"])
        shared = 0.0 if covariance is None else covariance[both["place"], both["place_0"]]
        base, own, of_base = both["truth_0"].where(both["truth_0"] > 0), both["variance"], both["variance_0"]
        ratio = both["truth"] / base
        parts += [
            both.assign(scale="difference", truth=both["truth"] - both["truth_0"], variance=own - 2 * shared + of_base),
            both.assign(scale="ratio", truth=ratio, variance=(own - 2 * ratio * shared + ratio**2 * of_base) / base**2),
        ]
    table = pd.concat(parts, ignore_index=True)
    return table[[*KEYS, "truth"]].assign(truth_mcse=np.sqrt(table["variance"].clip(0)))
