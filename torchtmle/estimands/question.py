"""`Question`: estimands, interventions and populations, settled against one data set."""

from __future__ import annotations

import copy
from collections import Counter
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchtmle.data.cohort import Cohort
from torchtmle.data.labels import find_label, label_index
from torchtmle.data.limits import MAX_TARGETS, check_limit
from torchtmle.errors import ConfigError
from torchtmle.estimands.estimands import Custom, Estimand, Risk
from torchtmle.estimands.interventions import Intervention, Static
from torchtmle.estimands.populations import Overlap, means_overlap
from torchtmle.estimands.subgroups import find_groups
from torchtmle.hazards.curves import CellCurves
from torchtmle.hazards.times import as_observed, default_times, refuse_durations, refuse_unsupported
from torchtmle.storage.describe import describe


class Question:
    """Targets are ordered by group, then intervention, then quantity (estimand, cause and time).

    Attributes
    ----------
    assignment
        [intervention, arm, subject]: pi*(a | L).
    population
        [subject]: the weight of each in the population asked about: everyone, one arm, or the overlap.
    members
        [group, subject]: whom each group averages over, scaled so that the weighted mean is 1.
    reach
        [group, subject]: whose follow-up informs each group. It differs from `members` for an effect among one arm.
    quantities
        A row for each quantity: estimand, cause, time, `status` (0 for any cause) and `limit`.
    read_at
        [quantity]: the time at which the curves are read, which differs from `time` by rounding at most.
    """

    def __init__(
        self, cohort: Cohort, estimands: Any, interventions: Any, reference: Any, subgroups: Any, among: Any
    ) -> None:
        self.cohort, self.notes = cohort, list[str]()
        self._settle_estimands(_as_list(Risk() if estimands is None else estimands, "estimands"))
        self._settle_interventions(_as_list(cohort.arms if interventions is None else interventions, "interventions"))
        default = find_label(cohort.reference, self.interventions) or 0
        self.reference = default if reference is None else label_index(reference, self.interventions, "intervention")
        self.in_overlap = means_overlap(among, cohort)
        self.among = None if among is None or self.in_overlap else label_index(among, cohort.arms, "arm")
        self._settle_groups(subgroups)
        refuse_unsupported(self.times.max(), cohort, np.flatnonzero(self.assignment.any((0, 2))))
        check_limit(len(self), MAX_TARGETS, "targets", "Ask for fewer times, causes, interventions or subgroups.")
        given = {"estimands": [e for e, _ in self._estimands], "interventions": interventions, "subgroups": subgroups}
        self.config = describe(
            given | {"reference": self.interventions[self.reference], "among": Overlap() if self.in_overlap else among}
        )

    def _settle_estimands(self, estimands: list[Any]) -> None:
        if wrong := [estimand for estimand in estimands if not isinstance(estimand, Estimand)]:
            raise ConfigError(f"An estimand must be such as Risk(times=[365]); got {wrong[0]!r}.")
        for estimand in estimands:
            refuse_durations(estimand.times, self.cohort)
        asked = [(e, e.target_times(lambda: default_times(self.cohort))) for e in estimands]
        self._estimands = [(estimand, as_observed(times, self.cohort)) for estimand, times in asked]
        if any(estimand.times is None for estimand in estimands):
            shown = ", ".join(f"{time:g}" for time in default_times(self.cohort))
            self.notes.append(f"No target times were given, so the quartiles of the event times were used: {shown}.")
        rows = [
            (estimand.name, "" if cause < 0 else self.cohort.causes[cause], time, cause + 1, estimand.limit(time))
            for estimand, times in asked
            for cause in estimand.cause_positions(self.cohort.causes) or [-1]
            for time in times
        ]
        _refuse_repeats([f"{name} {cause} at time {time}" for name, cause, time, _, _ in rows], "The estimand")
        table = pd.DataFrame(rows, columns=["estimand", "cause", "time", "status", "limit"])
        self.quantities = table.assign(cause=pd.Series([row[1] for row in rows], dtype=object))
        self.read_at = as_observed(table["time"].to_numpy(), self.cohort)
        others = [time for estimand in estimands for time in getattr(estimand, "other_times", None) or []]
        self.times = np.union1d(self.read_at, others)

    def _settle_interventions(self, given: list[Any]) -> None:
        assigned = [(one if isinstance(one, Intervention) else Static(one)).assign(self.cohort) for one in given]
        self.interventions = [label for label, _ in assigned]
        _refuse_repeats(self.interventions, "The intervention name")
        self.assignment = np.stack([chances for _, chances in assigned])

    def _settle_groups(self, subgroups: Any) -> None:
        cohort, groups = self.cohort, find_groups(subgroups, self.cohort)
        self._inside = np.stack([group.inside for group in groups])
        self.population = np.ones(len(cohort)) if self.among is None else (cohort.arm == self.among).astype(float)
        prefix = "overlap" if self.in_overlap else ""
        if self.among is not None:
            prefix = f"{cohort.column_of['treatment']}={cohort.arms[self.among]}"
        self.groups = [", ".join(filter(None, [prefix, group.label])) for group in groups]
        self.families = [group.family for group in groups]
        for label, inside in zip(self.groups, self._inside, strict=True):
            if not self.population[inside].any():
                raise ConfigError(f"Nobody is in subgroup {label!r}.")
            self._refuse_unobserved(label, inside)
        self.weigh_groups()

    def weigh_groups(self) -> None:
        """Set `members` and `reach` from `population`."""
        weight = self.cohort.weight
        share = (self._inside * self.population) @ weight / len(weight)
        self.members = self._inside * self.population / share[:, None]
        self.reach = self._inside * np.average(self.population, weights=weight) / share[:, None]

    def given(self, propensity: np.ndarray) -> Question:
        """The question once the `propensity` [arm, subject] is known, which defines the overlap population."""
        if not self.in_overlap:
            return self
        question = copy.copy(self)
        # Weights (A - e)^2, in place of their mean e (1 - e), solve the propensity's part of the influence function.
        question.population = np.square(self.cohort.arm - propensity[1])
        if not (self._inside @ question.population > 1e-8).all():
            raise ConfigError("The propensities are all 0 or 1, so there is no overlap population.")
        question.weigh_groups()
        return question

    def _refuse_unobserved(self, group: str, inside: np.ndarray) -> None:
        for name, chances in zip(self.interventions, self.assignment, strict=True):
            for arm, label in enumerate(self.cohort.arms):
                given = inside & (chances[arm] > 0)
                if given.any() and not (given & (self.cohort.arm == arm)).any():
                    where = f" in subgroup {group!r}" if group else ""
                    raise ConfigError(
                        f"Intervention {name!r} gives arm {label!r} to {given.sum()} subjects{where}, none of whom "
                        "was observed in it. The data say nothing about that; widen the subgroup or the rule."
                    )

    def __len__(self) -> int:
        return len(self.groups) * len(self.interventions) * len(self.quantities)

    @cached_property
    def followed(self) -> np.ndarray:
        """[intervention, subject]: pi*(A | L) at each subject's own arm."""
        return self.assignment[:, self.cohort.arm, np.arange(len(self.cohort))]

    @cached_property
    def targets(self) -> pd.DataFrame:
        """A row for each target."""
        group, intervention, quantity = np.indices((len(self.groups), len(self.interventions), len(self.quantities)))
        return (self.quantities.iloc[quantity.ravel()].reset_index(drop=True)).assign(
            intervention=np.array(self.interventions)[intervention.ravel()],
            subgroup=np.array(self.groups)[group.ravel()],
            family=np.array(self.families)[group.ravel()],
        )

    def check_custom(self, curves: CellCurves) -> None:
        """Try the user's own estimands on some subjects' curves."""
        for estimand, times in self._estimands:
            if isinstance(estimand, Custom):
                estimand.check_separable(curves, times)

    def values(self, curves: CellCurves, built_in_only: bool = False) -> Tensor:
        """psi: [subject, quantity]. With `built_in_only`, custom quantities are 0."""
        parts = [
            curves.hazard.new_zeros(len(curves.hazard), len(times))
            if built_in_only and isinstance(estimand, Custom)
            else estimand.values(curves, times)
            for estimand, times in self._estimands
        ]
        return torch.cat(parts, 1)


def _as_list(given: Any, argument: str) -> list[Any]:
    items = list(given) if isinstance(given, list | tuple | np.ndarray) else [given]
    if not items:
        raise ConfigError(f"{argument} is empty. Leave it out to get the default.")
    return items


def _refuse_repeats(names: list[str], what: str) -> None:
    name, count = Counter(names).most_common(1)[0]
    if count > 1:
        raise ConfigError(f"{what} {name!r} is asked for {count} times. Remove the repeats, or name them apart.")
