"""Dask arrays, whose chunks are dense or SciPy sparse."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import numpy as np

from .._core.access import Tally
from .._core.array import StoredArray, numeric, oriented
from .._core.axis import Axis, GridAxis
from .._core.index import Index
from .._core.reader import Layout, one_below_another
from .memory import computed, held_by_cluster, sliced_array
from .sparse import SparseRows


def dask_array(source: Any, tally: Tally) -> StoredArray:
    if not hasattr(source, "chunksize"):
        raise ValueError(f"a dask {type(source).__name__} is not an array; compute it, or convert it to a dask array")
    if np.isnan(source.shape).any():
        raise ValueError("the dask array has chunks of unknown size; call compute_chunk_sizes() first")
    if not hasattr(source._meta, "tocsr") or source.ndim != 2 or not source.size:
        return sliced_array(source, source.chunksize, "dask array")
    by_column = source.numblocks[0] == 1 < source.numblocks[1]
    reader = _SparseChunks(source, by_column, tally)
    return StoredArray("the dask array", source.shape, partial(oriented, reader), reversed=by_column)


class _SparseChunks(SparseRows):
    """The count of non-zeros is estimated from one strip, which has to be computed for that."""

    def __init__(self, source: Any, by_column: bool, tally: Tally) -> None:
        self._source, self._by_column, self.dtype = source, by_column, numeric(source.dtype, "the dask array")
        heights, n = np.array(source.chunks[by_column]), source.shape[not by_column]
        self._numbers, rows = np.flatnonzero(heights), Axis(np.unique(np.cumsum([0, *heights])))
        typical = self._strip(int(heights[self._numbers].argmax()), tally).nnz
        nonzeros, entry_bytes = math.ceil(typical * rows.length / rows.widest), self.dtype.itemsize + 4
        self.layout = Layout(
            "dask array of sparse chunks",
            rows,
            GridAxis([n], [n]),
            nonzeros * entry_bytes,
            "memory" if held_by_cluster(source) else "disk",
            stored_is_exact=False,
            buffer_bytes=4 * typical * entry_bytes,
            nonzeros=nonzeros,
        )

    def _strip(self, strip: int, tally: Tally) -> Any:
        from scipy.sparse import csr_array, hstack

        number = int(self._numbers[strip])
        chunks = self._source.blocks[:, number] if self._by_column else self._source.blocks[number]
        parts = [csr_array(computed(chunk)) for chunk in chunks.to_delayed().ravel()]
        block = csr_array(
            hstack([part.T if self._by_column else part for part in parts], format="csr"), dtype=self.dtype
        )
        tally.fetched(f"the dask array {number}", 0, block.nnz * (self.dtype.itemsize + 4))
        tally.decoded("the dask array", number)
        return block

    def whole_rows(self, rows: Index, tally: Tally) -> Any:
        return one_below_another([self._strip(part.strip, tally)[part.inside] for part in self.layout.rows.split(rows)])

    def cost(self, rectangles: Any, tally: Tally, exact: bool) -> int:
        strips = sum(len(self.layout.rows.strips_of(rows)) for rows, _ in rectangles)
        return strips * self.layout.stored_bytes // self.layout.rows.count
