"""Means of path outcomes, and the outcomes that make a comparison of all pairs linear (docs/method.md, "Paths").

The probability that one subject beats another is linear in the distribution of each. So near a first estimate of both
distributions, the *pilot*, it is made of two means over subjects: how much of the other side's pilot each one beats.
Sorting gives those, and no pair is ever formed.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from torchtmle.compute.numerics import quotient
from torchtmle.data.cohort import Cohort
from torchtmle.survival.course import Course, OfStates, OfSurvivors, PathOutcome


class PathDistribution(ABC):
    """An estimate, without an outcome model, of the distribution of paths under one intervention in one subgroup."""

    @abstractmethod
    def masses(self, stop: np.ndarray, time: float) -> np.ndarray:
        """Return the probability [subject] that each stands for, when followed to its `stop` or else to `time`."""

    @abstractmethod
    def mean(self, outcome: PathOutcome) -> tuple[np.ndarray, np.ndarray]:
        """Return the outcome's mean [column], and its influence values [subject, column]."""


@dataclass(frozen=True, eq=False)
class WeightedPaths(PathDistribution):
    """The inverse probability weighted distribution of the paths that are known up to death, or else up to a time.

    `informs` [subject] says how much each subject counts for the setting, and `complete(time)` gives the clever weight
    [subject] of each path that is known by then. The influence values take those weights as known.
    """

    cohort: Cohort
    informs: np.ndarray
    complete: Callable[[float], np.ndarray]

    def masses(self, stop: np.ndarray, time: float) -> np.ndarray:
        return self._relative_weight(time) * self.cohort.weight / len(self.cohort)

    def mean(self, outcome: PathOutcome) -> tuple[np.ndarray, np.ndarray]:
        weight, values = self._relative_weight(outcome.time), outcome.accrued(outcome.time, np.arange(len(self.cohort)))
        mean = (weight * self.cohort.weight) @ values / len(values)
        return mean, self.cohort.per_subject(weight[:, None] * (values - mean))

    def _relative_weight(self, time: float) -> np.ndarray:
        weight = self.informs * self.complete(time)
        return quotient(weight, np.mean(weight * self.cohort.weight))


@dataclass(frozen=True, eq=False)
class PathTargets:
    """The means of path outcomes that a question's summaries need. They lie side by side, in columns.

    Attributes
    ----------
    outcomes
        Each outcome, with the setting in which its mean is wanted. Settings may share an outcome.
    columns
        By the position of an entry of `Summaries` and a setting that it reads: its columns.
    pilots
        [setting]: the distributions at which the comparisons were made linear.
    """

    outcomes: list[tuple[int, PathOutcome]]
    columns: dict[tuple[int, int], slice]
    pilots: list[PathDistribution]

    @cached_property
    def at_pilots(self) -> PathMeans:
        """The means under the pilots themselves."""
        means, influence = zip(*(self.pilots[setting].mean(one) for setting, one in self.outcomes), strict=True)
        value = np.concatenate(means)
        return PathMeans(value, np.hstack(influence), value, self.columns)


@dataclass(frozen=True, eq=False)
class PathMeans:
    """One estimator's `value` [column] of some `PathTargets`, with its `influence` values [subject, column].

    `pilot` [column] has the same means under the pilots, and `columns` is as in `PathTargets`.
    """

    value: np.ndarray
    influence: np.ndarray
    pilot: np.ndarray
    columns: dict[tuple[int, int], slice]


def wins_at(course: Course, time: float, other: PathDistribution) -> OfSurvivors:
    """Compare each survivor at `time` with the survivors of the `other` distribution.

    The columns are the shares of those whom the subject beats in each tier, the shares to whom it loses, and then 1.
    """
    mass = other.masses(course.death, time) * (course.death > time)
    worse, better = [np.zeros_like(mass)], [np.zeros_like(mass)]
    for rank in course.ranks(time):
        tied = np.bincount(rank, quotient(mass, mass.sum()))
        worse.append((tied.cumsum() - tied)[rank])
        better.append((tied[::-1].cumsum()[::-1] - tied)[rank])
    value = np.concatenate([np.diff(worse, axis=0), np.diff(better, axis=0), np.ones((1, len(mass)))])
    return OfSurvivors(course=course, time=time, value=value.T.clip(0, 1))


def time_winning(course: Course, start: float, time: float, other: PathDistribution) -> OfStates:
    """Compare each subject's state with that of a living subject of the `other` distribution, from `start` to `time`.

    The columns are the expected time during which the other is worse off in each tier, and then that during which the
    subject is.
    """
    curves = [_restricted_mean(course.time_to_pass(state), start, time, other) for state in range(course.dead)]

    def earned(state: int, times: np.ndarray) -> np.ndarray:
        def up_to(worst: int) -> np.ndarray:
            """The other's mean time in the states from 0 to `worst`."""
            return np.interp(times.clip(start, time), *curves[worst])

        none = np.zeros(len(times))
        wins = [up_to(x[-1]) - up_to(max(state, x[0] - 1)) if state < x[-1] else none for x in course.states_of]
        return np.column_stack([*wins, *(up_to(state - 1) if state in x else none for x in course.states_of)])

    return OfStates(course=course, time=time, earned=earned, start=start)


def _restricted_mean(
    stop: np.ndarray, start: float, time: float, distribution: PathDistribution
) -> tuple[np.ndarray, np.ndarray]:
    """Return the knots and the values of the area under the survival curve of `stop`, from `start` up to `time`."""
    mass = distribution.masses(stop, time)
    events = np.flatnonzero((stop <= time) & (mass > 0))
    events = events[np.argsort(stop[events])]
    knots = np.concatenate([[start], stop[events].clip(start), [time]])
    surviving = 1 - np.append(0.0, mass[events].cumsum())
    return knots, np.append(0.0, (surviving * np.diff(knots)).cumsum())
