"""Compressed sparse rows and columns, in memory or as three stored vectors. Blocks stay sparse."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from .._core.access import Tally
from .._core.array import Folding, StoredArray, numeric, oriented, vector_bands
from .._core.axis import Axis, GridAxis
from .._core.errors import DamageError
from .._core.index import Array, Index, Rectangle, compact, positions, runs, size_of, spread
from .._core.long import Long, bands_along
from .._core.reader import Keeper, Layout, Reader, compressed, digest, one_below_another
from .._core.scratch import collected
from .row_pointers import RowPointers
from .unpacking import are_canonical, with_columns

_STRIP_NONZEROS, _HELD_NONZEROS = 2**13, 2**18
_BRIDGED_NONZEROS = _STRIP_NONZEROS  # so no strip is ever fetched for the sake of a gap


class SparseRows(Reader):
    """Rows come whole. Where few of their columns are wanted, only a few of them are held whole at a time."""

    @abstractmethod
    def whole_rows(self, rows: Index, tally: Tally) -> Any:
        """A CSR array, which must be its own unless its indices are in order."""

    def read(self, rectangles: Sequence[Rectangle], tally: Tally) -> Iterator[Any]:
        for rows, columns in rectangles:
            is_narrowed = size_of(columns) < self.layout.columns.length
            groups = self.layout.row_groups(rows, _HELD_NONZEROS) if is_narrowed else [rows]
            yield one_below_another([_finish(self.whole_rows(group, tally), columns) for group in groups])


class MemoryRows(SparseRows):
    """A SciPy CSR matrix. A column costs a scan of every index, so there is one strip of columns."""

    def __init__(self, matrix: Any) -> None:
        self._matrix, self.dtype = matrix, numeric(matrix.dtype, "the sparse matrix")
        _check_pointers(matrix.indptr, matrix.shape[0], len(matrix.data), "the sparse matrix")
        _check_indices(matrix.indices, matrix.shape[1], "the sparse matrix")
        self._entry_bytes = matrix.data.itemsize + matrix.indices.itemsize
        m, n = matrix.shape
        self.layout = Layout(
            "sparse matrix in memory",
            GridAxis([m], [1]),
            GridAxis([n], [n]),
            matrix.nnz * self._entry_bytes,
            "memory",
            nonzeros=matrix.nnz,
        )

    def whole_rows(self, rows: Index, tally: Tally) -> Any:
        from scipy.sparse import csr_array

        block = csr_array(self._matrix[rows], copy=size_of(rows) == self._matrix.shape[0])
        tally.fetched("memory", -1, block.nnz * self._entry_bytes)
        return block

    def cost(self, rectangles: Sequence[Rectangle], tally: Tally, exact: bool) -> int:
        pointers = self._matrix.indptr
        spans = (runs(rows) for rows, _ in rectangles)
        return sum(int((pointers[stop] - pointers[start]).sum()) for start, stop in spans) * self._entry_bytes

    def fingerprint(self, tally: Tally) -> str:
        return digest(self._matrix.data, self._matrix.indices, self._matrix.indptr)


class HeldBands(SparseRows):
    """Bands of rows in memory, as they were read. Joining them would take twice the room."""

    def __init__(self, bands: list[Any], layout: Layout) -> None:
        self._bands, self.dtype, self.layout = bands, bands[0].dtype, layout
        self._heights = Axis(np.cumsum([0, *(band.shape[0] for band in bands)]))

    def whole_rows(self, rows: Index, tally: Tally) -> Any:
        return one_below_another([_rows_of(self._bands[part.strip], part.inside) for part in self._heights.split(rows)])


def _rows_of(band: Any, rows: Index) -> Any:
    if not isinstance(rows, slice):
        return band[rows]
    pointers = band.indptr[rows.start : rows.stop + 1]
    own = slice(pointers[0], pointers[-1])
    return compressed(
        type(band), band.data[own], band.indices[own], pointers - pointers[0], (size_of(rows), band.shape[1])
    )


class StoredRows(SparseRows):
    """`vectors` are the data and the indices in a store; None stands for those of a matrix with no entries.

    `stored_pointers` is where the `pointers` came from, if they can be read again.
    """

    def __init__(
        self,
        place: str,
        n: int,
        pointers: Long,
        vectors: tuple[Reader, Reader] | None,
        stored_pointers: Reader | None = None,
    ) -> None:
        import scipy.sparse  # noqa: F401  (now, and not on a worker thread)

        self._place, self._vectors = place, vectors or ()
        self.dtype = vectors[0].dtype if vectors else np.dtype("f8")
        layouts = [vector.layout for vector in self._vectors]
        like = layouts[0] if layouts else stored_pointers and stored_pointers.layout
        # Strips end inside chunks, which both neighbours fetch; several chunks to a strip keep that waste small.
        step = max([_STRIP_NONZEROS, *(4 * layout.rows.widest for layout in layouts)])
        cuts = pointers.searchsorted(np.arange(step, pointers[-1], step))
        self.layout = Layout(
            "sparse matrix" + (f" in {layouts[0].description}" if layouts else ""),
            Axis(np.unique(np.r_[0, cuts, len(pointers) - 1])),
            GridAxis([n], [n]),
            sum(layout.stored_bytes for layout in layouts),
            like.medium if like else "disk",
            all(layout.stored_is_exact for layout in layouts),
            buffer_bytes=sum(layout.buffer_bytes for layout in layouts) + 48 * step,
            row_overhead=1.25,
            container=like.container if like else "other",
            nonzeros=int(pointers[-1]),
        )
        self._pointers = RowPointers(pointers, stored_pointers, self.layout.rows)

    def set_index_aside(self, keep: Keeper) -> None:
        self._pointers.set_aside(keep)

    def whole_rows(self, rows: Index, tally: Tally) -> Any:
        bounds = self._pointers.of_rows(rows, tally)
        if isinstance(rows, slice) or not isinstance(run := _covering(rows, *bounds), slice):
            return self._just(rows, *bounds, tally)
        return self._just(run, *self._pointers.of_rows(run, tally), tally)[rows - run.start]

    def _just(self, rows: Index, starts: Array, stops: Array, tally: Tally) -> Any:
        from scipy.sparse import csr_array

        wanted, lines, n = _entries(starts, stops), positions(rows), self.layout.columns.length
        if not wanted:
            return csr_array((len(lines), n), dtype=self.dtype)
        [data], [indices] = (vector.read(wanted, tally) for vector in self._vectors)
        pointers, indices = np.zeros(len(lines) + 1, np.int64), indices.ravel()
        np.cumsum(stops - starts, out=pointers[1:])
        place = f"{self._place}, lines {lines[0]} to {lines[-1]}"
        if indices.dtype != np.int32:
            _check_indices(indices, n, place)
        if max(n, len(indices)) < 2**31:
            pointers, indices = pointers.astype(np.int32), indices.astype(np.int32, copy=False)
        if not (is_canonical := are_canonical(pointers, indices, n)):
            _check_indices(indices, n, place)
        data = data.astype("f4") if data.dtype == "f2" else data  # SciPy has no sparse float16
        if is_canonical and indices.dtype == pointers.dtype:
            return compressed(csr_array, data.ravel(), indices, pointers, (len(lines), n))
        return csr_array((data.ravel(), indices, pointers), (len(lines), n), copy=True)

    def cost(self, rectangles: Sequence[Rectangle], tally: Tally, exact: bool) -> int:
        pointers, wanted, for_pointers = self._pointers, [], 0
        for rows, _ in rectangles:
            for_pointers += pointers.cost(rows, tally, exact)
            if (run := _covering(rows, *pointers.around(rows))) is not rows:
                for_pointers += pointers.cost(run, tally, exact)
            wanted += _entries(*pointers.around(run))
        return for_pointers + sum(vector.cost(wanted, tally, exact) for vector in self._vectors)

    def fingerprint(self, tally: Tally) -> str:
        return digest(self._pointers.fingerprint(tally), *(vector.fingerprint(tally) for vector in self._vectors))


def _entries(starts: Array, stops: Array) -> list[Rectangle]:
    is_one_run = (starts[1:] == stops[:-1]).all()
    index = slice(int(starts[0]), int(stops[-1])) if is_one_run else compact(spread(starts, stops))
    return [(index, slice(0, 1))] if size_of(index) else []


def _covering(rows: Index, starts: Array, stops: Array) -> Index:
    """With the rows between them too, if those are few and short, since one run is read far faster than many."""
    if isinstance(rows, slice):
        return rows
    gaps = starts[1:] - stops[:-1]
    is_worth_it = gaps.max(initial=0) < _BRIDGED_NONZEROS and 3 * gaps.sum() <= stops[-1] - starts[0]
    return slice(int(rows[0]), int(rows[-1]) + 1) if is_worth_it else rows


def _finish(block: Any, columns: Index) -> Any:
    block.sum_duplicates()
    return block if size_of(columns) == block.shape[1] else with_columns(block, columns)


def _check_pointers(pointers: Long, lines: int, entries: int, place: str) -> None:
    if len(pointers) != lines + 1 or pointers[0] != 0 or pointers[-1] != entries:
        raise DamageError(place, f"its sparse index pointer does not run from 0 to {entries} in {lines + 1} steps")
    for band in bands_along(pointers):
        own = pointers[band.start : band.stop + 1]
        for line in band.start + np.flatnonzero(own[1:] < own[:-1])[:1]:
            raise DamageError(place, f"its sparse index pointer falls at line {line}")


def _check_indices(indices: Array, n: int, place: str) -> None:
    if indices.size and (indices.dtype.kind not in "iu" or indices.min() < 0 or indices.max() >= n):
        raise DamageError(
            place, f"its sparse indices run from {indices.min()} to {indices.max()}, outside 0 to {n - 1}"
        )


def sparse_in_memory(matrix: Any) -> StoredArray:
    by_column = matrix.format == "csc"
    rows = matrix.T if by_column else matrix.tocsr()
    return StoredArray("the sparse matrix", matrix.shape, lambda fold: oriented(MemoryRows(rows), fold), by_column)


def sparse_in_store(
    place: str, shape: tuple[int, int], by_column: bool, pointers: StoredArray, vectors: list[StoredArray], tally: Tally
) -> StoredArray:
    """`vectors` are the data and the indices."""
    return StoredArray(place, shape, partial(_open_stored, place, pointers, vectors, tally), by_column)


def _open_stored(
    place: str, pointers: StoredArray, vectors: list[StoredArray], tally: Tally, folding: Folding
) -> Reader:
    lines, n = folding.shape
    entries = {vector.shape for vector in vectors} or {(0,)}
    if pointers.shape != (lines + 1,) or len(entries) > 1 or len(min(entries)) != 1:
        raise DamageError(place, f"its sparse index pointer, data and indices do not fit its {lines} lines")
    stored = pointers.reader([0])
    starts = collected(band.astype(np.int64) for band in vector_bands(stored, tally))
    _check_pointers(starts, lines, min(entries)[0], place)
    readers = (vectors[0].reader([0]), vectors[1].reader([0])) if starts[-1] else None
    return oriented(StoredRows(place, n, starts, readers, stored), folding)
