"""Values in memory that stand in for a source, or below it, in that source's own storage order."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._core.access import Meter, Tally
from .._core.axis import GridAxis
from .._core.cancellation import CancellationScope
from .._core.counted import CountedSource
from .._core.index import Index, Rectangle
from .._core.long import Long, rows_at
from .._core.matrix import assemble
from .._core.reader import Layout, Reader
from .._core.stack import StackedReader
from .memory import ArrayReader
from .sparse import HeldBands, MemoryRows


def copy_bytes(counted: CountedSource) -> int:
    """What `copy_in_memory` takes."""
    layout = counted.layout
    if layout.nonzeros is None:
        return 0 if counted.layout.is_plain_array else math.prod(layout.shape) * counted.dtype.itemsize
    held = int(1.1 * (max(4, counted.dtype.itemsize) + 4) * layout.nonzeros) + 8 * sum(layout.shape)
    return held if _is_by_row(layout) else 4 * held


def _is_by_row(layout: Layout) -> bool:
    return layout.nonzeros is not None and layout.columns.count == 1


def layout_of_copy(layout: Layout) -> Layout:
    (m, n), is_dense = layout.shape, layout.nonzeros is None
    rows = GridAxis([m], [1]).with_order(layout.rows.order)
    columns = GridAxis([n], [1 if is_dense else n]).with_order(layout.columns.order)
    return Layout(
        f"a copy of {layout.description}",
        rows,
        columns,
        layout.stored_bytes,
        "memory",
        nonzeros=layout.nonzeros,
        numbers=layout.numbers,
    )


def _reader(values: Any, layout: Layout) -> Reader:
    reader = ArrayReader(values, layout.rows, layout.columns) if layout.nonzeros is None else MemoryRows(values)
    reader.layout = layout
    return reader


def copy_in_memory(counted: CountedSource, threads: int) -> CountedSource:
    """The source is read and counted once. The copy has the stored type, and a counter of its own."""
    whole = counted.layout.rows.whole, counted.layout.columns.whole
    if _is_by_row(counted.layout):
        return CountedSource(
            HeldBands(_bands(counted, threads), layout_of_copy(counted.layout)), counted.origin, Meter()
        )
    [values] = counted.read([whole]) if counted.layout.is_plain_array else [assemble(counted, *whole, threads)]
    return CountedSource(_reader(values, layout_of_copy(counted.layout)), counted.origin, Meter())


def _bands(counted: CountedSource, threads: int) -> list[Any]:
    def band(rows: Index) -> Any:
        [block] = counted.read([(rows, counted.layout.columns.whole)], scanning=True)
        return block.tocsr()

    groups, bands = list(counted.layout.row_groups(counted.layout.rows.whole, 2**19)), []
    if counted.is_unread:
        bands.append(band(groups.pop(0)))
    with ThreadPoolExecutor(threads) as pool, CancellationScope() as scope:
        return [*bands, *pool.map(partial(scope.run, band), groups)]


def with_rows_below(counted: CountedSource, upright: Long) -> CountedSource:
    """`upright` is the transpose of a few dense rows, in the source's storage order. The counter is the source's."""
    rows = GridAxis(upright.shape[1:], upright.shape[1:])
    layout = replace(counted.layout, rows=rows, stored_bytes=upright.nbytes, medium="memory")
    if layout.nonzeros is not None:
        layout = replace(layout, nonzeros=upright.size)
    return counted.with_reader(lambda own: StackedReader([own, _FewRows(upright, layout)]))


class _FewRows(Reader):
    def __init__(self, upright: Long, layout: Layout) -> None:
        self._upright, self.layout, self.dtype = upright, layout, upright.dtype

    def read(self, rectangles: Sequence[Rectangle], tally: Tally) -> Iterator[Any]:
        blocks = (np.ascontiguousarray(rows_at(self._upright, columns).T[rows]) for rows, columns in rectangles)
        if self.layout.nonzeros is None:
            return blocks
        from scipy.sparse import csr_array

        return map(csr_array, blocks)

    def cost(self, rectangles: Sequence[Rectangle], tally: Tally, exact: bool) -> int:
        return 0
