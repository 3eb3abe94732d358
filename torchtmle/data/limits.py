"""The stated limits, checked before any work starts."""

from __future__ import annotations

from torchtmle.errors import LimitError

MAX_ARMS = 20
MAX_CAUSES = 20
MAX_LEVELS = 100
MAX_COLUMNS = 5_000
MAX_CELLS = 4_096
MAX_TARGETS = 5_000
MAX_HAL_BASES = 100_000


def check_limit(count: int, limit: int, what: str, remedy: str) -> None:
    """Refuse `count` things of the kind `what` if that is above `limit`."""
    if count > limit:
        raise LimitError(f"There are {count:,} {what}; the limit is {limit:,}. {remedy}")
