"""Whole rows and columns of the source as it is stored, for a CUR, which is made of actual lines and not of M's."""

from __future__ import annotations

from typing import Any

import numpy as np

from storage_adapters._internal import Array, CountedSource, read_block


def read_lines(
    counted: CountedSource, side: int, indices: Array, *, masked: bool = False, threads: int | None = None
) -> Any:
    """Rows (side 0) or columns (side 1), one line to a row. They stay sparse if the source is.

    Values must be finite; `masked` lets NaN through.
    """
    everything = np.arange(counted.layout.shape[1 - side])
    lines = (
        read_block(counted, everything, indices, threads).T
        if side
        else read_block(counted, indices, everything, threads)
    )
    values = lines if isinstance(lines, np.ndarray) else lines.tocoo().data
    bad = np.isinf(values) if masked else ~np.isfinite(values)
    if bad.any():
        first = int(bad.argmax())
        line, across = divmod(first, lines.shape[1]) if values is lines else (c[first] for c in lines.tocoo().coords)
        row, column = (across, indices[line]) if side else (indices[line], across)
        raise not_finite(row, column, values.flat[first])
    return lines


def not_finite(row: int, column: int, value: Any) -> ValueError:
    remedy = "replace it" if np.isinf(value) else "use `approximate` (`run`), which handles missing values"
    return ValueError(
        f"the value at row {row}, column {column} is {'infinite' if np.isinf(value) else 'missing (NaN)'}; {remedy}"
    )
