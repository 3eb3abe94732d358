"""Learning the hazards of a cohort with a history (docs/method.md, "Visits and deviation")."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchtmle.compute.numerics import blocks
from torchtmle.data.cohort import Cohort
from torchtmle.data.sampling import Sampling
from torchtmle.errors import ConfigError
from torchtmle.hazards.cells import Grid
from torchtmle.hazards.curves import to_chances, within_one
from torchtmle.hazards.follow_up import FollowUp
from torchtmle.hazards.history import HistoryFit
from torchtmle.hazards.linear import PlainCurves
from torchtmle.hazards.schedule import Rows, Schedule, first_cells
from torchtmle.learners import HazardSample, KnownHazard
from torchtmle.nuisances.library import Libraries, Library
from torchtmle.nuisances.onward import Expected, OnwardHazard
from torchtmle.nuisances.spans import GOES_ON, Spans

# Runs an outcome's super learner on a sample whose rows belong to the given subjects. It gives [arm, row, cell].
Learn = Callable[[str, HazardSample, np.ndarray, Sampling, Library], Tensor]


@dataclass(eq=False, kw_only=True)
class SequentialFit:
    """`rank` [subject] is each subject's place in the order in which learners see them."""

    cohort: Cohort
    schedule: Schedule
    spans: Spans
    grid: Grid
    libraries: Libraries
    rank: np.ndarray
    cross_fit: bool
    learn: Learn

    def run(self, event_hazards: Tensor, censoring_hazards: Tensor) -> HistoryFit:
        """Fills in the two tensors of the `InitialFit`: the curves from baseline, and the stops between visits."""
        hazards = self._event_hazards(event_hazards)
        later = self.schedule.visits[self.schedule.visits.start > 0]
        censoring_hazards.zero_()
        visit_loss = censoring_hazards.new_zeros(len(self.cohort.arms), len(later), dtype=torch.float64)
        stops = {"censoring": self.libraries.censoring, "deviation": self.libraries.deviation}
        for name, library in stops.items():
            if library is not None:
                self._stop(name, library, later, censoring_hazards, visit_loss)
        censoring_hazards.copy_(to_chances(censoring_hazards, self.grid))
        windows, landmarks = self.schedule.windows, self.schedule.landmarks
        return HistoryFit(
            landmarks=landmarks,
            subjects=[windows.subject[windows.start == time] for time in landmarks[1:]],
            hazards=hazards,
            visit_subject=later.subject,
            visit_time=later.start,
            visit_loss=visit_loss,
        )

    def _learnt(self, name: str, rows: Rows, sample: HazardSample, library: Library) -> Tensor:
        """[arm, row, cell]. The learners get the rows in an order that depends on their values alone."""
        order = np.argsort(self.rank[rows.subject], kind="stable")
        index = torch.as_tensor(order, device=sample.weights.device)
        increments = self.learn(name, sample[index], rows.subject[order], self.spans.sampling(rows)[order], library)
        return increments[:, index.argsort()]

    def _event_hazards(self, from_baseline: Tensor) -> list[Tensor]:
        """Equation 19, from the last window to the first."""
        cohort, rows, landmarks = self.cohort, self.schedule.windows, self.schedule.landmarks
        window, edges = np.searchsorted(landmarks, rows.start), first_cells(landmarks, self.grid)
        follow_up = self.spans.follow_up(rows, np.append(landmarks[1:], np.inf)[window], cohort.status, self.grid)
        sample = self.spans.sample(rows, follow_up)
        # For each window, its own cells of each cause: [arm, subject, cell].
        within: list[list[Tensor]] = [[] for _ in landmarks]
        for status, (cause, library) in enumerate(zip(cohort.causes, self.libraries.events, strict=True), 1):
            increments = to_chances(self._learnt(f"event {cause}", rows, sample.for_status(status), library), self.grid)
            for number, parts in enumerate(within):
                parts.append(increments[:, :, edges[number] : edges[number + 1]][:, window == number])
        fitted: list[Tensor] = []
        for number in reversed(range(len(landmarks))):
            own = np.flatnonzero(window == number)
            hazard = from_baseline.new_zeros(len(cohort.arms), len(own), len(cohort.causes), len(self.grid))
            hazard[..., edges[number] : edges[number + 1]] = torch.stack(within.pop(), 2)
            own_sample = sample[torch.as_tensor(own, device=hazard.device)]
            if edges[number + 1] < len(self.grid):
                goes_on = np.isin(rows.subject[own], rows.subject[window == number + 1])
                self._regress(hazard, own_sample, goes_on, fitted[0], edges[number + 1 :])
            hazard = within_one(hazard, self.grid)
            if number:
                fitted.insert(0, hazard[cohort.arm[rows.subject[own]], np.arange(len(own))])
        from_baseline.copy_(hazard)
        return fitted

    def _regress(
        self, hazard: Tensor, sample: HazardSample, goes_on: np.ndarray, next_hazard: Tensor, edges: np.ndarray
    ) -> None:
        """Fill in the cells of `hazard` [arm, row, cause, cell] that come after its window, from `edges[0]` on."""
        device, arms, first = hazard.device, len(hazard), int(edges[0])
        curves = PlainCurves(next_hazard[..., first:].double(), self.grid.from_cell(first))
        outcome, rows = (
            Expected(curves.chances(), curves.exposure),
            torch.as_tensor(np.flatnonzero(goes_on), device=device),
        )
        # What is known now says most about the next window, and less about each after it.
        piece = torch.as_tensor(np.searchsorted(edges[1:3], np.arange(first, len(self.grid)), "right"), device=device)
        # The window's own predictions carry whatever shapes the super learner found.
        prognosis = hazard.sum(3).double().clamp_min(1e-6).log()
        covariates, arm = sample.features[:, sample.layout.indicators :], sample.layout.arm(sample.features)
        values = torch.cat([covariates.expand(arms, -1, -1), prognosis], 2)
        folds = sample.folds if self.cross_fit else torch.zeros_like(sample.folds)
        for fold in folds.unique():
            training = folds[rows] != fold
            # Without cross-fitting, or with all who are left in one fold, there is no other fold to learn from.
            training = training if training.any() else ~training
            used, held_out = rows[training], (folds == fold).nonzero()[:, 0]
            model = OnwardHazard.fit(
                values[arm[used], used], arm[used], arms, sample.weights[used], outcome[training], piece
            )
            for one in range(arms):
                onward = model.predict(values[one, held_out], torch.full_like(held_out, one))
                hazard[one, held_out, :, first:] = onward.clamp_max(30).to(hazard.dtype)

    def _stop(self, name: str, library: Library, later: Rows, between: Tensor, visit_loss: Tensor) -> None:
        """Add one way to stop to the increments `between` visits [arm, subject, cell], and to `visit_loss`."""
        cohort, schedule = self.cohort, self.schedule
        stops = cohort.deviated if name == "deviation" else (cohort.status == 0) & ~cohort.deviated
        at_visit = stops & schedule.stops_at_visit
        is_between = bool((stops & ~at_visit & (cohort.time < self.grid.horizon)).any())
        if at_visit.any():
            _refuse_known(name, library, is_between or not schedule.is_shared)
            # A deviation comes before a drop-out at the same visit.
            is_last = (later.start == cohort.time[later.subject]) & schedule.stops_at_visit[later.subject]
            at_risk = np.flatnonzero(~is_last | stops[later.subject] | (name == "deviation"))
            rows = later[at_risk]
            follow_up = self.spans.at_visits(rows, (is_last & stops[later.subject])[at_risk], schedule.landmarks)
            increments = self._learnt(f"{name} at visits", rows, self.spans.sample(rows, follow_up), library)
            visit_loss[:, at_risk] += increments[:, torch.arange(len(rows), device=between.device), follow_up.cell]
        if is_between or not at_visit.any():
            # Whatever comes first at one time counts as an event, which takes its subject out of the risk set.
            first = (cohort.status > 0) | (cohort.deviated & ~schedule.stops_at_visit & ~stops)
            self._stop_between(name, library, np.where(first, 1, np.where(stops & ~at_visit, 0, GOES_ON)), between)

    def _stop_between(self, name: str, library: Library, status: np.ndarray, between: Tensor) -> None:
        rows, until = self.schedule.visits, self.schedule.visits.until()
        sample = self.spans.sample(rows, self.spans.follow_up(rows, until, status, self.grid)).for_status(0)
        increments = self._learnt(name, rows, sample, library)
        # Past a subject's exit the last values hold. Only the diagnostics of overlap read those cells.
        holds = FollowUp.between(self.grid, rows.start, until, np.zeros(len(rows), dtype=int), between.device)
        subject = torch.as_tensor(rows.subject, device=between.device)
        for part in blocks(len(rows), increments[:, 0].numel()):
            between.index_add_(1, subject[part], increments[:, part] * holds[part].exposure().to(between.dtype))


def _refuse_known(name: str, library: Library, is_ambiguous: bool) -> None:
    if is_ambiguous and any(isinstance(learner, KnownHazard) for learner in library.values()):
        raise ConfigError(
            f"KnownHazard cannot describe {name} here: it happens at visits, and also between them or at times that "
            "differ between subjects. Use a learner that is fitted."
        )
