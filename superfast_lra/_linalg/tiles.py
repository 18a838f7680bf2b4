"""Dense products that a processor with AVX-512 does faster than BLAS. Elsewhere NumPy does them."""

from __future__ import annotations

from functools import cache

import numpy as np

from storage_adapters._internal import Array, pitch_of

from .loops import LOOPS

_WIDEST_THIN, _LEAST_ENTRIES = 80, 2**13
_PACKED_TERMS = 1024  # TERMS in tiles.c


@cache
def _processor_has(name: str) -> bool:
    return bool(LOOPS(f"has_{name}"))


def has_byte_gram() -> bool:
    return bool(LOOPS) and _processor_has("byte_gram")


def thin_product(a: Array, b: Array, out: Array | None = None, *, add: bool = False) -> Array:
    """a b, into `out` or added to it."""
    out = np.empty((len(a), b.shape[1]), np.result_type(a, b)) if out is None else out
    is_worth_it = a.dtype == b.dtype == out.dtype == "f4" and b.shape[1] <= _WIDEST_THIN and a.size >= _LEAST_ENTRIES
    if is_worth_it and LOOPS and _processor_has("thin_product") and len(b) == a.shape[1]:
        by_column = pitch_of(a) is None
        b = b if pitch_of(b) is not None else np.ascontiguousarray(b)
        pitches = pitch_of(a.T if by_column else a), pitch_of(b), pitch_of(out)
        if None not in pitches:
            LOOPS("thin_product", a, *a.shape, pitches[0], by_column, b, pitches[1], out, pitches[2], b.shape[1], add)
            return out
    return np.add(out, a @ b, out=out) if add else np.matmul(a, b, out=out)


def add_upper_byte_gram(values: Array, gram: Array) -> None:
    """Adds the upper triangle of valuesᵀ values, exactly. What lies below the diagonal is left meaningless."""
    if not (has_byte_gram() and values.dtype == "u1" and gram.dtype == "f8" and gram.flags.c_contiguous):
        gram += (floats := values.astype("f8")).T @ floats
        return
    panels = np.zeros(-(-len(gram) // 48) * 48 * _PACKED_TERMS + 64, "u1")
    LOOPS(
        "add_byte_gram",
        values,
        *values.shape,
        *values.strides,
        panels[-panels.ctypes.data % 64 :],
        np.empty(len(gram)),
        gram,
    )


def weighted_byte_sums(values: Array, weights: Array) -> Array:
    """valuesᵀ weights, in double precision."""
    if not (has_byte_gram() and values.dtype == "u1"):
        return np.asarray(values.T @ weights.astype("f8"))
    sums = np.zeros(values.shape[1])
    LOOPS("weigh_bytes", values, *values.shape, *values.strides, np.ascontiguousarray(weights, "f8"), sums)
    return sums
