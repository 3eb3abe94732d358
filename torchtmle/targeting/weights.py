"""The clever weights W: inverse probability of treatment and censoring weights (docs/method.md, equations 5 and 18).

W is one over the probability of being observed under a regime, truncated at a bound. That probability has one factor
for each process that the regime intervenes on: treatment at baseline, censoring between visits, censoring at visits,
and entry under left truncation. Censoring includes the artificial censoring at a deviation.

At baseline, W is averaged over each cell. With a history, the follow-up is weighed by W(t-) in continuous time, and the
averages serve for the model variance and the diagnostics. The paper's clever weight is W times pi*(A | L) and the
indicator of being at risk, which are applied separately.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchtmle.compute.numerics import blocks, quotient, take_along_last
from torchtmle.data.history import Rows, rows_of
from torchtmle.estimands.question import Question
from torchtmle.nuisances.initial import EntryHazard, InitialFit
from torchtmle.survival.censoring_path import CensoringPath
from torchtmle.survival.curves import CellCurves, mean_exposure, survival_before, to_increments, within_one
from torchtmle.survival.follow_up import FollowUp, WeightedFollowUp
from torchtmle.survival.grid import Grid
from torchtmle.survival.linear import exposure_terms, over_causes
from torchtmle.survival.study_design import recurrence_rows

SubjectIndex = slice | np.ndarray
_ALL = slice(None)


@dataclass(frozen=True, eq=False)
class Weights:
    """The weights of one initial fit, on the `grid` of a question. `on_grid` maps the initial hazards onto it.

    Methods return [arm, subject, cell] for some `subjects`, or [subject, cell] under one `arm`. Their argument `hazard`
    is the event hazards from baseline.

    Attributes
    ----------
    propensity
        [arm, subject]: pi(a | L), from `population_propensity`.
    bound
        [subject]: the level of weight truncation.
    later_starts
        The start of each window but the first, under any strategy.
    """

    initial: InitialFit
    grid: Grid
    on_grid: Callable[[Tensor], Tensor]
    propensity: Tensor
    bound: np.ndarray
    later_starts: np.ndarray

    def with_left_limits(self, times: np.ndarray) -> Weights:
        """Add a cell without hazard at each of the `times`, in which to read the weights just before a visit then."""
        places = self.grid.passed(times)
        start, end = (np.insert(edges, places, times) for edges in (self.grid.start, self.grid.end))
        source = np.insert(np.arange(len(self.grid)), places, len(self.grid))
        return replace(
            self,
            grid=replace(self.grid, start=start, end=end),
            on_grid=lambda hazard: take_along_last(pad(self.on_grid(hazard), (0, 1)), source),
        )

    def in_first_window(self, subjects: SubjectIndex, end: float) -> Tensor:
        """Return W in the first window, which lasts until `end`. All later cells have the W of that moment."""
        if not len(self.later_starts):
            return self.probability_and_weight(subjects)[1]
        return take_along_last(self._along_history[1][:, subjects], self._held(0, end))

    def probability_observed(self, subjects: SubjectIndex, end: float, hazard: Tensor, arm: int) -> Tensor:
        """Return the probability of being under observation, G(t-) without left truncation, in the first window.

        W is 1 / max(pi times this, bound).
        """
        if not len(self.later_starts):
            return self._probability_observed(subjects, hazard, arm)
        return take_along_last(self._along_history[0][arm, subjects], self._held(0, end))

    def throughout(self, subjects: SubjectIndex) -> Tensor:
        """Return W in every cell, along each subject's whole history."""
        return take_along_last(self._along_history[1][:, subjects], self._held(0, np.inf))

    def in_later_window(self, subjects: np.ndarray, cells: slice, end: float) -> tuple[Tensor, Tensor]:
        """Return `probability_observed` and W under the own arm in a later window, which lasts until `end`.

        Both are [subject, cell + 1]: in each of the `cells`, and in the window's last moment.
        """
        places = np.append(self._held(cells.start, end)[: cells.stop - cells.start], self._left_limit(end))
        index = torch.as_tensor(self._own_rows(subjects)[:, None] + places, device=self.propensity.device)
        return self._along_history[0].take(index).double(), self._along_history[1].take(index).double()

    def before_window(self, time: float, subjects: np.ndarray) -> tuple[Tensor, Tensor]:
        """Return `probability_observed` and W under the own arm, just before a later window's start: [subject] each.

        W is 0 for a subject who has not entered by then.
        """
        cohort, (probability, clever_weight) = self.initial.cohort, self._along_history
        index = torch.as_tensor(self._own_rows(subjects) + self._left_limit(time), device=probability.device)
        has_entered = (cohort.entry[subjects] < time) | (cohort.entry[subjects] == cohort.origin)
        return probability.take(index).double(), clever_weight.take(index).double() * self.propensity.new_tensor(
            has_entered
        )

    def truncates_anybody(self, bound: np.ndarray) -> bool:
        """Say whether a `bound` [subject] of at least this one is reached anywhere along the subjects' histories."""
        return bool((self._along_history[1].amax((0, 2)).cpu().numpy() * bound > 1 - 1e-6).any())

    def varies_within_cells(self, subjects: slice) -> bool:
        """Say whether anything that happens to these subjects after baseline can change their weights."""
        points = self._points[0]
        is_theirs = (points.subject >= subjects.start) & (points.subject < subjects.stop)
        return bool(self.initial.cohort.recurrent or (points.start[is_theirs] < self.grid.horizon).any())

    def predictably_weighted(self, subjects: slice, follow_up: FollowUp) -> WeightedFollowUp:
        """Weigh the `follow_up` of some consecutive subjects by W(t-) along their own paths, under their own arms."""
        (path, limits), (events, causes) = self._censoring_path(subjects, follow_up), self._events
        events, theirs = _of_subjects(events, subjects)
        return path.weighted(events, causes[theirs], len(self.initial.cohort.causes), *limits, self.initial.time_step)

    def just_before(self, subjects: slice, moments: Rows) -> Tensor:
        """Return W(t-) at some `moments` of some consecutive subjects' follow-up, or 0 before an entry."""
        cohort, own = self.initial.cohort, Rows(moments.subject - subjects.start, moments.start)
        at_risk = cohort.entry[subjects], cohort.time[subjects], cohort.status[subjects]
        path, limits = self._censoring_path(subjects, FollowUp.between(self.grid, *at_risk, self.propensity.device))
        entry = cohort.entry[moments.subject]
        has_entered = self.propensity.new_tensor((entry < moments.start) | (entry == cohort.origin))
        return path.at(own, *limits, self.initial.time_step) * has_entered

    def _censoring_path(self, subjects: slice, follow_up: FollowUp) -> tuple[CensoringPath, tuple[Tensor, Tensor]]:
        """Return the subjects' paths of censoring, the log of W without censoring, and the log of the largest W."""
        cohort, (points, rate_change, jump) = self.initial.cohort, self._points
        own = cohort.arm[subjects].copy(), np.arange(len(follow_up.cell))
        increments = to_increments(self.censoring(subjects)[own].double(), self.grid)
        observed = self.propensity[:, subjects][own][:, None]
        if self.initial.entry is not None:
            hazard = self.hazard(subjects).double()
            entered = quotient(self._probability_observed(subjects, hazard), self.censoring_survival(subjects, hazard))
            observed = observed * entered[own]
        points, some = _of_subjects(points, subjects)
        path = CensoringPath(follow_up, increments, points, rate_change[some], jump[some])
        log_floor = self.propensity.new_tensor(self.bound[subjects, None]).log() + self.entered.log()
        return path, (-observed.log().expand_as(increments), -log_floor)

    def floor(self, subjects: SubjectIndex, cells: Tensor | np.ndarray | slice = _ALL) -> Tensor:
        """Return the level at which the probability of being observed is truncated: [subject, cell]."""
        return self.propensity.new_tensor(self.bound[subjects, None]) * self.entered[cells]

    def probability_and_weight(self, subjects: SubjectIndex) -> tuple[Tensor, Tensor]:
        """Return the probability of being under observation and W, at the initial hazards."""
        hazard = self.hazard(subjects)
        at_risk = self._probability_observed(subjects, hazard)
        observed = at_risk * self.propensity[:, subjects, None].clamp_max(1e30).to(at_risk.dtype)
        return at_risk, observed.clamp_min_(self.floor(subjects).to(at_risk.dtype)).reciprocal_().to(hazard.dtype)

    @cached_property
    def _along_history(self) -> list[Tensor]:
        """`probability_and_weight` for everybody, in each cell and in the moment before each later window.

        All windows read them, so they are computed once.
        """
        cohort, finer = self.initial.cohort, self.with_left_limits(self.later_starts)
        rows = blocks(len(cohort), len(cohort.arms) * len(finer.grid))
        parts = [finer.probability_and_weight(subjects) for subjects in rows]
        return [torch.cat(part, 1) for part in zip(*parts, strict=True)]

    def _own_rows(self, subjects: np.ndarray) -> np.ndarray:
        """Find where each subject's values under the own arm begin, if `_along_history` is laid out flat."""
        _, count, places = self._along_history[0].shape
        return (self.initial.cohort.arm[subjects] * count + subjects) * places

    def _left_limit(self, time: float) -> int:
        """Find the place in `_along_history` of the moment before a later window, or for infinity the last place."""
        earlier = int(np.searchsorted(self.later_starts, time))
        return int(self.grid.passed(time)) + earlier - (earlier == len(self.later_starts))

    def _held(self, first: int, end: float) -> np.ndarray:
        """Find the places in `_along_history` of the cells from `first` on. Those after `end` get that moment's."""
        cells = np.arange(first, len(self.grid))
        return (cells + np.searchsorted(self.grid.passed(self.later_starts), cells, "right")).clip(
            max=self._left_limit(end)
        )

    @cached_property
    def _points(self) -> tuple[Rows, np.ndarray, np.ndarray]:
        """The moments at which a rate of censoring changes or a cumulative hazard jumps, and by how much."""
        changes, jump = self.initial.rate_changes, self.initial.own_censoring_at_visits()
        visits, jump = self.initial.timeline.visits[jump != 0], jump[jump != 0]
        points = Rows(np.append(changes.subject, visits.subject), np.append(changes.time, visits.start))
        order = np.lexsort([points.start, points.subject])
        return points[order], np.append(changes.change, jump * 0)[order], np.append(changes.change * 0, jump)[order]

    @cached_property
    def _events(self) -> tuple[Rows, np.ndarray]:
        """The terminal and the recurrent events on the grid, by subject, and the cause of each."""
        cohort, grid, table = self.initial.cohort, self.grid, self.initial.cohort.recurrences
        table = table[(table["time"] > grid.start[0]) | (table["time"] == grid.end[0])]
        ended = np.flatnonzero(cohort.status > 0)
        events = Rows(np.append(ended, table["subject"]), np.append(cohort.time[ended], table["time"]))
        order = np.argsort(events.subject, kind="stable")
        order = order[events.start[order] <= grid.end[-1]]
        return events[order], np.append(cohort.status[ended] - 1, table["cause"])[order]

    def of_treatment(self) -> np.ndarray:
        """Return each subject's truncated inverse probability of treatment weight, without censoring."""
        return 1 / self.propensity.cpu().numpy()[self.initial.cohort.arm, self._everyone].clip(self.bound)

    def _probability_observed(self, subjects: SubjectIndex, hazard: Tensor, arm: int | slice = _ALL) -> Tensor:
        """Return the expected exposure, as a share of what it would be without censoring and left truncation."""
        if (entry := self.initial.entry) is None:
            return self.censoring_survival(subjects, hazard, arm)
        hazard, censoring = hazard.double(), self.censoring(subjects, arm).double()
        by_start, by_end = _probability_entered(entry.hazard[arm, subjects].to(hazard), entry, self.grid)
        past_visits = (-self.by_cell(self.initial.censoring_at_visits[arm], subjects)[..., :-1]).exp()
        exposure = _exposure_of_entrants(
            self.grid.terminal(hazard).sum(-2), censoring, past_visits, by_start, by_end, self.grid
        )
        return exposure / CellCurves(hazard, self.grid, self.initial.cohort.causes).exposure.clamp_min(1e-30)

    def censoring_survival(self, subjects: SubjectIndex, hazard: Tensor, arm: int | slice = _ALL) -> Tensor:
        """Return the probability of remaining uncensored along each subject's history, averaged over each cell.

        It is G(r-), times the share of the cell's exposure that censoring within the cell leaves (equation 5).
        """
        censoring, total = self.censoring(subjects, arm), over_causes(self.grid.terminal(hazard))
        share = exposure_terms(total, self.grid)[0].div_(exposure_terms(total + censoring, self.grid)[0])
        survival = survival_before(to_increments(censoring, self.grid)).mul_(share)
        if self._is_censored_at_visits:
            survival.mul_(self.cumulative_at_visits(subjects, arm).neg_().exp_())
        return survival

    def cumulative_at_visits(self, subjects: SubjectIndex, arm: int | slice = _ALL) -> Tensor:
        """Return the cumulative hazard of censoring at the visits before each cell."""
        return self.by_cell(self.initial.censoring_at_visits[arm], subjects).cumsum(-1)[..., :-1]

    def by_cell(self, by_visit: Tensor, subjects: SubjectIndex) -> Tensor:
        """Sum `by_visit` [..., visit] by the first cell that each visit precedes: [..., subject, cell + 1]."""
        chosen, width, device = self._everyone[subjects], len(self.grid) + 1, self.propensity.device
        visits, subject = rows_of(self.initial.timeline.visits.subject, chosen)
        place = torch.as_tensor(subject * width + self.first_cells[visits], device=device)
        sums = self.propensity.new_zeros(*by_visit.shape[:-1], len(chosen) * width)
        return sums.index_add_(-1, place, by_visit[..., visits].to(device)).unflatten(-1, (-1, width))

    def hazard(self, subjects: SubjectIndex) -> Tensor:
        """Return the initial cause-specific hazards: [arm, subject, cause, cell]."""
        return within_one(self.on_grid(self.initial.event_hazards[:, subjects]), self.grid)

    def censoring(self, subjects: SubjectIndex, arm: int | slice = _ALL) -> Tensor:
        """Return c, the hazard of censoring between visits."""
        return self.on_grid(self.initial.censoring_hazards[arm, subjects])

    @cached_property
    def entered(self) -> Tensor:
        """The share of subjects, and at least one, who entered by the middle of each cell. It scales the bound."""
        cohort, middle = self.initial.cohort, (self.grid.start + self.grid.end) / 2
        joining = np.bincount(np.searchsorted(middle, cohort.entry), cohort.weight, len(middle))
        return self.propensity.new_tensor(joining.cumsum()[: len(middle)].clip(1) / cohort.weight.sum())

    @cached_property
    def first_cells(self) -> np.ndarray:
        """The first cell whose weight includes each visit.

        A visit counts for its own cell if it precedes the subject's event there, or the middle of the time at risk
        there. A visit at a recurrence follows that event.
        """
        cohort, visits, grid = self.initial.cohort, self.initial.timeline.visits, self.grid
        cell, exits = grid.passed(visits.start), cohort.time[visits.subject]
        start, end = np.append(grid.start, np.inf)[cell], np.append(grid.end, np.inf)[cell]
        has_event = (cohort.status[visits.subject] > 0) & (exits <= end)
        read_at = np.where(has_event, exits, (start + np.minimum(exits, end)) / 2)
        return cell + ((visits.start > start) & ((visits.start >= read_at) | visits.among(recurrence_rows(cohort))))

    @cached_property
    def _is_censored_at_visits(self) -> bool:
        return bool(self.initial.censoring_at_visits.any())

    @cached_property
    def _everyone(self) -> np.ndarray:
        return np.arange(len(self.initial.cohort))


def _of_subjects(rows: Rows, subjects: slice) -> tuple[Rows, slice]:
    """Return the `rows` of some consecutive subjects, who are renumbered from 0, and the place of those rows."""
    part = slice(*np.searchsorted(rows.subject, [subjects.start, subjects.stop]))
    return Rows(rows.subject[part] - subjects.start, rows.start[part]), part


def population_propensity(propensity: Tensor, question: Question) -> Tensor:
    """Divide pi(a | L) by the density at L of the target population, relative to everyone's: [arm, subject].

    Among arm t that density is pi(t | L) / P(A = t). In the overlap population it is k / E[k], with k = e (1 - e).
    """
    cohort, among = question.cohort, question.among
    if question.in_overlap:
        return quotient(float(np.average(question.population, weights=cohort.weight)), propensity.flip(0))
    if among is None:
        return propensity
    ratio = quotient(propensity, propensity[among])
    ratio[among] = 1.0
    return ratio * float(np.average(cohort.arm == among, weights=cohort.weight))


def _probability_entered(hazard: Tensor, entry: EntryHazard, grid: Grid) -> tuple[Tensor, Tensor]:
    """Return the probability of having entered in time for the start, and for the end, of each cell of `grid`."""
    increments, first, width = to_increments(hazard, entry.grid), entry.grid.start[:, None], entry.grid.width[:, None]

    def by(times: np.ndarray, inclusive: np.ndarray) -> Tensor:
        at_atom = np.where(inclusive, first <= times, first < times)
        passed = np.where(width == 0, at_atom, ((times - first) / np.where(width > 0, width, 1)).clip(0, 1))
        return -(-increments @ increments.new_tensor(passed)).expm1()

    # Whoever enters at a time is not at risk at it, except at the origin.
    start, end = grid.start - grid.origin, grid.end - grid.origin
    return by(start, inclusive=~grid.is_atom | (start == 0)), by(end, inclusive=end == 0)


def _exposure_of_entrants(
    total: Tensor, censoring: Tensor, past_visits: Tensor, by_start: Tensor, by_end: Tensor, grid: Grid
) -> Tensor:
    """Return the share of each cell that an entrant can expect to spend at risk (equation 18).

    `total` is the hazard of any event, and `past_visits` the probability of going on past any visit just before the
    cell.
    """
    leaving = total + censoring
    passing = (-to_increments(total, grid) - to_increments(censoring, grid)).exp()
    share = mean_exposure(leaving, grid)
    # Entries are spread evenly over an interval. The series stands in where the closed form cancels.
    late_share = torch.where(leaving < 1e-4, 0.5 - leaving / 6, (1 - share) / leaving.clamp_min(1e-4))
    before, within = by_start - pad(by_end, (1, 0))[..., :-1], by_end - by_start
    at_risk, exposure = torch.zeros_like(total[..., 0]), torch.empty_like(total)
    for cell in range(len(grid)):
        at_risk = at_risk * past_visits[..., cell] + before[..., cell]
        exposure[..., cell] = at_risk * share[..., cell] + within[..., cell] * late_share[..., cell]
        at_risk = at_risk * passing[..., cell] + within[..., cell] * share[..., cell]
    return exposure
