"""The matrix that users hold."""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np

from .access import Access
from .cancellation import CancellationScope
from .cores import usable_cores
from .counted import CountedSource, crossings
from .index import Array, Index, Rectangle, compact, size_of
from .labels import SIDES
from .reader import dense

_PIECE_ENTRIES = 2**20
_CORES = usable_cores()  # now, since the system would count the files that it reads among those of a block


class Matrix:
    """A read-only matrix that counts what is read from it. Made by `open_matrix` and `from_function`.

    It can be indexed like a 2-d NumPy array, so it can be handed to any code whose reads are to be counted.
    """

    ndim = 2

    def __init__(self, counted: CountedSource) -> None:
        self._counted = counted

    @property
    def shape(self) -> tuple[int, int]:
        return self._counted.layout.shape

    @property
    def dtype(self) -> np.dtype[Any]:
        return self._counted.dtype

    @property
    def access(self) -> Access:
        """Everything read so far, the metadata read at opening included."""
        return self._counted.meter.access

    @property
    def stored_bytes(self) -> int:
        """The size in storage; estimated from some chunks if there are very many, or they are remote."""
        return self._counted.layout.stored_bytes

    @property
    def strip_shape(self) -> tuple[int, int]:
        """How many rows come with any one row, and how many columns with any one column."""
        return self._counted.layout.rows.widest, self._counted.layout.columns.widest

    def rows(self, indices: Any) -> Array:
        """Dense rows, in any order and with repeats. Missing values are NaN."""
        return self.block(indices, slice(None))

    def columns(self, indices: Any) -> Array:
        """Dense columns, in any order and with repeats."""
        return self.block(slice(None), indices)

    def block(self, rows: Any, columns: Any) -> Array:
        """The dense crossing of some rows and columns, each a slice, indices or a mask. Each chunk is fetched once."""
        return dense(read_block(self._counted, self._indices(rows, 0), self._indices(columns, 1)))

    def _indices(self, key: Any, side: int) -> Array:
        return line_numbers(key, self.shape[side], side)

    def __getitem__(self, key: Any) -> Any:
        keys = [slice(None) if part is ... else part for part in (key if isinstance(key, tuple) else (key,))]
        if len(keys) > 2 or any(part is None for part in keys):
            raise _BadIndexError(f"a matrix takes one or two indices, got {key!r}")
        keys += [slice(None)] * (2 - len(keys))
        # Read each distinct line once; NumPy then applies its own rules to the small block.
        lines, inner = [], []
        for side, part in enumerate(keys):
            indices = self._indices(part, side)
            if isinstance(part, slice):
                lines.append(indices)
                inner.append(slice(None))
            else:
                distinct, inverse = np.unique(indices, return_inverse=True)
                lines.append(distinct)
                inner.append(inverse if np.asarray(part).dtype == bool else inverse.reshape(np.shape(part)))  # type: ignore[arg-type]
        return self.block(*lines)[tuple(inner)]

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self[:, :], dtype)

    def __repr__(self) -> str:
        return f"<Matrix {self.shape[0]} x {self.shape[1]} {self.dtype}: {self._counted.layout.description}>"


class _BadIndexError(IndexError, ValueError):
    pass


def line_numbers(key: Any, length: int, side: int) -> Array:
    """The rows (side 0) or columns that a slice, indices or a mask select."""
    name = SIDES[side]
    if isinstance(key, slice):
        if not all(end is None or isinstance(end, Integral) for end in (key.start, key.stop, key.step)):
            raise _BadIndexError(f"a slice of {name}s must be of whole numbers, got {key!r}")
        return np.arange(*key.indices(length))
    indices = np.ravel(key)
    if indices.dtype == bool and len(indices) == length:
        return np.flatnonzero(indices)
    if indices.size and indices.dtype.kind not in "iu":
        raise _BadIndexError(f"{name} indices must be whole numbers or a mask of {length}, got {indices.dtype}")
    outside = indices[(indices < -length) | (indices >= length)]
    if outside.size:
        raise _BadIndexError(f"{name} {outside[0]} is outside the matrix, which has {length} {name}s")
    return indices.astype(np.intp) % length


def counted_source_of(matrix: Matrix) -> CountedSource:
    return matrix._counted


def read_block(counted: CountedSource, rows: Array, columns: Array, threads: int | None = None) -> Any:
    """Lines by the matrix's own numbers, in any order. A sparse source gives a sparse block."""
    if not len(rows) or not len(columns):
        return np.empty((len(rows), len(columns)), counted.dtype)
    down, row_order = np.unique(counted.layout.rows.locate(rows), return_inverse=True)
    across, column_order = np.unique(counted.layout.columns.locate(columns), return_inverse=True)
    block = assemble(counted, compact(down), compact(across), threads)
    if not np.array_equal(row_order, np.arange(len(down))):
        block = block[row_order]
    return block if np.array_equal(column_order, np.arange(len(across))) else block[:, column_order]


def assemble(counted: CountedSource, rows: Index, columns: Index, threads: int | None = None) -> Any:
    """A new block in storage order, its pieces fetched and decoded in parallel."""
    bands, parts = counted.cuts(rows, columns, _PIECE_ENTRIES)
    pieces = list(crossings(bands, parts))
    if counted.layout.nonzeros is not None:
        from scipy.sparse import block_array

        blocks, across = list(counted.read(pieces)), len(parts)
        return block_array([blocks[i : i + across] for i in range(0, len(blocks), across)], format="csr")
    block = np.empty((size_of(rows), size_of(columns)), counted.dtype)

    def target(whole: Index, part: Index) -> slice:
        first = part.start if isinstance(part, slice) else part[0]
        start = int(first - whole.start if isinstance(whole, slice) else whole.searchsorted(first))
        return slice(start, start + size_of(part))

    def fill(share: list[Rectangle]) -> None:
        for (band, part), values in zip(share, counted.read(share), strict=True):
            block[target(rows, band), target(columns, part)] = values

    threads = min(threads or _CORES, len(pieces))
    if threads > 1 and counted.is_unread:
        fill([pieces.pop(0)])
        threads = min(threads, len(pieces))
    if threads == 1:
        fill(pieces)
    else:
        shares = [pieces[i * len(pieces) // threads : (i + 1) * len(pieces) // threads] for i in range(threads)]
        with ThreadPoolExecutor(threads) as pool, CancellationScope() as scope:
            list(pool.map(partial(scope.run, fill), shares))
    return block
