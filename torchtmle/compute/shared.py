"""Borrowing what belongs to the whole process, such as its warning filters, while other threads may do the same."""

from __future__ import annotations

import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from typing import Any

_caught: ContextVar[list[warnings.WarningMessage] | None] = ContextVar("caught", default=None)


class Shared:
    """A context that the first thread to come enters, and the last to go leaves. It is made from a generator."""

    def __init__(self, generator: Callable[[], Iterator[None]]) -> None:
        self._context, self._stack = contextmanager(generator), ExitStack()
        self._lock, self._users = threading.RLock(), 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._stack.enter_context(self._context())
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._stack.close()


class _WhileCatching(type):
    def __subclasscheck__(cls, subclass: type) -> bool:
        return _caught.get() is not None


class _CaughtWarning(Warning, metaclass=_WhileCatching):
    """A filter's category that matches every warning of a thread that is catching them, and none of any other."""


class _Sorter:
    """Takes the place of `warnings.showwarning`, and hands other threads' warnings on to it."""

    def __init__(self, show: Callable[..., None]) -> None:
        self.show = show

    def __call__(self, *warning: Any) -> None:
        caught = _caught.get()
        self.show(*warning) if caught is None else caught.append(warnings.WarningMessage(*warning))


@Shared
def _sorting_warnings() -> Iterator[None]:
    try:
        yield
    finally:
        if isinstance(warnings.showwarning, _Sorter):
            warnings.showwarning = warnings.showwarning.show
        with suppress(ValueError):
            warnings.filters.remove(("always", None, _CaughtWarning, None, 0))  # type: ignore[attr-defined]


@contextmanager
def caught_warnings() -> Iterator[list[warnings.WarningMessage]]:
    """Collect every warning of this thread in the block. `warnings.catch_warnings` would take other threads' too."""
    caught: list[warnings.WarningMessage] = []
    with _sorting_warnings:
        warnings.simplefilter("always", _CaughtWarning)
        if not isinstance(warnings.showwarning, _Sorter):
            warnings.showwarning = _Sorter(warnings.showwarning)  # type: ignore[assignment]
        token = _caught.set(caught)
        try:
            yield caught
        finally:
            _caught.reset(token)


@contextmanager
def taken_warnings(takes: Callable[[warnings.WarningMessage], object]) -> Iterator[list[warnings.WarningMessage]]:
    """Collect this thread's warnings for which `takes` is true. The list fills at the end; the rest are reissued."""
    taken: list[warnings.WarningMessage] = []
    with caught_warnings() as caught:
        yield taken
    for warning in caught:
        if takes(warning):
            taken.append(warning)
        else:
            warnings.warn_explicit(warning.message, warning.category, warning.filename, warning.lineno)
