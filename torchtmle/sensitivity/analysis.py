"""`Analysis`: everything that made a result, kept so that parts of it can be done again."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchtmle.compute.threads import limited_threads, threads_for
from torchtmle.data.round_times import curve_times
from torchtmle.data.treatment import as_intended
from torchtmle.errors import ConfigError
from torchtmle.estimands.counts import MeanCount
from torchtmle.estimands.means import Estimand, Risk, Survival
from torchtmle.estimands.populations import Overlap
from torchtmle.estimands.question import Question
from torchtmle.inference.table import Tabulator
from torchtmle.nuisances.initial import InitialFit
from torchtmle.regimes.baseline import Evaluated
from torchtmle.results.findings import Findings
from torchtmle.results.result import Result
from torchtmle.second_stage import SecondStageSettings, answer, set_up
from torchtmle.sensitivity import benchmarks, bootstrap, tipping
from torchtmle.sensitivity.after_censoring import risk_shifts

# Fits the same estimator to a cohort for some estimands, with the same interventions and populations. A keyword of
# `TMLE.fit` replaces what was asked.
Refit = Callable[..., Result]


@dataclass(frozen=True, eq=False)
class Analysis:
    """The inputs of one result, with the methods of `Reanalysis`. Only `TMLE.fit` gives a `refit`."""

    initial: InitialFit
    question: Question
    settings: SecondStageSettings
    refit: Refit | None = None

    def retarget(self, bound: float) -> Findings:
        with self._computing():
            return answer(
                self.initial, self.question, replace(self.settings, bound=np.full(len(self.initial.cohort), bound))
            )

    def intention_to_treat(self) -> Result:
        cohort = self.initial.cohort
        if cohort.strategies:
            raise ConfigError("Strategies have no intention to treat. Fit the arms at baseline for that.")
        if "deviation" not in cohort.column_of:
            raise ConfigError("The data have no deviation, so this result is by intention to treat already.")
        if self.refit is None:
            raise ConfigError("The intention to treat needs its own nuisances. Fit the data without deviation=.")
        return self.refit(as_intended(cohort), self.question.estimand_set.with_times)

    def curves(self) -> tuple[Result, dict[str, Any]]:
        """Return the curves, and whether they were `refitted` and are `whole`, or end where the nuisances do."""
        question, horizon = self.question, self.initial.grid.horizon
        end = follow_up_end(question)
        estimands = curve_estimands(question, end)
        reaches = max(estimands[0].times or []) <= horizon
        if not reaches and self.refit is not None:
            return self.refit(self.initial.source or self.initial.cohort, estimands, subgroups=None), {
                "refitted": True,
                "whole": True,
            }
        if not reaches:
            estimands = curve_estimands(question, horizon)
        with self._computing():
            findings = answer(self.initial, asked_again(question, estimands), self.settings)
        return Result(findings), {"refitted": False, "whole": reaches}

    def tipping_point(self, tabulator: Tabulator, pairs: list[list[int]], deltas: np.ndarray | None) -> pd.DataFrame:
        tables = []
        for pair in pairs:
            comparison = tipping.Comparison(tabulator, pair, partial(self._shifts, tabulator.targets.iloc[pair]))
            tables.append(comparison.table(tipping.DEFAULT_DELTAS if deltas is None else deltas))
        return pd.concat(tables, ignore_index=True)

    def benchmarks(self, tabulator: Tabulator, covariates: Any) -> pd.DataFrame:
        initial, full, tables = self.initial, tabulator.table(), []
        if initial.relearn is None:
            raise ConfigError("Leaving covariates out refits the learners, which loaded or supplied nuisances lack.")
        for name, hidden in benchmarks.named_groups(covariates, initial.cohort).items():
            with self._computing():
                found = answer(initial.relearn(hidden), self.question, self.settings)
            without = replace(tabulator, estimates=found.estimates["tmle"], targets=found.targets).table()
            tables.append(benchmarks.benchmark_rows(name, full, without))
        return pd.concat(tables, ignore_index=True)

    def bootstrap(self, tabulator: Tabulator, replicates: int, seed: int) -> pd.DataFrame:
        generator, draws = np.random.default_rng(seed), []
        with self._computing():
            for _ in range(replicates):
                rows = bootstrap.resample(self.initial, generator)
                draws.append(bootstrap.targeted_values(self.initial, self.question, self.settings, rows))
        return bootstrap.bootstrap_table(tabulator, np.stack(draws))

    def _shifts(self, targets: pd.DataFrame, deltas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        first, settings = targets.iloc[0], targets["setting"].tolist()
        with self._computing():
            problems = (set_up(split, self.question, self.settings) for split in self.initial.splits)
            splits = [risk_shifts(one, first["status"], first["read_at"], deltas, settings) for one in problems]
        sign = -1 if first["estimand"] == "survival" else 1
        shift, influence = (sign * np.mean(parts, axis=0) for parts in zip(*splits, strict=True))
        return shift, influence

    @contextmanager
    def _computing(self) -> Iterator[None]:
        with limited_threads(threads_for(len(self.initial.cohort))), torch.no_grad():
            yield


def follow_up_end(question: Question) -> float:
    """Return the last time at which every arm that an intervention gives is still followed."""
    return float(question.followed_until[: len(question.interventions)].min())


def curve_estimands(question: Question, end: float) -> list[Estimand]:
    """Choose the curves to show up to about `end`: those of the causes in the question, or else survival."""
    cohort, targets = question.cohort, question.targets
    times = curve_times(cohort.origin, end)
    if times[-1] < (last_asked := targets["read_at"].max()) <= end:
        times = np.append(times, last_asked)
    causes = [cohort.causes[status - 1] for status in np.unique(targets["status"]) if status]
    by_kind: dict[type[Risk], list[Any]] = {MeanCount: [one for one in causes if one not in cohort.terminal]}
    by_kind |= {Risk: [one for one in causes if one in cohort.terminal]}
    estimands: list[Estimand] = [kind(times, causes=own) for kind, own in by_kind.items() if own]
    if not cohort.terminal:
        return estimands or [MeanCount(times)]
    return [*estimands, Survival(times)] if not causes or (targets["estimand"] == "survival").any() else estimands


def asked_again(question: Question, estimands: list[Estimand]) -> Question:
    """Return a question with the same interventions and population, without subgroups, for other estimands."""
    interventions = [Evaluated(*pair) for pair in zip(question.interventions, question.assignment, strict=True)]
    among: Any = None if question.among is None else question.cohort.arms[question.among]
    reference = question.interventions[question.reference]
    return Question(
        question.cohort, estimands, interventions, reference, None, Overlap() if question.in_overlap else among
    )
