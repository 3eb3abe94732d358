"""Evaluating the user's rules on baseline covariates: who is in a subgroup, and who gets which arm.

A rule is refused if it would quietly hold for the wrong subjects: by a label that nobody has, or on missing values.
"""

from __future__ import annotations

import inspect
import re
import warnings
from collections.abc import Callable, Iterator, Mapping
from types import CodeType
from typing import Any

import numpy as np
import pandas as pd

from torchtmle.data.cohort import Cohort
from torchtmle.data.columns import in_row_order, row_keys
from torchtmle.data.labels import label_index
from torchtmle.errors import ConfigError, TorchTMLEError, TorchTMLEWarning, nearest
from torchtmle.regimes.conditions import Expression

# A function that mentions one of these has a policy for missing values, or hands them to a model that has.
_HANDLES_MISSING = re.compile(
    r"(is|not|fill|drop)(na|null|nan|finite)|nan_to_num|nan|NA|combine_first|predict.*|transform"
)


def evaluate(rule: Any, covariates: pd.DataFrame, what: str) -> np.ndarray:
    """One value for each subject, from a constant, an array, an expression or a function of the covariates."""
    values = np.asarray(_apply_rule(rule, covariates, what))
    if values.shape not in ((), (len(covariates),)):
        raise ConfigError(f"{what} must give one value for each of {len(covariates)} subjects; got {values.shape}.")
    if pd.isna(values).any():
        raise ConfigError(f"{what} is missing for {np.sum(pd.isna(values))} subjects. Say what holds for them.")
    return np.broadcast_to(values, len(covariates))


def by_subject(given: Any, cohort: Cohort) -> Any:
    """Put a Series or frame in the order of the subjects. It may cover the user's table, or only the rows analysed."""
    if cohort.row_key is None or not isinstance(given, pd.Series | pd.DataFrame):
        return given
    if len(given) == len(cohort.kept):
        return in_row_order(given, cohort.row_key).iloc[cohort.kept]
    return in_row_order(given, cohort.row_key[cohort.kept])


def arm_probabilities(rule: Any, cohort: Cohort, covariates: pd.DataFrame, what: str) -> np.ndarray:
    """Each subject's probability of each arm, with the shape [arm, subject].

    `rule` maps arms to probabilities or, for the arms 0 and 1, gives the probability of arm 1. If the mapping leaves
    out one arm, that arm gets the remainder.
    """
    if isinstance(rule, Mapping):
        rule = {arm: by_subject(one, cohort) for arm, one in rule.items()}
    rule = _apply_rule(by_subject(rule, cohort), covariates, what)
    if not isinstance(rule, Mapping | pd.DataFrame):
        either_way = len(cohort.arms) == 2 and np.all(np.asarray(rule) == 0.5)
        if set(cohort.arms) != {0, 1} and not either_way:
            raise ConfigError(f"{what} must say which arm has which probability, as in {{{cohort.arms[-1]!r}: 0.3}}.")
        rule = {cohort.arms[0] if either_way else 1: rule}
    given = {label_index(arm, cohort.arms, "arm"): _numbers(one, covariates, what) for arm, one in rule.items()}
    remainder = (1 - sum(given.values(), np.zeros(len(covariates)))).clip(0) * (len(given) == len(cohort.arms) - 1)
    probabilities = np.stack([given.get(arm, remainder) for arm in range(len(cohort.arms))])
    if not ((probabilities >= 0).all() and np.allclose(probabilities.sum(0), 1, atol=1e-6, rtol=0)):
        raise ConfigError(f"{what} must give probabilities between 0 and 1 that add to 1 over the arms.")
    return probabilities / probabilities.sum(0)


def _numbers(rule: Any, covariates: pd.DataFrame, what: str) -> np.ndarray:
    values = evaluate(rule, covariates, what)
    try:
        return values.astype(float)
    except (TypeError, ValueError) as error:
        raise ConfigError(f"{what} must give numbers; got {values[0]!r}.") from error


def _apply_rule(rule: Any, covariates: pd.DataFrame, what: str) -> Any:
    """Evaluate an expression or a function on the covariates. Anything else is returned as it is."""
    if isinstance(rule, str):
        return _apply_expression(Expression(rule, what), covariates)
    if not callable(rule):
        return rule
    try:
        with np.errstate(all="ignore"):
            values = rule(covariates.copy())
            _refuse_incomplete_function(rule, values, covariates, what)
    except TorchTMLEError:
        raise
    except Exception as error:
        unknown = re.search(r"'(.+?)'", str(error))
        hint = f" {nearest(unknown[1], covariates.columns)}" if unknown else ""
        raise ConfigError(f"{what} cannot be evaluated on the covariates: {error}.{hint}") from error
    # A function that sorts the covariates returns their rows in another order.
    return in_row_order(values, row_keys(covariates.index))


def _apply_expression(expression: Expression, covariates: pd.DataFrame) -> Any:
    values, what = expression.evaluate(covariates), expression.what
    if expression.unplaced:
        raise _incomplete(what, expression.unplaced[0])
    if absent := expression.absent_labels:
        if len(np.unique(values)) == 1:
            outcome = "is the same for everybody" if np.any(values) else "holds for nobody"
            raise ConfigError(f"{what} {outcome}: {absent[0]}")
        warnings.warn(f"{what}: {absent[0]}", TorchTMLEWarning, stacklevel=3)
    return values


def _refuse_incomplete_function(rule: Callable[..., Any], given: Any, covariates: pd.DataFrame, what: str) -> None:
    """Refuse a function whose answer, `given`, changes when the missing values of a covariate are filled in."""
    incomplete = [name for name, column in covariates.items() if column.hasnans and column.notna().any()]
    if not incomplete or not inspect.isfunction(rule) or any(map(_HANDLES_MISSING.fullmatch, _names_in(rule, set()))):
        return
    answer = np.asarray(given)
    if (
        answer.shape != (len(covariates),)
        or pd.isna(answer).any()
        or (np.asarray(rule(covariates.copy())) != answer).any()
    ):
        return
    for name in incomplete:
        column = covariates[name]
        fills = column.cat.categories if column.dtype == "category" else column.quantile([0, 0.5, 1], "nearest")
        for fill in fills:
            filled = covariates.copy()
            filled[name] = column.fillna(fill)
            if (np.asarray(rule(filled)) != answer)[column.isna()].any():
                raise _incomplete(what, str(name))


def _incomplete(what: str, name: str) -> ConfigError:
    written = name if name.replace(".", "_").isidentifier() else f"`{name}`"
    return ConfigError(
        f"{what} uses {name!r}, which has missing values. Say on which side those subjects belong: add "
        f"'or {written}.isna()' to include them, or 'and {written}.notna()' to leave them out."
    )


def _names_in(function: Any, seen: set[Any]) -> Iterator[str]:
    """The names in a function's code, and in that of the functions that it calls."""
    seen.add(function)
    codes, names = [function.__code__], []
    while codes:
        code = codes.pop()
        names += code.co_names
        codes += [constant for constant in code.co_consts if isinstance(constant, CodeType)]
    yield from names
    for value in [*map(function.__globals__.get, names), *inspect.getclosurevars(function).nonlocals.values()]:
        if inspect.isfunction(value) and value not in seen and len(seen) < 50:
            yield from _names_in(value, seen)
