"""Sensitivity analyses that run a stage again: other bounds, omitted covariates, and a bootstrap of targeting."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any
from warnings import WarningMessage

import numpy as np
import pandas as pd
import torch

from torchtmle.compute.threads import limited_threads, threads_for
from torchtmle.data.cohort import Cohort
from torchtmle.data.columns import find_column
from torchtmle.data.folds import canonical_order
from torchtmle.data.times import curve_times
from torchtmle.data.treatment import as_intended
from torchtmle.errors import ConfigError, DataError
from torchtmle.estimands.counts import MeanCount
from torchtmle.estimands.course import EventFreeSurvival, StateProbability
from torchtmle.estimands.means import Estimand, Risk, Survival
from torchtmle.estimands.populations import Overlap
from torchtmle.estimands.question import Question
from torchtmle.inference.estimates import Estimates, randomised_units
from torchtmle.inference.table import LABELS, Tabulator, e_value
from torchtmle.nuisances.first_stage import warnings_of
from torchtmle.nuisances.initial import InitialFit
from torchtmle.regimes.baseline import Evaluated
from torchtmle.results.findings import Findings
from torchtmle.results.result import Result, findings_of
from torchtmle.second_stage import SecondStageSettings, answer, set_up
from torchtmle.sensitivity import inside, tipping
from torchtmle.sensitivity.after_censoring import risk_shifts
from torchtmle.survival.curves import CellCurves
from torchtmle.targeting.problem import Problem

# Fits the same estimator to a cohort for some estimands, with the same interventions and populations. A keyword of
# `TMLE.fit` replaces what was asked, and `as_assigned` reads `Always` as an arm at baseline.
Refit = Callable[..., Result]


class Tabulating(ABC):
    """The tables of the sensitivity analyses, which are made alike for one fit and for several imputations."""

    @abstractmethod
    def shifts(self, targets: pd.DataFrame, deltas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return how two `targets` move under informative censoring, as `tipping.Shifts` describes it."""

    @abstractmethod
    def without(self, covariates: Any) -> dict[str, Findings]:
        """Fit again without each group of the `covariates`, and return the findings by the group's name."""

    @abstractmethod
    def draws(self, replicates: int, seed: int) -> np.ndarray:
        """Return the TMLE of each target in some bootstrap samples: [replicate, target]."""

    def tipping_point(self, tabulator: Tabulator, pairs: list[list[int]], deltas: np.ndarray | None) -> pd.DataFrame:
        tables = []
        for pair in pairs:
            comparison = tipping.Comparison(tabulator, pair, partial(self.shifts, tabulator.targets.iloc[pair]))
            tables.append(comparison.table(tipping.DEFAULT_DELTAS if deltas is None else deltas))
        return pd.concat(tables, ignore_index=True)

    def benchmarks(self, tabulator: Tabulator, covariates: Any) -> pd.DataFrame:
        full, tables = tabulator.table(), []
        for name, found in self.without(covariates).items():
            without = replace(tabulator, estimates=found.estimates["tmle"], targets=found.targets).table()
            tables.append(benchmark_rows(name, full, without))
        return pd.concat(tables, ignore_index=True)

    def bootstrap(self, tabulator: Tabulator, replicates: int, seed: int) -> pd.DataFrame:
        return bootstrap_table(tabulator, self.draws(replicates, seed))


@dataclass(frozen=True, eq=False)
class Analysis(Tabulating):
    """The inputs of one result, with the methods of `Reanalysis`. Only `TMLE.fit` gives a `refit`."""

    initial: InitialFit
    question: Question
    settings: SecondStageSettings
    refit: Refit | None = None

    @property
    def follow_up_end(self) -> float:
        """The last time at which every arm that an intervention gives is still followed."""
        return float(self.question.followed_until[: len(self.question.interventions)].min())

    @property
    def warned(self) -> list[WarningMessage]:
        """What the learners warned of."""
        return warnings_of(self.initial)

    def initial_fit(self) -> InitialFit:
        return self.initial

    def imputed_fits(self, estimator: str) -> list[tuple[Cohort, Estimates | None]]:
        """Return each imputation's subjects and its estimates. A single fit has None, as the result holds its own."""
        return [(self.initial.subjects, None)]

    def retarget(self, bounds: list[float]) -> list[Findings]:
        """Target again under each level of weight truncation."""
        return [
            self._answer(self.initial, replace(self.settings, bound=np.full(len(self.initial.cohort), bound)))
            for bound in bounds
        ]

    def _answer(self, initial: InitialFit, settings: SecondStageSettings) -> Findings:
        with self._computing():
            return tmle_alone(answer(initial, self.question, settings))

    def intention_to_treat(self) -> Result:
        cohort = self.initial.source or self.initial.cohort
        definitions = [one["definition"] for one in self.initial.config.get("strategies", [])]
        # With a landmark, `Always` by itself is fitted as a strategy too.
        if definitions and not (
            cohort.landmark and all(isinstance(x, dict) and x["class"] == "Always" for x in definitions)
        ):
            raise ConfigError("Strategies have no intention to treat. Fit the arms at baseline for that.")
        if "deviation" not in cohort.column_of:
            raise ConfigError("The data have no deviation, so this result is by intention to treat already.")
        if self.refit is None:
            raise ConfigError("The intention to treat needs its own nuisances. Fit the data without deviation=.")
        return self.refit(as_intended(cohort), self.question.estimand_set.with_times, as_assigned=True)

    def curves(self, end: float | None = None) -> tuple[Findings, dict[str, Any]]:
        """Return the curves up to about `end`, and whether they were `refitted` and are `whole`.

        Curves that are not whole end where the nuisances do.
        """
        question, horizon = self.question, self.initial.grid.horizon
        estimands = curve_estimands(question, end or self.follow_up_end)
        reaches = max(estimands[0].times or []) <= horizon
        if not reaches and self.refit is not None:
            whole = self.refit(self.initial.source or self.initial.cohort, estimands, subgroups=None)
            return findings_of(whole), {"refitted": True, "whole": True}
        if not reaches:
            estimands = curve_estimands(question, horizon)
        with self._computing():
            findings = answer(self.initial, asked_again(question, estimands), self.settings)
        return findings, {"refitted": False, "whole": reaches}

    def without(self, covariates: Any) -> dict[str, Findings]:
        initial, found = self.initial, {}
        if initial.relearn is None:
            raise ConfigError("Leaving covariates out refits the learners, which loaded or supplied nuisances lack.")
        for name, hidden in named_groups(covariates, initial.cohort).items():
            with self._computing():
                found[name] = self._answer(initial.relearn(hidden), self.settings)
        return found

    def draws(self, replicates: int, seed: int) -> np.ndarray:
        generator, draws = np.random.default_rng(seed), []
        with self._computing():
            asked = self.question.times, self.question.reads_whole_curves, self.settings.device
            splits = [split.for_targets(*asked) for split in self.initial.splits]
            for _ in range(replicates):
                draws.append(targeted_values(splits, self.question, self.settings, resample(self.initial, generator)))
        return np.stack(draws)

    def subject_curves(self, arm: Any, targeted: bool) -> CellCurves:
        with self._computing():
            return inside.mean_curves(inside.subject_curves(problem, arm) for problem in self._problems(targeted))

    def clever_covariates(self, targeted: bool) -> pd.DataFrame:
        with self._computing():
            return inside.clever_covariates(next(self._problems(targeted)))

    def _problems(self, targeted: bool) -> Iterator[Problem]:
        for split in self.initial.splits:
            problem = set_up(split, self.question, self.settings)
            if targeted:
                problem.solve(problem.evaluate())
            yield problem

    def shifts(self, targets: pd.DataFrame, deltas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        first, settings = targets.iloc[0], targets["setting"].tolist()
        with self._computing():
            # The hazard after censoring matters at every time, and not only at the targets.
            problems = (set_up(split, self.question, self.settings, whole_curves=True) for split in self.initial.splits)
            splits = [risk_shifts(one, first["status"], first["read_at"], deltas, settings) for one in problems]
        sign = -1 if first["estimand"] == "survival" else 1
        shift, influence = (sign * np.mean(parts, axis=0) for parts in zip(*splits, strict=True))
        return shift, influence

    @contextmanager
    def _computing(self) -> Iterator[None]:
        with limited_threads(threads_for(len(self.initial.cohort))), torch.no_grad():
            yield


def tmle_alone(findings: Findings) -> Findings:
    """Keep of some findings only what a table of the TMLE needs, so that many can be held at once."""
    return replace(findings, estimates={"tmle": findings.estimates["tmle"].without_influence()}, diagnostics={})


def curve_estimands(question: Question, end: float) -> list[Estimand]:
    """Choose the curves to show up to about `end`: those of the causes in the question or else survival, and states."""
    cohort, targets = question.cohort, question.targets
    times = curve_times(cohort.counted_from, end)
    if times[-1] < (last_asked := targets["read_at"].max()) <= end:
        times = np.append(times, last_asked)
    causes = [cohort.causes[status - 1] for status in np.unique(targets["status"]) if status]
    has_risk = [*cohort.terminal, *cohort.nonfatal]
    by_kind: dict[type[Risk], list[Any]] = {MeanCount: [one for one in causes if one not in has_risk]}
    by_kind |= {Risk: [one for one in causes if one in has_risk]}
    estimands: list[Estimand] = [kind(times, causes=own) for kind, own in by_kind.items() if own]
    if cohort.terminal and (not causes or (targets["estimand"] == "survival").any()):
        estimands.append(Survival(times))
    tiered = sorted(question.summaries.of_paths, key=lambda one: isinstance(one, EventFreeSurvival))
    states = [StateProbability(times, [cohort.causes[cause] for cause in one.tiers]) for one in tiered[:1]]
    return [*(estimands or [MeanCount(times)]), *states]


def asked_again(question: Question, estimands: list[Estimand]) -> Question:
    """Return a question with the same interventions and population, without subgroups, for other estimands."""
    interventions = [Evaluated(*pair) for pair in zip(question.interventions, question.assignment, strict=True)]
    among: Any = None if question.among is None else question.cohort.arms[question.among]
    reference = question.interventions[question.reference]
    return Question(
        question.cohort, estimands, interventions, reference, None, Overlap() if question.in_overlap else among
    )


def named_groups(given: Any, cohort: Cohort) -> dict[str, list[str]]:
    """Resolve the user's groups of covariates to leave out. By default every covariate is a group by itself."""
    if given is None:
        given = list(dict.fromkeys([*cohort.covariates_used, *cohort.history.values.columns]))
    if not isinstance(given, Mapping):
        given = {str(name): name for name in _listed(given)}
    if not given or not all(_listed(names) for names in given.values()):
        raise ConfigError("There are no covariates to leave out.")
    try:
        return {
            str(group): [str(find_column(cohort.covariates, name, "a covariate")) for name in _listed(names)]
            for group, names in given.items()
        }
    except DataError as error:
        raise ConfigError(f"Only a covariate can be left out. {error}") from error


def _listed(names: Any) -> list[Any]:
    return list(names) if pd.api.types.is_list_like(names) else [names]


def benchmark_rows(name: str, full: pd.DataFrame, without: pd.DataFrame) -> pd.DataFrame:
    """Compare the summary table of the `full` fit with that of the fit `without` the group of covariates `name`.

    For a ratio of probabilities, `e_value` is the E-value of the factor by which the ratio moves.
    """
    factor = without["estimate"] / full["estimate"].where(full["estimate"] > 0)
    of_probabilities = (full["scale"] == "ratio") & full["estimand"].isin(["risk", "survival"])
    rows = full[[*LABELS, "subgroup", "estimate"]].assign(
        without=without["estimate"],
        change=without["estimate"] - full["estimate"],
        change_in_se=(without["estimate"] - full["estimate"]) / full["se"].where(full["se"] > 0),
        e_value=e_value(factor.where(of_probabilities).to_numpy()),
        e_value_of_estimate=e_value(full["estimate"].where(of_probabilities).to_numpy()),
        flag=without["flag"],
    )
    rows.insert(0, "left_out", name)
    is_comparison = rows["scale"] != "mean"
    return rows[is_comparison] if is_comparison.any() else rows


def resample(initial: InitialFit, generator: np.random.Generator) -> np.ndarray:
    """Draw the rows of one replicate: whole clusters, and within stratum and arm if randomisation was stratified."""
    cohort, order = initial.cohort, canonical_order(initial.cohort)
    unit = order if cohort.cluster is None else cohort.cluster[order]
    units, design = pd.unique(unit), randomised_units(initial.subjects)
    cells = np.zeros(len(units)) if design is None else design.groupby(["stratum", "arm"]).ngroup().to_numpy()[units]
    drawn = np.concatenate([generator.choice(own, len(own)) for own in (units[cells == x] for x in np.unique(cells))])
    return np.sort(np.repeat(order, np.bincount(drawn, minlength=len(units))[unit]))


def targeted_values(
    splits: list[InitialFit], question: Question, settings: SecondStageSettings, rows: np.ndarray
) -> np.ndarray:
    """Compute the TMLE of each target on the subjects `rows`. It is NaN if that fails or does not converge."""
    failed, values = np.full(len(question), np.nan), []
    for split in splits:
        try:
            drawn = question.take(rows)
            problem = set_up(split.take(rows, drawn.cohort), drawn, replace(settings, bound=settings.bound[rows]))
        except ConfigError:
            return failed
        targeted = problem.solve(problem.evaluate())
        if not targeted.rule.converged.all():
            return failed
        values.append(targeted.final.functionals.plug_in_values(targeted.final.estimate))
    return np.mean(values, axis=0)


def bootstrap_table(tabulator: Tabulator, draws: np.ndarray) -> pd.DataFrame:
    """Set the summary beside the spread and the percentiles of its rows over `draws` [replicate, target]."""
    sampling, tail = tabulator.estimates.sampling, (1 - tabulator.level) / 2
    values = pd.DataFrame(
        [replace(tabulator, estimates=Estimates(x, None, sampling)).rows().pairs.value for x in draws]
    )
    table = tabulator.table()
    return table[[*LABELS, "subgroup", "estimate", "se", "lower", "upper"]].assign(
        bootstrap_se=values.std(),
        bootstrap_lower=values.quantile(tail),
        bootstrap_upper=values.quantile(1 - tail),
        replicates=len(draws),
        failed=values.isna().sum(),
        flag=table["flag"],
    )
