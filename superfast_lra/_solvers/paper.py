"""Luan and Pan's Algorithm 5.1 as printed: its starts, and its three solvers for min ‖A X − M‖."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from storage_adapters._internal import Array, dense

from .._execution.budget import Budget
from .._execution.products import multiply, product_shape
from .._execution.sweeper import Sweeper
from .._linalg.drawing import draw_lines
from .._linalg.least_squares import sampled_solver
from .._linalg.leverage import leverage, pivots, probabilities
from .._linalg.tall import column_space, completed, gaussian, wide
from .._matrix.lines import not_finite, read_lines
from .._matrix.statistics import MatrixStatistics


@dataclass(frozen=True)
class Method:
    """The arguments of `refine` that shape a half-step."""

    solver: str
    samples: int
    beta: float
    sampling: str


@dataclass(frozen=True, eq=False)
class Lines:
    """What a sampled half-step was made of: X = mixing @ values, the lines of the source at `indices`."""

    indices: Array
    values: Any
    mixing: Array


@dataclass(frozen=True, eq=False)
class Iterate:
    """M ≈ left rightᵀ after `steps` iterations, in the matrix's own order. A start may come without `right`."""

    left: Array
    right: Array | None = None
    steps: int = 0
    rows: Lines | None = None
    columns: Lines | None = None


@dataclass(frozen=True)
class LineSource:
    sweeper: Sweeper
    budget: Budget

    def lines(self, name: str, side: int, indices: Array) -> Any:
        self.sweeper.source.meter.phase(name)
        return read_lines(self.sweeper.source, side, indices, threads=self.budget.threads)

    def product(self, name: str, thin: Array, side: int) -> Array:
        """M thin, or Mᵀ thin for side 1, by a pass."""
        layout, shape = self.sweeper.layout, product_shape(self.budget, thin.shape[1], side)
        statistics = MatrixStatistics.before_reading(self.budget.recipe, self.sweeper.source)
        result, statistics = multiply(self.sweeper, statistics, name, layout.axis(1 - side).arrange(thin), shape)
        rows, columns = (layout.axis(own).restore(np.asarray(live)) for own, live in enumerate(statistics.gaps.live))
        if not (rows.all() and columns.all()):
            raise not_finite(int(rows.argmin()), int(columns.argmin()), np.nan)
        return layout.axis(side).restore(result)


def start(kind: str, rank: int, reading: LineSource, rng: np.random.Generator) -> Iterate:
    """A₀ by Section 6.3, and B₀ᵀ where it comes at no cost."""
    n = reading.sweeper.layout.columns.length
    if kind == "range":
        return Iterate(np.linalg.qr(reading.product("start", gaussian(rng, (n, rank), "f8"), 0))[0])
    columns = wide(dense(reading.lines("start", 1, rng.choice(n, rank, replace=False)))).T
    if kind == "columns":
        return Iterate(columns)
    rows = wide(dense(reading.lines("start", 0, pivots(columns, rank)))).T
    chosen = pivots(rows, rank)
    return Iterate(wide(dense(reading.lines("start", 1, chosen))).T, rows @ np.linalg.pinv(rows[chosen]))


def with_best_right(state: Iterate, reading: LineSource, method: Method, rng: np.random.Generator) -> Iterate:
    left, basis = _of_full_rank(state.left, rng)
    return Iterate(left, _half_step("start", left, basis, 0, reading, replace(method, solver="exact"), rng)[0])


def step(state: Iterate, reading: LineSource, method: Method, rng: np.random.Generator) -> Iterate:
    """B = (S A)⁺ S M, then A = M Sᵀ (B Sᵀ)⁺."""
    name = f"step {state.steps + 1}"
    right, rows = _half_step(f"{name}, rows", *_of_full_rank(state.left, rng), 0, reading, method, rng)
    used, basis = _of_full_rank(right, rng)
    left, columns = _half_step(f"{name}, columns", used, basis, 1, reading, method, rng)
    if used is not right:
        # Directions were added to B that the sampled rows do not span. Keep A B's part within those that they do.
        back = np.linalg.pinv(right, rtol=1e-13) @ used
        left, columns = left @ back.T, columns and replace(columns, mixing=back @ columns.mixing)
    return Iterate(left, right, state.steps + 1, rows, columns)


def _of_full_rank(factor: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """The factor and a basis of it. A lost direction would never come back, so a random one takes its place."""
    basis = column_space(factor)
    if basis.shape[1] < factor.shape[1]:
        factor = basis = completed(basis, factor.shape, basis.dtype, rng)
    return factor, basis


def _half_step(
    name: str, factor: Array, basis: Array, side: int, reading: LineSource, method: Method, rng: np.random.Generator
) -> tuple[Array, Lines | None]:
    """Xᵀ. Side 1 is the same problem on the transpose."""
    if method.solver == "exact":
        return reading.product(name, np.linalg.pinv(factor).T, 1 - side), None
    if method.solver == "gaussian":
        embedding = gaussian(rng, (len(factor), method.samples), "f8")
        return reading.product(name, embedding, 1 - side) @ np.linalg.pinv(embedding.T @ factor).T, None
    chances = probabilities(leverage(basis), np.full(len(basis), 1 / len(basis)), method.beta)
    indices, scales = draw_lines(chances, method.samples, method.sampling, rng)
    lines = Lines(indices, reading.lines(name, side, indices), sampled_solver(factor[indices], scales))
    return lines.values.T @ lines.mixing.T, lines
