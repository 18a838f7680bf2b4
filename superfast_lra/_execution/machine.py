"""The memory and the cores that this process may use, within the limits of a container or a batch job."""

from __future__ import annotations

import os
from contextlib import suppress

from storage_adapters._internal import control_group_files

_UNKNOWN_MEMORY = 8 * 10**9


def available_memory() -> int:
    limits = []
    with suppress(OSError, ValueError, StopIteration), open("/proc/meminfo") as file:
        limits.append(1024 * int(next(line for line in file if line.startswith("MemAvailable")).split()[1]))
    with suppress(OSError, ValueError, AttributeError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for name in ("memory.max", "memory.high", "memory.limit_in_bytes"):
        for limit, statistics in control_group_files("memory", name, "memory.stat"):
            if limit.isdecimal():
                limits.append(max(int(limit) // 8, int(limit) - _in_use(statistics)))
    return min(limits, default=_UNKNOWN_MEMORY)


def _in_use(statistics: str) -> int:
    """By the group's processes. Cached files do not count, since the system drops them when it must."""
    fields = dict(line.split()[:2] for line in statistics.splitlines() if " " in line)
    return sum(
        int(fields.get(name, 0)) for name in ("anon", "shmem" if "anon" in fields else "total_shmem", "total_rss")
    )
