"""The comparator estimators: Aalen-Johansen in each arm, unadjusted or inverse probability weighted by 1 / (pi G).

With one cause it is Kaplan-Meier. For a recurrent cause it is Ghosh and Lin's mean count, or Nelson-Aalen if no cause
is terminal.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import astuple, dataclass

import numpy as np
import torch
from torch import Tensor

from torchtmle.compute.numerics import blocks, quotient, reverse_cumsum
from torchtmle.data.cohort import Cohort
from torchtmle.estimands.course import WinRatio
from torchtmle.estimands.functionals import Functionals
from torchtmle.estimands.paths import PathDistribution
from torchtmle.estimands.question import Question
from torchtmle.survival.course import PathOutcome
from torchtmle.survival.curves import CellCurves, within_one
from torchtmle.survival.follow_up import FollowUp, WeightedFollowUp
from torchtmle.survival.grid import Grid

# Up to this many distinct times the unadjusted estimator is exact; beyond, it uses as many cells.
_FINE_CELLS = 2048


def fine_follow_up(question: Question, device: torch.device) -> FollowUp:
    """Locate the follow-up on a fine grid. A win ratio of paths gets every distinct time, as a count of pairs has."""
    cohort = question.cohort
    is_exact = any(isinstance(one, WinRatio) for one in question.summaries.of_paths)
    grid = Grid.of(cohort, question.times, len(cohort) + len(cohort.recurrences) if is_exact else _FINE_CELLS)
    return FollowUp.of(cohort, grid, device)


class NelsonAalen:
    """The Nelson-Aalen cause-specific hazards of subjects with `weight` [subject], from their follow-up.

    If that is `weighted` by the clever weights, they are inverse probability weighted. The attribute `hazard` holds the
    increments [cause, cell].
    """

    def __init__(
        self, follow_up: FollowUp, weight: Tensor, causes: int, weighted: WeightedFollowUp | None = None
    ) -> None:
        self._follow_up, self._weighted, cells = follow_up, weighted, len(follow_up.grid)
        if weighted is None:
            exposed = follow_up.sum_at_risk(weight)
            place = follow_up.status.clamp_min(0) * cells + follow_up.cell
            events = torch.bincount(place, weight, (causes + 1) * cells).view(-1, cells)[1:]
            if (recurrences := follow_up.recurrences) is not None:
                row, cause, cell = (torch.as_tensor(x, device=weight.device) for x in astuple(recurrences))
                events.index_put_((cause, cell), weight[row], accumulate=True)
        else:
            exposed, events = (
                torch.stack(
                    [torch.tensordot(weight[rows], one[rows].double(), 1) for rows in blocks(len(one), cells)]
                ).sum(0)
                for one in (weighted.exposure, weighted.events)
            )
        self._exposed = exposed.clamp_min(1e-100)
        self.hazard = events / self._exposed

    def estimate(self, functionals: Functionals) -> tuple[Tensor, Tensor]:
        """Return psi [column], and its derivative [subject, column] in each subject's weight. W is taken as known."""
        follow_up, weighted = self._follow_up, self._weighted
        values, jacobian = _linearised(functionals, self.hazard, follow_up.grid)
        jacobian = jacobian / self._exposed[:, None]
        if weighted is not None:
            residuals = (
                weighted[rows].residual(self.hazard) for rows in blocks(len(follow_up.cell), self.hazard.numel())
            )
            return values, torch.cat([torch.tensordot(residual, jacobian, 2) for residual in residuals])
        jumps = jacobian[(follow_up.status - 1).clamp_min(0), follow_up.cell] * (follow_up.status > 0)[:, None]
        if (recurrences := follow_up.recurrences) is not None:
            rows = torch.as_tensor(recurrences.row, device=jumps.device)
            jumps.index_add_(0, rows, jacobian[recurrences.cause, recurrences.cell])
        return values, jumps - follow_up.accumulate((jacobian * self.hazard[..., None]).sum(0))


def _linearised(functionals: Functionals, hazard: Tensor, grid: Grid) -> tuple[Tensor, Tensor]:
    """Return psi at `hazard` [cause, cell], and its Jacobian [cause, cell, quantity]. Custom quantities are 0."""
    hazard, causes, values, gradients = within_one(hazard, grid), functionals.question.cohort.causes, [], []
    # Each quantity is differentiated on its own copy of the hazard, so one backward pass serves a block of them.
    for part in blocks(functionals.width, hazard.numel()):
        with torch.enable_grad():
            copies = hazard.expand(part.stop - part.start, -1, -1).clone().requires_grad_()
            psi = functionals.values(CellCurves(copies, grid, causes), built_in_only=True)[:, part].diagonal()
            gradient = torch.autograd.grad(psi.sum(), copies)[0] if psi.requires_grad else torch.zeros_like(copies)
        gradients.append(gradient)
        values.append(psi.detach())
    return torch.cat(values), torch.cat(gradients).permute(1, 2, 0).contiguous()


@dataclass(frozen=True, eq=False, kw_only=True)
class _Part:
    """The subjects `rows` of one arm, in one setting. `probability` is pi*(arm | L), and `share` its mean."""

    setting: int
    population_weight: np.ndarray
    probability: np.ndarray
    share: float
    rows: np.ndarray
    intervention_weight: np.ndarray

    def weight(self, cohort: Cohort, device: torch.device) -> Tensor:
        return torch.as_tensor(cohort.weight[self.rows] * self.intervention_weight / len(cohort), device=device)

    def influence(self, cohort: Cohort, values: np.ndarray, derivative: np.ndarray) -> np.ndarray:
        """Return its part of the influence values, from its estimates and their `derivative` in each row's weight."""
        subjects = len(cohort.sampling.weight)
        influence = np.zeros((subjects, len(values)))
        # The rows of a strategy are one of the subjects' clones.
        scale = self.share * self.intervention_weight / len(cohort.clones)
        influence[self.rows % subjects] = scale[:, None] * derivative
        if np.ptp(self.probability) > 0:
            influence += cohort.per_subject(self.population_weight * (self.probability - self.share))[:, None] * values
        return influence


def _parts(question: Question) -> Iterator[_Part]:
    """Yield each arm that a setting's intervention gives to anybody."""
    cohort = question.cohort
    for setting, (group, intervention) in enumerate(np.ndindex(len(question.groups), len(question.interventions))):
        for arm, probability in enumerate(question.assignment[intervention]):
            if share := float(np.average(question.population_weight[group] * probability, weights=cohort.weight)):
                intervention_weight = question.intervention_weight[group] * probability * (cohort.arm == arm)
                rows = np.flatnonzero(intervention_weight)
                yield _Part(
                    setting=setting,
                    population_weight=question.population_weight[group],
                    probability=probability,
                    share=share,
                    rows=rows,
                    intervention_weight=intervention_weight[rows],
                )


class AalenJohansen:
    """The Aalen-Johansen estimator in each setting: the arms' estimates, mixed by the mean of pi*(a | L)."""

    def __init__(self, question: Question, follow_up: FollowUp, weighted: WeightedFollowUp | None = None) -> None:
        cohort, device = question.cohort, follow_up.cell.device
        self.question, self.grid, self._fits = question, follow_up.grid, list[tuple[_Part, NelsonAalen]]()
        for part in _parts(question):
            index, weight = torch.as_tensor(part.rows, device=device), part.weight(cohort, device)
            fit = NelsonAalen(follow_up[index], weight, len(cohort.causes), weighted and weighted[index])
            self._fits.append((part, fit))

    def incidence_increments(self) -> Tensor:
        """The increments of the marginal cumulative incidence: [setting, cause, cell]."""
        first = self._fits[0][1].hazard
        incidence = first.new_zeros(self.question.settings, *first.shape)
        for part, fit in self._fits:
            curves = CellCurves(within_one(fit.hazard, self.grid), self.grid, self.question.cohort.causes)
            incidence[part.setting] += part.share * curves.incidence_increments
        return incidence

    def estimate(self, functionals: Functionals) -> tuple[np.ndarray, np.ndarray]:
        """The estimates [functional], and their influence values [subject, functional]."""
        cohort = self.question.cohort
        estimate, influence = np.zeros(len(functionals)), np.zeros((len(cohort.sampling.weight), len(functionals)))
        for part, fit in self._fits:
            if len(chosen := np.flatnonzero(functionals.setting == part.setting)):
                own = functionals.in_setting(part.setting)
                values, derivative = (one.cpu().numpy()[..., own.column] for one in fit.estimate(own))
                estimate[chosen] += part.share * values
                influence[:, chosen] += part.influence(cohort, values, derivative)
        return estimate, influence


def kaplan_meier_paths(question: Question, device: torch.device) -> list[PathDistribution]:
    """Return the unadjusted distribution of paths in each setting."""
    parts = list(_parts(question))
    return [
        KaplanMeierPaths(question.cohort, [one for one in parts if one.setting == setting], device)
        for setting in range(question.settings)
    ]


@dataclass(frozen=True, eq=False)
class KaplanMeierPaths(PathDistribution):
    """The distribution of paths that Kaplan-Meier gives to the time of passing each state, in the `parts` of a setting.

    So event-free survival is the Kaplan-Meier curve of the first event, and the time in favour is Mao's estimator.
    """

    cohort: Cohort
    parts: list[_Part]
    device: torch.device

    def masses(self, stop: np.ndarray, time: float) -> np.ndarray:
        mass = np.zeros(len(self.cohort))
        for part in self.parts:
            mass[part.rows] = part.share * _ProductLimit(self, part, stop, time).mass.cpu().numpy()
        return mass

    def mean(self, outcome: PathOutcome) -> tuple[np.ndarray, np.ndarray]:
        mean, influence = np.zeros(outcome.columns), np.zeros((len(self.cohort.sampling.weight), outcome.columns))
        for term in outcome.terms():
            for part in self.parts:
                fit = _ProductLimit(self, part, term.stop, outcome.time)
                values, derivative = (one.cpu().numpy() for one in fit.mean(term.value[part.rows] - term.rest))
                mean += part.share * (values + term.rest)
                influence += part.influence(self.cohort, values + term.rest, derivative)
        return mean, influence


class _ProductLimit:
    """The Kaplan-Meier estimator of the earlier of `stop` [subject] and `time`, in one part.

    Its attribute `mass` [row] is each row's share of the jump at its own time, and 0 for a censored one.
    """

    def __init__(self, paths: KaplanMeierPaths, part: _Part, stop: np.ndarray, time: float) -> None:
        cohort, origin = paths.cohort, float(paths.cohort.entry.min())
        stop, exits, entry = (
            stop[part.rows].clip(origin, max(time, origin)),
            cohort.time[part.rows],
            cohort.entry[part.rows],
        )
        is_seen = (stop <= exits) & ((entry < stop) | (entry == origin))
        until = np.minimum(stop, exits)
        atoms = np.unique(until)
        grid = Grid(atoms, atoms, float(atoms[-1]), origin)
        self._follow_up = follow_up = FollowUp.between(grid, np.minimum(entry, until), until, is_seen * 1, paths.device)
        self._weight = part.weight(cohort, paths.device)
        at_risk, events = follow_up.sum_at_risk(self._weight), follow_up.sum_at_exit(self._weight * follow_up.status)
        self._hazard = quotient(events, at_risk).clamp_max(1)
        self._surviving = (1 - self._hazard).cumprod(0)
        # The probability that one unit of weight at risk stands for.
        self._per_weight = quotient(torch.cat([at_risk.new_ones(1), self._surviving[:-1]]), at_risk)
        self._per_event = self._per_weight[follow_up.cell] * follow_up.status
        self.mass = self._weight * self._per_event

    def mean(self, values: np.ndarray) -> tuple[Tensor, Tensor]:
        """Return the mean of `values` [row, column], and its derivative in each row's weight."""
        follow_up, marks = self._follow_up, self._weight.new_tensor(values)
        jumps = follow_up.sum_at_exit(self.mass[:, None] * marks)
        # The mean value of those who pass each time, and by how much a subject at risk there is expected to add more.
        later = quotient(reverse_cumsum(jumps, 0) - jumps, self._surviving[:, None].clamp_min(1e-12))
        weighted = follow_up.sum_at_exit(self._weight[:, None] * follow_up.status[:, None] * marks)
        gain = quotient(weighted, follow_up.sum_at_risk(self._weight)[:, None]) - self._hazard[:, None] * later
        observed = self._per_event[:, None] * (marks - later[follow_up.cell])
        return jumps.sum(0), observed - follow_up.accumulate(self._per_weight[:, None] * gain)
