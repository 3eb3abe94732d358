"""The first stage from end to end: one fit of every nuisance on each cross-fitting split."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from torchtmle.data.cohort import Cohort
from torchtmle.nuisances.fitting import NuisanceFit, Plan
from torchtmle.nuisances.initial import InitialFit


@dataclass(frozen=True, eq=False)
class FirstStage:
    """`splits` has the seed, the fold of each subject and any notes, for each split."""

    plan: Plan
    splits: list[tuple[int, np.ndarray, list[str]]]

    def fit(self, cohort: Cohort, progress: Callable[[str], None] = lambda name: None) -> InitialFit:
        fits = []
        for number, (seed, folds, notes) in enumerate(self.splits):
            fit = NuisanceFit(
                cohort=cohort, plan=self.plan, folds=folds, seed=seed, notes=list(notes), progress=progress
            )
            fits.append(fit.run(splits_to_come=len(self.splits) - number))
        return replace(fits[0], repeats=tuple(fits[1:]), relearn=self.fit)
