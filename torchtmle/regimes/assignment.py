"""Evaluating the user's rules on baseline covariates: who is in a group, and who gets which arm."""

from __future__ import annotations

import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from torchtmle.data.alignment import in_row_order, row_keys
from torchtmle.data.cohort import Cohort
from torchtmle.data.labels import label_index
from torchtmle.errors import ConfigError, TorchTMLEError, TorchTMLEWarning, nearest
from torchtmle.regimes.rules import match_labels, refuse_incomplete_expression, refuse_incomplete_function


def apply_rule(rule: Any, covariates: pd.DataFrame, what: str) -> Any:
    """What an expression or a function gives on the covariates; anything else as it is."""
    if not (isinstance(rule, str) or callable(rule)):
        return rule
    absent: list[str] = []
    if isinstance(rule, str):
        refuse_incomplete_expression(rule, covariates, what)
        rule, absent = match_labels(rule, covariates)
    try:
        with np.errstate(all="ignore"):
            values = covariates.eval(rule, engine="python") if isinstance(rule, str) else rule(covariates.copy())
            if callable(rule):
                refuse_incomplete_function(rule, values, covariates, what)
    except TorchTMLEError:
        raise
    except Exception as error:
        unknown = re.search(r"'(.+?)'", str(error))
        hint = f" {nearest(unknown[1], covariates.columns)}" if unknown else ""
        raise ConfigError(f"{what} cannot be evaluated on the covariates: {error}.{hint}") from error
    if absent and len(np.unique(values)) == 1:
        outcome = "is the same for everybody" if np.any(values) else "holds for nobody"
        raise ConfigError(f"{what} {outcome}: {absent[0]}")
    if absent:
        warnings.warn(f"{what}: {absent[0]}", TorchTMLEWarning, stacklevel=2)
    # A function that sorts the covariates returns their rows in another order.
    return in_row_order(values, row_keys(covariates.index)) if callable(rule) else values


def evaluate(rule: Any, covariates: pd.DataFrame, what: str) -> np.ndarray:
    """One value for each subject, from a constant, an array, an expression or a function of the covariates."""
    values = np.asarray(apply_rule(rule, covariates, what))
    if values.shape not in ((), (len(covariates),)):
        raise ConfigError(f"{what} must give one value for each of {len(covariates)} subjects; got {values.shape}.")
    if pd.isna(values).any():
        raise ConfigError(f"{what} is missing for {np.sum(pd.isna(values))} subjects. Say what holds for them.")
    return np.broadcast_to(values, len(covariates))


def by_subject(given: Any, cohort: Cohort) -> Any:
    """A Series or frame for the rows of the user's table, or for those analysed, in the order of the subjects."""
    if cohort.row_key is None or not isinstance(given, pd.Series | pd.DataFrame):
        return given
    if len(given) == len(cohort.kept):
        return in_row_order(given, cohort.row_key).iloc[cohort.kept]
    return in_row_order(given, cohort.row_key[cohort.kept])


def arm_probabilities(rule: Any, cohort: Cohort, covariates: pd.DataFrame, what: str) -> np.ndarray:
    """[arm, subject] chances, from a mapping by arm or, for the arms 0 and 1, the chance of arm 1.

    If the mapping leaves out one arm, that arm gets the remainder.
    """
    if isinstance(rule, Mapping):
        rule = {arm: by_subject(chance, cohort) for arm, chance in rule.items()}
    rule = apply_rule(by_subject(rule, cohort), covariates, what)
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
