"""The targeting problem: one question, its weights, and the windows whose hazards targeting updates."""

from __future__ import annotations

from dataclasses import replace
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from torchtmle.compute.memory import check_memory, targeting_bytes
from torchtmle.compute.numerics import blocks, precision
from torchtmle.data.cohort import Cohort
from torchtmle.errors import ConfigError
from torchtmle.estimands.question import Question
from torchtmle.nuisances.initial import InitialFit
from torchtmle.nuisances.sequential_regression import PseudoOutcome
from torchtmle.survival.curves import CellCurves, in_float64, within_one
from torchtmle.survival.follow_up import FollowUp
from torchtmle.survival.timeline import Timeline
from torchtmle.targeting.algorithms import Targeting
from torchtmle.targeting.boundary import survival_at_a_limit
from torchtmle.targeting.weights import SubjectIndex, Weights, population_propensity
from torchtmle.targeting.window import Block, Window

# The stopping rule, as a share of the default one, that float32 can still be trusted to meet.
_TIGHTEST_IN_FLOAT32 = 0.01
# The size of a block's hazards, which is large enough for a second thread to pay.
_BLOCK_BYTES = 2**22


class Problem:
    """Everything that targeting works on. It holds a copy of the initial hazards, and leaves the initial fit unchanged.

    Attributes
    ----------
    windows
        The windows that have cells before the question's last time, and that somebody reaches.
    blocks
        The first window's blocks, with W along each subject's whole history.
    rescaled
        [subject]: whether the causes' probabilities at an atom added to more than 1.
    """

    def __init__(
        self, initial: InitialFit, question: Question, algorithm: Targeting, bound: np.ndarray, device: torch.device
    ) -> None:
        self.question = question = question.given(initial.propensity.cpu().numpy())
        self.initial, self.cohort, self.device = initial, initial.cohort, device
        self.grid, on_grid = initial.refined(question.times, device)
        exact = algorithm.tolerance < _TIGHTEST_IN_FLOAT32 or survival_at_a_limit(question, self.grid)
        self.dtype = dtype = precision(len(self.cohort), exact)
        propensity = population_propensity(initial.propensity.to(device), question)
        self.rescaled = np.zeros(len(self.cohort), dtype=bool)
        self._weights_in_loss = algorithm.fluctuation == "weighted"
        if not self._weights_in_loss:
            refuse_weights_in_covariate(initial.timeline, self.cohort)
        self._check_memory()

        timeline, self.windows = initial.timeline, list[Window]()
        edges = timeline.first_cells(self.grid)[:-1]
        edges = [first for k, first in enumerate(edges) if first < len(self.grid) and len(timeline.subjects(k))]
        later_starts = timeline.starts[1 : len(edges)]
        self.weights = Weights(initial, self.grid, lambda x: on_grid(x.to(dtype)), propensity, bound, later_starts)
        for number, (first, end) in enumerate(pairwise([*edges, len(self.grid)])):
            self.windows.append(self._window(number, first, end))
        for window, following in pairwise(self.windows):
            window.continue_with(following)
        self.blocks = self.windows[0].blocks
        if len(later_starts):
            self.blocks = [replace(x, clever_weight=self.weights.throughout(x.subjects)) for x in self.blocks]
        if question.estimand_set.has_custom:
            hazard = in_float64(self.blocks[0].hazard, self.grid).flatten(0, 1)
            question.estimand_set.check_custom(CellCurves(hazard, self.grid, self.cohort.causes))

    def in_window(self, number: int, by_arm: Tensor, subjects: SubjectIndex) -> Tensor:
        """Keep of `by_arm` [arm, subject, ...] the arms that a window holds: all in the first, and later the own."""
        return by_arm[self.cohort.arm[subjects].copy(), np.arange(by_arm.shape[1])][None] if number else by_arm

    def _window(self, number: int, first: int, end: int) -> Window:
        """Build the window that has the cells from `first` to `end`."""
        cohort, question, timeline = self.cohort, self.question, self.initial.timeline
        grid, reaching, later_cells = self.grid.from_cell(first), timeline.subjects(number), len(self.grid) - end
        initial = self.initial.later_hazards[number - 1][None] if number else self.initial.event_hazards
        follow_up = FollowUp.of(cohort, grid, self.device).to(self.dtype)
        # Only the first window has a plug-in term.
        population_weight = np.zeros_like(question.population_weight) if number else question.population_weight
        parts = []
        width = len(initial) * len(cohort.causes) * len(grid) * self.dtype.itemsize
        for rows in blocks(len(reaching), width, _BLOCK_BYTES):
            subjects: SubjectIndex = reaching[rows] if number else rows
            hazard = self._own_copy(initial[:, rows], subjects)
            parts.append(
                Block(
                    subjects=subjects,
                    hazard=hazard[..., first:].contiguous(),
                    clever_weight=self.weights.clever(number, subjects),
                    intervention_weight=self._by_setting(question.intervention_weight, number, subjects),
                    population_weight=self._by_setting(population_weight, number, subjects),
                    arm=torch.tensor(cohort.arm[subjects] * (not number), device=self.device),
                    weight=torch.tensor(cohort.weight[subjects] / len(cohort), device=self.device),
                    follow_up=follow_up[subjects],
                    pseudo_outcome=PseudoOutcome.zeros(hazard.shape[1], len(cohort.causes), later_cells, hazard),
                )
            )
        return Window(
            question=question,
            start=float(timeline.starts[number]),
            grid=grid,
            blocks=parts,
            informs=(question.informs > 0) & (np.bincount(reaching, minlength=len(cohort)) > 0),
            weights_in_loss=self._weights_in_loss,
            first=self.windows[0] if number else None,
        )

    def _by_setting(self, groups: np.ndarray, number: int, subjects: SubjectIndex) -> Tensor:
        """Multiply the weights in `groups` [group, subject] by pi*: [setting, arm, subject]."""
        both = groups[:, None, None, subjects] * self.question.assignment[..., subjects]
        by_arm = torch.tensor(both, device=self.device).flatten(0, 1).permute(1, 2, 0)
        return self.in_window(number, by_arm, subjects).permute(2, 0, 1)

    def _own_copy(self, initial: Tensor, subjects: SubjectIndex) -> Tensor:
        """Copy the `initial` hazards to this grid, scaling down any atom's probabilities that add to over 1."""
        given = self.weights.on_grid(initial)
        at_atoms = self.grid.terminal(given).index_select(-1, self.grid.atoms(self.device)).sum(2)
        self.rescaled[subjects] |= (at_atoms > 1 + 1e-6).any(2).any(0).cpu().numpy()
        hazard = within_one(given, self.grid)
        return hazard.clone() if hazard is given else hazard

    def _check_memory(self) -> None:
        cohort, targets = self.cohort, len(self.question)
        one_hazard = self.dtype.itemsize * len(cohort.arms) * len(self.grid)
        needed = len(self.initial.timeline.windows) * targeting_bytes(one_hazard, len(cohort.causes), targets)
        check_memory(needed, f"Targeting {targets:,} estimates on {len(cohort):,} rows", "Ask for fewer at once.")


def refuse_weights_in_covariate(timeline: Timeline, cohort: Cohort) -> None:
    """Refuse to put W in the clever covariate where it depends on more than the history at a window's start."""
    if not timeline.is_shared or cohort.recurrent:
        raise ConfigError(
            "fluctuation='covariate' has no meaning with visits that fall within windows, or with recurrences. The "
            "weights depend on those, and in the clever covariate they would make a hazard depend on its own future. "
            "Use 'weighted'."
        )
