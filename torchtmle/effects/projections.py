"""Least squares of the scores, with sandwich standard errors: on the modifiers, on a spline in one, or on groups."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.preprocessing import SplineTransformer

from torchtmle.data.labels import factorize, label_index
from torchtmle.data.sampling import Sampling
from torchtmle.effects.scores import AT_BASELINE, Scores
from torchtmle.inference import intervals
from torchtmle.inference.estimates import degrees_of_freedom
from torchtmle.inference.rubin import Pooled

# A number with no more values than this has an effect at each, and no curve.
MOST_LEVELS = 6
# A curve leaves out this share of the subjects at each end, where it would be a guess.
_TAIL = 0.025


@dataclass(frozen=True, eq=False)
class LinearFit:
    """The `value` [row] of some combinations of coefficients, with their `covariance` and `degrees` of freedom."""

    value: np.ndarray
    covariance: np.ndarray
    degrees: np.ndarray

    @classmethod
    def of(cls, outcome: np.ndarray, design: np.ndarray, sampling: Sampling, combinations: np.ndarray) -> LinearFit:
        """Regress `outcome` [subject] on `design` [subject, term], and take `combinations` [row, term] of the result.

        The covariance is the jackknife's over subjects or clusters (HC3). A row of zeros leaves its subject out.
        """
        # In an orthonormal basis, no term's unit matters.
        root, scale = np.sqrt(sampling.weight), np.abs(design).max(0).clip(1e-300)
        basis, singular, rotation = np.linalg.svd(design / scale * root[:, None], full_matrices=False)
        kept = singular > 1e-9 * singular[0]
        basis, combinations = basis[:, kept], combinations / scale @ rotation[kept].T / singular[kept]
        coefficients = basis.T @ (root * outcome)
        terms = basis * (root * outcome - basis @ coefficients)[:, None]
        squares = np.square(basis @ combinations.T) * sampling.weight[:, None]
        if sampling.cluster is None:
            changes = terms / (1 - np.square(basis).sum(1, keepdims=True)).clip(1e-9)
        else:
            cluster = pd.factorize(sampling.cluster)[0]
            total = sparse.csr_array((np.ones(len(cluster)), (cluster, np.arange(len(cluster)))))
            leverage = np.stack([total @ (basis * column[:, None]) for column in basis.T], 1)
            without = (1 + 1e-9) * np.eye(basis.shape[1]) - leverage
            changes, squares = np.linalg.solve(without, (total @ terms)[..., None])[..., 0], total @ squares
        degrees = [degrees_of_freedom(np.sqrt(one)[:, None]) if one.any() else np.inf for one in squares.T]
        return cls(combinations @ coefficients, combinations @ changes.T @ changes @ combinations.T, np.array(degrees))


def pooled(fits: Sequence[LinearFit]) -> LinearFit:
    """Pool the fits of several imputations by Rubin's rules."""
    if len(fits) == 1:
        return fits[0]
    values, within = np.stack([one.value for one in fits]), np.stack([one.covariance for one in fits])
    rules = Pooled.of(values, within.diagonal(axis1=1, axis2=2), np.array("wald"), np.array(np.nan))
    covariance = within.mean(0) + (1 + 1 / len(fits)) * np.atleast_2d(np.cov(values.T))
    return LinearFit(rules.value, covariance, rules.degrees(np.mean([one.degrees for one in fits], axis=0)))


def tabulate(fits: Sequence[LinearFit], level: float, flag: str, band: bool = False) -> pd.DataFrame:
    """Tabulate the pooled `fits` with intervals, and with a simultaneous `band` or else with p-values."""
    fit = pooled(fits)
    se = np.sqrt(fit.covariance.diagonal().clip(0))
    # Less than this is the rounding of a combination that is 0 by construction.
    varies = se > 1e-9 * se.max()
    table, quantiles = {"estimate": fit.value, "se": se}, {"": intervals.normal_quantile(level)}
    if band:
        quantiles["band_"] = (
            intervals.band_quantile(fit.covariance[np.ix_(varies, varies)], level) if varies.any() else 0
        )
    for prefix, quantile in quantiles.items():
        width = intervals.as_student(quantile, fit.degrees) * se * varies
        table |= {f"{prefix}lower": fit.value - width, f"{prefix}upper": fit.value + width}
    if not band:
        table["p_value"] = intervals.two_sided_p(fit.value / np.where(varies, se, np.nan), fit.degrees)
    return pd.DataFrame(table).assign(flag=flag)


def best_linear(scores: Scores, level: float) -> pd.DataFrame:
    """Tabulate the best linear projection of the conditional effect on the modifiers."""
    terms = ["(intercept)", *(column.name for column in scores.encoding.columns)]
    fits = [
        LinearFit.of(values, np.column_stack([np.ones(len(values)), matrix]), scores.sampling, np.eye(len(terms)))
        for values, matrix in zip(scores.values, scores.matrices, strict=True)
    ]
    return _with_first("term", terms, tabulate(fits, level, scores.flag))


def along(scores: Scores, modifier: Any, points: int, level: float) -> pd.DataFrame:
    """Tabulate the mean effect at each level of a `modifier`, or its projection on a cubic spline at some `points`."""
    names = list(scores.modifiers[0].columns)
    name = names[
        label_index(f"{modifier}{AT_BASELINE}" if f"{modifier}{AT_BASELINE}" in names else modifier, names, "modifier")
    ]
    columns = [one[name] for one in scores.modifiers]
    known = pd.concat(columns).dropna()
    if isinstance(known.dtype, pd.CategoricalDtype) or known.nunique() <= MOST_LEVELS:
        codes, shown = factorize(pd.concat(columns))
        designs, combinations = np.split(codes[:, None] == np.arange(len(shown)), len(columns)), np.eye(len(shown))
    else:
        ends = known.quantile([_TAIL, 1 - _TAIL]) if known.quantile([_TAIL, 1 - _TAIL]).nunique() > 1 else known
        # The knots grow as the fifth root of the size, which keeps a cubic spline's bias below its standard error.
        knots = known.quantile(np.linspace(0, 1, max(4, round(scores.sampling.units**0.2)))).unique()
        spline = SplineTransformer(knots=knots[:, None], extrapolation="constant").fit(knots[:, None])
        shown = np.linspace(ends.min(), ends.max(), points).tolist()
        designs = [
            spline.transform(x.fillna(knots[0]).to_numpy(float)[:, None]) * x.notna().to_numpy()[:, None]
            for x in columns
        ]
        combinations = spline.transform(np.array(shown)[:, None])
    fits = [
        LinearFit.of(values, design * 1.0, scores.sampling, combinations)
        for values, design in zip(scores.values, designs, strict=True)
    ]
    return _with_first(name, shown, tabulate(fits, level, scores.flag, band=True))


def _with_first(name: str, values: Any, table: pd.DataFrame) -> pd.DataFrame:
    return pd.concat([pd.Series(values, name=name), table], axis=1)
