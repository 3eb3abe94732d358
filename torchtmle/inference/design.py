"""What the design does to a covariance: few clusters, and stratified randomisation (docs/method.md, 12 and 13)."""

from __future__ import annotations

import numpy as np
import pandas as pd

from torchtmle.data.cohort import Cohort
from torchtmle.estimands.question import Question


def cluster_shares(question: Question) -> np.ndarray | None:
    """[cluster, target]: each cluster's share of the subjects who inform a target. None if no cluster is a group."""
    cohort = question.cohort
    if cohort.cluster is None or cohort.sample_size == cohort.sampling.units:
        return None
    totals = cohort.sampling.totals(question.informs.T)
    shares, targets = totals / totals.sum(0), question.targets
    return np.maximum(shares[:, targets["setting"]], shares[:, targets["other"]])


def cluster_correction(cohort: Cohort, influence: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """[target, target]: what to add to the covariance, as a cluster pulls the estimate towards itself by its share."""
    totals = cohort.sampling.totals(influence)
    # A cluster that is a target's only one has no residual to scale up; its degrees of freedom say so instead.
    corrected = totals / np.sqrt(1 - shares.clip(max=0.9))
    return corrected.T @ corrected - cohort.sampling.covariance(influence)


def degrees_of_freedom(shares: np.ndarray) -> float:
    """Satterthwaite's, for a function of the targets with these `shares` [cluster, target]."""
    variances = np.square(shares).sum(1)
    return max(float(variances.sum() ** 2 / np.square(variances).sum()) - 1, 0.05)


def randomised_units(cohort: Cohort) -> pd.DataFrame | None:
    """The stratum and arm of each independent unit; None without strata, or if a cluster spans strata or arms."""
    if cohort.stratum is None:
        return None
    unit = np.arange(len(cohort)) if cohort.cluster is None else cohort.cluster
    units = pd.DataFrame({"unit": unit, "stratum": cohort.stratum, "arm": cohort.arm}).drop_duplicates()
    return units.set_index("unit").sort_index() if units["unit"].is_unique else None


def strata_reduction(cohort: Cohort, influence: np.ndarray, units: pd.DataFrame) -> np.ndarray:
    """[target, target]: the covariance that chance imbalance within strata would cause, had it not been prevented."""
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
