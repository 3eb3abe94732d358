"""`Nuisances`: the hazards and propensities of every subject under every arm, and predictions for new subjects."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchtmle.compute.threads import own_precision
from torchtmle.data.cohort import Cohort
from torchtmle.data.notes import Notes
from torchtmle.errors import ConfigError, DataError, suggests_keywords
from torchtmle.ingest.survival_data import SurvivalData, cohort_of, data_of
from torchtmle.nuisances.initial import InitialFit, Models
from torchtmle.nuisances.processes import hazard_processes
from torchtmle.nuisances.stored import initial_to_content
from torchtmle.nuisances.super_learner import ENSEMBLE, Candidate
from torchtmle.nuisances.supplied import supplied_fit
from torchtmle.nuisances.tasks import hazard_terms, predict_by_arm
from torchtmle.storage.archive import write_archive
from torchtmle.survival.curves import CellCurves, to_hazards, within_one
from torchtmle.survival.features import Layout
from torchtmle.survival.risk_sets import RiskSets
from torchtmle.survival.timeline import Timeline
from torchtmle.survival.times import checked_times


class Nuisances:
    """The initial estimates of the hazards and the propensity score, from `TMLE.fit_nuisances`, for `TMLE.target`.

    With cross-fitting, the predictions are out of fold. With imputations it holds the nuisances of each, and its
    attributes and `evaluate` are those of the first.

    Attributes
    ----------
    data
        The data that they belong to.
    event_hazards, censoring_hazards
        [arm, subject, cause, cell] and [arm, subject, cell]: the cause-specific hazards and the hazard of censoring, as
        increments in intervals and as probabilities at atoms.
        With several windows, the event hazards after the first are exact for the target times, and between those they
        have the shape of the arm's mean hazard. For strategies the subjects come once for each, and arm 0 has those who
        follow at time 0.
    propensity
        [arm, subject], before weight truncation.
    folds
        [subject] fold numbers; None for supplied predictions.
    diagnostics
        Tables by name: "learners", "calibration" and, with HAL, "hal_path" and "hal_bases".
    notes
        What the learners reported, and which failed.

    Examples
    --------
    >>> import torchtmle as tt
    >>> nuisances = tt.TMLE().fit_nuisances(tt.SurvivalData(tt.load_dataset("pbc")), times=1826)
    >>> nuisances.diagnostics["learners"]["outcome"].unique().tolist()
    ['event 1', 'event 2', 'censoring', 'treatment']
    """

    def __init__(self, initial: InitialFit, data: SurvivalData | None = None) -> None:
        self._initial = initial
        self.data = data_of(initial.source or initial.cohort) if data is None else data
        self.event_hazards, self.censoring_hazards = initial.event_hazards, initial.censoring_hazards
        self.propensity, self.folds = initial.propensity, initial.folds
        self.diagnostics, self.notes = initial.diagnostics, initial.notes.texts()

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
        data
            The subjects, who have no late entry, visits or recurrences.
        times
            The increasing times of the predictions. The last is the latest time that can be targeted.
        event_hazards, censoring_hazards
            Cumulative hazards [arm, subject, time], with arms as in `data.arms`; for several causes, a mapping from
            each cause to its own. They are linear between `times`. None means no censoring.
        propensity
            [arm, subject], or anything that `KnownPropensity` takes.
        cells
            As in `TMLE`.

        Returns
        -------
        Nuisances
            For `TMLE.target`.

        Examples
        --------
        >>> import numpy as np
        >>> import torchtmle as tt
        >>> data = tt.SurvivalData(tt.load_dataset("pbc"))
        >>> times = np.array([730, 1826])
        >>> steady = np.ones((2, len(data), 1)) * times / 6000
        >>> nuisances = tt.Nuisances.from_predictions(data, times, {1: steady, 2: steady / 6}, steady, propensity=0.5)
        >>> result = tt.TMLE().target(nuisances, tt.Risk(1826, causes=1))
        >>> result.summary()[["intervention", "scale", "estimate"]].round(2)
          intervention       scale  estimate
        0            0        mean      0.28
        1            1        mean      0.29
        2            1  difference      0.00
        3            1       ratio      1.02
        """
        return cls(supplied_fit(cohort_of(data), times, event_hazards, censoring_hazards, propensity, cells), data)

    @property
    def cells(self) -> pd.DataFrame:
        """The start and end of each cell. At an atom they are equal.

        Examples
        --------
        >>> import torchtmle as tt
        >>> nuisances = tt.TMLE().fit_nuisances(tt.SurvivalData(tt.load_dataset("pbc")), times=1826)
        >>> float(nuisances.cells["end"].max())
        1826.0
        """
        return pd.DataFrame({"start": self._initial.grid.start, "end": self._initial.grid.end})

    @property
    def models(self) -> dict[str, dict[str, list[Any]]]:
        """The fitted learners by outcome and name, with one for each fold, or one in all without cross-fitting.

        Examples
        --------
        >>> import torchtmle as tt
        >>> nuisances = tt.TMLE().fit_nuisances(tt.SurvivalData(tt.load_dataset("pbc")), times=1826)
        >>> list(nuisances.models)
        ['event 1', 'event 2', 'censoring', 'treatment']
        """
        candidates = {} if self._initial.models is None else self._initial.models.candidates
        return {outcome: {one.name: one.models for one in fitted} for outcome, fitted in candidates.items()}

    def predict(self, frame: pd.DataFrame, times: ArrayLike) -> np.ndarray:
        """Predict the untargeted cumulative incidence for new subjects. A recurrent cause has its mean count.

        Parameters
        ----------
        frame
            Their covariates, which are matched by name.
        times
            Times up to the last that the nuisances were fitted for.

        Returns
        -------
        numpy.ndarray
            [arm, subject, cause, time]. With imputations it is the mean of their predictions.

        Examples
        --------
        >>> import torchtmle as tt
        >>> nuisances = tt.TMLE().fit_nuisances(tt.SurvivalData(tt.load_dataset("pbc")), times=1826)
        >>> nuisances.predict(tt.load_dataset("pbc").head(5), [365, 730, 1826]).shape
        (2, 5, 2, 3)
        """
        each, times = (self._initial, *self._initial.imputations), np.atleast_1d(np.asarray(times, dtype=float))
        return np.mean([predict_risks(one, frame, times) for one in each], axis=0)

    def evaluate(self, data: SurvivalData) -> pd.DataFrame:
        """Score each hazard learner on fresh data.

        Parameters
        ----------
        data
            Subjects whom the learners have not seen, with the same columns.

        Returns
        -------
        pandas.DataFrame
            Each learner's loss. `excess` and its standard error are measured from the super learner's.

        Examples
        --------
        >>> import torchtmle as tt
        >>> scenario = tt.simulation.get_scenario("paper")
        >>> train, test = (scenario.as_data(scenario.sample(300, seed)) for seed in (0, 1))
        >>> list(tt.TMLE().fit_nuisances(train, 1.2).evaluate(test))
        ['outcome', 'learner', 'loss', 'se', 'excess', 'excess_se']
        """
        return fresh_losses(self._initial, cohort_of(data))

    def save(self, path: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Store the predictions with their data, for `torchtmle.load`. The file holds subject-level data.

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
        >>> nuisances = tt.TMLE().fit_nuisances(tt.SurvivalData(tt.load_dataset("pbc")), times=1826)
        >>> path = f"{tempfile.mkdtemp()}/nuisances.zip"
        >>> nuisances.save(path)
        >>> tt.TMLE().target(tt.load(path), tt.Risk(730)).converged
        True
        """
        write_archive(path, "nuisances", initial_to_content(initial_of(self)), overwrite)

    def __repr__(self) -> str:
        grid = self._initial.grid
        return f"Nuisances: {len(self.data):,} subjects, {len(grid)} cells up to time {grid.horizon:g}"


def initial_of(nuisances: Nuisances) -> InitialFit:
    """Return the record behind a `Nuisances`, with whatever the user has put in place of its predictions."""
    initial = nuisances._initial  # noqa: SLF001 (the one way in, which keeps the record out of the public interface)
    return replace(
        initial,
        cohort=initial.cohort if initial.source else cohort_of(nuisances.data),
        event_hazards=nuisances.event_hazards,
        censoring_hazards=nuisances.censoring_hazards,
        propensity=nuisances.propensity,
        diagnostics=nuisances.diagnostics,
        notes=Notes.from_content(initial.notes.to_content(), nuisances.notes),
    )


@own_precision()
def predict_risks(initial: InitialFit, frame: pd.DataFrame, times: np.ndarray) -> np.ndarray:
    """Predict the cumulative incidence [arm, subject, cause, time] from the baseline covariates in `frame`."""
    models, causes, cells = _models(initial), initial.cohort.causes, len(initial.grid)
    layout, (grid, on_grid) = models.layout, initial.refined(checked_times(times), initial.propensity.device)
    covariates = initial.propensity.new_tensor(layout.at_baseline(frame))
    increments = []
    for place, cause in enumerate(causes):
        fitted = [one for one in models.candidates[f"event {cause}"] if one.weight]
        own = torch.stack([one.weight * _average(one, layout, covariates, cells) for one in fitted]).sum(0).double()
        increments.append(to_hazards(own, initial.grid) if place < len(initial.cohort.terminal) else own)
    hazard = within_one(on_grid(torch.stack(increments, 2)), grid)
    for regression in initial.for_targets(checked_times(times), False, hazard.device).regressions:
        own = regression.cells[0].stop
        for arm, continued in enumerate(hazard if regression.first and own < len(grid) else []):
            continued[..., own:] = regression.continued(arm, covariates, continued[..., :own])
    return CellCurves(hazard, grid, causes).risks(times).cpu().numpy()


@own_precision()
def fresh_losses(initial: InitialFit, fresh: Cohort) -> pd.DataFrame:
    """Each hazard learner's loss on the rows of `fresh`, and its excess over the super learner's."""
    cohort, models, timeline = initial.cohort, _models(initial), initial.timeline
    if (fresh.arms, fresh.causes) != (cohort.arms, cohort.causes):
        raise DataError(f"The fresh data must have the arms {cohort.arms} and the causes {cohort.causes}.")
    risk_sets = RiskSets(
        cohort=replace(fresh, matrix=cohort.encoding.matrix(fresh.covariates)),
        timeline=Timeline.of(
            fresh, initial.grid.horizon if timeline.has_visits or fresh.recurrent else 0.0, timeline.starts
        ),
        grid=initial.grid,
        layout=models.layout,
        visit_times=timeline.visit_times,
        folds=np.zeros(len(fresh), dtype=int),
        rank=np.arange(len(fresh)),
        seed=0,
        device=initial.propensity.device,
        has_lags=False,
        clocks=dict(models.clocks),
    )
    rows = []
    for process in hazard_processes(risk_sets, models.libraries):
        sample, sampling = process.risk_set.sample, process.risk_set.sampling
        if not (fitted := [one for one in models.candidates.get(process.name, []) if one.models]):
            continue
        covariates, cells = sample.features[:, sample.layout.indicators :], len(sample.follow_up.grid)
        terms = [hazard_terms(_average(one, sample.layout, covariates, cells), sample) for one in fitted]
        ensemble = terms[0].mixed(terms, covariates.new_tensor([one.weight for one in fitted])).loss()
        losses = {one.name: own.loss() for one, own in zip(fitted, terms, strict=True)} | {ENSEMBLE: ensemble}
        for name, loss in losses.items():
            mean, se = sampling.mean_and_se(loss.cpu().numpy())
            rows.append((process.name, name, mean, se, *sampling.mean_and_se((loss - ensemble).cpu().numpy())))
    return pd.DataFrame(rows, columns=["outcome", "learner", "loss", "se", "excess", "excess_se"])


def _models(initial: InitialFit) -> Models:
    if initial.models is None:
        raise ConfigError("Loaded or supplied nuisances hold predictions, not models. Pickle them to keep models.")
    if initial.source is not None:
        raise ConfigError("Nuisances of strategies serve their own subjects. For new ones, fit those of the arms.")
    return initial.models


def _average(candidate: Candidate, layout: Layout, covariates: Tensor, cells: int) -> Tensor:
    """Average a candidate's predictions [arm, row, cell] over its folds."""
    return torch.stack([predict_by_arm(model, layout, covariates, cells) for model in candidate.models]).mean(0)
