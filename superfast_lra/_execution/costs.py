"""Rough rates, by which solvers are compared before anything is read. Only their ratios matter."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from storage_adapters._internal import Layout

from .._linalg.loops import LOOPS

# For a second, on two cores of a current processor.
_BYTES = {"disk": 1e9, "remote": 1e8, "function": 1e9, "memory": math.inf}
_ENTRIES, _NONZEROS = 1e9, 1.5e8  # decoded, checked and centred
_SINGLE_FLOPS, _SPARSE_FLOPS, _EIGENVALUE_FLOPS = 1.2e11, 4e9, 1.2e10
_COMPILED_SPEEDUP = 3


class Cost(NamedTuple):
    """How many times over the store is read, and the seconds of arithmetic."""

    reads: float
    arithmetic: float

    def seconds(self, layout: Layout) -> float:
        preparing = math.prod(layout.shape) / _ENTRIES if layout.nonzeros is None else layout.nonzeros / _NONZEROS
        return self.reads * (layout.stored_bytes / _BYTES[layout.medium] + preparing) + self.arithmetic


def dense_seconds(operations: float, dtype: np.dtype[Any]) -> float:
    return operations / _SINGLE_FLOPS * dtype.itemsize / 4 * (2 if dtype.kind == "c" else 1)


def sparse_seconds(operations: float) -> float:
    return operations / _SPARSE_FLOPS / (_COMPILED_SPEEDUP if LOOPS else 1)


def eigenvalue_seconds(size: int) -> float:
    return 4 / 3 * size**3 / _EIGENVALUE_FLOPS
