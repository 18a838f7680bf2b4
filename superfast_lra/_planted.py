"""A synthetic matrix of any size for the demo, the scaling audit and the benchmarks."""

from __future__ import annotations

import os
from typing import Any

import numpy as np

from storage_adapters._internal import Array

from ._atomic import uninterrupted


class Planted:
    """Sixty components of strength 1/k under Gaussian noise, in float32. The best rank-10 error is about 0.31."""

    def __init__(self, m: int, n: int, seed: int = 0) -> None:
        rng = np.random.default_rng(seed)
        self.shape, self._seed = (m, n), seed
        self.left = rng.standard_normal((m, 60), np.float32) / np.arange(1, 61, dtype=np.float32)
        self.right = rng.standard_normal((n, 60), np.float32)

    def block(self, rows: slice, columns: slice) -> Array:
        """The noise is tied to the block's corner, so ask for each part of the matrix in one way only."""
        values = self.left[rows] @ self.right[columns].T
        noise = np.random.default_rng([self._seed, rows.start, columns.start]).standard_normal(values.shape, np.float32)
        return np.asarray(values + np.float32(0.3) * noise)

    def fill(self, target: Any, band: int) -> None:
        for top in range(0, self.shape[0], band):
            with uninterrupted():
                target[top : top + band] = self.block(slice(top, top + band), slice(0, self.shape[1]))

    def write_zarr(self, path: str | os.PathLike[str], chunks: tuple[int, int]) -> str:
        import zarr

        self.fill(zarr.create_array(os.fspath(path), shape=self.shape, chunks=chunks, dtype="f4"), chunks[0])
        return os.fspath(path)
