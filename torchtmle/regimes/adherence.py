"""`Adherence`: who follows a strategy, and when each subject first deviates from it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from torchtmle.data.cohort import Cohort
from torchtmle.data.history import Rows
from torchtmle.errors import ConfigError
from torchtmle.regimes.grace_periods import ForcedChanges
from torchtmle.regimes.occasions import Waits
from torchtmle.regimes.strategies import FREE, AssignedTreatment, NextDeadline, Spells, TreatmentStrategy

# A deadline this near to the horizon, as a share of it, is not before it.
_ROUNDING = 1e-6


@dataclass(frozen=True, eq=False, kw_only=True)
class Adherence:
    """The adherence to one strategy, in a cohort that is `as_treated`.

    Attributes
    ----------
    at_baseline, left_at
        [subject]: the arm that is demanded at time 0, or `FREE`; and the time of the first deviation, or infinity.
    assigned
        The arm that is assigned along each subject's history, up to the deviation and at it. For one who has yet to
        make a change that is due, the choice counts as free.
    free_changes
        The changes of arm that were made while the choice was free.
    waits, forced
        The periods before those changes that are due; and for each wanted arm, the intervention that ends them.
    """

    name: str
    at_baseline: np.ndarray
    left_at: np.ndarray
    assigned: AssignedTreatment
    free_changes: Rows
    waits: Waits
    forced: tuple[ForcedChanges, ...] = ()

    @classmethod
    def of(cls, strategy: TreatmentStrategy, cohort: Cohort, visits: Rows, horizon: float) -> Adherence:
        """Trace the strategy, and censor those who are still waiting when the period around their deadline ends."""
        traced = cls.without_deadlines(strategy, cohort, horizon)
        waits, forced, missed = traced.waits, [], [(np.zeros(0, dtype=int), np.zeros(0), np.zeros(0, dtype=int))]
        for arm in np.unique(waits.wanted[waits.until >= waits.deadline]):
            own = waits[waits.wanted == arm]
            if (changes := ForcedChanges.of(own, cohort, visits, horizon)) is None:
                left = Rows(own.subject, own.deadline)[own.until > own.deadline]
            else:
                forced.append(changes)
                left = changes.moments[~changes.has_changed]
            missed.append((left.subject, left.start, np.full(len(left), arm)))
        subject, time, wanted = map(np.concatenate, zip(*missed, strict=True))
        left_at, rows = traced.left_at.copy(), traced.assigned.rows
        np.minimum.at(left_at, subject, time)
        subject, time, arm = (
            np.append(rows.subject, subject),
            np.append(rows.start, time),
            np.append(traced.assigned.arm, wanted),
        )
        kept = time <= left_at[subject]
        assigned = AssignedTreatment.of(subject[kept], time[kept], arm[kept])
        return replace(traced, left_at=left_at, assigned=assigned, forced=tuple(forced))

    @classmethod
    def without_deadlines(cls, strategy: TreatmentStrategy, cohort: Cohort, horizon: float) -> Adherence:
        """Follow everybody through the first spell on one arm, then those who adhere through the second, and so on.

        A change that is due may here come at any later time.
        """
        name, switches, at_baseline = strategy.label(cohort), cohort.history.switches, strategy.at_baseline(cohort)
        follows = (at_baseline == FREE) | (at_baseline == cohort.arm)
        left_at, nobody = np.where(follows, np.inf, 0.0), np.flatnonzero(~follows)
        if follows.sum() < 2:
            raise ConfigError(
                f"Nobody follows {name!r}: {follows.sum()} subjects have the arm that it demands at time 0. Give them "
                "time to start, as in Start(arm, within=...)."
            )
        held, free, waits = [(nobody, np.zeros(len(nobody)), at_baseline[nobody])], [], []
        reference, nth = cohort.arms.index(cohort.reference), switches.groupby("subject").cumcount()
        strategy, is_foreseen = strategy.prepared(cohort, horizon), True

        def follow(spells: Spells, change: np.ndarray, arm: np.ndarray) -> tuple[AssignedTreatment, np.ndarray]:
            """Record the waits of `spells` that end in a `change` to an `arm`. Return the demands and the deadlines."""
            nonlocal is_foreseen
            assigned = strategy.during(cohort, spells, horizon)
            ahead, end = NextDeadline.of(assigned, spells), np.minimum(cohort.time[spells.subject], horizon)
            deadline = np.where(ahead.deadline < horizon * (1 - _ROUNDING), ahead.deadline, np.inf)
            is_foreseen = is_foreseen and strategy.foresees(cohort, spells, assigned, horizon)
            may_start = (spells.since == 0) & (spells.arm == reference) & (at_baseline[spells.subject] == FREE)
            found = Waits(
                subject=spells.subject,
                wanted=ahead.wanted,
                deadline=deadline,
                since=ahead.free_since,
                is_open=(ahead.free_since > spells.since) | may_start,
                until=np.minimum(change, end),
                ends_in_change=change < end,
                is_met=(change < end) & (arm == ahead.wanted),
                has_grace=ahead.free_since < deadline,
            )
            waits.append(found[np.isfinite(deadline) & (found.since <= found.until)])
            return assigned, deadline

        # Those who were free to choose, and have another arm at time 0, ended their wait at once.
        if len(at_once := np.flatnonzero((at_baseline == FREE) & (cohort.arm != reference))):
            follow(Spells(at_once, at_once * 0.0, at_once * 0 + reference), at_once * 0.0, cohort.arm[at_once])
        spells, number = Spells(np.flatnonzero(follows), np.zeros(follows.sum()), cohort.arm[follows]), 0
        while len(spells.subject):
            following = switches[nth == number].set_index("subject").reindex(spells.subject)
            change, arm = following["time"].fillna(np.inf).to_numpy(), following["arm"].fillna(FREE).to_numpy(dtype=int)
            assigned, deadline = follow(spells, change, arm)
            ends, demanded = (
                change < np.minimum(cohort.time[spells.subject], horizon),
                assigned.at(spells.subject, change),
            )
            goes_on = ends & ((change >= deadline) | (demanded == FREE) | (demanded == arm))
            left_at[spells.subject[ends & ~goes_on]] = change[ends & ~goes_on]
            spell, is_due = (
                np.searchsorted(spells.subject, assigned.rows.subject),
                np.isfinite(deadline) & (deadline <= change),
            )
            own = (assigned.rows.start <= change[spell]) & (assigned.rows.start < deadline[spell])
            held.append((assigned.rows.subject[own], assigned.rows.start[own], assigned.arm[own]))
            held.append((spells.subject[is_due], deadline[is_due], np.full(is_due.sum(), FREE)))
            free.append((spells.subject[goes_on], change[goes_on]))
            spells, number = Spells(spells.subject[goes_on], change[goes_on], arm[goes_on]), number + 1
        every = Waits.joined(waits)
        if not is_foreseen:
            # Nobody can be made to change ahead of a deadline that later values decide.
            every = replace(every, since=every.deadline, is_open=every.is_open | every.has_grace)[
                every.deadline <= every.until
            ]
        return cls(
            name=name,
            at_baseline=at_baseline,
            left_at=left_at,
            assigned=AssignedTreatment.of(*map(np.concatenate, zip(*held, strict=True))),
            free_changes=Rows(*map(np.concatenate, zip(*free, strict=True))),
            waits=every,
        )

    def decided(self, rows: Rows) -> np.ndarray:
        """Return the arm that had to be chosen at the start of each row, or `FREE` if that choice was free."""
        return np.where(rows.among(self.free_changes), FREE, self.assigned.at(rows.subject, rows.start))

    @cached_property
    def compliers(self) -> tuple[int, int]:
        """The number of subjects who were still waiting near a deadline, and the number of those who stand for them."""
        waits, designed = self.waits, [one.waits.wanted[0] for one in self.forced]
        due = int(np.sum((waits.until > waits.deadline) & ~np.isin(waits.wanted, designed)))
        due += sum(len(np.unique(one.period.rows.wait[one.period.fall > 0])) for one in self.forced)
        return due, sum(int(one.has_changed.sum()) for one in self.forced)

    def refuse_unfollowed(self, cohort: Cohort, horizon: float) -> None:
        """Refuse a strategy for which positivity fails outright, because nobody follows it up to the `horizon`."""
        (due, made), waits, last = self.compliers, self.waits, np.minimum(self.left_at, cohort.time).max()
        # Without a change in time, only a grace period that can end at a visit has a meaning in these data.
        ends_at_visits = waits.has_grace.any() and any(len(one.at_moments()[0]) for one in self.forced)
        if not (ends_at_visits or (waits.is_met & (waits.until <= waits.deadline)).any()):
            due, made = int(np.sum(waits.until >= waits.deadline)), 0
        if due >= 10 and not made:
            raise ConfigError(
                f"Nobody follows {self.name!r} where it demands a change of arm: none of {due:,} subjects made it in "
                "time. Allow a grace period, or a longer one, as with within= in Start."
            )
        if last < horizon:
            raise ConfigError(
                f"Nobody follows {self.name!r} up to time {horizon:g}. The latest such time is {last:.15g}."
            )
