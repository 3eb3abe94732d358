"""Whom an effect is averaged over: the overlap population, and baseline subgroups."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from torchtmle.data.cohort import Cohort
from torchtmle.data.columns import find_column
from torchtmle.data.labels import factorize, find_label
from torchtmle.errors import ConfigError, DataError
from torchtmle.regimes.assignment import by_subject, evaluate

_MAX_LEVELS = 20


@dataclass(frozen=True)
class Overlap:
    """For `among=`: the subjects who might have received either of two arms, each weighted by e (1 - e).

    The propensity e defines this population, so unlike other estimates, its estimates need a consistent one.
    """


def means_overlap(among: Any, cohort: Cohort) -> bool:
    """Whether `among` is `Overlap()`, or the word "overlap" and no arm's label."""
    is_word = isinstance(among, str) and among == "overlap" and find_label(among, cohort.arms) is None
    if not (is_word or isinstance(among, Overlap)):
        return False
    if len(cohort.arms) != 2:
        raise ConfigError(f"The overlap population needs two arms; there are {cohort.arms}. Keep the rows of two.")
    return True


@dataclass(frozen=True, eq=False)
class Group:
    """The whole sample or one subgroup. `inside` [subject] marks its members.

    `family` names the subgroups that are tested against each other; it is empty for the whole sample.
    """

    label: str
    family: str
    inside: np.ndarray


def find_groups(subgroups: Any, cohort: Cohort) -> list[Group]:
    """The whole sample, then the levels of one or more covariates, or the groups of a mapping from label to rule."""
    groups = [Group("", "", np.ones(len(cohort), dtype=bool))]
    if isinstance(subgroups, Mapping):
        for label, rule in subgroups.items():
            inside = evaluate(by_subject(rule, cohort), cohort.covariates, f"The rule of subgroup {label!r}")
            if not str(label) or not np.isin(inside, [0, 1]).all():
                raise ConfigError(f"Subgroup {label!r} needs a label, and a rule that gives true or false.")
            groups.append(Group(str(label), "subgroups", inside.astype(bool)))
    elif subgroups is not None:
        for name in dict.fromkeys(subgroups if pd.api.types.is_list_like(subgroups) else [subgroups]):
            groups += _levels(name, cohort.covariates)
    return groups


def _levels(name: Any, covariates: pd.DataFrame) -> list[Group]:
    try:
        column = str(find_column(covariates, name, "subgroups"))
    except DataError as error:
        raise ConfigError(f"Subgroups come from the covariates. {error}") from error
    codes, labels = factorize(covariates[column])
    if len(labels) > _MAX_LEVELS:
        raise ConfigError(
            f"Covariate {column!r} has {len(labels)} values, too many for subgroups. "
            f"Give rules instead, such as {{'high': '{column} > {labels[len(labels) // 2]}'}}."
        )
    groups = [Group(f"{column}={label}", column, codes == code) for code, label in enumerate(labels)]
    if (codes < 0).any():
        groups.append(Group(f"{column} missing", column, codes < 0))
    return groups
