"""Tests that span several estimates: equal curves, and equal effects in subgroups."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pandas as pd
from scipy.special import chdtrc, fdtrc, ndtri

from torchtmle.inference.flags import ADVICE
from torchtmle.inference.intervals import largest_statistics, two_sided_p
from torchtmle.inference.table import CURVE, TableRows, Tabulator


def equal_curves(tabulator: Tabulator) -> pd.DataFrame:
    """Test that each curve of differences is 0 at all its times, by the largest Wald statistic over time."""
    differences = _on_scale(tabulator, "difference")
    pairs = differences.pairs
    covariance, flags = pairs.covariance(tabulator.covariance), tabulator.flags(pairs, "difference")
    se, degrees, rows = np.sqrt(np.diag(covariance).clip(0)), tabulator.degrees(pairs), []
    for labels, times in _groups(differences, [*CURVE, "reference"]):
        used = times[(se[times] > 0) & np.isfinite(pairs.value[times])]
        statistic = p_value = np.nan
        if len(used):
            statistic = float(np.abs(pairs.value[used] / se[used]).max())
            pointwise = float(two_sided_p(np.array(statistic), degrees[used].min()))
            simulated = np.mean(largest_statistics(covariance[np.ix_(used, used)]) >= -ndtri(pointwise / 2))
            # The truth lies between the pointwise and the Bonferroni p-value, which also resolves very small ones.
            p_value = float(np.clip(simulated if simulated > 1e-3 else 1e-3, pointwise, pointwise * len(used)))
        rows.append((*labels, len(used), statistic, p_value, merge_flags(flags[times])))
    return pd.DataFrame(rows, columns=[*CURVE, "reference", "times", "statistic", "p_value", "flag"])


def equal_effects(tabulator: Tabulator, scale: str | None) -> pd.DataFrame:
    """Test by Wald's method that the difference, or the log ratio, is the same in each subgroup of a family.

    Without a `scale`, it is the difference for the estimands that have one, and the ratio for the others.
    """
    if scale is None:
        differences, ratios = equal_effects(tabulator, "difference"), equal_effects(tabulator, "ratio")
        ratios = ratios[~ratios["estimand"].isin(differences["estimand"])]
        parts = [one for one in (differences, ratios) if len(one)]
        return pd.concat(parts, ignore_index=True) if parts else differences
    effects = _on_scale(tabulator, scale)
    pairs = effects.pairs
    effect, covariance, flags = pairs.value, pairs.covariance(tabulator.covariance), tabulator.flags(pairs, scale)
    if scale == "ratio":
        positive = np.where(effect > 0, effect, np.nan)
        effect, covariance = np.log(positive), covariance / positive / positive[:, None]
    keys, rows = ["family", "estimand", "cause", "time", "intervention", "reference"], []
    for labels, groups in _groups(effects, keys):
        if not labels[0] or len(groups) < 2:
            continue
        against_first = np.eye(len(groups))[1:] - np.eye(len(groups))[0]
        gaps = against_first @ effect[groups]
        spread = against_first @ covariance[np.ix_(groups, groups)] @ against_first.T
        degrees = int(np.linalg.matrix_rank(spread)) if np.isfinite(spread + gaps).all() else 0
        statistic = float(gaps @ np.linalg.pinv(spread) @ gaps) if degrees else np.nan
        df = tabulator.degrees(pairs)[groups].min()
        p_value = chdtrc(degrees, statistic) if np.isinf(df) else fdtrc(degrees, df, statistic / max(degrees, 1))
        rows.append((*labels, scale, statistic, degrees, p_value, merge_flags(flags[groups])))
    columns = ["subgroups", *keys[1:], "scale", "statistic", "df", "p_value", "flag"]
    return pd.DataFrame(rows, columns=columns)


def merge_flags(flags: Iterable[str]) -> str:
    """Every flag that any of the rows has."""
    present = {flag for row in flags for flag in row.split("; ")}
    return "; ".join(flag for flag in ADVICE if flag in present)


def _on_scale(tabulator: Tabulator, scale: str) -> TableRows:
    rows = tabulator.rows()
    chosen = np.flatnonzero(rows.labels["scale"] == scale)
    rows = rows[chosen[np.argsort(rows.pairs.first[chosen], kind="stable")]]
    return TableRows(rows.pairs, rows.labels | {"family": tabulator.columns["family"][rows.pairs.first]})


def _groups(rows: TableRows, keys: list[str]) -> list[tuple[tuple[object, ...], np.ndarray]]:
    return [(labels, part.index.to_numpy()) for labels, part in pd.DataFrame(rows.labels).groupby(keys, sort=False)]
