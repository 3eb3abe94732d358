"""Informative censoring: the risk if the event's hazard is delta times as high after it (docs/method.md, equation 17).

With censoring as one more cause, that is a function of each subject's hazards like any other estimand, so the same
autograd gives its influence function.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby

import numpy as np
import torch
from scipy.special import expit
from sklearn.linear_model import LogisticRegression
from torch import Tensor

from torchtmle.compute.numerics import blocks, take_along_last
from torchtmle.data.cohort import Cohort
from torchtmle.nuisances.initial import InitialFit
from torchtmle.survival.curves import CellCurves, within_one
from torchtmle.survival.follow_up import FollowUp, WeightedFollowUp
from torchtmle.survival.grid import Grid, quantile_positions
from torchtmle.targeting.influence import martingale_term
from torchtmle.targeting.problem import Problem
from torchtmle.targeting.recursion import LaterWindow, Recursion
from torchtmle.targeting.weights import Weights

_CENSORED_PER_PIECE, _MOST_PIECES = 20, 16


def risk_with_delta(
    hazard: Tensor, grid: Grid, counted: list[int], time: float, deltas: np.ndarray, landmark: float = 0.0
) -> Tensor:
    """Return the cumulative incidence [subject, delta] of the `counted` causes by `time`, under each delta.

    `hazard` [subject, cause + 1, cell] ends with that of censoring, as a competing cause. Up to any `landmark`, delta
    is 1.
    """
    curves, cells = CellCurves(hazard, grid, range(hazard.shape[1])), int(grid.passed(time))
    observed = curves.incidence_increments[:, counted, :cells].sum((1, 2))[:, None]
    finite = hazard.new_tensor(np.where(np.isinf(deltas), 1.0, deltas))
    earlier = int(grid.passed(landmark)) if landmark else 0
    # Cells are taken one by one, and unbinding them first keeps each step's derivative small.
    own, events = hazard[:, counted].sum(1)[..., None].unbind(1), hazard[:, :-1].sum(1)[..., None].unbind(1)
    censoring, censored = hazard[:, -1, :, None].unbind(1), curves.incidence_increments[:, -1, :, None].unbind(1)
    entering = curves.entering[..., None].unbind(1)
    # Among the censored: the probability of being free of events, and of having had a counted one.
    free = later = spared_early = hazard.new_zeros(len(hazard), len(deltas))
    for cell in range(cells):
        delta = finite if cell >= earlier else torch.ones_like(finite)
        if cell == earlier:
            spared_early = curves.incidence_increments[:, -1, :earlier].sum(1, keepdim=True) - free - later
        if grid.is_atom[cell]:
            # The probability x becomes 1 - (1 - x)^delta. Events come before censoring.
            spared = (1 - own[cell]).clamp_min(1e-12)
            later = later + free * (1 - spared**delta)
            free = free * spared ** (delta - 1) * (1 - events[cell]) + censored[cell]
            continue
        # Before censoring a subject leaves at the rate `before`, and after it at the rate `after`.
        before, after = events[cell] + censoring[cell], events[cell] + (delta - 1) * own[cell]
        gap = (before - after).abs()
        newly_free = entering[cell] * censoring[cell] * (-before.minimum(after)).exp() * _mean_decay(gap)
        leaving = free * -(-after).expm1() + censored[cell] - newly_free
        later = later + leaving * delta * own[cell] / (after + 1e-12)
        free = free * (-after).exp() + newly_free
    # An infinite hazard gives the event to everyone who is censored before the time, and free of events when it acts.
    all_of_them = curves.incidence_increments[:, -1] @ hazard.new_tensor(grid.start < time)[:, None] - spared_early
    return observed + torch.where(torch.as_tensor(np.isinf(deltas), device=hazard.device), all_of_them, later)


def _mean_decay(rate: Tensor) -> Tensor:
    return -(-rate - 1e-10).expm1() / (rate + 1e-10)


def risk_shifts(
    problem: Problem, status: int, time: float, deltas: np.ndarray, settings: list[int]
) -> tuple[np.ndarray, np.ndarray]:
    """Return how far each delta moves the risk from its value at 1 [setting, delta], and the influence values.

    It is the one-step (AIPW) estimate at the problem's hazards: the sum over the windows of the shift among those who
    are censored in each. `status` is j + 1 for the j-th cause, or 0 for any.
    """
    cohort, question, like = problem.cohort, problem.question, problem.blocks[0].weight
    landmark = question.estimand_set.landmark
    counted = list(range(len(cohort.terminal))) if status == 0 else [status - 1]
    group, intervention = np.divmod(settings, len(question.interventions))
    by_arm = like.new_tensor(question.population_weight[group, None] * question.assignment[intervention])
    population_weight = by_arm.sum(1).T[..., None]
    intervention_weight = like.new_tensor(question.informs[settings].T)[..., None]
    # [subject, setting, delta]. The later windows' own shifts are kept apart.
    terms, later_shifts = like.new_zeros(2, len(cohort), len(settings), len(deltas))
    dropping = replace(problem.weights, initial=only_drop_out(problem.initial))
    for start, end, first_cell, parts in _windows(problem, settings):
        censoring = _Censoring(problem, dropping, start, end, first_cell)
        psi = partial(_shift, censoring.grid, counted, time, deltas, landmark)
        for part in parts:
            subjects, (hazard, residual) = part.subjects, censoring.as_a_cause(part)
            values = psi(hazard.flatten(0, 1))[0].unflatten(0, hazard.shape[:2])
            staying, reached = censoring.at_start(subjects)
            martingale = martingale_term(psi, part.own(hazard), residual) * staying[:, None]
            terms[subjects] += intervention_weight[subjects] * martingale[:, None]
            if start:
                later_shifts[subjects] += intervention_weight[subjects] * (values[0] * reached[:, None])[:, None]
            else:
                terms[subjects] += torch.einsum("sai,aid->isd", by_arm[..., subjects], values)
    share, inverse = like.new_tensor(cohort.weight / len(cohort)), like.new_tensor(problem.weights.of_treatment())
    # The later shifts are weighted by the propensity alone. Centring them keeps the weights' own noise out.
    terms += later_shifts - (intervention_weight * inverse[:, None, None] - population_weight) * torch.tensordot(
        share, later_shifts, 1
    )
    shift = torch.tensordot(share, terms, 1)
    value, influence = shift.cpu().numpy(), cohort.per_subject((terms - population_weight * shift).cpu().numpy())
    if not landmark:
        return value, influence
    found, last = problem.evaluate(), np.array(settings) - question.settings
    surviving = (found.estimate + found.score)[last, None]
    return value / surviving, (influence - value / surviving * found.influence[:, last, None]) / surviving


@dataclass(frozen=True, eq=False)
class _Part:
    """Some `subjects` of one window, in all cells from its start to the horizon. The fields are as in `Block`.

    In a later window the axis of arms holds each subject's own alone. `clever_weight` is under the own arm.
    """

    subjects: np.ndarray
    arm: Tensor
    hazard: Tensor
    weighted: WeightedFollowUp
    clever_weight: Tensor

    def own(self, by_arm: Tensor) -> Tensor:
        return by_arm[self.arm, torch.arange(len(self.arm), device=self.arm.device)]


def _windows(problem: Problem, settings: list[int]) -> Iterator[tuple[float, float, int, list[_Part]]]:
    """Yield the start, the end, the first cell and the parts of each window that informs the `settings`."""
    everyone = np.arange(len(problem.cohort))
    for end, group in groupby(problem.window.blocks, key=lambda block: block.end):
        chosen = [block for block in group if np.isin(block.settings, settings).any()]
        parts = [
            _Part(everyone[x.subjects], x.arm, x.hazard, x.weighted_follow_up(), x.own(x.clever_weight)) for x in chosen
        ]
        yield 0.0, end, 0, parts
    for recursion in problem.recursions:
        for window, _, carried in (
            recursion.backwards() if np.isin(recursion.blocks[0].settings, settings).any() else []
        ):
            if window is not None and window.cells.start < len(problem.grid):
                rows = blocks(len(window.subjects), len(problem.grid))
                yield (
                    window.start,
                    window.end,
                    window.cells.start,
                    [_later_part(problem, recursion, window, x, carried) for x in rows],
                )


def _later_part(problem: Problem, recursion: Recursion, window: LaterWindow, rows: slice, carried: Tensor) -> _Part:
    own, ahead, within = window.subjects[rows], slice(window.cells.stop, None), window.hazard[rows].double()
    subjects, after = own + recursion.clone.start, recursion.pooled_hazard[recursion.branch[own]][..., ahead]
    after = recursion.periods.hazards(window.later_outcome[rows].double(), after, ahead)
    held = np.arange(within.shape[2] + after.shape[2]).clip(max=within.shape[2])
    clever_weight = take_along_last(problem.weights.in_later_window(subjects, window.cells, window.end)[1], held)
    weighted = recursion.follow_up(own, window.cells, after, carried[own])
    return _Part(subjects, recursion.branch[own] * 0, torch.cat([within, after], 2)[None], weighted, clever_weight)


def _shift(
    grid: Grid, counted: list[int], time: float, deltas: np.ndarray, landmark: float, hazard: Tensor
) -> tuple[Tensor, Tensor]:
    risks = risk_with_delta(hazard, grid, counted, time, np.append(1.0, deltas), landmark)
    # W over this exposure is 1 / (pi S G phi), as it should be, and bounded just as in the ordinary estimate.
    return risks[:, 1:] - risks[:, :1], CellCurves(hazard[:, :-1].detach(), grid, range(hazard.shape[1] - 1)).exposure


class _Censoring:
    """Drop-out and deviation within one window. Its `grid` has one more atom before each cell that follows a visit.

    `weights` hold the hazards of that censoring alone. The planned end of follow-up stays in the problem's W.
    """

    def __init__(self, problem: Problem, weights: Weights, start: float, end: float, first_cell: int) -> None:
        self.problem, self.weights, self._start, self._first_cell = problem, weights, start, first_cell
        cohort, timeline, grid = problem.cohort, problem.initial.timeline, problem.grid.part(slice(first_cell, None))
        subject, time = timeline.visits.subject, timeline.visits.start
        at_visits = weights.initial.censoring_at_visits.cpu().numpy()
        self._follow_up, self._own_cells = FollowUp.of(cohort, grid, problem.device), int(grid.passed(end))
        shifted = is_shifted(cohort)
        inside = (time >= start) & (time < end) & (time > cohort.origin)
        is_residual = inside & (cohort.entry[subject] < time)
        probability = -np.expm1(-weights.initial.own_censoring_at_visits())
        # [arm, visit] and [visit]
        self._at_visits = problem.weights.propensity.new_tensor(at_visits * inside)
        self._residual = self._at_visits.new_tensor(
            ((time == cohort.time[subject]) * shifted[subject] - probability) * is_residual
        )
        self._between = self._at_visits.new_tensor(~timeline.censored_at_visit(cohort) & shifted)
        cells = problem.weights.first_cells[inside & (probability != 0)] - first_cell
        self._cells = np.unique(cells[cells < len(grid)])
        atoms = np.append(start, grid.end)[self._cells].clip(start)
        self.grid = replace(
            grid,
            start=np.insert(grid.start, self._cells, atoms),
            end=np.insert(grid.end, self._cells, atoms),
            recurrent=0,
        )
        self._order = np.insert(np.arange(len(grid)), self._cells, len(grid) + np.arange(len(self._cells)))

    def as_a_cause(self, part: _Part) -> tuple[Tensor, Tensor]:
        """Return the hazards [arm, subject, cause, cell] and weighted residuals, with censoring as a last cause."""
        weights, subjects, cells = self.weights, part.subjects, self._first_cell + self._cells
        clever_weight, follow_up = part.clever_weight, self._follow_up[subjects]
        hazard = within_one(part.hazard.double(), follow_up.grid)
        hazard, residual = map(follow_up.grid.terminal, (hazard, part.weighted.residual(part.own(hazard))))
        is_within = torch.arange(hazard.shape[3], device=hazard.device) < self._own_cells
        between = self._held(weights.censoring(subjects), subjects)[..., self._first_cell :].double() * is_within
        # At an atom events come first.
        is_atom = torch.as_tensor(follow_up.grid.is_atom, device=hazard.device)
        between = torch.where(is_atom, between * (1 - hazard.sum(2)).clamp_min(0), between)
        censored = replace(
            follow_up, status=(follow_up.status == 0) * self._between[subjects], recurrences=None
        ).events(1)[:, 0]
        unexplained = (censored - follow_up.exposure() * part.own(between)) * is_within * clever_weight
        at_visits = -(-self._held(weights.by_cell(self._at_visits, subjects), subjects)[..., cells]).expm1()
        # W of the cell after a visit has that visit's factor, which the visit itself must not have.
        before_visit = clever_weight[:, self._cells] * (1 - part.own(at_visits))
        at_visits_unexplained = weights.by_cell(self._residual, subjects)[:, cells] * before_visit
        return self._joined(hazard, between, at_visits), self._joined(residual, unexplained, at_visits_unexplained)

    def at_start(self, subjects: np.ndarray) -> tuple[Tensor, Tensor]:
        """Return G just before the window, and W G, the weight of those who reach it: [subject] each."""
        if not self._start:
            ones = torch.ones_like(self._between[subjects])
            return ones, ones
        finer = self.weights.with_left_limits(np.array([self._start]))
        staying = finer.censoring_survival(subjects, finer.hazard(subjects))[..., self._first_cell]
        staying = self._held(staying, subjects)[0].double()
        return staying, staying * self.problem.weights.before_window(self._start, subjects)[1]

    def _held(self, by_arm: Tensor, subjects: np.ndarray) -> Tensor:
        """Keep of `by_arm` [arm, subject, ...] the arms that the window holds: all in the first, and later the own."""
        return by_arm[self.problem.cohort.arm[subjects], np.arange(len(subjects))][None] if self._start else by_arm

    def _joined(self, events: Tensor, between: Tensor, at_visits: Tensor) -> Tensor:
        """Put the events and the censoring on this object's grid: [..., cause + 1, cell]."""
        censoring = torch.cat([between, at_visits], -1).unsqueeze(-2)
        return torch.cat([torch.nn.functional.pad(events, (0, len(self._cells))), censoring], -2)[..., self._order]


def is_shifted(cohort: Cohort) -> np.ndarray:
    """Say whether each subject was censored by a deviation or a drop-out, and not at the planned end of follow-up."""
    return cohort.deviated | (cohort.dropped_out & (True if cohort.completed is None else ~cohort.completed))


def only_drop_out(initial: InitialFit) -> InitialFit:
    """Multiply the hazards of censoring by the probability that censoring at that time is not the planned end."""
    if initial.cohort.completed is None:
        return initial
    share, visits = initial.censoring_hazards.new_tensor(_shifted_share(initial)), initial.timeline.visits
    cell = initial.grid.locate(visits.start)[0].clip(max=len(initial.grid) - 1)
    at_visits = -(share[:, visits.subject, cell] * (-initial.censoring_at_visits).expm1()).log1p()
    return replace(initial, censoring_hazards=initial.censoring_hazards * share, censoring_at_visits=at_visits)


def _shifted_share(initial: InitialFit) -> np.ndarray:
    """Estimate the probability that censoring is a drop-out [arm, subject, cell], by logistic regression.

    Each arm has a line in each baseline covariate, and a level for each piece of time. An atom is a piece by itself if
    it holds as many of them, as the common end of a study does.
    """
    cohort, grid = initial.cohort, initial.grid
    share = np.zeros((len(cohort.arms), len(cohort), len(grid)))
    values = (cohort.matrix - cohort.matrix.mean(0)) / cohort.matrix.std(0)
    for arm, own in enumerate(share):
        censored = (cohort.status == 0) & (cohort.arm == arm) & (cohort.time < grid.horizon)
        shifted, cell = is_shifted(cohort)[censored], grid.locate(cohort.time[censored])[0].clip(max=len(grid) - 1)
        if shifted.all() or not shifted.any():
            own[:] = shifted.any()
            continue
        mass = np.bincount(cell, minlength=len(grid))
        ends = quantile_positions(mass, min(_MOST_PIECES, len(cell) // _CENSORED_PER_PIECE + 1))
        heavy = np.flatnonzero(grid.is_atom & (mass >= max(_CENSORED_PER_PIECE, len(cell) / _MOST_PIECES)))
        piece = np.searchsorted(np.unique([*ends, *heavy, *(heavy - 1)]), np.arange(len(grid)))
        # Ten times an indicator is all but free of the ridge.
        levels = 10 * np.eye(piece.max() + 1)[piece]
        model = LogisticRegression(max_iter=1000)
        model.fit(np.hstack([levels[cell], values[censored]]), shifted, sample_weight=cohort.weight[censored])
        by_time, by_covariate = np.split(model.coef_[0], [levels.shape[1]])
        own[:] = expit(model.intercept_ + levels @ by_time + (values @ by_covariate)[:, None])
    return share
