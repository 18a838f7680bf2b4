"""Arrays with a row for each line of a matrix, which are never held whole. Indexing one gives a NumPy array."""

from __future__ import annotations

import math
import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from typing import Any, Literal, TypeAlias

import numpy as np

from .index import Array, Index, compact, positions, size_of

BAND_BYTES = 2**20


class LongArray(ABC):
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    @abstractmethod
    def at(self, rows: Index) -> Array:
        """At least one row. The caller may not write to the result."""

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def nbytes(self) -> int:
        return self.size * self.dtype.itemsize

    @property
    def T(self) -> Sideways:
        return Sideways(self)

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator[Any]:
        return (row for band in bands_along(self) for row in self[band])

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self[:], dtype)

    def __repr__(self) -> str:
        return f"<array of shape {self.shape} and type {self.dtype}, which is read by slices>"

    def __getitem__(self, key: Any) -> Any:
        first, *rest = _spelt_out(key, self.ndim)
        if isinstance(first, slice):
            return self._sliced(range(*first.indices(len(self))), tuple(rest))
        rows = _checked(np.asarray(first), len(self))
        distinct, places = np.unique(rows, return_inverse=True)
        values = np.empty((0, *self.shape[1:]), self.dtype)
        if len(distinct):
            values = self.at(compact(distinct))
        return values[(places.reshape(rows.shape), *rest)].copy()

    def _sliced(self, rows: range, rest: tuple[Any, ...]) -> Array:
        """A band at a time, so that a few columns of all rows take no more room than they have to."""
        sample = np.empty((0, *self.shape[1:]), self.dtype)[(slice(None), *rest)]
        values, height = np.empty((len(rows), *sample.shape[1:]), self.dtype), band_height(self)
        target = values
        if rows.step < 0:
            rows, target = rows[::-1], values[::-1]
        for top in range(0, len(rows), height):
            own = rows[top : top + height]
            index: Index = slice(own.start, own.stop) if own.step == 1 else np.arange(own.start, own.stop, own.step)
            target[top : top + height] = self.at(index)[(slice(None), *rest)]
        return values

    @cached_property
    def _band_starts(self) -> Array:
        return np.asarray(self[:: band_height(self)])

    def searchsorted(self, values: Any, side: Literal["left", "right"] = "left") -> Any:
        """As NumPy's, for a vector that never falls."""
        wanted, height = np.ravel(values), band_height(self)
        numbers = np.maximum(self._band_starts.searchsorted(wanted, side) - 1, 0)
        order, places = np.argsort(numbers, kind="stable"), np.empty(len(wanted), np.intp)
        for own in np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1) if len(wanted) else ():
            top = int(numbers[own[0]]) * height
            places[own] = top + self[top : top + height].searchsorted(wanted[own], side)
        return places.reshape(np.shape(values))[()]


Long: TypeAlias = Array | LongArray  # in memory if it fits


def _spelt_out(key: Any, ndim: int) -> list[Any]:
    keys = list(key) if isinstance(key, tuple) else [key]
    for place in [place for place, part in enumerate(keys) if part is ...][:1]:
        keys[place : place + 1] = [slice(None)] * (ndim + 1 - sum(part is not None for part in keys))
    if keys and keys[0] is None:
        raise IndexError("this array is read by its rows, so the first index cannot be None")
    return keys or [slice(None)]


def _checked(rows: Array, length: int) -> Array:
    if rows.dtype == bool and rows.shape == (length,):
        return np.flatnonzero(rows)
    if rows.size and rows.dtype.kind not in "iu":
        raise IndexError(f"an index must be a slice, whole numbers or a mask of {length}, got {rows.dtype}")
    for row in rows[(rows < -length) | (rows >= length)][:1]:
        raise IndexError(f"index {row} is out of bounds for a length of {length}")
    return np.asarray(rows.astype(np.intp) % max(length, 1))


def band_height(values: Long) -> int:
    return max(1, BAND_BYTES // max(8, math.prod(values.shape[1:]) * values.dtype.itemsize))


def bands_along(values: Long, height: int | None = None) -> Iterator[slice]:
    height = height or band_height(values)
    return (slice(top, min(top + height, len(values))) for top in range(0, len(values), height))


class Sideways:
    """The transpose of a long matrix."""

    ndim = 2

    def __init__(self, upright: LongArray) -> None:
        self.T, self.shape, self.dtype = upright, upright.shape[::-1], upright.dtype
        self.size, self.nbytes = upright.size, upright.nbytes

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator[Array]:
        return (self[number] for number in range(len(self)))

    def __getitem__(self, key: Any) -> Any:
        rows, columns = (*_spelt_out(key, 2), slice(None))[:2]
        if isinstance(rows, slice) or isinstance(columns, slice):
            return self.T[columns, rows].T
        return self.T[columns, rows]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self.T, dtype).T

    __repr__ = LongArray.__repr__


class Computed(LongArray):
    """`function` gives the rows at an index."""

    def __init__(self, length: int, function: Callable[[Index], Array]) -> None:
        first = function(slice(0, 1))
        self._function, self.shape, self.dtype = function, (length, *first.shape[1:]), first.dtype

    def at(self, rows: Index) -> Array:
        return self._function(rows)


class Progression(LongArray):
    """`count` whole numbers, `step` apart from `start` on, but held between 0 and `most`."""

    dtype = np.dtype(np.intp)

    def __init__(self, count: int, start: int = 0, step: int = 1, most: int = 2**62) -> None:
        self.shape, self.start, self.step, self._most = (count,), start, step, most

    def at(self, rows: Index) -> Array:
        return np.minimum(np.maximum(self.start + self.step * positions(rows), 0), self._most)

    def searchsorted(self, values: Any, side: Literal["left", "right"] = "left") -> Any:
        above = np.asarray(values) + (side == "right")  # the first that is at least this
        places = np.clip(-((self.start - above) // self.step), 0, len(self))
        return np.where(above > self._most, len(self), places * (above > 0))[()]


class Permutation(LongArray):
    """An order of lines that knows its own inverse."""

    def __init__(self, forward: Long, back: Long) -> None:
        self.forward, self.back, self.shape, self.dtype = forward, back, forward.shape, forward.dtype

    def at(self, rows: Index) -> Array:
        return rows_at(self.forward, rows)


def permutation(forward: Long, back: Long) -> Long:
    """An array in memory is inverted when that is needed."""
    return forward if isinstance(forward, np.ndarray) else Permutation(forward, back)


def rows_at(values: Long, rows: Index) -> Array:
    """Without the copy that indexing would make."""
    return values.at(rows) if isinstance(values, LongArray) else values[rows]


def lazily(values: Long) -> LongArray:
    """So that what is made from it is not held whole."""
    return values if isinstance(values, LongArray) else Computed(len(values), partial(rows_at, values))


def by_rows(function: Callable[..., Array], *arrays: Long) -> Long:
    """A function that treats each row alone. It is applied at once only if all the arrays are in memory."""
    if all(isinstance(values, np.ndarray) for values in arrays):
        return function(*arrays)
    return Computed(len(arrays[0]), partial(_applied, function, arrays))


def _applied(function: Callable[..., Array], arrays: Sequence[Long], rows: Index) -> Array:
    return function(*(rows_at(values, rows) for values in arrays))


def as_type(values: Long, dtype: Any) -> Long:
    return by_rows(partial(np.asarray, dtype=dtype), values)


def columns_of(values: Long, which: slice | int) -> Long:
    return by_rows(operator.itemgetter((slice(None), which)), values)


def taken(values: Long, rows: Long) -> Long:
    """`values[rows]`, which is formed at once only if both are in memory."""
    if isinstance(values, LongArray):
        rows = lazily(rows)
    return by_rows(values.__getitem__, rows)


def chained(parts: Sequence[Long]) -> Long:
    """One below the other."""
    if all(isinstance(part, np.ndarray) for part in parts):
        return np.concatenate(parts)
    tops = np.cumsum([0, *map(len, parts)])
    dtype = np.result_type(*{part.dtype for part in parts})
    return Computed(int(tops[-1]), partial(_from_parts, parts, tops, dtype))


def _from_parts(parts: Sequence[Long], tops: Array, dtype: np.dtype[Any], rows: Index) -> Array:
    lines, found = positions(rows), []
    for number in range(tops.searchsorted(lines[0], "right") - 1, tops.searchsorted(lines[-1], "right")):
        first, stop = lines.searchsorted(tops[number : number + 2])
        if size_of(own := compact(lines[first:stop] - tops[number])):
            found.append(rows_at(parts[number], own))
    return np.concatenate(found, dtype=dtype)


def are_equal(first: Long, second: Long) -> bool:
    if first.shape != second.shape:
        return False
    return all(np.array_equal(first[band], second[band]) for band in bands_along(first))


def is_rising(values: Long) -> bool:
    """Strictly."""
    if isinstance(values, Progression):
        return values.step > 0
    runs = (values[band.start : band.stop + 1] for band in bands_along(values))
    return all((run[1:] > run[:-1]).all() for run in runs)


def marked_any(marks: Long) -> bool:
    return any(marks[band].any() for band in bands_along(marks))


def marked_all(marks: Long) -> bool:
    return all(marks[band].all() for band in bands_along(marks))


def total_of(values: Long) -> Any:
    return sum(values[band].sum(axis=0) for band in bands_along(values))


def largest_of(values: Long) -> Any:
    return np.max([values[band].max() for band in bands_along(values)])
