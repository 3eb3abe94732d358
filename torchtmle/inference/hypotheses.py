"""Tests that span several estimates: equal curves, and equal effects in subgroups."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pandas as pd
from scipy.special import chdtrc, fdtrc, ndtri

from torchtmle.inference.estimates import Pairs
from torchtmle.inference.flags import ADVICE
from torchtmle.inference.intervals import largest_statistics, two_sided_p
from torchtmle.inference.table import CURVE, Tabulator


def equal_curves(tabulator: Tabulator) -> pd.DataFrame:
    """For each curve of differences, the largest Wald statistic over time and its p-value."""
    pairs = Pairs.differences(tabulator.value, *tabulator.compared())
    covariance, flags = pairs.covariance(tabulator.covariance), tabulator.flags(pairs, "difference")
    se, degrees, rows = np.sqrt(np.diag(covariance).clip(0)), tabulator.degrees(pairs), []
    for labels, times in _groups(tabulator, pairs, CURVE):
        used = times[se[times] > 0]
        statistic = p_value = np.nan
        if len(used):
            statistic = float(np.abs(pairs.value[used] / se[used]).max())
            pointwise = float(two_sided_p(np.array(statistic), degrees[used].min()))
            simulated = np.mean(largest_statistics(covariance[np.ix_(used, used)]) >= -ndtri(pointwise / 2))
            # The truth lies between the pointwise and the Bonferroni p-value, which also resolves very small ones.
            p_value = float(np.clip(simulated if simulated > 1e-3 else 1e-3, pointwise, pointwise * len(used)))
        rows.append((*labels, tabulator.reference, len(used), statistic, p_value, merge_flags(flags[times])))
    return pd.DataFrame(rows, columns=[*CURVE, "reference", "times", "statistic", "p_value", "flag"])


def equal_effects(tabulator: Tabulator, scale: str) -> pd.DataFrame:
    """For each family of subgroups, the Wald test that the difference (or the log ratio) is the same in all."""
    pairs = (Pairs.differences if scale == "difference" else Pairs.ratios)(tabulator.value, *tabulator.compared())
    effect, covariance, flags = pairs.value, pairs.covariance(tabulator.covariance), tabulator.flags(pairs, scale)
    if scale == "ratio":
        positive = np.where(effect > 0, effect, np.nan)
        effect, covariance = np.log(positive), covariance / positive / positive[:, None]
    keys, rows = ["family", "estimand", "cause", "time", "intervention"], []
    for labels, groups in _groups(tabulator, pairs, keys):
        if not labels[0] or len(groups) < 2:
            continue
        against_first = np.eye(len(groups))[1:] - np.eye(len(groups))[0]
        gaps, spread = (
            against_first @ effect[groups],
            against_first @ covariance[np.ix_(groups, groups)] @ against_first.T,
        )
        degrees = int(np.linalg.matrix_rank(spread)) if np.isfinite(spread).all() else 0
        statistic = float(gaps @ np.linalg.pinv(spread) @ gaps) if degrees else np.nan
        clusters = tabulator.degrees(pairs)[groups].min()
        p_value = (
            chdtrc(degrees, statistic) if np.isinf(clusters) else fdtrc(degrees, clusters, statistic / max(degrees, 1))
        )
        rows.append((*labels, tabulator.reference, scale, statistic, degrees, p_value, merge_flags(flags[groups])))
    columns = ["subgroups", *keys[1:], "reference", "scale", "statistic", "df", "p_value", "flag"]
    return pd.DataFrame(rows, columns=columns)


def merge_flags(flags: Iterable[str]) -> str:
    """Every flag that any of the rows has."""
    present = {flag for row in flags for flag in row.split("; ")}
    return "; ".join(flag for flag in ADVICE if flag in present)


def _groups(tabulator: Tabulator, pairs: Pairs, keys: list[str]) -> list[tuple[tuple[object, ...], np.ndarray]]:
    own = tabulator.targets.iloc[pairs.first].reset_index(drop=True)
    return [(labels, part.index.to_numpy()) for labels, part in own.groupby(keys, sort=False)]
