"""Writes any source as a 2-d Zarr array, in chunks that suit sampling."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from storage_adapters._internal import (
    CONVERTED_KEY,
    Array,
    Auxiliary,
    Coordinate,
    CountedSource,
    Layout,
    Origin,
    dense,
    read_block,
    write_labels,
)

from .._atomic import uninterrupted
from .._bucket.path import Place
from .._checks import parse_bytes
from .._driver.learning import Learner
from .._execution.budget import Budget
from .._matrix.recipe import Recipe
from .._matrix.selection import Selection
from .._places import zarr_store
from .._results.store import replacing
from .._warnings import warn, warn_of_absent_chunks
from .preparing import chosen_lines, prepared
from .sources import Source

_CHUNK_BYTES, _AMPLE_BYTES, _CHUNKS_AT_ONCE = 2**19, 2**26, 128
_LIBRARY_BYTES = 2 * 10**7  # zarr's chunks on their way to the disk


def tile_side(shape: tuple[int, int]) -> int:
    return 400 if min(shape) >= 16000 else 200


def suited_chunks(shape: tuple[int, int], itemsize: int) -> tuple[int, int]:
    """Tiles where both sides are long enough to sample. Else whole short lines, in enough strips to sample those."""
    if min(shape) >= 4000:
        return (side := tile_side(shape)), side
    short, long = sorted(shape)
    lines = min(long, max(long // 1000, 2**16 // (short * itemsize), 1), max(1, _CHUNK_BYTES // (short * itemsize)))
    return (lines, short) if shape[0] >= shape[1] else (short, lines)


def convert(source: Source, out: Place, chunks: tuple[int, ...] | None, memory: Any, overwrite: bool) -> Any:
    """The new array. Labels and annotations go with it."""
    import zarr

    if chunks is not None and len(chunks) != 2:
        raise ValueError(
            f"--chunks takes the rows and the columns of a chunk, such as 400,400; got {len(chunks)} numbers"
        )
    limit = None if memory is None else parse_bytes(memory)
    with replacing(out, overwrite) as folder:
        source = prepared(source, *chosen_lines(source, limit), Learner(source.sweeper(), limit, None))
        assert source.rows is not None and source.preparation is not None
        counted, kept = source.counted, (source.rows, source.preparation.columns)
        (m, n), budget = counted.layout.shape, Budget.of(counted, Recipe(kept[1].labels), limit)
        down, across = (
            min(pair) for pair in zip(chunks or suited_chunks((m, n), counted.dtype.itemsize), (m, n), strict=True)
        )
        height, width = _block_shape(budget, (down, across))
        options: Any = {"config": {"write_empty_chunks": True}}
        with uninterrupted():
            array = zarr.create_array(folder, shape=(m, n), chunks=(down, across), dtype=counted.dtype, **options)
        for top in range(0, m, height):
            for left in range(0, n, width):
                rows, columns = np.arange(top, min(top + height, m)), np.arange(left, min(left + width, n))
                _write(array, (top, left), dense(read_block(counted, rows, columns, 1)))
        described = write_labels(folder, _origin_of(source), dict(_annotations(counted, kept)))
        with uninterrupted():
            array.attrs[CONVERTED_KEY] = described
    warn_of_absent_chunks(source.access)
    return zarr.open_array(zarr_store(out), mode="r")


def _origin_of(source: Source) -> Origin:
    """What the source says of its values holds only while no step has changed them."""
    assert source.rows is not None and source.preparation is not None
    origin = replace(source.counted.origin, rows=source.rows.labels, columns=source.preparation.columns.labels)
    changes = [step for step in source.preparation.steps if step.changes_values]
    if not changes:
        return origin
    name = origin.quantity.name and f"{origin.quantity.name} after {' '.join(source.preparation.asked)}"
    quantity = origin.quantity._replace(name=name, log_base=changes[-1].log_base)
    return replace(origin, quantity=quantity, kinds=("", "") if "variants" in origin.kinds else origin.kinds)


def _annotations(
    counted: CountedSource, kept: tuple[Selection, Selection]
) -> Iterator[tuple[tuple[int, str], Auxiliary]]:
    for side, name in counted.origin.annotations:
        labels = kept[side].labels
        if name in labels.auxiliary:
            yield (side, name), labels.auxiliary[name]
            continue
        try:
            found = counted.annotation(side, name)
        except ValueError as error:
            warn(f"an annotation is left out: {error}")
            continue
        by_line = Coordinate(kept[side].by_line(found), found.coordinate.attributes)
        yield (side, name), Auxiliary(tuple(range(len(labels.shape))), by_line)


def _write(array: Any, corner: tuple[int, int], block: Array) -> None:
    """Some chunks at a time, so that Ctrl-C is soon heeded."""
    (down, across), (top, left) = array.chunks, corner
    width = across * min(_CHUNKS_AT_ONCE, -(-block.shape[1] // across))
    height = down * max(1, _CHUNKS_AT_ONCE * across // width)
    for i, j in itertools.product(range(0, block.shape[0], height), range(0, block.shape[1], width)):
        part = block[i : i + height, j : j + width]
        with uninterrupted():
            array[top + i : top + i + part.shape[0], left + j : left + j + part.shape[1]] = part


def _block_shape(budget: Budget, chunks: tuple[int, int]) -> tuple[int, int]:
    """Whole new chunks. Of the shapes that fit, the one that fetches the source's own the fewest times over."""
    layout, entry = budget.layout, 3 * budget.source.dtype.itemsize
    fixed = budget.fixed_bytes + budget.thread_bytes + _LIBRARY_BYTES + 4 * entry * math.prod(chunks)
    fixed += entry * 2**20 // 3  # a piece of a block, as it is read
    if (room := (budget.limit - fixed) // (entry * math.prod(chunks))) < 1:
        raise budget.shortage(
            "the conversion", fixed + entry * math.prod(chunks), "raise memory, or use smaller chunks"
        )
    grid, shapes = [-(-n // size) for n, size in zip(layout.shape, chunks, strict=True)], []
    for count in sorted(
        {room, *(min(room, max(1, _AMPLE_BYTES * 4**k // (entry * math.prod(chunks)))) for k in range(4))}
    ):
        for down in {min(2**power, count, grid[0]) for power in range(33)} | {min(grid[0], max(1, count // grid[1]))}:
            shapes.append((down * chunks[0], min(grid[1], count // down) * chunks[1]))
    least = min(_rereading(layout, shape) for shape in shapes)
    good = [shape for shape in shapes if _rereading(layout, shape) <= 1.25 * least]
    return min(good, key=lambda shape: abs(math.log(entry * math.prod(shape) / _AMPLE_BYTES)))


def _rereading(layout: Layout, shape: tuple[int, int]) -> float:
    axes = layout.rows, layout.columns
    return math.prod(
        1 if size >= axis.length else 1 + axis.widest / size for axis, size in zip(axes, shape, strict=True)
    )
