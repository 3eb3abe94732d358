"""`Result`: estimates, influence values and diagnostics, and all the inference that needs no refit."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from torchtmle.compat.formats import migrated_nuisances, migrated_result
from torchtmle.data.cohort import Cohort
from torchtmle.data.labels import label_index
from torchtmle.data.notes import Notes
from torchtmle.effects.conditional import ConditionalEffects, tables_of
from torchtmle.effects.projections import best_linear
from torchtmle.effects.scores import LABELS, Scores, chosen_comparison, subjects_of
from torchtmle.errors import (
    ConfigError,
    DataError,
    TorchTMLEWarning,
    check_choice,
    check_count,
    check_flag,
    check_number,
    suggests_keywords,
)
from torchtmle.estimands.means import Curves, SubjectCurves
from torchtmle.inference import delta, hypotheses, intervals
from torchtmle.inference.delta import Pairs
from torchtmle.inference.estimates import Estimates
from torchtmle.inference.rubin import Pooled
from torchtmle.inference.table import TARGET, TableRows, Tabulator, e_values, is_custom, variance_gain
from torchtmle.ingest.survival_data import SurvivalData
from torchtmle.nuisances.nuisances import Nuisances
from torchtmle.nuisances.stored import initial_from_content
from torchtmle.nuisances.super_learner import ENSEMBLE
from torchtmle.results import display
from torchtmle.results.findings import Findings
from torchtmle.results.reanalysis import Reanalysis, checked_deltas, chosen_rows, tipping_pairs
from torchtmle.results.wording import COUNTS
from torchtmle.storage.archive import read_archive, write_archive


class Result:
    """The estimates, influence values and diagnostics that `TMLE.fit` returns.

    `summary` has the estimates, such as the cumulative incidence under each intervention, with their contrasts.
    `diagnostics["overlap"]` and the flag "poor overlap" concern positivity, `bound_sensitivity` weight truncation,
    `tipping_point` informative censoring, and `e_values` unmeasured confounding.

    Attributes
    ----------
    notes
        Whatever was imputed, left out, truncated, failed or not converged.
    config
        The data's description, every setting, and the packages' versions.
    nuisances
        The `Nuisances` that were targeted; None after `torchtmle.load`, and for a result that pools imputations.

    Examples
    --------
    >>> import torchtmle as tt
    >>> result = tt.TMLE().fit(tt.SurvivalData(tt.load_dataset("pbc")), tt.Risk(1826, causes=1))
    >>> result.summary()[["intervention", "scale", "estimate"]].round(2)
      intervention       scale  estimate
    0            0        mean      0.30
    1            1        mean      0.29
    2            1  difference     -0.01
    3            1       ratio      0.96
    """

    def __init__(
        self, findings: Findings, nuisances: Nuisances | None = None, analysis: Reanalysis | None = None
    ) -> None:
        self._findings, self._estimates, self._targets = findings, findings.estimates, findings.targets
        self.notes, self.config = findings.notes.texts(), findings.config
        self.nuisances, self._analysis = nuisances, analysis
        self._tables: dict[tuple[str, float, str], pd.DataFrame] = {}
        self._fits: dict[str, list[tuple[Cohort, Estimates]]] = {}
        self._effects: ConditionalEffects | None = None

    @cached_property
    def diagnostics(self) -> dict[str, pd.DataFrame]:
        """The diagnostic tables by name, such as "overlap" for positivity. docs/reference.md lists them.

        Examples
        --------
        >>> import torchtmle as tt
        >>> result = tt.TMLE().fit(tt.SurvivalData(tt.load_dataset("pbc")), tt.Risk(1826, causes=1))
        >>> list(result.diagnostics["overlap"])[:4]
        ['intervention', 'subgroup', 'time', 'observed']
        """
        targets = self._targets
        overlap = ["observed", "effective_size", "share_bounded", "largest_weight"]
        if "extrapolated" in targets:
            overlap.append("extrapolated")
        is_quantile = targets["interval"] == "inverted"
        at_times = targets.assign(time=targets["time"].mask(is_quantile, targets.get("read_at")))
        return {
            **self._findings.diagnostics,
            "overlap": at_times[["intervention", "subgroup", "time", *overlap]].drop_duplicates(ignore_index=True),
            "convergence": targets[[*TARGET, "events", "score", "threshold", "converged"]],
        }

    @property
    def converged(self) -> bool:
        """Whether targeting solved the efficient influence function's equation for every target.

        Examples
        --------
        >>> import torchtmle as tt
        >>> result = tt.TMLE().fit(tt.SurvivalData(tt.load_dataset("pbc")), tt.Risk(1826, causes=1))
        >>> result.converged
        True
        """
        return bool(self._targets["converged"].all())

    @suggests_keywords
    def summary(
        self, estimators: str | Sequence[str] = "tmle", level: float = 0.95, reference: Any = None
    ) -> pd.DataFrame:
        """Tabulate the means, differences and ratios.

        Parameters
        ----------
        estimators
            "all", or some of "tmle", "aipw", "ipw", "plugin" and "unadjusted".
        level
            The confidence level.
        reference
            Another intervention to compare with, in place of the fit's reference.

        Returns
        -------
        pandas.DataFrame
            A row for each estimator, target and `scale`, with its `estimate`, `se`, interval, band, `p_value` and
            `flag`. With imputations it also has the degrees of freedom `df`, and the fraction of `missing_information`.

        Examples
        --------
        >>> import torchtmle as tt
        >>> result = tt.TMLE().fit(tt.SurvivalData(tt.load_dataset("pbc")), tt.Risk(1826, causes=1))
        >>> result.summary("unadjusted")[["intervention", "scale", "estimate", "se"]].round(2)
          intervention       scale  estimate    se
        0            0        mean      0.28  0.04
        1            1        mean      0.28  0.04
        2            1  difference      0.00  0.05
        3            1       ratio      1.01  0.19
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
        """Return each subject's centred influence values.

        Parameters
        ----------
        estimator
            One of the estimators of `summary`.

        Returns
        -------
        pandas.DataFrame
            A row for each subject, and a column for each mean or direct comparison. With imputations they are the means
            over those, and their variance is not that of the estimates.

        Examples
        --------
        >>> import torchtmle as tt
        >>> result = tt.TMLE().fit(tt.SurvivalData(tt.load_dataset("pbc")), tt.Risk(1826, causes=1))
        >>> result.influence().shape
        (312, 2)
        """
        check_choice("estimator", estimator, [name for name in self._estimates if name != "plugin"])
        table = pd.DataFrame(self._influence(estimator), copy=True)
        levels = TARGET if (self._targets["scale"] == "mean").all() else [*TARGET, "scale"]
        table.columns = pd.MultiIndex.from_frame(self._targets[levels])
        return table.loc[:, ~is_custom(self._targets)] if estimator in ("ipw", "unadjusted") else table

    def initial_curves(self, arm: Any) -> Curves:
        """Each subject's curves before targeting, under an `arm` or a strategy. Their mean is the plug-in estimate.

        They are given the baseline covariates, and can be read at any time up to the last target time. With several
        windows they are exact at the target times, and between those have the shape of the mean hazard.

        Parameters
        ----------
        arm
            The label of an arm, or the name of a strategy.

        Returns
        -------
        Curves
            The curves, given each subject's baseline covariates.

        Examples
        --------
        >>> import torchtmle as tt
        >>> result = tt.TMLE().fit(tt.SurvivalData(tt.load_dataset("pbc")), tt.Risk(1826, causes=1))
        >>> tuple(result.initial_curves(1).risk([730, 1826], cause=1).shape)
        (312, 2)
        """
        return SubjectCurves(self._reanalysis().subject_curves(arm, targeted=False))

    def targeted_curves(self, arm: Any) -> Curves:
        """Each subject's curves after targeting, as in `initial_curves`. Their mean is the TMLE.

        Parameters
        ----------
        arm
            The label of an arm, or the name of a strategy.

        Returns
        -------
        Curves
            The curves, given each subject's baseline covariates.

        Examples
        --------
        >>> import torchtmle as tt
        >>> result = tt.TMLE().fit(tt.SurvivalData(tt.load_dataset("pbc")), tt.Risk(1826, causes=1))
        >>> risks = result.targeted_curves(0).risk(1826, cause=1)
        >>> bool(abs(risks.mean() - result.summary()["estimate"].iloc[0]) < 1e-9)
        True
        """
        return SubjectCurves(self._reanalysis().subject_curves(arm, targeted=True))

    @suggests_keywords
    def clever_covariates(self, targeted: bool = True) -> pd.DataFrame:
        """Tabulate the clever covariates under each subject's own arm.

        A value includes the clever weight, so a subject's martingale term is the sum of the values times the residuals
        dN - E x. They are those of the first window, split and imputation.

        Parameters
        ----------
        targeted
            Whether to take them at the targeted hazards, or else at the initial ones.

        Returns
        -------
        pandas.DataFrame
            A column for each target, as in `influence`, and a row for each subject, cause (`hazard`) and cell (`start`,
            `end`).

        Examples
        --------
        >>> import torchtmle as tt
        >>> result = tt.TMLE().fit(tt.SurvivalData(tt.load_dataset("pbc")), tt.Risk(1826, causes=1))
        >>> list(result.clever_covariates().index.names)
        ['subject', 'hazard', 'start', 'end']
        """
        check_flag("targeted", targeted)
        return self._reanalysis().clever_covariates(targeted)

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
        """Estimate a comparison of your own with the reference, by the delta method.

        Parameters
        ----------
        function
            `function(estimate, reference)`, which works elementwise on tensors.
        name
            It fills the column `scale`.
        log
            Whether to build intervals on the log scale.
        null
            The value that the p-value tests.
        level, estimator, reference
            As in `summary`.

        Returns
        -------
        pandas.DataFrame
            A row for every comparison, as in `summary`.

        Examples
        --------
        >>> import torchtmle as tt
        >>> result = tt.TMLE().fit(tt.SurvivalData(tt.load_dataset("pbc")), tt.Risk(1826, causes=1))
        >>> odds = result.contrast(lambda p, q: p / (1 - p) / (q / (1 - q)), "odds ratio", log=True, null=1)
        >>> odds[["scale", "estimate"]].round(1)
                scale  estimate
        0  odds ratio       0.9
        """

        def rows_of(one: Tabulator) -> TableRows:
            pairs = delta.contrast_pairs(function, one.value, *one.compared())
            return one.contrasts(pairs, name, "log" if log else "wald", null)

        tabulator = self._tabulator(estimator, level, reference)
        return tabulator.table(tabulator.pooled(rows_of))

    @suggests_keywords
    def derive(
        self,
        function: Callable[[Callable[..., Tensor]], Tensor],
        *,
        log: bool = False,
        level: float = 0.95,
        estimator: str = "tmle",
    ) -> pd.Series:
        """Estimate one smooth function of any of the means, by the delta method.

        Parameters
        ----------
        function
            `function(estimate)` looks each mean up as `estimate(estimand=, cause=, time=, intervention=, subgroup=)`,
            where a label with only one value may be left out.
        log
            Whether to build the interval on the log scale.
        level, estimator
            As in `summary`.

        Returns
        -------
        pandas.Series
            The `estimate`, its `se` and its interval.

        Examples
        --------
        >>> import torchtmle as tt
        >>> result = tt.TMLE().fit(tt.SurvivalData(tt.load_dataset("pbc")), tt.Risk(1826, causes=1))
        >>> average = result.derive(lambda estimate: (estimate(intervention=0) + estimate(intervention=1)) / 2)
        >>> round(float(average["estimate"]), 1)
        0.3
        """
        tabulator = self._tabulator(estimator, level, None)
        values, variances = [], []
        for one in tabulator.imputations or [tabulator]:
            value, gradient, used = delta.linearise(function, one.value, self._targets)
            values.append([value])
            variances.append([gradient[used] @ one.covariance[np.ix_(used, used)] @ gradient[used]])
        se, degrees = np.sqrt(variances[0][0]), tabulator.estimates.degrees(used)
        if tabulator.imputations:
            pooled = Pooled.of(np.array(values), np.array(variances), np.array("log" * log), np.array(np.nan))
            value, se, degrees = pooled.value.item(), np.sqrt(pooled.variance.item()), pooled.degrees(degrees).item()
        width = intervals.as_student(intervals.normal_quantile(level), degrees) * se
        lower, upper = (intervals.on_log_scale if log else intervals.wald)(np.array(value), width)
        flags = [
            *tabulator.flags(Pairs.means(tabulator.value), "mean")[used],
            "" if np.isfinite(value + se) else "undefined",
        ]
        numbers = {"estimate": value, "se": float(se), "lower": float(lower), "upper": float(upper)}
        return pd.Series({**numbers, "flag": hypotheses.merge_flags(flags)})

    @suggests_keywords
    def test_curves(self, estimator: str = "tmle", reference: Any = None) -> pd.DataFrame:
        """Test that each curve equals the reference's at every target time. It agrees with the simultaneous band.

        Parameters
        ----------
        estimator, reference
            As in `summary`.

        Returns
        -------
        pandas.DataFrame
            A `statistic` and a `p_value` for each curve.

        Examples
        --------
        >>> import torchtmle as tt
        >>> result = tt.TMLE().fit(tt.SurvivalData(tt.load_dataset("pbc")), tt.Survival([730, 1826]))
        >>> bool(result.test_curves()["p_value"].item() < 0.05)
        False
        """
        return hypotheses.equal_curves(self._tabulator(estimator, 0.95, reference))

    @suggests_keywords
    def test_subgroups(self, scale: str | None = None, estimator: str = "tmle", reference: Any = None) -> pd.DataFrame:
        """Test for interaction: that an effect is the same in all the subgroups of a variable.

        Parameters
        ----------
        scale
            "difference" or "ratio". By default it is the difference, and the ratio for an estimand that has none, such
            as a hazard ratio.
        estimator, reference
            As in `summary`.

        Returns
        -------
        pandas.DataFrame
            A Wald `statistic`, its `df` and its `p_value`, for each comparison and each variable in `subgroups`.

        Examples
        --------
        >>> import torchtmle as tt
        >>> data = tt.SurvivalData(tt.load_dataset("pbc"))
        >>> result = tt.TMLE().fit(data, tt.Risk(1826, causes=1), subgroups=["sex", "age > 50"])
        >>> result.test_subgroups()[["subgroups", "scale", "df"]]
          subgroups       scale  df
        0       sex  difference   1
        1  age > 50  difference   1
        """
        check_choice("scale", scale, ["difference", "ratio", None])
        return hypotheses.equal_effects(self._tabulator(estimator, 0.95, reference), scale)

    @suggests_keywords
    def projection(
        self,
        modifiers: Any = None,
        *,
        estimand: str | None = None,
        cause: Any = None,
        time: float | None = None,
        intervention: Any = None,
        reference: Any = None,
        level: float = 0.95,
        estimator: str = "aipw",
        data: SurvivalData | None = None,
    ) -> pd.DataFrame:
        """Estimate the best linear projection of the conditional effect on some baseline covariates.

        It is the least squares fit of the doubly robust scores, so it has a meaning even if the effect is not linear.

        Parameters
        ----------
        modifiers
            Baseline covariates; by default all. A category gets a term for each level but the first.
        estimand, cause, time, intervention
            The labels in `summary` of one difference. Only those that vary are needed. The estimand must be a mean over
            subjects, such as a risk, a restricted mean or a count.
        reference, level
            As in `summary`.
        estimator
            Whose influence values make the scores: "aipw" or "tmle".
        data
            For a loaded result, which has no covariates: the data that it was fitted to.

        Returns
        -------
        pandas.DataFrame
            A row for each `term`, with its `estimate`, interval and `p_value`. It is kept in `diagnostics`.

        References
        ----------
        Semenova and Chernozhukov (2021). Debiased machine learning of conditional average treatment effects and other
        causal functions. The Econometrics Journal.

        Examples
        --------
        >>> import torchtmle as tt
        >>> result = tt.TMLE().fit(tt.SurvivalData(tt.load_dataset("pbc")), tt.Risk(1826, causes=1))
        >>> result.projection(["age", "sex"])["term"].tolist()
        ['(intercept)', 'age', 'sex=m']
        """
        wanted = {"estimand": estimand, "cause": cause, "time": time, "intervention": intervention}
        scores = self._scores(self._tabulator(estimator, level, reference), wanted, modifiers, data)
        self.config["projection"] = {"target": scores.target, "level": level}
        return self._kept("projection", best_linear(scores, level))

    @suggests_keywords
    def conditional_effects(
        self,
        modifiers: Any = None,
        learner: Any = None,
        *,
        estimand: str | None = None,
        cause: Any = None,
        time: float | None = None,
        intervention: Any = None,
        reference: Any = None,
        better: str | None = None,
        estimator: str = "aipw",
        data: SurvivalData | None = None,
    ) -> ConditionalEffects:
        """Learn how the effect varies with baseline covariates, by regressing the doubly robust scores (a DR-learner).

        The report, and a saved result, have the tables of the latest call.

        Parameters
        ----------
        modifiers, estimand, cause, time, intervention, estimator, data
            As in `projection`.
        learner
            A scikit-learn regressor; or a list of them (or of (name, regressor) pairs), which cross-validation weighs
            beside a constant. By default lassos on lines and on splines, and shallow boosted trees.
        reference
            As in `summary`.
        better
            "lower" or "higher": which values of the estimand are good, for a rule and the targeting operator
            characteristic. By default lower risks, times lost and counts, and higher values of anything else.

        Returns
        -------
        ConditionalEffects
            The fitted learner, with its tests and tables.

        References
        ----------
        Kennedy (2023). Towards optimal doubly robust estimation of heterogeneous causal effects. Electronic Journal of
        Statistics.

        Examples
        --------
        >>> import torchtmle as tt
        >>> result = tt.TMLE().fit(tt.SurvivalData(tt.load_dataset("pbc")), tt.Risk(1826, causes=1))
        >>> result.conditional_effects(["age", "log_bili"]).modifiers
        ['age', 'log_bili']
        """
        wanted = {"estimand": estimand, "cause": cause, "time": time, "intervention": intervention}
        scores = self._scores(self._tabulator(estimator, 0.95, reference), wanted, modifiers, data)
        self._effects = ConditionalEffects(scores, learner, better, self.config)
        self.config.pop("conditional_effects", None)
        return self._effects

    def _scores(
        self, tabulator: Tabulator, wanted: dict[str, Any], modifiers: Any, data: SurvivalData | None
    ) -> Scores:
        row, name = chosen_comparison(tabulator, self.config, wanted), tabulator.estimator
        if data is not None or self._analysis is None:
            fits = [(subjects_of(data, self.config), tabulator.estimates)]
        elif (fits := self._fits.get(name, [])) == []:
            fits = self._fits[name] = [(x, own or tabulator.estimates) for x, own in self._analysis.imputed_fits(name)]
        return Scores.of(tabulator, row, fits, modifiers, self.config["nuisances"].get("seed", 0))

    @suggests_keywords
    def bands(
        self, rows: Any = None, level: float = 0.95, estimator: str = "tmle", reference: Any = None
    ) -> pd.DataFrame:
        """Put one simultaneous band over any rows of the summary.

        Parameters
        ----------
        rows
            A query such as "scale == 'difference'", a mask, or a part of `summary()`. By default all rows.
        level, estimator, reference
            As in `summary`.

        Returns
        -------
        pandas.DataFrame
            Those rows, with the band in `band_lower` and `band_upper`.

        Examples
        --------
        >>> import torchtmle as tt
        >>> result = tt.TMLE().fit(tt.SurvivalData(tt.load_dataset("pbc")), tt.Risk(1826, causes=1))
        >>> means = result.bands("scale == 'mean'")
        >>> (means["band_lower"] < means["lower"]).tolist()
        [True, True]
        """
        tabulator = self._tabulator(estimator, level, reference)
        family = chosen_rows(rows, self.summary(estimator, level, reference))
        return tabulator.table(tabulator.rows()[family], one_family=True)

    def e_values(self, level: float = 0.95) -> pd.DataFrame:
        """The E-values: how strong unmeasured confounding must be to explain away each risk or hazard ratio.

        Parameters
        ----------
        level
            The confidence level.

        Returns
        -------
        pandas.DataFrame
            Each ratio, with the `e_value` of its estimate and, in `e_value_interval`, that of its limit nearest to 1.

        References
        ----------
        VanderWeele and Ding (2017). Sensitivity analysis in observational research: introducing the E-value. Annals of
        Internal Medicine.

        Examples
        --------
        >>> import torchtmle as tt
        >>> result = tt.TMLE().fit(tt.SurvivalData(tt.load_dataset("pbc")), tt.Risk(1826, causes=1))
        >>> result.e_values()["e_value_interval"].tolist()
        [1.0]
        """
        table = e_values(self.summary(level=level))
        if table.empty:
            raise ConfigError("Only a comparison of Risk or Survival, or a HazardRatio, has an E-value. Ask for one.")
        return table

    def variance_gain(self) -> pd.DataFrame:
        """Measure the precision that adjustment gained.

        Returns
        -------
        pandas.DataFrame
            Each row's `relative_efficiency`: the unadjusted estimate's variance over the TMLE's.

        Examples
        --------
        >>> import torchtmle as tt
        >>> result = tt.TMLE().fit(tt.SurvivalData(tt.load_dataset("pbc")), tt.Risk(1826, causes=1))
        >>> (result.variance_gain()["relative_efficiency"] > 1).tolist()
        [True, True, True]
        """
        return variance_gain(self.summary(), self.summary("unadjusted"))

    def curves(self, level: float = 0.95) -> pd.DataFrame:
        """The adjusted cumulative incidence or survival curves, as a summary at round times over all of follow-up.

        These are targeted together, apart from the result's own estimates, which do not change. If the nuisances end
        too early they are fitted anew; after `TMLE.target`, which cannot do that, the curves end where they do. The
        table is kept in `diagnostics`, and so is saved.

        Parameters
        ----------
        level
            The confidence level.

        Returns
        -------
        pandas.DataFrame
            Rows as in `summary`.

        Examples
        --------
        >>> import torchtmle as tt
        >>> result = tt.TMLE().fit(tt.SurvivalData(tt.load_dataset("pbc")), tt.Risk(1826, causes=1))
        >>> result.curves()["time"].unique()[:3].tolist()
        [200.0, 400.0, 600.0]
        """
        check_number("level", level, 0, 1)
        if kept_level(self, "curves") != level:
            found, how = self._reanalysis().curves()
            whole = Result(found)
            self.diagnostics["curves"] = whole.summary(level=level)
            self.diagnostics["curves_risk_sets"] = whole.diagnostics["risk_sets"]
            self.diagnostics["curves_unadjusted"] = whole.diagnostics["unadjusted_curves"]
            self.config["curves"] = how | {"level": level}
        return self.diagnostics["curves"].copy()

    def intention_to_treat(self, level: float = 0.95) -> Result:
        """Estimate the intention-to-treat effect, that of the baseline arm whatever followed, for the same question.

        It is the companion of a per-protocol result, and fits anew without artificial censoring at deviations. Its
        summary is kept in `diagnostics`, and so is saved.

        Parameters
        ----------
        level
            The confidence level of the summary that is kept.

        Returns
        -------
        Result
            The new fit.

        Examples
        --------
        >>> import torchtmle as tt
        >>> scenario = tt.simulation.get_scenario("switching")
        >>> data, cox = scenario.as_data(scenario.sample(400)), tt.learners.ProportionalHazard(ridge=2.0)
        >>> tmle = tt.TMLE(cox, cox, tt.learners.LogisticPropensity())
        >>> result = tmle.fit(data, tt.Risk(2, causes=1)).intention_to_treat()
        >>> result.summary()[["intervention", "scale", "estimate"]].round(2)
          intervention       scale  estimate
        0            0        mean      0.36
        1            1        mean      0.26
        2            1  difference     -0.10
        3            1       ratio      0.71
        """
        check_number("level", level, 0, 1)
        result = self._reanalysis().intention_to_treat()
        self.diagnostics["intention_to_treat"] = result.summary(level=level)
        self.config["intention_to_treat"] = {"level": level}
        return result

    def bound_sensitivity(self, bounds: Sequence[float] | None = None) -> pd.DataFrame:
        """Repeat the TMLE under other levels of weight truncation, to see how much it depends on positivity.

        This targets anew, so it needs the nuisances.

        Parameters
        ----------
        bounds
            Lower bounds on pi G, the probability of the arm and of remaining uncensored. By default a quarter, half,
            once, twice and four times the fit's.

        Returns
        -------
        pandas.DataFrame
            The estimates under each `bound`. The table is kept in `diagnostics`, and so is saved.

        Examples
        --------
        >>> import torchtmle as tt
        >>> result = tt.TMLE().fit(tt.SurvivalData(tt.load_dataset("pbc")), tt.Risk(1826, causes=1))
        >>> result.bound_sensitivity([0.01, 0.1])["bound"].unique().tolist()
        [0.01, 0.1]
        """
        if bounds is None and "bound_sensitivity" in self.diagnostics:
            return self.diagnostics["bound_sensitivity"].copy()
        analysis = self._reanalysis()
        used, parts = self.config["bound"], []
        bounds = [used * 2.0**k for k in range(-2, 3) if used * 2.0**k < 1] if bounds is None else list(bounds)
        for bound in bounds:
            check_number("Each of bounds", bound, 0, 1)
        others = [x for x in bounds if x > used or (x < used and self._targets["share_bounded"].max() > 0)]
        retargeted = dict(zip(others, map(Result, analysis.retarget(others) if others else []), strict=True))
        for bound in bounds:
            result = retargeted.get(bound, self)
            share_bounded = result.diagnostics["overlap"]["share_bounded"].max()
            parts.append(result.summary().assign(bound=bound, share_bounded=share_bounded))
        return self._kept("bound_sensitivity", pd.concat(parts, ignore_index=True))

    @suggests_keywords
    def tipping_point(
        self,
        deltas: Sequence[float] | None = None,
        *,
        estimand: str | None = None,
        cause: Any = None,
        time: float | None = None,
        subgroup: str | None = None,
        level: float = 0.95,
        reference: Any = None,
    ) -> pd.DataFrame:
        """Test a difference in cumulative incidence, or in survival, for its sensitivity to informative censoring.

        After censoring or a deviation, the hazard of the event is multiplied by `delta` under the intervention, and by
        `reference_delta` under the reference. All censoring counts as drop-out, unless the data have `planned_end` or
        `administrative`.

        Parameters
        ----------
        deltas
            The multipliers; by default from 0 to infinity.
        estimand, cause, time, subgroup
            The labels in `summary` of the quantity. By default the first, at its last time.
        level, reference
            As in `summary`.

        Returns
        -------
        pandas.DataFrame
            A row for each pair of `deltas`. `changed` says that the interval's verdict differs from that at 1. Further
            rows, marked `tipping`, are the points at which it changes while the other multiplier is 1. The table is
            kept in `diagnostics`.

        Examples
        --------
        >>> import torchtmle as tt
        >>> result = tt.TMLE().fit(tt.SurvivalData(tt.load_dataset("pbc")), tt.Risk(1826, causes=1))
        >>> result.tipping_point([1, 2]).query("not tipping")[["delta", "reference_delta", "changed"]]
           delta  reference_delta  changed
        0    1.0              1.0    False
        1    1.0              2.0    False
        2    2.0              1.0    False
        3    2.0              2.0    False
        """
        tabulator = self._tabulator("tmle", level, reference)
        self._influence("tmle")
        wanted = {"estimand": estimand, "cause": cause, "subgroup": subgroup, "time": time}
        pairs = tipping_pairs(tabulator, wanted, self.config["data"].get("recurrent", []))
        table = self._reanalysis().tipping_point(tabulator, pairs, None if deltas is None else checked_deltas(deltas))
        return self._kept("tipping_point", table)

    @suggests_keywords
    def e_value_benchmarks(self, covariates: Any = None, *, reference: Any = None) -> pd.DataFrame:
        """Measure how far each comparison moves without some covariates, as a yardstick for an unmeasured confounder.

        Parameters
        ----------
        covariates
            Those to leave out one by one, by default all; or names mapped to groups of them. Each refits the learners
            on the same folds.
        reference
            As in `summary`.

        Returns
        -------
        pandas.DataFrame
            A row for each comparison and benchmark. For a ratio of probabilities, `e_value` is the E-value of the
            factor by which it moved, to be set beside `e_value_of_estimate`. The table is kept in `diagnostics`.

        Examples
        --------
        >>> import torchtmle as tt
        >>> result = tt.TMLE().fit(tt.SurvivalData(tt.load_dataset("pbc")), tt.Risk(1826, causes=1))
        >>> result.e_value_benchmarks(["age"])["scale"].tolist()
        ['difference', 'ratio']
        """
        table = self._reanalysis().benchmarks(self._tabulator("tmle", 0.95, reference), covariates)
        return self._kept("e_value_benchmarks", table)

    @suggests_keywords
    def bootstrap(
        self, replicates: int = 200, *, seed: int = 0, level: float = 0.95, reference: Any = None
    ) -> pd.DataFrame:
        """Check the intervals by a bootstrap of the targeting step.

        Subjects, or clusters, are resampled with their nuisances held fixed.

        Parameters
        ----------
        replicates
            The number of samples.
        seed
            The seed of the resampling.
        level, reference
            As in `summary`.

        Returns
        -------
        pandas.DataFrame
            The summary, with `bootstrap_se`, `bootstrap_lower` and `bootstrap_upper`. `failed` counts the replicates
            without a value for the row: an arm was not drawn, targeting did not converge, or the value is undefined.
            The bootstrap's figures rest on the others. The table is kept in `diagnostics`.

        Examples
        --------
        >>> import torchtmle as tt
        >>> result = tt.TMLE().fit(tt.SurvivalData(tt.load_dataset("pbc")), tt.Risk(1826, causes=1))
        >>> result.bootstrap(10)["failed"].tolist()
        [0, 0, 0, 0]
        """
        check_count("replicates", replicates, 2)
        check_count("seed", seed, 0)
        table = self._reanalysis().bootstrap(self._tabulator("tmle", level, reference), replicates, seed)
        if failed := table["failed"].where(table["estimate"].notna(), 0).max():
            message = f"Up to {failed} of {replicates} bootstrap replicates gave no value for a row; see `failed`."
            warnings.warn(message, TorchTMLEWarning, stacklevel=3)
        return self._kept("bootstrap", table)

    def save(self, path: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Store the result for `torchtmle.load`. The file holds each subject's influence values.

        Parameters
        ----------
        path
            The file to write. It appears whole or not at all.
        overwrite
            Whether an existing file may be replaced.

        Examples
        --------
        >>> import tempfile
        >>> import torchtmle as tt
        >>> result = tt.TMLE().fit(tt.SurvivalData(tt.load_dataset("pbc")), tt.Risk(1826, causes=1))
        >>> result.save(f"{tempfile.mkdtemp()}/result.zip")
        """
        keep_effects(self, None)
        findings = replace(findings_of(self), diagnostics=self.diagnostics)
        write_archive(path, "result", findings.to_content(), overwrite)

    def _reanalysis(self) -> Reanalysis:
        if self._analysis is None:
            raise ConfigError("A loaded result has no nuisances. Load those, and target them with TMLE().target.")
        return self._analysis

    def _influence(self, estimator: str) -> np.ndarray:
        if (influence := self._estimates[estimator].influence) is None:
            raise ConfigError("This needs each subject's influence values, but the pooled data sets differ in size.")
        return influence

    def _kept(self, name: str, table: pd.DataFrame) -> pd.DataFrame:
        self.diagnostics[name] = table
        return table.copy()

    def _tabulator(self, estimator: str, level: float, reference: Any) -> Tabulator:
        check_choice("estimator", estimator, self._estimates)
        check_number("level", level, 0, 1)
        names = [name for name in dict.fromkeys([*self._targets["intervention"], *self._targets["reference"]]) if name]
        wanted = self.config["question"]["reference"] if reference is None else reference
        chosen = names[label_index(wanted, names, "intervention")]
        return Tabulator(estimator, self._estimates[estimator], self._targets, chosen, level)

    def __repr__(self) -> str:
        return display.as_text(shown_rows(self), self.config, self.notes)

    def _repr_html_(self) -> str:
        return display.as_html(shown_rows(self), self.config, self.notes)


def notes_of(result: Result) -> Notes:
    """The result's notes with their kinds, including any that the user has added."""
    found = result._findings.notes  # noqa: SLF001 (the one way in, which keeps the record out of the public interface)
    return Notes.from_content(found.to_content(), result.notes)


def findings_of(result: Result) -> Findings:
    """The record behind a result, with its notes and settings as they are now."""
    return replace(result._findings, notes=notes_of(result), config=result.config)  # noqa: SLF001 (as in notes_of)


def can_reanalyse(result: Result) -> bool:
    """Whether the result can go back to its nuisances, which a loaded one cannot."""
    return result._analysis is not None  # noqa: SLF001 (as in notes_of)


def reanalysis_of(result: Result) -> Reanalysis:
    return result._reanalysis()  # noqa: SLF001 (as in notes_of)


def first_comparison(result: Result, wanted: dict[str, Any]) -> dict[str, Any]:
    """Complete the `wanted` labels of a difference that has scores: to the first that fits, at its last time."""
    tabulator = result._tabulator("aipw", 0.95, None)  # noqa: SLF001 (as in notes_of)
    labels = {name: wanted.get(name) for name in LABELS}
    return chosen_comparison(tabulator, result.config, labels, or_first=True)[LABELS].to_dict()


def keep_effects(result: Result, level: float | None) -> None:
    """Put the tables of the latest conditional effects among the diagnostics, at this `level`.

    Without a level, tables that were kept of the same effects stay as they are, and new ones are at 95%.
    """
    effects, kept = result._effects, result.config.get("conditional_effects")  # noqa: SLF001 (as in notes_of)
    if effects is not None and not (kept and level in (None, kept["level"])):
        result.diagnostics.update(tables_of(effects, level or 0.95))
        result.config["conditional_effects"] = {
            **{name: getattr(effects, name) for name in ("target", "modifiers", "better", "notes")},
            "learners": [name for name in effects.learners["learner"] if name != ENSEMBLE],
            "level": level or 0.95,
        }


def kept_level(result: Result, name: str) -> float | None:
    """The confidence level of the table "curves" or "intention_to_treat"; None if the result has no such table."""
    return result.config.get(name, {}).get("level", 0.95) if name in result.diagnostics else None


def shown_rows(result: Result, level: float = 0.95) -> pd.DataFrame:
    """The rows to display: the TMLE's, and for counts and summaries such as the hazard ratio the unadjusted too."""
    summary, names = result.summary(level=level), result.config["question"].get("summaries", [])
    names = [*names, *COUNTS] if "recurrent" in result.config["data"] else names
    if not names:
        return summary
    unadjusted = result.summary("unadjusted", level)
    return pd.concat([summary, unadjusted[unadjusted["estimand"].isin(names)]], ignore_index=True)


def load(path: str | os.PathLike[str]) -> Result | Nuisances:
    """Open a result or nuisances that this or an earlier release saved. No code in the file is run.

    Parameters
    ----------
    path
        The file.

    Returns
    -------
    Result or Nuisances
        Whichever the file holds.

    Examples
    --------
    >>> import tempfile
    >>> import torchtmle as tt
    >>> result = tt.TMLE().fit(tt.SurvivalData(tt.load_dataset("pbc")), tt.Risk(1826, causes=1))
    >>> result.save(path := f"{tempfile.mkdtemp()}/result.zip")
    >>> tt.load(path).summary().equals(result.summary())
    True
    """
    kind, content = read_archive(path)
    if kind not in ("result", "nuisances"):
        raise DataError(f"{path} holds {kind!r}, which is neither a result nor nuisances.")
    if kind == "result":
        return Result(Findings.from_content(migrated_result(content)))
    return Nuisances(initial_from_content(migrated_nuisances(content)))
