"""A scenario whose truth is a fit: the user's own covariates, with outcomes drawn from the fitted nuisances."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchtmle.compute.numerics import blocks, quotient
from torchtmle.data.cohort import Cohort
from torchtmle.data.encoding import Encoding
from torchtmle.data.labels import factorize
from torchtmle.errors import ConfigError, check_count, suggests_keywords
from torchtmle.estimands.means import Risk
from torchtmle.estimands.question import Question
from torchtmle.learners import HazardLearner, HazardSample, KnownPropensity
from torchtmle.nuisances.initial import InitialFit
from torchtmle.simulation.truth import true_values
from torchtmle.survival.curves import CellCurves, to_increments, within_one
from torchtmle.survival.grid import Grid
from torchtmle.survival.times import checked_times


class FittedModel:
    """Samples, true nuisances and true values, as a `Scenario` gives them."""

    def __init__(self, initial: InitialFit, name: str, times: Any) -> None:
        cohort, self._grid = initial.cohort, initial.grid
        if cohort.enters_late or cohort.origin or initial.has_history:
            raise ConfigError(
                "from_fit draws whole lives from time 0, with baseline covariates alone. A fit with delayed entry, a "
                "landmark, visits, deviation or recurrences has no model from which to draw those. Write a Scenario of "
                "your own."
            )
        if taken := {"time", "event", "treatment"} & set(cohort.covariates):
            raise ConfigError(f"A sample has its own column {taken.pop()!r}. Rename that covariate, and fit again.")
        self.name, self.end, self._cohort = name, self._grid.horizon, cohort
        self.times = [self.end] if times is None else checked_times(times).tolist()
        self.covariates = dict.fromkeys(cohort.covariates)
        # In a sample 0 means censored, whatever it meant in the user's table.
        self.causes = ["event 0" if cause == 0 else cause for cause in cohort.causes]
        # Out of fold, equal covariates may have got different predictions. A truth must be a function of them.
        alike = pd.DataFrame(cohort.matrix).assign(everyone=0).groupby([*range(cohort.matrix.shape[1]), "everyone"])
        pattern = torch.tensor(alike.ngroup().to_numpy(), device="cpu")
        self._events = within_one(_averaged(initial.event_hazards, pattern), self._grid)
        self._censoring = _averaged(initial.censoring_hazards, pattern)
        self._propensity = _averaged(initial.propensity, pattern).numpy()

    def sample(self, n: int, seed: int = 0) -> pd.DataFrame:
        check_count("n", n)
        check_count("seed", seed, 0)
        cohort, generator = self._cohort, np.random.default_rng(seed)
        rows = generator.choice(len(cohort), n, p=cohort.weight / cohort.weight.sum())
        arm = _draw_category(self._propensity[:, rows].T, generator)
        hazards = self._events.numpy()[arm, rows]
        event_time, cell = _draw_time(hazards.sum(1), self._grid, generator)
        cause = _draw_category(hazards[np.arange(n), :, cell], generator)
        censoring_time = np.minimum(_draw_time(self._censoring.numpy()[arm, rows], self._grid, generator)[0], self.end)
        outcomes = {
            "time": np.minimum(event_time, censoring_time),
            "event": pd.Categorical.from_codes((cause + 1) * (event_time <= censoring_time), [0, *self.causes]),
            "treatment": pd.Categorical.from_codes(arm, cohort.arms),
        }
        return pd.DataFrame({**outcomes, **cohort.covariates.iloc[rows].reset_index(drop=True)})

    def true_learners(self) -> dict[str, Any]:
        events = zip(self.causes, self._events.unbind(2), strict=True)
        return {
            "event_learner": {cause: _Tabulated(self._cohort, self._grid, own) for cause, own in events},
            "censoring_learner": _Tabulated(self._cohort, self._grid, self._censoring),
            "propensity_learner": KnownPropensity(self._chances_of_arms),
        }

    @suggests_keywords
    def truth(
        self, estimands: Any = None, interventions: Any = None, *, subgroups: Any = None, among: Any = None
    ) -> pd.DataFrame:
        """The true mean of each target, exactly: an average over the rows of the fit."""
        cohort = replace(self._cohort, causes=self.causes, column_of={"treatment": "treatment"})
        question = Question(cohort, estimands or Risk(self.times), interventions, None, subgroups, among, self.end)
        if question.times.max() > self.end:
            raise ConfigError(f"The fit reaches time {self.end:g}, not {question.times.max():g}.")
        grid, parent, share = self._grid.refined(question.times)
        curves = (
            (arm, rows, CellCurves(hazards[rows][..., parent] * torch.from_numpy(share), grid, self.causes))
            for rows in blocks(len(cohort), self._events[0, 0].numel())
            for arm, hazards in enumerate(self._events)
        )
        return true_values(question, self._propensity, curves)

    def _chances_of_arms(self, covariates: pd.DataFrame) -> dict[Any, np.ndarray]:
        rows = _look_up(self._cohort.encoding.matrix(covariates), self._cohort.matrix)
        return dict(zip(self._cohort.arms, self._propensity[:, rows], strict=True))


class _Tabulated(HazardLearner):
    """The `hazard` [arm, subject, cell] of the subjects of `cohort`, found again by their covariates."""

    def __init__(self, cohort: Cohort, grid: Grid, hazard: Tensor) -> None:
        self.cohort, self.grid, self.hazard = cohort, grid, hazard

    def __sklearn_clone__(self) -> _Tabulated:
        return _Tabulated(self.cohort, self.grid, self.hazard)

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """What a result records of it, which must hold no subject's data."""
        return {"fit": self.cohort.fingerprint}

    def fit(self, sample: HazardSample) -> Self:
        self._layout, new = sample.layout, sample.follow_up.grid
        # [old cell, new cell]: the share of each old cell that has passed by the end of each new one.
        passed = quotient(new.end - self.grid.start[:, None], self.grid.width[:, None]).clip(0, 1)
        before_atom = ~new.is_atom & np.isin(new.end, new.end[new.is_atom])
        reached = np.where(before_atom, self.grid.end[:, None] < new.end, self.grid.end[:, None] <= new.end)
        self._shares = np.diff(np.where(self.grid.is_atom[:, None], reached, passed), axis=1, prepend=0.0)
        return self

    def predict(self, features: Tensor) -> Tensor:
        layout, encoding = self._layout, self._layout.encoding
        encoded = features[:, layout.indicators :].cpu().numpy()
        # A sample has its own encoding, and may lack a rare level. Subjects with such a level cannot be meant.
        possible = np.flatnonzero(_encodable(self.cohort.covariates, encoding))
        rows = possible[_look_up(encoded, encoding.matrix(self.cohort.covariates.iloc[possible]))]
        arms = np.array([self.cohort.arms.index(arm) for arm in layout.arms])[layout.arm(features).cpu().numpy()]
        return features.new_tensor(to_increments(self.hazard[arms, rows], self.grid).numpy() @ self._shares)


def _averaged(by_subject: Tensor, pattern: Tensor) -> Tensor:
    """[arm, subject, ...], with each subject's values replaced by the mean of those with the same `pattern`."""
    values, size = by_subject.cpu().double(), torch.bincount(pattern)
    totals = values.new_zeros(len(values), len(size), *values.shape[2:]).index_add_(1, pattern, values)
    return (totals / size.view(-1, *[1] * (values.ndim - 2)))[:, pattern]


def _encodable(covariates: pd.DataFrame, encoding: Encoding) -> np.ndarray:
    """[subject]: whether a subject has only levels, and gaps, that `encoding` has seen."""
    known = np.ones(len(covariates), dtype=bool)
    for source in {column.source for column in encoding.columns}:
        missing = covariates[source].isna().to_numpy()
        if source in encoding.levels:
            codes, labels = factorize(covariates[source])
            known &= missing | np.isin(codes, [labels.index(level) for level in encoding.levels[source]])
        if source not in encoding.incomplete:
            known &= ~missing
    return known


def _look_up(wanted: np.ndarray, table: np.ndarray) -> np.ndarray:
    """For each row of `wanted`, the number of an equal row of `table`."""
    place = {row.tobytes(): number for number, row in enumerate(table)}
    return np.array([place[row.tobytes()] for row in wanted])


def _draw_category(probabilities: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    """One for each row of `probabilities` [subject, category], which need not add to 1."""
    cumulative = probabilities.cumsum(1)
    return (generator.random((len(probabilities), 1)) * cumulative[:, -1:] > cumulative[:, :-1]).sum(1)


def _draw_time(hazard: np.ndarray, grid: Grid, generator: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """A time for each row of `hazard` [subject, cell], infinite if past the grid, and its cell."""
    increments = to_increments(torch.from_numpy(hazard), grid).numpy()
    cumulative, level = increments.cumsum(1), generator.exponential(size=len(hazard))
    cell, subject = (cumulative[:, :-1] < level[:, None]).sum(1), np.arange(len(hazard))
    left = quotient(cumulative[subject, cell] - level, increments[subject, cell])
    return np.where(left < 0, np.inf, grid.end[cell] - left.clip(0) * grid.width[cell]), cell
