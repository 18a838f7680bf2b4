"""Means and spreads of columns, merged block by block without cancellation."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from storage_adapters._internal import Array, Long, by_rows, columns_of

from .dense import column_totals
from .tall import epsilon, row_energies

_DENSE_CLOSENESS, _SPARSE_CLOSENESS = 1e-5, 0.1  # SciPy's sums round more, and its full columns are few


def column_means(values: Array, count: Array, missing: Array | None = None) -> Array:
    """The rounding of a sum would turn a large constant, such as a time stamp, into a component. So that is mended."""
    mean = column_totals(values) / np.maximum(count, 1)
    if values.real.itemsize < 8:  # those add up exactly
        return mean
    first = values[0] if missing is None else values[missing.argmin(axis=0), np.arange(len(mean))]
    if len(large := _dwarfing(mean, first, _DENSE_CLOSENESS)):
        has_value = True if missing is None else ~missing[:, large]
        mean[large] += (values[:, large] - mean[large]).sum(axis=0, where=has_value) / count[large]
    return mean


def _dwarfing(mean: Array, one_value: Array, closeness: float) -> Array:
    """The columns whose mean seems far larger than their deviations."""
    return np.flatnonzero(abs(mean - one_value) < closeness * abs(mean))


@dataclass(frozen=True, eq=False)
class Moments:
    """Of very many columns the vectors may be on disk. `rows` were looked at, whether or not they had values."""

    count: Any
    mean: Any
    scatter: Any  # None, or norms of the deviations from the mean; not squared, which could overflow
    rows: int = 0

    @classmethod
    def of_table(cls, table: Long) -> Moments:
        """The inverse of `as_table`."""
        count, *scatter = (by_rows(np.real, columns_of(table, place)) for place in range(1, table.shape[1]))
        return cls(count, columns_of(table, 0), scatter[0] if scatter else None)

    def of_columns(self, which: slice) -> Moments:
        return Moments(
            self.count[which], self.mean[which], None if self.scatter is None else self.scatter[which], self.rows
        )

    def as_table(self) -> Long:
        """A row for each column."""
        return by_rows(_stacked, self.mean, self.count, *([] if self.scatter is None else [self.scatter]))

    @classmethod
    def side_by_side(cls, parts: Mapping[tuple[int, int], Moments], length: int) -> Moments:
        """The moments of all columns, from those of runs of columns, which may overlap."""
        first = next(iter(parts.values()))
        count, mean = np.zeros(length), np.zeros(length, np.result_type(first.mean, "f8"))
        scatter = None if first.scatter is None else np.zeros(length)
        for (start, stop), part in parts.items():
            run = slice(start, stop)
            both = cls(count[run], mean[run], None if scatter is None else scatter[run]) + part
            count[run], mean[run] = both.count, both.mean
            if scatter is not None:
                scatter[run] = both.scatter
        return cls(count, mean, scatter)

    @classmethod
    def of_dense(cls, values: Array, missing: Array | None, spread: bool) -> Moments:
        """`values` is zero where `missing`."""
        count = np.full(values.shape[1], float(len(values))) - (0 if missing is None else missing.sum(axis=0))
        mean = column_means(values, count, missing)
        if not spread:
            return cls(count, mean, None, len(values))
        scatter, drift = np.zeros(len(mean)), np.zeros_like(mean)
        step = max(1, 2**17 // len(mean))
        for top in range(0, len(values), step):
            deviations = values[top : top + step] - mean
            if missing is not None:
                deviations[missing[top : top + step]] = 0
            size = abs(deviations).max(axis=0) + 1e-300 if epsilon(values.dtype) < 1e-10 else 1.0
            scatter = np.hypot(scatter, size * np.sqrt(row_energies((deviations / size).T)))
            drift += deviations.sum(axis=0)
        return cls._refined(count, mean, scatter, drift, len(values))

    @classmethod
    def _refined(cls, count: Array, mean: Array, scatter: Array, drift: Array, rows: int) -> Moments:
        """`drift` sums the deviations. It is the rounding of the mean, which would pass for a constant's spread."""
        step = drift / np.maximum(count, 1)
        share = np.divide(abs(step) * np.sqrt(count), scatter, out=np.zeros(len(scatter)), where=scatter > 0)
        return cls(count, mean + step, scatter * np.sqrt(np.maximum(1 - share**2, 0)), rows)

    @classmethod
    def of_sparse(cls, values: Any, spread: bool) -> Moments:
        height, width = values.shape
        count, mean = np.full(width, float(height)), values.sum(axis=0) / height
        if len(large := _dwarfing(mean, values[:1].toarray()[0], _SPARSE_CLOSENESS)):
            own = values[:, large].tocoo()
            deviations, zeros = own.data - mean[large][own.col], height - np.bincount(own.col, minlength=len(large))
            drift = -zeros * mean[large]
            np.add.at(drift, own.col, deviations)
            mean[large] += drift / height
        if not spread:
            return cls(count, mean, None, height)
        entries = values.tocoo()
        zeros, deviations = height - np.bincount(entries.col, minlength=width), entries.data - mean[entries.col]
        squares, drift = np.bincount(entries.col, abs(deviations) ** 2, width) + zeros * abs(mean) ** 2, -zeros * mean
        np.add.at(drift, entries.col, deviations)
        return cls._refined(count, mean, np.sqrt(squares), drift, height)

    def __add__(self, other: Moments) -> Moments:
        count = self.count + other.count
        step, share = other.mean - self.mean, other.count / np.maximum(count, 1)
        scatter = None
        if self.scatter is not None and other.scatter is not None:
            scatter = np.hypot(np.hypot(self.scatter, other.scatter), abs(step) * np.sqrt(self.count * share))
        return Moments(count, self.mean + step * share, scatter, self.rows + other.rows)

    def spread(self, dtype: Any, constant: float) -> Any:
        """Standard deviations, with `constant` for columns that vary by no more than rounding."""
        assert self.scatter is not None
        return by_rows(partial(_deviations, dtype, constant), self.count, self.mean, self.scatter)


def _stacked(*vectors: Array) -> Array:
    return np.column_stack(vectors)


def _deviations(dtype: Any, constant: float, count: Array, mean: Array, scatter: Array) -> Array:
    deviation = scatter / np.sqrt(np.maximum(count, 1))
    rounding = max(epsilon(dtype) / 4, 8 * epsilon("f8"))
    return np.where(deviation > rounding * abs(mean), deviation, constant)
