"""Strips not far apart, and the runs of lines that a selection leaves out. Runs are in the matrix's own order."""

from __future__ import annotations

import numpy as np

from storage_adapters._internal import Array, Axis

_JITTER = 0.4


def crossing_strips(
    axis: Axis,
    share: float,
    phase: float,
    read: Array | None = None,
    thickness: int = 1,
    rng: np.random.Generator | None = None,
) -> list[Array]:
    """Groups of strips, so that every run of this share of the lines holds a group's worth of them, or some `read`.

    `read` marks strips, `phase` in [0, 1) places the first group, and thin strips are grouped to `thickness` lines.
    With `rng` each gap is shortened at random, so that the groups cannot keep step with a cycle in the data.
    """
    strip_of_line = axis.restore(np.repeat(np.arange(axis.count, dtype=np.int32), np.diff(axis.edges)))
    edges = np.r_[0, np.flatnonzero(np.diff(strip_of_line)) + 1, axis.length]
    strips, longest = strip_of_line[edges[:-1]], int(np.diff(edges).max())
    size = max(1, thickness // longest)
    gap = max(0, int(share * axis.length) - size * longest)
    taken = np.zeros(axis.count, bool) if read is None else read.copy()
    groups, first, allowed = [], 0, int(phase * (gap + 1))
    while edges[first] + allowed < axis.length:
        last = int(edges.searchsorted(edges[first] + allowed, "right")) - 1
        if len(met := np.flatnonzero(taken[strips[first : last + 1]])):
            first += int(met[-1]) + 1
        else:
            group = np.unique(strips[last : last + size])
            groups.append(group[~taken[group]])
            taken[group], first = True, min(last + size, len(strips))
        allowed = gap if rng is None else max(0, gap - int(_JITTER * rng.random() * (gap + size * longest)))
    return groups


def spacing_for(count: int) -> float:
    """The share for which gaps that are shortened at random make about this many groups."""
    return (1 + 1 / count) / count / (1 - _JITTER / 2)


def longest_unread(axis: Axis, lines: list[Array]) -> float:
    """The longest run without any of these storage positions, as a share of all lines."""
    read = np.unique(np.concatenate([[-1, axis.length], *map(axis.identify, lines)]))
    return float(np.diff(read).max() - 1) / axis.length
