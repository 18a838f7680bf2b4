"""One pass that forms the residual of a given answer, and finds a better answer on the way."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from storage_adapters._internal import Array, Axis

from .._evidence.ritz import Ritz
from .._execution.sweeper import Sweeper
from .._kernels.residuals import Residuals
from .._linalg.long_factors import scaled_columns
from .._matrix.statistics import MatrixStatistics
from .._solvers.iteration.shape import IterationShape
from .._solvers.iteration.subspace import Subspace, finish_subspace, subspace_from, subspace_steps
from .._solvers.start import Start
from .._solvers.state import Randomness, State

_CELLS = 32


@dataclass(frozen=True, eq=False)
class Measurement:
    """In storage order, for blocks that are `factor` times M.

    `cells` holds the squared error on a grid with these `edges`, and `peaks` the largest as (square, row, column).
    """

    cells: Array
    edges: tuple[Array, Array]
    peaks: list[tuple[float, int, int]]
    better: Ritz
    statistics: MatrixStatistics


def measure(
    sweeper: Sweeper, shape: IterationShape, statistics: MatrixStatistics, answer: Start, norm: float, seed: int
) -> Measurement:
    """`norm` is about ‖M‖. A lone factor stands for the projection on it, and must lie across the pass."""
    typical = norm / statistics.recipe.largest_weight / math.sqrt(math.prod(sweeper.layout.shape))
    if typical and not 1e-4 < typical < 1e4:
        statistics = replace(statistics, units=statistics.units.suited_to(typical))
    edges = _edges(sweeper.layout.rows), _edges(sweeper.layout.columns)
    while (state := _passed(sweeper, shape, statistics, answer, edges, seed)).statistics.units.are_unfit:
        statistics = replace(statistics, units=state.statistics.units.corrected())
    assert state.work.sums is not None
    cells, peaks = state.work.sums.findings.cells, state.work.sums.findings.peaks
    if shape.side == 1:
        cells, peaks = cells.T, [(square, row, column) for square, column, row in peaks]
    statistics, better = finish_subspace(state, sweeper.source, seed)
    return Measurement(cells, edges, peaks, better.ritz, statistics)


def _edges(axis: Axis) -> Array:
    if axis.count >= 8:
        return np.unique(axis.edges[np.linspace(0, axis.count, _CELLS + 1).astype(int)])
    return np.unique(np.linspace(0, axis.length, _CELLS + 1).astype(int))


def _passed(
    sweeper: Sweeper,
    shape: IterationShape,
    statistics: MatrixStatistics,
    answer: Start,
    edges: tuple[Array, Array],
    seed: int,
) -> State[Subspace]:
    assert answer.s is not None
    side, rank, dtype = shape.side, len(answer.s), statistics.units.dtype
    along, across = answer.factors[side], np.asarray(answer.factors[1 - side])
    rng = Randomness.START.generator(seed, 0)
    work = subspace_from(answer, statistics, sweeper.layout, shape, rng)
    if along is None:  # the projection needs the basis to start with exactly these directions
        if shape.width == len(across):
            work = replace(work, basis=np.linalg.qr(across, "complete")[0].astype(dtype))
        across = work.basis[:, :rank].copy()
    else:
        along = scaled_columns(along, answer.s * statistics.factor)
    inspect = Residuals(along, across, (edges[side], edges[1 - side]))
    state = State(statistics, rank, work)
    for state in subspace_steps(state, sweeper, seed, "verify", inspect):  # noqa: B007, B020
        pass
    return state
