"""The first stage: one loop that learns every process, on one grid and one set of folds."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise, product
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchtmle.compute.memory import check_memory, targeting_bytes
from torchtmle.compute.numerics import blocks, precision
from torchtmle.data.cohort import Cohort
from torchtmle.data.folds import inverse_order
from torchtmle.data.sampling import Sampling
from torchtmle.learners import KnownHazard, KnownPropensity, MeanPropensity
from torchtmle.nuisances.calibration import calibration_rows, recalibrate, stretch, stretch_propensity
from torchtmle.nuisances.initial import EntryHazard, InitialFit, Models
from torchtmle.nuisances.library import Libraries
from torchtmle.nuisances.processes import Kind, Process, every_process
from torchtmle.nuisances.sequential_regression import BackwardRegression
from torchtmle.nuisances.super_learner import Candidate, SuperLearner, Task, hal_tables
from torchtmle.nuisances.supplied import known_propensity_doubts
from torchtmle.nuisances.tasks import LARGEST_INCREMENT, HazardTask, RegressionTask, TreatmentTask
from torchtmle.storage.describe import describe
from torchtmle.survival.curves import to_probabilities
from torchtmle.survival.features import Layout
from torchtmle.survival.follow_up import FollowUp
from torchtmle.survival.grid import Grid
from torchtmle.survival.risk_sets import RiskSet, RiskSets
from torchtmle.survival.timeline import Timeline


@dataclass(frozen=True, eq=False, kw_only=True)
class FirstStage:
    """What the fits on all cross-fitting splits share. Most fields are arguments of `TMLE`.

    Attributes
    ----------
    order
        Learners see the subjects in this order; predictions return to the user's.
    splits
        For each: the seed, the fold of each subject, and any notes.
    targets
        How many estimates will follow, for the check of memory.
    """

    libraries: Libraries
    timeline: Timeline
    grid: Grid
    order: np.ndarray
    splits: list[tuple[int, np.ndarray, list[str]]]
    device: torch.device
    cross_fit: bool
    ensemble: str
    calibrate: bool
    lags: bool
    targets: int

    def fit(self, cohort: Cohort, progress: Callable[[str], None] = lambda name: None) -> InitialFit:
        self.timeline.refuse_unobserved(cohort)
        (layout, about_visits), fits = Layout.over(self.timeline, cohort, self.lags), []
        for number, (seed, folds, notes) in enumerate(self.splits):
            risk_sets = RiskSets(
                cohort=cohort,
                timeline=self.timeline,
                grid=self.grid,
                layout=layout,
                visit_times=self.timeline.visit_times,
                folds=folds,
                rank=inverse_order(self.order),
                seed=seed,
                device=self.device,
            )
            split = self.split(risk_sets, [*notes, *about_visits], progress)
            self._check_memory(cohort, split.processes, splits_to_come=len(self.splits) - number)
            fits.append(split.fit())
        return replace(fits[0], repeats=tuple(fits[1:]), relearn=self.relearn)

    def split(self, risk_sets: RiskSets, notes: list[str], progress: Callable[[str], None]) -> Split:
        return Split(self, risk_sets, every_process(risk_sets, self.libraries), notes, progress)

    def relearn(self, cohort: Cohort) -> InitialFit:
        return self.fit(cohort)

    def _check_memory(self, cohort: Cohort, processes: list[Process], splits_to_come: int) -> None:
        arms, causes, cells = len(cohort.arms), len(cohort.causes), len(self.grid)
        one_hazard = precision(len(cohort)).itemsize * arms * cells
        learning = max(
            one_hazard * len(process.library) + learner.bytes_per_subject(process.risk_set.sample)
            for process in processes
            if process.kind is not Kind.TREATMENT
            for learner in process.library.values()
        )
        rows, stored = max(len(process.risk_set.rows) for process in processes), one_hazard * (causes + 1)
        needed = rows * (stored * splits_to_come + max(learning, targeting_bytes(one_hazard, causes, self.targets)))
        what = f"{rows:,} rows x {cells} cells x {arms} arms x {causes} causes"
        check_memory(needed, what, "Use fewer cells, target times, learners or HAL bases, or a sample of the rows.")


class Split:
    """The fit on one split. It gathers the predictions for the rows of each process by subject."""

    def __init__(
        self,
        stage: FirstStage,
        risk_sets: RiskSets,
        processes: list[Process],
        notes: list[str],
        progress: Callable[[str], None],
    ) -> None:
        self.stage, self.risk_sets, self.processes, self.notes = stage, risk_sets, processes, notes
        self.cohort, self.timeline, self.progress = risk_sets.cohort, stage.timeline, progress
        self.treatment = next((process for process in processes if process.kind is Kind.TREATMENT), None)
        self.candidates: dict[Process, list[Candidate]] = {}
        self.learner_rows: dict[Process, list[dict[str, Any]]] = {}
        self.calibration: list[dict[str, Any]] = []
        self.stretches: dict[str, float] = {}
        self.propensity: Tensor
        self.slope: float | None = None
        self.entry: EntryHazard | None = None

    def _allocate(self) -> None:
        """Only once the memory has been checked."""
        stage, arms, dtype = self.stage, len(self.cohort.arms), precision(len(self.cohort))
        self.stopping = torch.zeros(arms, len(self.cohort), len(stage.grid), dtype=dtype, device=stage.device)
        self.censoring_at_visits = self.stopping.new_zeros(arms, len(self.timeline.visits), dtype=torch.float64)
        self.deviation_hazards = torch.zeros_like(self.stopping if self.cohort.deviated.any() else self.stopping[:, :0])
        self.within = [
            self.stopping.new_empty(arms, len(self.timeline.subjects(window)), len(self.cohort.causes), end - first)
            for window, (first, end) in enumerate(pairwise(self.timeline.first_cells(stage.grid)))
        ]

    def fit(self) -> InitialFit:
        stage, cohort, treatment = self.stage, self.cohort, self.treatment
        assert treatment is not None
        self._allocate()
        # The propensity comes first, since the stretch of the event hazards needs it.
        self.propensity = self._propensity_of(treatment, cohort)
        for process in (one for one in self.processes if one is not treatment):
            self._keep(process, self._learn(process))
        events, visits = [process for process in self.processes if process.kind is Kind.EVENT], self.timeline.visits
        own_loss = self.censoring_at_visits.cpu().numpy()[cohort.arm[visits.subject], np.arange(len(visits))]
        undone = self._lost_within_windows(self.timeline, own_loss)
        backwards = BackwardRegression(
            events[0].risk_set.at(self.timeline.windows), self.risk_sets, undone, self._regress
        )
        event_hazards, later_hazards = backwards.run(self.within)
        if self.slope is not None and stage.ensemble == "convex" and any(map(self._is_recalibrated, events)):
            stretched = stretch_propensity(self.propensity, cohort, event_hazards)
            self.propensity, self.stretches[treatment.name] = stretched
        candidates, diagnostics = self._tables(backwards.table())
        return InitialFit(
            cohort=cohort,
            grid=stage.grid,
            timeline=self.timeline,
            event_hazards=event_hazards,
            later_hazards=later_hazards,
            censoring_hazards=to_probabilities(self.stopping, stage.grid),
            censoring_at_visits=self.censoring_at_visits,
            deviation_hazards=self.deviation_hazards if cohort.deviated.any() else None,
            propensity=self.propensity,
            entry=self.entry,
            folds=self.risk_sets.folds,
            diagnostics=diagnostics,
            notes=self.notes,
            config=self._config(),
            doubts=known_propensity_doubts(self.propensity, cohort) if self._is_known(treatment) else (),
            models=Models(candidates, backwards.first, self.risk_sets.layout, stage.libraries),
        )

    def _tables(self, regressions: list[dict[str, Any]]) -> tuple[dict[str, list[Candidate]], dict[str, pd.DataFrame]]:
        """The candidates by outcome, and the diagnostics. What the learners reported joins the notes."""
        processes = list(dict.fromkeys([*self.processes, *self.candidates]))
        candidates = {process.name: self.candidates[process] for process in processes}
        learners = pd.DataFrame([row for process in processes for row in self.learner_rows[process]] + regressions)
        for row in learners.itertuples():
            if row.note:
                self.notes.append(f"{row.outcome}, {row.learner}: {row.note}.")
            if row.error:
                self.notes.append(f"{row.outcome}, {row.learner} failed and has weight 0: {row.error}")
        return candidates, {"learners": learners, "calibration": pd.DataFrame(self.calibration)} | hal_tables(
            candidates
        )

    def _predictions(self, process: Process, task: Task) -> Tensor:
        """The super learner's, for the process's sample."""
        stage = self.stage
        learner = SuperLearner(task, process.risk_set.sampling, stage.cross_fit, stage.ensemble, self.progress)
        predicted, self.candidates[process], self.learner_rows[process] = learner.fit(process.library)
        return predicted

    def _learn(self, process: Process) -> Tensor:
        """A hazard's increments [arm, row, cell]."""
        stage, risk_set, is_event = self.stage, process.risk_set, process.kind is Kind.EVENT
        task = HazardTask(
            process.name, risk_set.sample, self.stopping.dtype, is_event, not self.cohort.is_baseline_only
        )
        predicted = self._predictions(process, task)
        if is_event and self._learnt_confounding and stage.ensemble == "convex" and self._is_recalibrated(process):
            propensity = self.propensity[:, risk_set.rows.subject[risk_set.order]]
            self.stretches[process.name] = stretch(predicted, task, propensity)
        self.calibration += calibration_rows(task, predicted)
        capped = int((predicted.amax(2) >= LARGEST_INCREMENT).any(0).sum())
        # The hazard of entry is meant to grow without bound.
        if capped and process.kind is not Kind.ENTRY:
            whose = "subjects'" if len(risk_set.rows) == len(self.cohort) else "rows'"
            self.notes.append(
                f"{process.name}: {capped} {whose} hazards were capped at {LARGEST_INCREMENT:g} in a cell."
            )
        return predicted

    def _regress(
        self, task: RegressionTask, sampling: Sampling
    ) -> tuple[Tensor, list[Candidate], list[dict[str, Any]]]:
        stage = self.stage
        learner = SuperLearner(task, sampling, stage.cross_fit, stage.ensemble, self.progress)
        return learner.fit(stage.libraries.regression or {})

    def _lost_within_windows(self, timeline: Timeline, loss: np.ndarray) -> np.ndarray:
        """[row of the windows]: the `loss` [visit] after each row's start, and before the next."""
        visits, windows = timeline.visits, timeline.windows
        row = windows.latest(visits.subject, visits.start)
        within = np.bincount(row, loss * (visits.start > windows.start[row]), len(windows))
        return within.clip(max=-np.log(self.cohort.default_bound))

    def _keep(self, process: Process, predicted: Tensor) -> None:
        risk_set = process.risk_set
        if process.kind is Kind.EVENT:
            self._keep_event(risk_set, predicted, process.cause)
        elif process.kind is Kind.ENTRY:
            self._keep_entry(risk_set, predicted)
        elif process.visits is None:
            self._keep_stops(process, predicted)
        else:
            self._keep_stops_at_visits(process, predicted)

    def _propensity_of(self, process: Process, cohort: Cohort) -> Tensor:
        """[arm, subject]"""
        risk_set, folds = process.risk_set, self.risk_sets.folds
        chances = self._predictions(process, TreatmentTask(process.name, risk_set.sample, cohort, self.stage.order))
        chances = chances[:, risk_set.place]
        if not self._is_recalibrated(process):
            return chances
        # Such an arm's subjects get a chance of 0 out of fold, and a slope of 0 would be their best explanation.
        if confined := [arm for code, arm in enumerate(cohort.arms) if len(set(folds[cohort.arm == code])) < 2]:
            self.notes.append(
                f"The arms {confined} each lie within one fold, so their chances cannot be learnt from the other "
                "folds. The propensities were not recalibrated."
            )
        else:
            chances, self.slope = recalibrate(chances, cohort)
        return chances

    def _keep_event(self, risk_set: RiskSet, increments: Tensor, cause: int) -> None:
        """Each row speaks for the cells of its own window."""
        grid = self.stage.grid
        edges = pairwise(self.timeline.first_cells(grid))
        rows, follow_up = self.timeline.windows, risk_set.sample.follow_up
        places = risk_set.place_of(rows) if follow_up.recurs else risk_set.place
        for start, hazard, (first, end) in zip(self.timeline.starts, self.within, edges, strict=True):
            place = places[rows.start == start]
            for part in blocks(len(place), len(increments) * len(grid)):
                hazard[:, part, cause] = follow_up.as_hazard(increments.index_select(1, place[part]))[..., first:end]

    def _keep_stops(self, process: Process, increments: Tensor) -> None:
        """Each row speaks until the subject's next one, and the last to the end of its window: also past the exit."""
        rows, grid, device = process.risk_set.rows, self.stage.grid, increments.device
        until = np.minimum(self.risk_sets.open_until(rows), self.timeline.end_of_window(rows.start))
        holds = FollowUp.between(grid, rows.start, until, np.zeros_like(rows.subject), device)
        holds, subject = holds.to(increments.dtype), torch.as_tensor(rows.subject, device=device)
        totals = [self.stopping, *[self.deviation_hazards] * (process.kind is Kind.DEVIATION)]
        for part in blocks(len(rows), len(increments) * len(grid)):
            own = increments.index_select(1, process.risk_set.place[part]).mul_(holds[part].exposure())
            for total, arm in product(totals, range(len(own))):
                total[arm].index_add_(0, subject[part], own[arm])

    def _keep_stops_at_visits(self, process: Process, increments: Tensor) -> None:
        risk_set, grid = process.risk_set, self.stage.grid
        loss = increments[:, risk_set.place, risk_set.sample.follow_up.cell[risk_set.place]]
        self.censoring_at_visits[:, process.visits] += loss
        if process.kind is Kind.DEVIATION:
            place = risk_set.rows.subject * len(grid) + grid.passed(risk_set.rows.start).clip(max=len(grid) - 1)
            self.deviation_hazards.flatten(1).index_add_(1, torch.as_tensor(place, device=loss.device), loss)

    def _keep_entry(self, risk_set: RiskSet, increments: Tensor) -> None:
        grid = risk_set.sample.follow_up.grid
        self.entry = EntryHazard(grid, to_probabilities(increments.index_select(1, risk_set.place), grid))
        if self.cohort.entry.max() - self.stage.grid.origin <= grid.horizon:
            # Every entrant has entered by then.
            self.entry.hazard[..., -1] = 1.0

    def _is_recalibrated(self, process: Process) -> bool:
        """Only the cross-fitted predictions of several learners are, and not a function given as known."""
        is_ensemble = sum(bool(one.models) for one in self.candidates[process]) > 1 and not self._is_known(process)
        return self.stage.calibrate and self.stage.cross_fit and is_ensemble

    def _is_known(self, process: Process) -> bool:
        used = [one.models[0] for one in self.candidates[process] if one.weight]
        return all(isinstance(model, KnownHazard | KnownPropensity) for model in used)

    @property
    def _learnt_confounding(self) -> bool:
        used = [one.models[0] for one in (self.candidates[self.treatment] if self.treatment else []) if one.weight]
        return not all(isinstance(model, KnownPropensity | MeanPropensity) for model in used)

    def _config(self) -> dict[str, Any]:
        stage, fitted = self.stage, self.candidates.values()
        # The degrees of freedom that undersmoothing let into an event hazard, which count beside a learnt propensity.
        noise = max(sum(one.weight_used * one.harmless_loss for one in library) for library in fitted)
        return {
            "libraries": describe(stage.libraries.by_name(self.cohort.causes)),
            "cross_fit": bool(stage.cross_fit),
            "folds": int(self.risk_sets.folds.max()) + 1,
            "repeats": len(stage.splits),
            "ensemble": stage.ensemble,
            "seed": int(self.risk_sets.seed),
            "lags": bool(self.risk_sets.layout.lags),
            "calibration_slope": self.slope,
            "stretch": self.stretches,
            "undersmoothed": any(one.weight != one.weight_used for library in fitted for one in library),
            "noise": noise if self._learnt_confounding else 0.0,
        }
