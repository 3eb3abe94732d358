"""Treatment strategies over time: at each moment, the arm that a subject must have, or a free choice."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from torchtmle.data.cohort import Cohort
from torchtmle.data.history import Rows
from torchtmle.data.labels import label_index
from torchtmle.data.times import snapped
from torchtmle.errors import ConfigError, check_number, suggests_keywords
from torchtmle.regimes.baseline import Intervention, Static
from torchtmle.regimes.conditions import Condition
from torchtmle.survival.study_design import recurrence_rows
from torchtmle.survival.times import are_durations, checked_times, refuse_durations

FREE = -1


@dataclass(frozen=True, eq=False)
class Spells:
    """Periods on one arm: a `subject` has had an `arm` `since` some time. Subjects are sorted and unique."""

    subject: np.ndarray
    since: np.ndarray
    arm: np.ndarray

    @classmethod
    def before_baseline(cls, cohort: Cohort) -> Spells:
        """Put everybody on the reference arm at time 0."""
        everyone = np.arange(len(cohort))
        return cls(everyone, np.zeros(len(cohort)), np.full_like(everyone, cohort.arms.index(cohort.reference)))


@dataclass(frozen=True, eq=False)
class AssignedTreatment:
    """The `arm` [row] that a strategy assigns from the start of each of the `rows` on, or `FREE`."""

    rows: Rows
    arm: np.ndarray

    @classmethod
    def of(cls, subject: np.ndarray, start: np.ndarray, arm: np.ndarray) -> AssignedTreatment:
        """Sort the assignments. Of several with one start the last counts, and one that changes nothing goes."""
        order = np.lexsort([start, subject])
        rows, arm = Rows(subject[order], start[order]), arm[order]
        rows, arm = rows[counts := rows.start < rows.until()], arm[counts]
        is_new = (np.diff(rows.subject, prepend=-1) != 0) | (np.diff(arm, prepend=0) != 0)
        return cls(rows[is_new], arm[is_new])

    def at(self, subject: np.ndarray, time: np.ndarray) -> np.ndarray:
        """Return the arm that is assigned to each `subject` from each `time` on."""
        return self.arm[self.rows.latest(subject, time)]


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


class TreatmentStrategy(Intervention):
    """The base class of the strategies over time. Their methods take a cohort that is `as_treated`."""

    name: str | None

    def label(self, cohort: Cohort) -> str:
        return str(self.name or self.default_name(cohort))

    @abstractmethod
    def default_name(self, cohort: Cohort) -> str:
        """Return the strategy's label, for when it has no `name`."""

    @abstractmethod
    def in_words(self, cohort: Cohort) -> str:
        """Return a sentence for the protocol of the target trial."""

    @abstractmethod
    def at_baseline(self, cohort: Cohort) -> np.ndarray:
        """Return the arm that is assigned to each subject at time 0, or `FREE`."""

    @abstractmethod
    def during(self, cohort: Cohort, spells: Spells, horizon: float) -> AssignedTreatment:
        """Return what is assigned from the start of each spell on, for as long as the subject keeps that arm."""

    def prepared(self, cohort: Cohort, horizon: float) -> TreatmentStrategy:
        """Return the strategy, made ready to be traced through this cohort's spells."""
        return self

    def foresees(self, cohort: Cohort, spells: Spells, assigned: AssignedTreatment, horizon: float) -> bool:
        """Say whether the deadlines in what is `assigned` during some `spells` are known once the choice is free."""
        return True

    def assign(self, cohort: Cohort) -> tuple[str, np.ndarray]:
        raise ConfigError(f"{self!r} acts over time, so it needs nuisances that were fitted for it.")


class Always(TreatmentStrategy):
    """A sustained static strategy: everyone has `arm` from time 0 on. It gives the per-protocol effect.

    Parameters
    ----------
    arm
        The arm's label.
    name
        Its label in the results; by default such as "always 1".

    Examples
    --------
    >>> import torchtmle as tt
    >>> scenario = tt.simulation.get_scenario("switching")
    >>> data, cox = scenario.as_data(scenario.sample(400)), tt.learners.ProportionalHazard(ridge=2.0)
    >>> tmle = tt.TMLE(cox, cox, tt.learners.LogisticPropensity())
    >>> result = tmle.fit(data, tt.Risk(2, causes=1), [tt.Always(0), tt.Always(1)])
    >>> result.summary()[["intervention", "scale", "estimate"]].round(2)
      intervention       scale  estimate
    0     always 0        mean      0.46
    1     always 1        mean      0.25
    2     always 1  difference     -0.21
    3     always 1       ratio      0.54
    """

    @suggests_keywords
    def __init__(self, arm: Any, name: str | None = None) -> None:
        self.arm, self.name = arm, name

    def default_name(self, cohort: Cohort) -> str:
        return f"always {cohort.arms[label_index(self.arm, cohort.arms, 'arm')]}"

    def in_words(self, cohort: Cohort) -> str:
        return f"Have {_arm_name(cohort, self.arm)} from time 0, and keep to it."

    def at_baseline(self, cohort: Cohort) -> np.ndarray:
        return np.full(len(cohort), label_index(self.arm, cohort.arms, "arm"))

    def during(self, cohort: Cohort, spells: Spells, horizon: float) -> AssignedTreatment:
        return AssignedTreatment.of(spells.subject, spells.since, self.at_baseline(cohort)[spells.subject])

    def assign(self, cohort: Cohort) -> tuple[str, np.ndarray]:
        return self.label(cohort), Static(self.arm).assign(cohort)[1]


class NaturalCourse(TreatmentStrategy):
    """The natural course: treatment as it was given, had nobody been censored.

    Parameters
    ----------
    name
        Its label in the results.

    Examples
    --------
    >>> import torchtmle as tt
    >>> scenario = tt.simulation.get_scenario("starting")
    >>> data, cox = scenario.as_data(scenario.sample(400)), tt.learners.ProportionalHazard(ridge=2.0)
    >>> tmle = tt.TMLE(cox, cox, tt.learners.LogisticPropensity())
    >>> result = tmle.fit(data, tt.Risk(2, causes=1), [tt.NaturalCourse()])
    >>> result.summary()[["intervention", "scale", "estimate"]].round(2)
         intervention scale  estimate
    0  natural course  mean      0.32
    """

    @suggests_keywords
    def __init__(self, name: str | None = None) -> None:
        self.name = name

    def default_name(self, cohort: Cohort) -> str:
        return "natural course"

    def in_words(self, cohort: Cohort) -> str:
        return "Start and stop treatment as it happened in these data."

    def at_baseline(self, cohort: Cohort) -> np.ndarray:
        return np.full(len(cohort), FREE)

    def during(self, cohort: Cohort, spells: Spells, horizon: float) -> AssignedTreatment:
        return AssignedTreatment.of(spells.subject, spells.since, np.full(len(spells.subject), FREE))


class Start(TreatmentStrategy):
    """A dynamic strategy of starting `arm`, with a grace period.

    A subject has the reference arm until `when` first holds, and must then start `arm` `within` some time and keep to
    it. The grace period is the natural one: within it people start as they do in the data.

    Parameters
    ----------
    arm
        The label of the arm to start.
    when
        A condition on the latest values of the covariates, such as "cd4 < 350", or on recurrences, such as
        "`count of admission` > 0"; by default it holds at time 0. It does not hold while a value that it needs is
        missing. The text is parsed, and never run as code.
    within
        The length of the grace period. A start at its very end is in time.
    name
        Its label in the results.

    References
    ----------
    Hernán and Robins (2016). Using big data to emulate a target trial when a randomized trial is not available.
    American Journal of Epidemiology.

    Examples
    --------
    >>> import torchtmle as tt
    >>> scenario = tt.simulation.get_scenario("starting")
    >>> data, cox = scenario.as_data(scenario.sample(400)), tt.learners.ProportionalHazard(ridge=2.0)
    >>> tmle = tt.TMLE(cox, cox, tt.learners.LogisticPropensity())
    >>> result = tmle.fit(data, tt.Risk(2, causes=1), [tt.Always(0), tt.Start(1, within=0.5, name="early")])
    >>> result.summary()[["intervention", "scale", "estimate"]].round(2)
      intervention       scale  estimate
    0     always 0        mean      0.36
    1        early        mean      0.34
    2        early  difference     -0.01
    3        early       ratio      0.96
    """

    @suggests_keywords
    def __init__(self, arm: Any, when: str | None = None, within: Any = 0, name: str | None = None) -> None:
        if when is not None:
            Condition(when)
        if not are_durations(within) and within != np.inf:
            check_number("within", within, closed=True)
        self.arm, self.when, self.within, self.name = arm, when, within, name

    def default_name(self, cohort: Cohort) -> str:
        arm, grace = cohort.arms[label_index(self.arm, cohort.arms, "arm")], self._grace(cohort)
        return f"start {arm}" + f" when {self.when}" * bool(self.when) + f" within {grace:g}" * bool(grace)

    def in_words(self, cohort: Cohort) -> str:
        arm, grace = _arm_name(cohort, self.arm), self._grace(cohort)
        begin = f"start {arm} within {grace:g} {cohort.time_unit or 'time units'}" if grace else f"start {arm} at once"
        if self.when is None:
            return f"From time 0, {begin}, and keep to it."
        return (
            f"Have {_arm_name(cohort, cohort.reference)} until {self.when} first holds; then {begin}, and keep to it."
        )

    def at_baseline(self, cohort: Cohort) -> np.ndarray:
        arm, reference = self._arms(cohort)
        return np.where(self._triggered(cohort) > 0, reference, FREE if self._grace(cohort) else arm)

    def during(self, cohort: Cohort, spells: Spells, horizon: float) -> AssignedTreatment:
        (arm, reference), trigger = self._arms(cohort), self._triggered(cohort)[spells.subject]
        deadline = np.where(spells.arm == arm, trigger, trigger + self._grace(cohort))
        deadline[np.isfinite(deadline)] = snapped(deadline[np.isfinite(deadline)], cohort.times_of_record)
        start = np.maximum([spells.since, trigger, deadline], spells.since).ravel()
        demanded, subject = np.repeat([reference, FREE, arm], len(trigger)), np.tile(spells.subject, 3)
        return AssignedTreatment.of(subject[start < np.inf], start[start < np.inf], demanded[start < np.inf])

    def _arms(self, cohort: Cohort) -> tuple[int, int]:
        arm, reference = (label_index(one, cohort.arms, "arm") for one in (self.arm, cohort.reference))
        if arm == reference:
            raise ConfigError(
                f"Start({self.arm!r}) would start the reference arm, which is the one that people wait on. Name that "
                "one with reference= in SurvivalData."
            )
        return arm, reference

    def _grace(self, cohort: Cohort) -> float:
        refuse_durations(self.within, cohort)
        return float(checked_times(self.within)[0] if are_durations(self.within) else self.within)

    def _triggered(self, cohort: Cohort) -> np.ndarray:
        """Return the time at which the condition first holds for each subject, or infinity."""
        if self.when is None:
            return np.zeros(len(cohort))
        condition, rows = Condition(self.when), when_known(cohort)
        counts = cohort.counts_at(rows.subject, rows.start)
        columns = condition.columns(cohort.covariates.columns.append(counts.columns))
        values = cohort.values_at(rows.subject, rows.start, [one for one in columns.values() if one not in counts])
        values = counts.assign(**{name: column.array for name, column in values.items()})
        holds = condition.holds(pd.DataFrame({name: values[one] for name, one in columns.items()}, index=values.index))
        first = np.full(len(cohort), np.inf)
        np.minimum.at(first, rows.subject[holds], rows.start[holds])
        return first


class FromBaseline(TreatmentStrategy):
    """An arm's label or a `Dynamic` rule in a list of strategies.

    It means what it means alone: per protocol if `is_kept`, and otherwise by intention to treat.
    """

    def __init__(self, intervention: Intervention, cohort: Cohort, is_kept: bool) -> None:
        self.name, probabilities = intervention.assign(cohort)
        if (probabilities.max(0) < 1).any():
            raise ConfigError(f"{self.name!r} gives arms at random, and no subject follows that. Fit it by itself.")
        self._arm, self._is_kept = probabilities.argmax(0), is_kept

    def default_name(self, cohort: Cohort) -> str:
        return str(self.name)

    def in_words(self, cohort: Cohort) -> str:
        return f"Have the arm {self.name} at time 0, and {'keep to it' if self._is_kept else 'then choose freely'}."

    def at_baseline(self, cohort: Cohort) -> np.ndarray:
        return self._arm

    def during(self, cohort: Cohort, spells: Spells, horizon: float) -> AssignedTreatment:
        return AssignedTreatment.of(
            spells.subject, spells.since, np.where(self._is_kept, self._arm[spells.subject], FREE)
        )


def when_known(cohort: Cohort) -> Rows:
    """Return a row for each time at which something new is known of a subject."""
    visits = Rows(cohort.history.subject, cohort.history.time)
    return visits.union(recurrence_rows(cohort)) if cohort.recurrent else visits


def _arm_name(cohort: Cohort, arm: Any) -> str:
    return f"{cohort.column_of['treatment']} = {cohort.arms[label_index(arm, cohort.arms, 'arm')]}"
