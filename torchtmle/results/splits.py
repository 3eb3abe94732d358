"""One answer from several cross-fitting splits (docs/method.md, equation 14)."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from torchtmle.inference.estimates import Estimates
from torchtmle.inference.intervals import RiskCurve
from torchtmle.inference.table import TARGET
from torchtmle.results.findings import Findings


def combine_splits(splits: list[Findings]) -> Findings:
    """The mean of the splits, which keeps curves monotone and adding to 1. Other diagnostics are the first split's."""
    first = splits[0]
    if len(splits) == 1:
        return first
    each = [
        one.targets[[*TARGET, "scale"]].assign(
            repeat=number,
            estimate=one.estimates["tmle"].value,
            se=one.estimates["tmle"].se,
        )
        for number, one in enumerate(splits)
    ]
    return replace(
        first,
        estimates={name: _mean([one.estimates[name] for one in splits]) for name in first.estimates},
        targets=_worst([one.targets for one in splits]),
        diagnostics={**first.diagnostics, "repeats": pd.concat(each, ignore_index=True)},
        notes=_notes(splits),
    )


def _mean(splits: list[Estimates]) -> Estimates:
    """Its covariance is the mean of the splits' own, plus the spread between them."""
    values = np.stack([one.value for one in splits])
    if splits[0].influence is None:
        return replace(splits[0], value=values.mean(0))
    influence = np.mean([np.asarray(one.influence) for one in splits], axis=0)
    mean = replace(splits[0], value=values.mean(0), influence=influence, adjustment=None)
    covariance = np.mean([one.covariance for one in splits], axis=0) + np.cov(
        np.nan_to_num(values - mean.value).T, ddof=0
    )
    curves = {target: _mean_curve([one.risk_curves[target] for one in splits]) for target in mean.risk_curves}
    return replace(mean, adjustment=covariance - mean.covariance, risk_curves=curves)


def _mean_curve(curves: list[RiskCurve]) -> RiskCurve:
    risks, variances = np.stack([one.risk for one in curves]), np.stack([one.se**2 for one in curves])
    return replace(curves[0], risk=risks.mean(0), se=np.sqrt(variances.mean(0) + risks.var(0)))


def _worst(tables: list[pd.DataFrame]) -> pd.DataFrame:
    """Each target's row from the split that solved it least, flagged for whatever any split was."""
    rows = pd.concat(tables)
    least_solved = np.argmax([table["score"].abs() / table["threshold"] for table in tables], axis=0)
    worst = rows.iloc[least_solved * len(tables[0]) + np.arange(len(tables[0]))].copy()
    for name in ("absolute", "unstable", "strained"):
        worst[name] = rows[name].groupby(level=0).any()
    return worst


def _notes(splits: list[Findings]) -> list[str]:
    """The first split's, and those of later ones that differ in more than their decimals."""
    notes = list(splits[0].notes)
    seen = {re.sub(r"\d+\.\d+", "", note) for note in notes}
    for number, split in enumerate(splits[1:], 1):
        for note in split.notes:
            if (wording := re.sub(r"\d+\.\d+", "", note)) not in seen:
                notes.append(f"Repeat {number}: {note}")
                seen.add(wording)
    return notes
