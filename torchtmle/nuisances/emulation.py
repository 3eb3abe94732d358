"""The first stage for strategies over time (docs/method.md, equation 23).

Every process is learnt once, on the subjects as they were treated. Each strategy then reads off those predictions what
a per-protocol fit has for an arm: hazards within windows, and the chance of having followed. Only M is fitted anew.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtmle.compute.numerics import blocks
from torchtmle.data.cohort import Cohort
from torchtmle.data.history import History
from torchtmle.learners import KnownPropensity, LogisticPropensity, MeanPropensity
from torchtmle.nuisances.changes import change_processes, events_on_one_arm, stretch_process
from torchtmle.nuisances.fitting import FirstStage, Split
from torchtmle.nuisances.initial import EntryHazard, InitialFit, Models
from torchtmle.nuisances.library import Library
from torchtmle.nuisances.processes import Kind, Process, every_process
from torchtmle.nuisances.sequential_regression import BackwardRegression, pooled_rows
from torchtmle.regimes.adherence import Adherence
from torchtmle.regimes.emulation import Trial, stacked
from torchtmle.regimes.strategies import FREE
from torchtmle.survival.coarseness import describe_history, window_notes
from torchtmle.survival.curves import to_probabilities
from torchtmle.survival.follow_up import FollowUp
from torchtmle.survival.risk_sets import RiskSet, RiskSets
from torchtmle.survival.timeline import Rows, Timeline

# Of an arm that fewer have at baseline, only the share is learnt.
_LEAST_IN_ARM = 10
# Minus the log of a chance of 0.
_IMPOSSIBLE = 50.0


@dataclass(frozen=True, eq=False, kw_only=True)
class TrialStage(FirstStage):
    trial: Trial

    def relearn(self, cohort: Cohort) -> InitialFit:
        return self.fit(self.trial.cohort.without(list(cohort.hidden)))

    def split(self, risk_sets: RiskSets, notes: list[str], progress: Callable[[str], None]) -> Split:
        processes = [one for one in every_process(risk_sets, self.libraries) if one.kind is not Kind.TREATMENT]
        demanded = np.concatenate([one.demands.arm for one in self.trial.adherences])
        if (demanded != FREE).any():
            if on_one_arm := events_on_one_arm(risk_sets):
                events, others = processes[: len(on_one_arm)], processes[len(on_one_arm) :]
                free = [replace(one, kind=Kind.FREE_EVENT, name=f"{one.name} under a free choice") for one in events]
                processes = [replace(one, risk_set=own) for one, own in zip(events, on_one_arm, strict=True)]
                processes += free * bool((demanded == FREE).any()) + others
            processes += change_processes(risk_sets, self.libraries.deviation or {})
        return _TrialSplit(self, risk_sets, processes, notes, progress)


class _Copy:
    """What one strategy gathers."""

    def __init__(self, adherence: Adherence, trial: Trial, like: Tensor) -> None:
        self.adherence, (self.cohort, self.timeline) = adherence, trial.copy(adherence)
        self.drop_out, self.deviation, self.deviation_at_visits = like.new_zeros(3, *like.shape)
        self.censoring_at_visits = like.new_zeros(len(self.timeline.visits), dtype=torch.float64)
        self.within: list[Tensor] = []


class _TrialSplit(Split):
    stage: TrialStage

    def fit(self) -> InitialFit:
        stage, trial = self.stage, self.stage.trial
        self._allocate()
        self.copies = [_Copy(one, trial, self.stopping[0]) for one in trial.adherences]
        for copy in self.copies:
            for window, hazard in enumerate(self.within):
                copy.within.append(hazard.new_zeros(1, len(copy.timeline.subjects(window)), *hazard.shape[2:]))
            self._demand_changes(copy)
        for process in self.processes:
            self._keep(process, self._learn(process))
        baseline = self._chances_of_arms("treatment", self.cohort.arm, stage.libraries.propensity)
        fits, regressions = [], []
        for copy in self.copies:
            self._keep_stretch(copy)
            backwards = BackwardRegression(
                self._rows_of(copy),
                replace(self.risk_sets, cohort=copy.cohort, timeline=copy.timeline),
                self._lost_within_windows(copy.timeline, copy.censoring_at_visits.cpu().numpy()),
                self._regress,
            )
            fits.append(backwards.run(copy.within))
            regressions += backwards.table()
        follows = torch.cat([self._chance_at_entry(copy, baseline) for copy in self.copies])
        cohort = stacked([copy.cohort for copy in self.copies], [one.name for one in trial.adherences])
        candidates, diagnostics = self._tables(pooled_rows(regressions))

        def joined(parts: list[Tensor]) -> Tensor:
            """Those who never follow have an arm of their own, whose hazards no question reads."""
            return torch.cat(parts).expand(len(cohort.arms), *[-1] * parts[0].ndim).contiguous()

        def rows(part: str) -> Rows:
            own = [getattr(copy.timeline, part) for copy in self.copies]
            subjects = [one.subject + place * len(self.cohort) for place, one in enumerate(own)]
            return Rows(np.concatenate(subjects), np.concatenate([one.start for one in own]))

        entry = self.entry and [self.entry.hazard[self.cohort.arm.copy(), np.arange(len(self.cohort))]] * len(
            self.copies
        )
        history = describe_history(self.cohort, self.timeline)
        return InitialFit(
            cohort=cohort,
            source=trial.source,
            grid=stage.grid,
            timeline=Timeline(self.timeline.starts, rows("windows"), rows("visits")),
            event_hazards=joined([first[0] for first, _ in fits]),
            later_hazards=[torch.cat(window) for window in zip(*(later for _, later in fits), strict=True)],
            censoring_hazards=to_probabilities(
                joined([copy.drop_out + copy.deviation for copy in self.copies]), stage.grid
            ),
            censoring_at_visits=joined([copy.censoring_at_visits for copy in self.copies]),
            deviation_hazards=joined([copy.deviation + copy.deviation_at_visits for copy in self.copies]),
            propensity=torch.stack([follows, 1 - follows])[: len(cohort.arms)],
            entry=self.entry and EntryHazard(self.entry.grid, joined(entry or [])),
            folds=np.tile(self.risk_sets.folds, len(self.copies)),
            diagnostics=diagnostics,
            notes=[*self.notes, *window_notes(self.cohort, self.timeline, stage.grid.horizon)],
            config=self._config() | {"strategies": trial.protocol, "history": history},
            models=Models(candidates, None, self.risk_sets.layout, stage.libraries),
        )

    def _keep(self, process: Process, predicted: Tensor) -> None:
        if process.kind is Kind.ENTRY:
            return super()._keep(process, predicted)
        for copy in self.copies:
            if process.kind in (Kind.EVENT, Kind.FREE_EVENT):
                self._keep_within(copy, process, predicted)
            elif process.visits is None:
                self._keep_between(copy, process, predicted)
            else:
                self._keep_at_visits(copy, process, predicted)

    def _keep_within(self, copy: _Copy, process: Process, increments: Tensor) -> None:
        """A window has the hazard on the arm that is demanded at its start, or else that under a free choice."""
        rows, grid = copy.timeline.windows, self.stage.grid
        arm, place = copy.adherence.arm(self.cohort, rows), process.risk_set.place_of(rows)
        is_free = copy.adherence.demands.at(rows.subject, rows.start) == FREE
        for start, hazard, (first, end) in zip(
            self.timeline.starts, copy.within, pairwise(self.timeline.first_cells(grid)), strict=True
        ):
            own = np.flatnonzero(rows.start == start)
            chosen = np.flatnonzero(is_free[own] | (process.kind is Kind.EVENT))
            chances = process.risk_set.sample.follow_up.as_hazard(increments[arm[own[chosen]], place[own[chosen]]])
            hazard[0, chosen, process.cause] = chances[:, first:end]

    def _keep_between(self, copy: _Copy, process: Process, increments: Tensor) -> None:
        """Drop-out always counts. A change counts while the strategy demands the arm that the subject has."""
        adherence, own = copy.adherence, process.risk_set.rows
        rows = self.risk_sets.pieces.union(adherence.demands.rows)
        last = self.timeline.end_of_window(copy.cohort.time)
        until = np.minimum(self.timeline.end_of_window(rows.start), last[rows.subject])
        until = np.minimum(until, self.risk_sets.open_until(rows))
        arm, counts = adherence.arm(self.cohort, rows), rows.start < until
        if process.kind is Kind.CHANGE:
            counts &= (adherence.demands.at(rows.subject, rows.start) == arm) & (arm != process.cause)
            counts &= self.risk_sets.pieces.among(own)[self.risk_sets.pieces.latest(rows.subject, rows.start)]
        rows, arm, grid = rows[counts], arm[counts], self.stage.grid
        holds = FollowUp.between(grid, rows.start, until[counts], np.zeros_like(arm), increments.device)
        place, subject = process.risk_set.place_of(rows), torch.as_tensor(rows.subject, device=increments.device)
        total = copy.deviation if process.kind is Kind.CHANGE else copy.drop_out
        for part in blocks(len(rows), len(grid)):
            total.index_add_(
                0, subject[part], increments[arm[part], place[part]] * holds[part].to(total.dtype).exposure()
            )

    def _keep_at_visits(self, copy: _Copy, process: Process, increments: Tensor) -> None:
        risk_set, visits = process.risk_set, copy.timeline.visits
        chosen = np.flatnonzero(visits.among(risk_set.rows))
        rows, place = visits[chosen], risk_set.place_of(visits[chosen])
        before, decided = self.cohort.arm_at(rows.subject, rows.start, before=True), copy.adherence.decided(rows)
        arm = before if process.kind is Kind.CHANGE else copy.adherence.arm(self.cohort, rows)
        loss = increments[arm, place, risk_set.sample.follow_up.cell[place]].double()
        if process.kind is Kind.CHANGE:
            # The strategy forbids this change, or demands it. In the second case `_demand_changes` has taken it for
            # impossible, which is undone here.
            forbids = (decided != FREE) & ((decided == before) | (decided > process.cause))
            made = _minus_log_chance(loss) - _IMPOSSIBLE
            loss = torch.where(loss.new_tensor(decided == process.cause) > 0, made, loss * loss.new_tensor(forbids))
        self._lose_at_visits(copy, chosen, loss, is_deviation=process.kind is Kind.CHANGE)

    def _demand_changes(self, copy: _Copy) -> None:
        """A change at a visit has no chance, until a process says otherwise."""
        visits = copy.timeline.visits
        decided, before = copy.adherence.decided(visits), self.cohort.arm_at(visits.subject, visits.start, before=True)
        due = (decided != FREE) & (decided != before) & (visits.start > self.cohort.origin)
        due = np.flatnonzero(due & (visits.start < self.cohort.time[visits.subject]))
        self._lose_at_visits(copy, due, copy.censoring_at_visits.new_full((len(due),), _IMPOSSIBLE), is_deviation=True)

    def _lose_at_visits(self, copy: _Copy, visits: np.ndarray, loss: Tensor, is_deviation: bool) -> None:
        copy.censoring_at_visits[visits] += loss
        if is_deviation:
            rows, grid = copy.timeline.visits[visits], self.stage.grid
            place = torch.as_tensor(
                rows.subject * len(grid) + grid.passed(rows.start).clip(max=len(grid) - 1), device=loss.device
            )
            copy.deviation_at_visits.view(-1).index_add_(0, place, loss.to(copy.deviation.dtype))

    def _keep_stretch(self, copy: _Copy) -> None:
        """At a deadline that starts a window, the loss is that of an atom before it. Any other is a visit."""
        if not len((cases := copy.adherence.stretched).time):
            return
        process, order = stretch_process(self.risk_sets, copy.adherence, self.stage.libraries.deviation or {})
        risk_set, grid, cases = process.risk_set, self.stage.grid, cases[order]
        increments = self._learn(process)[risk_set.sample.layout.arm(risk_set.sample.features), np.arange(len(order))]
        loss = _minus_log_chance(increments[risk_set.place, 0].double())
        at_start = np.isin(cases.time, self.timeline.starts)
        atoms = cases.subject[at_start], grid.passed(cases.time[at_start]) - 1
        copy.deviation[atoms] += loss[torch.as_tensor(at_start)].to(copy.deviation)
        inside = ~at_start & (cases.time <= copy.cohort.time[cases.subject]) & (copy.cohort.arm[cases.subject] == 0)
        earlier, deadlines = copy.timeline.visits, Rows(cases.subject, cases.time)[inside]
        visits = earlier.union(deadlines)
        moved = copy.censoring_at_visits.new_zeros(len(visits))
        moved[visits.latest(earlier.subject, earlier.start)] = copy.censoring_at_visits
        copy.timeline, copy.censoring_at_visits = replace(copy.timeline, visits=visits), moved
        own = visits.latest(deadlines.subject, deadlines.start)
        self._lose_at_visits(copy, own, loss[torch.as_tensor(inside)], is_deviation=True)

    def _rows_of(self, copy: _Copy) -> RiskSet:
        """The strategy's rows of the windows, in which the arm that it gives is one more covariate."""
        risk_set, rows = self.processes[0].risk_set, copy.timeline.windows
        sample, layout = risk_set.sample[risk_set.place_of(rows)], self.risk_sets.layout
        arm = torch.as_tensor(copy.adherence.arm(self.cohort, rows), device=sample.features.device)
        features = layout.features(arm, sample.features[:, layout.indicators :])
        sample = replace(sample, features=features, layout=replace(layout, arms=layout.arms[:1]))
        return replace(risk_set, rows=rows, order=np.arange(len(rows)), sample=sample)

    def _chance_at_entry(self, copy: _Copy, baseline: Tensor) -> Tensor:
        """[subject]: that of following at time 0, and with a late entry or a landmark of still following then."""
        demanded, left_at = copy.adherence.at_baseline, copy.adherence.left_at
        chance = baseline[demanded, np.arange(len(demanded))].masked_fill(
            torch.as_tensor(demanded == FREE, device=baseline.device), 1.0
        )
        if not ((left_at > 0) & (copy.cohort.arm == 1)).any():
            return chance
        library: Library = {"LogisticPropensity": LogisticPropensity()}
        return self._chances_of_arms(f"following {copy.adherence.name} at entry", copy.cohort.arm, library)[0]

    def _chances_of_arms(self, name: str, arm: np.ndarray, library: Library) -> Tensor:
        """[arm, subject], of which some may be nobody's."""
        (present, codes, sizes), cohort = np.unique(arm, return_inverse=True, return_counts=True), self.cohort
        chances = self.censoring_at_visits.new_zeros(len(cohort.arms), len(cohort))
        if len(present) == 1:
            return chances.index_fill_(0, torch.as_tensor(present, device=chances.device), 1.0)
        if sizes.min() < _LEAST_IN_ARM and not any(isinstance(one, KnownPropensity) for one in library.values()):
            self.notes.append(
                f"{name}: only {sizes.min()} subjects have one arm at first, so its share stands for its chance."
            )
            library = {"MeanPropensity": MeanPropensity()}
        changed: dict[str, Any] = {"arm": codes, "arms": [cohort.arms[one] for one in present], "is_as_treated": False}
        at_baseline = replace(cohort, **changed, history=History.at_baseline(cohort.time, cohort.status))
        process = Process(Kind.TREATMENT, name, replace(self.risk_sets, cohort=at_baseline).subjects(), library)
        chances[present] = self._propensity_of(process, at_baseline)
        return chances


def _minus_log_chance(increment: Tensor) -> Tensor:
    """Of the change that has this `increment` at an atom."""
    return -(-(-increment).expm1()).log().clamp_min(-_IMPOSSIBLE)
