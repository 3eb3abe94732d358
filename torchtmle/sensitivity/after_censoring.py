"""Informative censoring: the risk if the event's hazard is delta times as high after it (docs/method.md, equation 17).

With censoring as one more cause, that is a function of each subject's hazards like any other estimand, so the same
autograd gives its influence function.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
import torch
from scipy.special import expit
from sklearn.linear_model import LogisticRegression
from torch import Tensor

from torchtmle.data.cohort import Cohort
from torchtmle.nuisances.initial import InitialFit
from torchtmle.nuisances.sequential_regression import PseudoOutcome
from torchtmle.survival.curves import CellCurves, in_float64
from torchtmle.survival.grid import Grid, quantile_positions
from torchtmle.survival.linear import PlainCurves
from torchtmle.targeting.influence import martingale_term
from torchtmle.targeting.problem import Problem
from torchtmle.targeting.weights import SubjectIndex, Weights
from torchtmle.targeting.window import Block

_CENSORED_PER_PIECE, _MOST_PIECES = 20, 16


def risk_with_delta(hazard: Tensor, grid: Grid, counted: list[int], time: float, deltas: np.ndarray) -> Tensor:
    """Return the cumulative incidence [subject, delta] of the `counted` causes by `time`, under each delta.

    `hazard` [subject, cause + 1, cell] ends with that of censoring, as a competing cause.
    """
    curves, cells = CellCurves(hazard, grid, range(hazard.shape[1])), int(grid.passed(time))
    observed = curves.incidence_increments[:, counted, :cells].sum((1, 2))[:, None]
    delta = hazard.new_tensor(np.where(np.isinf(deltas), 1.0, deltas))
    # Cells are taken one by one, and unbinding them first keeps each step's derivative small.
    own, events = hazard[:, counted].sum(1)[..., None].unbind(1), hazard[:, :-1].sum(1)[..., None].unbind(1)
    censoring, censored = hazard[:, -1, :, None].unbind(1), curves.incidence_increments[:, -1, :, None].unbind(1)
    entering = curves.entering[..., None].unbind(1)
    # Among the censored: the probability of being free of events, and of having had a counted one.
    free = later = hazard.new_zeros(len(hazard), len(deltas))
    for cell in range(cells):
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
    # An infinite hazard gives the event to everyone who is censored before the time.
    all_of_them = curves.incidence_increments[:, -1] @ hazard.new_tensor(grid.start < time)[:, None]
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
    cohort, like = problem.cohort, problem.blocks[0].weight
    counted = list(range(len(cohort.terminal))) if status == 0 else [status - 1]
    population_weight = torch.cat([block.population_weight[settings].sum(1).T for block in problem.blocks])[..., None]
    intervention_weight = torch.cat([block.own_intervention_weight[:, settings] for block in problem.blocks])[..., None]
    # [subject, setting, delta]. The later windows' own shifts are kept apart.
    terms, later_shifts = like.new_zeros(2, len(cohort), len(settings), len(deltas))
    later = PseudoOutcome.zeros(len(cohort), len(cohort.causes), 0, like)
    dropping = replace(problem.weights, initial=only_drop_out(problem.initial))
    for number, window in reversed(list(enumerate(problem.windows))):
        censoring = _Censoring(problem, dropping, number)
        psi = partial(_shift, censoring.grid, counted, time, deltas)
        # How the residuals from this window on would correct its curves. The window before it needs that.
        correction = PseudoOutcome.zeros(len(cohort), len(cohort.causes), len(window.grid) if number else 0, like)
        for block in window.blocks:
            subjects, hazard = block.subjects, in_float64(block.hazard, window.grid)
            residual = _whole_residual(block, block.own(hazard), later[subjects])
            if number:
                correction[subjects] = PseudoOutcome(*PlainCurves.of(hazard[0], window.grid).along(residual.clone()))
            hazard, residual = censoring.as_a_cause(block, *map(window.grid.terminal, (hazard, residual)))
            values = psi(hazard.flatten(0, 1))[0].unflatten(0, hazard.shape[:2])
            staying, reached = censoring.at_start(subjects)
            martingale = martingale_term(psi, block.own(hazard), residual) * staying[:, None]
            terms[subjects] += torch.einsum("sai,aid->isd", block.population_weight[settings], values)
            terms[subjects] += intervention_weight[subjects] * martingale[:, None]
            if number:
                later_shifts[subjects] += intervention_weight[subjects] * (values[0] * reached[:, None])[:, None]
        later = correction
    share, inverse = like.new_tensor(cohort.weight / len(cohort)), like.new_tensor(problem.weights.of_treatment())
    # The later shifts are weighted by the propensity alone. Centring them keeps the weights' own noise out.
    terms += later_shifts - (intervention_weight * inverse[:, None, None] - population_weight) * torch.tensordot(
        share, later_shifts, 1
    )
    shift = torch.tensordot(share, terms, 1)
    return shift.cpu().numpy(), (terms - population_weight * shift).cpu().numpy()


def _whole_residual(block: Block, hazard: Tensor, later: PseudoOutcome) -> Tensor:
    """Return the window's residual, with what the `later` windows' residuals add to its pseudo-outcome."""
    residual, after = block.residual(hazard), slice(block.own_cells, None)
    residual[..., after] += later.events - later.exposure[:, None] * hazard[..., after]
    return residual


def _shift(grid: Grid, counted: list[int], time: float, deltas: np.ndarray, hazard: Tensor) -> tuple[Tensor, Tensor]:
    risks = risk_with_delta(hazard, grid, counted, time, np.append(1.0, deltas))
    # W over this exposure is 1 / (pi S G phi), as it should be, and bounded just as in the ordinary estimate.
    return risks[:, 1:] - risks[:, :1], CellCurves(hazard[:, :-1].detach(), grid, range(hazard.shape[1] - 1)).exposure


class _Censoring:
    """Drop-out and deviation within one window. Its `grid` has one more atom before each cell that follows a visit.

    `weights` hold the hazards of that censoring alone. The planned end of follow-up stays in the problem's W.
    """

    def __init__(self, problem: Problem, weights: Weights, number: int) -> None:
        self.problem, self.weights, self.number, self.window = problem, weights, number, problem.windows[number]
        cohort, timeline, grid = problem.cohort, problem.initial.timeline, self.window.grid
        subject, time, at_visits = (
            timeline.visits.subject,
            timeline.visits.start,
            weights.initial.censoring_at_visits.cpu().numpy(),
        )
        shifted = is_shifted(cohort)
        inside = (timeline.window_of(time) == number) & (time > cohort.origin)
        is_residual = inside & (cohort.entry[subject] < time)
        probability = -np.expm1(-weights.initial.own_censoring_at_visits())
        # [arm, visit] and [visit]
        self._at_visits = problem.weights.propensity.new_tensor(at_visits * inside)
        self._residual = self._at_visits.new_tensor(
            ((time == cohort.time[subject]) * shifted[subject] - probability) * is_residual
        )
        self._between = self._at_visits.new_tensor(~timeline.censored_at_visit(cohort) & shifted)
        cells = problem.weights.first_cells[inside & (probability > 0)] - self.window.first_cell
        self._cells = np.unique(cells[cells < len(grid)])
        atoms = np.append(self.window.start, grid.end)[self._cells].clip(self.window.start)
        self.grid = replace(
            grid,
            start=np.insert(grid.start, self._cells, atoms),
            end=np.insert(grid.end, self._cells, atoms),
            recurrent=0,
        )
        self._order = np.insert(np.arange(len(grid)), self._cells, len(grid) + np.arange(len(self._cells)))

    def as_a_cause(self, block: Block, hazard: Tensor, residual: Tensor) -> tuple[Tensor, Tensor]:
        """Add censoring as one more cause to the events' `hazard` [arm, subject, cause, cell] and `residual`."""
        weights, subjects, cells = self.weights, block.subjects, self.window.first_cell + self._cells
        clever_weight, follow_up = block.own(block.clever_weight), block.follow_up
        is_within = torch.arange(hazard.shape[3], device=hazard.device) < block.own_cells
        between = self._held(weights.censoring(subjects), subjects)[..., self.window.first_cell :].double() * is_within
        # At an atom events come first.
        is_atom = torch.as_tensor(follow_up.grid.is_atom, device=hazard.device)
        between = torch.where(is_atom, between * (1 - hazard.sum(2)).clamp_min(0), between)
        censored = replace(
            follow_up, status=(follow_up.status == 0) * self._between[subjects], recurrences=None
        ).events(1)[:, 0]
        unexplained = (censored - follow_up.exposure() * block.own(between)) * is_within * clever_weight
        at_visits = -(-self._held(weights.by_cell(self._at_visits, subjects), subjects)[..., cells]).expm1()
        # W of the cell after a visit has that visit's factor, which the visit itself must not have.
        before_visit = clever_weight[:, self._cells] * (1 - block.own(at_visits))
        at_visits_unexplained = weights.by_cell(self._residual, subjects)[:, cells] * before_visit
        return self._joined(hazard, between, at_visits), self._joined(residual, unexplained, at_visits_unexplained)

    def at_start(self, subjects: SubjectIndex) -> tuple[Tensor, Tensor]:
        """Return G just before the window, and W G, the weight of those who reach it: [subject] each."""
        if not self.number:
            ones = torch.ones_like(self._between[subjects])
            return ones, ones
        finer, moment = self.weights.with_moments(np.array([self.window.start])), self.window.first_cell
        staying = self._held(finer.censoring_survival(subjects, finer.hazard(subjects))[..., moment], subjects)[
            0
        ].double()
        return staying, staying * self.problem.weights.before(self.number, subjects)[1]

    def _held(self, by_arm: Tensor, subjects: SubjectIndex) -> Tensor:
        return self.problem.in_window(self.number, by_arm, subjects)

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
