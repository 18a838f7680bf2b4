"""The Gram matrix of a band of whole lines."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from storage_adapters._internal import Array

from ..._kernels.entries import with_values
from ..._linalg.blocks import Block, Bytes, Dense, Sparse
from ..._linalg.loops import LOOPS
from ..._linalg.sparse import add_upper_gram
from ..._linalg.tall import add_product, wide
from ..._linalg.tiles import add_upper_byte_gram, weighted_byte_sums

DENSE_LINES = 512  # at a time
_TILE, _EXACT_IN_SINGLE = 128, 2**24


def dense_above() -> float:
    """The share of non-zeros from which BLAS on a dense copy beats a sparse product."""
    return 0.2 if LOOPS else 0.06


def gram_of(blocks: Iterator[Block | Bytes], argument: Any, size: int) -> Array:
    """The sum of Bᵀ B̄ over the task's blocks, each in its own precision, and summed in double if there are several."""
    shifts: list[tuple[Array, Array]] = []
    total, is_upper = None, False
    for block in blocks:
        if isinstance(block, Bytes):
            total = np.zeros((block.values.shape[1],) * 2) if total is None else wide(total)
            add_upper_byte_gram(block.values, total)
            shifts, is_upper = shifts + _shift_of(block), True
            continue
        if isinstance(block, Sparse) and block.values.nnz <= dense_above() * block.shape[0] * block.shape[1]:
            total = np.zeros((block.shape[1],) * 2, np.result_type(block.dtype, "f8")) if total is None else wide(total)
            add_upper_gram(with_values(block.values, wide(block.values.data)), total)
            shifts, is_upper = shifts + _shift_of(block), True
            continue
        for values in [block.values] if isinstance(block, Dense) else _densified(block):
            part = _dense_gram(values)
            total = part if total is None else np.add(total := wide(total), part, out=total)
    if total is None:
        return np.zeros((size, size))
    if is_upper:
        _mirror(total)
    if shifts:
        halves, across = (np.array(vectors) for vectors in zip(*shifts, strict=True))
        add_product(total, np.vstack([halves, across]).T, -np.vstack([across, halves]).conj())
    return total


def _dense_gram(values: Array) -> Array:
    if values.dtype.kind == "c":
        return np.asarray(values.T @ values.conj())
    gram: Array = values.T @ values  # NumPy halves the work for this form
    # Squares of whole numbers end in few patterns of bits, so their long sums round down more often than up.
    if gram.dtype == "f4" and gram.diagonal().max(initial=0) > _EXACT_IN_SINGLE and not (values[0] % 1).any():
        np.fill_diagonal(gram, np.einsum("ij,ij->j", values, values, dtype="f8"))
    return gram


def _densified(block: Sparse) -> Iterator[Array]:
    by_row = Sparse(block.values.tocsr(), block.down, block.across)
    return (by_row.dense(slice(top, top + DENSE_LINES)) for top in range(0, block.shape[0], DENSE_LINES))


def _shift_of(block: Sparse | Bytes) -> list[tuple[Array, Array]]:
    """(h, a), where the block's shift takes h aᴴ + a hᴴ off the Gram matrix."""
    down, across = block.down, block.across
    if not (down.any() and across.any()):
        return []
    sums = weighted_byte_sums(block.values, down) if isinstance(block, Bytes) else block.values.T @ down.conj()
    return [(sums - 0.5 * np.vdot(down, down) * across, across)]


def _mirror(gram: Array) -> None:
    """The upper triangle into the lower one."""
    is_below = np.tri(_TILE, k=-1, dtype=bool)
    for top in range(0, len(gram), _TILE):
        own = slice(top, top + _TILE)
        gram[top + _TILE :, own] = gram[own, top + _TILE :].T.conj()
        tile = gram[own, own]
        np.copyto(tile, tile.T.conj(), where=is_below[: len(tile), : len(tile)])
