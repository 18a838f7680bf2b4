"""Values in memory that stand in for a source, or below it, in that source's own storage order."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

from .._core.access import Meter
from .._core.axis import GridAxis
from .._core.matrix import assemble
from .._core.reader import Layout, Reader
from .._core.stack import StackedReader
from .._core.tiles import Tiles
from .memory import ArrayReader
from .sparse import MemoryRows


def _is_plain_array(tiles: Tiles) -> bool:
    return tiles.layout.description == ArrayReader.DESCRIPTION


def copy_bytes(tiles: Tiles) -> int:
    """What `copy_in_memory` takes."""
    layout = tiles.layout
    if layout.nonzeros is None:
        return 0 if _is_plain_array(tiles) else math.prod(layout.shape) * tiles.dtype.itemsize
    return 3 * (max(4, tiles.dtype.itemsize) + 8) * layout.nonzeros + 8 * sum(layout.shape)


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


def copy_in_memory(tiles: Tiles, threads: int) -> Tiles:
    """The source is read and counted once. The copy has the stored type, and a counter of its own."""
    whole = tiles.layout.rows.whole, tiles.layout.columns.whole
    [values] = tiles.read([whole]) if _is_plain_array(tiles) else [assemble(tiles, *whole, threads)]
    return Tiles(_reader(values, layout_of_copy(tiles.layout)), tiles.origin, Meter())


def with_rows_below(tiles: Tiles, rows: Any) -> Tiles:
    """`rows` are dense, with their columns in the source's storage order. The counter is the source's."""
    layout = replace(tiles.layout, rows=GridAxis([len(rows)], [len(rows)]), stored_bytes=rows.nbytes, medium="memory")
    if layout.nonzeros is not None:
        from scipy.sparse import csr_array

        rows = csr_array(rows)
        layout = replace(layout, nonzeros=rows.nnz)
    return tiles.with_reader(lambda own: StackedReader([own, _reader(rows, layout)]))
