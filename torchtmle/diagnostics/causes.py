"""Where overlap is poor: whether through treatment or through censoring, and which covariates cause it."""

from __future__ import annotations

import numpy as np
import pandas as pd
import torch

from torchtmle.compute.numerics import quotient
from torchtmle.data.cohort import Cohort
from torchtmle.hazards.curves import to_increments
from torchtmle.targeting.problem import Problem

_COLUMNS = ["arm", "time", "through", "covariate", "explained", "lowest_at"]
_BINS = 8
# A chance of exp(-5) is as good as none, and smaller ones would only drown the rest.
_DEEPEST = 5.0


def overlap_causes(problem: Problem, targets: pd.DataFrame) -> pd.DataFrame:
    """For each arm that a strained target gives, at the latest such time: the covariates that make its chance low.

    `explained` is the share of the variance of the log chance that the covariate explains by itself.
    """
    question, cohort, rows = problem.question, problem.cohort, []
    by_setting, strained = np.full(question.settings, -1.0), targets[targets["strained"]]
    for side in ("setting", "other"):
        np.maximum.at(by_setting, strained[side].to_numpy(), strained["read_at"].to_numpy())
    strained_times = by_setting.reshape(len(question.groups), -1)
    for arm, label in enumerate(cohort.arms):
        # [group, intervention, subject]
        given = (question.members[:, None] * question.assignment[:, arm] > 0) & (strained_times[..., None] >= 0)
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


def causes_notes(causes: pd.DataFrame) -> list[str]:
    notes = []
    for (arm, time, through), rows in causes.groupby(["arm", "time", "through"], sort=False):
        chance = {"treatment": "", "censoring": f"being followed to time {time:g} in ", "entry": "an early entry in "}[
            through
        ]
        chance += f"arm {arm}"
        where = "; ".join(rows["lowest_at"])
        found = f"is lowest for {where}" if where else "is low, and no single covariate explains it"
        notes.append(f"Overlap is poor through {through}: the chance of {chance} {found}.")
    return notes


def _covariates(cohort: Cohort, time: float) -> pd.DataFrame:
    """Those at baseline, and of those that change, the latest value before the `time` or the subject's exit."""
    latest = cohort.values_at(np.arange(len(cohort)), np.minimum(cohort.time, time), cohort.history.values.columns)
    return pd.concat([cohort.covariates, latest.add_prefix("the latest ")], axis=1)


def _shortfalls(problem: Problem, arm: int, time: float) -> dict[str, np.ndarray]:
    """[subject] each: how far the log chance of the arm is below that of its share, and -log G."""
    cohort, weights, cells = problem.cohort, problem.weights, int(problem.grid.passed(time))
    share = np.average(cohort.arm == arm, weights=cohort.weight)
    lost = [
        to_increments(weights.censoring(block.subjects, arm), problem.grid)[:, :cells].sum(1)
        + weights.lost_at_visits(block.subjects, arm)[:, max(cells, 1) - 1]
        for block in problem.blocks
    ]
    censoring = torch.cat(lost).cpu().numpy()
    treatment = np.log(quotient(share, weights.selected[arm].cpu().numpy()))
    shortfalls = {"treatment": treatment, "censoring": censoring}
    if cohort.enters_late:
        # What is left of the weights, beyond the share who have entered, at its worst before the time.
        largest = torch.cat(
            [(x.clever_weight[arm] * weights.entered)[:, : max(cells, 1)].amax(1) for x in problem.blocks]
        )
        shortfalls["entry"] = np.log(largest.cpu().numpy() * share) - treatment - censoring
    return {through: shortfall.clip(0, _DEEPEST) for through, shortfall in shortfalls.items()}


def _culprits(covariates: pd.DataFrame, shortfall: np.ndarray) -> list[tuple[str, float, str]]:
    """Up to three covariates, each with the share that it explains and the values at which the chance is lowest."""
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
