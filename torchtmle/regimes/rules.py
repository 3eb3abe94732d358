"""`Strategy`: a dynamic treatment regime that the user writes as a function, and the search for its turns."""

from __future__ import annotations

import copy
import inspect
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from torchtmle.compute.numerics import blocks
from torchtmle.data.cohort import Cohort
from torchtmle.data.history import Rows
from torchtmle.data.labels import factorize, label_index
from torchtmle.data.times import snapped
from torchtmle.errors import ConfigError, TorchTMLEError, nearest, suggests_keywords
from torchtmle.regimes.strategies import FREE, AssignedTreatment, NextDeadline, Spells, TreatmentStrategy, when_known

# A rule is asked at so many even times, at each visit and at each change of arm. Where its answer has turned, bisection
# finds when. If an answer proves to be shorter than the gaps, the rule is asked at more even times, up to the most.
_PROBES, _MOST_PROBES, _HALVINGS = 32, 4096, 44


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

    Examples
    --------
    >>> import torchtmle as tt
    >>> def not_in_the_first_year(history, time):
    ...     return [0 if t < 1 else None for t in time]
    >>> scenario = tt.simulation.get_scenario("starting")
    >>> data, cox = scenario.as_data(scenario.sample(400)), tt.learners.ProportionalHazard(ridge=2.0)
    >>> tmle = tt.TMLE(cox, cox, tt.learners.LogisticPropensity())
    >>> result = tmle.fit(data, tt.Risk(2, causes=1), [tt.Strategy(not_in_the_first_year)])
    >>> result.summary()[["intervention", "scale", "estimate"]].round(2)
                intervention scale  estimate
    0  not_in_the_first_year  mean      0.35
    """

    _probes = _PROBES

    @suggests_keywords
    def __init__(self, rule: Callable[[pd.DataFrame, Any], Any], name: str | None = None) -> None:
        if not callable(rule):
            raise ConfigError(f"Strategy takes a function rule(history, time); got {rule!r}. For text, see Start.")
        self.rule, self.name = rule, name

    def default_name(self, cohort: Cohort) -> str:
        function, fixed = _unwrapped(self.rule)
        return getattr(function, "__name__", "strategy").replace("<lambda>", "strategy") + fixed

    def in_words(self, cohort: Cohort) -> str:
        function, fixed = _unwrapped(self.rule)
        # A partial has Python's own docstring, unless the user has given it one.
        own = vars(self.rule).get("__doc__") if isinstance(self.rule, partial) else None
        text = inspect.cleandoc(own or function.__doc__ or "") or "Follow a rule that the analyst wrote."
        return f"{text.splitlines()[0].rstrip('.')}{fixed}."

    def at_baseline(self, cohort: Cohort) -> np.ndarray:
        waiting = Spells.before_baseline(cohort)
        return self._answers(cohort, waiting, waiting.subject, waiting.since)

    def prepared(self, cohort: Cohort, horizon: float) -> Strategy:
        """Return a copy that is asked often enough to find any brief answer in which somebody changed arm."""
        ready, spells = copy.copy(self), cohort.spells
        ends_in_change = spells["subject"].duplicated(keep="last")
        for _, own in spells[ends_in_change].groupby(spells.groupby("subject").cumcount()):
            columns = (own[name].to_numpy() for name in ("subject", "time", "arm"))
            vars(ready).update(_probes=ready._asked_enough(cohort, Spells(*columns), horizon)[1])  # noqa: SLF001
        return ready

    def during(self, cohort: Cohort, spells: Spells, horizon: float) -> AssignedTreatment:
        return self._asked_enough(cohort, spells, horizon)[0]

    def _asked_enough(self, cohort: Cohort, spells: Spells, horizon: float) -> tuple[AssignedTreatment, int]:
        """Trace the rule at so many even times that no answer is shorter than their gaps. Also returns that number."""
        probes = self._probes
        while True:
            parts = [
                self._traced(cohort, Spells(spells.subject[x], spells.since[x], spells.arm[x]), horizon, probes)
                for x in blocks(len(spells.subject), probes, 2**20)
            ]
            columns = [(one.rows.subject, one.rows.start, one.arm) for one in parts]
            assigned = AssignedTreatment.of(*map(np.concatenate, zip(*columns, strict=True)))
            # An answer that begins or ends at a visit, or that begins the spell, is found whatever its length.
            rows, known = assigned.rows, when_known(cohort)
            ends = Rows(rows.subject, rows.until())
            is_between = (np.diff(rows.subject, prepend=-1) == 0) & ~rows.among(known) & ~ends.among(known)
            shortest = (ends.start - rows.start)[is_between].min(initial=np.inf)
            if horizon / (probes - 1) < shortest:
                return assigned, probes
            if probes >= _MOST_PROBES:
                raise ConfigError(
                    f"The rule of {self.label(cohort)!r} gives an answer that lasts only {shortest:.3g} time units, "
                    f"which is under 1 / {_MOST_PROBES - 1:,} of follow-up and cannot be found for everybody. "
                    "Let it last longer."
                )
            probes = min(int(horizon / shortest) + 2, _MOST_PROBES)

    def foresees(self, cohort: Cohort, spells: Spells, assigned: AssignedTreatment, horizon: float) -> bool:
        """Ask the rule again, with each subject's history held as it was when the choice first became free."""
        history, is_free, since = cohort.history, assigned.arm == FREE, np.full(len(cohort), np.inf)
        np.minimum.at(since, assigned.rows.subject[is_free], assigned.rows.start[is_free])
        is_known, recurrences = history.time <= since[history.subject], history.recurrences
        recurrences = recurrences[recurrences["time"] <= since[recurrences["subject"]]]
        if is_known.all() and len(recurrences) == len(history.recurrences):
            return True
        visits = {name: getattr(history, name)[is_known] for name in ("subject", "time", "values")}
        held = self.during(
            replace(cohort, history=replace(history, **visits, recurrences=recurrences)), spells, horizon
        )
        actual, foreseen = (NextDeadline.of(one, spells).deadline for one in (assigned, held))
        return np.allclose(actual, foreseen, rtol=1e-8, atol=0)

    def _traced(self, cohort: Cohort, spells: Spells, horizon: float, probes: int) -> AssignedTreatment:
        """Ask the rule at so many even times, at each visit and at each change of arm, and find where it turns."""
        count, known = len(spells.subject), when_known(cohort).union(Rows.of(cohort.history.switches))
        visits = known.take(spells.subject)[0]
        even = Rows(np.repeat(np.arange(count), probes), np.tile(np.linspace(0, horizon, probes), count))
        rows = even.union(Rows(visits.subject, visits.start.clip(max=horizon)))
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


def _for_rows(given: Any, rows: int) -> np.ndarray:
    values = np.asarray(given, dtype=object)
    if values.shape not in ((), (rows,)):
        raise ConfigError(f"A rule must give one arm for each of its {rows} rows, or one for all; got {values.shape}.")
    return values


def _unwrapped(rule: Any) -> tuple[Any, str]:
    """Return the function behind a `functools.partial`, and its fixed arguments as text."""
    fixed: list[str] = []
    while isinstance(rule, partial):
        fixed = [*map(_shown, rule.args), *(f"{name}={_shown(x)}" for name, x in rule.keywords.items()), *fixed]
        rule = rule.func
    return rule, f" ({', '.join(fixed)})" if fixed else ""


def _shown(value: Any) -> str:
    """Show a number or a text. Anything else may hold subjects' data, and is shown by its type."""
    if isinstance(value, float | np.floating):
        return f"{value:g}"
    return str(value) if np.isscalar(value) or value is None else type(value).__name__
