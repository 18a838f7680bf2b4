"""Dense methods on Dask that read everything, through the same counted adapters. Needs the `dask` extra.

They run on Dask's threaded scheduler, and take a matrix with no missing values.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from storage_adapters import Access
from storage_adapters._internal import Array, CountedSource, assemble, dense, require, size_of

from ._api.sources import opened
from ._checks import whole_number
from ._linalg.long_factors import fix_signs
from ._linalg.tall import energy, product_svd, wide
from ._matrix.gaps import first_in
from ._matrix.lines import not_finite
from ._matrix.recipe import working_type

__all__ = ["Factors", "exact_als", "exact_residual", "randomized_svd", "tall_skinny_svd"]

_BLOCK_ENTRIES = 2**24


class Factors(NamedTuple):
    """source − mean ≈ U diag(s) Vt."""

    U: Array
    s: Array
    Vt: Array
    mean: Array | None
    access: Access


class _Problem:
    """The source as a dask array in storage order, in blocks of whole chunks."""

    def __init__(self, source: Any, dataset: str | None, center: bool = False, *, long_side: bool = False) -> None:
        self.da = require("dask.array", "dask", "a dense baseline")
        self._source = opened(source, dataset)
        self.counted = self._source.counted
        self.axes = self.counted.layout.rows, self.counted.layout.columns
        (m, n), dtype = self.counted.layout.shape, working_type(self.counted.dtype, self.counted.layout)
        width = (n if m >= n else max(m, _BLOCK_ENTRIES // m)) if long_side else max(4096, _BLOCK_ENTRIES // m)
        across = self.axes[1].group(self.axes[1].whole, width)
        height = m if long_side and m < n else max(_BLOCK_ENTRIES // size_of(across[0]), n * long_side)
        chunks = tuple(tuple(map(size_of, parts)) for parts in (self.axes[0].group(self.axes[0].whole, height), across))
        counted = self.counted

        def read(block_info: Any) -> Array:
            return _read(counted, *(slice(*span) for span in block_info[None]["array-location"])).astype(
                dtype, copy=False
            )

        self.array = self.da.map_blocks(read, chunks=chunks, meta=np.empty((0, 0), dtype), name=f"read-{id(self)}")
        self.mean = self.compute(self.array.mean(axis=0, dtype=np.result_type(dtype, "f8")))[0] if center else None
        if self.mean is not None:
            self.array = self.array - self.mean.astype(dtype)

    def compute(self, *values: Any) -> Any:
        return self.da.compute(*values, scheduler="threads")

    def rank(self, rank: int) -> int:
        return whole_number("rank", rank, 1, min(self.array.shape))

    def factors(self, left: Array, s: Array, right: Array) -> Factors:
        left, right = self.axes[0].restore(np.array(left)), self.axes[1].restore(np.array(right))
        fix_signs(left, right)
        mean = None if self.mean is None else self.axes[1].restore(self.mean)
        return Factors(left, s, right.T, mean, self._source.access)


def _read(counted: CountedSource, rows: slice, columns: slice) -> Array:
    block = dense(assemble(counted, rows, columns, threads=1))
    if not np.isfinite(block).all():
        row, column = first_in(~np.isfinite(block), (rows, columns))
        value = block[row - rows.start, column - columns.start]
        raise not_finite(
            counted.layout.rows.identify(slice(row, row + 1))[0],
            counted.layout.columns.identify(slice(column, column + 1))[0],
            value,
        )
    return block


def randomized_svd(
    source: Any,
    rank: int,
    *,
    power_iterations: int = 0,
    center: bool = False,
    seed: int = 0,
    dataset: str | None = None,
) -> Factors:
    """dask's `svd_compressed` in its out-of-core form: 2 + 2 × `power_iterations` passes, and one more to centre."""
    problem = _Problem(source, dataset, center)
    if problem.array.dtype.kind == "c":
        raise ValueError("dask's randomized SVD is for real matrices; use exact_als for this complex one")
    import dask

    rank, iterations = problem.rank(rank), whole_number("power_iterations", power_iterations, 0)
    with dask.config.set(scheduler="threads"):
        parts = problem.da.linalg.svd_compressed(
            problem.array, rank, n_power_iter=iterations, iterator="QR", compute=True, seed=seed
        )
    left, s, right = problem.compute(*parts)
    return problem.factors(left, s, right.T)


def tall_skinny_svd(source: Any, rank: int, *, center: bool = False, dataset: str | None = None) -> Factors:
    """The exact SVD by tall-and-skinny QR, in two passes. Memory grows with the square of the shorter side."""
    problem = _Problem(source, dataset, center, long_side=True)
    rank, is_wide = problem.rank(rank), problem.array.shape[0] < problem.array.shape[1]
    tall = problem.array.T if is_wide else problem.array
    [triangle] = problem.compute(problem.da.linalg.tsqr(tall)[1])
    basis = np.linalg.svd(triangle, full_matrices=False)[2][:rank].T
    left, s, right = product_svd(problem.compute(tall @ basis.conj())[0], basis)
    return problem.factors(right, s, left) if is_wide else problem.factors(left, s, right)


def exact_als(
    source: Any, rank: int, *, steps: int = 5, center: bool = False, seed: int = 0, dataset: str | None = None
) -> Factors:
    """The paper's Algorithm 3.1 from a random start: two passes for each step."""
    problem = _Problem(source, dataset, center)
    left = (
        np.random.default_rng(seed)
        .standard_normal((problem.array.shape[0], problem.rank(rank)))
        .astype(problem.array.dtype)
    )
    for _ in range(whole_number("steps", steps, 1)):
        right = np.linalg.qr(problem.compute(problem.array.T @ np.linalg.qr(left)[0].conj())[0])[0]
        [left] = problem.compute(problem.array @ right.conj())
    return problem.factors(*product_svd(left, right))


def exact_residual(source: Any, factors: Any, *, dataset: str | None = None) -> float:
    """‖M − U diag(s) Vt‖ / ‖M‖ in double precision, by one pass, where M = source − mean.

    `factors` is anything with `U`, `s`, `Vt` and `mean`, such as `Factors` or an unscaled `Result`.
    """
    if (
        factors.U is None
        or factors.Vt is None
        or any(getattr(factors, n, None) is not None for n in ("scale", "weights"))
    ):
        raise ValueError(
            "exact_residual needs both factors of an unscaled, unweighted matrix; use verify for this result"
        )
    problem = _Problem(source, dataset)
    if (len(factors.U), factors.Vt.shape[1]) != problem.array.shape:
        raise ValueError(f"the factors do not fit a source of shape {problem.array.shape}")
    left, right = problem.axes[0].arrange(wide(factors.U) * factors.s), problem.axes[1].arrange(wide(factors.Vt).T)
    mean = np.zeros(len(right)) if factors.mean is None else problem.axes[1].arrange(factors.mean)

    def energies(block: Array, block_info: Any) -> Array:
        rows, columns = (slice(*span) for span in block_info[0]["array-location"])
        centred = block - wide(mean[columns])
        return np.array([[energy(centred - left[rows] @ right[columns].T) + 1j * energy(centred)]])

    [sums] = problem.compute(
        problem.array.map_blocks(
            energies, chunks=(1, 1), meta=np.empty((0, 0), complex), name=f"residual-{id(problem)}"
        ).sum()
    )
    return math.sqrt(sums.real / sums.imag) if sums.imag else 0.0
