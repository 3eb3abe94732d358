"""The matrix that hazard learners see: arm indicators, baseline covariates, then the latest values from visits."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchtmle.data.cohort import Cohort
from torchtmle.data.encoding import Encoding, encode
from torchtmle.data.history import changes
from torchtmle.data.labels import Label
from torchtmle.hazards.timeline import Rows

_NOTHING = Encoding((), {}, ())


@dataclass(frozen=True)
class Layout:
    """The name of each feature, the user's column that it comes from, and the arms' labels.

    `encoding` makes the columns of the baseline covariates, and `latest` those of the values that change.
    """

    names: tuple[str, ...]
    sources: tuple[str, ...]
    arms: tuple[Label, ...]
    encoding: Encoding
    latest: Encoding

    @classmethod
    def of(cls, cohort: Cohort, latest: Encoding = _NOTHING) -> Layout:
        """The latest value of a covariate goes by its name, and its first one by "<name> at baseline"."""
        treatment = cohort.column_of["treatment"]
        indicators = [treatment] if cohort.arms == [0, 1] else [f"{treatment}={arm}" for arm in cohort.arms[1:]]
        columns = [
            replace(column, source=f"{column.source} at baseline") if column.source in latest.sources else column
            for column in cohort.encoding.columns
        ]
        columns += latest.columns
        names = (*indicators, *(column.name for column in columns))
        sources = (*[treatment] * len(indicators), *(column.source for column in columns))
        return cls(names, sources, tuple(cohort.arms), cohort.encoding, latest)

    @classmethod
    def over(cls, visits: Rows, cohort: Cohort) -> tuple[Layout, list[str]]:
        """With the values that change over `visits`, and notes. No later value can then change an estimate."""
        values = cohort.values_at(visits.subject, visits.start, cohort.history.values.columns)
        latest, _, notes = encode(values.loc[:, changes(visits.subject, values).any(0)])
        return cls.of(cohort, latest), [f"Over the visits: {note}" for note in notes]

    def covariates(self, cohort: Cohort, rows: Rows) -> np.ndarray:
        """[row, column]: those at baseline, and the latest values at the start of each row."""
        latest = self.latest.matrix(cohort.values_at(rows.subject, rows.start, self.latest.sources))
        return np.hstack([cohort.matrix[rows.subject], self.latest.blinded(latest, cohort.hidden)])

    @property
    def indicators(self) -> int:
        """How many leading features indicate the arm."""
        return len(self.arms) - 1

    def features(self, arm: Tensor | int, covariates: Tensor) -> Tensor:
        """[subject, feature] for subjects in their own arms, or all in one."""
        arms = torch.as_tensor(arm, device=covariates.device).expand(len(covariates))
        indicators = arms[:, None] == torch.arange(1, len(self.arms), device=covariates.device)
        return torch.cat([indicators.to(covariates.dtype), covariates], 1)

    def arm(self, features: Tensor) -> Tensor:
        """Each row's arm, as a position in `arms`."""
        return (features[:, : self.indicators] * torch.arange(1, len(self.arms), device=features.device)).sum(1).long()

    def frame(self, features: Tensor) -> pd.DataFrame:
        return pd.DataFrame(features.cpu().numpy(), columns=list(self.names))

    def labels(self, features: Tensor) -> np.ndarray:
        """Each row's arm, as the user's label."""
        return pd.Series(self.arms).to_numpy()[self.arm(features).cpu().numpy()]


@dataclass(frozen=True, eq=False)
class Scaler:
    """Standardises columns. Beyond the training range a column is held at its end, so no model extrapolates."""

    low: Tensor
    high: Tensor
    mean: Tensor
    scale: Tensor

    @classmethod
    def fit(cls, values: Tensor, weights: Tensor) -> Scaler:
        share = weights / weights.sum()
        low, high, mean = values.amin(0), values.amax(0), share @ values
        scale = (share @ (values - mean).square_()).sqrt()
        return cls(low, high, mean, torch.where(high > low, scale, torch.inf))

    @classmethod
    def within_fences(cls, values: Tensor, weights: Tensor) -> Scaler:
        """Stray values are held at the `fences`."""
        return cls.fit(values.clamp(*fences(values)), weights)

    def __call__(self, values: Tensor) -> Tensor:
        return values.clamp(self.low, self.high).sub_(self.mean).div_(self.scale)


def fences(values: Tensor) -> tuple[Tensor, Tensor]:
    """[column] each: the range of `values` [subject, column], less any stray values far outside the middle 98%.

    One such value would otherwise set the scale of a line or a hinge, and squeeze all the others into a point.
    """
    ordered = values[:: max(1, len(values) // 5000)].sort(0).values
    tail = min(max(2, len(ordered) // 100), (len(ordered) - 1) // 2)
    low, high = ordered[tail], ordered[-1 - tail]
    # A rare indicator has no spread in the middle, and keeps its range.
    margin = torch.where(high > low, (high - low) / 2, torch.inf)
    return values.amin(0).maximum(low - margin), values.amax(0).minimum(high + margin)
