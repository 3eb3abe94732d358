"""Memory limits of Linux control groups, which containers, Slurm and systemd set."""

from __future__ import annotations

import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import NamedTuple


class _Files(NamedTuple):
    """What one version of cgroups calls the limits, the usage, and the cache of files in memory.stat."""

    limits: tuple[str, ...]
    usage: str
    cache: tuple[str, ...]


_VERSIONS = {
    "cgroup2": _Files(("memory.max", "memory.high"), "memory.current", ("active_file", "inactive_file")),
    "cgroup": _Files(("memory.limit_in_bytes",), "memory.usage_in_bytes", ("total_active_file", "total_inactive_file")),
}


def cgroup_room(own_usage: int, root: Path = Path("/")) -> int | None:
    """The least room in bytes under the limit of this process's group or of one above it; None without a limit.

    `own_usage` stands in where a group does not tell its usage. `root` holds /proc and /sys.
    """
    rooms = []
    for folder, files in _groups(root):
        limits = [int(text) for name in files.limits if (text := _read(folder / name)).isdigit()]
        # Version 1 writes "no limit" as a number near 2^63.
        if limits and min(limits) < 2**62:
            rooms.append(min(limits) - _held(folder, files, own_usage))
    return min(rooms, default=None)


def _held(folder: Path, files: _Files, own_usage: int) -> int:
    """What the group's processes use, less the cache of files, which the kernel gives up on demand."""
    if not (usage := _read(folder / files.usage)).isdigit():
        return own_usage
    counts = dict(re.findall(r"(?m)^(\w+) (\d+)$", _read(folder / "memory.stat")))
    return max(0, int(usage) - sum(int(counts.get(name, 0)) for name in files.cache))


def _groups(root: Path) -> Iterator[tuple[Path, _Files]]:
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
            yield root / place.lstrip("/") / level, _VERSIONS[version]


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
