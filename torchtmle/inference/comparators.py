"""Aalen-Johansen in each arm, unadjusted or weighted by 1 / (pi G). With one cause it is Kaplan-Meier.

For a recurrent cause it is Ghosh and Lin's mean count, and without a terminal one Nelson-Aalen.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchtmle.compute.numerics import blocks
from torchtmle.estimands.functionals import Functionals
from torchtmle.estimands.question import Question
from torchtmle.survival.curves import CellCurves, within_one
from torchtmle.survival.follow_up import FollowUp
from torchtmle.survival.grid import Grid

# Up to this many distinct times the unadjusted estimator is exact; beyond, it uses as many cells.
_FINE_CELLS = 2048


def fine_follow_up(question: Question, device: torch.device) -> FollowUp:
    cohort = question.cohort
    grid = Grid.of(cohort, question.times, _FINE_CELLS)
    return FollowUp.of(cohort, grid, device)


class NelsonAalen:
    """The hazards of some subjects, with `weight` [subject] and perhaps `clever_weight` [subject, cell].

    Attributes
    ----------
    hazard
        [cause, cell] increments.
    """

    def __init__(self, follow_up: FollowUp, weight: Tensor, causes: int, clever_weight: Tensor | None = None) -> None:
        self._follow_up, self._clever_weight, cells = follow_up, clever_weight, len(follow_up.grid)
        self._at_exit = torch.ones_like(weight)
        if clever_weight is None:
            exposed = follow_up.sum_at_risk(weight)
        else:
            self._at_exit = clever_weight.gather(1, follow_up.cell[:, None])[:, 0].double()
            exposed = torch.stack([weight[rows] @ self._exposure(rows) for rows in blocks(len(weight), cells)]).sum(0)
        self._exposed = exposed.clamp_min(1e-100)
        place = follow_up.status.clamp_min(0) * cells + follow_up.cell
        events = torch.bincount(place, weight * self._at_exit, (causes + 1) * cells).view(-1, cells)[1:]
        if (tally := follow_up.recurrences) is not None:
            self._recurred = (
                torch.ones_like(weight[tally.row]) if clever_weight is None else clever_weight[tally.row, tally.cell]
            )
            where = [torch.as_tensor(one, device=weight.device) for one in (tally.cause, tally.cell)]
            events.index_put_((where[0], where[1]), weight[tally.row] * self._recurred, accumulate=True)
        self.hazard = events / self._exposed

    def estimate(self, functionals: Functionals) -> tuple[Tensor, Tensor]:
        """psi [column], and its derivative [subject, column] in each subject's weight. W is taken as known."""
        follow_up = self._follow_up
        values, jacobian = _linearised(functionals, self.hazard, follow_up.grid)
        jacobian = jacobian / self._exposed[:, None]
        jumps = jacobian[(follow_up.status - 1).clamp_min(0), follow_up.cell]
        jumps *= (self._at_exit * (follow_up.status > 0))[:, None]
        if (tally := follow_up.recurrences) is not None:
            rows = torch.as_tensor(tally.row, device=jumps.device)
            jumps.index_add_(0, rows, jacobian[tally.cause, tally.cell] * self._recurred[:, None])
        drift = (jacobian * self.hazard[..., None]).sum(0)
        if self._clever_weight is None:
            return values, jumps - follow_up.accumulate(drift)
        return values, jumps - torch.cat([self._exposure(rows) @ drift for rows in blocks(len(jumps), len(drift))])

    def _exposure(self, rows: slice) -> Tensor:
        exposure = self._follow_up[rows].exposure()
        return exposure if self._clever_weight is None else exposure.mul_(self._clever_weight[rows])


def _linearised(functionals: Functionals, hazard: Tensor, grid: Grid) -> tuple[Tensor, Tensor]:
    """psi [quantity] at `hazard` [cause, cell], and its Jacobian [cause, cell, quantity]. Custom quantities are 0."""
    hazard, causes, values, gradients = within_one(hazard, grid), functionals.question.cohort.causes, [], []
    # Each quantity is differentiated on its own copy of the hazard, so one backward pass serves a block of them.
    for part in blocks(functionals.width, hazard.numel()):
        with torch.enable_grad():
            copies = hazard.expand(part.stop - part.start, -1, -1).clone().requires_grad_()
            own = functionals.values(CellCurves(copies, grid, causes), built_in_only=True)[:, part].diagonal()
            gradients.append(
                torch.autograd.grad(own.sum(), copies)[0] if own.requires_grad else torch.zeros_like(copies)
            )
        values.append(own.detach())
    return torch.cat(values), torch.cat(gradients).permute(1, 2, 0).contiguous()


@dataclass(frozen=True, eq=False, kw_only=True)
class _Part:
    """One arm in one setting. `chance` [subject] is pi*(arm | L), `share` its mean, and `rows` those who inform it."""

    setting: int
    population_weight: np.ndarray
    chance: np.ndarray
    share: float
    rows: np.ndarray
    intervention_weight: np.ndarray
    fit: NelsonAalen


class AalenJohansen:
    """In each setting, the arms' estimates mixed by the mean of pi*(a | L)."""

    def __init__(self, question: Question, follow_up: FollowUp, clever_weight: Tensor | None = None) -> None:
        cohort, device = question.cohort, follow_up.cell.device
        self.question, self.grid, self._parts = question, follow_up.grid, []
        for setting, (group, intervention) in enumerate(np.ndindex(len(question.groups), len(question.interventions))):
            for arm, chance in enumerate(question.assignment[intervention]):
                share = float(np.average(question.population_weight[group] * chance, weights=cohort.weight))
                if share == 0:
                    continue
                intervention_weight = question.intervention_weight[group] * chance * (cohort.arm == arm)
                rows = np.flatnonzero(intervention_weight)
                index = torch.as_tensor(rows, device=device)
                weight = torch.as_tensor((cohort.weight * intervention_weight)[rows] / len(cohort), device=device)
                clever = None if clever_weight is None else clever_weight[index]
                self._parts.append(
                    _Part(
                        setting=setting,
                        population_weight=question.population_weight[group],
                        chance=chance,
                        share=share,
                        rows=rows,
                        intervention_weight=intervention_weight[rows],
                        fit=NelsonAalen(follow_up[index], weight, len(cohort.causes), clever),
                    )
                )

    def incidence_increments(self) -> Tensor:
        """[setting, cause, cell]: the population's chance of each cause in each cell."""
        first = self._parts[0].fit.hazard
        chances = first.new_zeros(self.question.settings, *first.shape)
        for part in self._parts:
            curves = CellCurves(within_one(part.fit.hazard, self.grid), self.grid, self.question.cohort.causes)
            chances[part.setting] += part.share * curves.incidence_increments
        return chances

    def estimate(self, functionals: Functionals) -> tuple[np.ndarray, np.ndarray]:
        """The estimates [functional], and their influence values [subject, functional]."""
        estimate, influence = np.zeros(len(functionals)), np.zeros((len(self.question.cohort), len(functionals)))
        for part in self._parts:
            own = np.flatnonzero(functionals.setting == part.setting)
            if not len(own):
                continue
            values, residual = (one.cpu().numpy() for one in part.fit.estimate(functionals.in_setting(part.setting)))
            estimate[own] += part.share * values
            influence[np.ix_(part.rows, own)] += part.share * part.intervention_weight[:, None] * residual
            if np.ptp(part.chance) > 0:
                influence[:, own] += (part.population_weight * (part.chance - part.share))[:, None] * values
        return estimate, influence
