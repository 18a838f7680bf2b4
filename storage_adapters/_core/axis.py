"""How the lines of one side of a matrix fall into the strips that storage delivers.

Readers number lines in *storage order*, in which each strip is a run of neighbours. The chunks of an N-d array
make that differ from the matrix's own order; `Axis.order` translates.
"""

from __future__ import annotations

import copy
import itertools
import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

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


class Part(NamedTuple):
    """The share of a selection that lies in one strip."""

    strip: int
    inside: Index
    target: slice


class Axis:
    """Strips with arbitrary edges."""

    def __init__(self, edges: Array, order: Array | None = None) -> None:
        self.length, self.count, self.widest = int(edges[-1]), len(edges) - 1, int(np.diff(edges).max())
        self.edges, self.order = edges, order

    @property
    def whole(self) -> slice:
        return slice(0, self.length)

    @cached_property
    def _position_of(self) -> Array | None:
        return None if self.order is None else self.restore(np.arange(self.length))

    def locate(self, indices: Array) -> Array:
        """The storage positions of lines of the matrix."""
        return indices if self._position_of is None else self._position_of[indices]

    def identify(self, index: Index) -> Array:
        """The matrix's own numbers for storage positions."""
        return positions(index) if self.order is None else self.order[index]

    def arrange(self, values: Array) -> Array:
        """One value or row for each line, from the matrix's order into storage order."""
        return values if self.order is None else values[self.order]

    def restore(self, values: Array) -> Array:
        """The inverse of `arrange`."""
        if self.order is None:
            return values
        restored = np.empty_like(values)
        restored[self.order] = values
        return restored

    def with_order(self, order: Array | None) -> Axis:
        """The same strips, holding other lines of the matrix."""
        other = copy.copy(self)
        other.order = order
        vars(other).pop("_position_of", None)
        return other

    def renumbered(self, lines: Array | None) -> Axis:
        """The axis of a matrix whose line i is line `lines[i]` of this one."""
        return self if lines is None else self.with_order(self.arrange(np.argsort(lines)))

    def lines_of(self, strips: Array) -> Index:
        return compact(spread(self.edges[strips], self.edges[strips + 1]))

    def strips_of(self, index: Index) -> Array:
        if isinstance(index, slice):
            first, last = self.edges.searchsorted([index.start, index.stop - 1], "right") - 1
            return np.arange(first, last + 1)
        return np.unique(self.edges.searchsorted(index, "right") - 1)

    def split(self, index: Index) -> list[Part]:
        strips = self.strips_of(index)
        bounds = zip(strips.tolist(), self.edges[strips].tolist(), self.edges[strips + 1].tolist(), strict=True)
        parts = []
        for strip, low, high in bounds:
            if isinstance(index, slice):
                a, b = max(low, index.start), min(high, index.stop)
                parts.append(Part(strip, slice(a - low, b - low), slice(a - index.start, b - index.start)))
            else:
                a, b = index.searchsorted([low, high]).tolist()
                parts.append(Part(strip, compact(index[a:b] - low), slice(a, b)))
        return parts

    def group(self, index: Index, most: int) -> list[Index]:
        """Cut a selection, at strip edges only, into groups of at most `most` lines or else of one strip."""
        if size_of(index) <= most:
            return [index]
        if isinstance(index, slice):
            ends = np.minimum(self.edges[self.strips_of(index) + 1], index.stop) - index.start
        else:
            ends = index.searchsorted(self.edges[self.strips_of(index) + 1])
        cuts = [0]
        while cuts[-1] < ends[-1]:
            nearest, furthest = ends.searchsorted([cuts[-1], cuts[-1] + most], "right")
            cuts.append(int(ends[max(nearest, furthest - 1)]))
        if isinstance(index, slice):
            return [slice(index.start + a, index.start + b) for a, b in itertools.pairwise(cuts)]
        return [compact(index[a:b]) for a, b in itertools.pairwise(cuts)]


class GridAxis(Axis):
    """Some dimensions of a regularly chunked array, flattened. Nothing of size `length` is made until it is needed.

    `steps` says how far the matrix's line number moves along each dimension; C order by default.
    """

    def __init__(self, shape: Sequence[int], chunks: Sequence[int], steps: Sequence[int] | None = None) -> None:
        self.shape = tuple(shape)
        self.chunks = tuple(min(c, n) for c, n in zip(chunks, shape, strict=True))
        self.steps = tuple(c_steps(shape) if steps is None else steps)
        self.grid = grid_of(shape, chunks)
        self.length, self.count, self.widest = math.prod(shape), math.prod(self.grid), math.prod(self.chunks)

    @cached_property
    def edges(self) -> Array:  # type: ignore[override]
        sizes = np.ones(1, np.intp)
        for n, c in zip(self.shape, self.chunks, strict=True):
            sizes = np.outer(sizes, np.minimum(c, n - np.arange(0, n, c))).ravel()
        return np.concatenate([[0], np.cumsum(sizes)])

    @cached_property
    def order(self) -> Array | None:  # type: ignore[override]
        if sum(n > 1 for n in self.shape) < 2:
            return None
        line = strip = np.zeros(1, np.intp)
        for n, c, step, across in zip(self.shape, self.chunks, self.steps, self.grid, strict=True):
            line = np.add.outer(line, step * np.arange(n)).ravel()
            strip = np.add.outer(strip * across, np.arange(n) // c).ravel()
        order = line[np.argsort(strip, kind="stable")]
        return None if (order[1:] > order[:-1]).all() else order

    def regrouped(self, width: int) -> Axis:
        """The same order of lines, in strips of `width`."""
        if sum(n > 1 for n in self.shape) < 2:
            return GridAxis([self.length], [width])
        return Axis(GridAxis([self.length], [width]).edges, self.order)


def c_steps(shape: Sequence[int]) -> list[int]:
    return [math.prod(shape[i + 1 :]) for i in range(len(shape))]


def grid_of(shape: Sequence[int], chunks: Sequence[int]) -> tuple[int, ...]:
    return tuple(-(-n // c) for n, c in zip(shape, chunks, strict=True))


def unravel(number: int, grid: Sequence[int]) -> list[int]:
    """The coordinates of a cell of a grid; several times faster than NumPy's for a single one."""
    coordinates = []
    for n in reversed(grid):
        number, remainder = divmod(number, n)
        coordinates.append(remainder)
    return coordinates[::-1]
