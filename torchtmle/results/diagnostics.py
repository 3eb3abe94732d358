"""Tables that describe overlap, balance and follow-up. None of them has a row for each subject."""

from __future__ import annotations

import numpy as np
import pandas as pd
import torch

from torchtmle.data.survival_data import SurvivalData
from torchtmle.estimands.question import Question
from torchtmle.hazards.curves import Curves, within_one
from torchtmle.hazards.follow_up import FollowUp
from torchtmle.nuisances.nuisances import Nuisances
from torchtmle.targeting.pooled import nelson_aalen
from torchtmle.targeting.problem import Problem
from torchtmle.targeting.weights import censoring_increments, selection_chance

_QUANTILES = {"min": 0.0, "p01": 0.01, "p25": 0.25, "median": 0.5, "p75": 0.75, "p99": 0.99, "max": 1.0}
_CURVE_POINTS = 200


def overlap_tables(nuisances: Nuisances, problem: Problem) -> dict[str, pd.DataFrame]:
    data, propensity = nuisances.data, nuisances.propensity.cpu()
    chance = selection_chance(propensity, data, problem.question.among).numpy()[data._arm, np.arange(len(data))]
    return {
        "propensity": _histograms(propensity.numpy(), data),
        "weights": _weight_quantiles(nuisances, problem),
        "balance": _balance(data, 1 / chance.clip(problem.bound)),
    }


def _histograms(propensity: np.ndarray, data: SurvivalData) -> pd.DataFrame:
    """Subjects by observed arm, in 20 bins of the propensity for each arm."""
    edges, parts = np.linspace(0, 1, 21), []
    for chance_of, observed in np.ndindex(len(data.arms), len(data.arms)):
        subjects = np.histogram(propensity[chance_of, data._arm == observed].clip(0, 1), edges)[0]
        labels = {"propensity_of": str(data.arms[chance_of]), "arm": str(data.arms[observed])}
        parts.append(pd.DataFrame({**labels, "low": edges[:-1], "high": edges[1:], "subjects": subjects}))
    return pd.concat(parts, ignore_index=True)


def _weight_quantiles(nuisances: Nuisances, problem: Problem) -> pd.DataFrame:
    """In each arm: the propensity of that arm, the censoring weight at exit, and the bounded product of the two."""
    data, grid = nuisances.data, nuisances._grid
    exit_cell = grid.locate(np.minimum(data._time, problem.grid.horizon))[0]
    cells = torch.arange(len(grid), device="cpu")
    censoring, bounded = [], []
    for block in problem.blocks:
        own = block.own(nuisances.censoring_hazards[:, block.rows].to(problem.device)).cpu()
        lost = censoring_increments(own, grid)
        censoring.append((lost * (cells < torch.from_numpy(exit_cell[block.rows, None]))).sum(1).clamp_max(50).exp())
        bounded.append(block.own(block.clever_weight).gather(1, block.follow_up.cell[:, None])[:, 0].cpu())
    quantities = {
        "propensity": nuisances.propensity.cpu().numpy()[data._arm, np.arange(len(data))],
        "censoring weight": torch.cat(censoring).numpy(),
        "bounded weight": torch.cat(bounded).numpy(),
    }
    rows = [
        (str(label), name, *np.quantile(values[data._arm == arm], list(_QUANTILES.values())))
        for name, values in quantities.items()
        for arm, label in enumerate(data.arms)
    ]
    return pd.DataFrame(rows, columns=["arm", "quantity", *_QUANTILES])


def _balance(data: SurvivalData, inverse: np.ndarray) -> pd.DataFrame:
    """Standardised mean differences from the reference arm, before and after weighting by the inverse propensity."""
    in_arm = (np.arange(len(data.arms))[:, None] == data._arm) * data._weight
    before, after = (weights / weights.sum(1, keepdims=True) for weights in (in_arm, in_arm * inverse + 1e-300))
    centred = data._matrix - data._matrix.mean(0)
    centred /= np.abs(centred).max(0)
    variance = before @ centred**2 - (before @ centred) ** 2
    reference, rows = data.arms.index(data.reference), []
    for arm, label in enumerate(data.arms):
        if arm != reference:
            spread = np.sqrt(((variance[arm] + variance[reference]) / 2).clip(1e-12))
            gaps = [(weights[arm] - weights[reference]) @ centred / spread for weights in (before, after)]
            rows += [(name, str(label), *gap) for name, *gap in zip(data.covariate_names, *gaps, strict=True)]
    return pd.DataFrame(rows, columns=["covariate", "arm", "before", "after"])


def follow_up_tables(question: Question, follow_up: FollowUp) -> dict[str, pd.DataFrame]:
    """Counts by arm, numbers at risk and events at the target times, and each arm's unadjusted curves."""
    data, grid = question.data, follow_up.grid
    times = np.union1d(0.0, question.times)
    dense = np.union1d(np.linspace(0, grid.horizon, _CURVE_POINTS), times)
    at_risk, curves = [], []
    for arm, label in enumerate(data.arms):
        time, status = data._time[data._arm == arm], data._status[data._arm == arm]
        counts = {"arm": str(label), "time": times, "at_risk": len(time) - np.searchsorted(np.sort(time), times)}
        for code, name in enumerate(["censored", *(f"event {cause}" for cause in data.causes)]):
            counts[name] = np.searchsorted(np.sort(time[status == code]), times, side="right")
        at_risk.append(pd.DataFrame(counts))
        weight = follow_up.share.new_tensor(data._weight * (data._arm == arm))
        pooled = Curves(within_one(nelson_aalen(follow_up, weight, len(data.causes))[0], grid), grid, data.causes)
        followed = dense[dense <= time.max()]
        at_ends = torch.cat([pooled._log_pass[None], pooled._chances]).cumsum(1).cpu().numpy()
        values = np.pad(at_ends, ((0, 0), (1, 0)))[:, grid.passed(followed)]
        values[0] = np.exp(values[0])
        for estimand, cause, estimate in zip(
            ["survival"] + ["risk"] * len(data.causes), ["", *data.causes], values, strict=True
        ):
            labels = {
                "arm": str(label),
                "estimand": estimand,
                "cause": pd.Series([cause] * len(followed), dtype=object),
            }
            curves.append(pd.DataFrame({**labels, "time": followed, "estimate": estimate}))
    return {
        "counts": data.counts().reset_index(),
        "at_risk": pd.concat(at_risk, ignore_index=True),
        "unadjusted_curves": pd.concat(curves, ignore_index=True),
    }
