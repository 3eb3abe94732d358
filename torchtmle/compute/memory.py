"""Refusing a job that would not fit in memory, before any work starts."""

from __future__ import annotations

from pathlib import Path

import psutil

from torchtmle.errors import LimitError


def available_memory() -> int:
    """Bytes that this process can still take, within a container's cap if there is one."""
    free = int(psutil.virtual_memory().available)
    try:
        cap = int(Path("/sys/fs/cgroup/memory.max").read_text())
    except (OSError, ValueError):
        return free
    return min(free, cap - int(psutil.Process().memory_info().rss))


def targeting_bytes(one_hazard: int, causes: int, targets: int) -> int:
    """What targeting adds for each subject: hazards, clever covariates and weights, and influence values."""
    return one_hazard * (2 * causes + 1) + 56 * targets


def check_memory(needed: float, what: str, remedy: str) -> None:
    """Refuse a job of `needed` bytes that would not fit."""
    free = available_memory()
    if needed > free:
        raise LimitError(f"{what} would need about {needed / 1e9:.1f} GB; {free / 1e9:.1f} GB are free. {remedy}")
