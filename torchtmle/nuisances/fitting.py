"""Fitting every nuisance on one grid and one set of folds."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchtmle.compute.memory import check_memory, targeting_bytes
from torchtmle.compute.numerics import blocks, precision
from torchtmle.data.cohort import Cohort
from torchtmle.data.sampling import Sampling
from torchtmle.hazards.cells import Grid
from torchtmle.hazards.curves import to_chances
from torchtmle.hazards.entry import EntryLaw, entry_as_outcome
from torchtmle.hazards.history import HistoryFit
from torchtmle.hazards.schedule import Schedule
from torchtmle.learners import HazardSample, KnownHazard, KnownPropensity, MeanPropensity
from torchtmle.learners.sample import sample_of
from torchtmle.nuisances.calibration import recalibrate, stretch, stretch_propensity
from torchtmle.nuisances.doubts import known_propensity_doubts
from torchtmle.nuisances.initial import InitialFit, outcome_statuses
from torchtmle.nuisances.library import Libraries, Library
from torchtmle.nuisances.sequential import SequentialFit
from torchtmle.nuisances.spans import Spans
from torchtmle.nuisances.super_learner import Candidate, SuperLearner, Task
from torchtmle.nuisances.tables import calibration, hal_tables
from torchtmle.nuisances.tasks import LARGEST_INCREMENT, HazardTask, TreatmentTask
from torchtmle.storage.describe import describe


@dataclass(frozen=True, eq=False, kw_only=True)
class Plan:
    """What all splits share. Most fields are arguments of `TMLE`.

    Attributes
    ----------
    order
        Learners see the rows in this order; predictions return to the user's.
    targets
        How many estimates will follow, for the check of memory.
    schedule
        The visits and landmarks, if the cohort has a history.
    """

    libraries: Libraries
    grid: Grid
    order: np.ndarray
    device: torch.device
    cross_fit: bool
    ensemble: str
    calibrate: bool
    repeats: int
    targets: int
    schedule: Schedule | None = None

    @cached_property
    def rank(self) -> np.ndarray:
        """[subject]: the place of each of the user's rows in `order`."""
        rank = np.empty_like(self.order)
        rank[self.order] = np.arange(len(rank))
        return rank


@dataclass(eq=False, kw_only=True)
class NuisanceFit:
    """The fit on one split."""

    cohort: Cohort
    plan: Plan
    folds: np.ndarray
    seed: int
    notes: list[str]
    progress: Callable[[str], None]

    def run(self, splits_to_come: int) -> InitialFit:
        """The predictions of `splits_to_come`, this one included, must fit in memory."""
        cohort, grid, libraries = self.cohort, self.plan.grid, self.plan.libraries
        order = torch.as_tensor(self.plan.order, device=self.plan.device)
        subjects = sample_of(cohort, grid, self.folds, self.seed, self.plan.device)
        everyone = subjects[order]
        shape = (len(cohort.arms), len(cohort), len(cohort.causes), len(grid))
        dtype = precision(len(cohort))
        self._check(everyone, dtype, splits_to_come)
        self._candidates: dict[str, list[Candidate]] = {}
        self._rows: dict[str, list[dict[str, Any]]] = {"learners": [], "calibration": []}
        self._stretches: dict[str, float] = {}

        self._propensity, slope = self._fit_propensity(everyone)
        event_hazards = torch.empty(shape, dtype=dtype, device=self.plan.device)
        censoring_hazards = torch.empty((*shape[:2], len(grid)), dtype=dtype, device=self.plan.device)
        history = self._fit_history(subjects, event_hazards, censoring_hazards)
        if history is None:
            outputs, outcomes = [*event_hazards.unbind(2), censoring_hazards], outcome_statuses(cohort).items()
            for (name, status), library, output in zip(outcomes, libraries.hazards, outputs, strict=True):
                self._fit_hazard(HazardTask(name, everyone.for_status(status), dtype), library, output)
        entry = self._fit_entry(order, dtype)
        if slope is not None and self.plan.ensemble == "convex":
            self._propensity, self._stretches["treatment"] = stretch_propensity(self._propensity, cohort, event_hazards)

        # The propensity is fitted first, since the hazards' stretch needs it, but is listed after them.
        self._rows["learners"].sort(key=lambda row: {"treatment": 1, "entry": 2}.get(row["outcome"], 0))
        tables = {name: pd.DataFrame(rows) for name, rows in self._rows.items()}
        tables |= hal_tables(self._candidates)
        for row in tables["learners"].itertuples():
            if row.note:
                self.notes.append(f"{row.outcome}, {row.learner}: {row.note}.")
            if row.error:
                self.notes.append(f"{row.outcome}, {row.learner} failed and has weight 0: {row.error}")
        is_known = _is_known(self._candidates["treatment"])
        return InitialFit(
            cohort=cohort,
            grid=grid,
            event_hazards=event_hazards,
            censoring_hazards=censoring_hazards,
            propensity=self._propensity,
            entry=entry,
            history=history,
            folds=self.folds,
            diagnostics=tables,
            notes=self.notes,
            config=self._config(slope),
            doubts=known_propensity_doubts(self._propensity, cohort) if is_known else (),
            candidates=self._candidates,
        )

    def _fit_propensity(self, everyone: HazardSample) -> tuple[Tensor, float | None]:
        """[arm, subject] chances, and the slope of any recalibration."""
        cohort, plan = self.cohort, self.plan
        task = TreatmentTask(everyone, cohort, plan.order)
        chances = self._fit(task, cohort.sampling[plan.order], plan.libraries.propensity)[:, plan.rank]
        if not self._is_recalibrated("treatment"):
            return chances, None
        # Such an arm's subjects get a chance of 0 out of fold, and a slope of 0 would be their best explanation.
        confined = [arm for code, arm in enumerate(cohort.arms) if len(set(self.folds[cohort.arm == code])) < 2]
        if confined:
            self.notes.append(
                f"The arms {confined} each lie within one fold, so their chances cannot be learnt from the other "
                "folds. The propensities were not recalibrated."
            )
            return chances, None
        return recalibrate(chances, cohort)

    def _is_recalibrated(self, outcome: str) -> bool:
        """Only the cross-fitted predictions of several learners are, and not a function given as known."""
        candidates = self._candidates[outcome]
        is_ensemble = sum(bool(candidate.models) for candidate in candidates) > 1 and not _is_known(candidates)
        return self.plan.calibrate and self.plan.cross_fit and is_ensemble

    @property
    def _learnt_confounding(self) -> bool:
        used = [one.models[0] for one in self._candidates["treatment"] if one.weight]
        return not all(isinstance(model, KnownPropensity | MeanPropensity) for model in used)

    def _noise(self) -> float:
        """The degrees of freedom that undersmoothing let into an event hazard; 0 unless the propensity is learnt."""
        if not self._learnt_confounding:
            return 0.0
        return max(sum(one.weight_used * one.harmless_loss for one in fitted) for fitted in self._candidates.values())

    def _config(self, calibration_slope: float | None) -> dict[str, Any]:
        libraries = self.plan.libraries
        undersmoothed = any(one.weight != one.weight_used for fitted in self._candidates.values() for one in fitted)
        by_outcome = dict(zip(outcome_statuses(self.cohort), libraries.hazards, strict=True))
        return {
            "libraries": describe(
                by_outcome
                | ({"entry": libraries.entry} if libraries.entry else {})
                | ({"deviation": libraries.deviation} if libraries.deviation else {})
                | {"treatment": libraries.propensity}
            ),
            "cross_fit": bool(self.plan.cross_fit),
            "folds": int(self.folds.max()) + 1,
            "repeats": int(self.plan.repeats),
            "ensemble": self.plan.ensemble,
            "seed": int(self.seed),
            "calibration_slope": calibration_slope,
            "stretch": self._stretches,
            "undersmoothed": undersmoothed,
            "noise": self._noise(),
        }

    def _fit(self, task: Task, sampling: Sampling, library: Library) -> Tensor:
        learner = SuperLearner(
            task=task,
            sampling=sampling,
            cross_fit=self.plan.cross_fit,
            ensemble=self.plan.ensemble,
            progress=self.progress,
        )
        predicted, self._candidates[task.name], rows = learner.fit(library)
        self._rows["learners"] += rows
        return predicted

    def _fit_entry(self, order: Tensor, dtype: torch.dtype) -> EntryLaw | None:
        cohort, plan = self.cohort, self.plan
        if cohort.entry is None or plan.libraries.entry is None:
            return None
        entrants, grid = entry_as_outcome(cohort, cohort.entry, plan.grid.horizon, max(len(plan.grid), 64))
        sample = sample_of(entrants, grid, self.folds, self.seed, plan.device)[order].for_status(1)
        hazard = torch.empty((len(cohort.arms), len(cohort), len(grid)), dtype=dtype, device=plan.device)
        self._fit_hazard(HazardTask("entry", sample, dtype), plan.libraries.entry, hazard)
        if entrants.time.max() <= grid.horizon:
            # Every entrant has entered by then.
            hazard[..., -1] = 1.0
        return EntryLaw(grid, hazard)

    def _fit_history(self, subjects: HazardSample, events: Tensor, censoring: Tensor) -> HistoryFit | None:
        """With a history, this fills in the `events` and `censoring` hazards too."""
        cohort, plan = self.cohort, self.plan
        if cohort.history is None or plan.schedule is None:
            return None

        def learn(name: str, sample: HazardSample, whose: np.ndarray, sampling: Sampling, library: Library) -> Tensor:
            return self._increments(HazardTask(name, sample, events.dtype, may_thin=True), whose, sampling, library)

        spans = Spans(cohort, cohort.history, plan.schedule, subjects)
        self.notes += spans.notes
        fit = SequentialFit(
            cohort=cohort,
            schedule=plan.schedule,
            spans=spans,
            grid=plan.grid,
            libraries=plan.libraries,
            rank=plan.rank,
            cross_fit=plan.cross_fit,
            learn=learn,
        )
        return fit.run(events, censoring)

    def _fit_hazard(self, task: HazardTask, library: Library, output: Tensor) -> None:
        predicted = self._increments(task, self.plan.order, self.cohort.sampling[self.plan.order], library)
        grid, rank = task.sample.follow_up.grid, torch.as_tensor(self.plan.rank, device=output.device)
        for rows in blocks(len(rank), 2 * len(grid)):
            output[:, rows] = to_chances(predicted.index_select(1, rank[rows]), grid)

    def _increments(self, task: HazardTask, subjects: np.ndarray, sampling: Sampling, library: Library) -> Tensor:
        """[arm, row, cell] for rows of `subjects` [row], with a table of their calibration and a note of any cap."""
        predicted = self._fit(task, sampling, library)
        is_confounded = task.is_event and self._learnt_confounding
        if is_confounded and self.plan.ensemble == "convex" and self._is_recalibrated(task.name):
            self._stretches[task.name] = stretch(predicted, task, self._propensity[:, subjects])
        self._rows["calibration"] += calibration(task, predicted)
        capped = int((predicted.amax(2) >= LARGEST_INCREMENT).any(0).sum())
        # The hazard of entry is meant to grow without bound.
        if capped and task.name != "entry":
            whose = "subjects'" if self.cohort.history is None else "rows'"
            self.notes.append(f"{task.name}: {capped} {whose} hazards were capped at {LARGEST_INCREMENT:g} in a cell.")
        return predicted

    def _check(self, sample: HazardSample, dtype: torch.dtype, splits: int) -> None:
        cohort, libraries, targets = self.cohort, self.plan.libraries, self.plan.targets
        one_hazard, causes = dtype.itemsize * len(cohort.arms) * len(self.plan.grid), len(cohort.causes)
        learning = max(
            one_hazard * len(library) + max(learner.bytes_per_subject(sample) for learner in library.values())
            for library in libraries.hazards
        )
        schedule = self.plan.schedule
        rows = len(cohort) if schedule is None else max(len(schedule.visits), len(schedule.windows))
        stored = one_hazard * (causes + 1) * splits
        needed = rows * (stored + max(learning, targeting_bytes(one_hazard, causes, targets)))
        what = f"{rows:,} rows x {len(self.plan.grid)} cells x {len(cohort.arms)} arms x {causes} causes"
        check_memory(needed, what, "Use fewer cells, target times, learners or HAL bases, or a sample of the rows.")


def _is_known(candidates: list[Candidate]) -> bool:
    return all(isinstance(one.models[0], KnownHazard | KnownPropensity) for one in candidates if one.weight)
