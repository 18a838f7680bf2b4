"""A coarse picture of where a matrix was read: for each cell of a grid, how many times over its chunks were fetched."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from storage_adapters._internal import Array, Axis, Index, Layout, Rectangle, size_of

from .._solvers.state import Coverage

_CELLS = 96


def _coverage(axis: Axis, index: Index) -> Array:
    """The share of each cell's strips that a selection touches."""
    cells = min(_CELLS, axis.count)
    if isinstance(index, slice) and size_of(index) == axis.length:
        return np.ones(cells)
    sizes = np.diff(-(-np.arange(cells + 1) * axis.count // cells))
    return np.bincount(axis.strips_of(index) * cells // axis.count, minlength=cells) / sizes


def read_map(layout: Layout, rectangles: Iterable[Rectangle]) -> Array:
    counts = np.zeros((min(_CELLS, layout.rows.count), min(_CELLS, layout.columns.count)))
    for rows, columns in rectangles:
        counts += np.outer(_coverage(layout.rows, rows), _coverage(layout.columns, columns))
    return counts


def coverage_map(layout: Layout, coverage: Coverage) -> Array:
    rectangles = (
        (layout.rows.whole, np.sort(lines)) if side else (np.sort(lines), layout.columns.whole)
        for side, lines in coverage.lines
    )
    spots = [(np.sort(coverage.spots[0]), np.sort(coverage.spots[1]))] if coverage.spots else []
    return coverage.passes + read_map(layout, spots) + read_map(layout, rectangles)
