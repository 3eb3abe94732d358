"""The one grammar of conditions and expressions on columns, such as "cd4 < 350 and sex == 'f'".

Subgroups, dynamic and stochastic regimes, known propensities, terms of a model, queries of the summary and
`Start(when=)` all use it. The syntax is that of `pandas.DataFrame.eval`, and a name may also have dots in it, as in R.
The text is parsed and never run as code: it can call only the functions and methods that are listed here.
"""

from __future__ import annotations

import ast
import datetime
import operator
import re
from collections.abc import Callable, Iterable
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd

from torchtmle.data.labels import factorize, find_label
from torchtmle.errors import ConfigError, TorchTMLEError, nearest


def _words(text: str) -> set[str]:
    return set(text.split())


_OPERATORS: dict[type, Callable[..., Any]] = {ast.Lt: operator.lt, ast.LtE: operator.le, ast.Eq: operator.eq}
_OPERATORS |= {ast.Gt: operator.gt, ast.GtE: operator.ge, ast.NotEq: operator.ne}
_OPERATORS |= {ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul, ast.Div: operator.truediv}
_OPERATORS |= {ast.FloorDiv: operator.floordiv, ast.Mod: operator.mod, ast.USub: operator.neg, ast.UAdd: operator.pos}
# In floating point, so that a power may be negative and cannot grow without end.
_OPERATORS |= {ast.Pow: lambda base, power: base ** (power * 1.0), ast.And: operator.and_, ast.Or: operator.or_}
_SYNTAX = (*_OPERATORS, ast.Not, ast.Invert, ast.In, ast.NotIn, ast.BoolOp, ast.BinOp, ast.UnaryOp, ast.Compare)
_SYNTAX += (ast.Name, ast.Attribute, ast.Constant, ast.List, ast.Tuple, ast.Slice, ast.keyword, ast.Load)
# Quoted labels, which stay as they are; names in backticks; & and |; and the @ with which pandas reaches a module.
_TOKENS = re.compile(r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|`((?:``|[^`])*)`|[&|]|@(?=np\.|pd\.)""")

# What gives each row a value from that row alone.
_UFUNCS = {name: function for name, function in vars(np).items() if isinstance(function, np.ufunc)}
_FUNCTIONS: dict[str, Any] = {"Timestamp": pd.Timestamp, "datetime": datetime.datetime, **_UFUNCS}
_FUNCTIONS |= {f"np.{name}": getattr(np, name) for name in [*_UFUNCS, "where", "clip", "round"]}
_FUNCTIONS |= {f"pd.{name}": getattr(pd, name) for name in _words("Timestamp Timedelta to_numeric isna notna")}
_CONSTANTS = {"inf": np.inf, "Inf": np.inf, "np.inf": np.inf, "np.nan": np.nan, "np.pi": np.pi, "np.e": np.e}
_ACCESSORS = {"str", "dt", "cat"}
_PLACES_MISSING = _words("isna isnull isnan notna notnull fillna combine_first")
_METHODS = _PLACES_MISSING | _words(
    "isin between eq ne lt le gt ge abs round clip where mask case_when replace astype add sub subtract mul multiply "
    "div divide truediv floordiv mod pow radd rsub rmul rdiv rtruediv rfloordiv rmod rpow"
)
# What may read other rows. The methods that take a function may name only a listed one.
_POOLING_FUNCTIONS: dict[str, Any] = {"list": list, "tuple": tuple, "pd.cut": pd.cut, "pd.qcut": pd.qcut}
_STATISTICS = _words("mean median quantile min max sum prod std var")
_POOLING_FUNCTIONS |= {f"np.{nan}{name}": getattr(np, nan + name) for name in _STATISTICS for nan in ("", "nan")}
_POOLING_FUNCTIONS |= {f"np.{name}": getattr(np, name) for name in _words("percentile select digitize interp isin")}
_ALL_FUNCTIONS = _FUNCTIONS | _POOLING_FUNCTIONS
_TAKES_FUNCTION = _words("agg aggregate apply transform pipe")
_POOLING_METHODS = (_STATISTICS | _TAKES_FUNCTION) | _words(
    "count size sem skew kurt mode describe any all corr cov dot rank unique nunique value_counts duplicated "
    "drop_duplicates dropna idxmin idxmax argmin argmax argsort nlargest nsmallest sort_values sort_index head tail "
    "first last groupby cumcount ngroup rolling expanding cumsum cumprod cummin cummax shift diff pct_change ffill "
    "bfill interpolate factorize map get item copy squeeze reindex reset_index rename to_numpy to_list tolist "
    "convert_dtypes infer_objects lower upper strip split"
)
_POOLING_ATTRIBUTES = _words("values array index iloc loc iat at shape T")
_GRAMMAR = (
    "It may have columns, numbers, quoted labels, comparisons, arithmetic, `in [...]`, and, or and not, functions "
    "such as log(x), and methods such as x.isna() and x.between(1, 2)."
)


class Expression:
    """A text that gives a truth value, a number or a label for each row of a frame.

    As in pandas, a comparison with a missing value is false, except by `!=`. `what` names the text in messages.

    Attributes
    ----------
    absent_labels
        After `evaluate`: a sentence for each label that a column was compared with and never has.
    unplaced
        After `evaluate`: the columns with missing values that the text uses without saying what holds for those.
    """

    may_pool_rows = True

    def __init__(self, text: str, what: str, column_is: str = "covariate") -> None:
        self.what, self._column_is = what, column_is
        quoted: dict[str, str] = {}

        def in_python(found: re.Match[str]) -> str:
            if found[1] is None:
                # As words, & and | bind less tightly than a comparison, as they do in pandas.
                return {"&": " and ", "|": " or ", "@": ""}.get(found[0], found[0])
            quoted[alias := f"_quoted{len(quoted)}"] = found[1].replace("``", "`")
            return f" {alias} "

        try:
            self._tree = ast.parse(_TOKENS.sub(in_python, text).strip(), mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise ConfigError(f"{what} cannot be read. {_GRAMMAR}") from None
        self._pools_rows = False
        for node in ast.walk(self._tree):
            self._check_syntax(node)
            if isinstance(node, ast.Name):
                node.id = quoted.get(node.id, node.id)

    def columns(self, available: Iterable[str]) -> dict[str, str]:
        """Map each name in the text to the column that it stands for, and refuse a name that stands for none."""
        return self._bound(list(available))[1]

    def evaluate(self, frame: pd.DataFrame) -> Any:
        """Compute the value on `frame`: as a rule a Series with its index, or one value if no column is named."""
        names = _names_in(self._tree)
        scope = {name: frame.index.to_series() for name in ("index", frame.index.name) if name in names}
        scope |= dict(frame.items())
        tree, columns = self._bound(list(scope))
        self._scope = {name: scope[column].copy() for name, column in columns.items()}
        self.absent_labels: list[str] = []
        self.unplaced = [column for column in dict.fromkeys(columns.values()) if scope[column].hasnans]
        try:
            with np.errstate(all="ignore"):
                return self._value(tree)
        except TorchTMLEError:
            raise
        except Exception as error:  # The methods of pandas raise nearly every kind of exception.
            raise ConfigError(f"{self.what} cannot be evaluated: {str(error).rstrip('.')}.") from error

    def _check_syntax(self, node: ast.AST) -> None:
        """Refuse what is not in the grammar, and note what reads other rows."""
        if isinstance(node, ast.Call):
            function, method = _dotted_name(node.func), getattr(node.func, "attr", "_")
            of_accessor = _is_accessor(getattr(node.func, "value", None)) and not method.startswith("_")
            is_row_wise = function in _FUNCTIONS or method in _METHODS or (of_accessor and method != "cat")
            if not (is_row_wise or of_accessor or function in _POOLING_FUNCTIONS or method in _POOLING_METHODS):
                raise ConfigError(
                    f"{self.what} calls {function or method}(), which it cannot use. If that is part of a column's "
                    f"name, put the name in backticks, as in `Albumin (g/L)` < 35. {_GRAMMAR}"
                )
            if not is_row_wise or any(keyword.arg in ("method", "limit") for keyword in node.keywords):
                self._pool_rows(f"{function or method}()")
        elif isinstance(node, ast.Subscript):
            if not _is_accessor(node.value):
                self._pool_rows("an index in brackets")
        elif not isinstance(node, _SYNTAX):
            raise ConfigError(f"{self.what} is not a plain one. {_GRAMMAR}")

    def _pool_rows(self, through: str) -> None:
        if not self.may_pool_rows:
            raise ConfigError(
                f"{self.what} has {through}, which may read other subjects and later visits, and so the future. "
                f"Write the value itself. {_GRAMMAR}"
            )
        self._pools_rows = True

    def _bound(self, available: list[str]) -> tuple[ast.expr, dict[str, str]]:
        """The tree in which each dotted column is one name, and the column of each name. `a.b` wins over `a`."""
        columns: dict[str, str] = {}

        def bind(node: Any) -> Any:
            name = _dotted_name(node)
            if name not in available and (name in _CONSTANTS or (name in _FUNCTIONS and "." in name)):
                return node
            if name is not None and (place := find_label(name, available)) is not None:
                columns[name] = available[place]
                return ast.Name(name, ast.Load())
            if isinstance(node, ast.Name) or (
                isinstance(node, ast.Attribute) and not self._is_attribute(node, available)
            ):
                name = name or ast.unparse(node)
                raise ConfigError(
                    f"{self.what} names {name!r}, which is no {self._column_is}. {nearest(name, available)}"
                )
            if isinstance(node, ast.Call):
                called: Any = node.func
                if _dotted_name(called) not in _ALL_FUNCTIONS:
                    called = ast.Attribute(bind(called.value), called.attr, ast.Load())
                return ast.Call(called, bind(node.args), bind(node.keywords))
            if isinstance(node, ast.AST):
                return type(node)(**{field: bind(value) for field, value in ast.iter_fields(node)})
            return [bind(item) for item in node] if isinstance(node, list) else node

        tree = bind(self._tree)
        # What looked like an accessor may have been a column, such as `age.cat`.
        for node in ast.walk(tree):
            self._check_syntax(node)
        return tree, columns

    def _is_attribute(self, node: ast.Attribute, available: list[str]) -> bool:
        """Whether the part after the last dot is an attribute of a column, and not the end of an unknown name."""
        if _is_accessor(node.value) and find_label(_dotted_name(node.value), available) is None:
            return not node.attr.startswith("_")
        # Only beside a rank or a sum is `lesion.size` the number of rows. Elsewhere a column was meant.
        is_count = node.attr == "size" and self._pools_rows
        return is_count or _is_accessor(node) or (self.may_pool_rows and node.attr in _POOLING_ATTRIBUTES)

    def _value(self, node: ast.AST | None) -> Any:
        if (name := _dotted_name(node)) in self._scope:
            return self._scope[name]
        match node:
            case ast.Name() | ast.Attribute() if name in _CONSTANTS or name in _FUNCTIONS:
                return (_CONSTANTS | _FUNCTIONS)[name]
            case ast.Constant(value):
                return value
            case ast.List(items) | ast.Tuple(items):
                return [self._value(item) for item in items]
            case ast.Slice(lower, upper, step):
                return slice(self._value(lower), self._value(upper), self._value(step))
            case ast.Subscript(value, key):
                return self._value(value)[self._value(key)]
            case ast.Attribute() if _is_accessor(node):
                return _member(self._value(_owner(node)), node)
            case ast.Attribute():
                return self._apply(_member, self._value(_owner(node)), node)
            case ast.Call():
                return self._call(node)
            case ast.UnaryOp(ast.Not() | ast.Invert(), operand):
                return self._truth(self._value(operand)) ^ True
            case ast.UnaryOp(kind, operand):
                return _OPERATORS[type(kind)](self._value(operand))
            case ast.BinOp(left, kind, right):
                return _OPERATORS[type(kind)](self._value(left), self._value(right))
            case ast.BoolOp(kind, parts):
                return reduce(_OPERATORS[type(kind)], (self._truth(self._value(one), joined=True) for one in parts))
            case ast.Compare(left, kinds, rights):
                return reduce(operator.and_, map(self._compare, kinds, [left, *rights], rights))
        return None

    def _call(self, node: ast.Call) -> Any:
        name, parts = getattr(node.func, "attr", _dotted_name(node.func)), _arguments(node)
        arguments = [self._value(part) for part in parts]
        keywords = {str(keyword.arg): self._value(keyword.value) for keyword in node.keywords}
        function = _ALL_FUNCTIONS.get(_dotted_name(node.func) or "") or partial(_call_method, node.func)
        operand = [*arguments[1:], *keywords.values(), None][0]
        if name in ("isin", "eq", "ne") and len(arguments) > 1:
            arguments[1] = self._as_spelt(operand, parts[0])
        if name == "isin" and isinstance(operand, pd.Series):
            self._pool_rows("isin() of a column")
        if name in _TAKES_FUNCTION and not _is_listed(keywords.get("func", operand)):
            raise ConfigError(f"{self.what} must give {name}() the name of a statistic, such as 'median'.")
        if name not in _PLACES_MISSING:
            chooses = name in ("where", "mask") and _dotted_name(node.func) != "np.where"
            return self._apply(function, *arguments, needs=[operand] if chooses else [], **keywords)
        result = function(*arguments, **keywords)
        # A column that fills the gaps of another is placed too, if no gap is left.
        placed = _names_in(parts[0] if np.any(pd.isna(result)) else node)
        columns = {column.name for name, column in self._scope.items() if name in placed}
        self.unplaced = [column for column in self.unplaced if column not in columns]
        return result

    def _compare(self, kind: ast.cmpop, left: ast.expr, right: ast.expr) -> Any:
        is_order = not isinstance(kind, ast.Eq | ast.NotEq | ast.In | ast.NotIn)
        first = self._as_spelt(self._value(left), right, is_order)
        second = self._as_spelt(self._value(right), left, is_order)
        has_list = isinstance(first, list) or isinstance(second, list)
        if is_order or not (has_list or isinstance(kind, ast.In | ast.NotIn)):
            return self._apply(_OPERATORS[type(kind)], first, second)
        if isinstance(first, list) or (isinstance(first, str) and isinstance(second, pd.Series)):
            first, second = second, first
        items = second if pd.api.types.is_list_like(second) else [second]
        if isinstance(items, pd.Series):
            self._pool_rows("`in` before a column")
        if np.ndim(first) == 0 or (isinstance(items, list) and any(isinstance(one, pd.Series) for one in items)):
            found = reduce(operator.or_, (self._apply(operator.eq, first, item) for item in items))
        else:
            found = self._apply(lambda values: pd.Series(values).isin(items), first)
        return found ^ isinstance(kind, ast.NotEq | ast.NotIn)

    def _as_spelt(self, label: Any, other: ast.expr, is_order: bool = False) -> Any:
        """Spell a label, or a list of labels, as the column `other` does, so that 3 finds "3" and 'm' finds 'M'."""
        if isinstance(label, list):
            return [self._as_spelt(item, other, is_order) for item in label]
        column = self._scope.get(_dotted_name(other) or "")
        if column is None or column.dtype.kind in "mM" or np.ndim(label):
            return label
        if column.dtype != "category" and not isinstance(label, str):
            return label
        labels = factorize(column)[1]
        if (place := find_label(label, labels)) is not None:
            return labels[place]
        if not is_order:
            self.absent_labels.append(f"{column.name!r} is never {label!r}. {nearest(label, labels[:100])}")
        return label

    def _apply(self, function: Callable[..., Any], /, *given: Any, needs: Iterable[Any] = (), **named: Any) -> Any:
        """Call a comparison, function or method. It `needs` those of its arguments, by default all, to be known."""
        return function(*given, **named)

    def _truth(self, value: Any, joined: bool = False) -> Any:
        """Read 0 and 1 as false and true. If `joined` by `and` or `or`, other numbers are left to pandas."""
        values = pd.Series(value)
        if not values.dropna().isin([0, 1, False, True]).all():
            if joined and self.may_pool_rows:
                return value
            raise ConfigError(f"{self.what} must be true or false for each subject.")
        truth = values.astype(float).astype("boolean")
        if np.ndim(value) == 0:
            return truth.iloc[0]
        return truth.fillna(False).astype(bool) if self.may_pool_rows else truth


class Condition(Expression):
    """A condition on the latest values of time-varying covariates, with a row for each subject and time.

    A comparison with a missing value is unknown, and so is its negation; what is unknown does not hold. An aggregate
    such as `x.median()` is refused, because the other rows include the future.
    """

    may_pool_rows = False

    def __init__(self, text: str) -> None:
        if not isinstance(text, str):
            raise ConfigError(f"A condition must be text, such as 'cd4 < 350'; got {text!r}.")
        super().__init__(text, f"The condition {text!r}")

    def holds(self, values: pd.DataFrame) -> np.ndarray:
        """Whether the condition is known to be true in each row of `values`. The shape is [row]."""
        values = values.reset_index(drop=True)
        truth = self._truth(pd.Series(self.evaluate(values), index=values.index))
        if self.absent_labels:
            raise ConfigError(f"{self.what} has an unknown label: {self.absent_labels[0]}")
        return truth.fillna(False).to_numpy(dtype=bool)

    def _apply(self, function: Callable[..., Any], /, *given: Any, needs: Iterable[Any] = (), **named: Any) -> Any:
        """Call the function on the rows where all that it needs is known, and leave the other rows unknown."""
        columns = [one for one in list(needs) or [*given, *named.values()] if isinstance(one, pd.Series)]
        if not columns:
            return function(*given, **named)
        known = reduce(operator.and_, (column.notna() for column in columns))

        def part(value: Any) -> Any:
            return value[known] if isinstance(value, pd.Series) else value

        found = function(*map(part, given), **{name: part(value) for name, value in named.items()})
        found = pd.Series(found, index=known.index[known])
        return (found.astype("boolean") if found.dtype == bool else found).reindex(known.index)


def _dotted_name(node: ast.AST | None) -> str | None:
    """The text of a name such as `age` or `lesion.size`; None for any other node."""
    if isinstance(node, ast.Attribute) and (stem := _dotted_name(node.value)):
        return f"{stem}.{node.attr}"
    return node.id if isinstance(node, ast.Name) else None


def _names_in(tree: ast.AST) -> set[str]:
    return {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}


def _is_accessor(node: ast.AST | None) -> bool:
    """Whether the node ends in `.str`, `.dt` or `.cat`, all of whose public members may be used."""
    return isinstance(node, ast.Attribute) and node.attr in _ACCESSORS


def _is_listed(function: Any) -> bool:
    """Whether a method such as `transform` may be given this function, or this name of another method."""
    if isinstance(function, str):
        return function in (_METHODS | _POOLING_METHODS) - _TAKES_FUNCTION
    return isinstance(function, np.ufunc)


def _arguments(call: ast.Call) -> list[ast.expr]:
    """The positional arguments of a call. For a method, the first is what it is called on."""
    return call.args if _dotted_name(call.func) in _ALL_FUNCTIONS else [_owner(call.func), *call.args]


def _owner(member: Any) -> ast.expr:
    """The `x` of `x.abs` or of `x.str.lower`."""
    return member.value.value if _is_accessor(member.value) else member.value


def _member(owner: Any, member: Any) -> Any:
    """Look up the attribute or method that the node `member` names, on the value of its `_owner`."""
    if _is_accessor(member.value):
        owner = getattr(pd.Series(owner), member.value.attr)
    return getattr(owner, member.attr)


def _call_method(method: ast.expr, owner: Any, /, *given: Any, **named: Any) -> Any:
    return _member(owner, method)(*given, **named)
