"""Whom an effect is averaged over: the overlap population, and baseline subgroups."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from torchtmle.data.cohort import Cohort
from torchtmle.data.columns import as_list, find_column, named_columns
from torchtmle.data.labels import factorize, find_label
from torchtmle.errors import ConfigError, DataError
from torchtmle.regimes.assignment import by_subject, evaluate
from torchtmle.regimes.conditions import Expression

_MAX_LEVELS = 20


@dataclass(frozen=True)
class Overlap:
    """For `among=`: the subjects who might have received either of two arms, each weighted by e (1 - e).

    The propensity e defines this population, so unlike other estimates, its estimates need a consistent one.

    References
    ----------
    Li, Morgan and Zaslavsky (2018). Balancing covariates via propensity score weighting. Journal of the American
    Statistical Association.

    Examples
    --------
    >>> import torchtmle as tt
    >>> data = tt.SurvivalData(tt.load_dataset("pbc"))
    >>> set(tt.TMLE().fit(data, tt.Risk(1826), among=tt.Overlap()).summary()["subgroup"])
    {'overlap'}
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
    """Return the whole sample, and then the groups of each covariate, condition or mapping in `subgroups`."""
    groups = [Group("", "", np.ones(len(cohort), dtype=bool))]
    entries = [subgroups] if isinstance(subgroups, Mapping) else as_list(subgroups)
    for place, entry in enumerate(entries):
        if isinstance(entry, Mapping):
            groups += _by_variable(entry, cohort, is_alone=len(entries) == 1)
        elif _is_condition(entry, cohort.covariates):
            inside = _members(entry, entry, cohort)
            groups += [Group(entry, entry, inside), Group(f"not ({entry})", entry, ~inside)]
        elif not isinstance(entry, Hashable) or callable(entry):
            raise ConfigError("A rule for a subgroup needs a label. Give it in a mapping, as in {'older': rule}.")
        elif entry not in entries[:place]:
            groups += _levels(entry, cohort.covariates)
    if repeated := [label for label, count in Counter(group.label for group in groups).items() if count > 1]:
        raise ConfigError(f"Two subgroups have the label {repeated[0]!r}. Name them apart.")
    return groups


def _is_condition(entry: Any, covariates: pd.DataFrame) -> bool:
    return isinstance(entry, str) and bool(re.search("[<>]|[=!]=", entry)) and not named_columns(covariates, entry)


def _members(label: Any, rule: Any, cohort: Cohort) -> np.ndarray:
    inside = evaluate(by_subject(rule, cohort), cohort.covariates, f"The rule of subgroup {label!r}")
    if not str(label) or not np.isin(inside, [0, 1]).all():
        raise ConfigError(f"Subgroup {label!r} needs a label, and a rule that gives true or false.")
    return inside.astype(bool)


def _by_variable(rules: Mapping[Any, Any], cohort: Cohort, is_alone: bool) -> list[Group]:
    """Make a group of each of some `rules`, and put those that divide the same variable into one family.

    Rules that are text do so if they read the same covariates, or if they follow each other and share no subject. Other
    rules do so only in the second way. The only family of an analysis is called "subgroups".
    """
    families: list[tuple[set[str], list[Group]]] = []
    for label, rule in rules.items():
        group = Group(str(label), "", _members(label, rule, cohort))
        read = set(Expression(rule, "").columns(cohort.covariates.columns).values()) if isinstance(rule, str) else set()
        same = [one for one in families if read and one[0] == read]
        same += [one for one in families[-1:] if not any((x.inside & group.inside).any() for x in one[1])]
        if not same:
            families.append((set(), []))
        columns, members = (same or families[-1:])[0]
        columns |= read
        members.append(group)
    names = [" and ".join(sorted(columns)) or " or ".join(x.label for x in own) for columns, own in families]
    names = ["subgroups"] if is_alone and len(families) == 1 else names
    return [replace(group, family=name) for name, (_, own) in zip(names, families, strict=True) for group in own]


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
