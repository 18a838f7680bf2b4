"""Tells how much of what was read had not been read before."""

from __future__ import annotations

from collections import defaultdict

import numpy as np

from storage_adapters import Access
from storage_adapters._internal import Array, Index, Rectangle, Tally


class _Coverage:
    """The area of a union of rectangles. Lines that no rectangle has told apart share a class."""

    def __init__(self, shape: tuple[int, int]) -> None:
        self._classes = [np.zeros(length, np.int32) for length in shape]
        self._sizes: list[Array] = [np.array([length]) for length in shape]
        self._counts = [1, 1]
        self._covered: Array = np.zeros((1, 1), bool)

    def add(self, rectangle: Rectangle) -> int:
        """The number of entries that are new."""
        down, across = self._split(0, rectangle[0]), self._split(1, rectangle[1])
        cells = np.ix_(down, across)
        new = int(self._sizes[0][down] @ ~self._covered[cells] @ self._sizes[1][across])
        self._covered[cells] = True
        return new

    def _split(self, side: int, index: Index) -> Array:
        """Make the selection a union of classes, and return those."""
        classes, inverse, counts = np.unique(self._classes[side][index], return_inverse=True, return_counts=True)
        cut = counts < self._sizes[side][classes]
        fresh = self._counts[side] + np.arange(cut.sum())
        self._counts[side] += len(fresh)
        if self._counts[side] > len(self._sizes[side]):
            self._sizes[side] = np.pad(self._sizes[side], (0, self._counts[side]))
            self._covered = np.pad(self._covered, [(0, self._counts[side] * (axis == side)) for axis in (0, 1)])
        covered = self._covered.T if side else self._covered
        covered[fresh] = covered[classes[cut]]
        self._sizes[side][classes[cut]] -= counts[cut]
        self._sizes[side][fresh] = counts[cut]
        classes[cut] = fresh
        self._classes[side][index] = classes[inverse]
        return classes


def _union_length(ranges: set[tuple[int, int]]) -> int:
    total = reached = 0
    for offset, size in sorted(ranges):
        total += max(0, offset + size - max(offset, reached))
        reached = max(reached, offset + size)
    return total


class Distinct:
    def __init__(self, shape: tuple[int, int]) -> None:
        self._coverage = _Coverage(shape)
        self._chunks: set[tuple[str, int]] = set()
        self._ranges: dict[str, set[tuple[int, int]]] = defaultdict(set)
        self._located = Access()

    def add(self, tallies: list[Tally]) -> Access:
        """The part of these reads that is new. Bytes of unknown place are as new as their chunks or entries."""
        total, known_chunks = sum((tally.access for tally in tallies), Access()), len(self._chunks)
        entries = sum(self._coverage.add(rectangle) for tally in tallies for rectangle in tally.rectangles)
        self._chunks.update(chunk for tally in tallies for chunk in tally.chunk_ids)
        placed = [item for tally in tallies for item in tally.ranges if item[1] >= 0]
        for place, offset, size in placed:
            self._ranges[place].add((offset, size))
        located = Access(
            bytes=sum(map(_union_length, self._ranges.values())), requests=sum(map(len, self._ranges.values()))
        )
        new, self._located = located - self._located, located
        chunks = len(self._chunks) - known_chunks
        share = chunks / total.chunks if total.chunks else entries / total.entries if total.entries else 1
        return Access(
            entries,
            new.bytes + round(share * (total.bytes - sum(size for *_, size in placed))),
            chunks,
            new.requests + round(share * (total.requests - len(placed))),
        )
