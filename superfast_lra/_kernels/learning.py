"""What the steps of `prepare` gather from blocks as the source gives them."""

from __future__ import annotations

from typing import Any

import numpy as np

from storage_adapters._internal import Array, PackedBlock, dense

from .._linalg.dense import call_counts
from .._linalg.packed import code_counts
from .._linalg.sparse import compiled_shares
from .entries import column_sums, reciprocal, row_totals, scaled, with_values


def totals_and_shares(block: Any) -> tuple[Array, Array]:
    """Of whole rows: their totals, and the `column_sums` of the rows once each has the total 1."""
    if not isinstance(block, np.ndarray):
        floats = with_values(block, block.data.astype(np.result_type(block.dtype, "f4"), copy=False))
        if (found := compiled_shares(floats)) is not None:
            return found
    totals = row_totals(block)
    return totals, column_sums(scaled(block, reciprocal(totals), 0, np.dtype("f8")))


def group_sums(block: Any, groups: Array) -> tuple[Array, Array, Array]:
    """The groups that these rows have; and for each, the sum and the count of every column's values."""
    present, members = np.unique(groups, return_inverse=True)
    values, belongs = dense(block), (members == np.arange(len(present))[:, None]).astype("f8")
    has_value = values == values
    return present, belongs @ np.where(has_value, values, 0), belongs @ has_value


def calls_and_copies(block: Any) -> tuple[Array, Array | None]:
    """The `call_counts`, and the block itself if it holds other values than calls."""
    if isinstance(block, PackedBlock):
        counts, is_call = code_counts(block), ~np.isnan(block.values)
        return np.array([(counts * is_call).sum(axis=1), np.nansum(counts * block.values, axis=1)]), None
    counts, are_calls = call_counts(block)
    return counts, None if are_calls else block
