"""Selections of lines: runs, or positions that rise."""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Index: TypeAlias = slice | Array  # a slice with both ends and no step, or strictly increasing positions
Rectangle: TypeAlias = tuple[Index, Index]


def size_of(index: Index) -> int:
    return int(index.stop - index.start) if isinstance(index, slice) else len(index)


def positions(index: Index) -> Array:
    return np.arange(index.start, index.stop) if isinstance(index, slice) else index


def compact(index: Array) -> Index:
    """A slice where the positions are one run, since slices select without copying."""
    if len(index) and index[-1] - index[0] + 1 == len(index):
        return slice(int(index[0]), int(index[-1]) + 1)
    return index


def runs(index: Index) -> tuple[Array, Array]:
    """The starts and stops of the runs of neighbours."""
    if isinstance(index, slice):
        return np.array([index.start]), np.array([index.stop])
    breaks = np.flatnonzero(np.diff(index) != 1)
    return index[np.r_[0, breaks + 1]], index[np.r_[breaks, -1]] + 1


def spread(starts: Array, stops: Array) -> Array:
    """The inverse of `runs`."""
    lengths = stops - starts
    return np.arange(lengths.sum()) + np.repeat(starts - np.cumsum(lengths) + lengths, lengths)


def select(block: Any, rows: Index, columns: Index) -> Any:
    if isinstance(rows, slice) or isinstance(columns, slice):
        return block[rows, columns]
    return block[np.ix_(rows, columns)]
