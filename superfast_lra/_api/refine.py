"""`refine`: Luan and Pan's Algorithm 5.1, as printed."""

from __future__ import annotations

import os
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from storage_adapters import Access
from storage_adapters._internal import Array, Layout, is_url, unmasked

from .._checks import one_of, positive, whole_number
from .._execution.budget import Budget
from .._linalg.long_factors import fix_signs
from .._linalg.tall import product_svd, subspace_distance, wide
from .._linalg.threads import thread_pool
from .._matrix.recipe import Recipe
from .._places import place_of
from .._results.cur import CUR
from .._results.factorization import Factorization
from .._solvers import paper
from .._warnings import warn, warn_of_absent_chunks
from .aligning import Rows, aligned
from .preparing import as_chosen
from .result import as_result
from .sources import Source, opened

STARTS = ("range", "cross", "columns")


@dataclass(frozen=True)
class RefinementStep:
    """One iteration: what it read, how long it took, and the principal-angle distance by which A moved."""

    number: int
    access: Access
    seconds: float
    change: float


@dataclass(frozen=True, eq=False, repr=False)
class Refinement:
    """source ≈ A B. `history` has a `RefinementStep` for each iteration, and `samples` is the l that was used."""

    A: Array
    B: Array
    access: Access
    history: tuple[RefinementStep, ...]
    samples: int
    _rows: paper.Lines | None = None
    _columns: paper.Lines | None = None

    def svd(self) -> tuple[Array, Array, Array]:
        """(U, s, Vt) of A B, without touching the source."""
        left, s, right = product_svd(self.A, self.B.T)
        fix_signs(left, right)
        return left, s, right.T

    def cur(self) -> CUR:
        """Remark 5.1: the last step's own columns and rows, each once, with the nucleus that makes C U R = A B."""
        rows, columns = self._rows, self._columns
        if rows is None or columns is None:
            raise ValueError("only a step of solver='leverage' samples the lines that make a CUR; run at least one")
        return CUR(
            columns.values.T, columns.mixing.T @ rows.mixing, rows.values, rows.indices, columns.indices, self.access
        )

    def __repr__(self) -> str:
        (m, rank), n = self.A.shape, self.B.shape[1]
        return f"<Refinement: rank {rank} of a {m} x {n} matrix after {len(self.history)} steps>"


def refine(
    source: Any,
    A0: Any,
    *,
    steps: int = 5,
    samples: int | None = None,
    beta: float = 1.0,
    solver: str = "leverage",
    seed: int = 0,
    rank: int | None = None,
    sampling: str = "exactly",
    dataset: Any = None,
    rows: Any = None,
    columns: Any = None,
    prepare: Any = (),
    missing_value: Any = None,
    callback: Callable[[Refinement], object] | None = None,
) -> Refinement:
    """Refine a rank-r approximation of the m x n source by `steps` iterations of alternating least squares.

    Each is B = (S A)⁺ S M, then A = M Sᵀ (B Sᵀ)⁺, in double precision. With solver "leverage", S samples and scales
    `samples` lines (15 r by default) by the leverage scores of the current factor, so an iteration reads at most
    l (m + n) entries; the error settles near 1 + r / l times the optimum. With "gaussian" S is a Gaussian embedding
    and with "exact" the identity; those make two passes an iteration.

    A0: an m x r array; a `Result` or the path of one; or, with `rank`, the name of a start: "range" (the range
        finder, one pass), "cross" (cross approximation with column-pivoted QR) or "columns" (random columns).
    beta: the share of each probability that follows the leverage scores; the rest is uniform.
    sampling: "exactly" (Algorithm 4.1) or "expected" (each line on its own, l in expectation).
    callback: called with the state after each iteration. With `steps=0` the start itself is returned.
    """
    earlier = earlier_result(A0)
    source = opened(source, dataset, earlier, rows=rows, columns=columns, prepare=prepare, missing_value=missing_value)
    source, start = with_start(source, earlier or A0)
    start, rank = _checked_start(start, rank, source)
    steps, rng = whole_number("steps", steps, 0), np.random.default_rng(whole_number("seed", seed, 0))
    method = paper.Method(
        one_of("solver", solver, ("leverage", "gaussian", "exact")),
        15 * rank if samples is None else whole_number("samples", samples, 1),
        positive("beta", beta, 1),
        one_of("sampling", sampling, ("exactly", "expected")),
    )
    if solver == "leverage" and steps:
        _warn_if_scattered(source.counted.layout, method.samples)
    reading = paper.LineSource(source.sweeper(), Budget.of(source.counted, Recipe(source.counted.origin.columns)))
    history: list[RefinementStep] = []

    def refinement(state: paper.Iterate) -> Refinement:
        assert state.right is not None
        return Refinement(
            state.left, state.right.T, source.access, tuple(history), method.samples, state.rows, state.columns
        )

    with thread_pool(reading.budget.threads):
        state = paper.start(start, rank, reading, rng) if isinstance(start, str) else paper.Iterate(start)
        if not steps:
            latest = refinement(
                state if state.right is not None else paper.with_best_right(state, reading, method, rng)
            )
        for number in range(1, steps + 1):
            began, before, left = time.perf_counter(), source.access, state.left
            state = paper.step(state, reading, method, rng)
            seconds = time.perf_counter() - began
            history.append(RefinementStep(number, source.access - before, seconds, subspace_distance(left, state.left)))
            latest = refinement(state)
            if callback:
                callback(latest)
    warn_of_absent_chunks(latest.access)
    return latest


def earlier_result(given: Any) -> Factorization | None:
    if not isinstance(given, str | os.PathLike | Factorization) or given in STARTS:
        return None
    if not isinstance(given, Factorization) and not is_url(given) and not place_of("A0", given).exists():
        raise FileNotFoundError(f"the start {given} is neither a saved result nor one of {', '.join(STARTS)}")
    return as_result(given)


def with_start(source: Source, start: Any) -> tuple[Source, Any]:
    """The matrix to refine. A result brings its own selection and steps, and its U becomes the start."""
    if not isinstance(start, Factorization):
        return as_chosen(source), start
    left, seen = start._need("U"), aligned(source, start, Rows.FITTED)
    if np.isnan(left).any() or np.isnan(start.Vt if start.Vt is not None else 0).any():
        raise ValueError("the start has missing rows or columns, which refine cannot mask; use run --start instead")
    if not seen.is_as_given or start._recipe.preparation or start._row_selection.positions is not None:
        return seen, left
    return source, source.counted.layout.rows.restore(seen.counted.layout.rows.arrange(left))


def _checked_start(given: Any, rank: int | None, source: Source) -> tuple[Any, int]:
    shape = source.counted.layout.shape
    if isinstance(given, str):
        if rank is None:
            raise ValueError(f"the start {given!r} needs a rank (--rank)")
        return given, whole_number("rank", rank, 1, min(shape))
    factor = unmasked(given)
    if (
        factor.ndim != 2
        or len(factor) != shape[0]
        or not 1 <= factor.shape[1] <= min(shape)
        or factor.dtype.kind not in "biufc"
    ):
        raise ValueError(
            f"A0 must be numbers in {shape[0]} rows and 1 to {min(shape)} columns, got shape {factor.shape}"
        )
    if not np.isfinite(factor).all():
        raise ValueError("A0 must be finite, but holds NaN or infinity")
    rank = factor.shape[1] if rank is None else whole_number("rank", rank, 1, factor.shape[1], ", the width of A0")
    return wide(factor[:, :rank]), rank


def _warn_if_scattered(layout: Layout, samples: int) -> None:
    for side, name in enumerate(("rows", "columns")):
        axis = layout.axis(side)
        touched = 1 - (1 - layout.strip_share(side)) ** samples
        if layout.medium in ("disk", "remote") and touched > 0.5 and touched > 2 * samples / axis.length:
            warn(
                f"each step's {samples} scattered {name} touch {touched:.0%} of this store ({layout.description}); "
                "`approximate` (`superfast-lra run`) samples whole strips and reads far less"
            )
            return
