"""Treatment strategies over time: at each moment, the arm that a subject must have, or a free choice."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from torchtmle.data.cohort import Cohort
from torchtmle.data.history import Rows
from torchtmle.data.labels import factorize, label_index
from torchtmle.data.times import snapped
from torchtmle.errors import ConfigError, TorchTMLEError, check_number, nearest, suggests_keywords
from torchtmle.regimes.baseline import Intervention, Static
from torchtmle.regimes.conditions import Condition
from torchtmle.survival.study_design import recurrence_rows
from torchtmle.survival.times import are_durations, checked_times, refuse_durations

FREE = -1
# A rule is asked at so many even times, and at each visit. Where its answer has changed, bisection finds when.
_PROBES, _HALVINGS = 32, 44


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

    def assign(self, cohort: Cohort) -> tuple[str, np.ndarray]:
        raise ConfigError(f"{self!r} acts over time, so it needs nuisances that were fitted for it.")


class Always(TreatmentStrategy):
    """A sustained static strategy: everyone has `arm` from time 0 on. It gives the per-protocol effect.

    Parameters
    ----------
    name
        Its label in the results; by default such as "always 1".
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
    """The natural course: treatment as it was given, had nobody been censored. `name` is its label in the results."""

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
    when
        A condition on the latest values of the covariates, such as "cd4 < 350", or on recurrences, such as
        "`count of admission` > 0"; by default it holds at time 0. It does not hold while a value that it needs is
        missing. The text is parsed, and never run as code.
    within
        The length of the grace period. A start at its very end is in time.
    name
        Its label in the results.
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
        condition, rows = Condition(self.when), _when_known(cohort)
        counts = cohort.counts_at(rows.subject, rows.start)
        columns = condition.columns(cohort.covariates.columns.append(counts.columns))
        values = cohort.values_at(rows.subject, rows.start, [one for one in columns.values() if one not in counts])
        values = counts.assign(**{name: column.array for name, column in values.items()})
        holds = condition.holds(pd.DataFrame({name: values[one] for name, one in columns.items()}, index=values.index))
        first = np.full(len(cohort), np.inf)
        np.minimum.at(first, rows.subject[holds], rows.start[holds])
        return first


class Strategy(TreatmentStrategy):
    """A dynamic treatment regime of your own: a rule that at each time gives an arm or leaves the choice free.

    Parameters
    ----------
    rule
        `rule(history, time)` gives an arm for each row of the frame `history`, or None for a free choice; or one value
        for all. `history` has the latest value of each covariate, the arm so far in the treatment's column (the
        reference arm at time 0), `time_on_treatment`, the time since that arm began, and the `count of` each recurrent
        cause. `time` has a time for each row; a rule that can only take one number is called with each in turn.
    name
        Its label in the results; by default the function's.
    """

    @suggests_keywords
    def __init__(self, rule: Callable[[pd.DataFrame, Any], Any], name: str | None = None) -> None:
        if not callable(rule):
            raise ConfigError(f"Strategy takes a function rule(history, time); got {rule!r}. For text, see Start.")
        self.rule, self.name = rule, name

    def default_name(self, cohort: Cohort) -> str:
        return getattr(self.rule, "__name__", "strategy").replace("<lambda>", "strategy")

    def in_words(self, cohort: Cohort) -> str:
        return (self.rule.__doc__ or "Follow a rule that the analyst wrote.").strip().splitlines()[0]

    def at_baseline(self, cohort: Cohort) -> np.ndarray:
        waiting = Spells.before_baseline(cohort)
        return self._answers(cohort, waiting, waiting.subject, waiting.since)

    def during(self, cohort: Cohort, spells: Spells, horizon: float) -> AssignedTreatment:
        visits, count = _when_known(cohort).take(spells.subject)[0], len(spells.subject)
        probes = Rows(np.repeat(np.arange(count), _PROBES), np.tile(np.linspace(0, horizon, _PROBES), count))
        rows = probes.union(Rows(visits.subject, visits.start.clip(max=horizon)))
        rows = Rows(rows.subject, np.maximum(rows.start, spells.since[rows.subject])).union(rows[:0])
        # Just after each time, so that "time <= 180" and "time < 180" both end at 180.
        tiny = 1e-11 * horizon
        answer = self._answers(cohort, spells, rows.subject, rows.start + tiny)
        ends = np.flatnonzero(np.isfinite(rows.until()))
        at_end = self._answers(cohort, spells, rows.subject[ends], rows.until()[ends] - tiny)
        turning, turned = ends[at_end != answer[ends]], at_end[at_end != answer[ends]]
        low, high = rows.start[turning], rows.until()[turning]
        for _ in range(_HALVINGS * bool(len(turning))):
            is_same = (
                self._answers(cohort, spells, rows.subject[turning], middle := (low + high) / 2) == answer[turning]
            )
            low, high = np.where(is_same, middle, low), np.where(is_same, high, middle)
        turns = snapped(np.array([float(f"{time:.11g}") for time in high]), cohort.times_of_record, tolerance=1e-10)
        subject = spells.subject[np.append(rows.subject, rows.subject[turning])]
        return AssignedTreatment.of(subject, np.append(rows.start, turns), np.append(answer, turned))

    def _answers(self, cohort: Cohort, spells: Spells, spell: np.ndarray, time: np.ndarray) -> np.ndarray:
        """Return the arm that the rule gives in each `spell` at each `time`, or `FREE`."""
        history, what = cohort.values_at(spells.subject[spell], time, cohort.covariates.columns), self.label(cohort)
        history[cohort.column_of["treatment"]] = pd.Series(cohort.arms).to_numpy()[spells.arm[spell]]
        for name, count in cohort.counts_at(spells.subject[spell], time).items():
            history[name] = count.to_numpy()
        history["time_on_treatment"] = time - spells.since[spell]
        try:
            given = self._called(history, time)
        except TorchTMLEError:
            raise
        except Exception as error:
            name = getattr(error, "name", None) or (error.args[0] if isinstance(error, KeyError) else None)
            hint = f" {nearest(name, history.columns)}" if name else ""
            raise ConfigError(f"The rule of {what!r} failed with {type(error).__name__}: {error}.{hint}") from error
        codes, labels = factorize(pd.Series(given, dtype=object))
        try:
            return np.array([*(label_index(label, cohort.arms, "arm") for label in labels), FREE])[codes]
        except ConfigError as error:
            raise ConfigError(f"The rule of {what!r} gives an unknown arm. {error}") from None

    def _called(self, history: pd.DataFrame, time: np.ndarray) -> np.ndarray:
        given = np.empty(len(time), dtype=object)
        try:
            given[:] = _for_rows(self.rule(history.copy(), time), len(time))
        except (TypeError, ValueError):
            for moment, rows in pd.Series(time).groupby(time).indices.items():
                given[rows] = _for_rows(self.rule(history.iloc[rows].reset_index(drop=True), moment), len(rows))
        return given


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


def _when_known(cohort: Cohort) -> Rows:
    """Return a row for each time at which something new is known of a subject."""
    visits = Rows(cohort.history.subject, cohort.history.time)
    return visits.union(recurrence_rows(cohort)) if cohort.recurrent else visits


def _for_rows(given: Any, rows: int) -> np.ndarray:
    values = np.asarray(given, dtype=object)
    if values.shape not in ((), (rows,)):
        raise ConfigError(f"A rule must give one arm for each of its {rows} rows, or one for all; got {values.shape}.")
    return values


def _arm_name(cohort: Cohort, arm: Any) -> str:
    return f"{cohort.column_of['treatment']} = {cohort.arms[label_index(arm, cohort.arms, 'arm')]}"
