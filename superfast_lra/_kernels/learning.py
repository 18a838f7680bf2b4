"""What the steps of `prepare` gather from blocks as the source gives them."""

from __future__ import annotations

from typing import Any

import numpy as np

from storage_adapters._internal import Array

from .._linalg.sparse import compiled_sums
from .entries import column_sums, line_sums, reciprocal, row_totals, scaled, values_of, with_values


def grouped_sums(block: Any, groups: Array, *, of_shares: bool = False) -> tuple[Array, Array, Array]:
    """The rows' totals; the groups that they have; and for each column and each of those, the `column_sums`.

    A row of the group -1 does not count. With `of_shares`, each row is first scaled to the total 1.
    """
    present = np.unique(groups[groups >= 0])
    if block.dtype.kind == "c":
        block = with_values(block, abs(values_of(block)))
    if not isinstance(block, np.ndarray):
        floats = with_values(block, block.data.astype(np.result_type(block.dtype, "f4"), copy=False))
        places = np.where(groups >= 0, present.searchsorted(groups), -1)
        if (found := compiled_sums(floats, places, len(present), of_shares)) is not None:
            return found[0], present, found[1]
    totals, table = row_totals(block), np.empty((block.shape[1], len(present), 4))
    if of_shares:
        block = scaled(block, reciprocal(totals), 0, np.dtype("f8"))
    for place, group in enumerate(present):
        rows = np.flatnonzero(groups == group)
        table[:, place] = column_sums(block if len(rows) == len(groups) else block[rows]).T
    return totals, present, table


def row_nonzeros(block: Any) -> Array:
    """A gap does not count."""
    values = values_of(block)
    if not isinstance(block, np.ndarray) and block.format == "csr" and values.real.min(initial=1) > 0:
        return np.asarray(np.diff(block.indptr))
    return line_sums(block, (values != 0) & (values == values), 0)
