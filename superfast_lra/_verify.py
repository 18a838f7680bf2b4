"""`verify`: the measured error of a result, where it lies, and how far from optimal it is."""

from __future__ import annotations

import heapq
import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from storage_adapters import Access
from storage_adapters._internal import Array

from ._engine.job import Job
from ._engine.one_pass import Iterate, finish_pass, run_pass
from ._engine.residuals import Residuals
from ._engine.stream import begin, remaining_loss
from ._engine.view import OutOfRangeError, next_unit, unit_for
from ._linalg.outcome import Error, excess_of
from ._linalg.tall import epsilon
from ._linalg.threads import thread_pool
from ._planner.budget import Budget, PassShape
from ._planner.options import parse_bytes
from ._results.result import Result, as_result
from ._reuse import fixed_job, reopened
from ._sizes import readable
from ._warnings import warn_of_absent_chunks

_CELLS, _WORST = 32, 5


class WorstBlock(NamedTuple):
    """The first and last row and column, and the block's share of the squared error."""

    rows: tuple[int, int]
    columns: tuple[int, int]
    share: float


class WorstEntry(NamedTuple):
    row: int
    column: int
    residual: float
    share: float


@dataclass(frozen=True, repr=False)
class Verification:
    """`error` is measured. The same pass finds a better approximation, which proves an excess of `excess_at_least`;
    `excess` adds an estimate of what further passes would find. `agrees` is whether the result's interval held.
    """

    error: Error
    excess: float
    excess_at_least: float
    agrees: bool
    worst_blocks: tuple[WorstBlock, ...]
    worst_entries: tuple[WorstEntry, ...]
    norm: float
    access: Access

    def __repr__(self) -> str:
        blocks = [
            f"rows {b.rows[0]}-{b.rows[1]}, columns {b.columns[0]}-{b.columns[1]}: {b.share:.2%} of the squared error"
            for b in self.worst_blocks
        ]
        entries = [
            f"row {e.row}, column {e.column}: off by {e.residual:.4g}, {e.share:.2%} of the squared error"
            for e in self.worst_entries
        ]
        return "\n".join(
            [
                f"relative error   {self.error}, {'inside' if self.agrees else 'OUTSIDE'} the result's interval",
                f"excess           at least {self.excess_at_least:.3g} (measured), about {self.excess:.3g} (estimated)",
                *(f"{'' if i else 'worst blocks':17}{line}" for i, line in enumerate(blocks)),
                *(f"{'' if i else 'worst entries':17}{line}" for i, line in enumerate(entries)),
                f"read             {readable(self.access.bytes)}",
            ]
        )


def verify(
    source: Any,
    result: Any,
    *,
    dataset: str | None = None,
    memory: int | str | None = None,
    client: Any = None,
    progress: bool = False,
) -> Verification:
    """Measure ‖M − X‖ / ‖M‖ on every entry, in one pass. `result` is a `Result` or the path of one.

    The residual is formed directly, so errors near rounding level are right, and an isolated entry is found.
    A result with one factor is taken as the projection onto it.
    """
    result = as_result(result)
    job = fixed_job(result, *reopened(result, source, dataset), client=client, progress=progress)
    if result.error.relative < 1e-3:
        job.dtype = np.result_type(job.dtype, "f8")
    shape = _shape(job, result, None if memory is None else parse_bytes(memory))
    job.state.unit = unit_for(result.norm / job.weight_unit / math.sqrt(math.prod(result.shape)), job.dtype)
    job.state.unit = 1.0 if 1e-4 < job.state.unit < 1e4 else job.state.unit
    with thread_pool(shape.workers):
        while True:
            try:
                return _measure(job, result, shape)
            except OutOfRangeError as error:
                job.state.unit, job.state.moments = next_unit(error.args[0], job.state.unit, job.dtype), None


def _shape(job: Job, result: Result, memory: int | None) -> PassShape:
    mean_is_estimated = result.mean is not None and not result.error.measured
    side = 1 if result.Vt is None else 0 if result.U is None or mean_is_estimated else None
    # Bands of rows yield the exact mean too, so that the optimum is that of the truly centred matrix.
    job.state.columns.mean_is_exact = not (mean_is_estimated and side == 0)
    budget = Budget(job.tiles, job.options, limit=memory, dtype=job.dtype)
    return budget.require(budget.pass_shape(result.rank, side=side), result.rank)


def _measure(job: Job, result: Result, shape: PassShape) -> Verification:
    side, units = shape.side, job.state.unit / job.weight_unit
    job.state.columns = replace(
        result._columns(job, True), mean_is_exact=job.state.columns.mean_is_exact, filling=job.state.columns.filling
    )
    factors, s = result._factors(job), (result.s * units).astype(np.finfo(job.dtype).dtype)
    along, across = factors[side], factors[1 - side]
    assert across is not None
    _match_filling(job, result, factors, s)
    stream = begin(job, shape, across, result.error.relative**2)
    # The projection needs the basis to start with exactly these directions.
    if along is None and shape.width == len(across):
        stream.basis = np.linalg.qr(across, "complete")[0].astype(job.dtype)
    model = stream.basis[:, : result.rank].copy() if along is None else across
    edges = [
        np.unique(
            axis.edges[np.linspace(0, axis.count, _CELLS + 1).astype(int)]
            if axis.count >= 8
            else np.linspace(0, axis.length, _CELLS + 1).astype(int)
        )
        for axis in job.axes
    ]
    inspector = Residuals(None if along is None else along * s, model, (edges[side], edges[1 - side]))
    findings = [finding for found in run_pass(job, shape, stream, "verify", inspector) for finding in found]
    cells = np.zeros((len(edges[side]) - 1, len(edges[1 - side]) - 1))
    for finding in findings:
        cells[finding.cells] += finding.energies
    peaks = [(size, *((j, i) if side else (i, j))) for size, i, j in heapq.nlargest(_WORST, (f.peak for f in findings))]
    warn_of_absent_chunks(job.access)
    return _summary(job, result, finish_pass(job, shape, stream), cells.T if side else cells, edges, peaks)


def _match_filling(job: Job, result: Result, factors: tuple[Array | None, Array | None], s: Array) -> None:
    """Gaps hold what they held for the result."""
    filling, (left, right) = job.state.columns.filling, factors
    if filling is None or result.U is None or left is None:
        return
    filling.live_rows = job.axes[0].arrange(~np.isnan(result.U[:, 0]))
    if job.options.missing == "impute" and right is not None:
        job.state.columns.filling = job.imputed(left, s, right)


def _summary(
    job: Job, result: Result, best: Iterate, cells: Array, edges: list[Array], peaks: list[tuple[float, int, int]]
) -> Verification:
    squared, total, rank = float(cells.sum()), best.energy, result.rank
    relative, rounding = math.sqrt(squared / total) if total else float(squared > 0), 4 * epsilon(job.dtype)
    optimum = min(squared, best.error(rank) + best.doubt)
    proven, further = squared - optimum, remaining_loss(best, rank, max(1, len(best.s) - rank))
    precision = (result._need("Vt") if result.U is None else result.U).dtype
    at_least = excess_of(proven, optimum, total - optimum + further, total, precision)
    likely = excess_of(proven + further, max(optimum - further, optimum / 2), total - optimum, total, precision)

    def span(side: int, cell: int) -> tuple[int, int]:
        lines = job.axes[side].identify(slice(edges[side][cell], edges[side][cell + 1]))
        return int(lines.min()), int(lines.max())

    def line(side: int, position: int) -> int:
        return int(job.axes[side].identify(np.array([position]))[0])

    # Passes measure the error of both factors, and the projection onto one of them may leave less.
    low = 0 if result.error.measured and (result.U is None or result.Vt is None) else result.error.low
    worst = zip(*np.unravel_index(np.argsort(-cells, axis=None)[:_WORST], cells.shape), strict=True)
    units = job.weight_unit / job.state.unit
    return Verification(
        Error(relative, max(0.0, relative - rounding), relative + rounding, True),
        likely,
        at_least,
        low - rounding <= relative <= result.error.high + rounding,
        tuple(WorstBlock(span(0, i), span(1, j), float(cells[i, j]) / squared) for i, j in worst if cells[i, j]),
        tuple(
            WorstEntry(line(0, i), line(1, j), math.sqrt(size) * units, size / squared) for size, i, j in peaks if size
        ),
        math.sqrt(total) * units,
        job.access,
    )
