"""Factors that stay on disk. They are turned and scaled as they are read, so their files are written only once."""

from __future__ import annotations

from functools import partial

import numpy as np

from storage_adapters._internal import Array, FileArray, Long, LongArray, ScratchFile, by_rows, columns_of

from .folding import joined
from .tall import (
    cholesky,
    copied,
    epsilon,
    for_blocks,
    gaussian,
    inner,
    nearly_orthogonal_svd,
    orthonormalised,
    phases,
    row_blocks,
    svd,
    wide,
)

_NOTHING_BUT_ROUNDING = 64 * epsilon("f8")  # of the largest value
_MOST_WASTE = 1.5
_LARGEST_CONDITION = 1e3  # of columns that their Gram matrix can make orthonormal


def own_columns(x: Long, which: slice) -> Long:
    """Those of an array in memory are copied, so that the rest can be freed."""
    return copied(x[:, which]) if isinstance(x, np.ndarray) else columns_of(x, which)


def split_in_place(x: Array, count: int) -> tuple[Array, Array]:
    """The first so many columns and the others, each in one run of the memory that x lies in.

    The system takes longer to hand out fresh memory than it takes to fill. x may be the first columns of a wider array.
    """
    whole = x if x.flags.c_contiguous else x.base
    is_leading = isinstance(whole, np.ndarray) and whole.flags.c_contiguous and whole.dtype == x.dtype
    if whole is None or not (is_leading and whole.ctypes.data == x.ctypes.data and whole.size <= _MOST_WASTE * x.size):
        return copied(x[:, :count]), copied(x[:, count:])
    others, room = copied(x[:, count:]), whole.reshape(-1)
    first, second = room[: len(x) * count].reshape(len(x), count), room[len(x) * count : x.size].reshape(others.shape)
    for rows in row_blocks(x):
        first[rows] = x[rows, :count]
    second[...] = others
    return first, second


def _side_by_side(*parts: Array) -> Array:
    return np.hstack(parts)


def side_by_side(first: Long, second: Long) -> Long:
    return by_rows(_side_by_side, first, second)


def _times(small: Array, rows: Array) -> Array:
    return (rows @ small).astype(rows.dtype, copy=False)


def times(x: Long, small: Array) -> Long:
    """x @ small, in the type of x."""
    return by_rows(partial(_times, small), x)


def _scaled(factors: Array, rows: Array) -> Array:
    return rows * factors


def scaled_columns(x: Long, factors: Array) -> Long:
    dtype = x.dtype if factors.dtype.kind == "c" else np.finfo(x.dtype).dtype
    return by_rows(partial(_scaled, factors.astype(dtype)), x)


def _blanked(rows: Array, live: Array) -> Array:
    return np.where(live[:, None], rows, np.nan)


def blanked(x: Long, live: Long) -> Long:
    """With NaN at the lines that are not live."""
    return by_rows(_blanked, x, live)


def has_values(rows: Array) -> Array:
    """Of a factor that is `blanked`."""
    return ~np.isnan(rows[:, 0])


def in_memory(x: Long) -> Array:
    if isinstance(x, np.ndarray):
        return x
    whole = np.empty(x.shape, x.dtype)
    for_blocks(lambda rows: np.copyto(whole[rows], x[rows]), x)
    return whole


def fix_signs(left: Long | None, right: Long | None) -> tuple[Long | None, Long | None]:
    """The right factor decides, if there is one. Those in memory are overwritten."""
    if right is not None:
        turn = phases(right)
        return left if left is None else _turned(left, turn), _turned(right, turn.conj())
    return left if left is None else _turned(left, phases(left).conj()), None


def _turned(x: Long, turn: Array) -> Long:
    if isinstance(x, LongArray):
        return scaled_columns(x, turn)
    for_blocks(lambda rows: np.multiply(x[rows], turn, out=x[rows]), x)
    return x


def with_orthonormal_columns(x: LongArray) -> Long:
    """Each stays as close to itself as may be."""
    factor = cholesky(inner(x, x))
    if factor is None or np.linalg.cond(factor) > _LARGEST_CONDITION:  # only few rows can make them so dependent
        return orthonormalised(in_memory(x))
    return times(x, np.linalg.inv(factor))


def long_svd(x: FileArray, live: Long, rng: np.random.Generator) -> tuple[Long, Array, Array]:
    """(L, s, R) of a matrix with few columns. L is 0 at the lines that are not `live`, as x is."""
    if found := nearly_orthogonal_svd(x):
        return times(x, found[0].astype(x.dtype)), *found[1:]
    triangle = np.zeros((x.shape[1],) * 2)
    for rows in row_blocks(x):
        triangle = joined(triangle, wide(x[rows]))
    _, s, right = svd(triangle)
    known = int((s > _NOTHING_BUT_ROUNDING * s[0]).sum())
    # Weak directions are differences of strong ones. They are written out, so that every reading rounds them alike.
    left = FileArray.zeros(x.shape, x.dtype, ScratchFile(x.file.folder))
    for rows in row_blocks(x):
        fresh = gaussian(rng, (rows.stop - rows.start, len(s) - known), "f8") * live[rows][:, None]
        left[rows] = np.hstack([x[rows] @ (right[:, :known].conj() / s[:known]), fresh / np.sqrt(len(x))])
    return with_orthonormal_columns(left), s, right
