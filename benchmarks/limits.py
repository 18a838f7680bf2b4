"""The least time that this machine allows a run: its imports, and then the longer of its reading and its arithmetic."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from threadpoolctl import threadpool_limits

from storage_adapters._internal import evict, usable_cores
from superfast_lra._linalg.sparse import add_products, add_upper_gram
from superfast_lra._linalg.tiles import add_upper_byte_gram, has_byte_gram, thin_product
from superfast_lra._solvers.gram.solver import GramSolver
from superfast_lra._solvers.other_factor import OtherFactorSolver

from .race import median_run

_TRIES = 5


class Limit(NamedTuple):
    imports: float
    reading: float
    arithmetic: float

    @property
    def seconds(self) -> float:
        return self.imports + max(self.reading, self.arithmetic)


def _seconds_for_each(work: Callable[[], object]) -> float:
    """Of a call, when every core makes them for half a second. The best try counts, since others share the machine."""

    def rate(_: int) -> float:
        began, calls = time.perf_counter(), 0
        while time.perf_counter() - began < 0.5:
            work()
            calls += 1
        return calls / (time.perf_counter() - began)

    with threadpool_limits(1), ThreadPoolExecutor(usable_cores()) as pool:
        return 1 / max(sum(pool.map(rate, range(usable_cores()))) for _ in range(_TRIES))


def dense_product_seconds(entries: int, width: int) -> float:
    """By a basis of this width, at the rate of a block that stays in cache."""
    block, basis = np.ones((256, 512), "f4"), np.ones((512, width), "f4")
    return entries / block.size * _seconds_for_each(lambda: thin_product(block, basis))


def _dense_gram_seconds(shape: tuple[int, int], of_bytes: bool) -> float:
    block = np.ones((4096, min(shape)), "u1" if of_bytes and has_byte_gram() else "f4")
    if block.dtype == "u1":
        each = _seconds_for_each(lambda: add_upper_byte_gram(block, np.zeros((min(shape),) * 2)))
    else:
        each = _seconds_for_each(lambda: block.T @ block)
    return max(shape) / len(block) * each


def _sparse_product_seconds(matrix: Any, width: int) -> float:
    """The basis is too large for the cache, so the rate is that of this very pattern."""
    block = matrix[:: max(1, matrix.nnz // 2**21)]
    basis, out = np.ones((block.shape[1], width), block.dtype), np.zeros((block.shape[0], width), block.dtype)
    return matrix.nnz / block.nnz * _seconds_for_each(lambda: add_products(block, basis, out, None))


def _sparse_gram_seconds(matrix: Any) -> float:
    block = matrix[:: max(1, matrix.nnz // 2**21)].astype("f8")
    return matrix.nnz / block.nnz * _seconds_for_each(lambda: add_upper_gram(block, np.zeros((block.shape[1],) * 2)))


def arithmetic_seconds(matrix: Any, rank: int, solvers: Sequence[str]) -> float:
    """The products with M alone. Of a dense `matrix` only the shape and type matter."""
    is_sparse, seconds = scipy.sparse.issparse(matrix), 0.0
    for solver in set(solvers):
        if solver == GramSolver.name:
            once = (
                _sparse_gram_seconds(matrix) if is_sparse else _dense_gram_seconds(matrix.shape, matrix.dtype == "u1")
            )
        elif is_sparse:
            once = _sparse_product_seconds(matrix, rank if solver == OtherFactorSolver.name else 3 * rank + 20)
        elif solver == OtherFactorSolver.name:
            once = dense_product_seconds(matrix.size, rank)
        else:
            once = 2 * dense_product_seconds(matrix.size, 2 * rank + 12)
        seconds += solvers.count(solver) * once
    return seconds


def _read_through(store: str) -> float:
    began, buffer = time.perf_counter(), bytearray(2**22)
    with open(store, "rb", buffering=0) as file:
        while file.readinto(buffer):
            pass
    return time.perf_counter() - began


def limit_of(store: str, matrix: Any, rank: int, facts: dict[str, Any]) -> Limit:
    """The first read is from the disk, and later ones from the page cache on every core."""
    evict(store)
    reading = _read_through(store) + max(0, facts["share"] - 1) * _read_through(store) / usable_cores()
    imports = median_run(["-c", "from superfast_lra import pca"], "")[0]
    return Limit(imports, reading, arithmetic_seconds(matrix, rank, facts["solvers"]))
