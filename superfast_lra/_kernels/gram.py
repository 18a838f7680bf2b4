"""The Gram matrix of a band of whole lines."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from storage_adapters._internal import Array

from .._linalg.blocks import Block, Dense, Sparse

DENSE_ABOVE = 0.06  # the share of non-zeros from which BLAS on a dense copy beats a sparse product
DENSE_LINES = 512  # at a time


def gram_of(blocks: Iterator[Block], argument: Any, shared: Any) -> Array:
    """Bᵀ B̄ of the task's one block, in the block's own precision."""
    block = next(blocks)
    if isinstance(block, Dense):
        return _dense_gram(block.values)
    if block.values.nnz <= DENSE_ABOVE * block.shape[0] * block.shape[1]:
        return _sparse_gram(block)
    by_row = Sparse(block.values.tocsr(), block.down, block.across)
    gram = _dense_gram(by_row.dense(slice(DENSE_LINES)))
    for top in range(DENSE_LINES, block.shape[0], DENSE_LINES):
        gram += _dense_gram(by_row.dense(slice(top, top + DENSE_LINES)))
    return gram


def _dense_gram(values: Array) -> Array:
    return values.T @ (values.conj() if values.dtype.kind == "c" else values)  # NumPy halves the work for x.T @ x


def _sparse_gram(block: Sparse) -> Array:
    values, down, across = block.values, block.down, block.across
    gram: Array = (values.T @ values.conj()).toarray()
    if down.any() and across.any():
        half = values.T @ down.conj() - 0.5 * np.vdot(down, down) * across
        gram -= np.stack([half, across], axis=1) @ np.stack([across, half]).conj()
    return gram
