"""Reading the fitted processes under a regime (docs/method.md, equations 19 and 21).

Each process is predicted under every arm, for each of its rows. A regime picks the predictions under the arms that it
assigns, and gathers them into the two things that targeting needs for each subject: the event hazards, and the factors
of the probability of adhering and of remaining uncensored.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtmle.compute.numerics import blocks, precision, quotient, take_along_last
from torchtmle.data.history import Rows
from torchtmle.nuisances.initial import EntryHazard
from torchtmle.nuisances.processes import Kind, Process
from torchtmle.nuisances.sequential_regression import Learning, SequentialRegression, WindowFit
from torchtmle.regimes.emulation import ADHERES, Clone, Regime, TargetTrial, shares_of_cells
from torchtmle.regimes.strategies import FREE
from torchtmle.survival.censoring_path import RateChanges
from torchtmle.survival.curves import to_hazards
from torchtmle.survival.follow_up import FollowUp
from torchtmle.survival.grid import Grid
from torchtmle.survival.periods import Periods
from torchtmle.survival.risk_sets import RiskSet, RiskSets
from torchtmle.survival.spans import Spans
from torchtmle.survival.timeline import Timeline, cells_of_windows

# What a fitted hazard of a forced change is: a probability at baseline, at a visit or at an atom, or a rate.
_UNKNOWN, _AT_BASELINE, _AT_VISIT, _AT_ATOM, _RATE = range(5)


class RegimeFit:
    """The nuisances under one regime. They are filled in by `read`, one process at a time, and then by `regress`.

    The attributes are those of `InitialFit`, with the regime's branches in place of the arms.
    """

    def __init__(self, regime: Regime, risk_sets: RiskSets, grid: Grid) -> None:
        self.regime, self.folds, self._risk_sets = regime, risk_sets.folds, risk_sets
        cohort, timeline, self._grid = regime.cohort, regime.timeline, grid
        # The cell of the fitted models that holds each cell of the grid that all regimes share, and its share of that.
        shares = shares_of_cells(risk_sets.grid, grid)
        self._parent, self._share = (
            torch.as_tensor(x, device=risk_sets.device) for x in (shares.argmax(0), shares.max(0))
        )
        self._is_same_grid = np.array_equal(shares, np.eye(len(grid)))
        self._cells = cells_of_windows(timeline.starts, grid)
        self._baseline = Rows.at_baseline(len(cohort))
        shape = (*regime.assigned(self._baseline).shape, len(self._grid))
        # Increments of the cumulative hazard of censoring between visits, whether natural or artificial.
        self._censoring = torch.zeros(shape, dtype=precision(len(cohort)), device=risk_sets.device)
        self.censoring_at_visits = self._censoring.new_zeros(shape[0], len(timeline.visits), dtype=torch.float64)
        can_deviate = cohort.deviated.any() or risk_sets.cohort.is_as_treated
        self.deviation_hazards = torch.zeros_like(self._censoring) if can_deviate else None
        # Each window's event hazards in its own cells. After the first, a subject has only the branch that it follows.
        self._within = [
            self._censoring.new_zeros(1 if k else shape[0], len(rows), len(cohort.causes), cells.stop - cells.start)
            for k, (rows, cells) in enumerate(zip(timeline.rows_by_window, self._cells, strict=True))
        ]
        self.rate_changes = RateChanges.none()
        self.propensity: Tensor
        self.entry: EntryHazard | None = None
        # For each forced change: the log of its fitted hazard at each of its moments, and what kind of hazard that is.
        self._forced = [
            (one, np.zeros(len(one.moments)), np.full(len(one.moments), _UNKNOWN))
            for one in (regime.adherence.forced if isinstance(regime, Clone) else ())
        ]

    def read(self, process: Process, increments: Tensor) -> None:
        """Take in a hazard's predicted `increments`, as `HazardTask` gives them."""
        if process.is_event:
            self._read_event(process, increments)
        elif process.kind is Kind.ENTRY:
            self._read_entry(process.risk_set, increments)
        elif process.at_visits:
            self._read_at_visits(process, increments)
        else:
            self._read_between_visits(process, increments)
        if process.kind is Kind.CHANGE:
            self._read_forced(process, increments)

    def force_changes(self, propensity: Tensor) -> None:
        """Multiply the weights by the likelihood ratio of each forced change. `propensity` is [arm, subject]."""
        visits = self.regime.timeline.visits
        for one, log_hazard, kind in self._forced:
            hazard, at_once = np.exp(log_hazard), one.moments.start == 0
            hazard[at_once] = propensity.cpu().numpy()[one.waits.wanted[0], one.moments.subject[at_once]]
            moments, jump = one.log_ratios(
                one.recalibrated(hazard, (kind == _AT_ATOM) & ~at_once), np.where(at_once, _AT_BASELINE, kind)
            )
            is_reached = moments.among(visits)
            places = visits.latest(moments.subject, moments.start)[is_reached]
            self._add_at_visits(places, self.censoring_at_visits.new_tensor(jump[None, is_reached]), is_deviation=True)

    def read_propensity(self, propensity: Tensor) -> None:
        """Take from `propensity` [arm, subject] the probability of the arm assigned at time 0. A free choice has 1."""
        regime = self.regime
        # One who starts freely at time 0 is assigned that arm from then on, but was not assigned it.
        arms = regime.adherence.at_baseline[None] if isinstance(regime, Clone) else regime.assigned(self._baseline)
        assigned = propensity.new_tensor(arms, dtype=torch.long)
        self.propensity = propensity.gather(0, assigned.clamp_min(0)).masked_fill(assigned == FREE, 1.0)

    def regress(self, learning: Learning, periods: Periods) -> None:
        """Link the windows by sequential regression, which gives the event hazards from baseline."""
        timeline, windows = self.regime.timeline, []
        history, weight = self._regressors()
        for start, rows, hazard in zip(timeline.starts.tolist(), timeline.rows_by_window, self._within, strict=True):
            subjects = timeline.windows.subject[rows]
            windows.append(
                WindowFit(start=start, subjects=subjects, hazard=hazard, history=history[rows], weight=weight[rows])
            )
        self.regression = SequentialRegression(
            grid=self._grid, windows=windows, branch=self.regime.branch, learning=learning
        )
        if len(windows) > 1:
            self.regression = self.regression.carrying(periods)
        self.event_hazards = self.regression.from_baseline()
        self.censoring_hazards = to_hazards(self._censoring, self._grid)

    def fields(self) -> dict[str, Any]:
        """Return the fields of an `InitialFit` in which this regime's branches are the arms."""
        names = ("event_hazards", "censoring_hazards", "censoring_at_visits", "rate_changes", "deviation_hazards")
        regressions = (self.regression,) if len(self.regression.windows) > 1 else ()
        return {name: getattr(self, name) for name in (*names, "propensity", "entry", "folds")} | {
            "regressions": regressions
        }

    def _regressors(self) -> tuple[Tensor, Tensor]:
        """Return the history [row, column] for the rows of the windows, and each row's weight in the regression on it.

        A strategy's arm and its state at the start of the window are part of it. Those who go on past a visit within a
        window stand for the ones who are censored there, and so have an inverse probability of censoring weight.
        """
        regime, risk_sets, cohort = self.regime, self._risk_sets, self.regime.cohort
        visits, windows = regime.timeline.visits, regime.timeline.windows
        history = self._censoring.new_zeros(len(windows), 0)
        if len(regime.timeline.starts) > 1:
            history = history.new_tensor(risk_sets.event_covariates(windows))
            if isinstance(regime, Clone):
                history = risk_sets.layout.features(history.new_tensor(regime.arms_in_windows()[0]).long(), history)
                state = regime.state()
                history = torch.cat([history, history.new_tensor(state[:, np.ptp(state, axis=0) > 0])], 1)
        hazard = self.censoring_at_visits.cpu().numpy()[regime.branch[visits.subject], np.arange(len(visits))]
        row = windows.latest(visits.subject, visits.start)
        # The weight of a visit that starts a window is a function of the history, unless it forces only
        # some to change.
        counts = visits.start > windows.start[row]
        for one, _, _ in self._forced:
            moments, probability, _ = one.at_moments()
            counts |= visits.among(moments[probability < 1])
        within = np.bincount(row, hazard * counts, len(windows))
        inverse = np.exp(within.clip(max=-np.log(risk_sets.cohort.default_bound)))
        entry, end = cohort.entry[windows.subject], regime.timeline.end_of_window(windows.start)
        has_entered = (entry < end) | (entry == cohort.origin)
        return history, self.censoring_at_visits.new_tensor(cohort.weight[windows.subject] * inverse * has_entered)

    def _in_cells(self, increments: Tensor, spans: Spans | None, arms: Tensor, place: Tensor, cells: slice) -> Tensor:
        """Read the rows `place` under `arms` [branch, row], in some `cells` of the shared grid: [branch, row, cell]."""
        if spans is not None:
            every = torch.arange(len(self._grid), device=place.device)[cells]
            return self._at(increments, spans, arms[..., None], place[:, None], every)
        picked = _under(increments, arms, place)
        if self._is_same_grid:
            return picked[..., cells]
        return take_along_last(picked, self._parent[cells]) * self._share[cells].to(picked)

    def _read_event(self, process: Process, increments: Tensor) -> None:
        """Give each window the hazard under the arm that is assigned at its start."""
        regime, risk_set, rows = self.regime, process.risk_set, self.regime.timeline.windows
        # At a strategy's own window, only those who change arm just then have a new row. Reading it would tell of that
        # choice, which the weights account for after the window's start. So everybody is read on the row before.
        is_shared = np.isin(rows.start, regime.observed.timeline.starts)
        place = risk_set.place_of(Rows(rows.subject, np.where(is_shared, rows.start, np.nextafter(rows.start, 0))))
        arms, chosen = regime.arms_in_windows(), np.ones(len(rows), dtype=bool)
        if process.kind is Kind.FREE_EVENT:
            # This hazard averages over the changes of arm since the start of one of the observed data's windows.
            chosen = regime.assigned(rows)[0] == FREE
            for one, _, _ in self._forced:
                moments, probability, _ = one.at_moments()
                chosen = np.where(rows.among(moments), rows.among(moments[probability <= 0.5]), chosen)
            chosen &= is_shared
        for inside, hazard, cells in zip(regime.timeline.rows_by_window, self._within, self._cells, strict=True):
            arm = (
                arms[:, inside]
                if hazard is self._within[0]
                else arms[regime.branch[rows.subject[inside]], inside][None]
            )
            follow_up = replace(risk_set.sample.follow_up, grid=self._grid.part(cells))
            for part in blocks(len(inside), hazard[:, 0, 0].numel()):
                predicted = self._in_cells(
                    increments, risk_set.spans, place.new_tensor(arm[:, part]), place[inside[part]], cells
                )
                predicted = follow_up.as_hazard(predicted)
                if not chosen.all():
                    is_chosen = torch.as_tensor(chosen[inside[part], None], device=predicted.device)
                    predicted = torch.where(is_chosen, predicted, hazard[:, part, process.mark])
                hazard[:, part, process.mark] = predicted

    def _read_between_visits(self, process: Process, increments: Tensor) -> None:
        """Add a hazard of censoring along each subject's own rows.

        A change of arm censors only while the regime assigns another arm.
        """
        regime, risk_set = self.regime, process.risk_set
        rows, last = regime.split(risk_set.rows), regime.timeline.end_of_window(regime.cohort.time)
        source = risk_set.rows.latest(rows.subject, rows.start)
        until = np.minimum.reduce([rows.until(), risk_set.until[source], last[rows.subject]])
        counts = (source >= 0) & (risk_set.rows.subject[source] == rows.subject) & (rows.start < until)
        if process.kind is Kind.CHANGE:
            counts &= ~np.isin(regime.assigned(rows)[0], [FREE, process.mark])
        rows, until, place = rows[counts], until[counts], risk_set.place[source[counts]]
        at_risk = FollowUp.between(self._grid, rows.start, until, np.zeros_like(rows.subject), increments.device)
        at_risk = at_risk.to(increments.dtype)
        arms = place.new_tensor(regime.arms(rows))
        subject = place.new_tensor(rows.subject)
        totals = [self._censoring]
        if process.kind is not Kind.CENSORING and self.deviation_hazards is not None:
            totals.append(self.deviation_hazards)
        for part in blocks(len(rows), len(arms) * len(self._grid), 2**18 if risk_set.spans is None else 2**22):
            if risk_set.spans is None:
                accrued = self._in_cells(increments, None, arms[:, part], place[part], slice(None))
                accrued, index = accrued.mul_(at_risk[part].exposure()), subject[part]
            else:
                some = at_risk[part]
                spans = Spans(some.start_cell, (some.cell - some.start_cell).clamp_min(0) + 1)
                accrued = self._at(
                    increments, risk_set.spans, spans.each(arms[:, part]), spans.each(place[part]), spans.cell
                )
                accrued = accrued.mul_(some.exposure_on(spans))
                index = spans.each(subject[part] * len(self._grid)) + spans.cell
            for total in totals:
                for branch, one in zip(total, accrued, strict=True):
                    branch.view(-1, *one.shape[1:]).index_add_(0, index, one)
        if risk_set.spans is not None:
            # The own arm's hazard is switched on at the start of each row, and off at its end.
            own, width = arms[regime.branch[rows.subject], np.arange(len(rows))][None], self._grid.width
            for time, cell, sign in ((rows.start, at_risk.start_cell, 1), (until, at_risk.cell, -1)):
                increment = self._at(increments, risk_set.spans, own, place, cell)[0].double().cpu().numpy()
                rate, inside = sign * quotient(increment, width[cell.cpu().numpy()]), self._grid.splits_a_cell(time)
                self.rate_changes += RateChanges(rows.subject[inside], time[inside], rate[inside])

    def _at(self, increments: Tensor, spans: Spans, arms: Tensor, place: Tensor, cells: Tensor) -> Tensor:
        """Read the rows `place` under the `arms` in the shared grid's `cells`. The three are broadcast together."""
        entry = spans.entry(place, cells if self._is_same_grid else self._parent.take(cells))
        picked = increments.take(entry + arms * increments.shape[1])
        return picked if self._is_same_grid else picked * self._share.take(cells).to(picked)

    def _read_at_visits(self, process: Process, increments: Tensor) -> None:
        """Add minus the log of the probability of going on past each visit, as far as this process decides that.

        Each of its rows has one entry in the `increments`.
        """
        regime, risk_set = self.regime, process.risk_set
        visits = np.flatnonzero(regime.timeline.visits.among(risk_set.rows))
        rows = regime.timeline.visits[visits]
        place = risk_set.place_of(rows)
        if isinstance(regime, Clone):
            before = self._risk_sets.cohort.arm_at(rows.subject, rows.start, before=True)
            hazard = increments[before, place].double()[None]
            if process.kind is Kind.CHANGE:
                # A change censors only where the strategy forbids it.
                hazard *= hazard.new_tensor(regime.adherence.decided(rows) == before)
        else:
            hazard = increments[regime.arms(rows), place]
        self._add_at_visits(visits, hazard, is_deviation=process.kind is not Kind.CENSORING)

    def _read_forced(self, process: Process, increments: Tensor) -> None:
        """Take in the fitted hazard of a change of arm, at the moments at which a wait for a forced change ends."""
        risk_set, cohort = process.risk_set, self._risk_sets.cohort
        for one, log_hazard, kind in self._forced:
            is_wanted, moments = process.mark == one.waits.wanted[0], one.moments
            before = cohort.arm_at(moments.subject, moments.start, before=True)
            at_visit = moments.among(self._risk_sets.timeline.visits) & one.period.rows.is_moment[one.endings]
            if process.at_visits and process.mark <= one.waits.wanted[0]:
                own = at_visit & moments.among(risk_set.rows)
                hazard = increments[before[own], risk_set.place_of(moments[own])].double().cpu().numpy()
                # At a visit the arms are tried in their order.
                log_hazard[own] += np.log(-np.expm1(-hazard.clip(1e-12))) if is_wanted else -hazard
                kind[own] = _AT_VISIT if is_wanted else kind[own]
            elif is_wanted:
                row, grid = risk_set.rows.latest(moments.subject, np.nextafter(moments.start, 0)), self._risk_sets.grid
                own = ~at_visit & (risk_set.rows.subject[row] == moments.subject)
                cell, place = grid.locate(moments.start[own])[0].clip(max=len(grid) - 1), risk_set.place[row[own]]
                arm, cells = place.new_tensor(before[own]), place.new_tensor(cell)
                picked = (
                    increments[arm, place, cells]
                    if risk_set.spans is None
                    else increments[arm, risk_set.spans.entry(place, cells)]
                )
                hazard, is_atom = picked.double().cpu().numpy().clip(1e-12), grid.is_atom[cell]
                log_hazard[own] = np.log(
                    np.where(is_atom, -np.expm1(-hazard), quotient(hazard, grid.width[cell] + is_atom))
                )
                kind[own] = np.where(is_atom, _AT_ATOM, _RATE)

    def _add_at_visits(self, visits: np.ndarray, hazard: Tensor, is_deviation: bool) -> None:
        self.censoring_at_visits.index_add_(1, torch.as_tensor(visits, device=hazard.device), hazard.double())
        if is_deviation and self.deviation_hazards is not None:
            rows, cells = self.regime.timeline.visits[visits], len(self._grid)
            place = rows.subject * cells + self._grid.passed(rows.start).clip(max=cells - 1)
            total = self.deviation_hazards.flatten(1)
            total.index_add_(1, torch.as_tensor(place, device=hazard.device), hazard.to(total.dtype))

    def _read_entry(self, risk_set: RiskSet, increments: Tensor) -> None:
        grid, arms = risk_set.sample.follow_up.grid, self.regime.arms(self._baseline)
        self.entry = EntryHazard(
            grid, to_hazards(_under(increments, risk_set.place.new_tensor(arms), risk_set.place), grid)
        )
        if self.regime.cohort.entry.max() - self._grid.origin <= grid.horizon:
            # Every entrant has entered by then.
            self.entry.hazard[..., -1] = 1.0


def _under(increments: Tensor, arms: Tensor, place: Tensor) -> Tensor:
    """Pick from `increments` [arm, row, cell] the rows `place` under `arms` [branch, row]: [branch, row, cell]."""
    picked = (arms * increments.shape[1] + place).flatten()
    return increments.flatten(0, 1).index_select(0, picked).unflatten(0, arms.shape)


def stacked_fields(trial: TargetTrial, fits: dict[Regime, RegimeFit]) -> dict[str, Any]:
    """Return the fields of an `InitialFit` whose subjects are the clones of the `trial`, one strategy after another.

    Each clone keeps its own windows and regressions.
    """
    cohort, everyone = trial.stacked_cohort(), np.arange(len(trial.cohort))
    timelines, regressions, arrays, rate_changes = [], [], [], RateChanges.none()
    for copy, arm in enumerate(trial.arms):
        fit, (timeline, has_visit) = fits[arm.regime], arm.timeline()
        followed, visits = (arm.branch.copy(), everyone), np.flatnonzero(has_visit)
        clone = {name: getattr(fit, name)[followed] for name in ("event_hazards", "censoring_hazards", "propensity")}
        clone["censoring_at_visits"] = fit.censoring_at_visits[arm.branch[timeline.visits.subject], visits]
        deviation = fit.deviation_hazards
        clone["deviation_hazards"] = clone["censoring_hazards"] * 0 if deviation is None else deviation[followed]
        arrays.append(clone | ({"entry": fit.entry.hazard[followed]} if fit.entry else {}))
        timelines.append(timeline)
        regressions.append(replace(fit.regression, assigned=arm.branch))
        own = fit.rate_changes[arm.cohort.arm[fit.rate_changes.subject] == ADHERES]
        rate_changes += replace(own, subject=own.subject + copy * len(everyone))
    joined = {name: torch.cat([one[name] for one in arrays]) for name in arrays[0]}
    # Those who never adhere are in arm 1, whose hazards no question reads.
    fields: dict[str, Any] = {name: torch.stack([one] * len(cohort.arms)) for name, one in joined.items()}
    fields["propensity"][1:] = 1 - fields["propensity"][0]
    return fields | {
        "cohort": cohort,
        "source": trial.source,
        "timeline": Timeline.stacked(timelines, len(everyone)),
        "regressions": tuple(regressions) if any(len(one.windows) > 1 for one in regressions) else (),
        "rate_changes": rate_changes,
        "entry": fit.entry and EntryHazard(fit.entry.grid, fields["entry"]),
        "folds": np.concatenate([fits[arm.regime].folds for arm in trial.arms]),
    }
