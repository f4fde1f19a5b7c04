"""Refuse at once a request that cannot fit in memory."""

from __future__ import annotations

from pathlib import Path

import psutil

from directdml.errors import DataError

ALWAYS_ALLOWED = 2**28
CGROUP_ROOT = Path("/sys/fs/cgroup")
OWN_CGROUP = Path("/proc/self/cgroup")
_LAYOUTS = (
    ("", "memory.max", "memory.current", "inactive_file"),
    ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
)
"""For cgroups v2 and v1: the folder, the limit, the usage, and the cache that can be given up."""


def _room(folder: Path, limit: str, usage: str, cache: str) -> int | None:
    try:
        room = int((folder / limit).read_text()) - int((folder / usage).read_text())
    except (OSError, ValueError):  # No such group, or its limit is "max".
        return None
    statistics = folder / "memory.stat"
    lines = statistics.read_text().splitlines() if statistics.exists() else []
    return room + sum(int(line.split()[1]) for line in lines if line.startswith(cache + " "))


def free_memory() -> int:
    """The bytes free on the machine, or under its container's limit if that is less."""
    lines = OWN_CGROUP.read_text().splitlines() if OWN_CGROUP.exists() else []
    joined = [Path(line.split(":", 2)[-1].lstrip("/")) for line in lines]
    groups = {Path(), *joined, *(parent for group in joined for parent in group.parents)}
    rooms = [
        _room(CGROUP_ROOT / folder / group, *files)
        for folder, *files in _LAYOUTS
        for group in groups
    ]
    return min([psutil.virtual_memory().available, *(r for r in rooms if r is not None)])


def require_memory(n_values: float, what: str, advice: str) -> None:
    needed = 8 * n_values
    if needed > ALWAYS_ALLOWED and needed > (free := free_memory()):
        raise DataError(
            f"{what} would need about {needed / 1e9:,.1f} GB of memory, "
            f"and {max(free, 0) / 1e9:,.1f} GB is free. {advice}"
        )
