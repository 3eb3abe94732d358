"""`Nuisances`: the hazards and propensities of every subject under every arm."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchtmle.data.stored import data_from_content, data_to_content
from torchtmle.data.survival_data import SurvivalData
from torchtmle.errors import ConfigError, DataError, suggests_keywords
from torchtmle.hazards.cells import Grid
from torchtmle.hazards.curves import Curves, within_one
from torchtmle.hazards.times import checked_times
from torchtmle.learners import HazardSample
from torchtmle.learners.features import Layout
from torchtmle.nuisances.super_learner import ENSEMBLE, Candidate, mix
from torchtmle.nuisances.supplied import increments_on_grid, supplied_by_cause, supplied_propensity
from torchtmle.nuisances.tasks import hazard_terms, predict_hazard
from torchtmle.storage.archive import write_archive


def outcome_statuses(data: SurvivalData) -> dict[str, int]:
    """The name and the status code of each hazard: the causes in order, then censoring."""
    return {f"event {cause}": status for status, cause in enumerate(data.causes, 1)} | {"censoring": 0}


def to_chances(increments: Tensor, grid: Grid) -> Tensor:
    """A learner's increments [..., cell] as the hazards `x`, which at atoms are chances."""
    if not grid.is_atom.any():
        return increments
    return torch.where(torch.as_tensor(grid.is_atom, device=increments.device), -(-increments).expm1(), increments)


@dataclass(eq=False, repr=False)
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

    data: SurvivalData
    _grid: Grid
    event_hazards: Tensor
    censoring_hazards: Tensor
    propensity: Tensor
    folds: np.ndarray | None
    diagnostics: dict[str, pd.DataFrame]
    notes: list[str]
    _config: dict[str, Any]
    _candidates: dict[str, list[Candidate]]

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
        knots = checked_times(times)
        if not np.array_equal(knots, np.ravel(times)):
            raise ConfigError("times must be strictly increasing, in the order of the predictions' last axis.")
        grid = Grid.from_times(data._time, data._weight, knots[-1:], cells)

        def hazard(cumulative: ArrayLike, name: str) -> Tensor:
            return to_chances(increments_on_grid(cumulative, name, data, knots, grid), grid)

        events = torch.stack([hazard(one, "event_hazards") for one in supplied_by_cause(event_hazards, data)], 2)
        censoring = events[:, :, 0] * 0 if censoring_hazards is None else hazard(censoring_hazards, "censoring_hazards")
        notes = ["The nuisances are the user's own predictions."]
        return cls(data, grid, events, censoring, supplied_propensity(propensity, data), None, {}, notes, {}, {})

    @property
    def cells(self) -> pd.DataFrame:
        """The start and end of each cell. At an atom they are equal."""
        return pd.DataFrame({"start": self._grid.start, "end": self._grid.end})

    @property
    def models(self) -> dict[str, dict[str, list[Any]]]:
        """The fitted learners by outcome and name: one for each fold, or one in all without cross-fitting."""
        return {outcome: {c.name: c.models for c in fitted} for outcome, fitted in self._candidates.items()}

    def predict(self, frame: pd.DataFrame, times: ArrayLike) -> np.ndarray:
        """Untargeted risks [arm, subject, cause, time] for new covariates, matched by name."""
        times = np.atleast_1d(np.asarray(times, dtype=float))
        grid, parent, share = self._refined(checked_times(times))
        covariates = self.propensity.new_tensor(self.data._encoding.matrix(frame))
        hazards = []
        for outcome in list(outcome_statuses(self.data))[:-1]:
            parts = [c.weight * self._average(c, covariates) for c in self._fitted(outcome) if c.weight]
            hazards.append(
                to_chances(torch.stack(parts).sum(0), self._grid)[..., parent] * covariates.new_tensor(share)
            )
        return Curves(within_one(torch.stack(hazards, 2), grid), grid, self.data.causes)._risks(times).cpu().numpy()

    def evaluate(self, data: SurvivalData) -> pd.DataFrame:
        """Each hazard learner's loss on fresh `data`; `excess` and its SE are measured from the super learner's."""
        if (data.arms, data.causes) != (self.data.arms, self.data.causes):
            raise DataError(f"The fresh data must have the arms {self.data.arms} and the causes {self.data.causes}.")
        matrix = self.propensity.new_tensor(self.data._encoding.matrix(data._covariates))
        everyone = HazardSample._of(data, self._grid, np.zeros(len(data), dtype=int), 0, matrix.device)

        def summarise(values: Tensor) -> tuple[float, float]:
            return data._sampling.mean_and_se(values.cpu().numpy())

        rows = []
        for outcome, status in outcome_statuses(data).items():
            fitted = self._fitted(outcome)
            terms = [hazard_terms(self._average(c, matrix), everyone._for_status(status)) for c in fitted]
            ensemble = mix(terms, matrix.new_tensor([c.weight for c in fitted])).loss()
            losses = {c.name: own.loss() for c, own in zip(fitted, terms, strict=True)} | {ENSEMBLE: ensemble}
            rows += [(outcome, name, *summarise(loss), *summarise(loss - ensemble)) for name, loss in losses.items()]
        return pd.DataFrame(rows, columns=["outcome", "learner", "loss", "se", "excess", "excess_se"])

    def save(self, path: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Store the predictions with their data, for `torchtmle.load`. The file holds subject-level data."""
        tensors = {name: getattr(self, name).cpu().numpy() for name in _TENSORS}
        content = {"data": data_to_content(self.data), "grid": vars(self._grid), "folds": self.folds, **tensors}
        content |= {"diagnostics": self.diagnostics, "notes": self.notes, "config": self._config}
        write_archive(path, "nuisances", content, overwrite)

    @classmethod
    def _from_content(cls, content: dict[str, Any]) -> Nuisances:
        events, censoring, propensity = (torch.from_numpy(content[name]) for name in _TENSORS)
        data, grid = data_from_content(content["data"]), Grid(**content["grid"])
        rest = content["folds"], content["diagnostics"], content["notes"], content["config"]
        return cls(data, grid, events, censoring, propensity, *rest, {})

    def _refined(self, times: np.ndarray) -> tuple[Grid, np.ndarray, np.ndarray]:
        if times.max() > self._grid.horizon:
            raise ConfigError(
                f"The nuisances reach time {self._grid.horizon:g}, not {times.max():g}. Fit them with later times."
            )
        return self._grid.refined(times)

    def _fitted(self, outcome: str) -> list[Candidate]:
        if not self._candidates:
            raise ConfigError("Loaded or supplied nuisances hold predictions, not models. Pickle them to keep models.")
        return [candidate for candidate in self._candidates[outcome] if candidate.models]

    def _average(self, candidate: Candidate, covariates: Tensor) -> Tensor:
        """[arm, subject, cell]: the mean over the candidate's folds."""
        layout = Layout.of(self.data)
        return torch.stack([predict_hazard(m, layout, covariates, len(self._grid)) for m in candidate.models]).mean(0)

    def __repr__(self) -> str:
        return f"Nuisances: {len(self.data):,} subjects, {len(self._grid)} cells up to time {self._grid.horizon:g}"


_TENSORS = ("event_hazards", "censoring_hazards", "propensity")
