"""`Nuisances`: the hazards and propensities of every subject under every arm."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from torchtmle.data.survival_data import SurvivalData, cohort_of, data_of
from torchtmle.errors import suggests_keywords
from torchtmle.nuisances.initial import InitialFit, initial_to_content
from torchtmle.nuisances.prediction import fresh_losses, predict_risks
from torchtmle.nuisances.supplied import supplied_fit
from torchtmle.storage.archive import write_archive


class Nuisances:
    """What `TMLE.fit_nuisances` returns and `TMLE.target` takes. With cross-fitting, predictions are out of fold.

    Attributes
    ----------
    data
        The data that they belong to.
    event_hazards, censoring_hazards
        [arm, subject, cause, cell] and [arm, subject, cell]: increments in intervals, and chances at atoms.
    propensity
        [arm, subject], before any bound.
    folds
        [subject] fold numbers; None for supplied predictions.
    diagnostics
        Tables by name: "learners", "calibration" and, with HAL, "hal_path" and "hal_bases".
    notes
        What the learners reported, and which failed.
    """

    def __init__(self, initial: InitialFit, data: SurvivalData | None = None) -> None:
        self._initial = initial
        self.data = data_of(initial.cohort) if data is None else data
        self.event_hazards, self.censoring_hazards = initial.event_hazards, initial.censoring_hazards
        self.propensity, self.folds = initial.propensity, initial.folds
        self.diagnostics, self.notes = initial.diagnostics, initial.notes

    @classmethod
    @suggests_keywords
    def from_predictions(
        cls,
        data: SurvivalData,
        times: ArrayLike,
        event_hazards: ArrayLike | Mapping[Any, ArrayLike],
        censoring_hazards: ArrayLike | None,
        propensity: Any,
        *,
        cells: int = 64,
    ) -> Nuisances:
        """Nuisances from predictions made elsewhere, ideally out of fold.

        Parameters
        ----------
        times
            The increasing times of the predictions. The last is the latest time that can be targeted.
        event_hazards, censoring_hazards
            Cumulative hazards [arm, subject, time], with arms as in `data.arms`; for several causes, a mapping from
            each cause to its own. They are linear between `times`. None means no censoring.
        propensity
            [arm, subject], or anything that `KnownPropensity` takes.
        """
        return cls(supplied_fit(cohort_of(data), times, event_hazards, censoring_hazards, propensity, cells), data)

    @property
    def cells(self) -> pd.DataFrame:
        """The start and end of each cell. At an atom they are equal."""
        return pd.DataFrame({"start": self._initial.grid.start, "end": self._initial.grid.end})

    @property
    def models(self) -> dict[str, dict[str, list[Any]]]:
        """The fitted learners by outcome and name: one for each fold, or one in all without cross-fitting."""
        candidates = {} if self._initial.models is None else self._initial.models.candidates
        return {outcome: {one.name: one.models for one in fitted} for outcome, fitted in candidates.items()}

    def predict(self, frame: pd.DataFrame, times: ArrayLike) -> np.ndarray:
        """Untargeted risks [arm, subject, cause, time] for new baseline covariates, matched by name."""
        return predict_risks(self._initial, frame, np.atleast_1d(np.asarray(times, dtype=float)))

    def evaluate(self, data: SurvivalData) -> pd.DataFrame:
        """Each hazard learner's loss on fresh `data`; `excess` and its SE are measured from the super learner's."""
        return fresh_losses(self._initial, cohort_of(data))

    def save(self, path: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Store the predictions with their data, for `torchtmle.load`. The file holds subject-level data."""
        write_archive(path, "nuisances", initial_to_content(initial_of(self)), overwrite)

    def __repr__(self) -> str:
        grid = self._initial.grid
        return f"Nuisances: {len(self.data):,} subjects, {len(grid)} cells up to time {grid.horizon:g}"


def initial_of(nuisances: Nuisances) -> InitialFit:
    """The record behind the front, with whatever the user has put in place of its predictions."""
    return replace(
        nuisances._initial,  # noqa: SLF001 (the one way in, which keeps the record out of the public interface)
        cohort=cohort_of(nuisances.data),
        event_hazards=nuisances.event_hazards,
        censoring_hazards=nuisances.censoring_hazards,
        propensity=nuisances.propensity,
        diagnostics=nuisances.diagnostics,
        notes=nuisances.notes,
    )
