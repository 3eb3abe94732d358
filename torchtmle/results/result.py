"""`Result`: estimates, influence values and diagnostics, and all the inference that needs no refit."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from torchtmle.data.labels import label_index
from torchtmle.errors import ConfigError, check_choice, check_number, suggests_keywords
from torchtmle.inference import delta, hypotheses, intervals, sensitivity
from torchtmle.inference.estimates import Pairs
from torchtmle.inference.table import TARGET, Tabulator
from torchtmle.nuisances.nuisances import Nuisances
from torchtmle.results import display
from torchtmle.results.findings import Findings
from torchtmle.storage.archive import write_archive


class Result:
    """What `TMLE.fit` returns.

    In the methods, `level` is the confidence level, `estimator` is one of those in `summary`, and `reference`
    names another intervention to compare with.

    Attributes
    ----------
    diagnostics
        Tables by name; docs/reference.md lists them.
    notes
        Whatever was imputed, left out, bounded, failed or not converged.
    config
        The data's description, every setting, and the packages' versions.
    nuisances
        The `Nuisances` that were targeted; None after `torchtmle.load`.
    """

    def __init__(
        self,
        findings: Findings,
        nuisances: Nuisances | None = None,
        retarget: Callable[[float], Findings] | None = None,
    ) -> None:
        targets = findings.targets
        self._findings, self._estimates, self._targets = findings, findings.estimates, targets
        self.notes, self.config = findings.notes, findings.config
        overlap = ["observed", "effective_size", "share_bounded", "largest_weight"]
        if "extrapolated" in targets:
            overlap.append("extrapolated")
        self.diagnostics = findings.diagnostics | {
            "overlap": targets[["intervention", "subgroup", "time", *overlap]].drop_duplicates(ignore_index=True),
            "convergence": targets[[*TARGET, "events", "score", "threshold", "converged"]],
        }
        self.nuisances, self._retarget = nuisances, retarget
        self._tables: dict[tuple[str, float, str], pd.DataFrame] = {}

    @property
    def converged(self) -> bool:
        """Whether targeting solved the EIF equation of every target."""
        return bool(self._targets["converged"].all())

    @suggests_keywords
    def summary(
        self, estimators: str | Sequence[str] = "tmle", level: float = 0.95, reference: Any = None
    ) -> pd.DataFrame:
        """The tidy table of means, differences and ratios.

        `estimators` is "all", or some of "tmle", "aipw", "ipw", "plugin" and "unadjusted".
        """
        if isinstance(estimators, str):
            estimators = list(self._estimates) if estimators == "all" else [estimators]
        parts = []
        for tabulator in [self._tabulator(name, level, reference) for name in estimators]:
            key = tabulator.estimator, level, tabulator.reference
            if key not in self._tables:
                self._tables[key] = tabulator.table()
            parts.append(self._tables[key])
        return pd.concat(parts, ignore_index=True)

    def influence(self, estimator: str = "tmle") -> pd.DataFrame:
        """The centred influence values: a row for each subject, and a column for each mean."""
        check_choice(
            "estimator", estimator, [name for name, one in self._estimates.items() if one.influence is not None]
        )
        table = pd.DataFrame(self._estimates[estimator].influence, copy=True)
        table.columns = pd.MultiIndex.from_frame(self._targets[TARGET])
        return table.loc[:, self._targets["limit"].notna().to_numpy()] if estimator in ("ipw", "unadjusted") else table

    @suggests_keywords
    def contrast(
        self,
        function: Callable[[Tensor, Tensor], Tensor],
        name: str,
        *,
        log: bool = False,
        null: float | None = None,
        level: float = 0.95,
        estimator: str = "tmle",
        reference: Any = None,
    ) -> pd.DataFrame:
        """`function(estimate, reference)` for every comparison, by the delta method; rows as in `summary`.

        The function works elementwise on tensors. `name` fills the column `scale`, `log` builds intervals on the
        log scale, and `null` is the value that the p-value tests.
        """
        tabulator = self._tabulator(estimator, level, reference)
        pairs = delta.contrast_pairs(function, tabulator.value, *tabulator.compared())
        return tabulator.rows(pairs, name, None if log else intervals.wald, null)

    @suggests_keywords
    def derive(
        self,
        function: Callable[[Callable[..., Tensor]], Tensor],
        *,
        log: bool = False,
        level: float = 0.95,
        estimator: str = "tmle",
    ) -> pd.Series:
        """One smooth function of any of the means, by the delta method.

        `function(estimate)` looks each up as `estimate(estimand=, cause=, time=, intervention=, subgroup=)`, where
        a label with only one value may be left out.
        """
        tabulator = self._tabulator(estimator, level, None)
        value, gradient, used = delta.linearise(function, tabulator.value, self._targets)
        se = np.sqrt(gradient[used] @ tabulator.covariance[np.ix_(used, used)] @ gradient[used])
        width = intervals.as_student(intervals.normal_quantile(level), tabulator.estimates.degrees(used)) * se
        lower, upper = (intervals.on_log_scale if log else intervals.wald)(np.array(value), width)
        flags = [
            *tabulator.flags(Pairs.means(tabulator.value), "mean")[used],
            "" if np.isfinite(value + se) else "undefined",
        ]
        numbers = {"estimate": value, "se": float(se), "lower": float(lower), "upper": float(upper)}
        return pd.Series({**numbers, "flag": hypotheses.merge_flags(flags)})

    @suggests_keywords
    def test_curves(self, estimator: str = "tmle", reference: Any = None) -> pd.DataFrame:
        """For each curve, the test that it equals the reference's at every target time. It matches the band."""
        return hypotheses.equal_curves(self._tabulator(estimator, 0.95, reference))

    @suggests_keywords
    def test_subgroups(self, scale: str = "difference", estimator: str = "tmle", reference: Any = None) -> pd.DataFrame:
        """The test that an effect is the same in all subgroups, as a "difference" or a "ratio"."""
        check_choice("scale", scale, ["difference", "ratio"])
        return hypotheses.equal_effects(self._tabulator(estimator, 0.95, reference), scale)

    def e_values(self, level: float = 0.95) -> pd.DataFrame:
        """How strong unmeasured confounding would have to be to explain each risk or survival ratio away."""
        return sensitivity.e_values(self.summary(level=level))

    def variance_gain(self) -> pd.DataFrame:
        """The unadjusted estimate's variance over the TMLE's. Above 1, adjustment gained precision."""
        return sensitivity.variance_gain(self.summary(), self.summary("unadjusted"))

    def bound_sensitivity(self, bounds: Sequence[float] | None = None) -> pd.DataFrame:
        """The TMLE under other bounds on pi G; by default a quarter, half, once, twice and four times its own.

        This targets anew, so it needs the nuisances. The table is kept in `diagnostics`, and so is saved.
        """
        if bounds is None and "bound_sensitivity" in self.diagnostics:
            return self.diagnostics["bound_sensitivity"].copy()
        if self._retarget is None:
            raise ConfigError("A loaded result has no nuisances. Load those, and target them with TMLE(bound=...).")
        own, parts = self.config["bound"], []
        for bound in [own * 2.0**k for k in range(-2, 3) if own * 2.0**k < 1] if bounds is None else bounds:
            check_number("Each of bounds", bound, 0, 1)
            same = bound == own or (bound < own and self._targets["share_bounded"].max() == 0)
            result = self if same else Result(self._retarget(bound))
            share_bounded = result.diagnostics["overlap"]["share_bounded"].max()
            parts.append(result.summary().assign(bound=bound, share_bounded=share_bounded))
        self.diagnostics["bound_sensitivity"] = pd.concat(parts, ignore_index=True)
        return self.bound_sensitivity()

    def save(self, path: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Store the result for `torchtmle.load`. The file holds each subject's influence values."""
        findings = replace(self._findings, diagnostics=self.diagnostics, notes=self.notes, config=self.config)
        write_archive(path, "result", findings.to_content(), overwrite)

    def _tabulator(self, estimator: str, level: float, reference: Any) -> Tabulator:
        check_choice("estimator", estimator, self._estimates)
        check_number("level", level, 0, 1)
        names = self._targets["intervention"].unique().tolist()
        wanted = self.config["question"]["reference"] if reference is None else reference
        chosen = names[label_index(wanted, names, "intervention")]
        return Tabulator(estimator, self._estimates[estimator], self._targets, chosen, level)

    def __repr__(self) -> str:
        return display.as_text(self.summary(), self.config, self.notes)

    def _repr_html_(self) -> str:
        return display.as_html(self.summary(), self.config, self.notes)
