"""The tidy table of means, differences and ratios, with its flags; and E-values and variance gains from it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from torchtmle.compute.numerics import quotient
from torchtmle.inference import intervals
from torchtmle.inference.delta import Pairs
from torchtmle.inference.estimates import Estimates
from torchtmle.inference.flags import row_flags
from torchtmle.inference.rubin import Pooled

LABELS = ["estimand", "cause", "time", "intervention", "reference", "scale"]
NUMBERS = ["estimate", "se", "lower", "upper", "band_lower", "band_upper", "p_value"]
COLUMNS = ["estimator", *LABELS, *NUMBERS, "subgroup", "flag"]
# The further columns of a table that pools imputations.
POOLED = ["df", "missing_information"]
TARGET = ["estimand", "cause", "time", "intervention", "subgroup"]
CURVE = ["subgroup", "estimand", "cause", "intervention"]
_QUANTITY = ["subgroup", "estimand", "cause", "time"]
# Below this share of its range, an estimate or a standard error is the rounding of an exact 0.
_ZERO = 1e-9
_KEYS = [*LABELS, "subgroup"]
_OTHER_SIDE = {"wins": "losses", "losses": "wins"}


@dataclass(frozen=True, eq=False)
class TableRows:
    """Rows of the summary table before inference: the function of the targets that each is, and its `labels`.

    The labels are arrays [row], and include the kind of `interval` and the `null` value, as in `Output`. Rows that
    pool imputations also have their `variance`, and the columns `POOLED`.
    """

    pairs: Pairs
    labels: dict[str, np.ndarray]

    @classmethod
    def joined(cls, parts: list[TableRows]) -> TableRows:
        labels = {name: np.concatenate([part.labels[name] for part in parts]) for name in parts[0].labels}
        return cls(Pairs.joined([part.pairs for part in parts]), labels)

    def __getitem__(self, index: np.ndarray) -> TableRows:
        return TableRows(self.pairs[index], {name: values[index] for name, values in self.labels.items()})


@dataclass(eq=False)
class Tabulator:
    """Inference for one estimator: standard errors, intervals, bands, p-values and flags for any rows.

    `targets` has a row for each target, with its labels and its support in the data.
    """

    estimator: str
    estimates: Estimates
    targets: pd.DataFrame
    reference: str
    level: float

    @cached_property
    def limit(self) -> np.ndarray:
        return self.targets["limit"].to_numpy()

    @cached_property
    def value(self) -> np.ndarray:
        value = self.estimates.value
        value = np.where(np.abs(value) <= _ZERO * self.limit, 0.0, value)
        return np.where(np.abs(value - self.limit) <= _ZERO * self.limit, self.limit, value)

    @cached_property
    def covariance(self) -> np.ndarray:
        covariance = self.estimates.covariance
        varies = ~(np.sqrt(np.diag(covariance).clip(0)) <= _ZERO * np.fmax(self.limit, np.abs(self.value)))
        known = np.where(self.columns.get("one_cluster", False), np.nan, 1.0)
        return covariance * (varies * known) * (varies * known)[:, None]

    @cached_property
    def flat(self) -> np.ndarray:
        """Whether each target is a quantile at which the cumulative incidence is flat."""
        flat = np.zeros(len(self.targets), dtype=bool)
        for target, curve in self.estimates.risk_curves.items():
            flat[target] = self._allows_mover and curve.is_flat()
        return flat

    @property
    def _allows_mover(self) -> bool:
        """Whether contrasts may take MOVER limits. A result stored by a release without them keeps its numbers."""
        return "one_cluster" in self.columns

    @cached_property
    def columns(self) -> dict[str, np.ndarray]:
        """The columns of `targets` as arrays, which are much quicker to index than a frame."""
        return {str(name): column.to_numpy() for name, column in self.targets.items()}

    def compared(self) -> tuple[np.ndarray, np.ndarray]:
        """The positions of the means under each other intervention, and of the matching means under the reference."""
        is_mean, quantity = self.columns["scale"] == "mean", _codes(self.columns, _QUANTITY)
        is_reference = is_mean & (self.columns["intervention"] == self.reference)
        partner = np.empty(quantity.max() + 1, dtype=int)
        partner[quantity[is_reference]] = np.flatnonzero(is_reference)
        first = np.flatnonzero(is_mean & ~is_reference)
        return first, partner[quantity[first]]

    def contrasts(self, pairs: Pairs, scale: str, interval: str, null: float | None) -> TableRows:
        """Label `pairs`, which are functions of the `compared` targets, as rows of the table."""
        labels, count = {name: self.columns[name][pairs.first] for name in TARGET}, len(pairs.first)
        for name, label in (("reference", self.reference), ("scale", scale), ("interval", interval)):
            labels[name] = np.full(count, label, dtype=object)
        return TableRows(pairs, labels | {"null": np.full(count, np.nan if null is None else null)})

    @cached_property
    def imputations(self) -> list[Tabulator]:
        """The same inference within each imputation, if the estimates pool any."""
        return [replace(self, estimates=one) for one in self.estimates.imputations]

    def pooled(self, rows_of: Callable[[Tabulator], TableRows]) -> TableRows:
        """Return the rows that `rows_of` makes. With imputations, it makes them of each, and they are pooled."""
        rows = rows_of(self)
        if not self.imputations:
            return rows
        pairs, limit = rows.pairs, self.limit[rows.pairs.first]
        pooled = self._pooled([rows_of(one).pairs for one in self.imputations], rows.labels["interval"], limit)
        complete = self._complete_degrees(pairs)
        figures = {"variance": pooled.variance, "df": pooled.degrees(complete)}
        figures["missing_information"] = pooled.missing_information(complete)
        return TableRows(replace(pairs, value=pooled.value), rows.labels | figures)

    def _pooled(self, each: list[Pairs], interval: np.ndarray, limit: np.ndarray) -> Pooled:
        variances = [pairs.variance(one.covariance) for pairs, one in zip(each, self.imputations, strict=True)]
        return Pooled.of(np.stack([pairs.value for pairs in each]), np.stack(variances), interval, limit)

    def rows(self) -> TableRows:
        """The targets themselves, and the differences and ratios of the means, by quantity."""
        return self.pooled(Tabulator._own_rows)

    def _own_rows(self) -> TableRows:
        first, second = self.compared()
        differences = self.contrasts(Pairs.differences(self.value, first, second), "difference", "wald", 0.0)
        ratios = self.contrasts(Pairs.ratios(self.value, first, second), "ratio", "log", 1.0)
        rows = TableRows.joined([self._targets_as_rows(), differences, ratios])
        order = np.argsort(_codes(rows.labels, _QUANTITY), kind="stable")
        if self.estimator in ("ipw", "unadjusted"):
            order = order[~is_custom(self.targets)[rows.pairs.first[order]]]
        return rows[order]

    def _targets_as_rows(self) -> TableRows:
        """Make a row of each target. A built-in comparison whose intervention is now the reference swaps its sides."""
        labels = {name: self.columns[name] for name in [*TARGET, "reference", "scale", "interval", "null"]}
        first, second = labels["intervention"], labels["reference"]
        swapped = (first == self.reference) & ~np.isin(labels["scale"], ["mean", "contrast"])
        labels |= {"intervention": np.where(swapped, second, first), "reference": np.where(swapped, first, second)}
        # What one side wins, the other loses.
        is_share = np.isin(labels["scale"], list(_OTHER_SIDE))
        labels["scale"] = np.where(swapped & is_share, pd.Series(labels["scale"]).map(_OTHER_SIDE), labels["scale"])
        swapped &= ~is_share
        inverse, is_ratio = 1 / np.where(self.value > 0, self.value, np.nan), labels["interval"] == "log"
        value = np.where(swapped, np.where(is_ratio, inverse, -self.value), self.value)
        slope = np.where(swapped, np.where(is_ratio, -(inverse**2), -1.0), 1.0)
        index = np.arange(len(value))
        return TableRows(Pairs(index, index, value, by_first=slope, by_second=np.zeros(len(index))), labels)

    def table(self, rows: TableRows | None = None, one_family: bool = False) -> pd.DataFrame:
        """Compute the table. Simultaneous bands hold over each curve or, with `one_family`, over all the rows."""
        rows = self.rows() if rows is None else rows
        pairs, labels = rows.pairs, rows.labels
        se = np.sqrt(labels.get("variance", pairs.variance(self.covariance)).clip(0))
        se[np.isnan(pairs.value)] = np.nan
        pointwise, degrees = (
            intervals.normal_quantile(self.level),
            labels["df"] if "df" in labels else self.degrees(pairs),
        )
        family = np.zeros(len(se)) if one_family else _codes(labels, [*CURVE, "scale"])
        simultaneous = np.full(len(se), pointwise)
        for one in np.unique(family[se > 0]):
            covariance = pairs[np.flatnonzero((family == one) & (se > 0))].covariance(self.covariance)
            simultaneous[family == one] = intervals.band_quantile(covariance, self.level)
        with np.errstate(all="ignore"):
            lower, upper = self._limits(rows, se, intervals.as_student(pointwise, degrees))
            band_lower, band_upper = self._limits(rows, se, intervals.as_student(simultaneous, degrees))
            null, value = labels["null"], pairs.value
            distance = np.where(labels["interval"] == "log", np.log(value / null) * value, value - null)
            p_value = intervals.two_sided_p(distance / np.where(se > 0, se, np.nan), degrees)
        for row in np.flatnonzero(self._needs_mover(rows)):
            contrast = self._mover(rows[np.array([row])], degrees[row])
            (lower[row], upper[row]), p_value[row] = contrast.limits(pointwise), contrast.p_value()
            band_lower[row], band_upper[row] = contrast.limits(simultaneous[row])
        numbers = dict(zip(NUMBERS, [value, se, lower, upper, band_lower, band_upper, p_value], strict=True))
        flag = pd.Series(self.flags(pairs, labels["scale"]), dtype=str)
        shown = {"estimator": self.estimator, **labels, "cause": pd.Series(labels["cause"], dtype=object), **numbers}
        return pd.DataFrame({**shown, "flag": flag}, columns=COLUMNS + POOLED * bool(self.imputations))

    def _needs_mover(self, rows: TableRows) -> np.ndarray:
        """Mark the contrasts in which one side is on the boundary, or is a quantile with very asymmetric limits."""
        pairs, variance = rows.pairs, np.diag(self.covariance)
        at_an_end = (variance == 0) & (self.columns["interval"] != "inverted")
        has_scale = (rows.labels["scale"] == "difference") | (self.value[pairs.first] * self.value[pairs.second] > 0)
        lopsided = (at_an_end[pairs.first] != at_an_end[pairs.second]) & has_scale
        uneven = self.flat.copy()
        for target, curve in self.estimates.risk_curves.items():
            uneven[target] |= np.isinf(curve.crossing(-intervals.normal_quantile(0.95))) and not curve.is_tied()
        lopsided |= (uneven[pairs.first] | uneven[pairs.second]) & (pairs.first != pairs.second)
        is_built_in = np.isin(rows.labels["scale"], ["difference", "ratio"]) & np.isfinite(pairs.value)
        return lopsided & is_built_in & self._allows_mover

    def _mover(self, row: TableRows, degrees: float) -> intervals.MoverContrast:
        both = np.append(row.pairs.first, row.pairs.second)
        sides, covariance = self._targets_as_rows()[both], self.covariance[np.ix_(both, both)]
        se = np.sqrt(np.diag(covariance).clip(0))

        def limits(quantile: float) -> tuple[np.ndarray, np.ndarray]:
            multiple = np.full(2, intervals.as_student(quantile, degrees))
            return self._limits(sides, se, multiple, level=1 - float(intervals.two_sided_p(np.array(quantile))))

        correlation = float(quotient(covariance[0, 1], np.array(se.prod())).clip(-1, 1))
        return intervals.MoverContrast(
            self.value[both], limits, correlation, is_ratio=row.labels["scale"][0] == "ratio"
        )

    def _limits(
        self, rows: TableRows, se: np.ndarray, multiple: np.ndarray, level: float | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        pairs, kind = rows.pairs, rows.labels["interval"]
        has_range = np.isin(rows.labels["scale"], ["mean", "difference", *_OTHER_SIDE])
        limit = np.where(has_range, self.limit[pairs.first], np.nan)
        width = np.where(se == 0, np.where(has_range, self._without_variance(pairs, level), np.nan), multiple * se)
        lower, upper = np.select(
            [kind == "logit", kind == "log"],
            [intervals.on_logit_scale(pairs.value, width, limit), intervals.on_log_scale(pairs.value, width)],
            intervals.wald(pairs.value, width, limit),
        )
        for row in np.flatnonzero(kind == "inverted"):
            target = pairs.first[row]
            # The variance is NaN where an arm lies in one cluster.
            if (curve := self.estimates.risk_curves.get(target)) and not np.isnan(self.covariance[target, target]):
                lower[row] = np.nanmin([curve.crossing(multiple[row]), pairs.value[row], curve.end[-1]])
                upper[row] = np.fmax(curve.crossing(-multiple[row]), pairs.value[row])
        return lower, upper

    def degrees(self, pairs: Pairs) -> np.ndarray:
        """The degrees of freedom of each row (equation 12), which are infinite without clusters or imputations."""
        if not self.imputations:
            return self._complete_degrees(pairs)
        each = [
            replace(pairs, value=pairs.by_first * one.value[pairs.first] + pairs.by_second * one.value[pairs.second])
            for one in self.imputations
        ]
        return self._pooled(each, np.array("wald"), np.array(np.nan)).degrees(self._complete_degrees(pairs))

    def _complete_degrees(self, pairs: Pairs) -> np.ndarray:
        return np.array([self.estimates.degrees(used) for used in zip(pairs.first, pairs.second, strict=True)])

    def flags(self, pairs: Pairs, scale: np.ndarray | str) -> np.ndarray:
        tied = np.zeros(len(self.targets), dtype=bool)
        for target, curve in self.estimates.risk_curves.items():
            tied[target] = curve.is_tied()
        constant = pairs.variance(self.covariance) <= 0
        columns = self.columns | {"tied": tied, "flat": self.flat}
        flags = row_flags(columns, self.estimator, self.value, pairs, constant, scale)
        return np.array(flags, dtype=object)

    def _without_variance(self, pairs: Pairs, level: float | None) -> np.ndarray:
        """The half-width where nobody, or everybody, had the event: the exact binomial one, at the effective size."""
        size = self.targets["effective_size"].to_numpy().clip(1e-9)
        margin = self.limit * (1 - (0.5 - (self.level if level is None else level) / 2) ** (1 / size))
        return np.maximum(margin[pairs.first], margin[pairs.second])


def _codes(labels: dict[str, np.ndarray], names: list[str]) -> np.ndarray:
    """Number the rows so that those which agree in the labels `names` share a number, in order of appearance."""
    seen: dict[tuple[object, ...], int] = {}
    keys = zip(*(labels[name] for name in names), strict=True)
    return np.array([seen.setdefault(key, len(seen)) for key in keys], dtype=int)


def is_custom(targets: pd.DataFrame) -> np.ndarray:
    """Mark the `Custom` targets. Estimators without an outcome model omit them: psi of the mean curve would differ."""
    return (targets["limit"].isna() & (targets["interval"] == "logit")).to_numpy()


def e_values(summary: pd.DataFrame) -> pd.DataFrame:
    """The E-values of VanderWeele and Ding for ratios of probabilities or of hazards, and for their intervals.

    A hazard ratio is first made a risk ratio as they do for a common outcome. For a rare one that errs on the low side.
    """
    ratios = summary[
        (summary["scale"] == "ratio")
        & summary["estimand"].isin(["risk", "survival", "event_free_survival", "hazard_ratio"])
    ]
    nearest_to_one = np.clip(1.0, ratios["lower"].to_numpy(), ratios["upper"].to_numpy())
    values = np.stack([ratios["estimate"].to_numpy(), nearest_to_one])
    root = np.sqrt(np.where(values > 0, values, np.nan))
    values = np.where(ratios["estimand"] == "hazard_ratio", (1 - 0.5**root) / (1 - 0.5 ** (1 / root)), values)
    table = ratios[[*_KEYS, "estimate", "lower", "upper"]].assign(
        e_value=e_value(values[0]), e_value_interval=e_value(values[1]), flag=ratios["flag"]
    )
    return table.reset_index(drop=True)


def e_value(ratio: np.ndarray) -> np.ndarray:
    """The least risk ratio with both treatment and outcome by which a confounder could give `ratio`."""
    away = np.exp(np.abs(np.log(np.where(ratio > 0, ratio, np.nan))))
    return away + np.sqrt(away) * np.sqrt(away - 1)


def variance_gain(targeted: pd.DataFrame, unadjusted: pd.DataFrame) -> pd.DataFrame:
    """The unadjusted variance over the TMLE's, for means and differences."""
    both = targeted[[*_KEYS, "se"]].merge(unadjusted[[*_KEYS, "se"]], on=_KEYS, suffixes=("", "_unadjusted"))
    both = both[both["scale"].isin(["mean", "difference"])].reset_index(drop=True)
    return both.assign(relative_efficiency=(both["se_unadjusted"] / both["se"].where(both["se"] > 0)) ** 2)
