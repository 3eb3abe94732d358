"""Refusing a job that would not fit in memory, before any work starts."""

from __future__ import annotations

import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import psutil

from torchtmle.errors import LimitError

# What each version of Linux control groups calls the limits, the usage, and the cache of files in memory.stat.
_CGROUP_FILES = {
    "cgroup2": (["memory.max", "memory.high"], "memory.current", ["active_file", "inactive_file"]),
    "cgroup": (["memory.limit_in_bytes"], "memory.usage_in_bytes", ["total_active_file", "total_inactive_file"]),
}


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


def check_memory(needed: float, what: str, remedy: str) -> None:
    """Refuse a job of `needed` bytes that would not fit."""
    free = available_memory()
    if needed > free:
        where = min(rooms := _rooms(), key=lambda name: rooms[name])
        raise LimitError(
            f"{what} would need about {needed / 1e9:.1f} GB; {free / 1e9:.1f} GB are free {where}. {remedy}"
        )


def cgroup_room(own_usage: int, root: Path = Path("/")) -> int | None:
    """The bytes left under the tightest limit of a control group (cgroup) that holds this process; None without one.

    Containers, Slurm and systemd set such limits, and psutil does not read them. `own_usage` stands in where a group
    does not tell its usage. `root` holds /proc and /sys.
    """
    rooms = []
    for folder, version in _groups(root):
        limit_files, usage_file, caches = _CGROUP_FILES[version]
        limits = [int(text) for name in limit_files if (text := _read(folder / name)).isdigit()]
        # Version 1 writes "no limit" as a number near 2^63.
        if limits and min(limits) < 2**62:
            # The kernel gives up its cache of files on demand, so the cache counts as free.
            counts = dict(re.findall(r"(?m)^(\w+) (\d+)$", _read(folder / "memory.stat")))
            usage, cache = _read(folder / usage_file), sum(int(counts.get(name, 0)) for name in caches)
            rooms.append(min(limits) - (max(0, int(usage) - cache) if usage.isdigit() else own_usage))
    return min(rooms, default=None)


def _groups(root: Path) -> Iterator[tuple[Path, str]]:
    """The folders of the process's own group and of those above it, as far as they are mounted."""
    mounts = _mounts(root) or [("cgroup2", "/", "/sys/fs/cgroup"), ("cgroup", "/", "/sys/fs/cgroup/memory")]
    own = {}
    for controllers, path in re.findall(r"(?m)^\d+:([^:\n]*):(.*)$", _read(root / "proc/self/cgroup")):
        if not controllers or "memory" in controllers.split(","):
            own["cgroup" if controllers else "cgroup2"] = path
    for version, mounted_group, place in mounts:
        group = PurePosixPath(own.get(version, "/"))
        # A container mounts its own group as the top, though /proc may give its path on the host.
        below = group.relative_to(mounted_group) if group.is_relative_to(mounted_group) else PurePosixPath()
        for level in (below, *below.parents):
            yield root / place.lstrip("/") / level, version


def _mounts(root: Path) -> list[tuple[str, str, str]]:
    """The version, top group and mount point of each hierarchy that can limit memory."""
    pattern = r"(?m)^\S+ \S+ \S+ (\S+) (\S+) .* - (cgroup2?) \S+ (\S+)$"
    return [
        (version, group, place)
        for group, place, version, options in re.findall(pattern, _read(root / "proc/self/mountinfo"))
        if version == "cgroup2" or "memory" in options.split(",")
    ]


def _read(file: Path) -> str:
    try:
        return file.read_text(errors="replace").strip()
    except OSError:
        return ""
