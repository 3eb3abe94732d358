"""Estimands of the whole course of a disease: the win ratio, the time in favour, and the probabilities of states.

Each is a summary with two kinds of input. Death, and any other cause that ends follow-up, is read from the population's
curves. What happens to the living is read from the means of some path outcomes (docs/method.md, "Paths").
"""

from __future__ import annotations

import copy
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from torchtmle.data.cohort import Cohort
from torchtmle.data.labels import Label, label_index
from torchtmle.errors import ConfigError, suggests_keywords
from torchtmle.estimands.means import as_causes
from torchtmle.estimands.paths import PathDistribution, time_winning, wins_at
from torchtmle.estimands.summaries import Counterfactual, Output, Summary, ratio_or_nan
from torchtmle.survival.course import Course, OfStates, OfSurvivors, PathOutcome
from torchtmle.survival.curves import CellCurves


class Tiered(Summary):
    """A summary of causes that are ranked in tiers, with those that end follow-up first.

    The methods are for the copy that `ranked` returns.
    """

    # Whether a tier that recurs has a state for each count.
    by_count: ClassVar[bool] = False
    # The positions among the causes of the tiers that end follow-up and of the others, each with the worst first.
    _terminal: list[int]
    _living: list[int]

    @suggests_keywords
    def __init__(self, times: Any = None, priority: Any = None, *, points: int | None = None) -> None:
        super().__init__(times, points=points)
        self.priority = as_causes(priority)

    def ranked(self, cohort: Cohort) -> Tiered:
        """Return a copy that knows its tiers among the cohort's causes, or refuse the `priority`."""
        causes, terminal = cohort.causes, len(cohort.terminal)
        given = self.priority or self._default_priority(cohort)
        order = [label_index(cause, causes, "cause") for cause in given]
        if not order or sorted(order[:terminal]) != list(range(terminal)) or len(set(order)) < len(order):
            wanted = f"each of the causes {causes} once, the worst first"
            if cohort.recurrent:
                wanted = f"each of the causes {cohort.terminal} that end follow-up, and then " * bool(terminal)
                wanted += f"those of {causes[terminal:]} that count, each once and the worst first"
            raise ConfigError(f"priority must list {wanted}; got {given}.")
        settled = copy.copy(self)
        vars(settled).update(_terminal=order[:terminal], _living=order[terminal:])
        return settled

    def _default_priority(self, cohort: Cohort) -> list[Label]:
        """Return the only order that there is, or nothing if the user has a choice to make."""
        return cohort.causes if max(len(cohort.terminal), cohort.recurrent) == 1 else []

    @property
    def tiers(self) -> list[int]:
        """The positions among the causes of all tiers, the worst first."""
        return self._terminal + self._living

    @property
    def reads_paths(self) -> bool:
        """Whether any tier does not end follow-up."""
        return bool(self._living)

    def course(self, cohort: Cohort) -> Course:
        return Course(cohort, self._living, self.by_count)

    @abstractmethod
    def path_outcomes(
        self, course: Course, times: np.ndarray, start: float, other: PathDistribution
    ) -> list[PathOutcome]:
        """List the outcomes whose means `summarise` reads under one intervention.

        Time counts from `start`. `other` is the pilot of the intervention that this one is compared with, if any.
        """


class WinRatio(Tiered):
    """The win ratio, between two independent subjects under the intervention and the reference.

    A pair is compared on death first: being alive at the time beats having died, and a later death an earlier one. Two
    survivors are compared on the next tier. There, fewer events win, and among equally many the later last one. A tie
    passes to the tier after it. Of several causes that end follow-up, one later in `priority` beats an earlier one.

    The scales are "ratio", wins over losses; "difference", the net benefit; and "odds", with ties split evenly. If a
    tier does not end follow-up, each tier also has the scales "wins" and "losses": the shares of all pairs that it
    decides. Data that stop at the first event cannot show a death after a relapse, so give those with `nonfatal=`.

    Parameters
    ----------
    times, points
        As in `Risk`.
    priority
        The causes, the worst first: all those that end follow-up, and then the others that count. It is needed if there
        are several of either kind.

    References
    ----------
    Pocock, Ariti, Collier and Wang (2012). The win ratio: a new approach to the analysis of composite endpoints in
    clinical trials based on clinical priorities. European Heart Journal.

    Examples
    --------
    >>> import torchtmle as tt
    >>> scenario = tt.simulation.get_scenario("illness_death")
    >>> data, cox = scenario.as_data(scenario.sample(300)), tt.learners.ProportionalHazard(ridge=2.0)
    >>> tmle = tt.TMLE(cox, cox, tt.learners.LogisticPropensity())
    >>> result = tmle.fit(data, tt.WinRatio(2, priority=["death", "relapse"]))
    >>> result.summary()[["cause", "scale", "estimate"]].round(2)
         cause       scale  estimate
    0                ratio      1.73
    1           difference      0.20
    2                 odds      1.49
    3    death        wins      0.38
    4    death      losses      0.18
    5  relapse        wins      0.09
    6  relapse      losses      0.09
    """

    name = "win"

    def compares(self, causes: Sequence[Label], times: np.ndarray) -> bool:
        return True

    def outputs(self, causes: Sequence[Label], times: np.ndarray) -> list[Output]:
        scales = [("ratio", "log", 1.0), ("difference", "wald", 0.0), ("odds", "log", 1.0)]
        totals = [
            Output(time=time, scale=scale, interval=kind, null=null, is_composite=self.reads_paths)
            for scale, kind, null in scales
            for time in times
        ]
        return totals + [
            Output(time=time, status=cause + 1, scale=scale, interval="logit", limit=1.0)
            for cause in (self.tiers if self.reads_paths else [])
            for scale in ("wins", "losses")
            for time in times
        ]

    def path_outcomes(
        self, course: Course, times: np.ndarray, start: float, other: PathDistribution
    ) -> list[PathOutcome]:
        return [wins_at(course, time, other) for time in times]

    def summarise(self, target: Counterfactual, reference: Counterfactual, times: np.ndarray) -> Tensor:
        by_tier = torch.stack([self._wins(target, reference, times), self._wins(reference, target, times)], 1)
        wins, losses = by_tier.sum(0)
        net = wins - losses
        totals = torch.cat([ratio_or_nan(wins, losses), net, ratio_or_nan(1 + net, 1 - net)])
        return torch.cat([totals, by_tier.flatten()]) if self.reads_paths else totals

    def _wins(self, winner: Counterfactual, loser: Counterfactual, times: np.ndarray) -> Tensor:
        """Return the probability [tier, time] that a subject under `winner` beats one under `loser` in each tier."""
        passed, surviving = winner.curves.passed(times), winner.curves.survival(times)
        ours, theirs = (side.curves.incidence_increments[self._terminal] for side in (winner, loser))
        our_risks = ours @ passed
        better_off = surviving + our_risks.sum(0) - our_risks.cumsum(0)
        # Two events at one atom tie. Of two in one interval, either is as likely to be the later.
        same_cell = theirs * theirs.new_tensor(np.where(winner.curves.grid.is_atom, 0.0, 0.5))
        terminal = (theirs @ passed) * better_off + (ours * (theirs.cumsum(1) - theirs + same_cell)) @ passed
        if not self.reads_paths:
            return terminal
        # The last column is survival, by which the others become means among the survivors.
        by_time = (one.view(len(times), -1).T for one in (winner.paths, loser.paths, winner.pilot))
        among_survivors = _both_sides(*(one[:-1] / one[-1].clamp_min(1e-100) for one in by_time))
        return torch.cat([terminal, surviving * loser.curves.survival(times) * among_survivors])


class TimeInFavour(Tiered):
    """The restricted mean time in favour of the intervention over the reference (Mao, 2023).

    Take two independent subjects, one under each. This is the expected time up to each of the `times` during which the
    first is in a better state, less that during which the second is. A living subject's state is the worst tier so far,
    and the count of its events. There is a row for the total, whose `cause` is "", and one for each tier. With a single
    cause that ends follow-up, its part is the difference in restricted mean survival time.

    Parameters
    ----------
    times, priority, points
        As in `WinRatio`.

    References
    ----------
    Mao (2023). On restricted mean time in favor of treatment. Biometrics.

    Examples
    --------
    >>> import torchtmle as tt
    >>> scenario = tt.simulation.get_scenario("illness_death")
    >>> data, cox = scenario.as_data(scenario.sample(300)), tt.learners.ProportionalHazard(ridge=2.0)
    >>> tmle = tt.TMLE(cox, cox, tt.learners.LogisticPropensity())
    >>> tmle.fit(data, tt.TimeInFavour(2)).summary()[["cause", "estimate"]].round(2)
         cause  estimate
    0               0.30
    1    death      0.24
    2  relapse      0.06
    """

    name, by_count = "time_in_favour", True

    def compares(self, causes: Sequence[Label], times: np.ndarray) -> bool:
        return True

    def outputs(self, causes: Sequence[Label], times: np.ndarray) -> list[Output]:
        return [
            Output(
                time=time,
                status=cause + 1,
                scale="difference",
                interval="wald",
                null=0.0,
                is_composite=self.reads_paths and cause < 0,
            )
            for cause in (-1, *self.tiers)
            for time in times
        ]

    def path_outcomes(
        self, course: Course, times: np.ndarray, start: float, other: PathDistribution
    ) -> list[PathOutcome]:
        outcomes: list[PathOutcome] = [time_winning(course, start, time, other) for time in times]
        if course.cohort.landmark:
            outcomes.append(OfSurvivors(course=course, time=start, value=np.ones((len(course.cohort), 1))))
        return outcomes

    def summarise(self, target: Counterfactual, reference: Counterfactual, times: np.ndarray) -> Tensor:
        by_tier = self._time_ahead(target, reference, times) - self._time_ahead(reference, target, times)
        return torch.cat([by_tier.sum(0), by_tier.flatten()])

    def _time_ahead(self, winner: Counterfactual, loser: Counterfactual, times: np.ndarray) -> Tensor:
        """Return the time [tier, time] during which a subject under `loser` is worse off in each tier.

        In a tier that ends follow-up it includes the time that both are in it, which cancels in the difference.
        """
        ours, theirs = (side.curves.incidence_increments[self._terminal] for side in (winner, loser))
        # The loser's time in a tier does not count while the winner is in a worse one.
        outdone = _area_under_product(ours.cumsum(0) - ours, theirs, winner.curves, times)
        terminal = loser.curves.times_lost(times)[self._terminal] - outdone
        if not self.reads_paths:
            return terminal
        count = 2 * len(self._living) * len(times)
        living = _both_sides(*(one[:count].view(len(times), -1).T for one in (winner.paths, loser.paths, winner.pilot)))
        # Any further column is survival to the landmark.
        return torch.cat([terminal, living / (winner.paths[count:].prod() * loser.paths[count:].prod())])


class StateProbability(Tiered):
    """The probability of being in each state at each time (state occupation probabilities).

    A subject's state is the worst tier that has happened so far. The row whose `cause` is "" is for being alive and
    free of every tier, which is event-free survival. The rows of an intervention add to 1.

    Parameters
    ----------
    times, priority, points
        As in `WinRatio`. The causes that end follow-up need no order.

    Examples
    --------
    >>> import torchtmle as tt
    >>> scenario = tt.simulation.get_scenario("illness_death")
    >>> data, cox = scenario.as_data(scenario.sample(300)), tt.learners.ProportionalHazard(ridge=2.0)
    >>> tmle = tt.TMLE(cox, cox, tt.learners.LogisticPropensity())
    >>> table = tmle.fit(data, tt.StateProbability(2)).summary()
    >>> table.query("scale == 'difference'")[["cause", "estimate"]].round(2)
          cause  estimate
    2                0.13
    6   relapse      0.07
    10    death     -0.19
    """

    name, reads_whole_curves = "state_probability", False

    def _default_priority(self, cohort: Cohort) -> list[Label]:
        return cohort.causes if cohort.recurrent <= 1 else []

    def outputs(self, causes: Sequence[Label], times: np.ndarray) -> list[Output]:
        return [
            Output(
                time=time,
                status=cause + 1,
                interval="logit",
                limit=self._limit(time),
                is_composite=self.reads_paths and cause < 0,
            )
            for cause in (-1, *self.tiers[::-1])
            for time in times
        ]

    def _limit(self, time: float) -> float:
        return 1.0

    def path_outcomes(
        self, course: Course, times: np.ndarray, start: float, other: PathDistribution
    ) -> list[PathOutcome]:
        return [OfStates.occupancy(course, time) for time in times]

    def summarise(self, target: Counterfactual, reference: Counterfactual, times: np.ndarray) -> Tensor:
        alive, dead = self._alive_and_dead(target.curves, times)
        living = target.paths.view(len(times), -1).T if self.reads_paths else torch.ones_like(alive)[None]
        shares = living / living.sum(0).clamp_min(1e-100)
        return torch.cat([alive * shares, dead[self._terminal[::-1]]]).flatten()

    def _alive_and_dead(self, curves: CellCurves, times: np.ndarray) -> tuple[Tensor, Tensor]:
        """Return what the living states share [time], and the value of each cause's own state [cause, time]."""
        return curves.survival(times), curves.risks(times)


class TimeInState(StateProbability):
    """The restricted mean time in each state up to each time, counted from any landmark or first entry.

    Parameters
    ----------
    times, priority, points
        As in `StateProbability`, whose states these are.

    Examples
    --------
    >>> import torchtmle as tt
    >>> scenario = tt.simulation.get_scenario("illness_death")
    >>> data, cox = scenario.as_data(scenario.sample(300)), tt.learners.ProportionalHazard(ridge=2.0)
    >>> tmle = tt.TMLE(cox, cox, tt.learners.LogisticPropensity())
    >>> table = tmle.fit(data, tt.TimeInState(2)).summary()
    >>> table.query("scale == 'difference'")[["cause", "estimate"]].round(2)
          cause  estimate
    2                0.26
    6   relapse     -0.02
    10    death     -0.24
    """

    name, reads_whole_curves = "time_in_state", True

    def _limit(self, time: float) -> float:
        return time

    def path_outcomes(
        self, course: Course, times: np.ndarray, start: float, other: PathDistribution
    ) -> list[PathOutcome]:
        return [OfStates.occupancy(course, time, start) for time in times]

    def _alive_and_dead(self, curves: CellCurves, times: np.ndarray) -> tuple[Tensor, Tensor]:
        return curves.rmst(times) - curves.grid.origin, curves.times_lost(times)


class EventFreeSurvival(StateProbability):
    """The probability of being alive, and of having had no non-fatal or recurrent event, at each time.

    On such data `Survival` is overall survival.

    Parameters
    ----------
    times, points
        As in `Risk`.
    priority
        The causes that count, in any order; by default all.

    Examples
    --------
    >>> import torchtmle as tt
    >>> scenario = tt.simulation.get_scenario("illness_death")
    >>> data, cox = scenario.as_data(scenario.sample(300)), tt.learners.ProportionalHazard(ridge=2.0)
    >>> tmle = tt.TMLE(cox, cox, tt.learners.LogisticPropensity())
    >>> result = tmle.fit(data, tt.EventFreeSurvival(2))
    >>> result.summary()[["intervention", "scale", "estimate"]].round(2)
      intervention       scale  estimate
    0            0        mean      0.44
    1            1        mean      0.57
    2            1  difference      0.13
    3            1       ratio      1.29
    """

    name = "event_free_survival"

    def _default_priority(self, cohort: Cohort) -> list[Label]:
        return cohort.causes

    def outputs(self, causes: Sequence[Label], times: np.ndarray) -> list[Output]:
        return super().outputs(causes, times)[: len(times)]

    def summarise(self, target: Counterfactual, reference: Counterfactual, times: np.ndarray) -> Tensor:
        return super().summarise(target, reference, times)[: len(times)]


def _both_sides(winner: Tensor, loser: Tensor, pilot: Tensor) -> Tensor:
    """Combine two estimates of what the winner wins in each tier, [wins and then losses, time] each: [tier, time].

    One is the winner's mean wins over the loser's pilot, and the other the loser's mean losses to the winner's pilot.
    Each corrects the value at the two pilots for one side's error, and together they correct it to first order.
    """
    tiers = len(pilot) // 2
    wins, losses, at_pilots = winner[:tiers], loser[tiers:], pilot[:tiers]
    is_zero = at_pilots.abs() < 1e-12
    return torch.where(is_zero, wins + losses - at_pilots, wins * losses / at_pilots.masked_fill(is_zero, 1.0))


def _area_under_product(first: Tensor, second: Tensor, curves: CellCurves, times: np.ndarray) -> Tensor:
    """Integrate to each time the product of two curves that have these increments [tier, cell]: [tier, time]."""
    at_ends = first.cumsum(1), second.cumsum(1)
    within = (at_ends[0] - first / 2) * (at_ends[1] - second / 2) * first.new_tensor(curves.grid.width)
    return within @ curves.passed(times) + (at_ends[0] * at_ends[1]) @ curves.gaps(times)
