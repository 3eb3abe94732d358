"""Regimes on one data set, and target trial emulation by cloning and artificial censoring.

A regime says which arm each subject is to have at each time, or leaves the choice free. The first stage fits its models
to the `ObservedData`, and reads their predictions under each regime.

- `StaticRegimes` are the arms, each kept from baseline on. Every rule at baseline, whether static, dynamic or
  stochastic, is a mixture of them. A subject follows exactly one, so no subject has to be copied.
- A subject can follow several strategies over time at once. So each strategy gets a `Clone` of the cohort, in which a
  subject is artificially censored at the first deviation. The clones are the arms of the `TargetTrial`.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from torchtmle.compute.numerics import quotient
from torchtmle.data.cohort import Cohort
from torchtmle.data.history import Rows
from torchtmle.data.treatment import as_treated
from torchtmle.errors import ConfigError
from torchtmle.regimes.adherence import Adherence
from torchtmle.regimes.baseline import Intervention, Static
from torchtmle.regimes.protocol import describe_strategy
from torchtmle.regimes.strategies import FREE, Always, FromBaseline, TreatmentStrategy
from torchtmle.survival.grid import Grid
from torchtmle.survival.study_design import MOST_WINDOWS, TIES, scheduled_changes, taken_at_changes
from torchtmle.survival.timeline import Timeline

ADHERES = 0


@dataclass(frozen=True, eq=False)
class ObservedData:
    """The follow-up to which the models are fitted, with the visits and windows that cut it into rows.

    `label` tells its models apart in tables, where one fit reads the follow-up in more than one way.
    """

    cohort: Cohort
    timeline: Timeline
    label: str = ""

    def grid(self, times: np.ndarray, cells: int) -> Grid:
        """Return the cells on which the models are fitted. Each of the target `times` and each window has an edge."""
        cohort, switches = self.cohort, self.cohort.history.switches
        changes = Rows.of(switches[switches["time"] > cohort.entry.min()]) if cohort.is_as_treated else None
        return Grid.of(cohort, np.union1d(times, self.timeline.starts[1:]), cells, changes)


class Regime(ABC):
    """Treatment as an intervention assigns it over time.

    One object may hold several regimes that share their rows. They lie along the first axis of every array, which is
    called `branch`.

    Attributes
    ----------
    observed
        The data whose fitted models serve this regime.
    cohort, timeline
        The follow-up while each subject adheres to the regime, and its visits and windows.
    branch
        [subject]: the branch that each subject follows.
    """

    observed: ObservedData
    cohort: Cohort
    timeline: Timeline
    branch: np.ndarray

    @abstractmethod
    def assigned(self, rows: Rows) -> np.ndarray:
        """Return the arm that is assigned from the start of each row on, or `FREE`: [branch, row]."""

    def arms(self, rows: Rows) -> np.ndarray:
        """Return the assigned arm, or the observed one where the choice is free: [branch, row]."""
        assigned = self.assigned(rows)
        return np.where(assigned == FREE, self.observed.cohort.arm_at(rows.subject, rows.start), assigned)

    def arms_in_windows(self) -> np.ndarray:
        """Return the arm that the event models are given in each row of the windows: [branch, row]."""
        return self.arms(self.timeline.windows)

    def split(self, rows: Rows) -> Rows:
        """Split the `rows` wherever the assigned arm changes."""
        return rows


class StaticRegimes(Regime):
    """One regime for each arm: everybody has that arm from baseline on.

    Per protocol, the cohort is artificially censored at each deviation already. By intention to treat it is not, and
    the arm is the one that was assigned.
    """

    def __init__(self, observed: ObservedData) -> None:
        self.observed, self.cohort, self.timeline = observed, observed.cohort, observed.timeline
        self.branch = self.cohort.arm

    def assigned(self, rows: Rows) -> np.ndarray:
        return np.broadcast_to(np.arange(len(self.cohort.arms))[:, None], (len(self.cohort.arms), len(rows)))


class Clone(Regime):
    """A copy of the cohort for one strategy over time, artificially censored at each subject's first deviation.

    In the copy, `arm` is no treatment: it is `ADHERES` for those who are ever at risk while they adhere, and else 1.
    `timeline` is that of the observed data, with any windows that this strategy needs.
    """

    def __init__(self, observed: ObservedData, timeline: Timeline, adherence: Adherence) -> None:
        self.observed, self.adherence = observed, adherence
        cohort, left_at = observed.cohort, adherence.left_at
        self.cohort, self.branch = _censored_at(cohort, left_at), np.zeros_like(cohort.arm)
        # The weights can only jump at a visit, so each step of a forced change becomes one.
        visits = timeline.visits
        for one in adherence.forced:
            steps = Rows(one.waits.subject[one.steps[0]], one.steps[1])
            visits = visits.union(steps[steps.start >= cohort.origin]).union(
                one.moments[one.moments.start >= cohort.origin]
            )
        # A deviation at a visit follows that visit's measurements.
        was_measured = Rows(np.arange(len(cohort)), left_at).among(visits)
        end = np.where(self.cohort.arm == ADHERES, left_at, 0.0)

        def reached(rows: Rows) -> Rows:
            last = end[rows.subject]
            return rows[(rows.start < last) | (rows.start == 0) | ((rows.start == last) & was_measured[rows.subject])]

        self.timeline = Timeline(timeline.starts, reached(timeline.windows), reached(visits))

    def assigned(self, rows: Rows) -> np.ndarray:
        return self.adherence.assigned.at(rows.subject, rows.start)[None]

    def arms_in_windows(self) -> np.ndarray:
        """Give a window that starts at a forced change the likelier arm, and never the one that was chosen then.

        The weights jump after the start of the window, so its expected outcome must not know of that choice.
        """
        windows, arms = self.timeline.windows, super().arms_in_windows()
        for one in self.adherence.forced:
            moments, probability, wanted = one.at_moments()
            before = self.observed.cohort.arm_at(moments.subject, moments.start, before=True)
            before[moments.start == 0] = self.observed.cohort.arms.index(self.observed.cohort.reference)
            starts = moments.among(windows)
            arms[0, windows.latest(moments.subject, moments.start)[starts]] = np.where(
                probability > 0.5, wanted, before
            )[starts]
        return arms

    def split(self, rows: Rows) -> Rows:
        return rows.union(self.adherence.assigned.rows)

    def state(self) -> np.ndarray:
        """Return the regime's state just before the choice that starts each row of the windows: [row, column].

        It has whether the choice is free, for how long it has been, and the share of the window that lies past the
        deadline of one who is waiting.
        """
        windows, assigned, waits = self.timeline.windows, self.adherence.assigned, self.adherence.waits
        waits = waits[np.lexsort([waits.since, waits.subject])]
        row = assigned.rows.latest(windows.subject, windows.start)
        is_free, since = assigned.arm[row] == FREE, assigned.rows.start[row]
        overdue = np.zeros(len(windows))
        if len(waits):
            own = waits[Rows(waits.subject, waits.since).latest(windows.subject, windows.start)]
            is_waiting = (own.subject == windows.subject) & (own.since <= windows.start) & (windows.start <= own.until)
            # One who makes a free change at the start has stopped waiting, as the arm in that window shows.
            is_forced = np.any([windows.among(one.at_moments()[0]) for one in self.adherence.forced], axis=0)
            is_waiting &= (windows.start < own.until) | is_forced
            is_free, since = is_free | is_waiting, np.where(is_waiting, own.since, since)
            end = self.timeline.end_of_window(windows.start).clip(max=self.cohort.history.full_time.max())
            overdue = quotient(end - own.deadline, end - windows.start).clip(0, 1) * is_waiting
        return np.column_stack([is_free, is_free * (windows.start - since), overdue])


@dataclass(frozen=True, eq=False)
class TrialArm:
    """One strategy of a target trial: the `regime` that serves it, and the `branch` [subject] of that regime."""

    regime: Regime
    branch: np.ndarray

    @cached_property
    def cohort(self) -> Cohort:
        """The strategy's clone of the cohort, as in `Clone`."""
        cohort = self.regime.cohort
        if isinstance(self.regime, Clone):
            return cohort
        deviation = np.where(cohort.deviated, cohort.time, np.inf)
        return _censored_at(cohort, np.where(cohort.arm == self.branch, deviation, 0.0))

    @property
    def default_bound(self) -> float:
        """The default level of weight truncation for this strategy."""
        if not isinstance(self.regime, Clone):
            return self.regime.cohort.default_bound
        return self.regime.observed.cohort.bound_for(np.average(self.cohort.arm == ADHERES, weights=self.cohort.weight))

    def timeline(self) -> tuple[Timeline, np.ndarray]:
        """Return the clone's timeline, and which of the regime's visits it has."""
        own, follows = self.regime.timeline, self.cohort.arm == ADHERES
        in_windows, is_kept = (follows[rows.subject] | (rows.start == 0) for rows in (own.windows, own.visits))
        return Timeline(own.starts, own.windows[in_windows], own.visits[is_kept]), is_kept


class TargetTrial:
    """The trial that some strategies over time emulate.

    What serves a strategy depends on that strategy and on the data, and never on the other strategies in the list.

    Attributes
    ----------
    source, cohort
        The user's cohort, and the same subjects as they were treated.
    arms
        One for each strategy.
    protocol
        A description of each strategy, for the result's config.
    """

    def __init__(self, given: ObservedData, strategies: list[TreatmentStrategy], horizon: float, windows: Any) -> None:
        self.source, self._horizon = given.cohort, horizon
        self.cohort = as_treated(self.source)
        timeline = _treatment_timeline(self.cohort, horizon, windows)
        self._adherences = [Adherence.of(one, self.cohort, timeline.visits, horizon) for one in strategies]
        for adherence in self._adherences:
            adherence.refuse_unfollowed(self.cohort, horizon)
        has_changes = self.source.as_given.deviated.any() or len(self.cohort.history.switches)
        self._as_treated = ObservedData(self.cohort, timeline, "as treated") if has_changes else given
        self._static = StaticRegimes(given)
        pairs = list(zip(strategies, self._adherences, strict=True))
        self.arms = [self._arm(*pair) for pair in pairs]
        self.protocol = [
            describe_strategy(*pair, self.cohort, horizon) | {"bound": arm.default_bound}
            for pair, arm in zip(pairs, self.arms, strict=True)
        ]

    @property
    def regimes(self) -> list[Regime]:
        """The distinct regimes that serve the arms, with any static ones first."""
        return sorted(dict.fromkeys(arm.regime for arm in self.arms), key=lambda regime: regime is not self._static)

    def common_grid(self, grids: list[Grid]) -> Grid:
        """Return one grid for all the clones, from the `grids` on which the models were fitted.

        It is cut wherever any of them is, and at every regime's windows.
        """
        grid, starts = grids[-1], np.concatenate([regime.timeline.starts for regime in self.regimes])
        atoms = np.unique(np.concatenate([one.end[one.is_atom] for one in grids]))
        cuts = [edges for one in grids for edges in (one.start, one.end)]
        edges = np.unique(np.concatenate([[grid.origin, grid.horizon], *cuts, starts, atoms]))
        intervals = Grid(edges[:-1], edges[1:], grid.horizon)
        has_hazard = np.any([shares_of_cells(one, intervals).any(0) for one in grids], axis=0)
        start, end = (np.append(one[has_hazard], atoms) for one in (intervals.start, intervals.end))
        order = np.lexsort([start, end])
        return replace(grid, start=start[order], end=end[order])

    def stacked_cohort(self) -> Cohort:
        """Return the clones one after another. All the copies of one subject are in one cluster."""
        subjects = np.tile(np.arange(len(self.cohort)), len(self.arms))
        stacked = self.cohort.take(subjects)
        time, status, arm, deviated = (
            np.concatenate([getattr(one.cohort, name) for one in self.arms])
            for name in ("time", "status", "arm", "deviated")
        )
        return replace(
            stacked,
            time=time,
            status=status,
            arm=arm,
            arms=[0, 1] if arm.any() else [0],
            reference=0,
            history=replace(stacked.history, deviated=deviated),
            cluster=subjects if stacked.cluster is None else stacked.cluster,
            stratum=None,
            is_as_treated=False,
            strategies=tuple(one.name for one in self._adherences),
        )

    def _arm(self, strategy: TreatmentStrategy, adherence: Adherence) -> TrialArm:
        if (arm := self._static_arm(strategy, adherence)) is not None:
            return TrialArm(self._static, arm)
        observed, turns = self._as_treated, _turning_times(adherence, self.cohort)
        timeline = observed.timeline.with_starts(observed.cohort, turns[turns < self._horizon])
        for due in (one.own_deadlines() for one in adherence.forced):
            if not (due := due[due.start >= self.cohort.origin]).among(timeline.visits).all():
                # People change exactly when it is due. No hazard describes that, so the models are fitted again with
                # those moments as visits.
                timeline = timeline.with_visits(observed.cohort, due)
                observed = ObservedData(observed.cohort, timeline, f"for {adherence.name}")
        clone = Clone(observed, timeline, adherence)
        return TrialArm(clone, clone.branch)

    def _static_arm(self, strategy: TreatmentStrategy, adherence: Adherence) -> np.ndarray | None:
        """Return each subject's arm if the strategy is a mixture of the static regimes, and otherwise None.

        Its estimate then rests on the same models as that of an arm by itself. Per protocol, those never see what
        happens after a deviation.
        """
        source, arm = self.source, adherence.at_baseline
        if source.with_early_deviations or not _has_arms(source) or arm.min() == FREE or arm.max() >= len(source.arms):
            return None
        if not _is_per_protocol(source):
            return arm if isinstance(strategy, FromBaseline) else None
        assigned = adherence.assigned
        if len(adherence.waits):
            return None
        return arm if (assigned.arm == arm[assigned.rows.subject])[assigned.rows.start < self._horizon].all() else None


def strategies_of(interventions: Any, cohort: Cohort, in_any_case: bool = False) -> list[TreatmentStrategy] | None:
    """Return the interventions as strategies over time, or None if the static regimes answer them all.

    `in_any_case` is for nuisances that were fitted for strategies.
    """
    given = list(interventions) if isinstance(interventions, list | tuple | np.ndarray) else [interventions]
    over_time = [one for one in given if isinstance(one, TreatmentStrategy)]
    if not (over_time or _has_arms(cohort)):
        raise ConfigError(
            f"Next to everybody has the arm {cohort.arms[np.bincount(cohort.arm).argmax()]!r} at time 0, so the arms "
            "cannot be compared. Give strategies over time, such as [Always(0), Start(1, within=90)]."
        )
    is_per_protocol = _is_per_protocol(cohort)
    are_arms = is_per_protocol and _has_arms(cohort) and all(isinstance(one, Always) for one in over_time)
    if not in_any_case and (not over_time or (are_arms and not cohort.landmark)):
        return None
    treated = as_treated(cohort)
    return [
        one
        if isinstance(one, TreatmentStrategy)
        else FromBaseline(one if isinstance(one, Intervention) else Static(one), treated, is_per_protocol)
        for one in given
    ]


def followed_from(cohort: Cohort, interventions: Any) -> Cohort:
    """Return the cohort to fit. Strategies over time take any follow-up before its landmark too."""
    given = interventions if isinstance(interventions, list | tuple | np.ndarray) else [interventions]
    return cohort.from_time_zero or cohort if any(isinstance(one, TreatmentStrategy) for one in given) else cohort


def last_followed(source: Cohort, strategies: list[TreatmentStrategy], windows: Any) -> float:
    """Return the latest time up to which each of the strategies has a follower."""
    cohort = as_treated(source)
    end = float(cohort.time.max())
    visits = _treatment_timeline(cohort, end, windows).visits
    return float(
        min(np.minimum(Adherence.of(one, cohort, visits, end).left_at, cohort.time).max() for one in strategies)
    )


def _treatment_timeline(cohort: Cohort, horizon: float, windows: Any) -> Timeline:
    """Return the timeline of a cohort as it was treated, whose visits are the occasions for a change of arm."""
    timeline = Timeline.of(cohort, horizon, windows)
    schedule = np.union1d(timeline.shared_times(cohort), scheduled_changes(cohort, horizon))
    is_own = ~np.isin(timeline.visits.start, [0, *schedule])
    if taken_at_changes(timeline.visits[is_own], cohort):
        timeline = replace(timeline, visits=timeline.visits[~is_own])
    return timeline.with_schedule(cohort, schedule).with_starts(cohort, schedule if windows is None else [])


def shares_of_cells(grid: Grid, other: Grid) -> np.ndarray:
    """Return the share of each cell's hazard that falls in each cell of the `other` grid: [cell, other cell]."""
    start, end = grid.start[:, None], grid.end[:, None]
    overlap = (np.minimum(end, other.end) - np.maximum(start, other.start)).clip(0)
    return np.where(start == end, (end == other.end) & other.is_atom, quotient(overlap, end - start))


def _has_arms(cohort: Cohort) -> bool:
    """Say whether every arm has at least two subjects at baseline."""
    return bool(np.bincount(cohort.arm, minlength=len(cohort.arms)).min() >= 2)


def _is_per_protocol(cohort: Cohort) -> bool:
    """Say whether every subject keeps the baseline arm for as long as the cohort follows them."""
    return "deviation" in cohort.column_of or cohort.history.switches.empty


def _censored_at(cohort: Cohort, deviation: np.ndarray) -> Cohort:
    """Censor each subject at the time of any `deviation` [subject], and put those who never adhere at risk in arm 1."""
    deviates = np.isfinite(deviation)
    return replace(
        cohort,
        time=np.minimum(cohort.time, deviation),
        status=cohort.status * ~deviates,
        arm=(deviation <= cohort.entry) * 1,
        arms=[0, 1],
        history=replace(cohort.history, deviated=deviates),
        is_as_treated=False,
    )


def _turning_times(adherence: Adherence, cohort: Cohort) -> np.ndarray:
    """Return the times at which the assigned arm, or the weight, of many subjects changes. Each starts a window."""
    rows = adherence.assigned.rows
    is_leaving = rows.start == adherence.left_at[rows.subject]
    by_rule = rows.start[(rows.start > 0) & ~rows.among(adherence.free_changes) & ~is_leaving]
    forced = [one.window_starts(_common, cohort.times_of_record) for one in adherence.forced]
    return np.concatenate([_common(by_rule), *forced])


def _common(times: np.ndarray) -> np.ndarray:
    """Return the distinct `times` if they are few and each is shared, and otherwise those that many subjects share."""
    distinct, counts = np.unique(times, return_counts=True)
    if len(distinct) <= MOST_WINDOWS // 3 and len(times) >= TIES * len(distinct):
        return distinct
    return distinct[counts >= max(TIES, len(times) / MOST_WINDOWS / 2)]
