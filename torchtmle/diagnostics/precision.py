"""A fit that is far more precise than the unadjusted one has most likely been told the outcome."""

from __future__ import annotations

import numpy as np
import torch

from torchtmle.data.cohort import Cohort
from torchtmle.data.doubts import Doubt
from torchtmle.survival.linear import PlainCurves
from torchtmle.targeting.problem import Problem

# Adjusting leaves 1 - R^2 of the variance, so this is a standard error under half of the unadjusted one.
_MOST_EXPLAINED = 0.75
_LEAST_EVENTS, _MOST_ROWS = 20, 2_000


def precision_doubts(problem: Problem) -> list[Doubt]:
    """Raise a doubt if the baseline covariates all but settle who has an event by some time, whatever was asked.

    Within arms, the unadjusted estimate of a risk F has the variance F (1 - F) / n. Adjusting takes off the variance of
    the subjects' own risks.
    """
    cohort, fitted = problem.cohort, problem.initial
    if not cohort.matrix.shape[1] or "precision" in cohort.settled or not (fitted.config and cohort.terminal):
        return []
    rows = np.arange(0, len(cohort), max(1, len(cohort) // _MOST_ROWS))
    arm, weight = cohort.arm[rows], cohort.weight[rows]
    hazard = problem.weights.hazard(rows)[arm, np.arange(len(rows))]
    increments = problem.grid.terminal(PlainCurves.of(hazard, problem.grid).incidence_increments())
    # [subject, any cause and then each, cell]
    risk = torch.cat([increments.sum(1, keepdim=True), increments], 1).cumsum(2).cpu().numpy()
    in_arm = np.eye(len(cohort.arms))[arm].T * weight
    mean = np.tensordot(in_arm / in_arm.sum(1, keepdims=True).clip(1e-300), risk, 1)[arm]
    between, total = (np.tensordot(weight, one, 1) for one in ((risk - mean) ** 2, mean * (1 - mean)))
    explained = between / np.where(total * len(cohort) / len(rows) >= _LEAST_EVENTS, total, np.inf)
    outcome, cell = np.unravel_index(explained.argmax(), explained.shape)
    if explained[outcome, cell] <= _MOST_EXPLAINED:
        return []
    names = _leant_on(cohort, rows, (risk - mean)[:, outcome, cell])
    evidence = (
        f"The fit is implausibly precise: the covariates explain {min(explained[outcome, cell], 1):.0%} of who has an "
        f"event by time {problem.grid.end[cell]:g}, which would more than halve an unadjusted standard error. The "
        f"hazard leans on {', '.join(map(repr, names))}."
    )
    remedy = "If any of those was not known at baseline, leave it out with exclude=."
    return [] if set(names) <= set(cohort.settled) else [Doubt("precision", evidence, remedy)]


def _leant_on(cohort: Cohort, rows: np.ndarray, risk: np.ndarray) -> list[str]:
    """Name up to four covariates with the largest standardised slopes, which two dates that give a duration have."""
    values = cohort.matrix[rows] - cohort.matrix[rows].mean(0)
    values /= np.linalg.norm(values, axis=0).clip(1e-300)
    slopes = np.abs(np.linalg.solve(values.T @ values + 1e-6 * np.eye(values.shape[1]), values.T @ risk))
    chosen = [place for place in np.argsort(-slopes) if slopes[place] >= slopes.max() / 5]
    return list(dict.fromkeys(cohort.encoding.columns[place].source for place in chosen))[:4]
