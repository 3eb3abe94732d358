"""The matrix that hazard learners see: arm indicators, then covariates."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchtmle.data.cohort import Cohort
from torchtmle.data.encoding import Encoding
from torchtmle.data.labels import Label


@dataclass(frozen=True)
class Layout:
    """The name of each feature, the user's column that it comes from, the arms' labels, and the encoding."""

    names: tuple[str, ...]
    sources: tuple[str, ...]
    arms: tuple[Label, ...]
    encoding: Encoding

    @classmethod
    def of(cls, cohort: Cohort) -> Layout:
        treatment = cohort.column_of["treatment"]
        indicators = [treatment] if cohort.arms == [0, 1] else [f"{treatment}={arm}" for arm in cohort.arms[1:]]
        sources = [treatment] * len(indicators) + [column.source for column in cohort.encoding.columns]
        return cls((*indicators, *cohort.covariate_names), tuple(sources), tuple(cohort.arms), cohort.encoding)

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
