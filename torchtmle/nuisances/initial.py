"""`InitialFit`: what the first stage hands to the second."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchtmle.data.cohort import Cohort
from torchtmle.data.doubts import Doubt
from torchtmle.errors import ConfigError
from torchtmle.hazards.cells import Grid
from torchtmle.hazards.entry import EntryLaw
from torchtmle.hazards.history import HistoryFit
from torchtmle.nuisances.super_learner import Candidate


@dataclass(frozen=True, eq=False, kw_only=True)
class InitialFit:
    """The hazards and propensities of every subject under every arm. `Nuisances` is its front, and explains the fields.

    Attributes
    ----------
    entry
        With delayed entry, the distribution of its time.
    history
        With visits or deviations, the later windows. `event_hazards` then give the curves from baseline had nobody
        stopped, and `censoring_hazards` are those of stopping between visits, along each subject's own history.
    config
        The libraries and the settings of the super learner; empty for supplied predictions.
    candidates
        The fitted learners of each outcome; empty for supplied or loaded predictions.
    doubts
        What the data say against nuisances that were given as known.
    repeats
        The fits on further cross-fitting splits.
    relearn
        Fits the same learners on the same folds to a changed cohort; None for supplied or loaded predictions.
    """

    cohort: Cohort
    grid: Grid
    event_hazards: Tensor
    censoring_hazards: Tensor
    propensity: Tensor
    notes: list[str]
    entry: EntryLaw | None = None
    history: HistoryFit | None = None
    folds: np.ndarray | None = None
    diagnostics: dict[str, pd.DataFrame] = field(default_factory=dict)
    config: dict[str, Any] = field(default_factory=dict)
    candidates: dict[str, list[Candidate]] = field(default_factory=dict)
    doubts: tuple[Doubt, ...] = ()
    repeats: tuple[InitialFit, ...] = ()
    relearn: Callable[[Cohort], InitialFit] | None = None

    @property
    def splits(self) -> tuple[InitialFit, ...]:
        return (self, *self.repeats)

    def take(self, rows: np.ndarray, cohort: Cohort) -> InitialFit:
        """This split's predictions for the subjects `rows`, who make up `cohort`."""
        return InitialFit(
            cohort=cohort,
            grid=self.grid,
            event_hazards=self.event_hazards[:, rows],
            censoring_hazards=self.censoring_hazards[:, rows],
            propensity=self.propensity[:, rows],
            entry=None if self.entry is None else EntryLaw(self.entry.grid, self.entry.hazard[:, rows]),
            notes=[],
        )

    def refined(self, times: np.ndarray, device: torch.device) -> tuple[Grid, Callable[[Tensor], Tensor]]:
        """The grid that has `times` as edges and ends at the last, and the map of hazards [..., cell] onto it."""
        if times.max() > self.grid.horizon:
            raise ConfigError(
                f"The nuisances reach time {self.grid.horizon:g}, not {times.max():g}. Fit them with later times."
            )
        grid, parent, share = self.grid.refined(times)
        unchanged = len(parent) == len(self.grid) and bool((share == 1).all())

        def on_grid(hazard: Tensor) -> Tensor:
            hazard = hazard.to(device)
            return hazard if unchanged else hazard[..., parent] * hazard.new_tensor(share)

        return grid, on_grid


def outcome_statuses(cohort: Cohort) -> dict[str, int]:
    """The name and the status code of each hazard: the causes in order, then censoring."""
    return {f"event {cause}": status for status, cause in enumerate(cohort.causes, 1)} | {"censoring": 0}
