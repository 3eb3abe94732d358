"""Evaluating the user's rules on baseline covariates: who is in a group, and who gets which arm."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from torchtmle.data.cohort import Cohort
from torchtmle.data.labels import label_index
from torchtmle.errors import ConfigError, nearest


def apply_rule(rule: Any, covariates: pd.DataFrame, what: str) -> Any:
    """What an expression or a function gives on the covariates; anything else as it is."""
    if not (isinstance(rule, str) or callable(rule)):
        return rule
    if isinstance(rule, str):
        _refuse_incomplete(rule, covariates, what)
    try:
        with np.errstate(all="ignore"):
            return covariates.eval(rule, engine="python") if isinstance(rule, str) else rule(covariates.copy())
    except Exception as error:
        unknown = re.search(r"'(.+?)'", str(error))
        hint = f" {nearest(unknown[1], covariates.columns)}" if unknown else ""
        raise ConfigError(f"{what} cannot be evaluated on the covariates: {error}.{hint}") from error


def evaluate(rule: Any, covariates: pd.DataFrame, what: str) -> np.ndarray:
    """One value for each subject, from a constant, an array, an expression or a function of the covariates."""
    values = np.asarray(apply_rule(rule, covariates, what))
    if values.shape not in ((), (len(covariates),)):
        raise ConfigError(f"{what} must give one value for each of {len(covariates)} subjects; got {values.shape}.")
    if pd.isna(values).any():
        raise ConfigError(f"{what} is missing for {np.sum(pd.isna(values))} subjects. Say what holds for them.")
    return np.broadcast_to(values, len(covariates))


def _refuse_incomplete(rule: str, covariates: pd.DataFrame, what: str) -> None:
    """Any comparison with a missing value is false, which would assign those subjects in silence."""
    for name in covariates.columns:
        named = re.search(rf"(?<!\w){re.escape(name)}(?!\w)", rule)
        if named and covariates[name].isna().any() and not re.search(r"\.(isna|notna|fillna)\(", rule):
            raise ConfigError(f"{what} uses {name!r}, which has missing values. Place them with {name}.isna().")


def arm_probabilities(rule: Any, cohort: Cohort, covariates: pd.DataFrame, what: str) -> np.ndarray:
    """[arm, subject] chances, from a mapping by arm or, for the arms 0 and 1, the chance of arm 1.

    If the mapping leaves out one arm, that arm gets the remainder.
    """
    rule = apply_rule(rule, covariates, what)
    if not isinstance(rule, Mapping | pd.DataFrame):
        either_way = len(cohort.arms) == 2 and np.all(np.asarray(rule) == 0.5)
        if set(cohort.arms) != {0, 1} and not either_way:
            raise ConfigError(f"{what} must say which arm has which chance, as in {{{cohort.arms[-1]!r}: 0.3}}.")
        rule = {cohort.arms[0] if either_way else 1: rule}
    given = {label_index(arm, cohort.arms, "arm"): _numbers(chance, covariates, what) for arm, chance in rule.items()}
    remainder = (1 - sum(given.values(), np.zeros(len(covariates)))).clip(0) * (len(given) == len(cohort.arms) - 1)
    chances = np.stack([given.get(arm, remainder) for arm in range(len(cohort.arms))])
    if not ((chances >= 0).all() and np.allclose(chances.sum(0), 1, atol=1e-6, rtol=0)):
        raise ConfigError(f"{what} must give chances between 0 and 1 that add to 1 over the arms.")
    return chances / chances.sum(0)


def _numbers(rule: Any, covariates: pd.DataFrame, what: str) -> np.ndarray:
    values = evaluate(rule, covariates, what)
    try:
        return values.astype(float)
    except (TypeError, ValueError) as error:
        raise ConfigError(f"{what} must give numbers; got {values[0]!r}.") from error
