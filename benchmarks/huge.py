"""Two matrices of a million by a million, each in a process of its own, checked on entries chosen independently."""

from __future__ import annotations

import asyncio
import json
import sys
import time
from typing import Any

import numpy as np
import zarr

from storage_adapters import Matrix, from_function, open_matrix
from superfast_lra import approximate
from superfast_lra._planted import Planted

from .common import Mode, size_text
from .contestant import peak_memory
from .race import timed

_CHUNK, _CHECKS = 500, 200


class GeneratedStore(zarr.storage.WrapperStore):  # type: ignore[type-arg]
    """Holds metadata only, and makes each uncompressed chunk when it is asked for."""

    matrix: Planted

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        if not key.startswith("c/"):
            return await super().get(key, prototype, byte_range)
        rows, columns = (slice(int(part) * _CHUNK, (int(part) + 1) * _CHUNK) for part in key.split("/")[1:])
        return prototype.buffer.from_bytes((await asyncio.to_thread(self.matrix.block, rows, columns)).tobytes())

    async def getsize(self, key: str) -> int:
        return 4 * _CHUNK**2


def generated_zarr(side: int) -> Matrix:
    empty = zarr.create_array({}, shape=(side, side), chunks=(_CHUNK, _CHUNK), dtype="f4", compressors=None)
    store = GeneratedStore(empty.store)
    store.matrix = Planted(side, side)
    return open_matrix(store)


def kernel(side: int) -> Matrix:
    """A Gaussian kernel between two clouds of points in the unit square."""
    x, y = (np.random.default_rng(seed).random((side, 2)) @ [1, 1j] for seed in (1, 2))

    def block(rows: Any, columns: Any) -> Any:
        return np.exp(-2 * ((x[rows, None].real - y[columns].real) ** 2 + (x[rows, None].imag - y[columns].imag) ** 2))

    return from_function(block, (side, side))


def measure(name: str, side: int) -> list[object]:
    matrix, rank = (kernel(side), 20) if name == "kernel" else (generated_zarr(side), 10)
    began = time.perf_counter()
    result = approximate(matrix, rank, memory="3.4GB" if name == "zarr" else "3.9GB", method="sample")
    seconds, memory, sums = time.perf_counter() - began, peak_memory(), np.zeros(2)
    for i, j in np.random.default_rng(99).integers(side // _CHUNK, size=(_CHECKS, 2)) * _CHUNK:
        values = matrix[i : i + _CHUNK, j : j + _CHUNK]
        sums += (
            np.linalg.norm([values - result.block(slice(i, i + _CHUNK), slice(j, j + _CHUNK)), values], axis=(1, 2))
            ** 2
        )
    error = result.error
    return [
        f"{name}, {side:,} x {side:,}",
        rank,
        f"{seconds:.0f} s",
        f"{result.access.bytes / result.stored_bytes:.3%}",
        size_text(memory),
        f"{error.relative:.4g} ({error.low:.4g} to {error.high:.4g})",
        f"{np.sqrt(sums[0] / sums[1]):.4g}",
        "yes" if result.converged else "no",
    ]


def main(mode: Mode) -> None:
    side = 50_000 if mode.quick else 1_000_000
    rows = [json.loads(timed(["-m", __name__, name, str(side)], "")[1]) for name in ("zarr", "kernel")]
    header = [
        "matrix",
        "rank",
        "time",
        "reads",
        "peak memory",
        "estimated error",
        f"error on {_CHECKS} random blocks",
        "converged",
    ]
    mode.publish("benchmarks.md", "huge", header, rows)


if __name__ == "__main__":
    print(json.dumps(measure(sys.argv[1], int(sys.argv[2]))))
