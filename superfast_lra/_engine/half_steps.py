"""The paper's three solvers for min ‖A X − M‖, and its starts. Side 1 is the same problem on the transpose."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from storage_adapters._internal import Array, dense

from .._linalg.tall import column_space, completed, gaussian, row_energies, wide
from .job import Job
from .lines import not_finite, pivots, read_lines
from .products import multiply


@dataclass(frozen=True)
class HalfStep:
    """`solution` is Xᵀ. For a sampled solve, X = mixing @ lines, the lines of M at `indices`."""

    solution: Array
    indices: Array | None = None
    lines: Any = None
    mixing: Array | None = None


def probabilities(basis: Array, beta: float) -> Array:
    """pᵢ ≥ β γᵢ / r for the leverage scores γ of an orthonormal basis; the remaining weight is spread evenly."""
    chances = beta * row_energies(basis) / basis.shape[1] + (1 - beta) / len(basis)
    return np.asarray(chances / chances.sum())


def draw(chances: Array, samples: int, sampling: str, rng: np.random.Generator) -> tuple[Array, Array]:
    """The distinct lines and their scales, by Exactly(l) (Algorithm 4.1) or Expected(l).

    A line drawn c times stands once with √c times the scale, which is the same least-squares problem.
    """
    if sampling == "exactly":
        indices, counts = np.unique(rng.choice(len(chances), samples, p=chances), return_counts=True)
        return indices, np.sqrt(counts / (samples * chances[indices]))
    inclusion = np.minimum(1, samples * chances)
    while not len(indices := np.flatnonzero(rng.random(len(chances)) < inclusion)):
        pass
    return indices, 1 / np.sqrt(inclusion[indices])


@dataclass(frozen=True)
class Solver:
    job: Job
    kind: str
    samples: int
    beta: float
    sampling: str
    rng: np.random.Generator

    def solve(self, name: str, factor: Array, side: int) -> tuple[Array, HalfStep]:
        """The factor as used, and the half-step from it."""
        basis = column_space(factor)
        if basis.shape[1] < factor.shape[1]:  # a lost direction would never come back, so a random one takes its place
            factor = basis = completed(basis, factor.shape, basis.dtype, self.rng)
        if self.kind == "exact":
            return factor, HalfStep(self.product(name, np.linalg.pinv(factor).T, 1 - side))
        if self.kind == "gaussian":
            embedding = gaussian(self.rng, (len(factor), self.samples), "f8")
            return factor, HalfStep(self.product(name, embedding, 1 - side) @ np.linalg.pinv(embedding.T @ factor).T)
        indices, scales = draw(probabilities(basis, self.beta), self.samples, self.sampling, self.rng)
        lines = self.lines(name, side, indices)
        mixing = np.linalg.pinv(scales[:, None] * factor[indices], rtol=1e-13) * scales
        return factor, HalfStep(lines.T @ mixing.T, indices, lines, mixing)

    def lines(self, name: str, side: int, indices: Array) -> Any:
        self.job.source.meter.phase(name)
        return read_lines(self.job.source, side, indices)

    def product(self, name: str, thin: Array, side: int) -> Array:
        """M thin, or Mᵀ thin for side 1, by a pass."""
        result = multiply(self.job, name, thin, side)
        rows, columns = (axis.restore(live) for axis, live in zip(self.job.axes, self.job.state.gaps.live, strict=True))
        if not (rows.all() and columns.all()):
            raise not_finite(int(rows.argmin()), int(columns.argmin()), np.nan)
        return result

    def start(self, kind: str, rank: int) -> tuple[Array, Array | None]:
        """A₀ by Section 6.3, and B₀ᵀ where it comes at no cost."""
        n = self.job.axes[1].length
        if kind == "range":
            return np.linalg.qr(self.product("start", gaussian(self.rng, (n, rank), "f8"), 0))[0], None
        columns = wide(dense(self.lines("start", 1, self.rng.choice(n, rank, replace=False)))).T
        if kind == "columns":
            return columns, None
        rows = wide(dense(self.lines("start", 0, pivots(columns, rank)))).T
        chosen = pivots(rows, rank)
        return wide(dense(self.lines("start", 1, chosen))).T, rows @ np.linalg.pinv(rows[chosen])
