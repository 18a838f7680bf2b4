"""Work on single entries of blocks as the source gives them, dense or SciPy sparse, in which NaN marks a gap."""

from __future__ import annotations

from typing import Any

import numpy as np

from storage_adapters._internal import Array, compressed

from .._linalg.moments import column_means


def values_of(block: Any) -> Array:
    """Of a sparse block, only those that are stored."""
    return block if isinstance(block, np.ndarray) else block.data


def with_values(block: Any, values: Array) -> Any:
    if isinstance(block, np.ndarray):
        return values
    return block if values is block.data else compressed(type(block), values, block.indices, block.indptr, block.shape)


def spread_over(block: Any, by_line: Array, side: int) -> Array:
    """A number for each row (side 0) or column, in a shape that goes with `values_of`."""
    if isinstance(block, np.ndarray):
        return by_line if side else by_line[:, None]
    is_major = (block.format == "csr") == (side == 0)
    return np.repeat(by_line, np.diff(block.indptr)) if is_major else by_line[block.indices]


def line_sums(block: Any, values: Array, side: int) -> Array:
    """For each row (side 0) or column, in double precision, of real numbers that go with `values_of`."""
    if isinstance(block, np.ndarray):
        sums = values.sum(axis=1 - side, dtype="f8")
    else:
        sums = with_values(block, values.astype("f8", copy=False)).sum(axis=1 - side)
    if np.isnan(sums).any() and (gaps := np.isnan(values)).any():
        return line_sums(block, np.where(gaps, 0, values), side)
    return np.asarray(sums)


def row_totals(block: Any) -> Array:
    return line_sums(block, values_of(block), 0)


def row_squares(block: Any) -> Array:
    return line_sums(block, np.square(abs(values_of(block).astype(np.result_type(block.dtype, "f8")))), 0)


def scaled(block: Any, factors: Array, side: int, dtype: np.dtype[Any]) -> Any:
    return with_values(
        block, np.multiply(values_of(block), spread_over(block, factors.astype(dtype), side), dtype=dtype)
    )


def reciprocal(sizes: Array, numerator: float = 1.0) -> Array:
    """A row of size 0 stays 0."""
    return np.asarray(np.divide(numerator, sizes, out=np.ones(len(sizes)), where=sizes > 0))


def column_sums(block: Any) -> Array:
    """Four rows: the count of values, their sum, the sum of their squares, and the count of those that are not 0."""
    values = values_of(block).astype("f8", copy=False)
    gaps = line_sums(block, np.isnan(values), 1) if np.isnan(values).any() else np.zeros(block.shape[1])
    return np.array([block.shape[0] - gaps, *(line_sums(block, x, 1) for x in (values, values**2, abs(values) > 0))])


def pilot_mean(block: Any) -> tuple[Array, Array]:
    """A shift for each column that takes away most of a large mean, and whether the column has any values.

    A sparse column with a zero varies about as much as its mean is large, and is left sparse.
    """
    if not isinstance(block, np.ndarray):
        finite = np.isfinite(block.data)
        counts, gaps = line_sums(block, finite, 1), line_sums(block, ~finite, 1)
        values = np.where(finite, block.data, 0).astype(np.result_type(block.dtype, "f8"))
        means = np.asarray(with_values(block, values / block.shape[0]).sum(axis=0)).ravel()
        is_full = (counts + gaps == block.shape[0]) & (counts > 0)
        return np.where(is_full, means * block.shape[0] / np.maximum(counts, 1), 0), gaps < block.shape[0]
    with np.errstate(over="ignore", invalid="ignore"):
        means = column_means(block, np.full(block.shape[1], len(block)))
        doubtful = np.flatnonzero(~np.isfinite(means))
        finite = np.isfinite(block[:, doubtful])
        counts = np.maximum(finite.sum(axis=0), 1)
        means[doubtful] = (np.where(finite, block[:, doubtful], 0) / counts).sum(axis=0)
    has_values = np.ones(len(means), bool)
    has_values[doubtful] = finite.any(axis=0)
    return means, has_values


def first_entry(block: Any, marks: Array) -> tuple[int, int]:
    """The row and column of the first value that is marked."""
    if isinstance(block, np.ndarray):
        row, column = np.unravel_index(marks.argmax(), marks.shape)
    else:
        row, column = (lines[marks.argmax()] for lines in block.tocoo().coords)
    return int(row), int(column)
