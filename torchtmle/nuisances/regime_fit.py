"""Reading the fitted processes under a regime (docs/method.md, equations 19 and 23).

Each process is predicted under every arm, for each of its rows. A regime picks the predictions under the arms that it
assigns, and gathers them into the two things that targeting needs for each subject: the event hazards, and the factors
of the probability of adhering and of remaining uncensored.
"""

from __future__ import annotations

from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtmle.compute.numerics import blocks, precision
from torchtmle.data.history import Rows
from torchtmle.nuisances.initial import EntryHazard
from torchtmle.nuisances.processes import Kind, Process
from torchtmle.nuisances.sequential_regression import Learn, SequentialRegression
from torchtmle.regimes.emulation import Clone, Regime, TargetTrial, shares_of_cells
from torchtmle.regimes.strategies import FREE
from torchtmle.survival.curves import to_probabilities
from torchtmle.survival.follow_up import FollowUp
from torchtmle.survival.grid import Grid
from torchtmle.survival.risk_sets import RiskSet, RiskSets
from torchtmle.survival.timeline import Timeline

# This stands for minus the log of a probability of 0.
_IMPOSSIBLE = 50.0


class RegimeFit:
    """The nuisances under one regime. They are filled in by `read`, one process at a time, and then by `regress`.

    The attributes are those of `InitialFit`, with the regime's branches in place of the arms.
    """

    def __init__(self, regime: Regime, risk_sets: RiskSets, grid: Grid) -> None:
        self.regime, self.folds, self._risk_sets = regime, risk_sets.folds, risk_sets
        cohort, timeline, self._grid = regime.cohort, regime.timeline, grid
        shares = shares_of_cells(risk_sets.grid, grid)
        self._shares = None if np.array_equal(shares, np.eye(len(grid))) else shares
        self._baseline = Rows.at_baseline(len(cohort))
        shape = (*regime.assigned(self._baseline).shape, len(self._grid))
        # Increments of the cumulative hazard of censoring between visits, whether natural or artificial.
        self._censoring = torch.zeros(shape, dtype=precision(len(cohort)), device=risk_sets.device)
        self.censoring_at_visits = self._censoring.new_zeros(shape[0], len(timeline.visits), dtype=torch.float64)
        can_deviate = cohort.deviated.any() or risk_sets.cohort.is_as_treated
        self.deviation_hazards = torch.zeros_like(self._censoring) if can_deviate else None
        # Each window's event hazards in its own cells. After the first, a subject has only the branch that it follows.
        self._within = [
            self._censoring.new_zeros(1 if k else shape[0], len(timeline.subjects(k)), len(cohort.causes), end - first)
            for k, (first, end) in enumerate(pairwise(timeline.first_cells(self._grid)))
        ]
        self.propensity: Tensor
        self.entry: EntryHazard | None = None
        if isinstance(regime, Clone):
            self._demand_changes(regime)

    def read(self, process: Process, increments: Tensor) -> None:
        """Take in a hazard's predicted `increments` [arm, row of the process, cell]."""
        if process.is_event:
            self._read_event(process, increments)
        elif process.kind is Kind.ENTRY:
            self._read_entry(process.risk_set, increments)
        elif process.kind is Kind.FINAL_PERIOD:
            if process.regime is self.regime:
                self._read_final_period(process.regime, process.risk_set, increments)
        elif process.at_visits:
            self._read_at_visits(process, increments)
        else:
            self._read_between_visits(process, increments)

    def read_propensity(self, propensity: Tensor) -> None:
        """Take from `propensity` [arm, subject] the probability of the arm assigned at time 0. A free choice has 1."""
        assigned = propensity.new_tensor(self.regime.assigned(self._baseline), dtype=torch.long)
        self.propensity = propensity.gather(0, assigned.clamp_min(0)).masked_fill(assigned == FREE, 1.0)

    def regress(self, learn: Learn) -> SequentialRegression:
        """Continue each window's event hazards to the horizon, by sequential regression."""
        regression = SequentialRegression(self.regime, self._risk_sets, self._grid, self.censoring_at_visits, learn)
        self.event_hazards, self.later_hazards = regression.run(self._within)
        self.censoring_hazards = to_probabilities(self._censoring, self._grid)
        return regression

    def fields(self) -> dict[str, Any]:
        """Return the fields of an `InitialFit` in which this regime's branches are the arms."""
        names = ("event_hazards", "later_hazards", "censoring_hazards", "censoring_at_visits", "deviation_hazards")
        return {name: getattr(self, name) for name in (*names, "propensity", "entry", "folds")}

    def _on_grid(self, increments: Tensor) -> Tensor:
        """Move `increments` [..., cell] from the grid of the fitted models to the grid that all regimes share."""
        return increments if self._shares is None else increments @ increments.new_tensor(self._shares)

    def _read_event(self, process: Process, increments: Tensor) -> None:
        """Give each window the hazard under the arm that is assigned at its start."""
        regime, timeline, follow_up = (
            self.regime,
            self.regime.timeline,
            replace(process.risk_set.sample.follow_up, grid=self._grid),
        )
        rows = timeline.windows
        arms, place, chosen = regime.arms(rows), process.risk_set.place_of(rows), np.ones(len(rows), dtype=bool)
        if process.kind is Kind.FREE_EVENT:
            # This hazard averages over the changes of arm since the start of one of the observed data's windows.
            chosen = (regime.assigned(rows)[0] == FREE) & np.isin(rows.start, regime.observed.timeline.starts)
        cells = pairwise(timeline.first_cells(self._grid))
        for start, hazard, (first, end) in zip(timeline.starts, self._within, cells, strict=True):
            inside = np.flatnonzero(rows.start == start)
            arm = arms[regime.branch[rows.subject[inside]], inside][None] if start else arms[:, inside]
            for part in blocks(len(inside), len(arm) * len(self._grid)):
                predicted = follow_up.as_hazard(self._on_grid(_under(increments, arm[:, part], place[inside[part]])))[
                    ..., first:end
                ]
                if not chosen.all():
                    is_chosen = torch.as_tensor(chosen[inside[part], None], device=predicted.device)
                    predicted = torch.where(is_chosen, predicted, hazard[:, part, process.mark])
                hazard[:, part, process.mark] = predicted

    def _read_between_visits(self, process: Process, increments: Tensor) -> None:
        """Add a hazard of censoring along each subject's own rows.

        A subject's last row holds to the end of its window, also past the exit, since the model variance asks what the
        weight would have been. A change of arm censors only while the regime assigns another arm.
        """
        regime, risk_sets, own = self.regime, self._risk_sets, process.risk_set.rows
        rows, last = regime.split(risk_sets.pieces), regime.timeline.end_of_window(regime.cohort.time)
        until = np.minimum.reduce(
            [risk_sets.open_until(rows), risk_sets.timeline.end_of_window(rows.start), last[rows.subject]]
        )
        counts = rows.start < until
        if process.kind is Kind.CHANGE:
            counts &= ~np.isin(regime.assigned(rows)[0], [FREE, process.mark])
            counts &= risk_sets.pieces.among(own)[risk_sets.pieces.latest(rows.subject, rows.start)]
        rows, device = rows[counts], increments.device
        spans = FollowUp.between(self._grid, rows.start, until[counts], np.zeros_like(rows.subject), device)
        spans, subject = spans.to(increments.dtype), torch.as_tensor(rows.subject, device=device)
        arms, place, totals = regime.arms(rows), process.risk_set.place_of(rows), [self._censoring]
        if process.kind is not Kind.CENSORING and self.deviation_hazards is not None:
            totals.append(self.deviation_hazards)
        for part in blocks(len(rows), len(arms) * len(self._grid)):
            accrued = self._on_grid(_under(increments, arms[:, part], place[part])).mul_(spans[part].exposure())
            for total in totals:
                for branch, one in zip(total, accrued, strict=True):
                    branch.index_add_(0, subject[part], one)

    def _read_at_visits(self, process: Process, increments: Tensor) -> None:
        """Add minus the log of the probability of going on past each visit, as far as this process decides that."""
        regime, risk_set = self.regime, process.risk_set
        visits = np.flatnonzero(regime.timeline.visits.among(risk_set.rows))
        rows = regime.timeline.visits[visits]
        place = risk_set.place_of(rows)
        cell = risk_set.sample.follow_up.cell[place]
        if process.kind is Kind.CHANGE and isinstance(regime, Clone):
            before = self._risk_sets.cohort.arm_at(rows.subject, rows.start, before=True)
            hazard, decided = increments[before, place, cell].double(), regime.adherence.decided(rows)
            # The strategy forbids this change, demands it, or has no say. `_demand_changes` took a demanded change to
            # be impossible, which is undone here.
            is_forbidden = hazard.new_tensor((decided != FREE) & ((decided == before) | (decided > process.mark)))
            is_demanded = hazard.new_tensor(decided == process.mark) > 0
            hazard = torch.where(is_demanded, _minus_log_probability(hazard) - _IMPOSSIBLE, hazard * is_forbidden)[None]
        else:
            hazard = increments[regime.arms(rows), place, cell]
        self._add_at_visits(visits, hazard, is_deviation=process.kind is not Kind.CENSORING)

    def _demand_changes(self, clone: Clone) -> None:
        """Take every change that the strategy demands at a visit to be impossible, until a process says otherwise."""
        cohort, visits = self._risk_sets.cohort, clone.timeline.visits
        decided, before = clone.adherence.decided(visits), cohort.arm_at(visits.subject, visits.start, before=True)
        is_due = (decided != FREE) & (decided != before) & (visits.start > cohort.origin)
        due = np.flatnonzero(is_due & (visits.start < cohort.time[visits.subject]))
        self._add_at_visits(due, self.censoring_at_visits.new_full((1, len(due)), _IMPOSSIBLE), is_deviation=True)

    def _read_final_period(self, clone: Clone, risk_set: RiskSet, increments: Tensor) -> None:
        """Divide, at each deadline, by the probability of having changed arm in the final period before it."""
        cases, sample, timeline = clone.adherence.final_period, risk_set.sample, clone.timeline
        own_arm = increments[sample.layout.arm(sample.features), np.arange(len(sample)), 0]
        hazard, deadlines = _minus_log_probability(own_arm[risk_set.place].double()), Rows(cases.subject, cases.time)
        # A deadline that starts a window is the atom just before that window. Any other one is a visit.
        starts_window = np.isin(cases.time, timeline.starts)
        atoms = 0, cases.subject[starts_window], self._grid.passed(cases.time[starts_window]) - 1
        for total in (self._censoring, self.deviation_hazards):
            if total is not None:
                total[atoms] += hazard[torch.as_tensor(starts_window)].to(total)
        is_visit = ~starts_window & deadlines.among(timeline.visits)
        visits = timeline.visits.latest(cases.subject[is_visit], cases.time[is_visit])
        self._add_at_visits(visits, hazard[None, torch.as_tensor(is_visit)], is_deviation=True)

    def _add_at_visits(self, visits: np.ndarray, hazard: Tensor, is_deviation: bool) -> None:
        self.censoring_at_visits[:, visits] += hazard
        if is_deviation and self.deviation_hazards is not None:
            rows, cells = self.regime.timeline.visits[visits], len(self._grid)
            place = rows.subject * cells + self._grid.passed(rows.start).clip(max=cells - 1)
            total = self.deviation_hazards.flatten(1)
            total.index_add_(1, torch.as_tensor(place, device=hazard.device), hazard.to(total.dtype))

    def _read_entry(self, risk_set: RiskSet, increments: Tensor) -> None:
        grid, arms = risk_set.sample.follow_up.grid, self.regime.arms(self._baseline)
        self.entry = EntryHazard(grid, to_probabilities(_under(increments, arms, risk_set.place), grid))
        if self.regime.cohort.entry.max() - self._grid.origin <= grid.horizon:
            # Every entrant has entered by then.
            self.entry.hazard[..., -1] = 1.0


def _under(increments: Tensor, arms: np.ndarray, place: Tensor) -> Tensor:
    """Pick from `increments` [arm, row, cell] the rows `place` under `arms` [branch, row]: [branch, row, cell]."""
    picked = (place.new_tensor(arms) * increments.shape[1] + place).flatten()
    return increments.flatten(0, 1).index_select(0, picked).unflatten(0, arms.shape)


def _minus_log_probability(increment: Tensor) -> Tensor:
    """Return minus the log of the probability of a jump, at an atom where the cumulative hazard has this increment."""
    return -(-(-increment).expm1()).log().clamp_min(-_IMPOSSIBLE)


def stacked_fields(trial: TargetTrial, fits: dict[Regime, RegimeFit], grid: Grid) -> dict[str, Any]:
    """Return the fields of an `InitialFit` whose subjects are the clones of the `trial`, one strategy after another.

    Targeting needs one set of windows for all. Where a window starts only for another strategy's sake, a clone's
    hazards go on unchanged through it, and so its initial curves are the same as without that strategy.
    """
    cohort, everyone = trial.stacked_cohort(), np.arange(len(trial.cohort))
    starts = np.unique(np.concatenate([regime.timeline.starts for regime in fits]))
    clones = []
    for arm in trial.arms:
        fit, own, (timeline, has_visit) = fits[arm.regime], arm.regime.timeline, arm.timeline(starts)
        followed, visits = (arm.branch.copy(), everyone), np.flatnonzero(has_visit)
        by_window, later = [fit.event_hazards[followed], *fit.later_hazards], []
        for window, first in enumerate(timeline.first_cells(grid)[1:-1], 1):
            source = int(own.window_of(starts[window]))
            later.append(by_window[source][np.searchsorted(own.subjects(source), timeline.subjects(window))])
            later[-1][..., :first] = 0
        censoring = fit.censoring_hazards[followed]
        clone = {"event_hazards": by_window[0], "censoring_hazards": censoring, "propensity": fit.propensity[followed]}
        clone["censoring_at_visits"] = fit.censoring_at_visits[arm.branch[timeline.visits.subject], visits]
        clone["deviation_hazards"] = censoring * 0 if fit.deviation_hazards is None else fit.deviation_hazards[followed]
        clones.append((timeline, later, clone | ({"entry": fit.entry.hazard[followed]} if fit.entry else {})))
    timelines, later_hazards, arrays = zip(*clones, strict=True)
    joined = {name: torch.cat([one[name] for one in arrays]) for name in arrays[0]}
    # Those who never adhere are in arm 1, whose hazards no question reads.
    fields: dict[str, Any] = {name: torch.stack([one] * len(cohort.arms)) for name, one in joined.items()}
    fields["propensity"][1:] = 1 - fields["propensity"][0]
    return fields | {
        "cohort": cohort,
        "source": trial.source,
        "timeline": Timeline.stacked(timelines, len(everyone)),
        "later_hazards": [torch.cat(window) for window in zip(*later_hazards, strict=True)],
        "entry": fit.entry and EntryHazard(fit.entry.grid, fields["entry"]),
        "folds": np.concatenate([fits[arm.regime].folds for arm in trial.arms]),
    }
