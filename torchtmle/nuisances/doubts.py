"""Checking nuisances that were given as known against the data. Wrong ones give wrong standard errors."""

from __future__ import annotations

import numpy as np
from torch import Tensor

from torchtmle.compute.numerics import quotient
from torchtmle.data.cohort import Cohort
from torchtmle.data.doubts import Doubt

# In standard errors. A true propensity is this far off once in 15,000 trials.
_TOO_FAR = 4.0


def known_propensity_doubts(propensity: Tensor, cohort: Cohort) -> tuple[Doubt, ...]:
    """A doubt if an arm is far larger or smaller than `propensity` [arm, subject] makes it."""
    chances = propensity.cpu().numpy()
    in_arm = np.arange(len(cohort.arms))[:, None] == cohort.arm
    gaps = cohort.sampling.totals((in_arm - chances).T)
    # Under the given chances each unit's gap has mean 0, so its square estimates its variance. That misses a rare
    # arm which was not drawn; the binomial variance does not.
    binomial = (chances * (1 - chances)) @ np.square(cohort.weight / len(cohort))
    distance = quotient(np.abs(gaps.sum(0)), np.sqrt(np.maximum(np.square(gaps).sum(0), binomial)))
    if "propensity" in cohort.settled or distance.max() < _TOO_FAR:
        return ()
    arm = int(distance.argmax())
    observed, given = (np.average(values[arm], weights=cohort.weight) for values in (in_arm, chances))
    evidence = (
        f"The given propensity puts {given:.0%} of subjects in arm {cohort.arms[arm]!r}, but {observed:.0%} are in it, "
        "so the standard errors would be wrong."
    )
    return (Doubt("propensity", evidence, "Give the true chances of allocation, or let them be learnt."),)


def absent_censoring_doubts(cohort: Cohort, horizon: float) -> tuple[Doubt, ...]:
    """A doubt if subjects were censored before `horizon`, for nuisances which say that nobody is."""
    censored = int(((cohort.status == 0) & (cohort.time < horizon)).sum())
    if "censoring" in cohort.settled or not censored:
        return ()
    evidence = (
        f"censoring_hazards=None says that nobody is censored, but {censored:,} of {len(cohort):,} subjects are before "
        f"time {horizon:g}, so the standard errors would be too small."
    )
    return (Doubt("censoring", evidence, "Give the cumulative hazards of censoring."),)
