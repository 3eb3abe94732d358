"""`Question`: the estimands, interventions and target populations, resolved against one data set."""

from __future__ import annotations

import copy
from collections import Counter
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from torchtmle.compute.numerics import quotient
from torchtmle.data.cohort import Cohort
from torchtmle.data.labels import find_label, label_index
from torchtmle.data.treatment import as_treated
from torchtmle.errors import MAX_TARGETS, ConfigError, check_limit
from torchtmle.estimands.counts import MeanCount
from torchtmle.estimands.estimand_set import EstimandSet, Linearisation, Summaries
from torchtmle.estimands.means import Risk, Survival
from torchtmle.estimands.paths import PathMeans
from torchtmle.estimands.populations import Overlap, find_groups, means_overlap
from torchtmle.estimands.summaries import Quantile, Summary
from torchtmle.regimes.baseline import Evaluated, Intervention, Static
from torchtmle.regimes.strategies import TreatmentStrategy
from torchtmle.storage.describe import describe
from torchtmle.survival.grid import Grid
from torchtmle.survival.times import refuse_unsupported


class Question:
    """The targets of one analysis.

    A target is one number to estimate. A setting is one pair of a subgroup and an intervention, and a quantity is one
    estimand with its cause and time. Targets are ordered by subgroup, then intervention, then quantity. After those
    `means` come the `summaries` of the population's curves. `horizon` is how far the nuisances reach, if they are
    fitted already.

    Attributes
    ----------
    assignment
        [intervention, arm, subject]: pi*(a | L).
    population
        [subject]: the weight of each in the population asked about: everyone, one arm, or the overlap.
    population_weight
        [group, subject]: whom each group averages over, scaled so that the weighted mean is 1.
    intervention_weight
        [group, subject]: whose follow-up informs each group. Among one arm, it is the other arms' too.
    quantities, times
        As in `EstimandSet`.
    paths
        The means of the path outcomes, once an estimator has given them to `with_paths`.
    """

    paths: PathMeans | None
    summaries: Summaries

    def __init__(
        self,
        cohort: Cohort,
        estimands: Any,
        interventions: Any,
        reference: Any,
        subgroups: Any,
        among: Any,
        horizon: float = np.inf,
    ) -> None:
        self.cohort, self.paths = cohort, None
        usual = MeanCount() if cohort.has_repeated_events else Risk()
        self.estimand_set = EstimandSet(_as_list(usual if estimands is None else estimands, "estimands"), cohort)
        self.quantities = self.estimand_set.quantities
        self.times = self.estimand_set.times
        self.notes = self.estimand_set.notes
        self._settle_interventions(_as_list(cohort.arms if interventions is None else interventions, "interventions"))
        has_strategies = any(
            isinstance(one, TreatmentStrategy | Evaluated) for one in _as_list(interventions, "interventions")
        )
        default = 0 if has_strategies else find_label(cohort.reference, self.interventions) or 0
        self.reference = default if reference is None else label_index(reference, self.interventions, "intervention")
        self.in_overlap = means_overlap(among, cohort)
        self.among = None if among is None or self.in_overlap else label_index(among, cohort.arms, "arm")
        self._settle_groups(subgroups)
        refuse_unsupported(self.times.max(initial=0), cohort, np.flatnonzero(self.assignment.any((0, 2))))
        self._settle_summaries(horizon)
        given = {"estimands": self.estimand_set.estimands, "interventions": interventions, "subgroups": subgroups}
        self.config = describe(
            given | {"reference": self.interventions[self.reference], "among": Overlap() if self.in_overlap else among}
        )
        self.config["labels"] = self.interventions
        self.config["summaries"] = [one.name for one, _ in self.estimand_set.summaries]
        if of_paths := self.summaries.of_paths:
            self.config["tiers"] = {one.name: [cohort.causes[cause] for cause in one.tiers] for one in of_paths}

    def _settle_summaries(self, horizon: float) -> None:
        shape = len(self.groups), len(self.interventions)
        self.summaries = Summaries(self.estimand_set, self.cohort, shape, self.reference)
        check_limit(len(self), MAX_TARGETS, "targets", "Ask for fewer times, causes, interventions or subgroups.")
        self.has_quantiles = any(isinstance(one, Quantile) for one in self.estimand_set.estimands)
        if self.has_quantiles:
            self.times = np.union1d(self.times, np.minimum(self.followed_until, horizon))
        # One intervention other than the reference has a row for everything.
        setting, rows = int(self.reference == 0 and shape[1] > 1), self.targets.to_dict("records")
        for scale in dict.fromkeys(row["scale"] for row in rows):
            own = [row for row in rows if row["setting"] == setting and row["scale"] == scale]
            _refuse_repeats([f"{row['estimand']} {row['cause']} at time {row['time']}" for row in own], "The estimand")

    def _settle_interventions(self, given: list[Any]) -> None:
        assigned = [(one if isinstance(one, Intervention) else Static(one)).assign(self.cohort) for one in given]
        self.notes += [text for one in given if isinstance(one, Intervention) for text in one.cautions(self.cohort)]
        self.interventions = [label for label, _ in assigned]
        self.is_sustained = np.array([isinstance(one, TreatmentStrategy) for one in given])
        _refuse_repeats(self.interventions, "The intervention name")
        self.assignment = np.stack([probabilities for _, probabilities in assigned])

    def _settle_groups(self, subgroups: Any) -> None:
        cohort, groups = self.cohort, find_groups(subgroups, self.cohort)
        self._inside = np.stack([group.inside for group in groups])
        self.population = np.ones(len(cohort)) if self.among is None else (cohort.arm == self.among).astype(float)
        prefix = "overlap" if self.in_overlap else ""
        if self.among is not None:
            prefix = f"{cohort.column_of['treatment']}={cohort.arms[self.among]}"
        self.groups = [", ".join(filter(None, [prefix, group.label])) for group in groups]
        self.families = [group.family for group in groups]
        self.settle_population()

    def settle_population(self) -> None:
        """Set the groups' weights from `population`, refusing a group about which the data say nothing."""
        for label, inside in zip(self.groups, self._inside, strict=True):
            if not self.population[inside].any():
                raise ConfigError(f"Nobody is in subgroup {label!r}.")
            self._refuse_unobserved(label, inside)
        weight = self.cohort.weight
        share = (self._inside * self.population) @ weight / len(weight)
        self.population_weight = self._inside * self.population / share[:, None]
        self.intervention_weight = self._inside * np.average(self.population, weights=weight) / share[:, None]

    def given(self, propensity: np.ndarray) -> Question:
        """Return the question once the `propensity` [arm, subject] is known, which defines the overlap population."""
        if not self.in_overlap:
            return self
        question = copy.copy(self)
        # Weights (A - e)^2, in place of their mean e (1 - e), solve the propensity's part of the influence function.
        question.population = np.square(self.cohort.arm - propensity[1])
        if not (self._inside @ question.population > 1e-8).all():
            raise ConfigError("The propensities are all 0 or 1, so there is no overlap population.")
        question.settle_population()
        return question

    def _refuse_unobserved(self, group: str, inside: np.ndarray) -> None:
        for name, probabilities in zip(self.interventions, self.assignment, strict=True):
            for arm, label in enumerate(self.cohort.arms):
                given = inside & (probabilities[arm] > 0)
                if given.any() and not (given & (self.cohort.arm == arm)).any():
                    where = f" in subgroup {group!r}" if group else ""
                    raise ConfigError(
                        f"Intervention {name!r} gives arm {label!r} to {given.sum()} subjects{where}, none of whom "
                        "was observed in it. The data say nothing about that; widen the subgroup or the rule."
                    )

    def of_clones(self, clones: Cohort) -> Question:
        """Return the same question for a target trial, in which each intervention has its clone of the subjects."""
        count, question = len(clones.strategies), copy.copy(self)
        assignment = np.zeros((count, len(clones.arms), len(clones)))
        assignment[clones.by_strategy.arm, 0, np.arange(len(clones))] = count
        vars(question).update(cohort=clones, assignment=assignment, population=np.ones(len(clones)))
        vars(question).update(_inside=np.tile(self._inside, count))
        vars(question).pop("followed", None)
        question.settle_population()
        return question

    def take(self, rows: np.ndarray) -> Question:
        """Return the same question on some of the subjects, as `Cohort.take` gives them."""
        question = copy.copy(self)
        changed = {
            "cohort": self.cohort.take(rows),
            "assignment": self.assignment[..., rows],
            "followed": self.followed[:, rows],
        }
        vars(question).update(changed, population=self.population[rows], _inside=self._inside[:, rows])
        question.settle_population()
        return question

    @property
    def reads_whole_curves(self) -> bool:
        """Whether any estimand depends on more than the cumulative incidence at the target times."""
        return any(
            one.reads_whole_curves if isinstance(one, Summary) else type(one) not in (Risk, Survival, MeanCount)
            for one in self.estimand_set.estimands
        )

    @property
    def settings(self) -> int:
        """The number of pairs of a subgroup and an intervention."""
        return len(self.groups) * len(self.interventions)

    @property
    def means(self) -> int:
        """The number of targets that are means over subjects, and no summaries."""
        return self.settings * len(self.quantities)

    def of_means(self, functionals: np.ndarray) -> np.ndarray:
        """Return the `means` from the values of the `Functionals`. With a landmark, each is a ratio of two."""
        if not self.estimand_set.landmark:
            return functionals[: self.means]
        return quotient(functionals[: self.means], functionals[-self.settings :].repeat(len(self.quantities)))

    def __len__(self) -> int:
        return self.means + len(self.summaries)

    @property
    def informs(self) -> np.ndarray:
        """How much each subject's follow-up counts, apart from the clever weights: [setting, subject]."""
        return (self.intervention_weight[:, None] * self.followed).reshape(self.settings, -1)

    @property
    def shares(self) -> np.ndarray:
        """The share of each setting's subgroup that was treated as its intervention would treat it."""
        inside = self._inside * self.cohort.weight
        return (inside @ self.followed.T / inside.sum(1)[:, None]).ravel()

    def share_influence(self) -> np.ndarray:
        """Return the influence values of `shares`: [subject, setting]."""
        inside = self._inside / np.average(self._inside, axis=1, weights=self.cohort.weight)[:, None]
        gaps = self.followed - self.shares.reshape(len(self.groups), -1, 1)
        return self.cohort.per_subject((inside[:, None] * gaps).reshape(self.settings, -1).T)

    @property
    def followed_until(self) -> np.ndarray:
        """The end of follow-up in each setting, in the arm where it is shortest."""
        time, arm = self.cohort.time, self.cohort.arm
        return np.array(
            [min(time[rows & (arm == one)].max() for one in np.unique(arm[rows])) for rows in self.informs > 0]
        )

    def linearise(self, increments: Tensor, grid: Grid) -> Linearisation:
        """Linearise the summaries at the increments of the population's cumulative incidence [setting, cause, cell]."""
        return self.summaries.linearise(increments, grid, self.shares, self.followed_until, self.paths)

    def with_paths(self, paths: PathMeans) -> Question:
        """Return the question with one estimator's means of the path outcomes, which its summaries then read."""
        question = copy.copy(self)
        question.paths = paths
        return question

    @cached_property
    def followed(self) -> np.ndarray:
        """The probability pi*(A | L) of each subject's observed arm: [intervention, subject]."""
        return self.assignment[:, self.cohort.arm, np.arange(len(self.cohort))]

    @cached_property
    def targets(self) -> pd.DataFrame:
        """A row for each target, with the columns of `Summaries.rows`, its labels, and when the curves are read."""
        as_mean = {"scale": "mean", "null": np.nan, "is_composite": False}
        quantities = self.quantities.to_dict("records")
        rows = [{**one, **as_mean, "setting": at, "other": at} for at in range(self.settings) for one in quantities]
        rows += self.summaries.rows.to_dict("records")
        for row in rows:
            group, intervention = divmod(row["setting"], len(self.interventions))
            is_quantile = row["interval"] == "inverted"
            row["read_at"] = np.nan if is_quantile else row["time"]
            row["time"] = row["time"] if is_quantile else self.estimand_set.label_of[row["time"]]
            row["intervention"] = self.interventions[intervention]
            row["reference"] = "" if row["setting"] == row["other"] else self.interventions[self.reference]
            row["subgroup"], row["family"] = self.groups[group], self.families[group]
        causes = ["", *self.cohort.causes]
        return pd.DataFrame(rows).assign(cause=pd.Series([causes[row["status"]] for row in rows], dtype=object))


def question_of(source: Cohort, names: list[str], asked: dict[str, Any], horizon: float = np.inf) -> Question:
    """Resolve a question about strategies on the subjects themselves, as if each followed every strategy.

    `asked` has the other arguments of `Question`. `Question.of_clones` then carries it over to the clones.
    """
    if asked["among"] is not None:
        raise ConfigError("among= picks subjects by their arm at baseline, and a strategy is none. Use subgroups=.")
    cohort = as_treated(source)
    cut = {"time": cohort.time.clip(max=horizon), "status": cohort.status * (cohort.time <= horizon)}
    cohort = replace(cohort, arm=np.zeros_like(cohort.arm), arms=cohort.arms[:1], **cut)
    everyone = [Evaluated(name, np.ones((1, len(cohort)))) for name in names]
    return Question(cohort, interventions=everyone, horizon=horizon, **asked)


def _as_list(given: Any, argument: str) -> list[Any]:
    items = list(given) if isinstance(given, list | tuple | np.ndarray) else [given]
    if not items:
        raise ConfigError(f"{argument} is empty. Leave it out to get the default.")
    return items


def _refuse_repeats(names: list[str], what: str) -> None:
    name, count = Counter(names).most_common(1)[0]
    if count > 1:
        raise ConfigError(f"{what} {name!r} is asked for {count} times. Remove the repeats, or name them apart.")
