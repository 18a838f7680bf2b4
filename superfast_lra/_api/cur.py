"""CUR: a matrix as the product of some of its own columns, a small nucleus, and some of its own rows."""

from __future__ import annotations

from typing import Any

import numpy as np

from storage_adapters._internal import Array, dense

from .._checks import whole_number
from .._linalg.leverage import pivots
from .._linalg.tall import epsilon, product_svd, wide
from .._matrix.lines import read_lines
from .._results.cur import CUR
from .._results.factorization import Factorization
from .aligning import Rows, aligned
from .preparing import as_chosen
from .reuse import inherited_budget
from .sources import Source, opened


def canonical_cur(
    source: Any,
    rows: Any,
    columns: Any,
    rank: int | None = None,
    *,
    dataset: Any = None,
    prepare: Any = (),
    missing_value: Any = None,
) -> CUR:
    """The paper's Section 2.4: U is the pseudo-inverse of the rank-r truncation of G = source[rows, columns].

    Only those rows and columns are read. The rank is that of G by default. With `prepare`, the lines and their
    numbers are those of the prepared matrix.
    """
    source = as_chosen(opened(source, dataset, prepare=prepare, missing_value=missing_value))
    counted, (m, n) = source.counted, source.counted.layout.shape
    rows, columns = _indices("rows", rows, m), _indices("columns", columns, n)
    most = min(len(rows), len(columns))
    rank = most if rank is None else whole_number("rank", rank, 1, most)
    across, down = read_lines(counted, 0, rows), read_lines(counted, 1, columns).T
    left, s, right = np.linalg.svd(wide(dense(across[:, columns])), full_matrices=False)
    kept = min(rank, int((s > s[0] * most * epsilon(np.result_type(counted.dtype, "f4"))).sum()))
    nucleus = (left[:, :kept] / s[:kept] @ right[:kept]).conj().T
    return CUR(down, nucleus, across, rows, columns, source.access)


def _indices(name: str, given: Any, length: int) -> Array:
    indices = np.ravel(given)
    if not indices.size or indices.dtype.kind not in "iu" or indices.min() < 0 or indices.max() >= length:
        raise ValueError(f"{name} must be one or more whole numbers from 0 to {length - 1}")
    return indices.astype(np.intp)


def cur_of_result(result: Factorization, source: Source, lines: int | None, memory: Any) -> CUR:
    """U = C⁺ X R⁺ is the best nucleus for the result X, and unlike the best one for the source needs no pass."""
    lines = result.rank + 5 if lines is None else whole_number("lines", lines, 1)
    factors = result._factor("U"), result._factor("Vt").T
    source = aligned(source, result, Rows.FITTED, memory=memory)
    is_plain = source.is_as_given and result._recipe.preparation is None and result._row_selection.positions is None
    counted, budget = (
        source.as_given if is_plain else source.counted,
        inherited_budget(result, source, result._recipe, memory),
    )
    count = min(lines, max(result.shape))
    factor_bytes = (5 * count + 3 * result.rank) * sum(result.shape) * max(8, budget.itemsize)
    if (needed := budget.fixed_bytes + budget.long_side_bytes + factor_bytes + budget.thread_bytes) > budget.limit:
        raise budget.shortage(f"a CUR from {lines} lines", needed, "raise memory, or take fewer lines")

    def as_given(values: Array, side: int) -> Array:
        return counted.layout.axis(side).restore(source.counted.layout.axis(side).arrange(values))

    masks = [as_given(np.isnan(factor[:, 0]), side) for side, factor in enumerate(factors)]
    left, s, right = product_svd(*(as_given(factor, side) for side, factor in enumerate(_in_source_units(result))))
    rows, columns = (
        np.sort(np.flatnonzero(~mask)[pivots(f[~mask], lines)]) for f, mask in zip((left, right), masks, strict=True)
    )
    threads = max(1, min(budget.threads, (budget.limit - needed) // (budget.thread_bytes + 2**24)))
    across, down = (
        read_lines(counted, side, chosen, masked=True, threads=threads) for side, chosen in enumerate((rows, columns))
    )
    if np.isnan(dense(across)[:, ~masks[1]]).any() or np.isnan(dense(down)[:, ~masks[0]]).any():
        raise ValueError("a CUR is made of actual lines, and these have scattered gaps; fill them first")
    # Multiplying out C U R loses a digit for each that U's condition has, so directions weaker than this do harm.
    cutoff = max(epsilon("f8") ** 0.5, 4 * epsilon(np.result_type(counted.dtype, "f4")))
    solved = [
        np.linalg.pinv(np.nan_to_num(wide(dense(x))).T, rtol=cutoff) @ f for x, f in ((down, left), (across, right))
    ]
    rows, columns = (
        source.numbers(side, counted.layout.axis(side).locate(at)) for side, at in enumerate((rows, columns))
    )
    return CUR(down.T, solved[0] * s @ solved[1].T, across, rows, columns, source.access)


def _in_source_units(result: Factorization) -> tuple[Array, Array]:
    """Factors of the approximation with its mean and scale put back, and zeros at masked lines."""
    recipe, live = result._recipe, ~np.isnan(result._need("U")[:, :1])
    left, right = np.nan_to_num(wide(result._need("U"))) * result.s, np.nan_to_num(wide(result._need("Vt")).T)
    if (inverse := recipe.inverse_gain()) is not None:
        right = right * np.asarray(inverse)[:, None]
    if recipe.mean is None:
        return left, right
    return np.hstack([left, live]), np.column_stack([right, np.asarray(recipe.mean.values)])
