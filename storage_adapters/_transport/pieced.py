"""Equal pieces that lie scattered in a file, read as if they stood one after another."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from .._core.access import Tally
from .._core.index import Array, spread
from .files import Ranged, Ranges


class PiecedFile(Ranged):
    def __init__(self, file: Ranged, starts: Array, piece_bytes: int) -> None:
        self._file, self._starts, self._piece_bytes = file, starts, piece_bytes
        self.path, self.stamp, self.identity = file.path, file.stamp, file.identity
        self.medium, self.ahead_bytes = file.medium, file.ahead_bytes
        self.size = len(starts) * piece_bytes

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy for a twin must take its stamp from that file."""
        return PiecedFile, (self._file, self._starts, self._piece_bytes)

    def _translated(self, offsets: Sequence[int], sizes: Sequence[int]) -> tuple[list[int], list[int], list[int], int]:
        """The ranges in the file; how many of them precede each given one; and the count of pieces touched."""
        step, low = self._piece_bytes, np.asarray(offsets, np.int64)
        high = np.minimum(low + np.asarray(sizes, np.int64), self.size)
        counts = -(-high // step) - low // step
        pieces, owners = spread(low // step, low // step + counts), np.repeat(np.arange(len(low)), counts)
        first, stop = np.maximum(low[owners], pieces * step), np.minimum(high[owners], (pieces + 1) * step)
        starts, lengths = self._starts[pieces] + first - pieces * step, stop - first
        begins = np.flatnonzero(np.r_[True, (starts[1:] != (starts + lengths)[:-1]) | (np.diff(owners) > 0)])
        before = owners[begins].searchsorted(np.arange(len(low) + 1))
        return starts[begins].tolist(), np.add.reduceat(lengths, begins).tolist(), before.tolist(), len(pieces)

    @contextmanager
    def reading(self, offsets: Sequence[int], sizes: Sequence[int], tally: Tally) -> Iterator[Any]:
        starts, lengths, before, touched = self._translated(offsets, sizes)
        tally.chunks += touched
        with self._file.reading(starts, lengths, tally) as ranges:
            yield _Joined(ranges, before)

    def expect(self, offsets: Array, sizes: Array) -> None:
        if (inside := offsets < self.size).any():
            self._file.expect(*map(np.array, self._translated(offsets[inside].tolist(), sizes[inside].tolist())[:2]))


class _Joined:
    def __init__(self, ranges: Ranges, before: list[int]) -> None:
        self._ranges, self._before, self._taken = ranges, before, 0

    def take(self, count: int) -> Array:
        first, self._taken = self._taken, self._taken + count
        return self._ranges.take(self._before[self._taken] - self._before[first])
