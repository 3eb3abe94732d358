"""Refusing a job that would not fit in memory, before any work starts."""

from __future__ import annotations

import os
import sys

import psutil

from torchtmle.compute.cgroups import cgroup_room
from torchtmle.errors import LimitError


def available_memory() -> int:
    """Bytes that this process can still take, within every limit that is set on it."""
    return max(0, min(_rooms().values()))


def _rooms() -> dict[str, int]:
    """The bytes that are left under each limit, by the words that name it."""
    process = psutil.Process()
    used = process.memory_info()
    rooms = {"on this machine": int(psutil.virtual_memory().available)}
    if sys.platform != "linux":
        return rooms
    if (room := cgroup_room(used.rss)) is not None:
        rooms["under the limit of this job or container (cgroup)"] = room
    for flag, kind, taken in (("-v", psutil.RLIMIT_AS, used.vms), ("-d", psutil.RLIMIT_DATA, used.data)):
        if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
            rooms[f"under `ulimit {flag}`"] = limit - taken
    if granted := _slurm_bytes():
        rooms["of what Slurm granted"] = granted - used.rss
    return rooms


def _slurm_bytes() -> int:
    """The job's memory on this node, or 0. Some sites enforce it by watching the job, with no cgroup."""
    names = ("SLURM_MEM_PER_NODE", "SLURM_MEM_PER_CPU", "SLURM_CPUS_ON_NODE")
    per_node, per_cpu, cpus = (int(text) if (text := os.environ.get(name, "")).isdigit() else 0 for name in names)
    return (per_node or per_cpu * cpus) * 2**20


def targeting_bytes(one_hazard: int, causes: int, targets: int) -> int:
    """What targeting adds for each subject: hazards, weights, clever covariates and influence values."""
    return one_hazard * (2 * causes + 1) + 56 * targets


def check_memory(needed: float, what: str, remedy: str) -> None:
    """Refuse a job of `needed` bytes that would not fit."""
    free = available_memory()
    if needed > free:
        where = min(rooms := _rooms(), key=lambda name: rooms[name])
        raise LimitError(
            f"{what} would need about {needed / 1e9:.1f} GB; {free / 1e9:.1f} GB are free {where}. {remedy}"
        )
