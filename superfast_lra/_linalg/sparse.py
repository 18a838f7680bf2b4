"""Products and sums of SciPy's sparse blocks: compiled where they can be, and else in SciPy."""

from __future__ import annotations

from collections import deque
from typing import Any

import numpy as np

from storage_adapters._internal import Array, compressed, has_plain_rows, pitch_of

from .loops import LOOPS
from .tall import aligned_zeros
from .threads import each, threads_at_hand

_SLICE, _SHARED_WORK = 16, 2**22  # columns that fill a register; and the products that are worth sharing out
_PANEL_BYTES, _CACHED_PANELS = 2**19, 12  # of a thin matrix
_LEAST_IN_A_PANEL = 4  # entries of a row
_GRAM_ENTRIES = 2**19  # at a time, so that they stay in cache


def is_compiled_for(block: Any, *thin: Array | None) -> bool:
    if not (LOOPS and block.format == "csr" and block.dtype in ("f4", "f8") and has_plain_rows(block)):
        return False
    return all(x is None or (x.dtype == block.dtype and pitch_of(x) is not None) for x in thin)


def _rows(block: Any) -> tuple[Array, Array, Array, int]:
    return block.indptr, block.indices, block.data, block.shape[0]


def _panel(block: Any, width: int) -> int:
    """The columns to take at a time, or 0 where all fit the cache or rows are too empty to gain by it."""
    panel = max(1, _PANEL_BYTES // (width * block.dtype.itemsize))
    panels = block.shape[1] / panel
    return panel if panels > _CACHED_PANELS and block.nnz > _LEAST_IN_A_PANEL * panels * block.shape[0] else 0


def add_products(block: Any, x: Array | None, y: Array, z: Array | None) -> None:
    """y += block x, and then z += blockᵀ y. Either is left out if its x or z is None."""
    if block.format == "csc" and x is not None and z is not None:
        add_products(block, x, y, None)
        add_products(block, None, y, z)
    elif block.format == "csc":
        add_products(block.T, *((y, z, None) if x is None else (None, x, y)))
    elif is_compiled_for(block, x, y, z):

        def visit(columns: slice) -> None:
            parts = [None if thin is None else thin[:, columns] for thin in (x, y, z)]
            pairs = [item for part in parts for item in (part, 0 if part is None else pitch_of(part))]
            width = y[:, columns].shape[1]
            LOOPS(f"products_{block.dtype.name}", *_rows(block), *pairs, width, _panel(block, width))

        # Columns are summed apart, so the answer does not depend on how they are shared out.
        shares = threads_at_hand() if block.nnz * y.shape[1] > _SHARED_WORK else 1
        step = _SLICE * max(1, -(-y.shape[1] // (_SLICE * shares)))
        deque(each(visit, [slice(start, start + step) for start in range(0, y.shape[1], step)]), 0)
    else:
        if x is not None:
            y += block @ x
        if z is not None:
            z += block.T @ y


def add_upper_gram(block: Any, gram: Array) -> None:
    """Adds the upper triangle of blockᵀ times its conjugate. What lies below the diagonal is left meaningless."""
    block = block.tocsr()
    if not (
        block.dtype == "f8" and is_compiled_for(block, gram) and block.has_canonical_format and gram.flags.c_contiguous
    ):
        gram += (block.T @ block.conj()).toarray()
        return
    cuts = np.unique(
        np.r_[0, block.indptr.searchsorted(np.arange(_GRAM_ENTRIES, block.nnz, _GRAM_ENTRIES)), block.shape[0]]
    )
    places = np.empty(2 * int(np.diff(block.indptr[cuts]).max()), np.int32)
    for top, stop in zip(cuts.tolist(), cuts[1:].tolist(), strict=False):
        ends = np.zeros(len(gram) + 1, np.int32)
        LOOPS("add_gram", block.indptr[top:], block.indices, block.data, stop - top, len(gram), ends, places, gram)


def compiled_sums(block: Any, groups: Array, count: int, of_shares: bool) -> tuple[Array, Array] | None:
    """As `grouped_sums`, for so many groups; None where that has to do without a compiled loop."""
    if not is_compiled_for(block):
        return None
    totals, sums = np.empty(block.shape[0]), aligned_zeros((count * block.shape[1], 4), "f8")
    LOOPS(f"sums_{block.dtype.name}", *_rows(block), groups.astype(np.int32), block.shape[1], of_shares, totals, sums)
    table = sums.reshape(count, block.shape[1], 4).swapaxes(0, 1)
    table[..., 0] = np.bincount(groups[groups >= 0], minlength=count)
    return (totals, table) if np.isfinite(totals).all() else None


def compiled_normalised(block: Any, columns: Any, total: float) -> Any:
    """These columns, once each row has this total; None where that has to do without a compiled loop."""
    if not is_compiled_for(block):
        return None
    numbers, totals = np.full(block.shape[1], -1, np.int32), np.empty(block.shape[0])
    numbers[columns] = np.arange(width := len(numbers[columns]))
    pointers, indices, data = (
        np.empty_like(block.indptr),
        np.empty(block.nnz + 1, np.int32),
        np.empty(block.nnz + 1, block.dtype),
    )
    arguments = numbers, np.array([total], "f8"), totals, pointers, indices, data
    kept = int(LOOPS(f"normalise_{block.dtype.name}", *_rows(block), *arguments))
    if not np.isfinite(totals).all():
        return None
    return compressed(type(block), data[:kept].copy(), indices[:kept].copy(), pointers, (block.shape[0], width))
