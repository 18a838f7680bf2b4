"""The cores that this process may use, and the control groups in which Linux keeps its limits."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator
from pathlib import PurePosixPath

_ROOT = PurePosixPath("/sys/fs/cgroup")


def _text(path: PurePosixPath) -> str:
    try:
        with open(path) as file:
            return file.read().strip()
    except (OSError, UnicodeError):
        return ""


def control_group_files(controller: str, *names: str) -> Iterator[list[str]]:
    """Their texts in each group that has the first, from this process's own up to the root. All of those bind.

    A container sees its own group at the root, and is told a path that does not exist there.
    """
    for line in _text(PurePosixPath("/proc/self/cgroup")).splitlines() or ["0::/"]:
        controllers, _, path = line.partition(":")[2].partition(":")
        mounts = [_ROOT, _ROOT / "unified"]
        if controllers:  # version 1 has a tree for each
            mounts = [_ROOT / controller, _ROOT / controllers] if controller in controllers.split(",") else []
        group = PurePosixPath(path.lstrip("/"))
        for folder in (mount / own for mount in mounts for own in (group, *group.parents)):
            if first := _text(folder / names[0]):
                yield [first, *(_text(folder / name) for name in names[1:])]


def usable_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    quotas = [text.split() for [text] in control_group_files("cpu", "cpu.max")]
    for quota in (*quotas, *control_group_files("cpu", "cpu.cfs_quota_us", "cpu.cfs_period_us")):
        if len(quota) == 2 and all(part.isdecimal() and int(part) for part in quota):
            cores = min(cores, math.ceil(int(quota[0]) / int(quota[1])))
    return cores
