"""`verify`: the measured error of a result, where it lies, and how far from optimal it is."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from storage_adapters import Access

from .._driver.measuring import Measurement, measure
from .._evidence.measures import Error
from .._evidence.passes import excess_against
from .._evidence.rounding import error_margin
from .._execution.budget import MODEST_MEMORY
from .._kernels.residuals import WORST
from .._linalg.threads import thread_pool
from .._matrix.units import Units
from .._results.factorization import Factorization
from .._sizes import readable
from .._solvers.iteration.shape import folding_shape, iteration_shape
from .._solvers.start import with_both_factors
from .._warnings import warn_of_absent_chunks
from .aligning import Rows, aligned
from .result import as_result
from .reuse import inherited_budget, known_for, refuse_lacking_columns, with_filling
from .sources import Source, opened, start_of

_DOUBLE_PRECISION_BELOW = 1e-3  # a smaller relative error would drown in single precision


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
    dataset: Any = None,
    rows: Any = None,
    columns: Any = None,
    prepare: Any = (),
    missing_value: Any = None,
    memory: int | str | None = None,
    client: Any = None,
    progress: bool = False,
) -> Verification:
    """Measure ‖M − X‖ / ‖M‖ on every entry, in one pass. `result` is a `Result` or the path of one.

    The residual is formed directly, so errors near rounding level are right, and an isolated entry is found.
    A result with one factor is taken as the projection onto it. Gaps hold what they held for the result.
    Where the missing factor is needed for that, or to read the store in its own order, another pass finds it first.
    The result's own selection and steps are used; only a function among them has to be given again, in `prepare`.
    """
    result = as_result(result, by_slices=True)
    reading = {"rows": rows, "columns": columns, "prepare": prepare, "missing_value": missing_value}
    source = opened(source, dataset, result, client, **reading)
    return verify_source(source, result, memory, client, progress)


def verify_source(source: Source, result: Factorization, memory: Any, client: Any, progress: bool) -> Verification:
    source = aligned(source, result, Rows.FITTED, memory=memory, client=client)
    known, sweeper = known_for(result, source, exact=True), source.sweeper(client, progress)
    if result.error.relative < _DOUBLE_PRECISION_BELOW:
        known = replace(known, units=Units(np.result_type(known.units.dtype, "f8")))
    dtype = known.units.dtype
    budget = replace(inherited_budget(result, source, known.recipe, memory, sweeper), dtype=dtype)
    answer = start_of(result, source, dtype)
    # Bands of rows yield the exact mean too, and so the optimum of the truly centred matrix.
    lacks_mean = result._recipe.lacks_mean and not result._recipe.fills_gaps
    shape = iteration_shape(budget, result.rank, sides=(0,) if lacks_mean and 0 in answer.sides else answer.sides)
    folding = folding_shape(budget, result.rank)
    if folding and not (budget.fits(shape) and shape.holds and shape.memory < MODEST_MEMORY):
        shape = min(shape, folding, key=lambda own: own.memory)
    if not budget.fits(shape):
        raise budget.shortage(f"verifying rank {result.rank}", shape.memory)
    with thread_pool(budget.threads):
        known = with_filling(result, source, sweeper, known, budget)
        if shape.side not in answer.sides:
            answer = with_both_factors(answer, sweeper, budget, known)
        if lacks_mean and shape.side == 0:
            known = replace(known, recipe=replace(known.recipe, mean=result._recipe.mean))
        found = measure(sweeper, shape, known, answer, result.norm, result._request.seed)
    refuse_lacking_columns(result, source, found.statistics)
    warn_of_absent_chunks(source.access)
    return _summary(source, result, found)


def _summary(source: Source, result: Factorization, found: Measurement) -> Verification:
    cells, factor = found.cells, found.statistics.factor
    squared, total = float(cells.sum()), found.better.energy
    relative = math.sqrt(squared / total) if total else float(squared > 0)
    margin = error_margin(found.statistics.units.dtype)
    at_least, likely = excess_against(found.better, result.rank, squared, result._dtype)

    def span(side: int, cell: int) -> tuple[int, int]:
        first, stop = found.edges[side][cell : cell + 2]
        bands = (source.numbers(side, slice(top, min(top + 2**17, stop))) for top in range(first, stop, 2**17))
        lows, highs = zip(*((lines.min(), lines.max()) for lines in bands), strict=True)
        return int(min(lows)), int(max(highs))

    def line(side: int, position: int) -> int:
        return int(source.numbers(side, np.array([position]))[0])

    worst = zip(*np.unravel_index(np.argsort(-cells, axis=None)[:WORST], cells.shape), strict=True)
    return Verification(
        error=Error(relative, max(0.0, relative - margin), relative + margin, measured=True),
        excess=likely,
        excess_at_least=at_least,
        agrees=result.error.low - margin <= relative <= result.error.high + margin,
        worst_blocks=tuple(
            WorstBlock(span(0, i), span(1, j), float(cells[i, j]) / squared) for i, j in worst if cells[i, j]
        ),
        worst_entries=tuple(
            WorstEntry(line(0, i), line(1, j), math.sqrt(square) / factor, square / squared)
            for square, i, j in found.peaks
            if square
        ),
        norm=math.sqrt(total) / factor,
        access=source.access,
    )
