"""One replicate of a study: every estimator on one sample, with whatever went wrong on the way."""

from __future__ import annotations

import time
import traceback
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import pandas as pd

from torchtmle.compute.seeds import seeded, small_seed
from torchtmle.compute.shared import caught_warnings
from torchtmle.compute.threads import limited_threads
from torchtmle.errors import FitError, LearnerFailure, NotConverged, TorchTMLEWarning
from torchtmle.results.result import Result, can_reanalyse, reanalysis_of
from torchtmle.simulation.labels import Misfit, Targets, stored_rows
from torchtmle.simulation.method import Method
from torchtmle.simulation.metrics import PROBLEMS
from torchtmle.simulation.scenario import Scenario

LEARNER_FAILURE, WARNING, UNCONVERGED = PROBLEMS
Keep = Callable[[Result], Mapping[str, float]]


@dataclass
class _Fit:
    """What one estimator made of a sample: its `answer`, or an `error`; its `problems`; and the numbers to keep."""

    answer: Any = None
    error: str = ""
    traceback: str = ""
    problems: list[dict[str, str]] = field(default_factory=list)
    kept: dict[str, float] = field(default_factory=dict)
    seconds: float = 0.0


@dataclass
class Sample:
    """The sample of size `n` that a `seed` draws from a `scenario`. `question` has the arguments of `TMLE.fit`."""

    scenario: Scenario
    n: int
    seed: int
    question: dict[str, Any]

    @cached_property
    def _drawn(self) -> Any:
        return self.scenario.sample(self.n, self.seed)

    def fit(self, estimator: Any) -> Any:
        """Run an estimator, on one thread so that the number of workers changes no digit."""
        seed = small_seed(self.seed)
        with limited_threads(1):
            # Each estimator gets data of its own, in case it changes them.
            data = self.scenario.as_data(self._drawn)
            if isinstance(estimator, Method):
                return estimator.fit(data, self.scenario, self.question, seed)
            with seeded(seed, exclusive=False):
                return estimator(data, self.question["estimands"], seed)

    def outcomes(
        self, estimators: dict[str, Any], targets: Targets, level: float, keep: Keep | None, raises: bool
    ) -> dict[str, dict[str, Any]]:
        """Run the `estimators`, and return what a study stores of each. Methods of one `TMLE` share its fit."""
        fits: dict[Any, _Fit] = {}
        outcomes = {}
        for name, estimator in estimators.items():
            key = (id(estimator.tmle), *sorted(estimator.known)) if isinstance(estimator, Method) else name
            if key not in fits:
                fits[key] = self._attempt(estimator, keep, raises)
            fit, start = fits[key], time.perf_counter()
            outcome: dict[str, Any] = {"error": fit.error, "traceback": fit.traceback, "rows": []}
            try:
                outcome["rows"] = [] if fit.error else _rows(name, estimator, fit.answer, targets, level)
            except Exception as error:
                outcome |= _failure(error, raises)
            seconds = fit.seconds + time.perf_counter() - start
            outcomes[name] = outcome | {"seconds": seconds, "problems": fit.problems, "kept": fit.kept}
        return outcomes

    def _attempt(self, estimator: Any, keep: Keep | None, raises: bool) -> _Fit:
        start = time.perf_counter()
        with caught_warnings() as caught:
            try:
                fit = _Fit(self.fit(estimator))
            except Exception as error:
                fit = _Fit(**_failure(error, raises))
        fit.seconds, fit.problems = time.perf_counter() - start, [_problem(warning) for warning in caught]
        for warning in caught:
            if raises and isinstance(warning.message, LearnerFailure):
                raise FitError(f"{warning.message}\n{warning.message.trace}")
            if not issubclass(warning.category, TorchTMLEWarning):
                warnings.warn_explicit(warning.message, warning.category, warning.filename, warning.lineno)
        if isinstance(fit.answer, Result):
            if can_reanalyse(fit.answer):
                fit.problems += map(_problem, reanalysis_of(fit.answer).warned)
            try:
                fit.kept = {} if keep is None else _numbers(keep(fit.answer))
            except Exception as error:
                failure = _failure(error, raises)
                message = f"keep raised {failure['error']}"
                fit.problems.append({"kind": WARNING, "message": message, "traceback": failure["traceback"]})
        return fit


def _rows(name: str, estimator: Any, answer: Any, targets: Targets, level: float) -> list[list[Any]]:
    who = f"the estimator {name!r}"
    if isinstance(estimator, Method):
        return stored_rows(answer.summary(estimator.report, level), who)
    table = answer.summary(level=level) if isinstance(answer, Result) else answer
    if not isinstance(table, pd.DataFrame) or table.empty:
        raise TypeError(f"It must return a Result, or rows as Result.summary does; got {table!r:.80}.")
    targets.check(rows := stored_rows(table, who), f"The estimator {name!r}")
    return rows


def _failure(error: Exception, raises: bool) -> dict[str, Any]:
    """Describe the `error` that is being handled, unless it is to stop the study."""
    if raises or isinstance(error, Misfit):
        raise error
    return {"error": f"{type(error).__name__}: {error}", "traceback": traceback.format_exc()}


def _problem(warning: warnings.WarningMessage) -> dict[str, str]:
    message, category = warning.message, warning.category
    if isinstance(message, LearnerFailure):
        return {"kind": LEARNER_FAILURE, "message": str(message), "traceback": message.trace}
    is_unconverged = category is NotConverged or "converge" in f"{category.__name__} {message}".lower()
    where = f"{warning.filename}:{warning.lineno}: {category.__name__}"
    return {"kind": UNCONVERGED if is_unconverged else WARNING, "message": str(message), "traceback": where}


def _numbers(kept: Any) -> dict[str, float]:
    try:
        return {str(name): float(value) for name, value in kept.items()}
    except (AttributeError, TypeError, ValueError) as error:
        raise Misfit(f"keep must return a mapping from names to numbers; got {kept!r:.200}.") from error
