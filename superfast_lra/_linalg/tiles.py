"""Dense products that a processor with AVX2 or AVX-512 does faster than BLAS. Elsewhere NumPy does them."""

from __future__ import annotations

from functools import cache

import numpy as np

from storage_adapters._internal import Array, for_a_loop, pitch_of

from .loops import LOOPS

_WIDEST_THIN, _LEAST_ENTRIES = 128, 2**13
_PACKED_BYTES = 2048  # for each column: enough for either kernel
INSTRUCTION_SETS = ("avx512", "avx2")


@cache
def _first_at_hand(name: str, sets: tuple[str, ...]) -> str | None:
    return next((own for own in sets if LOOPS(f"has_{name}_{own}")), None)


def instructions_for(name: str) -> str | None:
    """The best set with which this processor can run that kernel."""
    return _first_at_hand(name, INSTRUCTION_SETS) if LOOPS else None


def has_byte_gram() -> bool:
    return instructions_for("byte_gram") is not None


def byte_speedup() -> float:
    """Of the Gram matrix of bytes, over that of floats."""
    return {"avx512": 3, "avx2": 1.6, None: 1}[instructions_for("byte_gram")]


def thin_product(a: Array, b: Array, out: Array | None = None, *, add: bool = False) -> Array:
    """a b, into `out` or added to it."""
    out = np.empty((len(a), b.shape[1]), np.result_type(a, b)) if out is None else out
    is_worth_it = a.dtype == b.dtype == out.dtype == "f4" and b.shape[1] <= _WIDEST_THIN and a.size >= _LEAST_ENTRIES
    if is_worth_it and (own := instructions_for("thin_product")) and len(b) == a.shape[1]:
        by_column = pitch_of(a) is None
        b = b if pitch_of(b) is not None else for_a_loop(b)
        pitches = pitch_of(a.T if by_column else a), pitch_of(b), pitch_of(out)
        if None not in pitches:
            operands = a, *a.shape, pitches[0], by_column, b, pitches[1], out, pitches[2]
            LOOPS(f"thin_product_{own}", *operands, b.shape[1], add)
            return out
    return np.add(out, a @ b, out=out) if add else np.matmul(a, b, out=out)


def add_upper_byte_gram(values: Array, gram: Array) -> None:
    """Adds the upper triangle of valuesᵀ values, exactly. What lies below the diagonal is left meaningless."""
    if not (has_byte_gram() and values.dtype == "u1" and gram.dtype == "f8" and gram.flags.c_contiguous):
        gram += (floats := values.astype("f8")).T @ floats
        return
    panels = np.zeros(-(-len(gram) // 48) * 48 * _PACKED_BYTES + 64, "u1")
    LOOPS(
        f"add_byte_gram_{instructions_for('byte_gram')}",
        values,
        *values.shape,
        *values.strides,
        panels[-panels.ctypes.data % 64 :],
        np.empty(len(gram)),
        gram,
    )


def weighted_byte_sums(values: Array, weights: Array) -> Array:
    """valuesᵀ weights, in double precision."""
    if not (LOOPS and values.dtype == "u1"):
        return np.asarray(values.T @ weights.astype("f8"))
    sums = np.zeros(values.shape[1])
    LOOPS("weigh_bytes", values, *values.shape, *values.strides, for_a_loop(weights, "f8"), sums)
    return sums
