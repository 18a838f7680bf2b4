"""Means and spreads of columns, merged block by block without cancellation."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from storage_adapters._internal import Array, Index

from .tall import epsilon, row_energies


@dataclass
class Moments:
    count: Array
    mean: Array
    scatter: Array  # norms of the deviations from the mean, not squared, which could overflow
    with_scatter: bool = False

    @classmethod
    def empty(cls, n: int, dtype: Any) -> Moments:
        return cls(np.zeros(n), np.zeros(n, np.result_type(dtype, "f8")), np.zeros(n))

    @classmethod
    def of_dense(cls, values: Array, missing: Array | None, spread: bool) -> Moments:
        """`values` is zero where `missing`."""
        count = np.full(values.shape[1], float(len(values))) - (0 if missing is None else missing.sum(axis=0))
        mean = values.sum(axis=0, dtype=np.result_type(values.dtype, "f8")) / np.maximum(count, 1)
        scatter = np.zeros(len(mean))
        step = max(1, 2**17 // len(mean))
        for top in range(0, len(values), step) if spread else ():
            deviations = values[top : top + step] - mean
            if missing is not None:
                deviations[missing[top : top + step]] = 0
            size = abs(deviations).max(axis=0) + 1e-300 if epsilon(values.dtype) < 1e-10 else 1.0
            scatter = np.hypot(scatter, size * np.sqrt(row_energies((deviations / size).T)))
        return cls(count, mean, scatter, spread)

    @classmethod
    def of_sparse(cls, values: Any, spread: bool) -> Moments:
        height, width = values.shape
        mean, squares = values.sum(axis=0) / height, np.zeros(width)
        if spread:
            entries = values.tocoo()
            zeros = height - np.bincount(entries.col, minlength=width)
            squares = (
                np.bincount(entries.col, abs(entries.data - mean[entries.col]) ** 2, width) + zeros * abs(mean) ** 2
            )
        return cls(np.full(width, float(height)), mean, np.sqrt(squares), spread)

    def absorb(self, other: Moments, columns: Index = slice(None)) -> None:
        count = self.count[columns] + other.count
        step, share = other.mean - self.mean[columns], other.count / np.maximum(count, 1)
        if other.with_scatter:
            between = abs(step) * np.sqrt(self.count[columns] * share)
            self.scatter[columns] = np.hypot(np.hypot(self.scatter[columns], other.scatter), between)
        self.mean[columns] += step * share
        self.count[columns] = count

    def spread(self, dtype: Any, constant: float) -> Array:
        """Standard deviations, with `constant` for columns that vary by no more than rounding."""
        deviation = self.scatter / np.sqrt(np.maximum(self.count, 1))
        rounding = max(epsilon(dtype) / 4, 8 * epsilon("f8"))
        return np.where(deviation > rounding * abs(self.mean), deviation, constant)
