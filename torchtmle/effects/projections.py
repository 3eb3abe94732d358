"""Least squares of the scores, with sandwich standard errors: on the modifiers, on a spline in one, or on groups."""

from __future__ import annotations

from collections.abc import Callable, Sequence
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
from torchtmle.inference.flags import FEW_EVENTS
from torchtmle.inference.rubin import Pooled

# A number with no more values than this has an effect at each, and no curve.
MOST_LEVELS = 6
# A curve leaves out this share of the subjects at each end, where it would be a guess.
_TAIL = 0.025


@dataclass(frozen=True, eq=False)
class LinearFit:
    """The `value` [row] of some combinations of coefficients, with their `covariance` and `degrees` of freedom.

    `fewest_events` [row] is the effective number of events behind a row, on the side of the comparison that has fewer.
    """

    value: np.ndarray
    covariance: np.ndarray
    degrees: np.ndarray
    fewest_events: np.ndarray | float = np.inf

    @classmethod
    def of(
        cls,
        outcome: np.ndarray,
        design: np.ndarray,
        sampling: Sampling,
        combinations: np.ndarray,
        events: np.ndarray | None = None,
    ) -> LinearFit:
        """Regress `outcome` [subject] on `design` [subject, term], and take `combinations` [row, term] of the result.

        The covariance is the jackknife's over subjects or clusters (HC3). A row of zeros leaves its subject out.
        `events` [side, subject] is as in `Scores`.
        """
        # In an orthonormal basis, no term's unit matters.
        root, scale = np.sqrt(sampling.weight), np.abs(design).max(0).clip(1e-300)
        basis, singular, rotation = np.linalg.svd(design / scale * root[:, None], full_matrices=False)
        kept = singular > 1e-9 * singular[0]
        basis, combinations = basis[:, kept], combinations / scale @ rotation[kept].T / singular[kept]
        coefficients = basis.T @ (root * outcome)
        terms = basis * (root * outcome - basis @ coefficients)[:, None]
        squares = np.square(basis @ combinations.T) * sampling.weight[:, None]
        fewest: np.ndarray | float = np.inf
        if events is not None:
            # For the mean of a group, this is the number of its events.
            fewest = (events @ squares).min(0) * squares.sum(0) / np.square(squares).sum(0).clip(1e-300)
        if sampling.cluster is None:
            changes = terms / (1 - np.square(basis).sum(1, keepdims=True)).clip(1e-9)
        else:
            cluster = pd.factorize(sampling.cluster)[0]
            total = sparse.csr_array((np.ones(len(cluster)), (cluster, np.arange(len(cluster)))))
            leverage = np.stack([total @ (basis * column[:, None]) for column in basis.T], 1)
            without = (1 + 1e-9) * np.eye(basis.shape[1]) - leverage
            changes, squares = np.linalg.solve(without, (total @ terms)[..., None])[..., 0], total @ squares
        degrees = [degrees_of_freedom(np.sqrt(one)[:, None]) if one.any() else np.inf for one in squares.T]
        covariance = combinations @ changes.T @ changes @ combinations.T
        return cls(combinations @ coefficients, covariance, np.array(degrees), fewest)


def pooled(fits: Sequence[LinearFit]) -> LinearFit:
    """Pool the fits of several imputations by Rubin's rules."""
    if len(fits) == 1:
        return fits[0]
    values, within = np.stack([one.value for one in fits]), np.stack([one.covariance for one in fits])
    rules = Pooled.of(values, within.diagonal(axis1=1, axis2=2), np.array("wald"), np.array(np.nan))
    covariance = within.mean(0) + (1 + 1 / len(fits)) * np.atleast_2d(np.cov(values.T))
    degrees = rules.degrees(np.mean([one.degrees for one in fits], axis=0))
    return LinearFit(rules.value, covariance, degrees, sum(one.fewest_events for one in fits) / len(fits))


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
    found = pd.DataFrame(table).assign(flag=flag)
    # A row that rests on one subject or cluster has no standard error.
    found.loc[fit.degrees < 0.5, found.columns.difference(["estimate", "flag"])] = np.nan
    return flagged(found, np.round(fit.fewest_events) < FEW_EVENTS, "few events")


def flagged(table: pd.DataFrame, where: Any, flag: str) -> pd.DataFrame:
    """Add a `flag` to some rows of a table, unless they have it."""
    is_new = where & ~table["flag"].str.contains(flag)
    return table.assign(flag=table["flag"].mask(is_new, (table["flag"] + f"; {flag}").str.removeprefix("; ")))


def best_linear(scores: Scores, level: float) -> pd.DataFrame:
    """Tabulate the best linear projection of the conditional effect on the modifiers."""
    terms = ["(intercept)", *(column.name for column in scores.encoding.columns)]
    fits = [
        LinearFit.of(
            values, np.column_stack([np.ones(len(values)), matrix]), scores.sampling, np.eye(len(terms)), scores.events
        )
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
        terms, shown = _curve(known.astype(float), scores.sampling.units, points)
        designs = [terms(x.fillna(shown[0]).to_numpy(float)) * x.notna().to_numpy()[:, None] for x in columns]
        combinations = terms(np.array(shown))
    fits = [
        LinearFit.of(values, design * 1.0, scores.sampling, combinations, scores.events)
        for values, design in zip(scores.values, designs, strict=True)
    ]
    return _with_first(name, shown, tabulate(fits, level, scores.flag, band=True))


def _curve(values: pd.Series, units: int, points: int) -> tuple[Callable[[np.ndarray], np.ndarray], list[Any]]:
    """Return the function that makes a curve's terms [value, term], and the values at which to show the curve.

    A value that holds as many subjects as a piece of the spline would, such as no cigarettes, gets a term of its own.
    """
    # The knots grow as the fifth root of the size, which keeps a cubic spline's bias below its standard error.
    count, shares = max(4, round(units**0.2)), values.value_counts(normalize=True)
    common = shares.index[:-2][shares.iloc[:-2] >= 1 / count].to_numpy()
    others = values[~values.isin(common)]
    knots = others.quantile(np.linspace(0, 1, count)).unique()[:, None]
    spline = SplineTransformer(knots=knots, extrapolation="constant").fit(knots)

    def terms(x: np.ndarray) -> np.ndarray:
        is_common = x[:, None] == common
        return np.column_stack([is_common, spline.transform(x[:, None]) * ~is_common.any(1, keepdims=True)])

    middle = others[others.between(*others.quantile([_TAIL, 1 - _TAIL]))]
    # Between a few distinct values, the data say nothing.
    shown = middle if middle.nunique() <= points else np.linspace(middle.min(), middle.max(), points)
    return terms, np.union1d(common, shown).tolist()


def _with_first(name: str, values: Any, table: pd.DataFrame) -> pd.DataFrame:
    return pd.concat([pd.Series(values, name=name), table], axis=1)
