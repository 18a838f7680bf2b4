"""Linear algebra on tall arrays in memory, block by block, so that temporaries stay small.

Throughout the package a factorization is M ≈ L diag(s) Rᵀ with orthonormal L and R and a plain transpose,
so that transposing M only swaps the two.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, TypeVar

import numpy as np

from storage_adapters._internal import Array, LazyList, Long, rows_at

from .loops import LOOPS
from .threads import each, each_small, sum_of, threads_at_hand

Value = TypeVar("Value")
_BLOCK_ENTRIES, _LARGE_ENTRIES = 2**17, 2**22
_CACHE_LINE = 64
_ORTHONORMAL_ROUNDINGS = 4  # what multiplying by a triangle would leave anyway


def epsilon(dtype: Any) -> float:
    return float(np.finfo(dtype).eps)


def wide(x: Array) -> Array:
    """In double precision."""
    return x.astype(np.result_type(x.dtype, "f8"), copy=False)


def row_energies(x: Array) -> Array:
    """Squared norms of the rows."""
    if x.dtype.kind == "c":
        return row_energies(x.real) + row_energies(x.imag)
    with np.errstate(over="ignore", invalid="ignore"):
        return wide(np.vecdot(x, x) if x.flags.c_contiguous and x.shape[1] >= 64 else np.einsum("ij,ij->i", x, x))


def energy(x: Array) -> float:
    """The squared Frobenius norm."""
    if LOOPS and x.dtype == "f4" and x.flags.forc and x.flags.aligned:  # for few rows, NumPy keeps Python's lock
        return LOOPS("sum_squares", x, x.size)
    return float(row_energies(x.T if x.flags.f_contiguous else x).sum())


def aligned_zeros(shape: tuple[int, int], dtype: Any) -> Array:
    """They start at a cache line. NumPy's own do not, so every wide load or store of a row would straddle two."""
    size = shape[0] * shape[1] * np.dtype(dtype).itemsize
    room = np.zeros(size + _CACHE_LINE, "u1")
    return room[-room.ctypes.data % _CACHE_LINE :][:size].view(dtype).reshape(shape)


def gaussian(rng: np.random.Generator, shape: tuple[int, int], dtype: Any) -> Array:
    return rng.standard_normal(shape, dtype=np.finfo(dtype).dtype).astype(dtype, copy=False)


def row_blocks(x: Long, least: int = 1) -> Sequence[slice]:
    count = max(1, len(x) // max(least, _BLOCK_ENTRIES // max(x.shape[1], 1)))
    length = len(x)
    return LazyList(lambda number: slice(length * number // count, length * (number + 1) // count), range(count))


def for_blocks(action: Callable[[slice], object], x: Long) -> None:
    deque(each_small(action, row_blocks(x)), 0)


def for_parts(action: Callable[[Array], Value], parts: Sequence[Array]) -> list[Value]:
    """Threads share out many parts. Within each of a few, they share out its blocks."""
    if len(parts) < threads_at_hand() or sum(part.size for part in parts) < _BLOCK_ENTRIES:
        return [action(part) for part in parts]
    return list(each_small(action, parts))


def inner(a: Long, b: Long, *, rough: bool = False) -> Array:
    """aᴴ b in double precision. If `rough`, each block's part is in the arrays' own, and only their sum in double."""

    def part(rows: slice) -> Array:
        left = rows_at(a, rows) if rough else wide(rows_at(a, rows))
        right = left
        if b is not a:
            right = rows_at(b, rows) if rough else wide(rows_at(b, rows))
        # Unlike `@`, `dot` releases Python's lock for a small result too.
        return wide(np.dot((left.conj() if left.dtype.kind == "c" else left).T, right))

    return sum_of(part, row_blocks(a))


def is_large_and_single(x: Long) -> bool:
    """Whether a rough Gram matrix is worth trying first. It will do if the columns prove nearly independent."""
    return x.size > _LARGE_ENTRIES and epsilon(x.dtype) > 1e-10


def transform(x: Array, small: Array, *, overwrite: bool = False, precise: bool = False) -> Array:
    """x @ small, in the type of x. With `overwrite`, a square `small` is applied in place."""
    out = x if overwrite and small.shape[1] == x.shape[1] else np.empty((len(x), small.shape[1]), x.dtype)
    small = wide(small) if precise else small.astype(x.dtype)

    def apply(rows: slice) -> None:
        out[rows] = x[rows] @ small

    for_blocks(apply, x)
    return out


def add_product(target: Array, x: Array, small: Array) -> None:
    """target += x @ small."""
    small = small.astype(target.dtype)
    times = np.multiply if len(small) == 1 else np.matmul  # `matmul` has no fast way for an outer product

    def add(rows: slice) -> None:
        target[rows] += times(x[rows], small)

    for_blocks(add, target)


def copied(x: Array) -> Array:
    """By all threads, since the system takes as long to hand out fresh memory as it takes to fill it."""
    out = np.empty(x.shape, x.dtype)
    for_blocks(lambda rows: np.copyto(out[rows], x[rows]), x)
    return out


def zeros(shape: tuple[int, int], dtype: Any) -> Array:
    """By all threads, for the same reason."""
    out = np.empty(shape, dtype)
    for_blocks(lambda rows: out[rows].fill(0), out)
    return out


def cholesky(gram: Array) -> Array | None:
    """The upper factor, or None if the matrix is not positive definite."""
    with suppress(np.linalg.LinAlgError):
        return np.linalg.cholesky(gram, upper=True)
    return None


def qr(x: Array) -> tuple[Array, Array]:
    """Q, orthonormal whatever the rank of x, and R in double precision. Overwrites x."""
    nearly, last_step, triangle = unfinished_qr(x)
    return nearly if last_step is None else transform(nearly, last_step, overwrite=True), triangle


def unfinished_qr(x: Array) -> tuple[Array, Array | None, Array]:
    """The same, but for any small matrix by which Q has still to be multiplied. That can then be done with the next.

    Cholesky QR is several times faster than Householder's, and is used where the conditioning allows.
    """
    if len(x) < 4 * x.shape[1] or x.size < 4096:
        q, r = np.linalg.qr(wide(x))
        return q.astype(x.dtype, copy=False), None, r
    single = epsilon(x.dtype) > 1e-10
    triangle: Array = np.eye(x.shape[1])
    for is_rough in (True, False, False)[not is_large_and_single(x) :]:
        with np.errstate(over="ignore", invalid="ignore"):
            gram = inner(x, x, rough=is_rough)
        if is_rough and not 1e-20 < gram.diagonal().real.min() <= gram.diagonal().real.max() < 1e30:
            continue
        if abs(gram - np.eye(len(gram))).max() <= _ORTHONORMAL_ROUNDINGS * epsilon(x.dtype):
            return x, None, triangle.astype(gram.dtype)
        norms = np.sqrt(gram.diagonal().real)
        factor = cholesky(gram / np.outer(norms, norms)) if norms.min() >= 1e-140 else None
        if factor is None and not is_rough:
            break
        if factor is None:
            continue
        inverse = np.linalg.inv(factor)
        condition = np.sqrt(row_energies(inverse).max())
        if is_rough and not condition < 4:
            continue
        if not condition < (1e5 if single else 1e3):
            break
        triangle = factor * norms @ triangle
        if condition < 4:
            return x, inverse / norms[:, None], triangle
        transform(x, inverse / norms[:, None], overwrite=True, precise=True)
        if single and condition < 1e4:
            return x, None, triangle
    q, r = _householder(x)
    return q, None, r @ triangle


def _householder(x: Array) -> tuple[Array, Array]:
    blocks, width = row_blocks(x, 8 * x.shape[1]), x.shape[1]

    def factor(rows: slice) -> Array:
        x[rows], r = np.linalg.qr(wide(x[rows]))
        return r

    stacked = np.vstack(list(each(factor, blocks)))
    if len(blocks) == 1:
        return x, stacked
    top, triangle = _householder(stacked)

    def apply(number: int) -> None:
        x[blocks[number]] = x[blocks[number]] @ top[number * width : (number + 1) * width]

    deque(each(apply, range(len(blocks))), 0)
    return x, triangle


def orthonormalised(x: Array) -> Array:
    """Nearly orthonormal columns made so, each as close to itself as may be. Zero ones are replaced. Overwrites x."""
    basis, triangle = qr(x)
    turns = np.sign(triangle.diagonal())
    if (turns != 1).any():
        basis *= np.where(turns == 0, 1, turns).astype(basis.dtype)
    return basis


def svd(x: Array) -> tuple[Array, Array, Array]:
    """(L, s, R) of a small matrix."""
    left, s, right = np.linalg.svd(x, full_matrices=False)
    return left, s, right.T


def nearly_orthogonal_svd(x: Long) -> tuple[Array, Array, Array] | None:
    """(Y, s, R), where x Y is the left factor of x; if its columns are nearly orthogonal."""
    with np.errstate(over="ignore", invalid="ignore"):
        gram = inner(x, x, rough=is_large_and_single(x))
    norms = np.sqrt(gram.diagonal().real)
    is_in_range = 1e-10 < norms.min() <= norms.max() < 1e15
    if not (is_in_range and np.linalg.norm(gram / np.outer(norms, norms) - np.eye(len(gram))) < 0.5):
        return None
    factor = np.linalg.cholesky(gram / np.outer(norms, norms), upper=True)
    rotation, s, right = svd(factor * norms)
    return np.linalg.solve(factor, rotation) / norms[:, None], s, right


def tall_svd(x: Array) -> tuple[Array, Array, Array]:
    """(L, s, R) of a matrix with few columns, in one rotation if those are nearly orthogonal. Overwrites x."""
    if found := nearly_orthogonal_svd(x):
        return transform(x, found[0], overwrite=True), *found[1:]
    basis, triangle = qr(x)
    rotation, s, right = svd(triangle)
    return transform(basis, rotation, overwrite=True), s, right


def right_svd(x: Array) -> tuple[Array, Array]:
    """(s, R) alone, of a matrix with few columns. Overwrites x."""
    return svd(qr(x)[1] if len(x) > 4 * x.shape[1] else x)[1:]


def product_svd(a: Array, b: Array) -> tuple[Array, Array, Array]:
    """(L, s, R) of a bᵀ, without forming it."""
    (left, left_triangle), (right, right_triangle) = qr(np.array(a)), qr(np.array(b))
    x, s, y = svd(left_triangle @ right_triangle.T)
    return transform(left, x, overwrite=True), s, transform(right, y, overwrite=True)


def completed(basis: Array | None, shape: tuple[int, int], dtype: Any, rng: np.random.Generator) -> Array:
    """An orthonormal basis of this shape that starts with the span of `basis` and goes on at random."""
    known = 0 if basis is None else min(basis.shape[1], shape[1])
    result = np.empty(shape, dtype)
    if basis is not None:
        result[:, :known] = basis[:, :known]
    for rows in row_blocks(result):
        result[rows, known:] = rng.random((rows.stop - rows.start, shape[1] - known), np.float32) - 0.5
    return qr(result)[0]


def random_orthogonal_columns(basis: Array, known: int, rng: np.random.Generator) -> None:
    """Fill the columns after the `known` orthonormal ones with random directions, which are orthogonal to those."""
    fresh, scale = basis[:, known:], np.float32(12**0.5 / len(basis) ** 0.5)
    for rows in row_blocks(fresh):
        fresh[rows] = (rng.random(fresh[rows].shape, np.float32) - 0.5) * scale
    add_product(fresh, basis[:, :known], -inner(basis[:, :known], fresh))


def phases(factor: Long) -> Array:
    """The unit number by which each column is to be divided to get its standard sign.

    The sum of w v |v|² is made positive, for fixed scattered weights w in [1, 2). Large entries decide, as in the
    rule "largest entry positive", but ties and small perturbations do not flip it.
    """

    def part(rows: slice) -> Array:
        bits = np.arange(rows.start + 1, rows.stop + 1, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
        bits = (bits ^ bits >> np.uint64(31)) * np.uint64(0xBF58476D1CE4E5B9)
        bits = (bits ^ bits >> np.uint64(29)) * np.uint64(0x94D049BB133111EB)
        values = wide(factor[rows])
        return (1 + (bits >> np.uint64(40)) / 2**24) @ (values * abs(values) ** 2)

    sums = sum_of(part, row_blocks(factor))
    sums[sums == 0] = 1
    return (sums / abs(sums)).astype(factor.dtype)


def column_space(x: Array) -> Array:
    """An orthonormal basis, in double precision, with as many columns as x has numerical rank."""
    basis, triangle = qr(wide(x) / (abs(x).max() or 1))
    directions, s, _ = svd(triangle)
    return transform(basis, directions[:, s > 8 * len(s) * epsilon("f8") * s[0]])


def subspace_distance(first: Array, second: Array) -> float:
    """The sine of the largest principal angle between two column spaces; 1 if their dimensions differ."""
    a, b = column_space(first), column_space(second)
    if a.shape[1] != b.shape[1]:
        return 1.0
    return min(1.0, float(np.linalg.norm(b - a @ (a.conj().T @ b), 2))) if a.size else 0.0
