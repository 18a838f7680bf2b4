"""The cores that this process may use, and the control groups in which Linux keeps its limits."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator
from functools import lru_cache
from pathlib import PurePosixPath

_ROOT = PurePosixPath("/sys/fs/cgroup")


def _text(path: str) -> str:
    try:
        with open(path) as file:
            return file.read().strip()
    except (OSError, UnicodeError):
        return ""


def control_group_files(controller: str, *names: str) -> Iterator[list[str]]:
    """Their texts in each group that has the first, from this process's own up to the root. All of those bind.

    A container sees its own group at the root, and is told a path that does not exist there.
    """
    for folder in _folders(controller, _text("/proc/self/cgroup")):
        if first := _text(f"{folder}/{names[0]}"):
            yield [first, *(_text(f"{folder}/{name}") for name in names[1:])]


@lru_cache(8)
def _folders(controller: str, membership: str) -> list[PurePosixPath]:
    folders = []
    for line in membership.splitlines() or ["0::/"]:
        controllers, _, path = line.partition(":")[2].partition(":")
        mounts = [_ROOT, _ROOT / "unified"]
        if controllers:  # version 1 has a tree for each
            mounts = [_ROOT / controller, _ROOT / controllers] if controller in controllers.split(",") else []
        group = PurePosixPath(path.lstrip("/"))
        folders += [mount / own for mount in mounts for own in (group, *group.parents)]
    return list(dict.fromkeys(folders))


def usable_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    quotas = [text.split() for [text] in control_group_files("cpu", "cpu.max")]
    for quota in (*quotas, *control_group_files("cpu", "cpu.cfs_quota_us", "cpu.cfs_period_us")):
        if len(quota) == 2 and all(part.isdecimal() and int(part) for part in quota):
            cores = min(cores, math.ceil(int(quota[0]) / int(quota[1])))
    return cores
