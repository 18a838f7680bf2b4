"""A coarse picture of where a matrix was read: for each cell of a grid, how many times over its chunks were fetched."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from storage_adapters._internal import Array, Axis, Index, Layout, Rectangle, size_of

from .._solvers.state import Coverage

_CELLS = 96


def _coverage(axis: Axis, index: Index) -> Array:
    """The share of each cell's strips that a selection touches."""
    if isinstance(index, slice) and size_of(index) == axis.length:
        return np.ones(min(_CELLS, axis.count))
    return _share_of_cells(axis, axis.strips_of(index))


def _share_of_cells(axis: Axis, strips: Array) -> Array:
    cells = min(_CELLS, axis.count)
    sizes = np.diff(-(-np.arange(cells + 1) * axis.count // cells))
    return np.bincount(strips * cells // axis.count, minlength=cells) / sizes


def read_map(layout: Layout, rectangles: Iterable[Rectangle]) -> Array:
    counts = np.zeros((min(_CELLS, layout.rows.count), min(_CELLS, layout.columns.count)))
    for rows, columns in rectangles:
        counts += np.outer(_coverage(layout.rows, rows), _coverage(layout.columns, columns))
    return counts


def coverage_map(layout: Layout, coverage: Coverage) -> Array:
    spots = [(np.sort(coverage.spots[0]), np.sort(coverage.spots[1]))] if coverage.spots else []
    counts = coverage.passes + read_map(layout, spots)
    for side, strips in coverage.strips:
        counts += np.expand_dims(_share_of_cells(layout.axis(side), strips), 1 - side)
    return counts
