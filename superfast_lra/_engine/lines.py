"""Whole rows and columns by the matrix's own numbers, for the methods that keep actual lines."""

from __future__ import annotations

from typing import Any

import numpy as np

from storage_adapters._internal import Array, Tiles, read_block


def read_lines(tiles: Tiles, side: int, indices: Array, *, masked: bool = False) -> Any:
    """Rows (side 0) or columns (side 1), one line to a row. They stay sparse if the source is.

    Values must be finite; `masked` lets NaN through.
    """
    everything = np.arange(tiles.layout.shape[1 - side])
    lines = read_block(tiles, everything, indices).T if side else read_block(tiles, indices, everything)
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


def pivots(factor: Array, count: int) -> Array:
    """`count` rows that span a tall factor well, by column-pivoted QR, repeated on the rest as needed."""
    from scipy.linalg import qr

    remaining = np.arange(len(factor))
    chosen: list[Array] = []
    while (wanted := min(count - sum(map(len, chosen)), factor.shape[1], len(remaining))) > 0:
        order = qr(factor[remaining].T, mode="r", pivoting=True, check_finite=False)[1]
        chosen.append(remaining[order[:wanted]])
        remaining = np.delete(remaining, order[:wanted])
    return np.concatenate(chosen)
