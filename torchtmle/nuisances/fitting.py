"""Fitting every nuisance on one grid and one set of folds."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchtmle.data.limits import check_memory, targeting_bytes
from torchtmle.data.survival_data import SurvivalData
from torchtmle.hazards.blocks import blocks, large_empty, storage_dtype
from torchtmle.hazards.cells import Grid
from torchtmle.learners import HazardSample
from torchtmle.nuisances.library import Library
from torchtmle.nuisances.nuisances import Nuisances, outcome_statuses, to_chances
from torchtmle.nuisances.super_learner import Candidate, SuperLearner, Task
from torchtmle.nuisances.tables import calibration, hal_tables
from torchtmle.nuisances.tasks import LARGEST_INCREMENT, HazardTask, TreatmentTask, weight_keyword


@dataclass(eq=False)
class NuisanceFit:
    """One run of the first stage. Learners see the rows in `order`; predictions return to the user's order."""

    data: SurvivalData
    grid: Grid
    order: np.ndarray
    folds: np.ndarray
    seed: int
    device: torch.device
    cross_fit: bool
    discrete: bool
    progress: Callable[[str], None]

    def run(self, events: list[Library], censoring: Library, propensity: Library, targets: int) -> Nuisances:
        """Fit the libraries. `targets` is how many estimates will follow, for the check of memory."""
        data, grid = self.data, self.grid
        order = torch.as_tensor(self.order, device=self.device)
        everyone = HazardSample._of(data, grid, self.folds, self.seed, self.device)[order]
        shape = (len(data.arms), len(data), len(data.causes), len(grid))
        dtype = storage_dtype(int(np.prod(shape)))
        self._check(everyone, [*events, censoring], propensity, dtype.itemsize, targets)
        self._candidates: dict[str, list[Candidate]] = {}
        self._tables: dict[str, list[pd.DataFrame]] = {"learners": [], "calibration": []}
        self._notes: list[str] = []

        event_hazards = large_empty(shape, dtype, self.device)
        censoring_hazards = large_empty((*shape[:2], len(grid)), dtype, self.device)
        outputs = [*event_hazards.unbind(2), censoring_hazards]
        outcomes = outcome_statuses(data).items()
        for (name, status), library, output in zip(outcomes, [*events, censoring], outputs, strict=True):
            self._fit_hazard(HazardTask(name, everyone._for_status(status), dtype), library, output, order)
        chances = self._fit(TreatmentTask(everyone, data, self.order), propensity)[:, order.argsort()]

        tables = {name: pd.concat(parts, ignore_index=True) for name, parts in self._tables.items()}
        tables |= hal_tables(self._candidates)
        for row in tables["learners"].itertuples():
            self._notes += [f"{row.outcome}, {row.learner}: {row.note}."] * bool(row.note)
            self._notes += [f"{row.outcome}, {row.learner} failed and has weight 0: {row.error}"] * bool(row.error)
        return Nuisances(
            data, grid, event_hazards, censoring_hazards, chances, self.folds, tables, self._notes, {}, self._candidates
        )

    def _fit(self, task: Task, library: Library) -> Tensor:
        learner = SuperLearner(task, self.data._sampling[self.order], self.cross_fit, self.discrete, self.progress)
        predicted, self._candidates[task.name], table = learner.fit(library)
        self._tables["learners"].append(table)
        return predicted

    def _fit_hazard(self, task: HazardTask, library: Library, output: Tensor, order: Tensor) -> None:
        predicted = self._fit(task, library)
        self._tables["calibration"].append(calibration(task, predicted))
        capped = 0
        for rows in blocks(len(order), 2 * len(self.grid)):
            capped += int((predicted[:, rows].amax(2) >= LARGEST_INCREMENT).any(0).sum())
            output.index_copy_(1, order[rows], to_chances(predicted[:, rows], self.grid))
        if capped:
            self._notes.append(
                f"{task.name}: {capped} subjects' hazards were capped at {LARGEST_INCREMENT:g} in a cell."
            )

    def _check(
        self, sample: HazardSample, hazards: list[Library], propensity: Library, size: int, targets: int
    ) -> None:
        data = self.data
        for learner in propensity.values():
            weight_keyword(learner, data)
        one_hazard, causes = size * len(data.arms) * len(self.grid), len(data.causes)
        learning = max(
            one_hazard * len(library) + max(learner._bytes_per_subject(sample) for learner in library.values())
            for library in hazards
        )
        needed = len(data) * (one_hazard * (causes + 1) + max(learning, targeting_bytes(one_hazard, causes, targets)))
        what = f"{len(data):,} rows x {len(self.grid)} cells x {len(data.arms)} arms x {causes} causes"
        check_memory(needed, what, "Use fewer cells, target times, learners or HAL bases, or a sample of the rows.")
