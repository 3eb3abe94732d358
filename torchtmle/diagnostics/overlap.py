"""Positivity (overlap) and covariate balance, and the processes and covariates behind poor positivity."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
import torch

from torchtmle.compute.numerics import quotient
from torchtmle.data.cohort import Cohort
from torchtmle.diagnostics.baseline import baseline_table
from torchtmle.survival.curves import to_increments
from torchtmle.targeting.problem import Problem

_QUANTILES = {"min": 0.0, "p01": 0.01, "p25": 0.25, "median": 0.5, "p75": 0.75, "p99": 0.99, "max": 1.0}
_COLUMNS = ["arm", "time", "through", "covariate", "explained", "lowest_at"]
_OF_ARMS = {
    "treatment": "arm {arm}",
    "censoring": "being followed to time {time:g} in arm {arm}",
    "deviation": "staying on arm {arm} to time {time:g}",
    "entry": "an early entry in arm {arm}",
}
_OF_STRATEGIES = {
    "treatment": "following {arm!r} at first",
    "censoring": "being followed to time {time:g} under {arm!r}",
    "deviation": "following {arm!r} to time {time:g}",
}
_BINS = 8
# A probability of exp(-5) is as good as none, and smaller ones would only drown the rest.
_DEEPEST = 5.0


def overlap_tables(problem: Problem) -> dict[str, Callable[[], pd.DataFrame]]:
    """Return a function that makes each table, by name. None reads the nuisances, which a user may yet change."""
    cohort, propensity = problem.cohort, problem.initial.propensity.cpu().numpy().copy()
    weights = _own_weights(problem)
    if cohort.strategies:
        # Those who followed each strategy until their event or the last time, as they are and as they are weighted.
        known = np.flatnonzero((cohort.status > 0) | (cohort.time >= problem.grid.horizon))
        cohort, inverse = cohort.by_strategy.take(known), weights["bounded weight"][known].astype(float)
        first, weights = {"followers": lambda: cohort.counts().reset_index()}, {"bounded weight": inverse}
    else:
        first, inverse = {"propensity": partial(_histograms, propensity, cohort)}, problem.weights.of_treatment()
    return first | {
        "weights": partial(_quantiles, weights, cohort),
        "balance": partial(_balance, cohort, inverse),
        "baseline": partial(baseline_table, cohort, inverse),
    }


def _histograms(propensity: np.ndarray, cohort: Cohort) -> pd.DataFrame:
    """Count the subjects of each observed arm in 20 bins of the propensity score."""
    edges, parts = np.linspace(0, 1, 21), []
    for propensity_of, observed in np.ndindex(len(cohort.arms), len(cohort.arms)):
        subjects = np.histogram(propensity[propensity_of, cohort.arm == observed].clip(0, 1), edges)[0]
        labels = {"propensity_of": str(cohort.arms[propensity_of]), "arm": str(cohort.arms[observed])}
        parts.append(pd.DataFrame({**labels, "low": edges[:-1], "high": edges[1:], "subjects": subjects}))
    return pd.concat(parts, ignore_index=True)


def _own_weights(problem: Problem) -> dict[str, np.ndarray]:
    """Return each subject's propensity of the observed arm, censoring weight at exit, and truncated total weight."""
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
    at_visits = np.bincount(visits.subject, initial.own_censoring_at_visits() * (visits.start < exits[visits.subject]))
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
    """Compute standardised mean differences from the reference arm, before and after weighting."""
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


def overlap_causes(problem: Problem, targets: pd.DataFrame) -> pd.DataFrame:
    """Find the covariates behind a near violation of positivity, for each arm of a flagged target at its latest time.

    `explained` is the share of the variance of the log probability that the covariate explains by itself.
    """
    question, cohort, rows = problem.question, problem.cohort, []
    by_setting, strained = np.full(question.settings, -1.0), targets[targets["strained"]]
    for side in ("setting", "other"):
        np.maximum.at(by_setting, strained[side].to_numpy(), strained["read_at"].to_numpy())
    strained_times = by_setting.reshape(len(question.groups), -1)
    for place, label in enumerate(cohort.by_strategy.arms):
        arm = 0 if cohort.strategies else place
        # [group, intervention, subject]
        given = (question.population_weight[:, None] * question.assignment[:, arm] > 0) & (
            strained_times[..., None] >= 0
        )
        given &= (cohort.by_strategy.arm == place) | (not cohort.strategies)
        if not given.any():
            continue
        time, concerned = strained_times[given.any(2)].max(), given.any((0, 1))
        shortfalls = _shortfalls(problem, arm, time)
        total = np.sum(list(shortfalls.values()), axis=0)
        worst = concerned & (total >= np.quantile(total[concerned], 0.95))
        for through, shortfall in shortfalls.items():
            if shortfall[worst].mean() >= 0.35 * np.mean(total[worst]) > 0:
                culprits = _culprits(_covariates(cohort, time)[concerned], shortfall[concerned])
                rows += [(str(label), time, through, *culprit) for culprit in culprits]
    return pd.DataFrame(rows, columns=_COLUMNS)


def causes_notes(causes: pd.DataFrame, of_strategies: bool) -> list[str]:
    """Put the table of `overlap_causes` into sentences."""
    notes = []
    for (arm, time, through), rows in causes.groupby(["arm", "time", "through"], sort=False):
        words = _OF_ARMS | _OF_STRATEGIES if of_strategies else _OF_ARMS
        what = words.get(through, words["censoring"]).format(arm=arm, time=time)
        where = "; ".join(rows["lowest_at"])
        found = f"is lowest for {where}" if where else "is low, and no single covariate explains it"
        notes.append(f"Positivity is in doubt through {through}: the probability of {what} {found}.")
    return notes


def _covariates(cohort: Cohort, time: float) -> pd.DataFrame:
    """Return the baseline covariates, and the latest time-varying ones before the `time` or the subject's exit."""
    latest = cohort.values_at(np.arange(len(cohort)), np.minimum(cohort.time, time), cohort.history.values.columns)
    return pd.concat([cohort.covariates, latest.add_prefix("the latest ")], axis=1)


def _shortfalls(problem: Problem, arm: int, time: float) -> dict[str, np.ndarray]:
    """Split minus the log of each subject's probability of being observed into the parts of each process.

    The part of treatment is measured from the arm's share.
    """
    cohort, weights, cells = problem.cohort, problem.weights, int(problem.grid.passed(time))
    share = np.average(cohort.arm == arm, weights=cohort.weight)
    lost = [
        to_increments(weights.censoring(block.subjects, arm), problem.grid)[:, :cells].sum(1)
        + weights.cumulative_at_visits(block.subjects, arm)[:, max(cells, 1) - 1]
        for block in problem.blocks
    ]
    censoring = torch.cat(lost).cpu().numpy()
    treatment = np.log(quotient(share, weights.propensity[arm].cpu().numpy()))
    shortfalls = {"treatment": treatment, "censoring": censoring}
    if (by_cell := problem.initial.deviation_hazards) is not None:
        deviation = weights.on_grid(by_cell[arm])[:, :cells].sum(1).cpu().numpy()
        shortfalls |= {"censoring": censoring - deviation, "deviation": deviation}
    elif cohort.deviated.any():
        shortfalls["censoring or deviation"] = shortfalls.pop("censoring")
    if cohort.enters_late:
        # What is left of the weights, beyond the share who have entered, at its worst before the time.
        largest = torch.cat(
            [(x.clever_weight[arm] * weights.entered)[:, : max(cells, 1)].amax(1) for x in problem.blocks]
        )
        shortfalls["entry"] = np.log(largest.cpu().numpy() * share) - treatment - censoring
    return {through: shortfall.clip(0, _DEEPEST) for through, shortfall in shortfalls.items()}


def _culprits(covariates: pd.DataFrame, shortfall: np.ndarray) -> list[tuple[str, float, str]]:
    """Name up to three covariates, each with the share that it explains and where the probability is lowest."""
    found = []
    for name, column in covariates.items():
        binned = not isinstance(column.dtype, pd.CategoricalDtype) and column.nunique() > _BINS
        groups = pd.Series(shortfall, index=column.index).groupby(
            pd.qcut(column, _BINS, duplicates="drop") if binned else column, observed=True, dropna=False
        )
        explained = groups.transform("mean").var(ddof=0) / max(shortfall.var(), 1e-12)
        means = groups.mean()
        found.append((str(name), float(explained), _values(str(name), means.index[means.argmax()], column)))
    found.sort(key=lambda culprit: -culprit[1])
    # A covariate with k levels explains (k - 1) / n by chance.
    least = max(0.08, 3 * _BINS / len(shortfall), found[0][1] / 3) if found else 0.0
    return [culprit for culprit in found[:3] if culprit[1] >= least] or [("", np.nan, "")]


def _values(name: str, level: object, column: pd.Series) -> str:
    if isinstance(level, pd.Interval):
        inside = column[(column > level.left) & (column <= level.right)]
        if inside.nunique() == 1:
            return f"{name} = {inside.min():.3g}"
        return f"{name} from {inside.min():.3g} to {inside.max():.3g}"
    if pd.isna(level):
        return f"{name} missing"
    return f"{name} = {level:g}" if isinstance(level, float) else f"{name} = {level}"
