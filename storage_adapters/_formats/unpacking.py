"""The readers' inner loops: compiled where they can be, and else in NumPy."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._core.index import Array, Index, size_of
from .._core.native import Loops, for_a_loop, has_plain_rows, pitch_of
from .._core.reader import compressed

LOOPS = Loops("storage_adapters._formats._loops")
COPIES = np.array([2, np.nan, 1, 0], "f4")  # by the two bits of a call
_FOUR_CALLS = np.ascontiguousarray(COPIES[np.arange(256)[:, None] >> np.arange(0, 8, 2) & 3])  # by byte


def unpacked_calls(packed: Array, length: int) -> Array:
    """Lines of PLINK's genotypes, as copies of the first allele, with NaN for a missing call."""
    if not LOOPS or (pitch := pitch_of(packed)) is None:
        return np.asarray(_FOUR_CALLS.view("V16").ravel().take(packed).view("f4")[:, :length])
    calls = np.empty((len(packed), length), "f4")
    LOOPS("unpack_calls", packed, len(packed), pitch, length, _FOUR_CALLS, calls)
    return calls


def are_canonical(pointers: Array, indices: Array, width: int) -> bool:
    """Whether the indices of a compressed sparse block are in range, and rise within each line."""
    if LOOPS and pointers.dtype == indices.dtype == np.int32 and indices.flags.c_contiguous and indices.flags.aligned:
        return not LOOPS("index_faults", for_a_loop(pointers), indices, len(pointers) - 1, width)
    rises = np.r_[True, indices[1:] > indices[:-1], True]
    rises[pointers] = True
    return not len(indices) or bool(rises.all() and indices.min() >= 0 and indices.max() < width)


def with_columns(block: Any, columns: Index) -> Any:
    """Of a canonical CSR block."""
    if not (LOOPS and block.dtype.itemsize == 4 and has_plain_rows(block)):
        return block[:, columns]
    numbers = np.full(block.shape[1], -1, np.int32)
    numbers[columns] = np.arange(width := size_of(columns))
    pointers, indices, data = (
        np.empty_like(block.indptr),
        *(np.empty(block.nnz + 1, own) for own in ("i4", block.dtype)),
    )
    kept = int(
        LOOPS("keep_columns", block.indptr, block.indices, block.data, block.shape[0], numbers, pointers, indices, data)
    )
    if 2 * kept < block.nnz:  # or the room to spare would be held too
        indices, data = indices[:kept].copy(), data[:kept].copy()
    return compressed(type(block), data[:kept], indices[:kept], pointers, (block.shape[0], width))
