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
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .index import Array, Index, compact, positions, size_of, spread
from .lazy_list import LazyList
from .long import Long, LongArray, Permutation, Progression, bands_along, taken
from .scratch import MOST_HELD_BYTES, is_too_long

Values = TypeVar("Values", bound=Long)
_MOST_LISTED_STRIPS = 2**16  # beyond this, regular edges are worked out when they are needed


class Part(NamedTuple):
    """The share of a selection that lies in one strip."""

    strip: int
    inside: Index
    target: slice


class Axis:
    """Strips with arbitrary edges."""

    def __init__(self, edges: Long, order: Long | None = None) -> None:
        self.length, self.count = int(edges[-1]), len(edges) - 1
        self.widest = edges.step if isinstance(edges, Progression) else _widest(edges)
        self.edges: Long = edges
        self.order: Long | None = order

    @property
    def whole(self) -> slice:
        return slice(0, self.length)

    @cached_property
    def _position_of(self) -> Long | None:
        if self.order is None:
            return None
        if isinstance(self.order, Permutation):
            return self.order.back
        places = np.empty(self.length, np.intp)
        places[np.asarray(self.order)] = np.arange(self.length)
        return places

    @property
    def held_bytes(self) -> int:
        """Of what it keeps for each strip or line, once it is in use."""
        listed = 0 if isinstance(self.edges, Progression) else min(8 * self.count, MOST_HELD_BYTES)
        return 16 * self.length * isinstance(self.order, np.ndarray) + 3 * listed

    @property
    def lists_edges(self) -> bool:
        return isinstance(self.edges, np.ndarray)

    def locate(self, indices: Array) -> Array:
        """The storage positions of lines of the matrix."""
        return indices if self._position_of is None else self._position_of[indices]

    def identify(self, index: Index) -> Array:
        """The matrix's own numbers for storage positions."""
        return positions(index) if self.order is None else self.order[index]

    def arrange(self, values: Values) -> Values:
        """One value or row for each line, from the matrix's order into storage order."""
        return _in_order(values, self.order)

    def restore(self, values: Values) -> Values:
        """The inverse of `arrange`."""
        return _in_order(values, self._position_of)

    def with_order(self, order: Long | None) -> Axis:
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

    def strip_at(self, lines: Array) -> Array:
        return np.asarray(self.edges.searchsorted(lines, "right") - 1)

    def strips_of(self, index: Index) -> Array:
        if isinstance(index, slice):
            first, last = self.edges.searchsorted([index.start, index.stop - 1], "right") - 1
            return np.arange(first, last + 1)
        return np.unique(self.strip_at(index))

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

    def group(self, index: Index, most: int) -> Sequence[Index]:
        """Cut a selection, at strip edges only, into groups of at most `most` lines or else of one strip."""
        if size_of(index) <= most:
            return [index]
        if isinstance(index, slice) and isinstance(self.edges, Progression):
            step = max(1, most // self.widest) * self.widest
            tops = range(index.start - (index.start - self.edges.start) % self.widest, index.stop, step)
            return LazyList(lambda top: slice(max(top, index.start), min(top + step, index.stop)), tops)
        if not isinstance(index, slice):
            ends = index.searchsorted(self.edges[self.strips_of(index) + 1])
            return [compact(index[a:b]) for a, b in itertools.pairwise([0, *_cuts(0, ends, most)])]
        first, last = self.strip_at(np.array([index.start, index.stop - 1])).tolist()
        parts = [np.array([index.start])]
        for top in range(first, last + 1, _MOST_LISTED_STRIPS):
            ends = self.edges[top + 1 : min(top + _MOST_LISTED_STRIPS, last + 1) + 1]
            parts.append(np.array(_cuts(int(parts[-1][-1]), np.minimum(ends, index.stop), most)))
        cuts = np.concatenate(parts)
        return LazyList(lambda number: slice(int(cuts[number]), int(cuts[number + 1])), range(len(cuts) - 1))

    def largest_of(self, groups: Sequence[Index]) -> int:
        """The most lines in any that `group` made. Of a million regular ones, only the first and last are smaller."""
        is_regular = isinstance(groups, LazyList) and isinstance(self.edges, Progression)
        return max(map(size_of, groups[:2] if is_regular else groups))


def _cuts(start: int, ends: Array, most: int) -> list[int]:
    """Those of the `ends` at which groups end."""
    cuts = [start]
    while cuts[-1] < ends[-1]:
        nearest, furthest = ends.searchsorted([cuts[-1], cuts[-1] + most], "right")
        cuts.append(int(ends[max(nearest, furthest - 1)]))
    return cuts[1:]


def _widest(edges: Long) -> int:
    return max(int(np.diff(edges[band.start : band.stop + 1]).max(initial=0)) for band in bands_along(edges))


def _in_order(values: Any, order: Long | None) -> Any:
    """An array in memory stays one."""
    if order is None:
        return values
    return taken(values, order) if isinstance(values, LongArray) else values[np.asarray(order)]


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
    def edges(self) -> Long:  # type: ignore[override]
        if self.count > _MOST_LISTED_STRIPS and sum(n > 1 for n in self.shape) == 1:
            return Progression(self.count + 1, 0, self.widest, self.length)
        sizes = np.ones(1, np.intp)
        for n, c in zip(self.shape, self.chunks, strict=True):
            sizes = np.outer(sizes, np.minimum(c, n - np.arange(0, n, c))).ravel()
        return np.concatenate([[0], np.cumsum(sizes)])

    @cached_property
    def order(self) -> Long | None:  # type: ignore[override]
        longer = [axis for axis, n in enumerate(self.shape) if n > 1]
        is_c_order = all(self.steps[axis] == c_steps(self.shape)[axis] for axis in longer)
        inner = [axis for axis in longer if max(self.chunks[:axis], default=1) > 1]
        if len(longer) < 2 or (is_c_order and all(self.grid[axis] == 1 for axis in inner)):
            return None
        if is_too_long(self.length):
            return Permutation(*(_GridOrder(self.shape, self.chunks, self.steps, inverse) for inverse in (False, True)))
        line = strip = np.zeros(1, np.intp)
        for n, c, step, across in zip(self.shape, self.chunks, self.steps, self.grid, strict=True):
            line = np.add.outer(line, step * np.arange(n)).ravel()
            strip = np.add.outer(strip * across, np.arange(n) // c).ravel()
        return line[np.argsort(strip, kind="stable")]

    def regrouped(self, width: int) -> Axis:
        """The same order of lines, in strips of `width`."""
        return GridAxis([self.length], [width]).with_order(self.order)


class _GridOrder(LongArray):
    """The line at each storage position of a `GridAxis`; or if `inverse`, the position of each line."""

    dtype = np.dtype(np.intp)

    def __init__(self, sizes: Sequence[int], chunks: Sequence[int], steps: Sequence[int], inverse: bool) -> None:
        self._is_inverse, self.shape = inverse, (math.prod(sizes),)
        self._dimensions = list(zip(sizes, chunks, steps, c_steps(sizes), strict=True))

    def at(self, rows: Index) -> Array:
        return self._positions(positions(rows)) if self._is_inverse else self._lines(positions(rows))

    def _positions(self, lines: Array) -> Array:
        before, within, volume = 0 * lines, 0 * lines, 0 * lines + 1
        for size, chunk, step, later in self._dimensions:
            index = lines // step % size
            corner = index // chunk * chunk
            extent = np.minimum(chunk, size - corner)
            before, within = before + volume * corner * later, within * extent + index - corner
            volume = volume * extent
        return before + within

    def _lines(self, rest: Array) -> Array:
        lines, volume, extents = 0 * rest, 0 * rest + 1, []
        for size, chunk, step, later in self._dimensions:
            cell, rest = np.divmod(rest, volume * chunk * later)
            extents.append(np.minimum(chunk, size - cell * chunk))
            lines, volume = lines + cell * chunk * step, volume * extents[-1]
        for extent, (_, _, step, _) in zip(extents[::-1], self._dimensions[::-1], strict=True):
            rest, index = np.divmod(rest, extent)
            lines += index * step
        return lines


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
