"""Sequential regression, or iterated conditional expectations (docs/method.md, equation 19).

A window's hazards say what happens within it. What happens afterwards is M_k, the regression of the next window's
expected outcome Q_k+1 on the history at this window's start. The outcome has a column for each target that is carried
(survival/periods.py), so the cost does not grow with the number of cells ahead.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from torchtmle.compute.numerics import blocks, quotient, take_along_last
from torchtmle.data.history import rows_of
from torchtmle.data.sampling import Sampling
from torchtmle.learners.history_regression import FittedRegression, Outcomes
from torchtmle.nuisances.library import LATER_OUTCOMES, Library
from torchtmle.nuisances.super_learner import SuperLearner
from torchtmle.nuisances.tasks import LARGEST_INCREMENT, RegressionTask
from torchtmle.survival.grid import Grid
from torchtmle.survival.linear import over_causes
from torchtmle.survival.periods import Periods
from torchtmle.survival.timeline import cells_of_windows

# This many survivors are added to each comparison with them, so that all odds are finite.
_SLIVER = 1e-12


@dataclass(frozen=True, eq=False, kw_only=True)
class WindowFit:
    """The nuisances of the `subjects` who reach the window that begins at `start`.

    The first window has each subject under every branch of the regime. Later ones have the subject's own alone.

    Attributes
    ----------
    hazard
        [branch, row, cause, cell]: the cause-specific hazards in the window's cells.
    history, weight
        [row, column] and [row]: the history at the window's start, and the weight in the regression on it.
    later_outcome
        [branch, row, column]: M_k, the expected outcome of those who are free of events at the window's end.
    """

    start: float
    subjects: np.ndarray
    hazard: Tensor
    history: Tensor
    weight: Tensor
    later_outcome: Tensor | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Learning:
    """How each M_k is learnt: by a super learner of the `library`, with each subject's `cluster`.

    `folds` [split, subject] has the two splits of `crossed_folds`, which the windows use in turn.
    """

    library: Library
    cross_fit: bool
    ensemble: str
    folds: np.ndarray
    cluster: np.ndarray | None


@dataclass(frozen=True, eq=False, kw_only=True)
class SequentialRegression:
    """The windows of one regime, which `carrying` links by regressions from the last to the first.

    Attributes
    ----------
    branch
        [subject]: the branch of the regime that each subject follows.
    assigned
        [subject], for a strategy: the branch that it assigns.
    learning
        None for nuisances of earlier releases, whose windows have hazards up to the horizon in place of regressions.
    periods, learner_rows, first
        Once it is fitted: the targets that it carries, its rows in the table of learners, and the model of M_0.
    """

    grid: Grid
    windows: list[WindowFit]
    branch: np.ndarray
    learning: Learning | None
    assigned: np.ndarray | None = None
    periods: Periods | None = None
    learner_rows: list[dict[str, Any]] = field(default_factory=list)
    first: Regression | None = None

    @cached_property
    def cells(self) -> list[slice]:
        """The cells of each window."""
        return cells_of_windows(np.array([window.start for window in self.windows]), self.grid)

    def carrying(self, periods: Periods) -> SequentialRegression:
        """Fit the regressions for the outcome of these `periods`."""
        windows, rows, model = list[WindowFit](), list[dict[str, Any]](), None
        outcome = self.windows[0].weight.new_zeros(len(self.branch), periods.columns)
        for place, window in reversed(list(enumerate(self.windows))):
            cells = self.cells[place]
            hazard, own = window.hazard, cells.stop - cells.start
            if self.learning is None:
                ahead = slice(cells.stop, None)
                later_outcome = torch.stack([periods.expected(one[..., own:], ahead) for one in hazard])
            elif cells.stop == len(self.grid):
                later_outcome = periods.event_free(hazard.shape[1], outcome).expand(len(hazard), -1, -1)
            else:
                later_outcome, model, table = self._regress(self.learning, place, periods, outcome[window.subjects])
                rows += table
            windows.insert(0, replace(window, later_outcome=later_outcome.to(hazard.dtype)))
            if window is not self.windows[0]:
                outcome.zero_()[window.subjects] = periods.expected(hazard[0, ..., :own], cells, later_outcome[0])
        return replace(self, windows=windows, periods=periods, learner_rows=rows, first=model)

    def _regress(
        self, learning: Learning, place: int, periods: Periods, outcome: Tensor
    ) -> tuple[Tensor, Regression, list[dict[str, Any]]]:
        """Fit M_k, for the window k = `place`, to the next window's expected `outcome` [row, column].

        That outcome is 0 for those who do not reach the next window.
        """
        window, link, branch = (
            self.windows[place],
            self._link(periods, place),
            self.branch[self.windows[place].subjects],
        )
        own = window.hazard[0] if place else window.hazard[branch, np.arange(len(branch))]
        mean, model, table = Regression.fit(
            learning,
            place,
            window.subjects,
            regressors(window.history, own),
            branch=(branch, len(self.windows[0].hazard)),
            comparisons=(*link.comparisons(outcome), link.is_probability(outcome)),
            weights=window.weight * outcome.any(1),
        )
        if place:
            return link.outcome(mean)[None], model, table
        folds = torch.as_tensor(learning.folds[0][window.subjects], device=outcome.device)
        means = [model.predict(regressors(window.history, one), arm, folds) for arm, one in enumerate(window.hazard)]
        return torch.stack([link.outcome(one) for one in means]), model, table

    def _link(self, periods: Periods, place: int) -> Link:
        return Link(periods, int(np.append(periods.of_cell, len(periods))[self.cells[place].stop]))

    @cached_property
    def pooled_hazard(self) -> Tensor:
        """The mean hazard of those who follow each branch: [branch, cause, cell]. It is nowhere 0."""
        branches, means = len(self.windows[0].hazard), []
        for window, cells in zip(self.windows, self.cells, strict=True):
            branch = torch.as_tensor(self.branch[window.subjects], device=window.hazard.device)
            hazard = window.hazard[..., : cells.stop - cells.start].double().expand(branches, -1, -1, -1)
            share = (one_hot(branch, branches).T + 1e-9) * (window.weight + 1e-9)
            means.append(torch.einsum("bi,bijr->bjr", quotient(share, share.sum(1, keepdim=True)), hazard))
        return torch.cat(means, 2) + 1e-12

    def from_baseline(self) -> Tensor:
        """Return the hazards given the baseline covariates alone: [branch, subject, cause, cell].

        They are the first window's own, and after it those that give M_0.
        """
        first, own, periods = self.windows[0], self.cells[0].stop, self.periods
        if own == len(self.grid) or first.later_outcome is None or periods is None or self.learning is None:
            return first.hazard
        hazard, ahead = pad(first.hazard, (0, len(self.grid) - own)), slice(own, None)
        for continued, later_outcome, pooled in zip(hazard, first.later_outcome, self.pooled_hazard, strict=True):
            for rows in blocks(len(continued), continued[0].numel(), 2**16):
                continued[rows, :, own:] = periods.hazards(later_outcome[rows].double(), pooled[:, own:], ahead)
        return hazard.clamp_max_(LARGEST_INCREMENT)

    def continued(self, branch: int, history: Tensor, within: Tensor) -> Tensor:
        """Predict the hazards after the first window for new subjects, from their `history` and those `within` it."""
        assert self.first is not None and self.periods is not None
        outcome = self._link(self.periods, 0).outcome(self.first.predict(regressors(history, within), branch))
        ahead = slice(self.cells[0].stop, None)
        return self.periods.hazards(outcome, self.pooled_hazard[branch, :, ahead], ahead)

    def on(self, grid: Grid, on_grid: Callable[[Tensor], Tensor]) -> SequentialRegression:
        """Return the windows on another `grid`, to which `on_grid` maps hazards. They need to be linked again."""
        kept = [window for window in self.windows if window.start < grid.horizon or window is self.windows[0]]
        moved = replace(self, grid=grid, windows=kept, periods=None)
        windows = []
        for window, old, new in zip(kept, self.cells, moved.cells, strict=False):
            whole = on_grid(pad(window.hazard, (old.start, len(self.grid) - old.start - window.hazard.shape[3])))
            hazard = whole[..., new.start : new.stop if self.learning else None].contiguous()
            windows.append(replace(window, hazard=hazard, later_outcome=None))
        return replace(moved, windows=windows)

    def take(self, subjects: np.ndarray) -> SequentialRegression:
        """Return the predictions for some `subjects`, who may repeat."""
        windows = []
        for window in self.windows:
            rows, renumbered = rows_of(window.subjects, subjects)
            taken = {"hazard": window.hazard[:, rows], "history": window.history[rows], "weight": window.weight[rows]}
            later_outcome = None if window.later_outcome is None else window.later_outcome[:, rows]
            windows.append(WindowFit(start=window.start, subjects=renumbered, later_outcome=later_outcome, **taken))
        return replace(self, windows=windows, branch=self.branch[subjects], assigned=None)


@dataclass(frozen=True, eq=False)
class Link:
    """The link that keeps an expected outcome within range, for the `periods` from the `first` on.

    Each terminal cause in each period is compared with surviving that period, on the logit scale. A recurrent
    cause has a log link. Each comparison is an outcome of the regression.
    """

    periods: Periods
    first: int

    @property
    def _columns(self) -> slice:
        return slice(self.first * self.periods.causes, -1)

    def is_probability(self, like: Tensor) -> Tensor:
        """Whether each comparison has a logit link: [outcome, 1]."""
        return like.new_tensor(self.periods.is_probability[self._columns, None])

    def comparisons(self, outcome: Tensor) -> tuple[Tensor, Tensor]:
        """Return the events and the trials [outcome, row] of an `outcome` [row, column]. A count has one trial."""
        survivors = outcome[:, -1:].repeat(1, outcome.shape[1])
        self.periods.by_period(survivors).copy_(self.periods.surviving(outcome)[:, None, 1:])
        events = outcome[:, self._columns].T.contiguous()
        trials = events + survivors[:, self._columns].T + _SLIVER
        return events, torch.where(self.is_probability(events) > 0, trials, 1.0)

    def outcome(self, mean: Tensor) -> Tensor:
        """Return the expected outcome [row, column], from the `mean` [outcome, row] of a trial of each comparison."""
        periods = self.periods
        odds = torch.where(self.is_probability(mean) > 0, mean / (1 - mean).clamp_min(1e-14), mean)
        outcome = pad(pad(odds.T, (self._columns.start, 0)), (0, 1), value=1.0)
        terminal = periods.grid.terminal(periods.by_period(outcome))
        surviving = (1 + over_causes(terminal)).reciprocal().cumprod(1)
        terminal.mul_(surviving[:, None])
        outcome[:, -1] = surviving[:, -1]
        return outcome


@dataclass(frozen=True, eq=False)
class Regression:
    """One step of a sequential regression: each branch's `pooled` mean [outcome, branch], times a fitted factor.

    The factor is the weighted sum of the `models`'. `is_probability` [outcome, 1] is 1 for a logit link and 0 for a log
    link.
    """

    pooled: Tensor
    is_probability: Tensor
    models: list[tuple[float, FittedRegression]]

    @classmethod
    def fit(
        cls,
        learning: Learning,
        step: int,
        subjects: np.ndarray,
        values: Tensor,
        *,
        branch: tuple[np.ndarray, int],
        comparisons: tuple[Tensor, Tensor, Tensor],
        weights: Tensor,
    ) -> tuple[Tensor, Regression, list[dict[str, Any]]]:
        """Fit a super learner to the histories `values` [column, row] of some `subjects`, who have these `weights`.

        `branch` has each row's branch, and the number of branches. `comparisons` has the events and the trials
        [outcome, row], and `is_probability`. Returns the held-out mean of a trial [outcome, row], the model, and its
        rows for the table of learners.
        """
        split, dtype = learning.folds[step % len(learning.folds)], values.dtype
        folds, order = torch.as_tensor(split[subjects], device=values.device).sort(stable=True)
        arm, weights, is_probability = order.new_tensor(branch[0])[order], weights[order], comparisons[2]
        events, trials = (take_along_last(one, order) for one in comparisons[:2])
        # An arm with nobody left takes the mean of all arms together.
        in_branch = (one_hot(arm, branch[1]) + 1e-9) * weights[:, None]
        pooled = quotient(events @ in_branch, trials @ in_branch)
        mean = take_along_last(pooled, arm)
        outcomes = Outcomes(
            values=take_along_last(values, order),
            arm=arm,
            arms=branch[1],
            weights=weights.to(dtype),
            folds=folds,
            events=events.to(dtype),
            offset=(trials * mean).to(dtype),
            probability=(mean * is_probability).to(dtype),
        )
        cluster = None if learning.cluster is None else learning.cluster[subjects[order.cpu().numpy()]]
        task, sampling = RegressionTask(LATER_OUTCOMES, outcomes), Sampling(weights.cpu().numpy(), cluster)
        learner = SuperLearner(task, sampling, learning.cross_fit, learning.ensemble)
        factor, candidates, table = learner.fit(learning.library)
        model = cls(pooled, is_probability, [(one.weight, one.models[0]) for one in candidates if one.weight])
        return take_along_last(factor * mean, order.argsort()), model, table

    def predict(self, values: Tensor, branch: int, folds: Tensor | None = None) -> Tensor:
        """Predict the mean [outcome, row] under one branch, by the fits without the rows' `folds` or else by all."""
        mean, arm = self.pooled[:, branch, None], torch.full(values.shape[1:], branch, device=values.device)
        probability = mean * self.is_probability
        factors = [weight * model.predict(values, arm, probability, folds) for weight, model in self.models]
        return torch.stack(factors).sum(0) * mean


def regressors(history: Tensor, within: Tensor) -> Tensor:
    """Join the `history` and the window's log cumulative hazards, which carry what was learnt there: [column, row]."""
    return torch.cat([history.T, within.sum(2).clamp_min(1e-6).log().T.to(history.dtype)])


def crossed_folds(folds: np.ndarray, rank: np.ndarray, cluster: np.ndarray | None) -> np.ndarray:
    """Deal the subjects, or their clusters, into new folds in two ways: [split, subject].

    Each fold of a split has a part of every one of the hazards' `folds`, and of every fold of the other split.
    Cross-fitted predictions bear the noise of their fold, and they are the outcomes of the next regression. On the same
    folds, that regression would learn the noise, pass it to the fold left out, and amplify it from window to window.
    """
    order, count = np.lexsort([rank, folds]), folds.max() + 1
    place = np.empty_like(order)
    place[order] = np.arange(len(folds)) if cluster is None else pd.factorize(cluster[order])[0]
    return np.stack([place, place + place // count]) % count


def with_regressions(learners: pd.DataFrame, regressions: list[SequentialRegression]) -> pd.DataFrame:
    """Give the table of `learners` a row for each learner of the `regressions`, with summed losses and mean weights."""
    rows = [row for one in regressions for row in one.learner_rows]
    if not rows:
        return learners

    def joined(texts: pd.Series) -> str:
        return "; ".join(dict.fromkeys(filter(None, texts)))

    by_learner = pd.DataFrame(rows).groupby(["outcome", "learner"], sort=False, as_index=False)
    ways: dict[str, Any] = {"loss": lambda x: x.sum(min_count=1), "se": lambda x: np.sqrt((x**2).sum(min_count=1))}
    ways |= {"weight": "mean", "seconds": "sum", "error": joined, "note": joined, "weight_used": "mean"}
    pooled = by_learner.agg(ways | {"case_control": "any"})
    return pd.concat([learners[learners["outcome"] != LATER_OUTCOMES], pooled], ignore_index=True)
