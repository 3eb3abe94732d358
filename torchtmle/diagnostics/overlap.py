"""Tables that describe overlap and balance."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
import torch

from torchtmle.data.cohort import Cohort
from torchtmle.diagnostics.baseline import baseline_table
from torchtmle.hazards.curves import to_increments
from torchtmle.targeting.problem import Problem

_QUANTILES = {"min": 0.0, "p01": 0.01, "p25": 0.25, "median": 0.5, "p75": 0.75, "p99": 0.99, "max": 1.0}


def overlap_tables(problem: Problem) -> dict[str, Callable[[], pd.DataFrame]]:
    """By name, the function that makes each table. None of them reads the nuisances, which a user may yet change."""
    cohort, propensity = problem.cohort, problem.initial.propensity.cpu().numpy().copy()
    inverse = 1 / problem.weights.selected.cpu().numpy()[cohort.arm, np.arange(len(cohort))].clip(problem.weights.bound)
    return {
        "propensity": partial(_histograms, propensity, cohort),
        "weights": partial(_quantiles, _own_weights(problem), cohort),
        "balance": partial(_balance, cohort, inverse),
        "baseline": partial(baseline_table, cohort, inverse),
    }


def _histograms(propensity: np.ndarray, cohort: Cohort) -> pd.DataFrame:
    """Subjects by observed arm, in 20 bins of the propensity for each arm."""
    edges, parts = np.linspace(0, 1, 21), []
    for chance_of, observed in np.ndindex(len(cohort.arms), len(cohort.arms)):
        subjects = np.histogram(propensity[chance_of, cohort.arm == observed].clip(0, 1), edges)[0]
        labels = {"propensity_of": str(cohort.arms[chance_of]), "arm": str(cohort.arms[observed])}
        parts.append(pd.DataFrame({**labels, "low": edges[:-1], "high": edges[1:], "subjects": subjects}))
    return pd.concat(parts, ignore_index=True)


def _own_weights(problem: Problem) -> dict[str, np.ndarray]:
    """[subject] each: the propensity of the own arm, the censoring weight at exit, and their bounded product."""
    initial, cohort, grid = problem.initial, problem.cohort, problem.initial.grid
    exits, visits = np.minimum(cohort.time, problem.grid.horizon), initial.timeline.visits
    exit_cell = grid.locate(exits)[0]
    cells = torch.arange(len(grid), device="cpu")
    censoring, bounded = [], []
    for block in problem.blocks:
        own = block.own(initial.censoring_hazards[:, block.subjects].to(problem.device)).to("cpu", problem.dtype)
        lost = to_increments(own, grid)
        censoring.append(
            (lost * (cells < torch.from_numpy(exit_cell[block.subjects, None]))).sum(1).clamp_max(50).exp()
        )
        bounded.append(block.own(block.clever_weight).gather(1, block.follow_up.cell[:, None])[:, 0].cpu())
    own_loss = initial.visit_loss.cpu().numpy()[cohort.arm[visits.subject], np.arange(len(visits))]
    at_visits = np.bincount(visits.subject, own_loss * (visits.start < exits[visits.subject]))
    return {
        "propensity": initial.propensity.cpu().numpy()[cohort.arm, np.arange(len(cohort))],
        "censoring weight": torch.cat(censoring).numpy() * np.exp(at_visits),
        "bounded weight": torch.cat(bounded).numpy(),
    }


def _quantiles(quantities: dict[str, np.ndarray], cohort: Cohort) -> pd.DataFrame:
    rows = [
        (str(label), name, *np.quantile(values[cohort.arm == arm], list(_QUANTILES.values())))
        for name, values in quantities.items()
        for arm, label in enumerate(cohort.arms)
    ]
    return pd.DataFrame(rows, columns=["arm", "quantity", *_QUANTILES])


def _balance(cohort: Cohort, inverse: np.ndarray) -> pd.DataFrame:
    """Standardised mean differences from the reference arm, before and after weighting by the inverse propensity."""
    in_arm = (np.arange(len(cohort.arms))[:, None] == cohort.arm) * cohort.weight
    before, after = (weights / weights.sum(1, keepdims=True) for weights in (in_arm, in_arm * inverse + 1e-300))
    centred = cohort.matrix - cohort.matrix.mean(0)
    centred /= np.abs(centred).max(0).clip(1e-300)
    variance = before @ centred**2 - (before @ centred) ** 2
    reference, rows = cohort.arms.index(cohort.reference), []
    for arm, label in enumerate(cohort.arms):
        if arm != reference:
            spread = np.sqrt(((variance[arm] + variance[reference]) / 2).clip(1e-12))
            gaps = [(weights[arm] - weights[reference]) @ centred / spread for weights in (before, after)]
            rows += [(name, str(label), *gap) for name, *gap in zip(cohort.covariate_names, *gaps, strict=True)]
    return pd.DataFrame(rows, columns=["covariate", "arm", "before", "after"])
