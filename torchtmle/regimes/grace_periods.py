"""Grace periods: their deadlines, and who stands for the subjects still waiting then (docs/method.md, "Deadlines").

In continuous time nobody changes arm exactly at a deadline. So those who change in a final period just before it are
weighted to stand for everybody who was waiting when that period began.
"""

from __future__ import annotations

from dataclasses import dataclass, fields, replace

import numpy as np
import pandas as pd

from torchtmle.data.cohort import Cohort
from torchtmle.data.history import Rows
from torchtmle.regimes.strategies import FREE, AssignedTreatment, Spells, TreatmentStrategy
from torchtmle.survival.study_design import MOST_WINDOWS
from torchtmle.survival.timeline import Timeline

# So many subjects at one time show that it is a set time.
TIES = 5
_NEARLY_ALL = 0.9
LAST_VISIT, NEXT_VISIT = "the last visit within it", "the first visit from its end on"
# The final period is to hold this many changes. With m subjects waiting it holds m ** 0.75 if that is more, so that its
# length and its noise both vanish in large samples.
_LEAST_CHANGES, _GROWTH = 40, 0.75


@dataclass(frozen=True, eq=False)
class NextDeadline:
    """The deadline that lies ahead in each spell, if the subject keeps the arm.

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
    def of(cls, assigned: AssignedTreatment, spells: Spells) -> NextDeadline:
        spell = np.searchsorted(spells.subject, assigned.rows.subject)
        first = np.full(len(spells.subject), len(spell))
        other = np.flatnonzero((assigned.arm != FREE) & (assigned.arm != spells.arm[spell]))
        np.minimum.at(first, spell[other], other)
        start, arm = np.append(assigned.rows.start, np.inf), np.append(assigned.arm, FREE)
        follows_free = np.isfinite(start[first]) & (arm[first - 1] == FREE) & (start[first] > spells.since)
        return cls(start[first], arm[first], np.where(follows_free, start[first - 1], start[first]))


@dataclass(frozen=True, eq=False, kw_only=True)
class Deadlines:
    """The deadlines that subjects faced. In each case a `subject` had to change arm by a `time`, and lived past it.

    The choice was free from `free_since`. `changed_at` is when the subject did as demanded, or infinity.
    """

    subject: np.ndarray
    time: np.ndarray
    free_since: np.ndarray
    changed_at: np.ndarray

    def __getitem__(self, cases: np.ndarray) -> Deadlines:
        return Deadlines(**{field.name: getattr(self, field.name)[cases] for field in fields(self)})

    @property
    def made(self) -> int:
        """The number of deadlines that were met."""
        return int(np.isfinite(self.changed_at).sum())


@dataclass(frozen=True, eq=False)
class Occasions:
    """The occasions on which arms change in a cohort, before the `horizon`.

    Attributes
    ----------
    schedule, visits
        The times that subjects share; and each subject's visits at which arms may change, those times included.
    instead
        Where nearly all changes come at visits, the one that can stand in for a deadline between them.
    """

    schedule: np.ndarray
    visits: Rows
    instead: str | None
    horizon: float

    @classmethod
    def of(cls, cohort: Cohort, timeline: Timeline, horizon: float) -> Occasions:
        """Work out from the data whether arms change on a schedule, at subjects' own visits, or at any time."""
        switches, schedule = cohort.history.switches.query("time < @horizon"), timeline.shared_times(cohort)
        changes = Rows.of(switches)
        if switches["time"].nunique() <= min(MOST_WINDOWS, len(changes) / TIES):
            schedule = np.union1d(schedule, changes.start)
        visits = timeline.with_schedule(cohort, schedule).visits
        is_own = ~np.isin(visits.start, [0, *schedule])
        # Values that are taken only when the arm changes mark no occasion for a change.
        if _nearly_all(visits[is_own].among(changes)):
            visits = visits[~is_own]
        instead = NEXT_VISIT if _nearly_all(changes.among(visits)) else None
        return cls(schedule, visits, LAST_VISIT if _nearly_all(np.isin(changes.start, schedule)) else instead, horizon)

    def moved(self, assigned: AssignedTreatment, spells: Spells) -> AssignedTreatment:
        """Move the end of each grace period to the visit that stands in for it."""
        ahead, rows = NextDeadline.of(assigned, spells), assigned.rows
        has_grace = (ahead.free_since < ahead.deadline) & (ahead.deadline < self.horizon)
        if self.instead == LAST_VISIT:
            visit = np.append(-np.inf, self.schedule)[np.searchsorted(self.schedule, ahead.deadline, "right")]
            moves = has_grace & (visit >= ahead.free_since) & (visit > spells.since)
            added = [(spells.subject[moves], visit[moves], ahead.wanted[moves])]
        else:
            visit = self.visits.until()[self.visits.latest(spells.subject, np.nextafter(ahead.deadline, 0))]
            spell, moves = np.searchsorted(spells.subject, rows.subject), has_grace & np.isfinite(visit)
            is_waived = has_grace[spell] & (ahead.deadline[spell] <= rows.start) & (rows.start < visit[spell])
            added = [(spells.subject[moves], visit[moves], assigned.at(spells.subject[moves], visit[moves]))]
            assigned = AssignedTreatment(rows[~is_waived], assigned.arm[~is_waived])
        parts = [(assigned.rows.subject, assigned.rows.start, assigned.arm), *added]
        return AssignedTreatment.of(*map(np.concatenate, zip(*parts, strict=True)))

    def moved_to_baseline(self, strategy: TreatmentStrategy, cohort: Cohort) -> np.ndarray:
        """Return each subject's assigned arm at time 0, where a grace period with no later visit ends then."""
        given = strategy.at_baseline(cohort)
        waiting = Spells.before_baseline(cohort)
        ahead = NextDeadline.of(strategy.during(cohort, waiting, self.horizon), waiting)
        is_last = (ahead.free_since == 0) & (ahead.deadline < np.append(self.schedule, self.horizon)[0])
        return np.where((given == FREE) & is_last & (self.instead == LAST_VISIT), ahead.wanted, given)

    def are_exact(self, cases: Deadlines) -> np.ndarray:
        """Say whether each change had to come exactly at its deadline.

        That is so without a grace period, and at a visit at which more make the change than in the final period before
        it.
        """
        has_grace, deadlines = cases.free_since < cases.time, Rows(cases.subject, cases.time)
        at_visit = has_grace & np.isin(cases.time, self.schedule)
        if self.instead == NEXT_VISIT:
            at_visit |= has_grace & deadlines.among(self.visits)
        on_the_dot = np.sum(at_visit & (cases.changed_at == cases.time))
        return ~has_grace | (at_visit & (on_the_dot > self.final_period(cases[at_visit])[0].made))

    def final_period(self, cases: Deadlines) -> tuple[Deadlines, np.ndarray]:
        """Return the cases that were still waiting when the final period began, and the time at which it began.

        The values of a visit may explain a change at it, which then says nothing of those who were waiting before. So
        such a change is in no case here, unless it comes at the deadline, where it counts as none.

        The period is at most half of the grace period. It begins no earlier than the last shared visit, unless that
        would leave it with under half of the changes that it needs.
        """
        at_visit = Rows(cases.subject, cases.changed_at).among(self.visits)
        cases = replace(cases, changed_at=np.where(at_visit, np.inf, cases.changed_at))[
            ~at_visit | (cases.changed_at == cases.time)
        ]
        lead, grace = cases.time - cases.changed_at, cases.time - cases.free_since
        wanted = int(max(_LEAST_CHANGES, np.sum(lead <= 0) ** _GROWTH))
        leads = np.sort(lead[lead >= 0])
        length = np.append(leads, np.inf)[min(wanted, len(leads))]
        start = cases.time - np.minimum(length, grace / 2 if np.any((lead >= 0) & (lead < grace / 2)) else grace)
        after_visit = np.maximum(start, np.append(0.0, self.schedule)[np.searchsorted(self.schedule, cases.time)])
        if is_enough(np.sum((cases.changed_at > after_visit) & (lead >= 0))):
            start = after_visit
        start = pd.Series(start).round(12).to_numpy()
        return cases[cases.changed_at > start], start[cases.changed_at > start]


def is_enough(changes: int) -> bool:
    """Say whether so many changes in a final period will do, where there is another way to meet the deadline."""
    return changes >= _LEAST_CHANGES / 2


def _nearly_all(holds: np.ndarray) -> bool:
    return bool(len(holds) and holds.mean() >= _NEARLY_ALL)
