"""Adherence over time: who deviated or was censored and when, and the weights of those who remain."""

from __future__ import annotations

import numpy as np
import pandas as pd
import torch

from torchtmle.compute.numerics import quotient
from torchtmle.targeting.problem import Problem

_EVEN_TIMES = 10


def adherence_tables(problem: Problem) -> dict[str, pd.DataFrame]:
    """Tabulate by arm: at about ten even times, at the target times, and just after the start of each window."""
    cohort, grid = problem.cohort.by_strategy, problem.grid
    times = np.union1d(np.linspace(cohort.origin, grid.horizon, _EVEN_TIMES + 1), problem.question.times)
    cells = np.union1d(grid.passed(times) - 1, grid.passed(problem.initial.timeline.starts)).clip(0, len(grid) - 1)
    cells = np.unique(cells)
    ends, weights, survivals = grid.end[cells], [], []
    for block in problem.blocks:
        # Whoever has had an event keeps the weight of that moment.
        held = torch.minimum(torch.as_tensor(cells, device=problem.device), block.follow_up.cell[:, None])
        weights.append(block.own(block.clever_weight).gather(1, held))
        survivals.append(block.own(problem.weights.censoring_survival(block.subjects, block.hazard))[:, cells])
    weight, survival = (torch.cat(parts).double().cpu().numpy() for parts in (weights, survivals))
    bounds = problem.weights.floor(slice(None), torch.as_tensor(cells)).cpu().numpy()
    exits, weighted, overlap = [], [], []
    for arm, label in enumerate(cohort.arms):
        own = cohort.arm == arm
        for place, time in enumerate(ends):
            where, gone, followed = (
                {"arm": str(label), "time": time},
                own & (cohort.time < time),
                own & (cohort.time >= time) & cohort.has_entered(time),
            )
            counts = {"followed": followed.sum(), "deviated": np.sum(own & cohort.deviated & (cohort.time <= time))}
            exits.append(where | counts | {"censored": np.sum(gone & cohort.dropped_out)})
            followed &= (problem.cohort.arm == 0) | (not problem.cohort.strategies)
            known = followed | (own & (cohort.status > 0) & cohort.has_entered(time))
            both = (weight[:, place] * cohort.weight)[known]
            size = {"followed": followed.sum(), "effective_size": quotient(both.sum() ** 2, np.square(both).sum())}
            weighted.append(where | size | _weights(weight[followed, place], bounds[followed, place]))
            overlap.append(where | _quantiles(survival[own, place]))
    return {
        "deviations": pd.DataFrame(exits),
        "weights_over_time": pd.DataFrame(weighted),
        "strategy_overlap": pd.DataFrame(overlap),
    }


def _weights(clever: np.ndarray, bound: np.ndarray) -> dict[str, float]:
    """Summarise the weights of the subjects who are still followed."""
    if not len(clever):
        return {}
    return {
        **dict(zip(("median", "p99", "max"), np.quantile(clever, [0.5, 0.99, 1]), strict=True)),
        "share_bounded": float(np.mean(clever * bound >= 1 - 1e-6)),
    }


def _quantiles(survival: np.ndarray) -> dict[str, float]:
    """Summarise the probability of remaining uncensored.

    It includes those who were censored, since only they can show where remaining was unlikely.
    """
    quantiles = dict(zip(("min", "p01", "p25", "median"), np.quantile(survival, [0, 0.01, 0.25, 0.5]), strict=True))
    return quantiles | {"share_below_tenth": float(np.mean(survival < 0.1))}
