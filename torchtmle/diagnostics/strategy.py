"""With a history: who left the strategy and when, and how well those who stayed can stand for everyone."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import torch

from torchtmle.compute.numerics import quotient
from torchtmle.nuisances.initial import InitialFit
from torchtmle.targeting.problem import Problem

_EVEN_TIMES = 10


def describe_history(initial: InitialFit) -> dict[str, Any] | None:
    """For a result's config."""
    cohort = initial.cohort.as_given
    if cohort.history.is_baseline_only:
        return None
    return {
        "covariates": list(cohort.history.values.columns),
        "visits": len(initial.timeline.visits) - len(initial.cohort),
        "landmarks": initial.timeline.starts.tolist(),
        "deviations": int(cohort.deviated.sum()),
        "visits_within_windows": int(np.sum(~np.isin(initial.timeline.visits.start, initial.timeline.starts))),
    }


def window_notes(initial: InitialFit) -> list[str]:
    """What it costs that windows are coarser than the visits, if they are."""
    timeline, cohort, horizon = initial.timeline, initial.cohort, initial.grid.horizon
    inside = timeline.visits[~np.isin(timeline.visits.start, timeline.starts)]
    if not len(inside):
        return []
    until = np.minimum(np.minimum(inside.until(), timeline.end_of_window(inside.start)), cohort.time[inside.subject])
    outdated = np.sum(until.clip(max=horizon) - inside.start) / np.sum(cohort.time.clip(max=horizon) - cohort.origin)
    return [
        f"{len(inside):,} visits fall within the {len(timeline.starts)} windows, so for {outdated:.0%} of follow-up "
        "the event models see outdated values, and they miss a change after which a subject stops. The estimate then "
        "leans on the weights: it is not doubly robust, and is right only if the models of treatment, drop-out and "
        "deviation are. A window at every time of a visit, by windows=, mends that."
    ]


def strategy_tables(problem: Problem) -> dict[str, pd.DataFrame]:
    """By arm, at the ends of about ten cells, at the target times, and just after the start of each window."""
    if problem.cohort.as_given.history.is_baseline_only:
        return {}
    cohort, grid = problem.cohort, problem.grid
    times = np.union1d(np.linspace(cohort.origin, grid.horizon, _EVEN_TIMES + 1), problem.question.times)
    cells = np.union1d(grid.passed(times) - 1, grid.passed(problem.initial.timeline.starts)).clip(0, len(grid) - 1)
    cells = np.unique(cells)
    ends, weights, chances = grid.end[cells], [], []
    for block in problem.blocks:
        # Whoever has had an event keeps the weight of that moment.
        held = torch.minimum(torch.as_tensor(cells, device=problem.device), block.follow_up.cell[:, None])
        weights.append(block.own(block.clever_weight).gather(1, held))
        chances.append(block.own(problem.weights.chance_staying(block.subjects, block.hazard))[:, cells])
    weight, chance = (torch.cat(parts).double().cpu().numpy() for parts in (weights, chances))
    bounds = problem.weights.bound * problem.weights.entered.cpu().numpy()[cells]
    stops, weighted, overlap = [], [], []
    for arm, label in enumerate(cohort.arms):
        own = cohort.arm == arm
        for place, time in enumerate(ends):
            where, gone, followed = (
                {"arm": str(label), "time": time},
                own & (cohort.time < time),
                own & (cohort.time >= time) & cohort.has_entered(time),
            )
            counts = {"followed": followed.sum(), "deviated": np.sum(own & cohort.deviated & (cohort.time <= time))}
            stops.append(where | counts | {"censored": np.sum(gone & cohort.dropped_out)})
            known = followed | (own & (cohort.status > 0) & cohort.has_entered(time))
            both = (weight[:, place] * cohort.weight)[known]
            size = {"followed": followed.sum(), "effective_size": quotient(both.sum() ** 2, np.square(both).sum())}
            weighted.append(where | size | _weights(weight[followed, place], bounds[place]))
            overlap.append(where | _chances(chance[own, place]))
    return {
        "deviations": pd.DataFrame(stops),
        "weights_over_time": pd.DataFrame(weighted),
        "strategy_overlap": pd.DataFrame(overlap),
    }


def _weights(clever: np.ndarray, bound: float) -> dict[str, float]:
    """Of those who are still followed."""
    if not len(clever):
        return {}
    return {
        **dict(zip(("median", "p99", "max"), np.quantile(clever, [0.5, 0.99, 1]), strict=True)),
        "share_bounded": float(np.mean(clever * bound >= 1 - 1e-6)),
    }


def _chances(chance: np.ndarray) -> dict[str, float]:
    """G along each subject's own history, also of those who stopped: only they can show where staying was unlikely."""
    quantiles = dict(zip(("min", "p01", "p25", "median"), np.quantile(chance, [0, 0.01, 0.25, 0.5]), strict=True))
    return quantiles | {"share_below_tenth": float(np.mean(chance < 0.1))}
