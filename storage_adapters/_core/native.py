"""Calls compiled loops, where they could be built. SUPERFAST_LRA_KERNELS=numpy leaves them unused."""

from __future__ import annotations

import ctypes
import importlib.util
import os
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np


class Loops:
    """Each takes arrays, None and whole numbers, and returns a float. Types and sizes are the caller's to check."""

    def __init__(self, module: str) -> None:
        self._module = module

    @cached_property
    def library(self) -> Any:
        found = None if os.environ.get("SUPERFAST_LRA_KERNELS") == "numpy" else importlib.util.find_spec(self._module)
        with suppress(OSError):
            return ctypes.CDLL(found.origin) if found else None
        return None

    def __bool__(self) -> bool:
        return self.library is not None

    def __call__(self, name: str, *arguments: Any) -> float:
        function = getattr(self.library, name)
        function.restype = ctypes.c_double
        return float(function(*map(_as_c, arguments)))


def _as_c(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return ctypes.c_void_p(value.ctypes.data)
    return None if value is None else ctypes.c_int64(value)


def pitch_of(values: Any) -> int | None:
    """The items from one row to the next, if each row is one run in memory that a loop can take."""
    step, inner = values.strides
    is_plain = values.dtype.isnative and values.flags.aligned and (inner == values.itemsize or values.shape[1] == 1)
    return int(step // values.itemsize) if is_plain and step % values.itemsize == 0 else None


def for_a_loop(values: Any, dtype: Any = None) -> Any:
    """One aligned run in memory, by a copy if need be. `ascontiguousarray` would let a misaligned one pass."""
    plain = np.ascontiguousarray(values, dtype)
    return plain if plain.flags.aligned else plain.copy()


def has_plain_rows(block: Any) -> bool:
    """Whether a loop can take this compressed sparse block."""
    parts = block.data, block.indices, block.indptr
    is_plain = all(part.flags.c_contiguous and part.flags.aligned and part.dtype.isnative for part in parts)
    return is_plain and block.indices.dtype == block.indptr.dtype == np.int32
