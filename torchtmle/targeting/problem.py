"""The targeting problem: one question, its weights, and the windows whose hazards targeting updates."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtmle.compute.numerics import blocks, precision
from torchtmle.data.cohort import Cohort
from torchtmle.errors import ConfigError
from torchtmle.estimands.question import Question
from torchtmle.nuisances.footprint import Footprint
from torchtmle.nuisances.initial import InitialFit
from torchtmle.nuisances.library import regression_library
from torchtmle.survival.curves import CellCurves, in_float64, within_one
from torchtmle.survival.follow_up import FollowUp, WeightedFollowUp
from torchtmle.survival.timeline import Timeline
from torchtmle.targeting.algorithms import Targeting
from torchtmle.targeting.boundary import survival_at_a_limit
from torchtmle.targeting.influence import Evaluation, evaluate
from torchtmle.targeting.loop import Targeted, target
from torchtmle.targeting.paths import PathEstimates, estimate_paths
from torchtmle.targeting.recursion import Recursion
from torchtmle.targeting.weights import SubjectIndex, Weights, population_propensity
from torchtmle.targeting.window import Block, FirstWindow

# The stopping rule, as a share of the default one, that float32 can still be trusted to meet.
_TIGHTEST_IN_FLOAT32 = 0.01
# The size of a block's hazards, which is large enough for a second thread to pay.
_BLOCK_BYTES = 2**22


class Problem:
    """Everything that targeting works on. It holds a copy of the initial hazards, and leaves the initial fit unchanged.

    Attributes
    ----------
    window, recursions
        The first window; and the later ones, for each clone of the subjects that has any.
    blocks
        The first window's blocks, but with W and the observed follow-up along each subject's whole history.
    paths
        The means of the path outcomes, if the question has any. Targeting the hazards holds them fixed.
    rescaled
        [subject]: whether the causes' probabilities at an atom added to more than 1.
    """

    def __init__(
        self,
        initial: InitialFit,
        question: Question,
        algorithm: Targeting,
        bound: np.ndarray,
        device: torch.device,
        regression_learner: Any = None,
    ) -> None:
        self.question = question = question.given(initial.propensity.cpu().numpy())
        self.initial, self.cohort, self.device, self._algorithm = initial, initial.cohort, device, algorithm
        self.grid, on_grid = initial.refined(question.times, device)
        exact = algorithm.tolerance < _TIGHTEST_IN_FLOAT32 or survival_at_a_limit(question, self.grid)
        self.dtype = dtype = precision(len(self.cohort), exact)
        propensity = population_propensity(initial.propensity.to(device), question)
        self.rescaled = np.zeros(len(self.cohort), dtype=bool)
        if algorithm.fluctuation == "covariate":
            # A forced change has steps of its own. They matter in a first window, where this fluctuation acts.
            refuse_weights_in_covariate(_in_first_windows(initial) if initial.source else initial.timeline, self.cohort)
        self._check_memory()

        starts = [window.start for regression in initial.regressions for window in regression.windows[1:]]
        self.weights = Weights(initial, self.grid, lambda x: on_grid(x.to(dtype)), propensity, bound, np.unique(starts))
        self._follow_up = FollowUp.of(self.cohort, self.grid, device)
        self.recursions = list[Recursion]()
        self.blocks = []
        for number, clone in enumerate(self.cohort.clones):
            self.blocks += self._blocks(number, clone)
        weights_in_loss = algorithm.fluctuation == "weighted"
        self.window = FirstWindow(
            question=question, grid=self.grid, blocks=self.blocks, weights_in_loss=weights_in_loss
        )
        if self.recursions:
            self.blocks = [replace(x, clever_weight=self.weights.throughout(x.subjects)) for x in self.blocks]
        for recursion in self.recursions:
            recursion.carry_back(fluctuate=False)
        self.paths: PathEstimates | None = None
        if question.summaries.of_paths:
            self.paths = estimate_paths(self.window, self.weights, regression_library(regression_learner))
            self.question = self.window.question = question.with_paths(self.paths.by_estimator["tmle"])
        if question.estimand_set.has_custom:
            hazard = in_float64(self.blocks[0].hazard, self.grid).flatten(0, 1)
            question.estimand_set.check_custom(CellCurves(hazard, self.grid, self.cohort.causes))

    def evaluate(self) -> Evaluation:
        """Evaluate the estimates and the efficient influence function at the current hazards."""
        return evaluate(self.window, self.window.functionals())

    def solve(self, initial: Evaluation) -> Targeted:
        """Target the later windows from the last, and then the first. `initial` is what `evaluate` gave before."""
        for recursion in self.recursions:
            recursion.carry_back(fluctuate=True)
        return target(self.window, self._algorithm, initial)

    def _blocks(self, number: int, clone: slice) -> list[Block]:
        """Build the first window's blocks for one `clone` of the subjects, and add its later ones to `recursions`."""
        cohort, question, size = self.cohort, self.question, clone.stop - clone.start
        regression = self.initial.regressions[number] if self.initial.regressions else None
        end = regression.windows[1].start if regression and len(regression.windows) > 1 else np.inf
        interventions = [number] if cohort.strategies else list(range(len(question.interventions)))
        settings = (np.arange(len(question.groups))[:, None] * len(question.interventions) + interventions).ravel()

        def by_setting(groups: np.ndarray, subjects: slice) -> Tensor:
            """Multiply the weights in `groups` [group, subject] by pi*: [setting, arm, subject]."""
            both = groups[:, None, None, subjects] * question.assignment[..., subjects][interventions]
            return torch.tensor(both / len(cohort.clones), device=self.device).flatten(0, 1)

        parts, has_predictable_weights = [], np.isfinite(end) or self.weights.varies_within_cells(clone)
        for rows in blocks(
            size, self.initial.event_hazards[:, 0, :, 0].numel() * len(self.grid) * self.dtype.itemsize, _BLOCK_BYTES
        ):
            subjects = slice(clone.start + rows.start, clone.start + rows.stop)
            block = Block(
                subjects=subjects,
                settings=settings,
                hazard=self._own_copy(self.initial.event_hazards[:, subjects], subjects).contiguous(),
                clever_weight=self.weights.in_first_window(subjects, end),
                intervention_weight=by_setting(question.intervention_weight, subjects),
                population_weight=by_setting(question.population_weight, subjects),
                arm=torch.tensor(cohort.arm[subjects], device=self.device),
                weight=torch.tensor(cohort.weight[subjects] / size, device=self.device),
                follow_up=self._follow_up[subjects].to(self.dtype),
                end=end,
                own_cells=int(self.grid.passed(end)),
            )
            if has_predictable_weights:
                block.weighted = self.weights.predictably_weighted(subjects, self._follow_up[subjects]).to(self.dtype)
            parts.append(block)
        if regression and np.isfinite(end):
            observed = WeightedFollowUp.joined([block.weighted_follow_up() for block in parts])
            self.recursions.append(Recursion(regression, clone, parts, self.weights, observed))
        return parts

    def _own_copy(self, initial: Tensor, subjects: SubjectIndex) -> Tensor:
        """Copy the `initial` hazards to this grid, scaling down any atom's probabilities that add to over 1."""
        given = self.weights.on_grid(initial)
        at_atoms = self.grid.terminal(given).index_select(-1, self.grid.atoms(self.device)).sum(2)
        self.rescaled[subjects] |= (at_atoms > 1 + 1e-6).any(2).any(0).cpu().numpy()
        hazard = within_one(given, self.grid)
        return hazard.clone() if hazard is given else hazard

    def _check_memory(self) -> None:
        cohort, regressions = self.cohort, self.initial.regressions
        footprint = Footprint(
            subjects=len(cohort.sampling.weight),
            strategies=len(cohort.strategies),
            arms=len(cohort.arms),
            causes=len(cohort.causes),
            cells=len(self.grid),
            number=self.dtype.itemsize,
            later_rows=sum(len(window.subjects) for one in regressions for window in one.windows[1:]),
            features=0,
            columns=max((one.periods.columns for one in regressions if one.periods), default=0),
            targets=len(self.question),
        )
        footprint.check(footprint.targeting(), f"Targeting {len(self.question):,} estimates on")


def _in_first_windows(initial: InitialFit) -> Timeline:
    """Return the timeline of a target trial with only the visits before each clone's second window."""
    ends = [one.windows[1].start if len(one.windows) > 1 else np.inf for one in initial.regressions]
    visits, end = initial.timeline.visits, np.array(ends or [np.inf] * len(initial.cohort.clones))
    return replace(initial.timeline, visits=visits[visits.start < end[initial.cohort.by_strategy.arm[visits.subject]]])


def refuse_weights_in_covariate(timeline: Timeline, cohort: Cohort) -> None:
    """Refuse to put W in the clever covariate where it depends on more than the history at a window's start."""
    if not timeline.every_visit_starts_a_window or cohort.recurrent:
        raise ConfigError(
            "fluctuation='covariate' has no meaning with visits that fall within windows, or with recurrences. The "
            "weights depend on those, and in the clever covariate they would make a hazard depend on its own future. "
            "Use 'weighted'."
        )
