"""Conditions on columns, such as "cd4 < 350 and sex == 'f'". The text is parsed, and never run as code."""

from __future__ import annotations

import ast
import operator
import re
from collections.abc import Callable, Iterable
from functools import reduce
from typing import Any

import pandas as pd

from torchtmle.data.labels import factorize, find_label, label_index
from torchtmle.errors import ConfigError, nearest
from torchtmle.regimes.rules import with_logical_words

_OPERATORS: dict[type, Callable[..., Any]] = {ast.Lt: operator.lt, ast.LtE: operator.le, ast.Eq: operator.eq}
_OPERATORS |= {ast.Gt: operator.gt, ast.GtE: operator.ge, ast.NotEq: operator.ne}
_OPERATORS |= {ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul, ast.Div: operator.truediv}
_OPERATORS |= {ast.Pow: operator.pow, ast.And: operator.and_, ast.Or: operator.or_}
_OPERATORS |= {ast.USub: operator.neg, ast.UAdd: operator.pos}
_GRAMMAR = "It may have columns, numbers, quoted labels, comparisons, + - * / **, `in [...]`, and, or and not."


class Condition:
    """A comparison with a missing value is unknown, and so is its negation. What is unknown does not hold."""

    def __init__(self, text: str) -> None:
        if not isinstance(text, str):
            raise ConfigError(f"A condition must be text, such as 'cd4 < 350'; got {text!r}.")
        self.text, self._quoted = text, dict[str, str]()

        def aliased(found: re.Match[str]) -> str:
            alias = f"_quoted{len(self._quoted)}"
            self._quoted[alias] = found[1]
            return alias

        try:
            self._tree = ast.parse(with_logical_words(re.sub(r"`([^`]*)`", aliased, text)), mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise ConfigError(f"The condition {text!r} cannot be read. {_GRAMMAR}") from None
        self.names = list(dict.fromkeys(self._names_in(self._tree)))

    def columns(self, available: Iterable[str]) -> dict[str, str]:
        """The column that each of its names stands for."""
        known = list(available)
        for name in self.names:
            if find_label(name, known) is None:
                raise ConfigError(
                    f"The condition {self.text!r} names {name!r}, which is no covariate. {nearest(name, known)}"
                )
        return {name: known[label_index(name, known, "covariate")] for name in self.names}

    def holds(self, values: pd.DataFrame) -> Any:
        """[row], for `values` that have a column for each of its `names`."""
        try:
            return self._truth(self._tree, values).fillna(False).to_numpy(dtype=bool)
        except (TypeError, ArithmeticError) as error:
            raise ConfigError(f"The condition {self.text!r} cannot be evaluated: {error}.") from error

    def _name(self, node: ast.AST) -> str | None:
        """A name may have dots in it, as R's do."""
        if isinstance(node, ast.Attribute) and (stem := self._name(node.value)):
            return f"{stem}.{node.attr}"
        return self._quoted.get(node.id, node.id) if isinstance(node, ast.Name) else None

    def _names_in(self, node: ast.AST) -> list[str]:
        """It refuses whatever is not in the grammar."""
        if name := self._name(node):
            return [name]
        parts = ast.BoolOp, ast.BinOp, ast.UnaryOp, ast.Compare, ast.Constant, ast.List, ast.Tuple, ast.Load
        if not isinstance(node, (*parts, *_OPERATORS, ast.Not, ast.Invert, ast.In, ast.NotIn)):
            raise ConfigError(f"The condition {self.text!r} is not a plain one. {_GRAMMAR}")
        return [name for child in ast.iter_child_nodes(node) for name in self._names_in(child)]

    def _truth(self, node: ast.AST, values: pd.DataFrame) -> pd.Series:
        found = pd.Series(self._value(node, values), index=values.index)
        if not found.dropna().isin([0, 1]).all():
            raise ConfigError(f"The condition {self.text!r} must be true or false for each subject.")
        return found.astype("boolean")

    def _value(self, node: ast.AST, values: pd.DataFrame) -> Any:
        if name := self._name(node):
            return values[name]
        if isinstance(node, ast.Constant):
            return node.value if isinstance(node.value, str) else float(node.value)  # type: ignore[arg-type]
        if isinstance(node, ast.List | ast.Tuple):
            return [self._value(item, values) for item in node.elts]
        if isinstance(node, ast.BoolOp):
            return reduce(_OPERATORS[type(node.op)], (self._truth(one, values) for one in node.values))
        if isinstance(node, ast.BinOp):
            sides = [self._value(side, values) for side in (node.left, node.right)]
            return _OPERATORS[type(node.op)](*(x if isinstance(x, pd.Series) else float(x) for x in sides))
        if isinstance(node, ast.UnaryOp):
            is_negation = isinstance(node.op, ast.Not | ast.Invert)
            return (
                ~self._truth(node.operand, values)
                if is_negation
                else _OPERATORS[type(node.op)](self._value(node.operand, values))
            )
        assert isinstance(node, ast.Compare)
        sides = [self._value(side, values) for side in (node.left, *node.comparators)]
        return reduce(operator.and_, map(_compared, node.ops, sides, sides[1:], [values.index] * len(sides)))


def _compared(kind: ast.cmpop, left: Any, right: Any, index: pd.Index) -> pd.Series:
    left, right = _as_held(left, right), _as_held(right, left)
    if isinstance(kind, ast.In | ast.NotIn):
        found = pd.Series(left, index=index).isin(right) ^ isinstance(kind, ast.NotIn)
    else:
        found = pd.Series(_OPERATORS[type(kind)](left, right), index=index)
    unknown = [side.isna() for side in (left, right) if isinstance(side, pd.Series)]
    return found.astype("boolean").mask(reduce(operator.or_, unknown, pd.Series(False, index=index)))


def _as_held(value: Any, other: Any) -> Any:
    """A label that is compared with a column, as that column spells it. One that it never has is refused."""
    if isinstance(value, list):
        return [_as_held(item, other) for item in value]
    if isinstance(value, pd.Series) or not isinstance(other, pd.Series):
        return value
    if other.dtype != "category" and not isinstance(value, str):
        return value
    labels = factorize(other)[1]
    return labels[label_index(value, labels[:100], f"value of {other.name!r} that is")]
