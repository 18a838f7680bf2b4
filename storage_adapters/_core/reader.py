"""What every adapter provides: a layout, and blocks in storage order."""

from __future__ import annotations

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from .access import Tally
from .axis import Axis
from .index import Array, Index, Rectangle, size_of
from .long import Long, LongArray, Progression, bands_along

Container = Literal["zarr", "hdf5", "temporary file", "other"]
Keeper = Callable[[Long], Long | None]  # gives an array a place, in memory or on disk, or else drops it


@dataclass(frozen=True, eq=False)  # hashed by identity, so that plans can be cached for it
class Layout:
    """What one read really fetches, and what it costs."""

    description: str
    rows: Axis
    columns: Axis
    stored_bytes: int
    medium: Literal["disk", "remote", "memory", "function"] = "disk"
    stored_is_exact: bool = True
    buffer_bytes: int = 0  # what one thread's read holds besides the block that it returns
    row_overhead: float = 1.0  # bytes that a lone strip costs, over its share of the store
    column_overhead: float = 1.0
    long_run: int | None = None  # where lone strips have overhead: so many lines together have none
    nonzeros: int | None = None  # sparse matrices only
    is_symmetric: bool = False  # by the caller's word
    container: Container = "other"
    is_chunked: bool = False  # in chunks of one shape
    is_packed: bool = False  # its blocks may well come as `PackedBlock`s, so that larger ones still fit the cache
    is_finite: bool = False  # its packed blocks have no NaN among their values
    is_plain_array: bool = False  # its blocks are views of one array in memory
    numbers: tuple[Long | None, Long | None] = (None, None)  # after a selection: each stored line's, in its source

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows.length, self.columns.length

    @property
    def density(self) -> float:
        """The size of a block, against that of a dense one."""
        m, n = self.shape
        return 1.0 if self.nonzeros is None else 3 * max(self.nonzeros, 1) / (m * n)

    def axis(self, side: int) -> Axis:
        return (self.rows, self.columns)[side]

    def source_lines(self, side: int, index: Index) -> Array:
        """The numbers that the user knows, for storage positions."""
        numbers = self.numbers[side]
        return self.axis(side).identify(index) if numbers is None else numbers[index]

    def held_bytes(self) -> int:
        """Of its own arrays."""
        numbers = sum(3 * lines.nbytes for lines in self.numbers if isinstance(lines, np.ndarray))
        return self.rows.held_bytes + self.columns.held_bytes + numbers

    def place(self, row: int, column: int) -> str:
        row, column = (int(self.source_lines(side, np.array([at]))[0]) for side, at in enumerate((row, column)))
        return f"row {row}, column {column}"

    def row_groups(self, rows: Index, entries: int) -> Sequence[Index]:
        """Whole strips, with about this many values (or non-zeros) in their whole rows."""
        m, n = self.shape
        return self.rows.group(rows, max(1, entries * m // max(1, m * n if self.nonzeros is None else self.nonzeros)))

    def strip_share(self, side: int) -> float:
        """The share of the stored bytes that an average strip of rows (0) or columns (1) costs."""
        return min(1.0, (self.row_overhead, self.column_overhead)[side] / self.axis(side).count)

    def renumbered(self, rows: Array | None, columns: Array | None) -> Layout:
        is_symmetric = self.is_symmetric and rows is None and columns is None
        return replace(
            self, rows=self.rows.renumbered(rows), columns=self.columns.renumbered(columns), is_symmetric=is_symmetric
        )

    def transposed(self) -> Layout:
        return replace(
            self,
            rows=self.columns,
            columns=self.rows,
            row_overhead=self.column_overhead,
            column_overhead=self.row_overhead,
            numbers=self.numbers[::-1],
        )


class Reader(ABC):
    """Reads rectangles. Safe to call from several threads, and picklable if its source has an address."""

    layout: Layout
    dtype: np.dtype[Any]

    @abstractmethod
    def read(self, rectangles: Sequence[Rectangle], tally: Tally) -> Iterator[Any]:
        """One dense or SciPy sparse block for each rectangle, fetching ahead. Blocks may be views: never write."""

    def read_packed(self, rectangles: Sequence[Rectangle], tally: Tally) -> Iterator[Any]:
        """The same, but any block may be a `PackedBlock`."""
        return self.read(rectangles, tally)

    def cost(self, rectangles: Sequence[Rectangle], tally: Tally, exact: bool) -> int:
        """An upper bound on the bytes that `read` would fetch. `exact` may ask storage for sizes to tighten it."""
        return sum(size_of(rows) * size_of(columns) for rows, columns in rectangles) * self.dtype.itemsize

    def fingerprint(self, tally: Tally) -> str:
        """Text that changes when the data does. Without file dates to go by, three blocks stand for the whole."""
        rows, columns = self.layout.rows, self.layout.columns
        places = [(0, 0), (rows.length // 2, columns.length // 2), (rows.length - 1, columns.length - 1)]
        probes = [(slice(max(0, i - 15), i + 1), slice(max(0, j - 15), j + 1)) for i, j in places]
        return digest(*(dense(block) for block in self.read(probes, tally)))

    def set_index_aside(self, keep: Keeper) -> None:  # noqa: B027
        """Before any reading: hands over what it holds for each line. What is dropped is read again when needed."""


class Wrapper(Reader):
    """Passes everything on to another reader."""

    def __init__(self, inner: Reader) -> None:
        self.inner, self.layout, self.dtype = inner, inner.layout, inner.dtype

    def read(self, rectangles: Sequence[Rectangle], tally: Tally) -> Iterator[Any]:
        return self.inner.read(rectangles, tally)

    def cost(self, rectangles: Sequence[Rectangle], tally: Tally, exact: bool) -> int:
        return self.inner.cost(rectangles, tally, exact)

    def fingerprint(self, tally: Tally) -> str:
        return self.inner.fingerprint(tally)

    def set_index_aside(self, keep: Keeper) -> None:
        self.inner.set_index_aside(keep)


class Relabelled(Wrapper):
    """The same blocks, under another layout."""

    def __init__(self, inner: Reader, layout: Layout) -> None:
        super().__init__(inner)
        self.layout = layout

    def read_packed(self, rectangles: Sequence[Rectangle], tally: Tally) -> Iterator[Any]:
        return self.inner.read_packed(rectangles, tally)


class Transposed(Wrapper):
    def __init__(self, inner: Reader) -> None:
        super().__init__(inner)
        self.layout = inner.layout.transposed()

    def read(self, rectangles: Sequence[Rectangle], tally: Tally) -> Iterator[Any]:
        return (block.T for block in self.inner.read([(c, r) for r, c in rectangles], tally))

    def read_packed(self, rectangles: Sequence[Rectangle], tally: Tally) -> Iterator[Any]:
        return (block.T for block in self.inner.read_packed([(c, r) for r, c in rectangles], tally))

    def cost(self, rectangles: Sequence[Rectangle], tally: Tally, exact: bool) -> int:
        return self.inner.cost([(c, r) for r, c in rectangles], tally, exact)


class Reordered(Relabelled):
    """The same storage, with the matrix's lines taken in another order."""

    def __init__(self, inner: Reader, rows: Array | None, columns: Array | None) -> None:
        super().__init__(inner, inner.layout.renumbered(rows, columns))


class Decoded(Wrapper):
    """Applies a convention, such as packing, to every block."""

    def __init__(self, inner: Reader, decode: Callable[[Array], Array]) -> None:
        super().__init__(inner)
        self.decode = decode
        self.layout = replace(inner.layout, is_plain_array=False)
        self.dtype = decode(np.zeros((0, 0), inner.dtype)).dtype

    def read(self, rectangles: Sequence[Rectangle], tally: Tally) -> Iterator[Array]:
        return map(self.decode, self.inner.read(rectangles, tally))


def dense(block: Any) -> Array:
    return block if isinstance(block, np.ndarray) else block.toarray()


def compressed(kind: Any, data: Array, indices: Array, pointers: Array, shape: tuple[int, int]) -> Any:
    """A CSR or CSC array from parts that are known to be canonical. SciPy's constructor would check and copy them."""
    block = kind(shape, dtype=data.dtype)
    block.data, block.indices, block.indptr, block.has_canonical_format = data, indices, pointers, True
    return block


def one_below_another(blocks: Sequence[Any]) -> Any:
    """Sparse if all of them are."""
    if len(blocks) == 1:
        return blocks[0]
    if any(isinstance(block, np.ndarray) for block in blocks):
        return np.concatenate([dense(block) for block in blocks])
    from scipy.sparse import vstack

    return vstack(blocks, format="csr")


def digest(*parts: object) -> str:
    total = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            total.update(np.ascontiguousarray(part).view("u1").data)
        elif isinstance(part, Progression):
            total.update(repr((len(part), part.start, part.step)).encode())
        elif isinstance(part, LongArray):
            for band in bands_along(part):
                total.update(part[band].view("u1").data)
        else:
            total.update(repr(part).encode())
    return total.hexdigest()
