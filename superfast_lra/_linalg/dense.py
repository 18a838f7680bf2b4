"""Widening, centring and counting dense blocks, each in one sweep: compiled where it can be, and else in NumPy."""

from __future__ import annotations

from typing import Any

import numpy as np

from storage_adapters._internal import Array, for_a_loop, pitch_of

from .loops import LOOPS
from .tall import energy

_GROUP = 32
_COMPILED_TYPES = {np.dtype(name): name for name in ("uint8", "int8", "uint16", "int16", "float32")}


def _as_lines(values: Array) -> tuple[Array, int, int, int, bool] | None:
    """The first arguments of a compiled loop, if there is one for this block."""
    if not (LOOPS and values.dtype in _COMPILED_TYPES and 0 < max(values.shape) < 2**30):
        return None
    by_line = abs(values.strides[0]) < abs(values.strides[1]) and len(values) > 1
    lines = values.T if by_line else values
    pitch = pitch_of(lines)
    return None if pitch is None else (lines, lines.shape[0], lines.shape[1], pitch, by_line)


def _empty_like(values: Array, by_line: bool) -> Array:
    return np.empty(values.shape, "f4", "F" if by_line else "C")


def _by_column(vector: Array | None, otherwise: float, values: Array) -> Array:
    return np.full(values.shape[1], otherwise, "f4") if vector is None else for_a_loop(vector, "f4")


def column_totals(values: Array) -> Array:
    """In double precision."""
    if (lines := _as_lines(values)) is None:
        return _summed_in_groups(values)
    sums = np.zeros(values.shape[1])
    LOOPS(f"add_columns_{_COMPILED_TYPES[values.dtype]}", *lines, sums)
    return sums


def _summed_in_groups(values: Array) -> Array:
    """NumPy adds one row after another, and so loses digits of a large mean that is stored in double precision."""
    dtype, whole = np.result_type(values.dtype, "f8"), len(values) // _GROUP * _GROUP
    if whole < 2 * _GROUP or not values.flags.c_contiguous:
        return np.asarray(values.sum(axis=0, dtype=dtype))
    groups = values[:whole].reshape(-1, _GROUP, values.shape[1]).sum(axis=1, dtype=dtype)
    return np.asarray(_summed_in_groups(groups) + values[whole:].sum(axis=0, dtype=dtype))


def standardised(raw: Array, shift: Array | None, gain: Array | None, dtype: Any) -> tuple[Array, float]:
    """(raw − shift) × gain, by column, as a new array of this type; and its energy."""
    if dtype == "f4" and (lines := _as_lines(raw)) is not None:
        values, vectors = _empty_like(raw, lines[-1]), (_by_column(shift, 0, raw), _by_column(gain, 1, raw))
        return values, LOOPS(f"standardise_{_COMPILED_TYPES[raw.dtype]}", *lines, *vectors, values)
    with np.errstate(over="ignore", invalid="ignore"):
        values = raw.astype(dtype) if shift is None else np.subtract(raw, shift, dtype=dtype)
        if gain is not None:
            values *= gain
    return values, energy(values)


def logarithms(values: Array, dtype: Any) -> Array:
    """log(1 + x) of values that are not negative. Without AVX-512, NumPy takes them one at a time."""
    if not (LOOPS and dtype == "f4"):
        return np.asarray(np.log1p(values, dtype=dtype))
    if values.flags.f_contiguous and not values.flags.c_contiguous:
        return logarithms(values.T, dtype).T
    out = np.empty(values.shape, dtype)
    LOOPS("logarithms", for_a_loop(values, dtype), values.size, out)
    return out


def not_calls(values: Array) -> Array:
    return np.asarray((values != 0) & (values != 1) & (values != 2) & (values == values))


def call_counts(values: Array) -> tuple[Array, bool]:
    """Two rows: each column's count of calls, and of alleles. And whether all values are calls or NaN."""
    if values.dtype == "f4" and (lines := _as_lines(values)) is not None:
        counts = np.zeros((2, values.shape[1]))
        return counts, not LOOPS("count_calls", *lines, counts[0], counts[1])
    ones, twos, known = (np.count_nonzero(marks, axis=0) for marks in (values == 1, values == 2, values == values))
    return np.array([known, ones + 2 * twos], float), not not_calls(values).any()


def standardised_calls(values: Array, mean: Array, gain: Array) -> tuple[Array, bool]:
    """(values − mean) × gain, by column, with 0 for NaN. And whether all values are calls or NaN."""
    if values.dtype == mean.dtype == "f4" and (lines := _as_lines(values)) is not None:
        out, vectors = _empty_like(values, lines[-1]), (_by_column(mean, 0, values), _by_column(gain, 1, values))
        return out, not LOOPS("standardise_calls", *lines, *vectors, out)
    out = values - mean
    out *= gain
    out[np.isnan(out)] = 0
    return out, not not_calls(values).any()
