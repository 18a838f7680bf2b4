"""CUR: a matrix as the product of some of its own columns, a small nucleus, and some of its own rows."""

from __future__ import annotations

import os
from dataclasses import dataclass
from typing import Any

import numpy as np

from storage_adapters import Access
from storage_adapters._internal import Array, dense

from ._approximate import opened
from ._engine.lines import pivots, read_lines
from ._linalg.tall import epsilon, product_svd, wide
from ._planner.options import whole_number
from ._results.result import Result
from ._reuse import reopened


@dataclass(frozen=True, eq=False, repr=False)
class CUR:
    """source ≈ C U R, with C = source[:, column_indices] and R = source[row_indices], sparse if the source is."""

    C: Any
    U: Array
    R: Any
    row_indices: Array
    column_indices: Array
    access: Access

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write a Zarr group, atomically, for `load`."""
        from ._results.saved import save

        save(self, path, overwrite)

    def __repr__(self) -> str:
        (m, columns), (rows, n) = self.C.shape, self.R.shape
        return f"<CUR of a {m} x {n} matrix from {columns} columns and {rows} rows>"


def canonical_cur(source: Any, rows: Any, columns: Any, rank: int | None = None, *, dataset: str | None = None) -> CUR:
    """The paper's Section 2.4: U is the pseudo-inverse of the rank-r truncation of G = source[rows, columns].

    Only those rows and columns are read. The rank is that of G by default.
    """
    tiles, since = opened(source, dataset)
    rows, columns = (
        _indices(*given) for given in zip(("rows", "columns"), (rows, columns), tiles.layout.shape, strict=True)
    )
    most = min(len(rows), len(columns))
    rank = most if rank is None else whole_number("rank", rank, 1, most)
    across, down = read_lines(tiles, 0, rows), read_lines(tiles, 1, columns).T
    left, s, right = np.linalg.svd(wide(dense(across[:, columns])), full_matrices=False)
    kept = min(rank, int((s > s[0] * most * epsilon(np.result_type(tiles.dtype, "f4"))).sum()))
    nucleus = (left[:, :kept] / s[:kept] @ right[:kept]).conj().T
    return CUR(down, nucleus, across, rows, columns, tiles.meter.access - since)


def _indices(name: str, given: Any, length: int) -> Array:
    indices = np.ravel(given)
    if not indices.size or indices.dtype.kind not in "iu" or indices.min() < 0 or indices.max() >= length:
        raise ValueError(f"{name} must be one or more whole numbers from 0 to {length - 1}")
    return indices.astype(np.intp)


def cur_of_result(result: Result, source: Any, dataset: str | None, lines: int | None) -> CUR:
    """U = C⁺ X R⁺ is the best nucleus for the result X, and unlike the best one for the source needs no pass."""
    left, right = _in_source_units(result)
    tiles, since = reopened(result, source, dataset)
    if tiles.layout.shape != result.shape:
        raise ValueError(f"the result is of a {result.shape} matrix, but the source has shape {tiles.layout.shape}")
    lines = result.rank + 5 if lines is None else whole_number("lines", lines, 1)
    left, s, right = product_svd(left, right)
    masks = np.isnan(result._need("U")[:, 0]), np.isnan(result._need("Vt")[0])
    rows, columns = (
        np.sort(np.flatnonzero(~mask)[pivots(f[~mask], lines)]) for f, mask in zip((left, right), masks, strict=True)
    )
    across, down = read_lines(tiles, 0, rows, masked=True), read_lines(tiles, 1, columns, masked=True)
    if np.isnan(dense(across)[:, ~masks[1]]).any() or np.isnan(dense(down)[:, ~masks[0]]).any():
        raise ValueError("a CUR is made of actual lines, and these have scattered gaps; fill them first")
    # Multiplying out C U R loses a digit for each that U's condition has, so directions weaker than this do harm.
    cutoff = max(epsilon("f8") ** 0.5, 4 * epsilon(np.result_type(tiles.dtype, "f4")))
    solved = [
        np.linalg.pinv(np.nan_to_num(wide(dense(x))).T, rtol=cutoff) @ f for x, f in ((down, left), (across, right))
    ]
    return CUR(down.T, solved[0] * s @ solved[1].T, across, rows, columns, tiles.meter.access - since)


def _in_source_units(result: Result) -> tuple[Array, Array]:
    """Factors of the approximation with its mean and scale put back, and zeros at masked lines."""
    live = ~np.isnan(result._need("U")[:, :1])
    left, right = np.nan_to_num(wide(result._need("U"))) * result.s, np.nan_to_num(wide(result._need("Vt")).T)
    if (gain := result._gain()) is not None:
        right = np.divide(right, gain[:, None], out=np.zeros_like(right), where=gain[:, None] > 0)
    if result.mean is None:
        return left, right
    return np.hstack([left, live]), np.column_stack([right, np.nan_to_num(result.mean)])
