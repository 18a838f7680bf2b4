"""M times a thin matrix, out of core, with nothing held but the product."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from storage_adapters._internal import (
    Array,
    CountedSource,
    Index,
    Layout,
    LazyList,
    Long,
    Rectangle,
    crossings,
    is_too_long,
    size_of,
)

from .._kernels.products import product, product_and_gaps, scores_from_known_entries
from .._linalg.tall import inner
from .._matrix.statistics import MatrixStatistics
from .._matrix.working import Purpose
from .bands import PIECE_BYTES, long_run_down, sides_by_merit
from .budget import Budget, Footprint
from .sweeper import Progress, Sweeper
from .tasks import Delivery, Sweep, Task

_PIECES_PER_TASK = 16
_MANY_NONZEROS = 2**24  # then the fixed cost of a sparse piece matters more than the cache


@dataclass(frozen=True)
class ProductShape(Footprint):
    """With `fits_gaps`, each line's product is its least-squares fit on the entries that it has."""

    side: int
    piece_entries: int
    fits_gaps: bool
    holds_thin: bool = True


class ProductBand(NamedTuple):
    lines: slice
    values: Array
    statistics: MatrixStatistics


def _cuts(source: CountedSource, side: int, entries: int) -> tuple[Sequence[Index], Sequence[Index]]:
    """The bands down this side, and the spans across it."""
    rows, columns = source.cuts(source.layout.rows.whole, source.layout.columns.whole, entries)
    return (columns, rows) if side else (rows, columns)


def product_pieces(source: CountedSource, side: int, entries: int) -> Sequence[Rectangle]:
    """Band after band, in the orientation of the side."""
    return crossings(*_cuts(source, side, entries))


def column_sums_side(layout: Layout, width: int = 1) -> int:
    """The side to walk down for so many sums over each column: 1 if they are too many to hold, and storage allows."""
    has_runs = layout.columns.count > 1 and (1 in sides_by_merit(layout, 1) or long_run_down(layout, 1))
    return int(bool(has_runs and is_too_long(layout.columns.length * width)))


def _line_bytes(width: int, itemsize: int, fits_gaps: bool) -> int:
    return width * (width + 1) * 2 * itemsize if fits_gaps else width * itemsize


def product_shape(
    budget: Budget, width: int, side: int = 0, *, fits_gaps: bool = False, holds_thin: bool = True
) -> ProductShape:
    """What the caller keeps of the product belongs in `budget.reserved`."""
    layout, shapes = budget.layout, []
    line_bytes = _line_bytes(width, budget.itemsize, fits_gaps)
    thin_bytes = holds_thin * 3 * width * layout.axis(1 - side).length * budget.itemsize
    if holds_thin and side == 0:
        thin_bytes += budget.further_column_bytes
    sizes = [4 * PIECE_BYTES, PIECE_BYTES, PIECE_BYTES // 4]
    if (layout.nonzeros or 0) > _MANY_NONZEROS or layout.is_packed:
        sizes.insert(0, 16 * PIECE_BYTES)
    for piece_bytes in sizes:
        entries = piece_bytes // budget.itemsize
        bands, spans = _cuts(budget.source, side, entries)
        height, span = layout.axis(side).largest_of(bands), layout.axis(1 - side).largest_of(spans)
        shared = budget.fixed_bytes + thin_bytes + height * line_bytes
        worker = budget.thread_bytes + budget.copies * budget.block_bytes(height * span) + 3 * height * line_bytes
        if not holds_thin:
            worker += 3 * span * line_bytes
        shapes.append(ProductShape(width, shared, worker, 2, side, entries, fits_gaps, holds_thin))
        if shapes[-1].memory <= budget.limit:
            break
    return budget.choose(shapes)


def product_bands(
    sweeper: Sweeper, statistics: MatrixStatistics, name: str, thin: Long, shape: ProductShape, skip: int = 0
) -> Iterator[ProductBand]:
    """The rows of M thin (or of Mᵀ thin, for side 1), a band at a time after the first `skip`, in storage order."""
    bands, spans = _cuts(sweeper.source, shape.side, shape.piece_entries)
    shares = -(-len(spans) // _PIECES_PER_TASK)

    def task(number: int) -> Task:
        first = number % shares * _PIECES_PER_TASK
        own = list(spans[first : first + _PIECES_PER_TASK])
        return Task([(bands[number // shares], span) for span in own], own)

    kernel, gram = (product_and_gaps, inner(thin, thin)) if shape.fits_gaps else (product, None)
    sweep = Sweep(name, kernel, thin, shape.side, shape, scanning=True)
    sweep = replace(sweep, bytes_by_line=_line_bytes(shape.width, thin.dtype.itemsize, shape.fits_gaps))
    tasks = LazyList(task, range(skip * shares, len(bands) * shares))
    outcomes = sweeper.run(sweep, tasks, statistics, Purpose.MULTIPLY)
    for lines in bands[skip:]:
        total, statistics, _ = next(outcomes)
        for value, statistics, _ in itertools.islice(outcomes, shares - 1):  # noqa: B007
            total += value
        assert isinstance(lines, slice)
        values = total if gram is None else scores_from_known_entries(total, gram)
        yield ProductBand(lines, values, statistics)
    next(outcomes, None)


def _bands_times(blocks: Iterator[Any], argument: Any, shared: Any) -> tuple[int, Array]:
    (top, count, spans), (thin, gram) = argument, shared
    if gram is None:
        return top, np.concatenate([product(blocks, spans, thin) for _ in range(count)])
    fits = [scores_from_known_entries(product_and_gaps(blocks, spans, thin), gram) for _ in range(count)]
    return top, np.concatenate(fits)


def band_sizes(source: CountedSource, shape: ProductShape) -> set[int]:
    """The lines that bands have, but for the last of several; none if a band is too wide for one task."""
    bands, spans = _cuts(source, shape.side, shape.piece_entries)
    return set(map(size_of, bands[:-1] or bands)) if len(spans) <= _PIECES_PER_TASK else set()


def delivered_products(
    sweeper: Sweeper,
    statistics: MatrixStatistics,
    name: str,
    thin: Long,
    shape: ProductShape,
    count: int,
    deliver: Delivery,
) -> Iterator[Progress]:
    """The same rows, of `count` bands at a time. `deliver` gets the first line and the rows, where they were found."""
    bands, spans = _cuts(sweeper.source, shape.side, shape.piece_entries)

    def task(first: int) -> Task:
        own = list(bands[first : first + count])
        assert isinstance(own[0], slice)
        return Task([(lines, span) for lines in own for span in spans], (own[0].start, len(own), list(spans)))

    shared = thin, inner(thin, thin) if shape.fits_gaps else None
    sweep = Sweep(name, _bands_times, shared, shape.side, shape, scanning=True, deliver=deliver)
    sweep = replace(sweep, bytes_by_line=shape.width * thin.dtype.itemsize)
    return sweeper.run(sweep, LazyList(task, range(0, len(bands), count)), statistics, Purpose.MULTIPLY)


def multiply(
    sweeper: Sweeper, statistics: MatrixStatistics, name: str, thin: Long, shape: ProductShape
) -> tuple[Array, MatrixStatistics]:
    """The whole product, in M's own units and not in those of the blocks."""
    whole = np.empty(
        (sweeper.layout.axis(shape.side).length, thin.shape[1]), np.result_type(thin.dtype, statistics.units.dtype)
    )
    for band in product_bands(sweeper, statistics, name, thin, shape):
        whole[band.lines] = band.values / statistics.factor
    return whole, band.statistics
