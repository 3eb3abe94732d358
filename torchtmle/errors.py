"""The package's errors and warning, the checks of arguments, and the stated limits on size."""

from __future__ import annotations

import difflib
import functools
import inspect
import math
from collections.abc import Callable, Iterable
from numbers import Integral, Real
from typing import Any, ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")
MAX_ARMS = 20
MAX_CAUSES = 20
MAX_LEVELS = 100
MAX_COLUMNS = 5_000
MAX_CELLS = 4_096
MAX_TARGETS = 5_000
MAX_EVENTS_IN_ROW = 1_000
MAX_HAL_BASES = 100_000


class TorchTMLEError(Exception):
    """Base of every error that torchtmle raises on purpose.

    Examples
    --------
    >>> import torchtmle as tt
    >>> try:
    ...     tt.load_dataset("lung")
    ... except tt.TorchTMLEError as error:
    ...     print(type(error).__name__)
    ConfigError
    """


class DataError(TorchTMLEError, ValueError):
    """The data or a file cannot be used as given.

    Examples
    --------
    >>> import torchtmle as tt
    >>> tt.SurvivalData(tt.load_dataset("pbc").head(0))
    Traceback (most recent call last):
    torchtmle.errors.DataError: The table has no rows.
    """


class ConfigError(TorchTMLEError, ValueError):
    """An argument or config value is not valid.

    Examples
    --------
    >>> import torchtmle as tt
    >>> tt.Quantile(1.5)
    Traceback (most recent call last):
    torchtmle.errors.ConfigError: probability must be a number above 0 and below 1; got 1.5.
    """


class LimitError(TorchTMLEError, ValueError):
    """The job is above a stated limit.

    Examples
    --------
    >>> import torchtmle as tt
    >>> tt.TMLE(cells=10**6).fit(tt.SurvivalData(tt.load_dataset("pbc")))
    Traceback (most recent call last):
    torchtmle.errors.LimitError: There are 1,000,000 cells; the limit is 4,096. A few hundred are as accurate.
    """


class FitError(TorchTMLEError, RuntimeError):
    """No learner of a library could be fitted.

    Examples
    --------
    >>> import torchtmle as tt
    >>> class Broken(tt.learners.MarginalHazard):
    ...     def fit(self, sample):
    ...         raise ValueError("not today")
    >>> try:
    ...     tt.TMLE(Broken()).fit(tt.SurvivalData(tt.load_dataset("pbc")))
    ... except tt.FitError as error:
    ...     print("not today" in str(error))
    True
    """


class UnknownArgumentError(ConfigError, TypeError):
    """A keyword argument does not exist."""


class TorchTMLEWarning(UserWarning):
    """Something that may change how the answer should be read.

    Examples
    --------
    >>> import warnings
    >>> import torchtmle as tt
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", tt.TorchTMLEWarning)
    ...     data = tt.SurvivalData(tt.load_dataset("pbc"))
    """


class LearnerFailure(TorchTMLEWarning):
    """A learner raised an error, and was left out of its super learner. `trace` is the traceback."""

    trace = ""


class NotConverged(TorchTMLEWarning):
    """Targeting stopped before it had solved the efficient influence function's equation."""


class CaseControlWarning(TorchTMLEWarning):
    """A learner was fitted to the rows with an event and a weighted sample of the others."""


def nearest(name: object, valid: Iterable[object]) -> str:
    """A sentence that offers the valid names closest to `name`, or lists them if none is close."""
    by_lower = {str(option).lower(): str(option) for option in valid}
    close = difflib.get_close_matches(str(name).lower(), by_lower, n=3, cutoff=0.6)
    likeness = [difflib.SequenceMatcher(None, option, str(name).lower()).ratio() for option in close]
    close = [option for option, ratio in zip(close, likeness, strict=True) if ratio > likeness[0] - 0.08]
    if close:
        return "Did you mean " + " or ".join(repr(by_lower[option]) for option in close) + "?"
    options = [repr(option) for option in by_lower.values()]
    if not options:
        return "There are none to choose from."
    return "Choose from " + ", ".join(options[:20]) + (", ..." if len(options) > 20 else ".")


def check_choice(name: str, value: object, valid: Iterable[object]) -> None:
    """Refuse a `value` that is not among `valid`."""
    options = list(valid)
    if value not in options:
        raise ConfigError(f"{name} cannot be {value!r}. {nearest(value, options)}")


def check_count(name: str, value: Any, least: int = 1) -> None:
    """Refuse anything but a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ConfigError(f"{name} must be a whole number of at least {least}; got {value!r}.")


def check_number(name: str, value: Any, low: float = 0.0, high: float = math.inf, *, closed: bool = False) -> None:
    """Refuse anything but a number between `low` and `high`; `closed` admits `low` itself."""
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if not is_number or not (low < value < high or (closed and value == low)):
        rule = f"{'at least' if closed else 'above'} {low:g}" + (f" and below {high:g}" if high < math.inf else "")
        raise ConfigError(f"{name} must be a number {rule}; got {value!r}.")


def check_flag(name: str, value: Any) -> None:
    """Refuse anything but true or false: the text 'no' would otherwise count as true."""
    if value not in (True, False):
        raise ConfigError(f"{name} must be true or false; got {value!r}.")


def suggests_keywords(function: Callable[P, T]) -> Callable[P, T]:
    """Make `function` answer a misspelt keyword with the nearest real one.

    The function then also takes a float such as 5.0 where it asks for an integer, since that is what R sends for 5.
    """
    parameters = inspect.signature(function).parameters
    names = [name for name in parameters if name not in ("self", "cls")]
    types = {name: str(one.annotation).split(" | ") for name, one in parameters.items()}
    counts = {name for name in names if "int" in types[name] and "float" not in types[name]}
    owner = function.__qualname__.removesuffix(".__init__")

    def fitting(name: str, value: Any) -> Any:
        return int(value) if name in counts and isinstance(value, float) and value.is_integer() else value

    @functools.wraps(function)
    def checked(*args: P.args, **kwargs: P.kwargs) -> T:
        for key in kwargs:
            if key not in names:
                raise UnknownArgumentError(f"{owner} has no argument {key!r}. {nearest(key, names)}")
        named: Any = {key: fitting(key, value) for key, value in kwargs.items()}
        return function(*map(fitting, [*parameters, *[""] * len(args)], args), **named)

    return checked


def check_limit(count: int, limit: int, what: str, remedy: str) -> None:
    """Refuse `count` things of the kind `what` if that is above `limit`."""
    if count > limit:
        raise LimitError(f"There are {count:,} {what}; the limit is {limit:,}. {remedy}")
