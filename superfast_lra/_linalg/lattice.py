"""Strips not far apart, and the runs of lines that a selection leaves out. Runs are in the matrix's own order."""

from __future__ import annotations

import numpy as np

from storage_adapters._internal import Array, Axis, Long, Progression, bands_along, spread

_JITTER, _NEARLY_EVEN = 0.4, 1.02


def crossing_strips(
    axis: Axis,
    share: float,
    phase: float,
    read: Array | None = None,
    thickness: int = 1,
    rng: np.random.Generator | None = None,
) -> list[Array]:
    """Groups of strips, so that every run of this share of the lines holds a group's worth of them, or some `read`.

    `read` lists strips, `phase` in [0, 1) places the first group, and thin strips are grouped to `thickness` lines.
    With `rng` each gap is shortened at random, so that the groups cannot keep step with a cycle in the data.
    """
    edges, strips, longest = _runs_within_strips(axis)
    size = max(1, thickness // longest)
    gap = max(0, int(share * axis.length) - size * longest)
    taken = np.zeros(0, np.intp) if read is None else read
    groups, first, allowed = [], 0, int(phase * (gap + 1))
    while edges[first] + allowed < axis.length:
        last = int(edges.searchsorted(edges[first] + allowed, "right")) - 1
        if axis.order is None:
            met = taken[(first <= taken) & (taken <= last)]
        else:
            met = first + np.flatnonzero(np.isin(strips[first : last + 1], taken))
        if len(met):
            first = int(met.max()) + 1
        else:
            groups.append(np.setdiff1d(strips[last : last + size], taken))
            taken, first = np.r_[taken, groups[-1]], min(last + size, len(strips))
        allowed = gap if rng is None else max(0, gap - int(_JITTER * rng.random() * (gap + size * longest)))
    return groups


def _runs_within_strips(axis: Axis) -> tuple[Long, Long, int]:
    """The edges of the runs of lines that share a strip, the strip of each, and the length of the longest."""
    if axis.order is None:
        return axis.edges, Progression(axis.count), axis.widest
    starts, strips = [], []
    for band in bands_along(Progression(axis.length)):
        own = axis.strip_at(axis.locate(np.arange(max(0, band.start - 1), band.stop)))
        changes = np.flatnonzero(np.diff(own, prepend=-1 if band.start == 0 else own[0]))
        starts.append(max(0, band.start - 1) + changes)
        strips.append(own[changes])
    edges = np.concatenate([*starts, [axis.length]])
    return edges, np.concatenate(strips), int(np.diff(edges).max())


def is_even(axis: Axis) -> bool:
    """Whether its strips are about as high as each other. The last may be anything."""
    return (axis.count - 1) * axis.widest <= _NEARLY_EVEN * int(axis.edges[axis.count - 1])


def spacing_for(count: int) -> float:
    """The share for which gaps that are shortened at random make about this many groups."""
    return (1 + 1 / count) / count / (1 - _JITTER / 2)


def longest_unread(axis: Axis, strips: list[Array], lines: list[Array]) -> float:
    """The longest run without any of these strips or storage positions, as a share of all lines."""
    read = np.unique(np.concatenate([np.zeros(0, np.intp), *strips]))
    starts, stops = axis.edges[read], axis.edges[read + 1]
    singles = np.concatenate([[-1, axis.length], *map(axis.identify, lines)])
    if axis.order is not None:
        singles, starts, stops = np.r_[singles, axis.identify(spread(starts, stops))], starts[:0], stops[:0]
    starts, stops = np.sort(np.r_[starts, singles]), np.sort(np.r_[stops, singles + 1])
    return max(0, int((starts[1:] - stops[:-1]).max())) / axis.length
