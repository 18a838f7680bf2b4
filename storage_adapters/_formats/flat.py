"""Arrays stored as one run of numbers in a file: .npy, raw files, contiguous HDF5 and classic netCDF."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .._core.access import Tally
from .._core.array import Folding, numeric, slab_chunks
from .._core.axis import c_steps
from .._core.chunked import ChunkedReader, Chunks, ChunkSource
from .._core.errors import DamageError
from .._core.index import Array, Index, Rectangle, compact, positions, runs, size_of
from .._core.reader import Container, Layout, Reader, Transposed, digest
from .._transport.files import PAGE, Ranged

_ROW_STRIP_BYTES = 8 * PAGE
# A run this long usually lies within one page, the least that a disk delivers.
_COLUMN_STRIP_BYTES = 3 * PAGE // 8
_BATCH_BYTES, _LONGEST_GATHERED_BYTES = 2**20, 2**23


@dataclass(frozen=True)
class FlatArray:
    """A C-ordered array in a file. `pitch` is the distance between indices of axis 0 where there are gaps."""

    format: str
    file: Ranged
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    pitch: int | None = None
    container: Container = "other"

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    @property
    def strides(self) -> list[int]:
        strides = [step * self.dtype.itemsize for step in c_steps(self.shape)]
        return [self.pitch or strides[0], *strides[1:]]

    def open(self, folding: Folding) -> Reader:
        end = self.offset + self.strides[0] * (self.shape[0] - 1) + self.nbytes // self.shape[0]
        if end > self.file.size:
            raise DamageError(self.file.path, f"the file is cut short: it has {self.file.size} bytes of {end}")
        side = folding.leading_side
        # Parts of rows would cost a server one request each.
        if side is None or self.file.medium == "remote" or (self.pitch and folding.stored(side) != [0]):
            return ChunkedReader(_Slabs(self), folding, tally=Tally())
        reader = _FlatReader(self, folding, side)
        return Transposed(reader) if side else reader


@lru_cache(8)  # the files of a stack are mostly alike
def _layout(format: str, container: Container, folding: Folding, side: int, itemsize: int) -> Layout:
    rows, columns = folding.axis(side, folding.shape), folding.axis(1 - side, folding.shape)
    row_bytes = columns.length * itemsize
    width = columns.length if row_bytes <= 4 * PAGE else _COLUMN_STRIP_BYTES // itemsize
    return Layout(
        f"{format}, stored {'column by column' if side else 'row by row'}",
        rows.regrouped(-(-_ROW_STRIP_BYTES // row_bytes)),
        columns.regrouped(width),
        rows.length * row_bytes,
        buffer_bytes=3 * _BATCH_BYTES + 2 * min(row_bytes, _LONGEST_GATHERED_BYTES),
        column_overhead=1 + PAGE / (width * itemsize),
        long_run=-(-_ROW_STRIP_BYTES // itemsize),
        container=container,
    )


class _FlatReader(Reader):
    """The file's slow dimensions are the rows. Whole rows are read exactly, parts of rows as whole pages."""

    def __init__(self, array: FlatArray, folding: Folding, side: int) -> None:
        self._array, self._itemsize = array, array.dtype.itemsize
        self.dtype = numeric(array.dtype, array.file.path)
        self._row_bytes = math.prod(folding.shape[axis] for axis in folding.sides[1 - side]) * self._itemsize
        self._pitch = array.pitch or self._row_bytes
        self.layout = _layout(array.format, array.container, folding, side, self._itemsize)

    def read(self, rectangles: Sequence[Rectangle], tally: Tally) -> Iterator[Array]:
        plans = [self._ranges(*rectangle) for rectangle in rectangles]
        offsets, sizes = (np.concatenate([plan[i].ravel() for plan in plans]).tolist() for i in (0, 1))
        with self._array.file.reading(offsets, sizes, tally) as ranges:
            for (rows, columns), (starts, lengths) in zip(rectangles, plans, strict=True):
                if starts.ndim == 1:
                    block = ranges.take(len(starts)).view(self._array.dtype).reshape(size_of(rows), -1)
                    yield block.astype(self.dtype, copy=False)
                elif (
                    isinstance(columns, slice)
                    and (lengths == size_of(columns) * self._itemsize).all()
                    and lengths[0, 0] >= _ROW_STRIP_BYTES
                ):
                    block = ranges.take(len(starts)).view(self._array.dtype).reshape(size_of(rows), -1)
                    if tally.scanning and columns.stop + 2 * size_of(columns) <= self.layout.columns.length:
                        self._array.file.expect((starts + 2 * lengths).ravel(), lengths.ravel())  # this thread's next
                    yield block.astype(self.dtype, copy=False)
                else:
                    yield self._gather(ranges, rows, columns, starts, lengths)

    def _segments(self, columns: Index) -> tuple[Array, Array]:
        """Runs of columns, joined where the gap between them could share their pages."""
        starts, stops = runs(columns)
        apart = (starts[1:] - stops[:-1]) * self._itemsize >= 2 * PAGE
        return starts[np.r_[True, apart]], stops[np.r_[apart, True]]

    def _ranges(self, rows: Index, columns: Index) -> tuple[Array, Array]:
        """Offsets and sizes: one for each run of whole rows, or else a table of rows by segments."""
        if size_of(columns) == self.layout.columns.length:
            first, stop = runs(rows) if self._pitch == self._row_bytes else (positions(rows), positions(rows) + 1)
            return self._array.offset + first * self._pitch, (stop - first) * self._row_bytes
        base = self._array.offset + positions(rows)[:, None] * self._pitch
        first, stop = (base + edge * self._itemsize for edge in self._segments(columns))
        if self._row_bytes > PAGE and (stop - first).max() < _ROW_STRIP_BYTES:
            first, stop = first // PAGE * PAGE, np.minimum(-(-stop // PAGE) * PAGE, self._array.file.size)
        return first, stop - first

    def _gather(self, ranges: Any, rows: Index, columns: Index, offsets: Array, sizes: Array) -> Array:
        block = np.empty((size_of(rows), size_of(columns)), self.dtype)
        starts, stops = self._segments(columns)
        wanted = positions(columns)
        lead = self._array.offset + positions(rows)[:, None] * self._pitch + starts * self._itemsize - offsets
        step = max(1, _BATCH_BYTES // int(sizes[0].sum()))
        for top in range(0, len(block), step):
            batch = slice(top, top + step)
            data = ranges.take(sizes[batch].size)
            at = np.cumsum(sizes[batch]).reshape(sizes[batch].shape) - sizes[batch] + lead[batch]
            for number, (start, stop) in enumerate(zip(starts, stops, strict=True)):
                a, b = wanted.searchsorted([start, stop])
                segment = sliding_window_view(data, (stop - start) * self._itemsize)[at[:, number]]
                block[batch, a:b] = segment.view(self._array.dtype)[:, compact(wanted[a:b] - start)]
        return block

    def cost(self, rectangles: Sequence[Rectangle], tally: Tally, exact: bool) -> int:
        return sum(int(self._ranges(*rectangle)[1].sum()) for rectangle in rectangles)

    def fingerprint(self, tally: Tally) -> str:
        return digest(self._array.file.identity)


class _Slabs(ChunkSource):
    """Runs of the file as chunks, on a server, or for row axes that interleave with the column axes."""

    def __init__(self, array: FlatArray) -> None:
        chunks = slab_chunks(array.shape, array.dtype.itemsize, 2**18)
        # A small gap between records costs a server less than a request for each.
        if array.pitch and (array.file.medium != "remote" or array.pitch * array.shape[0] > 1.25 * array.nbytes):
            chunks = (1, *chunks[1:])
        super().__init__(array.file.path, array.shape, chunks, numeric(array.dtype, array.file.path))
        self.format, self.container, self._array = array.format, array.container, array
        self.medium, self.ahead_bytes = array.file.medium, array.file.ahead_bytes

    def load(self, numbers: list[int], tally: Tally) -> Chunks:
        array, boxes = self._array, [self.box(number) for number in numbers]
        offsets = [array.offset + int(np.dot([s.start for s in box], array.strides)) for box in boxes]
        with array.file.reading(offsets, list(map(self._size, boxes)), tally) as ranges:
            for box in boxes:
                yield np.ndarray([s.stop - s.start for s in box], array.dtype, ranges.take(1), strides=array.strides)

    def _size(self, box: tuple[slice, ...]) -> int:
        return int(np.dot([s.stop - s.start - 1 for s in box], self._array.strides)) + self._array.dtype.itemsize

    def cost(self, numbers: list[int], tally: Tally, exact: bool) -> int:
        return sum(self._size(self.box(number)) for number in numbers)

    def fingerprint(self) -> str:
        return digest(self._array.file.identity)
