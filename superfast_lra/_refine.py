"""`refine`: Luan and Pan's Algorithm 5.1, as printed."""

from __future__ import annotations

import os
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from storage_adapters import Access
from storage_adapters._internal import Array, Layout

from ._approximate import opened
from ._cur import CUR
from ._engine.half_steps import HalfStep, Solver
from ._engine.job import Job
from ._linalg.tall import product_svd, wide
from ._linalg.threads import thread_pool
from ._planner.budget import thread_count
from ._planner.options import Options, one_of, positive, whole_number
from ._results.finish import fix_signs
from ._results.result import Result, as_result
from ._warnings import warn_of_absent_chunks
from .theory import principal_angle_distance

STARTS = ("range", "cross", "columns")


@dataclass(frozen=True)
class Step:
    """One iteration: what it read, how long it took, and the principal-angle distance by which A moved."""

    number: int
    access: Access
    seconds: float
    change: float


@dataclass(frozen=True, eq=False, repr=False)
class Refinement:
    """source ≈ A B. `history` has a `Step` for each iteration, and `samples` is the l that was used."""

    A: Array
    B: Array
    access: Access
    history: tuple[Step, ...]
    samples: int
    _last: tuple[HalfStep, HalfStep] | None = None

    def svd(self) -> tuple[Array, Array, Array]:
        """(U, s, Vt) of A B, without touching the source."""
        left, s, right = product_svd(self.A, self.B.T)
        fix_signs(left, right)
        return left, s, right.T

    def cur(self) -> CUR:
        """Remark 5.1: the last step's own columns and rows, each once, with the nucleus that makes C U R = A B."""
        rows, columns = self._last or (HalfStep(self.A), HalfStep(self.A))
        if rows.mixing is None or columns.mixing is None or rows.indices is None or columns.indices is None:
            raise ValueError("only a step of solver='leverage' samples the lines that make a CUR; run at least one")
        return CUR(
            columns.lines.T, columns.mixing.T @ rows.mixing, rows.lines, rows.indices, columns.indices, self.access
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
    dataset: str | None = None,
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
    tiles, since = opened(source, dataset)
    start, rank = _checked_start(A0, rank, tiles.layout.shape)
    steps, samples = (
        whole_number("steps", steps, 0),
        15 * rank if samples is None else whole_number("samples", samples, 1),
    )
    job = Job(tiles, Options(rank=rank), since=since)
    method = Solver(
        job,
        one_of("solver", solver, ("leverage", "gaussian", "exact")),
        samples,
        positive("beta", beta, 1),
        one_of("sampling", sampling, ("exactly", "expected")),
        np.random.default_rng(whole_number("seed", seed, 0)),
    )
    if solver == "leverage" and steps:
        _warn_if_scattered(tiles.layout, samples)
    with thread_pool(thread_count(job.options)):
        left, right = method.start(start, rank) if isinstance(start, str) else (start, None)
        if not steps and right is None:
            left, half = replace(method, kind="exact").solve("start", left, 0)
            right = half.solution
        state = Refinement(left, np.empty((rank, 0)) if right is None else right.T, job.access, (), samples)
        for number in range(1, steps + 1):
            state = _iterate(method, state, number)
            if callback:
                callback(state)
    warn_of_absent_chunks(state.access)
    return state


def _iterate(method: Solver, state: Refinement, number: int) -> Refinement:
    began, before = time.perf_counter(), method.job.access
    _, rows = method.solve(f"step {number}, rows", state.A, 0)
    right, columns = method.solve(f"step {number}, columns", rows.solution, 1)
    if right is not rows.solution:
        # Directions were added to B that the sampled rows do not span. Keep A B's part within those that they do.
        back = np.linalg.pinv(rows.solution, rtol=1e-13) @ right
        columns = replace(
            columns,
            solution=columns.solution @ back.T,
            mixing=None if columns.mixing is None else back @ columns.mixing,
        )
    seconds, access = time.perf_counter() - began, method.job.access
    step = Step(number, access - before, seconds, principal_angle_distance(state.A, columns.solution))
    return Refinement(columns.solution, rows.solution.T, access, (*state.history, step), state.samples, (rows, columns))


def _checked_start(given: Any, rank: int | None, shape: tuple[int, int]) -> tuple[Any, int]:
    if isinstance(given, str) and given in STARTS:
        if rank is None:
            raise ValueError(f"the start {given!r} needs a rank (--rank)")
        return given, whole_number("rank", rank, 1, min(shape))
    if isinstance(given, str | os.PathLike) and not os.path.exists(given):
        raise FileNotFoundError(f"the start {given} is neither a saved result nor one of {', '.join(STARTS)}")
    if isinstance(given, str | os.PathLike | Result):
        given = as_result(given)._need("U")
    factor = np.asarray(given)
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
            warnings.warn(
                f"each step's {samples} scattered {name} touch {touched:.0%} of this store ({layout.description}); "
                "`approximate` (`superfast-lra run`) samples whole strips and reads far less",
                stacklevel=3,
            )
            return
