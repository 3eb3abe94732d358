"""`Adherence`: who follows a strategy, and when each subject first deviates from it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from torchtmle.data.cohort import Cohort
from torchtmle.data.history import Rows
from torchtmle.errors import ConfigError
from torchtmle.regimes.grace_periods import Deadlines, NextDeadline, Occasions, is_enough
from torchtmle.regimes.strategies import FREE, AssignedTreatment, Spells, TreatmentStrategy


@dataclass(frozen=True, eq=False, kw_only=True)
class Adherence:
    """The adherence to one strategy, in a cohort that is `as_treated`.

    Attributes
    ----------
    at_baseline, left_at
        [subject]: the arm that is demanded at time 0, or `FREE`; and the time of the first deviation, or infinity.
    assigned
        The arm that is assigned along each subject's history, up to the deviation and at it.
    free_changes
        The changes of arm that were made while the choice was free.
    exact
        The deadlines at which the change had to be made at that very time.
    final_period, final_period_start
        The other deadlines, of those who were still waiting when the final period began; and [case] that time.
    moved_to
        The visit at which grace periods end instead, if they do.
    """

    name: str
    at_baseline: np.ndarray
    left_at: np.ndarray
    assigned: AssignedTreatment
    free_changes: Rows
    exact: Deadlines
    final_period: Deadlines
    final_period_start: np.ndarray
    moved_to: str | None

    @classmethod
    def of(cls, strategy: TreatmentStrategy, cohort: Cohort, occasions: Occasions) -> Adherence:
        """Trace the strategy as it is worded.

        If arms change at visits, and too few change just before a deadline, the deadline is moved to a visit.
        """
        found = cls._traced(strategy, cohort, occasions, moves=False)
        if occasions.instead and len(found.final_period.time) and not is_enough(found.final_period.made):
            return cls._traced(strategy, cohort, occasions, moves=True)
        return found

    @classmethod
    def _traced(cls, strategy: TreatmentStrategy, cohort: Cohort, occasions: Occasions, moves: bool) -> Adherence:
        """Follow everybody through the first spell on one arm, then those who still adhere through the second, and so
        on.
        """
        name, switches, horizon = strategy.label(cohort), cohort.history.switches, occasions.horizon
        at_baseline = occasions.moved_to_baseline(strategy, cohort) if moves else strategy.at_baseline(cohort)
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
            assigned = strategy.during(cohort, spells, horizon)
            assigned = occasions.moved(assigned, spells) if moves else assigned
            ahead, exits = NextDeadline.of(assigned, spells), cohort.time[spells.subject]
            following = switches[nth == number].set_index("subject").reindex(spells.subject)
            change, arm = following["time"].fillna(np.inf).to_numpy(), following["arm"].fillna(FREE).to_numpy(dtype=int)
            end = np.minimum(change, ahead.deadline)
            demanded, ends = assigned.at(spells.subject, end), end < np.minimum(exits, horizon)
            goes_on = ends & (change == end) & ((demanded == FREE) | (demanded == arm))
            left_at[spells.subject[ends & ~goes_on]] = end[ends & ~goes_on]
            own = assigned.rows.start <= end[np.searchsorted(spells.subject, assigned.rows.subject)]
            held.append((assigned.rows.subject[own], assigned.rows.start[own], assigned.arm[own]))
            free.append(Rows(spells.subject, end)[goes_on & (demanded == FREE)])
            as_wanted = goes_on & (arm == ahead.wanted) & (change >= ahead.free_since)
            faces = (ahead.deadline < np.minimum(exits, horizon)) & (as_wanted | (end == ahead.deadline))
            columns = spells.subject, ahead.deadline, ahead.free_since, np.where(as_wanted, change, np.inf)
            cases.append([column[faces] for column in columns])
            spells, number = Spells(spells.subject[goes_on], end[goes_on], arm[goes_on]), number + 1
        subject, time, free_since, changed_at = map(np.concatenate, zip(*cases, strict=True))
        deadlines = Deadlines(subject=subject, time=time, free_since=free_since, changed_at=changed_at)
        is_exact = occasions.are_exact(deadlines)
        exact, (final_period, final_period_start) = deadlines[is_exact], occasions.final_period(deadlines[~is_exact])
        missed = final_period[np.isinf(final_period.changed_at)]
        np.minimum.at(left_at, missed.subject, missed.time)
        return cls(
            name=name,
            at_baseline=at_baseline,
            left_at=left_at,
            assigned=AssignedTreatment.of(*map(np.concatenate, zip(*held, strict=True))),
            free_changes=Rows(*(np.concatenate([getattr(x, part) for x in free]) for part in ("subject", "start"))),
            exact=exact[exact.changed_at >= exact.time],
            final_period=final_period,
            final_period_start=final_period_start,
            moved_to=occasions.instead if moves else None,
        )

    def decided(self, rows: Rows) -> np.ndarray:
        """Return the arm that had to be chosen at the start of each row, or `FREE` if that choice was free."""
        demanded = np.where(rows.among(self.free_changes), FREE, self.assigned.at(rows.subject, rows.start))
        return np.where(rows.among(Rows(self.final_period.subject, self.final_period.time)), FREE, demanded)

    @property
    def compliers(self) -> tuple[int, int]:
        """The number of subjects who were still waiting near a deadline, and the number of those who met it."""
        return len(self.exact.time) + len(self.final_period.time), self.exact.made + self.final_period.made

    def refuse_unfollowed(self, cohort: Cohort, horizon: float) -> None:
        """Refuse a strategy for which positivity fails outright, because nobody follows it up to the `horizon`."""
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
