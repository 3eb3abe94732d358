"""The TMLE of the mean of a path outcome, by sequential regression (docs/method.md, "Paths").

It steps backwards through the fit's own windows, with its histories, clever weights and regression learners. A window's
hazards cannot say what a path outcome accrues within it, so each step regresses that, plus what is expected after it,
on the history at its start. Then an intercept is fluctuated, with the clever weights in the loss.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchtmle.compute.numerics import quotient
from torchtmle.data.folds import assign_folds, canonical_order, inverse_order
from torchtmle.data.history import Rows
from torchtmle.estimands.paths import PathDistribution, PathMeans, WeightedPaths
from torchtmle.nuisances.first_stage import failure_text
from torchtmle.nuisances.initial import InitialFit
from torchtmle.nuisances.library import Library
from torchtmle.nuisances.sequential_regression import Learning, Regression, WindowFit, crossed_folds, regressors
from torchtmle.regimes.emulation import ADHERES
from torchtmle.survival.course import PathOutcome
from torchtmle.survival.features import recurrences_so_far
from torchtmle.targeting.weights import Weights
from torchtmle.targeting.window import Block, FirstWindow

# A fluctuation ends when its score is this small a share of the weights.
_SOLVED, _MOST_ROUNDS = 1e-11, 60


@dataclass(frozen=True, eq=False, kw_only=True)
class Checkpoint:
    """A `time` at which one step ends and the next begins, with the living `subjects` who are followed to it.

    `subjects` count within one clone. `clever_weight` is theirs just before that time, and 0 before an entry.
    `window` is the latest of the fit's windows, or None before the second.
    """

    time: float
    subjects: np.ndarray
    clever_weight: np.ndarray
    window: WindowFit | None


class PathFollowUp:
    """The checkpoints of one `clone` of the subjects: the starts of its later windows, and the target `times`."""

    def __init__(self, weights: Weights, number: int, blocks: list[Block], times: np.ndarray) -> None:
        initial, grid = weights.initial, weights.grid
        self.clone = clone = initial.cohort.clones[number]
        self.blocks, exits, status = blocks, initial.cohort.time[clone], initial.cohort.status[clone]
        self.death = np.where(status > 0, exits, np.inf)
        follows = (initial.cohort.arm[clone] == ADHERES) | (not initial.cohort.strategies)
        self.checkpoints = list[Checkpoint]()
        for window in initial.regressions[number].windows[1:] if initial.regressions else []:
            subjects = window.subjects[follows[window.subjects]]
            weight = weights.before_window(window.start, subjects + clone.start)[1].cpu().numpy()
            self.checkpoints.append(
                Checkpoint(time=window.start, subjects=subjects, clever_weight=weight, window=window)
            )
        self.followers, starts = np.flatnonzero(follows), list(self.checkpoints)
        died = np.flatnonzero(follows & (self.death <= grid.horizon))
        moments, waiting = [Rows(died, exits[died])], list[tuple[float, WindowFit | None]]()
        for time in np.setdiff1d(times, [one.time for one in starts]).tolist():
            latest = max((one for one in starts if one.time < time), key=lambda one: one.time, default=None)
            # Nothing happens in a gap between cells, so whoever reaches the last cell reaches this time.
            last = np.append(grid.origin, grid.end)[grid.passed(time)]
            if latest is not None and latest.time >= last:
                self.checkpoints.append(replace(latest, time=time))
                continue
            subjects = self.followers if latest is None else latest.subjects
            subjects = subjects[(exits[subjects] >= last) & (self.death[subjects] > time)]
            moments.append(Rows(subjects, np.full(len(subjects), last)))
            waiting.append((time, latest.window if latest else None))
        at_death, *at_times = self._clever_weights(weights, moments)
        self._weight_at_death = np.bincount(died, at_death, len(exits))
        for (time, fit), rows, weight in zip(waiting, moments[1:], at_times, strict=True):
            self.checkpoints.append(Checkpoint(time=time, subjects=rows.subject, clever_weight=weight, window=fit))
        self.checkpoints.sort(key=lambda one: one.time)

    def _clever_weights(self, weights: Weights, moments: list[Rows]) -> list[np.ndarray]:
        """Return W(t-) at each of several sets of `moments`."""
        subject = np.concatenate([one.subject for one in moments]) + self.clone.start
        rows, found = Rows(subject, np.concatenate([one.start for one in moments])), np.zeros(len(subject))
        for block in self.blocks:
            own = (subject >= block.subjects.start) & (subject < block.subjects.stop)
            found[own] = weights.just_before(block.subjects, rows[own]).cpu().numpy()
        return np.split(found, np.cumsum([len(one) for one in moments])[:-1])

    def complete(self, time: float) -> np.ndarray:
        """Return the clever weight [subject] of each path that is known up to death or to a checkpoint; else 0."""
        at = next(one for one in self.checkpoints if one.time == time)
        return self._weight_at_death * (self.death <= time) + np.bincount(
            at.subjects, at.clever_weight, len(self.death)
        )


@dataclass(frozen=True, eq=False)
class PathEstimates:
    """The means of a question's path outcomes `by_estimator`, and `notes` on whatever the learners reported."""

    by_estimator: dict[str, PathMeans]
    notes: list[str]


def estimate_paths(window: FirstWindow, weights: Weights, library: Library) -> PathEstimates:
    """Estimate the means of the question's path outcomes by IPW, which is the pilot, and by sequential regression."""
    question, cohort, initial = window.question, window.cohort, weights.initial
    follow_ups = [
        PathFollowUp(
            weights, number, [x for x in window.blocks if clone.start <= x.subjects.start < clone.stop], question.times
        )
        for number, clone in enumerate(cohort.clones)
    ]

    def complete(time: float) -> np.ndarray:
        return np.concatenate([one.complete(time) for one in follow_ups])

    pilots: list[PathDistribution] = [WeightedPaths(cohort, informs, complete) for informs in question.informs]
    targets = question.summaries.path_targets(cohort, pilots)
    ipw, learning, notes = targets.at_pilots, _learning(initial, library), list[str]()
    ends = np.cumsum([one.columns for _, one in targets.outcomes])
    value, influence = np.zeros((3, len(ipw.value))), np.zeros((3, *ipw.influence.shape))
    for follow_up in follow_ups:
        own = [k for k, (setting, _) in enumerate(targets.outcomes) if setting in follow_up.blocks[0].settings]
        columns = np.concatenate([np.arange(ends[k] - targets.outcomes[k][1].columns, ends[k]) for k in own])
        recursion = PathRecursion(initial, follow_up, [targets.outcomes[k] for k in own], learning)
        value[:, columns], influence[..., columns] = (one.cpu().numpy() for one in recursion.estimates())
        notes += recursion.notes
    by_estimator = {
        name: replace(ipw, value=value[place], influence=influence[place])
        for place, name in enumerate(["plugin", "aipw", "tmle"])
    }
    return PathEstimates(by_estimator | {"ipw": ipw}, list(dict.fromkeys(notes)))


def _learning(initial: InitialFit, library: Library) -> Learning:
    """Return how the steps are learnt: as the fit's own regressions are, whether or not it needed any."""
    cohort, config = initial.cohort, initial.config
    subjects = replace(cohort, strategies=()).take(np.arange(cohort.clones[0].stop))
    order = canonical_order(subjects)
    folds = assign_folds(subjects, config.get("folds", 5), order, config.get("seed", 0))[0]
    return Learning(
        library=library,
        cross_fit=config.get("cross_fit", True),
        ensemble=config.get("ensemble", "convex"),
        folds=crossed_folds(folds, inverse_order(order), subjects.cluster),
        cluster=subjects.cluster,
    )


class PathRecursion:
    """The sequential regression of some `wanted` outcomes, each with its setting, on one clone of the subjects.

    A target is one column of an outcome in one setting. Settings that share an outcome share its regressions, and each
    has its own fluctuation.
    """

    def __init__(
        self, initial: InitialFit, follow_up: PathFollowUp, wanted: list[tuple[int, PathOutcome]], learning: Learning
    ) -> None:
        self._initial, self._follow_up, self._learning, self.notes = initial, follow_up, learning, list[str]()
        blocks, clone, cohort = follow_up.blocks, follow_up.clone, initial.cohort
        self._weight = torch.cat([block.weight for block in blocks])
        # A clone follows its one strategy, which is its first arm.
        self._arms, self._arm = 1 if cohort.strategies else len(cohort.arms), cohort.arm[clone]
        self._outcomes = list(dict.fromkeys(outcome for _, outcome in wanted))
        first = dict(zip(self._outcomes, np.cumsum([0, *(one.columns for one in self._outcomes)]), strict=False))
        self._time = np.concatenate([np.full(one.columns, one.time) for one in self._outcomes])
        # [target]: its column among the outcomes, and its setting among the blocks'.
        self._column = np.concatenate([first[one] + np.arange(one.columns) for _, one in wanted])
        self._setting = np.searchsorted(blocks[0].settings, [at for at, one in wanted for _ in range(one.columns)])
        self._informs = torch.cat([block.own_intervention_weight for block in blocks])

    def estimates(self) -> tuple[Tensor, Tensor]:
        """Return the plug-in, AIPW and TMLE estimates [3, target], and their influence values [3, subject, target]."""
        follow_up, size = self._follow_up, len(self._weight)
        # What is expected after a step by the regressions, and by the targeted ones; and the sums of their residuals.
        expected = self._weight.new_zeros(size, len(self._time))
        targeted, *residuals = self._weight.new_zeros(3, size, len(self._column))
        ends = [one for one in follow_up.checkpoints if one.time <= self._time.max()]
        for place, end in reversed(list(enumerate(ends))):
            start = ends[place - 1] if place else None
            subjects, since = (start.subjects, start.time) if start else (follow_up.followers, -0.5)
            # The columns and the targets that can still accrue anything, and the column of each target among those.
            is_open = self._time > since
            columns, targets = np.flatnonzero(is_open), np.flatnonzero(is_open[self._column])
            column = (is_open.cumsum() - 1)[self._column[targets]]
            accrued, most = self._accrued(subjects, since, end.time)
            outcome = (accrued + expected[subjects[:, None], columns]) / most
            targeted_outcome = (accrued[:, column] + targeted[subjects[:, None], targets]) / most[column]
            clever_weight = self._weight.new_tensor(follow_up.complete(end.time)[subjects])
            predicted, under_each = self._regress(place, start, subjects, outcome, clever_weight)
            weights = self._informs[subjects][:, self._setting[targets]] * clever_weight[:, None]
            shift = _fluctuation(predicted[:, column], targeted_outcome, weights * self._weight[subjects, None])
            fluctuated = (predicted[:, column].logit(1e-12) + shift).sigmoid()
            errors = (outcome - predicted)[:, column], targeted_outcome - fluctuated
            for total, error in zip(residuals, errors, strict=True):
                total[subjects[:, None], targets] += weights * error * most[column]
            expected.zero_()[subjects[:, None], columns] = predicted * most
            targeted.zero_()[subjects[:, None], targets] = fluctuated * most[column]
        population = torch.cat([block.population_weight for block in follow_up.blocks], 2)[:, : self._arms]
        population, initial = population[self._setting].permute(1, 2, 0), under_each[..., column]
        plug_in, substituted = (
            (population * one).sum(0) * most[column] for one in (initial, (initial.logit(1e-12) + shift).sigmoid())
        )
        terms = torch.stack([plug_in, plug_in + residuals[0], substituted + residuals[1]])
        means = self._weight @ terms
        return torch.stack([*means[:2], self._weight @ substituted]), terms - population.sum(0) * means[:, None]

    def _accrued(self, subjects: np.ndarray, since: float, until: float) -> tuple[Tensor, Tensor]:
        """Return what the `subjects` accrue in one step [subject, open column], and the most that is left to accrue."""
        rows, outcomes = subjects + self._follow_up.clone.start, [one for one in self._outcomes if one.time > since]
        accrued = np.hstack([one.accrued(until, rows) - one.accrued(since, rows) for one in outcomes])
        most = np.concatenate([np.full(one.columns, one.most_after(since)) for one in outcomes])
        return self._weight.new_tensor(accrued), self._weight.new_tensor(most).clamp_min(1e-100)

    def _regress(
        self, place: int, start: Checkpoint | None, subjects: np.ndarray, outcome: Tensor, clever_weight: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Regress one step's `outcome` [row, column], from 0 to 1, on the history of the `subjects` at its `start`.

        Returns the held-out predictions, and in the first step also those under each arm [arm, subject, column].
        Those whose step is complete are weighted for the ones who were censored within it.
        """
        cohort, clone, arm = self._initial.cohort, self._follow_up.clone, self._arm[subjects]
        before = clever_weight.new_tensor(start.clever_weight if start else 0.0)
        ratio = torch.where(before > 0, quotient(clever_weight, before), clever_weight.sign())
        if start is None and not cohort.enters_late:
            propensity = self._initial.propensity.to(ratio)[arm, subjects + clone.start]
            ratio = (clever_weight * propensity).maximum(ratio)
        if not ratio.any():
            return torch.zeros_like(outcome), outcome.new_zeros(self._arms, len(self._weight), outcome.shape[1])
        predicted, model, table = Regression.fit(
            self._learning,
            place,
            subjects,
            self._features(start, subjects, arm),
            branch=(arm, self._arms),
            comparisons=(outcome.clamp(0, 1).T, torch.ones_like(outcome.T), torch.ones_like(outcome.T[:, :1])),
            weights=ratio * ratio.new_tensor(cohort.weight[subjects + clone.start]),
        )
        for row in table:
            if row["error"] or row["note"]:
                failure = partial(failure_text, "the course", row["learner"])
                self.notes.append(
                    failure(row["error"]) if row["error"] else f"The course, {row['learner']}: {row['note']}."
                )
        if start is not None:
            return predicted.T, predicted.T
        everyone, folds = np.arange(len(self._weight)), outcome.new_tensor(self._learning.folds[0], dtype=torch.long)
        under_each = torch.stack(
            [model.predict(self._features(None, everyone, one), one, folds).T for one in range(self._arms)]
        )
        return under_each[arm, subjects], under_each

    def _features(self, start: Checkpoint | None, subjects: np.ndarray, arm: np.ndarray | int) -> Tensor:
        """Return the history at the `start` of a step, and the fitted hazards after it: [feature, row]."""
        initial, rows = self._initial, subjects + self._follow_up.clone.start
        if start is not None and start.window is not None:
            places = np.searchsorted(start.window.subjects, subjects)
            history, hazard = start.window.history[places], start.window.hazard[0, places]
        else:
            hazard, history = initial.event_hazards[arm, rows], initial.event_hazards.new_zeros(len(rows), 0)
            regression = initial.regressions[rows[0] // len(self._weight)] if initial.regressions else None
            history = history if regression is None else regression.windows[0].history[subjects]
        if start is not None and not (start.window and start.window.start == start.time and history.shape[1]):
            so_far = recurrences_so_far(initial.cohort, Rows(rows, np.full(len(rows), start.time)))
            history = torch.cat([history, history.new_tensor(so_far)], 1)
        return regressors(history, hazard).to(self._weight.device)


def _fluctuation(predicted: Tensor, outcome: Tensor, weights: Tensor) -> Tensor:
    """Find the shift [column] of the logit that gives the `predicted` [row, column] the `outcome`'s weighted mean."""
    logit, shift, total = predicted.logit(1e-12), predicted.new_zeros(predicted.shape[1]), weights.sum(0)
    for _ in range(_MOST_ROUNDS):
        mean = (logit + shift).sigmoid()
        score = (weights * (outcome - mean)).sum(0)
        if (score.abs() <= _SOLVED * total).all():
            break
        shift += quotient(score, (weights * mean * (1 - mean)).sum(0)).clamp(-1, 1)
    return shift
