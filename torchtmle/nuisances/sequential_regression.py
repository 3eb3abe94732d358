"""Sequential regression, or iterated conditional expectations, for time-varying covariates (docs/method.md, equation
19).

A window's own hazards say what happens within it. What happens afterwards is M_k, the regression of the next window's
curves on the history at this window's start. M_k is fitted as hazards, so that one regression serves every target and
its curves are monotone and within range. Its pseudo-outcome is a subject's expected events and exposure from the next
window on, and its loss is Poisson's.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchtmle.compute.numerics import quotient, take_along_last
from torchtmle.data.sampling import Sampling
from torchtmle.learners.history_regression import LogLinear, Outcomes
from torchtmle.nuisances.library import LATER_OUTCOMES
from torchtmle.nuisances.super_learner import Candidate
from torchtmle.nuisances.tasks import LARGEST_INCREMENT, RegressionTask
from torchtmle.regimes.emulation import Clone, Regime
from torchtmle.survival.curves import within_one
from torchtmle.survival.grid import Grid
from torchtmle.survival.linear import PlainCurves
from torchtmle.survival.risk_sets import RiskSets

# What is known now says most about the near future, so the pieces of time end at these shares of the horizon ahead.
_PIECES = (1 / 16, 1 / 8, 1 / 4, 1 / 2, 3 / 4)
# Fits a library to a task, as `SuperLearner.fit` does.
Learn = Callable[[RegressionTask, Sampling], tuple[Tensor, list[Candidate], list[dict[str, Any]]]]


@dataclass(frozen=True, eq=False)
class PseudoOutcome:
    """The expected `events` [row, cause, cell] and `exposure` [row, cell] that some subjects' curves imply."""

    events: Tensor
    exposure: Tensor

    @classmethod
    def of(cls, hazard: Tensor, grid: Grid) -> PseudoOutcome:
        curves = PlainCurves.of(hazard, grid)
        return cls(curves.incidence_increments(), curves.exposure)

    @classmethod
    def zeros(cls, rows: int, causes: int, cells: int, like: Tensor) -> PseudoOutcome:
        return cls(like.new_zeros(rows, causes, cells), like.new_zeros(rows, cells))

    def __getitem__(self, rows: Tensor | np.ndarray | slice) -> PseudoOutcome:
        return PseudoOutcome(self.events[rows], self.exposure[rows])

    def __setitem__(self, rows: np.ndarray | slice, other: PseudoOutcome) -> None:
        self.events[rows], self.exposure[rows] = other.events, other.exposure


@dataclass(frozen=True, eq=False)
class Regression:
    """A fitted M_k: each arm's `pooled` hazard [arm, cause, cell], times a factor for each cause and `piece` of time.

    The factor is the weighted sum of the `models`, which have a fit without each of the `folds`, or a single one.
    """

    pooled: Tensor
    piece: Tensor
    models: list[tuple[float, LogLinear]]
    folds: Tensor

    def predict(self, values: Tensor, arm: Tensor, folds: Tensor | None = None) -> Tensor:
        """Predict the hazards [row, cause, cell] from `regressors`. A row in no held-out fold gets the mean fit."""
        factor = torch.stack([weight * model.predict(values, arm) for weight, model in self.models]).sum(0)
        share = values.new_ones(len(factor), len(values))
        if folds is not None and len(factor) > 1:
            share = (folds == self.folds[:, None]) + share * ~torch.isin(folds, self.folds)
        factor = (factor * (share / share.sum(0))[:, None]).sum(0).T.unflatten(1, (self.pooled.shape[1], -1))
        return take_along_last(factor, self.piece).mul_(self.pooled.index_select(0, arm)).clamp_max_(LARGEST_INCREMENT)


def regressors(covariates: Tensor, within: Tensor) -> Tensor:
    """Join the `covariates` and the window's own log cumulative hazards, which carry what the super learner found."""
    return torch.cat([covariates, within.sum(2).double().clamp_min(1e-6).log()], 1)


def _crossed(folds: np.ndarray, rank: np.ndarray) -> np.ndarray:
    """Deal the subjects into as many new folds, each with an equal part of every one of the old `folds`.

    Cross-fitted hazards bear the noise of their fold, and so do the outcomes. On the same folds, a regression would
    extrapolate that noise to the one left out, and amplify it from window to window.
    """
    crossed = np.empty_like(folds)
    crossed[np.lexsort([rank, folds])] = np.arange(len(folds)) % (folds.max() + 1)
    return crossed


class SequentialRegression:
    """The regressions of one regime, from the last window to the first.

    Attributes
    ----------
    learner_rows
        The rows of every regression, for the table of learners.
    first
        The first window's regression, if it has one.
    """

    def __init__(
        self, regime: Regime, risk_sets: RiskSets, grid: Grid, censoring_at_visits: Tensor, learn: Learn
    ) -> None:
        self._regime, self._risk_sets, self._learn = regime, risk_sets, learn
        self._cohort, self._timeline, self._grid = regime.cohort, regime.timeline, grid
        self._censoring_at_visits = censoring_at_visits
        self.learner_rows: list[dict[str, Any]] = []
        self.first: Regression | None = None

    @cached_property
    def _folds(self) -> Tensor:
        return torch.as_tensor(_crossed(self._risk_sets.folds, self._risk_sets.rank), device=self._risk_sets.device)

    @cached_property
    def _history(self) -> Tensor:
        """H_k for each row of the windows: [row, column]. A strategy's arm at the start of the window is part of it."""
        risk_sets, rows = self._risk_sets, self._timeline.windows
        history = torch.as_tensor(risk_sets.event_layout.covariates(risk_sets.cohort, rows), device=risk_sets.device)
        if not isinstance(self._regime, Clone):
            return history
        return risk_sets.layout.features(torch.as_tensor(self._regime.arms(rows)[0]), history)

    @cached_property
    def _weights(self) -> Tensor:
        """The weight of each row of the windows in the regression.

        Those who go on past a visit within a window stand for the ones who are censored there, and so have an inverse
        probability of censoring weight.
        """
        visits, windows = self._timeline.visits, self._timeline.windows
        hazard = self._censoring_at_visits.cpu().numpy()[self._regime.branch[visits.subject], np.arange(len(visits))]
        row = windows.latest(visits.subject, visits.start)
        within = np.bincount(row, hazard * (visits.start > windows.start[row]), len(windows))
        inverse = np.exp(within.clip(max=-np.log(self._risk_sets.cohort.default_bound)))
        return torch.as_tensor(self._cohort.weight[windows.subject] * inverse, device=self._risk_sets.device)

    def run(self, within: list[Tensor]) -> tuple[Tensor, list[Tensor]]:
        """Return the hazards from baseline and from each later window, as in `InitialFit`.

        `within` has each window's hazards in its own cells, [branch, subject, cause, cell], and is used up.
        """
        edges, hazard = self._timeline.first_cells(self._grid), within.pop()
        later: list[Tensor] = []
        for window in reversed(range(len(within))):
            next_hazard, hazard = hazard[0], within.pop()
            later.insert(0, torch.nn.functional.pad(next_hazard, (edges[window + 1], 0)))
            if edges[window + 1] < len(self._grid):
                hazard = self._continued(window, hazard, next_hazard)
        return hazard, later

    def _continued(self, window: int, within: Tensor, next_hazard: Tensor) -> Tensor:
        """Fit M_k, and append its hazards to the window's own. Later windows have each subject's own arm alone."""
        timeline, branches = self._timeline, len(self._censoring_at_visits)
        rows, following = (
            np.flatnonzero(timeline.windows.start == timeline.starts[window]),
            timeline.subjects(window + 1),
        )
        covariates, folds = self._history[rows], self._folds[timeline.subjects(window)]
        arm = folds.new_tensor(self._regime.branch[timeline.subjects(window)])
        own = within[0] if window else within[arm, torch.arange(len(arm), device=arm.device)]
        entered = self._cohort.has_entered(timeline.starts[window + 1])[following]
        goes_on = np.searchsorted(timeline.subjects(window), following[entered])
        grid = self._grid.from_cell(len(self._grid) - next_hazard.shape[2])
        outcome = PseudoOutcome.of(within_one(next_hazard[entered].double(), grid), grid)

        weights = self._weights[rows[goes_on]]
        # An arm with nobody left takes the hazard of all arms together.
        in_arm = (torch.nn.functional.one_hot(arm[goes_on], branches).T + 1e-9) * weights
        pooled = quotient(torch.tensordot(in_arm, outcome.events, 1), (in_arm @ outcome.exposure)[:, None])
        piece = self._pieces(window, grid).to(arm.device)
        in_piece = torch.nn.functional.one_hot(piece).double()
        outcomes = Outcomes(
            values=regressors(covariates, own)[goes_on],
            arm=arm[goes_on],
            arms=branches,
            weights=weights,
            folds=folds[goes_on],
            events=(outcome.events @ in_piece).flatten(1).T.contiguous(),
            offset=((outcome.exposure[:, None] * pooled[arm[goes_on]]) @ in_piece).flatten(1).T.contiguous(),
        )
        subject, cluster = following[entered], self._cohort.cluster
        sampling = Sampling(weights.cpu().numpy(), subject if cluster is None else cluster[subject])
        _, candidates, table = self._learn(RegressionTask(LATER_OUTCOMES, outcomes), sampling)
        self.learner_rows += table
        models = [(one.weight, one.models[0]) for one in candidates if one.weight]
        regression = Regression(pooled, piece, models, outcomes.folds.unique())

        if window == 0:
            self.first = regression
        held = [(own, arm)] if window else [(one, torch.full_like(arm, code)) for code, one in enumerate(within)]
        after = [regression.predict(regressors(covariates, one), arms, folds) for one, arms in held]
        return torch.cat([torch.stack([one for one, _ in held]), torch.stack(after).to(own.dtype)], 3)

    def _pieces(self, window: int, grid: Grid) -> Tensor:
        """Number the piece of time of each cell. Pieces end where windows do, and the next window is one by itself."""
        starts = self._timeline.starts[window + 1 :]
        ahead = starts[0] + np.array([0, *_PIECES]) * (grid.horizon - grid.origin)
        ends = np.append(starts, np.inf)[np.searchsorted(starts, ahead + 1e-9 * grid.horizon)]
        return torch.as_tensor(np.unique(np.searchsorted(ends, grid.end), return_inverse=True)[1])


def pooled_rows(rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Pool the regressions into one row for each learner, with summed losses and seconds, and mean weights."""
    if not rows:
        return []

    def joined(texts: pd.Series) -> str:
        return "; ".join(dict.fromkeys(filter(None, texts)))

    by_learner = pd.DataFrame(rows).groupby(["outcome", "learner"], sort=False, as_index=False)
    ways: dict[str, Any] = {"loss": lambda x: x.sum(min_count=1), "se": lambda x: np.sqrt((x**2).sum(min_count=1))}
    ways |= {"weight": "mean", "seconds": "sum", "error": joined, "note": joined, "weight_used": "mean"}
    return by_learner.agg(ways | {"case_control": "any"}).to_dict("records")
