"""`OnDemand`: parts of a result that are computed only when they are first read."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import TypeVar

from torchtmle.compute.threads import limited_threads

Value = TypeVar("Value")


class OnDemand(Mapping[str, Value]):
    """Values by name. One that is given as a function is worked out when it is first read, and then kept.

    It is worked out on one thread, so that no digit depends on where it was asked for.
    """

    def __init__(self, entries: Mapping[str, Value | Callable[[], Value]]) -> None:
        self._entries = dict(entries)

    def __getitem__(self, name: str) -> Value:
        entry = self._entries[name]
        if not callable(entry):
            return entry
        with limited_threads(1):
            self._entries[name] = value = entry()
        return value

    def __contains__(self, name: object) -> bool:
        return name in self._entries

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)
