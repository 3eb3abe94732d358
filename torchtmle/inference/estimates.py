"""Estimates with their influence values, and every correction of their covariance (docs/method.md, 10 to 14)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from torchtmle.compute.numerics import quotient
from torchtmle.data.cohort import Cohort
from torchtmle.data.sampling import Sampling
from torchtmle.estimands.question import Question
from torchtmle.inference.intervals import RiskCurve


@dataclass(eq=False)
class Estimates:
    """One estimator's estimates with their influence values: everything that inference needs.

    Attributes
    ----------
    value, influence
        [target] and [subject, target]; `influence` is None where no valid inference exists, or where the
        `adjustment` is the whole covariance.
    adjustment
        [target, target]: what is added to the empirical covariance, if anything.
    cluster_shares
        [cluster, target], where the clusters set the degrees of freedom.
    risk_curves
        For each target that is a quantile, the risk around it.
    imputations
        If these are pooled: the estimates of each imputation, `without_influence`.
    """

    value: np.ndarray
    influence: np.ndarray | None
    sampling: Sampling
    adjustment: np.ndarray | None = None
    cluster_shares: np.ndarray | None = None
    risk_curves: dict[int, RiskCurve] = field(default_factory=dict)
    imputations: tuple[Estimates, ...] = ()

    @cached_property
    def covariance(self) -> np.ndarray:
        """The covariance of the estimates [target, target]. It is NaN where no valid inference exists."""
        if self.influence is None:
            return np.full((len(self.value),) * 2, np.nan) if self.adjustment is None else self.adjustment
        empirical = self.sampling.covariance(self.influence)
        return empirical if self.adjustment is None else empirical + self.adjustment

    @property
    def se(self) -> np.ndarray:
        """The standard error of each target."""
        return np.sqrt(np.diag(self.covariance).clip(0))

    def without_influence(self) -> Estimates:
        """Return the same estimates and covariance, in a form that does not grow with the number of subjects."""
        return replace(self, influence=None, adjustment=self.covariance)

    def degrees(self, used: Sequence[int]) -> float:
        """Return the degrees of freedom of a function of the targets `used`, had no covariate been imputed."""
        return np.inf if self.cluster_shares is None else degrees_of_freedom(self.cluster_shares[:, used])


@dataclass(frozen=True, eq=False)
class ModelVariance:
    """The martingale terms' `variance` [target] and `correlation` [target, target] under the fitted model.

    `noise` is the degrees of freedom of undersmoothed hazards. Their errors and the propensity's come from the same
    subjects, which adds a variance of the order `noise / n` that no influence value shows.
    """

    variance: np.ndarray
    correlation: np.ndarray
    noise: float


class Corrections:
    """Variance corrections for few clusters and for stratified randomisation.

    They belong to the design, and so apply to every estimator. `subjects` has the strata and the arms as randomised.
    `empirical` leaves out the correction for few clusters.
    """

    def __init__(self, question: Question, subjects: Cohort, empirical: bool) -> None:
        self._cohort, self.sampling = question.cohort, question.cohort.sampling
        self._shares = None if empirical else cluster_shares(question)
        self._units = randomised_units(subjects)
        self.applied = {"few_clusters_corrected": self._shares is not None, "strata_counted": self._units is not None}
        self.notes = []
        if subjects.stratum is not None and self._units is None:
            self.notes.append("A cluster spans strata or arms, so the strata do not reduce the standard errors.")

    def estimates(self, value: np.ndarray, influence: np.ndarray, excess: np.ndarray | None = None) -> Estimates:
        """Return the estimates with their corrected covariance. `excess` is from `excess_model_variance`."""
        cohort, parts = self._cohort, [] if excess is None else [excess]
        if self._shares is not None:
            parts.append(cluster_correction(cohort, influence, self._shares))
        if self._units is not None:
            parts.append(-strata_reduction(cohort, influence, self._units))
        adjustment = np.sum(parts, axis=0) if parts else None
        return Estimates(value, influence, cohort.sampling, adjustment=adjustment, cluster_shares=self._shares)


def excess_model_variance(
    question: Question, influence: np.ndarray, empirical: np.ndarray, model: ModelVariance
) -> np.ndarray:
    """Return the covariance that raises each martingale term's variance from the `empirical` to the model's.

    It is a covariance matrix itself, so contrasts, bands and tests all follow from one sum.
    """
    cohort = question.cohort
    mean_square = np.einsum("i,ik,ik->k", cohort.sampling.weight, influence, influence) / len(influence)
    # This is 1 / n times the design effect of weights and clusters, which the model knows nothing of.
    per_subject = quotient(cohort.sampling.se(influence) ** 2, mean_square)
    wanted = np.maximum(model.variance, empirical) * (1 + model.noise / cohort.sample_size)
    spread = np.sqrt((wanted - empirical) * per_subject)
    return model.correlation * spread * spread[:, None]


def cluster_shares(question: Question) -> np.ndarray | None:
    """Return each cluster's share of the subjects who inform a target: [cluster, target]. None without clusters."""
    cohort = question.cohort
    if cohort.cluster is None or cohort.sample_size == cohort.sampling.units:
        return None
    totals = cohort.sampling.totals(cohort.per_subject(question.informs.T))
    shares, targets = totals / totals.sum(0), question.targets
    return np.maximum(shares[:, targets["setting"]], shares[:, targets["other"]])


def cluster_correction(cohort: Cohort, influence: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Return the covariance to add because each cluster pulls the estimate towards itself, by its share."""
    totals = cohort.sampling.totals(influence)
    # A cluster that is a target's only one has no residual to scale up; its degrees of freedom say so instead.
    corrected = totals / np.sqrt(1 - shares.clip(max=0.9))
    return corrected.T @ corrected - cohort.sampling.covariance(influence)


def degrees_of_freedom(shares: np.ndarray) -> float:
    """Return Satterthwaite's degrees of freedom for a function of targets with these `shares` [cluster, target]."""
    variances = np.square(shares).sum(1)
    return max(float(variances.sum() ** 2 / np.square(variances).sum()) - 1, 0.05)


def randomised_units(cohort: Cohort) -> pd.DataFrame | None:
    """Return the stratum and arm of each independent unit; None without strata, or if a cluster spans several."""
    if cohort.stratum is None:
        return None
    unit = np.arange(len(cohort)) if cohort.cluster is None else cohort.cluster
    units = pd.DataFrame({"unit": unit, "stratum": cohort.stratum, "arm": cohort.arm}).drop_duplicates()
    return units.set_index("unit").sort_index() if units["unit"].is_unique else None


def strata_reduction(cohort: Cohort, influence: np.ndarray, units: pd.DataFrame) -> np.ndarray:
    """Return the covariance that random imbalance within strata would cause, had stratification not prevented it."""
    totals = pd.DataFrame(cohort.sampling.totals(influence))
    by_stratum = totals.groupby(units["stratum"].to_numpy())
    by_arm = totals.groupby([units["stratum"].to_numpy(), units["arm"].to_numpy()])
    arm_means = by_arm.transform("mean").to_numpy()
    between = arm_means - by_stratum.transform("mean").to_numpy()
    # Small strata differ between arms by noise alone, which is no imbalance. Only the rest is taken off.
    spare = len(totals) - by_arm.ngroups
    variance = np.square(totals.to_numpy()).sum(0).clip(1e-300)
    signal = (np.square(between) / variance).sum()
    if not spare or not signal:
        return np.zeros((totals.shape[1],) * 2)
    noise = (np.square(totals.to_numpy() - arm_means) / variance).sum() * (by_arm.ngroups - by_stratum.ngroups) / spare
    return max(0.0, 1 - noise / signal) * between.T @ between


def mean_of_splits(splits: list[Estimates]) -> Estimates:
    """Average the estimates of several cross-fitting splits, and add the spread between them to the covariance."""
    has_influence = splits[0].influence is not None
    return _mean(splits, np.mean([np.asarray(one.influence) for one in splits], axis=0) if has_influence else None, 1.0)


def of_imputations(each: list[Estimates], influence: np.ndarray | None) -> Estimates:
    """Pool the estimates of `each` imputation, whose mean `influence` is given, by Rubin's rules on their own scale.

    That serves tests and the correlations of a band. A row of the table is pooled anew, on the scale of its interval.
    """
    count = len(each)
    return replace(_mean(each, influence, (count + 1) / (count - 1)), imputations=tuple(each))


def _mean(parts: list[Estimates], influence: np.ndarray | None, factor: float) -> Estimates:
    """Average some estimates. Their covariance is the mean one, plus `factor` times the spread between them."""
    values = np.stack([one.value for one in parts])
    mean = replace(parts[0], value=values.mean(0), influence=influence, adjustment=None)
    spread = factor * np.cov(np.nan_to_num(values - values[0]).T, ddof=0)
    covariance = np.mean([one.covariance for one in parts], axis=0) + spread
    curves = {at: _mean_curve([one.risk_curves[at] for one in parts], factor) for at in mean.risk_curves}
    return replace(mean, adjustment=covariance - (0 if influence is None else mean.covariance), risk_curves=curves)


def _mean_curve(curves: list[RiskCurve], factor: float) -> RiskCurve:
    first = curves[0]
    cells = [
        slice(None)
        if np.array_equal(one.end, first.end)
        else (np.searchsorted(one.end, first.end, "right") - 1).clip(0)
        for one in curves
    ]
    risks, se = np.stack([(one.risk[own], one.se[own]) for one, own in zip(curves, cells, strict=True)], 1)
    return replace(first, risk=risks.mean(0), se=np.sqrt(np.square(se).mean(0) + factor * risks.var(0)))
