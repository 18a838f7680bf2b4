"""Reads rectangles of a matrix out of the chunks of an N-d array."""

from __future__ import annotations

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing
from typing import Any, Literal

import numpy as np

from .access import Tally
from .array import Folding, check_chunk_size
from .axis import GridAxis, Part, c_steps, grid_of, unravel
from .cancellation import stop_if_cancelled
from .errors import DamageError
from .index import Array, Rectangle, select
from .reader import Container, Layout, Reader

# A header may claim any shape while storing nothing; past both figures a pass would only ever read fill values.
_LARGE_BYTES, _MAX_EXPANSION = 2**32, 10**5
_BATCH_CHUNKS = 2**12

Chunks = Generator[Array | None, None, None]


class ChunkSource(ABC):
    """The chunks of an N-d array, numbered in C order of their grid."""

    format: str
    container: Container = "other"
    medium: Literal["disk", "remote", "memory", "function"] = "disk"
    fill: Any = 0
    ahead_bytes = 0

    def __init__(self, place: str, shape: Sequence[int], chunks: Sequence[int], dtype: np.dtype[Any]) -> None:
        check_chunk_size(chunks, dtype.itemsize, place)
        self.place, self.shape, self.chunks, self.dtype = place, tuple(shape), tuple(chunks), dtype
        self.grid = grid_of(shape, chunks)
        self.chunk_bytes = math.prod(chunks) * dtype.itemsize

    @abstractmethod
    def load(self, numbers: list[int], tally: Tally) -> Chunks:
        """Each chunk in turn, whole or cut at the array's edge; None where it is absent."""

    def stored_bytes(self, tally: Tally) -> tuple[int, bool]:
        """The size of the store, and whether that is exact."""
        return math.prod(self.shape) * self.dtype.itemsize, True

    def cost(self, numbers: list[int], tally: Tally, exact: bool) -> int:
        return sum(math.prod(s.stop - s.start for s in self.box(n)) for n in numbers) * self.dtype.itemsize

    def fingerprint(self) -> str | None:
        return None

    def box(self, number: int) -> tuple[slice, ...]:
        cell = zip(unravel(number, self.grid), self.chunks, self.shape, strict=True)
        return tuple(slice(i * c, min((i + 1) * c, n)) for i, c, n in cell)

    def name(self, number: int) -> str:
        return f"{self.place}, chunk {tuple(unravel(number, self.grid))}"


class ChunkedReader(Reader):
    def __init__(self, source: ChunkSource, folding: Folding, *, tally: Tally, strict: bool = False) -> None:
        self.source, self.dtype, self._strict = source, source.dtype, strict
        self._axes = folding.axis(0, source.chunks), folding.axis(1, source.chunks)
        self._dims = folding.stored(0), folding.stored(1)
        self._row_dims_first = self._dims[0] + self._dims[1]
        self._grid_steps = c_steps(source.grid)
        stored, exact = source.stored_bytes(tally)
        claimed = math.prod(source.shape) * source.dtype.itemsize
        if claimed > max(_LARGE_BYTES, _MAX_EXPANSION * stored):
            raise ValueError(
                f"{source.place} claims the shape {source.shape}, or {claimed:.3g} bytes, but stores about {stored}; "
                "check that its header is sound and its chunks are there"
            )
        self.layout = Layout(
            f"{source.format} in chunks of {' x '.join(map(str, source.chunks))}",
            *self._axes,
            stored,
            source.medium,
            exact,
            buffer_bytes=3 * source.chunk_bytes + source.ahead_bytes,
            container=source.container,
            is_chunked=True,
        )

    def read(self, rectangles: Sequence[Rectangle], tally: Tally) -> Iterator[Array]:
        ahead, splits = itertools.tee((self._split(0, rows), self._split(1, columns)) for rows, columns in rectangles)
        numbers = (a + b for down, across in ahead for _, a, _ in down for _, b, _ in across)
        with closing(self._chunks(numbers, tally)) as chunks:
            for down, across in splits:
                tiles = (
                    (row, column, self._tile(next(chunks), a + b, tall, wide, tally))
                    for row, a, tall in down
                    for column, b, wide in across
                )
                if len(down) == len(across) == 1:
                    row, column, tile = next(tiles)
                    yield select(tile, row.inside, column.inside).astype(self.dtype, copy=False)
                else:
                    block = np.empty((down[-1][0].target.stop, across[-1][0].target.stop), self.dtype)
                    for row, column, tile in tiles:
                        block[row.target, column.target] = select(tile, row.inside, column.inside)
                    yield block

    def _chunks(self, numbers: Iterator[int], tally: Tally) -> Chunks:
        while batch := list(itertools.islice(numbers, _BATCH_CHUNKS)):
            yield from self.source.load(batch, tally)

    def _split(self, side: int, index: Any) -> list[tuple[Part, int, tuple[int, ...]]]:
        """For each strip touched: its part of the selection, its term of the chunk number, and its extents."""
        axis: GridAxis = self._axes[side]
        steps = [self._grid_steps[d] for d in self._dims[side]]
        found = []
        for part in axis.split(index):
            cell = unravel(part.strip, axis.grid)
            extents = tuple(min(c, n - i * c) for i, c, n in zip(cell, axis.chunks, axis.shape, strict=True))
            found.append((part, sum(i * step for i, step in zip(cell, steps, strict=True)), extents))
        return found

    def _tile(
        self, chunk: Array | None, number: int, tall: tuple[int, ...], wide: tuple[int, ...], tally: Tally
    ) -> Array:
        stop_if_cancelled()
        shape = math.prod(tall), math.prod(wide)
        if chunk is None:
            if self._strict:
                raise DamageError(self.source.name(number), "the chunk is absent", "restore it, or drop strict")
            tally.absent += 1
            return np.broadcast_to(np.asarray(self.source.fill, self.dtype), shape)
        tally.decoded(self.source.place, number)
        chunk = chunk.transpose(self._row_dims_first)
        if chunk.shape != tall + wide:
            chunk = chunk[tuple(map(slice, tall + wide))]
        return chunk.reshape(shape)

    def cost(self, rectangles: Sequence[Rectangle], tally: Tally, exact: bool) -> int:
        splits = ((self._split(0, rows), self._split(1, columns)) for rows, columns in rectangles)
        return self.source.cost(
            [a + b for down, across in splits for _, a, _ in down for _, b, _ in across], tally, exact
        )

    def fingerprint(self, tally: Tally) -> str:
        return self.source.fingerprint() or super().fingerprint(tally)
