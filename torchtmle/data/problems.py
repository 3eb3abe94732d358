"""`Problems`: all that is wrong with a table, for one message."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from torchtmle.errors import DataError, LimitError

_MOST_SHOWN = 30


class DataOrLimitError(DataError, LimitError):
    """Whoever catches either kind for one problem still catches it beside others."""


class Problems:
    """Gathers the errors of checks that do not depend on each other."""

    def __init__(self) -> None:
        self._errors: list[DataError | LimitError] = []

    def __bool__(self) -> bool:
        return bool(self._errors)

    @contextmanager
    def noted(self) -> Iterator[None]:
        """An error about the data ends the block, and is kept."""
        try:
            yield
        except (DataError, LimitError) as error:
            self._errors += getattr(error, "problems", [error])

    @contextmanager
    def fatal(self) -> Iterator[None]:
        """The same, for a step that all later checks need."""
        before = len(self._errors)
        with self.noted():
            yield
        if len(self._errors) > before:
            self.refuse()

    def refuse(self) -> None:
        """Raise those that were kept, if any."""
        errors = list({str(error): error for error in self._errors}.values())
        if len(errors) == 1:
            raise errors[0]
        if errors:
            lines = [f"- {error}" for error in errors[:_MOST_SHOWN]] + ["- and more."] * (len(errors) > _MOST_SHOWN)
            kind = DataOrLimitError if any(isinstance(one, LimitError) for one in errors) else DataError
            several = kind("\n".join([f"The data have {len(errors)} problems.", *lines]))
            vars(several)["problems"] = errors
            raise several
