"""Rules that would quietly hold for the wrong subjects: by a label that is not there, or on missing values."""

from __future__ import annotations

import ast
import inspect
import re
from collections.abc import Callable, Iterator
from types import CodeType
from typing import Any

import numpy as np
import pandas as pd

from torchtmle.data.labels import factorize, find_label
from torchtmle.errors import ConfigError, nearest

# A function that mentions one of these has a policy for missing values, or hands them to a model that has.
_HANDLES_MISSING = re.compile(
    r"(is|not|fill|drop)(na|null|nan|finite)|nan_to_num|nan|NA|combine_first|predict.*|transform"
)


def match_labels(rule: str, covariates: pd.DataFrame) -> tuple[str, list[str]]:
    """The expression with each label spelt as its column holds it, and a sentence for each that no subject has."""
    quoted: dict[str, str] = {}
    plain = re.sub(r"`([^`]*)`", lambda found: quoted.setdefault(found[1], f"_quoted{len(quoted)}_"), rule)
    try:
        tree = ast.parse(with_logical_words(plain), mode="eval")
    except SyntaxError:
        return rule, []
    names, absent, changed = {alias: name for name, alias in quoted.items()}, [], False
    for alias, constant in _comparisons(tree):
        name = names.get(alias, alias)
        if name not in covariates.columns or not (
            isinstance(constant.value, str) or covariates[name].dtype == "category"
        ):
            continue
        labels = factorize(covariates[name])[1]
        if (place := find_label(constant.value, labels)) is None:
            absent.append(f"{name!r} is never {constant.value!r}. {nearest(constant.value, labels[:100])}")
        elif labels[place] != constant.value:
            constant.value, changed = labels[place], True
    if not changed:
        return rule, absent
    return re.sub(r"_quoted\d+_", lambda found: f"`{names[found[0]]}`", ast.unparse(tree)), absent


def refuse_incomplete_expression(rule: str, covariates: pd.DataFrame, what: str) -> None:
    """Any comparison with a missing value is false, which would assign those subjects in silence."""
    for name in covariates.columns:
        named = re.search(rf"(?<!\w){re.escape(name)}(?!\w)", rule)
        if named and covariates[name].isna().any() and not re.search(r"\.(isna|notna|fillna)\(", rule):
            raise _incomplete(what, name)


def refuse_incomplete_function(rule: Callable[..., Any], given: Any, covariates: pd.DataFrame, what: str) -> None:
    """The same for a function, which has `given` its answer: it must not change when the gaps are filled in."""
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
    return ConfigError(f"{what} uses {name!r}, which has missing values. Place them with {name}.isna().")


def with_logical_words(rule: str) -> str:
    """Outside quotes, & and | as `and` and `or`: pandas gives them that precedence."""
    words = {"&": " and ", "|": " or "}
    return re.sub(r"""'[^']*'|"[^"]*"|[&|]""", lambda found: words.get(found[0], found[0]), rule).strip()


def _comparisons(tree: ast.AST) -> Iterator[tuple[str, ast.Constant]]:
    """Each name with each constant that it is tested to equal, or not to."""
    for node in ast.walk(tree):
        sides: list[ast.expr] = []
        if isinstance(node, ast.Compare) and len(node.ops) == 1:
            if isinstance(node.ops[0], ast.Eq | ast.NotEq | ast.In | ast.NotIn):
                sides = [node.left, node.comparators[0]]
        elif (
            isinstance(node, ast.Call)
            and isinstance(node.func, ast.Attribute)
            and node.func.attr in ("isin", "eq", "ne")
        ):
            sides = [node.func.value, *node.args[:1]]
        for name, other in zip(sides, sides[::-1], strict=True):
            if isinstance(name, ast.Name):
                items = other.elts if isinstance(other, ast.List | ast.Tuple) else [other]
                yield from ((name.id, item) for item in items if isinstance(item, ast.Constant))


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
