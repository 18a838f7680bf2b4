"""N-d arrays as formats describe them, and their folding into a matrix."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from .access import Tally
from .axis import GridAxis, c_steps
from .index import Array
from .labels import Labels, Quantity
from .origin import Annotation, CoordinateReader, Origin
from .reader import Decoded, Reader, Transposed, dense

MAX_LINES = 2**32
MAX_CHUNK_BYTES = 2**31
_VECTOR_BAND = 2**17
# The files of a stack are mostly alike, and so share their axes, which can be as large as a row.
_AXES: WeakValueDictionary[Any, GridAxis] = WeakValueDictionary()


@dataclass(frozen=True)
class Folding:
    """The stored dimensions that make the rows (side 0) and the columns (side 1), each in the matrix's order."""

    shape: tuple[int, ...]
    sides: tuple[tuple[int, ...], tuple[int, ...]]

    def stored(self, side: int) -> list[int]:
        return sorted(self.sides[side])

    def axis(self, side: int, chunks: Sequence[int]) -> GridAxis:
        if axis := _AXES.get(key := (self, side, tuple(chunks))):
            return axis
        dims = self.sides[side]
        steps = dict(zip(dims, c_steps([self.shape[d] for d in dims]), strict=True))
        stored = self.stored(side)
        axis = GridAxis([self.shape[d] for d in stored], [chunks[d] for d in stored], [steps[d] for d in stored])
        _AXES[key] = axis
        return axis

    @property
    def leading_side(self) -> int | None:
        """The side whose dimensions all come first in storage; None if the two sides interleave."""
        rows, columns = ([d for d in side if self.shape[d] > 1] for side in self.sides)
        if not rows or not columns or max(rows) < min(columns):
            return 0
        return 1 if max(columns) < min(rows) else None


@dataclass(frozen=True)
class StoredArray:
    """An array that has been found but not yet read. `shape` and `names` are in the user's order of axes."""

    place: str
    shape: tuple[int, ...]
    open: Callable[[Folding], Reader]
    reversed: bool = False  # storage lists the axes backwards, as Fortran and MATLAB do
    decode: Callable[[Array], Array] | None = None
    names: tuple[str, ...] | None = None
    coordinates: dict[int, CoordinateReader] = field(default_factory=dict)  # by axis
    quantity: Quantity = field(default_factory=Quantity)
    annotations: tuple[Annotation, ...] = ()
    folded: Origin | None = None  # what the two axes were, for a matrix that was written out of an N-d array
    notes: tuple[str, ...] = ()
    decimal: str | None = None
    kinds: tuple[str, ...] = ()  # by axis
    valid_range: tuple[float, float] | None = None

    def reader(self, row_axes: Sequence[int]) -> Reader:
        ndim = len(self.shape)
        sides = tuple(row_axes), tuple(a for a in range(ndim) if a not in row_axes)
        if any(math.prod(self.shape[a] for a in side) > MAX_LINES for side in sides):
            raise ValueError(
                f"{self.place} claims the shape {self.shape}, beyond the limit of {MAX_LINES} rows or columns; "
                "check that its header is sound"
            )
        if self.reversed:
            rows, columns = (tuple(ndim - 1 - a for a in side) for side in sides)
            reader = self.open(Folding(self.shape[::-1], (rows, columns)))
        else:
            reader = self.open(Folding(self.shape, sides))
        return Decoded(reader, self.decode) if self.decode else reader

    def origin(self, row_axes: Sequence[int], choices: dict[str, Any]) -> Origin:
        if self.folded is not None and list(row_axes) == [0]:
            return replace(self.folded, name=self.place, choices=choices)
        sides = row_axes, [axis for axis in range(len(self.shape)) if axis not in row_axes]
        rows, columns = (Labels(self.shape, self.names).along(axes) for axes in sides)
        unread = {
            (side, position): self.coordinates[axis]
            for side, axes in enumerate(sides)
            for position, axis in enumerate(axes)
            if axis in self.coordinates
        }
        annotations = {
            (side, found.name): found._replace(axes=tuple(map(list(axes).index, found.axes)))
            for side, axes in enumerate(sides)
            for found in self.annotations
            if set(found.axes) <= set(axes) and (found.axes or side == 0)
        }
        kinds = tuple(self.kinds[axes[0]] if self.kinds and len(axes) == 1 else "" for axes in sides)
        notes = self.notes
        if rows.is_named and columns.is_named:
            notes += (f"rows along {', '.join(rows.titles(0))}; columns along {', '.join(columns.titles(1))}",)
        origin = Origin(self.place, rows, columns, unread, self.quantity, choices, annotations, notes, self.decimal)
        return replace(origin, kinds=kinds, valid_range=self.valid_range)


def oriented(reader: Reader, folding: Folding) -> Reader:
    """For formats that have two axes and no other way to fold them."""
    if len(folding.sides[0]) != 1:
        raise ValueError("a table or a sparse matrix has one row axis; pass row_axes=0 or row_axes=1")
    return Transposed(reader) if folding.sides[0] == (1,) else reader


def vector_bands(reader: Reader, tally: Tally) -> Iterator[Array]:
    """The values in C order, of an array whose first axis was opened as the rows."""
    rows, columns = reader.layout.rows, reader.layout.columns
    bands = [(band, columns.whole) for band in rows.group(rows.whole, max(1, _VECTOR_BAND // columns.length))]
    return (columns.restore(dense(block).T).T.ravel() for block in reader.read(bands, tally))


def numeric(dtype: Any, place: str) -> np.dtype[Any]:
    """The native form of a numeric type. Anything else is refused, which keeps pickles out."""
    dtype = np.dtype(dtype)
    if dtype.kind not in "biufc":
        raise ValueError(f"{place} holds values of type {dtype}, not numbers; convert them to integers or floats")
    return dtype.newbyteorder("=")


def check_chunk_size(chunks: Sequence[int], itemsize: int, place: str) -> None:
    if min(chunks, default=1) < 1 or math.prod(chunks) * itemsize > MAX_CHUNK_BYTES:
        raise ValueError(
            f"{place} claims chunks of shape {tuple(chunks)}, outside the limit of 1 byte to 2 GiB; "
            "check that its header is sound, or rechunk it"
        )


def slab_chunks(shape: Sequence[int], itemsize: int, size: int = 2**20) -> tuple[int, ...]:
    """Chunks of about `size` bytes that are each one run of a C-ordered array."""
    return tuple(min(n, max(1, size // (step * itemsize))) for n, step in zip(shape, c_steps(shape), strict=True))
