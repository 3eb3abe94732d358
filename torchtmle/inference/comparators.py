"""The comparator estimators: Aalen-Johansen in each arm, unadjusted or inverse probability weighted by 1 / (pi G).

With one cause it is Kaplan-Meier. For a recurrent cause it is Ghosh and Lin's mean count, or Nelson-Aalen if no cause
is terminal.
"""

from __future__ import annotations

from dataclasses import astuple, dataclass

import numpy as np
import torch
from torch import Tensor

from torchtmle.compute.numerics import blocks
from torchtmle.estimands.functionals import Functionals
from torchtmle.estimands.question import Question
from torchtmle.survival.curves import CellCurves, within_one
from torchtmle.survival.follow_up import FollowUp, WeightedFollowUp
from torchtmle.survival.grid import Grid

# Up to this many distinct times the unadjusted estimator is exact; beyond, it uses as many cells.
_FINE_CELLS = 2048


def fine_follow_up(question: Question, device: torch.device) -> FollowUp:
    cohort = question.cohort
    grid = Grid.of(cohort, question.times, _FINE_CELLS)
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
    """One arm's fit to the subjects `rows`, in one setting. `probability` is pi*(arm | L), and `share` its mean."""

    setting: int
    population_weight: np.ndarray
    probability: np.ndarray
    share: float
    rows: np.ndarray
    intervention_weight: np.ndarray
    fit: NelsonAalen


class AalenJohansen:
    """The Aalen-Johansen estimator in each setting: the arms' estimates, mixed by the mean of pi*(a | L)."""

    def __init__(self, question: Question, follow_up: FollowUp, weighted: WeightedFollowUp | None = None) -> None:
        cohort, device = question.cohort, follow_up.cell.device
        self.question, self.grid, self._parts = question, follow_up.grid, []
        for setting, (group, intervention) in enumerate(np.ndindex(len(question.groups), len(question.interventions))):
            for arm, probability in enumerate(question.assignment[intervention]):
                share = float(np.average(question.population_weight[group] * probability, weights=cohort.weight))
                if share == 0:
                    continue
                intervention_weight = question.intervention_weight[group] * probability * (cohort.arm == arm)
                rows = np.flatnonzero(intervention_weight)
                index = torch.as_tensor(rows, device=device)
                weight = torch.as_tensor((cohort.weight * intervention_weight)[rows] / len(cohort), device=device)
                self._parts.append(
                    _Part(
                        setting=setting,
                        population_weight=question.population_weight[group],
                        probability=probability,
                        share=share,
                        rows=rows,
                        intervention_weight=intervention_weight[rows],
                        fit=NelsonAalen(follow_up[index], weight, len(cohort.causes), weighted and weighted[index]),
                    )
                )

    def incidence_increments(self) -> Tensor:
        """The increments of the marginal cumulative incidence: [setting, cause, cell]."""
        first = self._parts[0].fit.hazard
        incidence = first.new_zeros(self.question.settings, *first.shape)
        for part in self._parts:
            curves = CellCurves(within_one(part.fit.hazard, self.grid), self.grid, self.question.cohort.causes)
            incidence[part.setting] += part.share * curves.incidence_increments
        return incidence

    def estimate(self, functionals: Functionals) -> tuple[np.ndarray, np.ndarray]:
        """The estimates [functional], and their influence values [subject, functional]."""
        cohort = self.question.cohort
        subjects, clones = len(cohort.sampling.weight), len(cohort.clones)
        estimate, influence = np.zeros(len(functionals)), np.zeros((subjects, len(functionals)))
        for part in self._parts:
            chosen = np.flatnonzero(functionals.setting == part.setting)
            if not len(chosen):
                continue
            own = functionals.in_setting(part.setting)
            values, residual = (one.cpu().numpy()[..., own.column] for one in part.fit.estimate(own))
            estimate[chosen] += part.share * values
            # The rows of a strategy are one of the subjects' clones.
            scale = part.share * part.intervention_weight / clones
            influence[np.ix_(part.rows % subjects, chosen)] += scale[:, None] * residual
            if np.ptp(part.probability) > 0:
                mixing = cohort.per_subject(part.population_weight * (part.probability - part.share))
                influence[:, chosen] += mixing[:, None] * values
        return estimate, influence
