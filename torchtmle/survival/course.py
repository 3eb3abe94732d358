"""The course of a disease: each subject's states over time, and outcomes that are functions of that path.

A tier is one kind of event that does not end follow-up, such as a relapse. A living subject's state is the worst tier
that has happened so far, and how often. So states only get worse. Every event since time 0 counts, also one before a
landmark or a late entry.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from torchtmle.data.cohort import Cohort
from torchtmle.data.history import Rows


class Course:
    """The states that the subjects pass through, numbered from 0, for free of events, up to `dead`.

    `tiers` are positions among the cohort's recurrent causes, the worst first. Without `by_count`, a tier is one state
    however often it recurs.

    Attributes
    ----------
    spells, state
        A row for each spell in one state, and that state. A subject's first spell starts before time 0.
    states_of
        [tier]: the range of each tier's states.
    death
        [subject]: the time of the event that ended follow-up, or infinity.
    """

    def __init__(self, cohort: Cohort, tiers: Sequence[int], by_count: bool) -> None:
        self.cohort, self.tiers = cohort, tiers
        self.death = np.where(cohort.status > 0, cohort.time, np.inf)
        events = cohort.history.recurrences
        events = events[events["time"] <= cohort.time[events["subject"]]]
        everyone, died = np.arange(len(cohort)), np.flatnonzero(cohort.status > 0)
        parts = [(everyone, np.full(len(cohort), -1.0), np.zeros_like(everyone))]
        self.states_of, self.dead = list[range](), 1
        for cause in reversed(tiers):
            own = events[events["cause"] == cause]
            earlier = own.groupby("subject").cumcount().to_numpy() * by_count
            parts.append((own["subject"].to_numpy(), own["time"].to_numpy(), self.dead + earlier))
            self.states_of.insert(0, range(self.dead, self.dead + earlier.max(initial=0) + 1))
            self.dead = self.states_of[0].stop
        parts.append((died, cohort.time[died], np.full_like(died, self.dead)))
        subject, start, state = map(np.concatenate, zip(*parts, strict=True))
        order = np.lexsort([state, start, subject])
        self.spells = Rows(subject, start)[order]
        # The shift makes the running maximum begin anew with each subject.
        shift = self.spells.subject * (self.dead + 1)
        self.state = np.maximum.accumulate(state[order] + shift) - shift
        self._spell_at: dict[float, np.ndarray] = {}

    def spell_at(self, time: float) -> np.ndarray:
        """Find each subject's spell just after `time`. One who was censored stays in the last."""
        if time not in self._spell_at:
            self._spell_at[time] = self.spells.latest(np.arange(len(self.cohort)), np.array(time))
        return self._spell_at[time]

    def time_to_pass(self, state: int) -> np.ndarray:
        """Return when each subject was first in a worse state than this one, or infinity."""
        passes = (self.state > state) & (np.roll(self.state, 1) <= state)
        time = np.full(len(self.cohort), np.inf)
        time[self.spells.subject[passes]] = self.spells.start[passes]
        return time

    def ranks(self, time: float) -> np.ndarray:
        """Rank the subjects at `time` by the first tier, then by the first two, and so on: [tier, subject].

        A higher rank is better. In each tier, fewer events are better, and then a later last one.
        """
        everyone, ranks = np.arange(len(self.cohort)), [np.zeros(len(self.cohort), dtype=int)]
        for cause in self.tiers:
            count, last = self.cohort.recurred_by(cause, everyone, np.full(len(everyone), np.nextafter(time, np.inf)))
            keys = np.stack([last, -count, ranks[-1]])
            order, rank = np.lexsort(keys), np.zeros_like(everyone)
            rank[order[1:]] = np.diff(keys[:, order]).any(0).cumsum()
            ranks.append(rank)
        return np.stack(ranks[1:])


class Term(NamedTuple):
    """A part of a path outcome that is settled at each subject's `stop`, or at the outcome's time if that is earlier.

    `value` is [subject, column]. `rest` [column] is its value for the subjects whom an estimator cannot account for,
    since the last one at risk was censored.
    """

    stop: np.ndarray
    value: np.ndarray
    rest: np.ndarray


@dataclass(frozen=True, eq=False, kw_only=True)
class PathOutcome(ABC):
    """Some functions of a subject's path up to `time`, one in each column. They accrue while the subject is alive."""

    course: Course
    time: float

    @abstractmethod
    def accrued(self, time: float, subjects: np.ndarray) -> np.ndarray:
        """Return what some `subjects` have accrued by `time`: [subject, column]."""

    @abstractmethod
    def terms(self) -> Iterator[Term]:
        """Yield terms that add up to the outcome, for an estimator that treats each as a survival time."""

    def most_after(self, time: float) -> float:
        """Return the most that a column can accrue after `time`."""
        return 1.0

    @cached_property
    def columns(self) -> int:
        return self.accrued(self.time, np.arange(1)).shape[1]


@dataclass(frozen=True, eq=False, kw_only=True)
class OfSurvivors(PathOutcome):
    """A `value` [subject, column] from 0 to 1 for the subjects who are alive at `time`, and 0 for the others."""

    value: np.ndarray

    def accrued(self, time: float, subjects: np.ndarray) -> np.ndarray:
        return self.value[subjects] * ((self.course.death[subjects, None] > self.time) & (time >= self.time))

    def terms(self) -> Iterator[Term]:
        value = self.accrued(self.time, np.arange(len(self.value)))
        yield Term(self.course.death, value, np.zeros(self.columns))


@dataclass(frozen=True, eq=False, kw_only=True)
class OfStates(PathOutcome):
    """An outcome that depends on the states alone: being in them at `time`, or the time in them from `start` on.

    `earned(state, times)` gives [time, column]: what a subject would have accrued just before each of the `times`, had
    it always been in that living state. It does not change after `time`.
    """

    earned: Callable[[int, np.ndarray], np.ndarray]
    start: float | None = None

    @classmethod
    def occupancy(cls, course: Course, time: float, start: float | None = None) -> OfStates:
        """Make a column for each living state: whether the subject is in it at `time`, or for how long from `start`."""

        def earned(state: int, times: np.ndarray) -> np.ndarray:
            amount = times > time if start is None else times.clip(start, time) - start
            return np.outer(amount, np.arange(course.dead) == state).astype(float)

        return cls(course=course, time=time, earned=earned, start=start)

    def most_after(self, time: float) -> float:
        return 1.0 if self.start is None else self.time - max(self.start, time)

    def accrued(self, time: float, subjects: np.ndarray) -> np.ndarray:
        spell, until = self.course.spell_at(min(time, self.time))[subjects], np.inf if time >= self.time else time
        by_state = np.concatenate([self._earned(state, np.array([until])) for state in range(self.course.dead + 1)])
        return self._head_start[spell] + by_state[self.course.state[spell]]

    def terms(self) -> Iterator[Term]:
        for state in range(self.course.dead):
            stop = self.course.time_to_pass(state)
            times = np.append(np.where(stop > self.time, np.inf, stop), np.inf)
            value = self._earned(state, times) - self._earned(state + 1, times)
            yield Term(stop, value[:-1], value[-1])

    def _earned(self, state: int, times: np.ndarray) -> np.ndarray:
        return self.earned(state, times) if state < self.course.dead else self.earned(0, times) * 0

    @cached_property
    def _head_start(self) -> np.ndarray:
        """By how much each spell's subject is ahead of one who had always been in its state: [spell, column]."""
        spells, state = self.course.spells, self.course.state
        before, is_first = np.roll(state, 1), spells.start < 0
        gained = np.zeros((len(spells), self.earned(0, np.zeros(1)).shape[1]))
        for one in range(self.course.dead):
            for sign, rows in ((1, (before == one) & ~is_first), (-1, (state == one) & ~is_first)):
                gained[rows] += sign * self.earned(one, spells.start[rows])
        total = gained.cumsum(0)
        return total - total[is_first][spells.subject]
