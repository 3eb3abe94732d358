"""Follow-up as it was observed: counts, unadjusted curves, numbers at risk, and adherence over time."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
import torch

from torchtmle.compute.numerics import quotient
from torchtmle.data.cohort import Cohort
from torchtmle.data.times import tick_times
from torchtmle.estimands.course import Tiered, WinRatio
from torchtmle.estimands.question import Question
from torchtmle.inference.comparators import NelsonAalen, fine_follow_up
from torchtmle.regimes.emulation import ADHERES
from torchtmle.survival.curves import CellCurves, within_one
from torchtmle.survival.study_design import counts_from_entry
from torchtmle.targeting.problem import Problem

_CURVE_POINTS = 200
_THIN = 10
# The risk that may pass unseen, while fewer than that are watched, before it matters.
_MOST_UNSEEN = 0.01
_EVEN_TIMES = 10


def follow_up_tables(question: Question, device: torch.device) -> dict[str, Callable[[], pd.DataFrame]]:
    """Return a function that makes each table, by name."""
    return {
        "counts": partial(_counts, question.cohort.by_strategy),
        "at_risk": partial(_at_risk, question.cohort.by_strategy, question.times),
        "risk_sets": partial(_risk_sets, question),
        "unadjusted_curves": partial(_unadjusted_curves, question, device),
    }


def _counts(cohort: Cohort) -> pd.DataFrame:
    counts = cohort.counts().reset_index()
    if cohort.cluster is not None and "clusters" in cohort.column_of:
        counts["clusters"] = pd.Series(cohort.cluster).groupby(cohort.arm).nunique()
    return counts


def _at_risk(cohort: Cohort, times: np.ndarray) -> pd.DataFrame:
    """Count who is at risk at the origin and at the `times`, and how the others' follow-up has ended."""
    times, (endings, names), parts = np.union1d(cohort.counted_from, times), cohort.endings(), []
    for arm, label in enumerate(cohort.arms):
        time, ending = cohort.time[cohort.arm == arm], endings[cohort.arm == arm]
        counts = {"arm": str(label), "time": times, "at_risk": number_at_risk(cohort, cohort.arm == arm, times)}
        for code, name in enumerate(names):
            counts[name] = np.searchsorted(np.sort(time[ending == code]), times, side="right")
        parts.append(pd.DataFrame(counts))
    return pd.concat(parts, ignore_index=True)


def _unadjusted_curves(question: Question, device: torch.device) -> pd.DataFrame:
    cohort, follow_up = question.cohort.by_strategy, fine_follow_up(question, device)
    grid, curves = follow_up.grid, []
    dense = np.union1d(np.linspace(cohort.counted_from, grid.horizon, _CURVE_POINTS), question.times)
    estimands = [
        "survival",
        *("risk" if x in [*cohort.terminal, *cohort.nonfatal] else "mean_count" for x in cohort.causes),
    ]
    for arm, label in enumerate(cohort.arms):
        weight = follow_up.share.new_tensor(cohort.weight * (cohort.arm == arm))
        pooled = CellCurves(
            within_one(NelsonAalen(follow_up, weight, len(cohort.causes)).hazard, grid), grid, cohort.causes
        )
        pooled = pooled.after(question.estimand_set.landmark) if cohort.landmark else pooled
        followed = dense[dense <= cohort.time[cohort.arm == arm].max()]
        at_ends = torch.cat([pooled.log_pass[None], pooled.incidence_increments]).cumsum(1).cpu().numpy()
        values = np.pad(at_ends, ((0, 0), (1, 0)))[:, grid.passed(followed)]
        values[0] = np.exp(values[0])
        for estimand, cause, estimate in zip(estimands, ["", *cohort.causes], values, strict=True):
            causes = pd.Series([cause] * len(followed), dtype=object)
            labels = {"arm": str(label), "estimand": estimand, "cause": causes}
            curves.append(pd.DataFrame({**labels, "time": followed, "estimate": estimate}))
    return pd.concat(curves, ignore_index=True)


def _risk_sets(question: Question) -> pd.DataFrame:
    """Count who is at risk at the ticks of each estimand's time axis."""
    cohort, targets = question.cohort.by_strategy, question.targets
    last = dict(sorted(zip(targets["estimand"], targets["time"], strict=True)))
    ticks = [tick_times(cohort.counted_from, time) for name, time in last.items() if name != "quantile"]
    return _at_risk(cohort, np.concatenate([[], *ticks]))[["arm", "time", "at_risk"]]


def number_at_risk(cohort: Cohort, rows: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Count the subjects `rows` who entered before each time, or at the origin, and are still followed."""
    at_risk = np.searchsorted(-np.sort(cohort.time[rows])[::-1], -times, side="right")
    late = np.sort(cohort.entry[rows & (cohort.entry > cohort.origin)])
    return at_risk - (len(late) - np.searchsorted(late, times))


def starts_thin(cohort: Cohort, rows: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Say whether left truncation left so few at risk before each time that the curve is a guess.

    That is so if one of those few had an event, or if at the subjects' average rate a real risk could have passed.
    """
    if not cohort.enters_late:
        return np.zeros(len(times), dtype=bool)
    entry, time, event = cohort.entry[rows], cohort.time[rows], cohort.status[rows] > 0
    edges = np.unique(
        np.concatenate([[cohort.entry.min()], entry, time[time <= entry.max()], times[times <= entry.max()]])
    )
    thin = number_at_risk(cohort, rows, edges[1:]) < _THIN
    rate = quotient(event.sum(), (time - entry).sum())
    unseen = np.cumsum(thin * np.diff(edges) * rate + (thin & np.isin(edges[1:], time[event])))
    return np.append(0.0, unseen)[np.searchsorted(edges[1:], times, side="right")] > _MOST_UNSEEN


def dropped_events(question: Question) -> tuple[np.ndarray, list[str]]:
    """Say for each target whether wins ignore an event worse than its subject's first, and count those in notes."""
    cohort, targets, notes = question.cohort, question.targets, []
    drops = np.zeros(len(targets), dtype=bool)
    for estimand, times in question.estimand_set.summaries:
        if not isinstance(estimand, WinRatio) or cohort.event_times is None:
            continue
        rank = np.argsort(estimand.tiers[: len(cohort.terminal)])
        is_worse = (rank < rank[cohort.status - 1, None]) & (cohort.status > 0)[:, None]
        worse_at = np.where(is_worse, cohort.event_times, np.inf).min(1)
        drops |= (targets["estimand"] == estimand.name) & (targets["read_at"] >= worse_at.min())
        if (counts := np.bincount(cohort.arm, worse_at <= times.max()).astype(int)).any():
            by_arm = ", ".join(f"{count:,} in arm {arm!r}" for arm, count in zip(cohort.arms, counts, strict=True))
            notes.append(
                f"Wins are on first events. By time {times.max():g}, {counts.sum():,} subjects had a worse event after "
                f"their first, such as a death after a stay, and it was dropped: {by_arm}."
            )
    return np.asarray(drops), notes


def unknown_states(question: Question) -> tuple[np.ndarray, list[str]]:
    """Say for each target whether it takes late entrants to be free of events for want of a record; and add notes."""
    cohort, summaries, notes = question.cohort, question.summaries.of_paths, []
    tiered = [one for one, _ in question.estimand_set.summaries if isinstance(one, Tiered)]
    for one in tiered:
        if left_out := [cause for place, cause in enumerate(cohort.causes) if place not in one.tiers]:
            notes.append(f"{type(one).__name__} ignores {left_out}, as its priority leaves that out.")
    if summaries and cohort.counted_from:
        notes.append("A subject's state, and its rank in a comparison, count the events before the landmark too.")
    lacks = bool(summaries) and counts_from_entry(cohort)
    return (question.targets["estimand"].isin([one.name for one in summaries]) & lacks).to_numpy(), notes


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
    bounds = problem.weights.floor(slice(None), cells).cpu().numpy()
    exits, weighted, overlap = [], [], []
    for arm, label in enumerate(cohort.arms):
        own = np.flatnonzero(cohort.arm == arm)
        of_arm, floor = cohort.take(own), bounds[own]
        adheres = (problem.cohort.arm[own] == ADHERES) | (not problem.cohort.strategies)
        for place, time in enumerate(ends):
            where, gone, clever = {"arm": str(label), "time": time}, of_arm.time < time, weight[own, place]
            followed = ~gone & of_arm.has_entered(time)
            counts = {"followed": followed.sum(), "deviated": np.sum(of_arm.deviated & (of_arm.time <= time))}
            exits.append(where | counts | {"censored": np.sum(gone & of_arm.dropped_out)})
            followed &= adheres
            both = (clever * of_arm.weight)[followed | ((of_arm.status > 0) & of_arm.has_entered(time))]
            size = {"followed": followed.sum(), "effective_size": quotient(both.sum() ** 2, np.square(both).sum())}
            weighted.append(where | size | _weights(clever[followed], floor[followed, place]))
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
