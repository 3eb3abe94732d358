"""`Adherence`: who follows a strategy and until when, and who stands for those still waiting at a deadline."""

from __future__ import annotations

from dataclasses import dataclass, fields

import numpy as np
import pandas as pd

from torchtmle.data.cohort import Cohort
from torchtmle.errors import ConfigError
from torchtmle.estimands.strategies import FREE, Demands, OverTime, Spells
from torchtmle.hazards.timeline import Rows

# The last stretch is to hold this many changes. With m subjects waiting it holds m ** 0.75 if that is more, so that its
# length and its noise both vanish in large samples.
_LEAST_CHANGES, _GROWTH = 40, 0.75


@dataclass(frozen=True, eq=False)
class Outlook:
    """[spell] each: what lies ahead if the arm is kept.

    Attributes
    ----------
    deadline, wanted
        When another arm is first demanded, or infinity; and that arm.
    free_since
        The start of the free choice that leads up to the deadline, or the deadline if there is none.
    """

    deadline: np.ndarray
    wanted: np.ndarray
    free_since: np.ndarray

    @classmethod
    def of(cls, demands: Demands, spells: Spells) -> Outlook:
        spell = np.searchsorted(spells.subject, demands.rows.subject)
        first = np.full(len(spells.subject), len(spell))
        other = np.flatnonzero((demands.arm != FREE) & (demands.arm != spells.arm[spell]))
        np.minimum.at(first, spell[other], other)
        start, arm = np.append(demands.rows.start, np.inf), np.append(demands.arm, FREE)
        follows_free = np.isfinite(start[first]) & (arm[first - 1] == FREE) & (start[first] > spells.since)
        return cls(start[first], arm[first], np.where(follows_free, start[first - 1], start[first]))


@dataclass(frozen=True, eq=False, kw_only=True)
class Deadlines:
    """[case] each: a `subject` who had to change arm by a `time`, and lived past it.

    The choice was free from `free_since`. `changed_at` is when the subject did as demanded, or infinity.
    """

    subject: np.ndarray
    time: np.ndarray
    free_since: np.ndarray
    changed_at: np.ndarray

    def __getitem__(self, cases: np.ndarray) -> Deadlines:
        return Deadlines(**{field.name: getattr(self, field.name)[cases] for field in fields(self)})


@dataclass(frozen=True, eq=False, kw_only=True)
class Adherence:
    """One strategy, in one cohort that is `as_treated`.

    Attributes
    ----------
    at_baseline, left_at
        [subject]: the arm that is demanded at time 0, or `FREE`; and the first moment of disagreement, or infinity.
    demands
        What holds along each subject's history, up to that moment and at it.
    free_changes
        The changes of arm that were made while the choice was free.
    exact
        The deadlines at which the change had to be made at that very time.
    stretched, stretch_from
        The other deadlines, of those who were still waiting when the last stretch began; and [case] that time.
    """

    name: str
    at_baseline: np.ndarray
    left_at: np.ndarray
    demands: Demands
    free_changes: Rows
    exact: Deadlines
    stretched: Deadlines
    stretch_from: np.ndarray

    @classmethod
    def of(cls, strategy: OverTime, cohort: Cohort, schedule: np.ndarray, horizon: float) -> Adherence:
        """`schedule` has the times of the visits that subjects share."""
        name, at_baseline, switches = strategy.label(cohort), strategy.at_baseline(cohort), cohort.history.switches
        at_visits = bool(switches["time"][switches["time"] < horizon].isin(schedule).mean() >= 0.9)
        follows = (at_baseline == FREE) | (at_baseline == cohort.arm)
        left_at, nobody = np.where(follows, np.inf, 0.0), np.flatnonzero(~follows)
        held, free, cases = [(nobody, np.zeros(len(nobody)), at_baseline[nobody])], [], []
        spells, number = Spells(np.flatnonzero(follows), np.zeros(follows.sum()), cohort.arm[follows]), 0
        if follows.sum() < 2:
            raise ConfigError(
                f"Nobody follows {name!r}: {follows.sum()} subjects have the arm that it demands at time 0. Give them "
                "time to start, as in Start(arm, within=...)."
            )
        nth = switches.groupby("subject").cumcount()
        while len(spells.subject):
            demands = strategy.during(cohort, spells, horizon)
            demands = at_last_visit(demands, spells, schedule, horizon) if at_visits else demands
            ahead, exits = Outlook.of(demands, spells), cohort.time[spells.subject]
            following = switches[nth == number].set_index("subject").reindex(spells.subject)
            change, arm = following["time"].fillna(np.inf).to_numpy(), following["arm"].fillna(FREE).to_numpy(dtype=int)
            end = np.minimum(change, ahead.deadline)
            demanded, ends = demands.at(spells.subject, end), end < np.minimum(exits, horizon)
            goes_on = ends & (change == end) & ((demanded == FREE) | (demanded == arm))
            left_at[spells.subject[ends & ~goes_on]] = end[ends & ~goes_on]
            own = demands.rows.start <= end[np.searchsorted(spells.subject, demands.rows.subject)]
            held.append((demands.rows.subject[own], demands.rows.start[own], demands.arm[own]))
            free.append(Rows(spells.subject, end)[goes_on & (demanded == FREE)])
            as_wanted = goes_on & (arm == ahead.wanted) & (change >= ahead.free_since)
            faces = (ahead.deadline < np.minimum(exits, horizon)) & (as_wanted | (end == ahead.deadline))
            columns = spells.subject, ahead.deadline, ahead.free_since, np.where(as_wanted, change, np.inf)
            cases.append([column[faces] for column in columns])
            spells, number = Spells(spells.subject[goes_on], end[goes_on], arm[goes_on]), number + 1
        subject, time, free_since, changed_at = map(np.concatenate, zip(*cases, strict=True))
        deadlines = Deadlines(subject=subject, time=time, free_since=free_since, changed_at=changed_at)
        is_exact = (free_since == time) | (at_visits & np.isin(time, schedule))
        exact, (stretched, stretch_from) = deadlines[is_exact], _last_stretch(deadlines[~is_exact], schedule)
        # The values of that visit may explain a change at it, which then says nothing of those who were waiting before.
        too_late = (stretched.changed_at == stretched.time) & np.isin(stretched.time, schedule)
        np.minimum.at(left_at, stretched.subject[too_late], stretched.time[too_late])
        stretched.changed_at[too_late] = np.inf
        return cls(
            name=name,
            at_baseline=at_baseline,
            left_at=left_at,
            demands=Demands.of(*map(np.concatenate, zip(*held, strict=True))),
            free_changes=Rows(*(np.concatenate([getattr(x, part) for x in free]) for part in ("subject", "start"))),
            exact=exact[exact.changed_at >= exact.time],
            stretched=stretched,
            stretch_from=stretch_from,
        )

    def decided(self, rows: Rows) -> np.ndarray:
        """[row]: what was demanded of the choice at each of these moments."""
        demanded = np.where(rows.among(self.free_changes), FREE, self.demands.at(rows.subject, rows.start))
        return np.where(rows.among(Rows(self.stretched.subject, self.stretched.time)), FREE, demanded)

    def arm(self, cohort: Cohort, rows: Rows) -> np.ndarray:
        """[row]: the arm that is demanded from each start on, or where the choice is free the subject's own."""
        demanded = self.demands.at(rows.subject, rows.start)
        return np.where(demanded == FREE, cohort.arm_at(rows.subject, rows.start), demanded)

    @property
    def compliers(self) -> tuple[int, int]:
        """How many had to make a change that they had not made in good time, and how many of those made it."""
        made = np.isfinite(np.append(self.exact.changed_at, self.stretched.changed_at))
        return len(made), int(made.sum())

    def refuse_unfollowed(self, cohort: Cohort, horizon: float) -> None:
        (due, made), last = self.compliers, np.minimum(self.left_at, cohort.time).max()
        if due >= 10 and not made:
            raise ConfigError(
                f"Nobody follows {self.name!r} where it demands a change of arm: none of {due:,} subjects made it in "
                "time. Allow a grace period, or a longer one, as with within= in Start."
            )
        if last < horizon:
            raise ConfigError(
                f"Nobody follows {self.name!r} up to time {horizon:g}. The latest such time is {last:.15g}."
            )


def at_last_visit(demands: Demands, spells: Spells, schedule: np.ndarray, horizon: float) -> Demands:
    """Where arms change only at visits, a grace period ends at the last one within it."""
    ahead = Outlook.of(demands, spells)
    last = np.append(-np.inf, schedule)[np.searchsorted(schedule, ahead.deadline, "right")]
    moved = (ahead.deadline < horizon) & (last >= ahead.free_since) & (last > spells.since)
    subject, start = np.append(demands.rows.subject, spells.subject[moved]), np.append(demands.rows.start, last[moved])
    return Demands.of(subject, start, np.append(demands.arm, ahead.wanted[moved]))


def _last_stretch(cases: Deadlines, schedule: np.ndarray) -> tuple[Deadlines, np.ndarray]:
    """Those who were still waiting when it began, and when that was.

    It is at most half of the grace period. It begins no earlier than the last visit, whose values may explain a change,
    unless that would leave it with under half of the changes that it needs.
    """
    if not len(cases.time):
        return cases, cases.time
    lead, grace = cases.time - cases.changed_at, cases.time - cases.free_since
    wanted = int(max(_LEAST_CHANGES, np.sum(lead <= 0) ** _GROWTH))
    leads = np.sort(lead[lead >= 0])
    length = np.append(leads, np.inf)[min(wanted, len(leads))]
    start = cases.time - np.minimum(length, grace / 2 if np.any((lead >= 0) & (lead < grace / 2)) else grace)
    after_visit = np.maximum(start, np.append(0.0, schedule)[np.searchsorted(schedule, cases.time)])
    if np.sum((cases.changed_at > after_visit) & (lead >= 0)) >= _LEAST_CHANGES / 2:
        start = after_visit
    start = pd.Series(start).round(12).to_numpy()
    return cases[cases.changed_at > start], start[cases.changed_at > start]
