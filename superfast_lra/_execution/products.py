"""M times a thin matrix, out of core, with nothing held but the product."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from storage_adapters._internal import Array, CountedSource, Rectangle, size_of

from .._kernels.products import product, product_and_gaps, scores_from_known_entries
from .._linalg.tall import inner
from .._matrix.statistics import MatrixStatistics
from .._matrix.working import Purpose
from .bands import PIECE_BYTES
from .budget import Budget, Footprint
from .executor import Sweep, Task
from .sweeper import Sweeper

_PIECES_PER_TASK = 16
_MANY_NONZEROS = 2**24  # then the fixed cost of a sparse piece matters more than the cache


@dataclass(frozen=True)
class ProductShape(Footprint):
    """With `fits_gaps`, each line's product is its least-squares fit on the entries that it has."""

    side: int
    piece_entries: int
    fits_gaps: bool


class ProductBand(NamedTuple):
    lines: slice
    values: Array
    statistics: MatrixStatistics


def product_pieces(source: CountedSource, side: int, entries: int) -> list[Rectangle]:
    """Band after band, in the orientation of the side."""
    pieces = source.pieces(source.layout.rows.whole, source.layout.columns.whole, entries)
    if side == 0:
        return pieces
    return sorted(((columns, rows) for rows, columns in pieces), key=lambda piece: piece[0].start)  # type: ignore[union-attr]


def product_shape(budget: Budget, width: int, side: int = 0, *, fits_gaps: bool = False) -> ProductShape:
    """What the caller keeps of the product belongs in `budget.reserved`."""
    layout, shapes = budget.layout, []
    line_bytes = width * (width + 1) * 2 * budget.itemsize if fits_gaps else width * budget.itemsize
    sizes = [4 * PIECE_BYTES, PIECE_BYTES, PIECE_BYTES // 4]
    if (layout.nonzeros or 0) > _MANY_NONZEROS:
        sizes.insert(0, 16 * PIECE_BYTES)
    for piece_bytes in sizes:
        entries = piece_bytes // budget.itemsize
        pieces = product_pieces(budget.source, side, entries)
        height, span = (max(size_of(piece[axis]) for piece in pieces) for axis in (0, 1))
        shared = budget.fixed_bytes + 3 * width * layout.axis(1 - side).length * budget.itemsize + height * line_bytes
        worker = budget.thread_bytes + budget.copies * budget.block_bytes(height * span) + 3 * height * line_bytes
        shapes.append(ProductShape(width, shared, worker, 2, side, entries, fits_gaps))
        if shapes[-1].memory <= budget.limit:
            break
    return budget.choose(shapes)


def product_bands(
    sweeper: Sweeper, statistics: MatrixStatistics, name: str, thin: Array, shape: ProductShape, skip: int = 0
) -> Iterator[ProductBand]:
    """The rows of M thin (or of Mᵀ thin, for side 1), a band at a time after the first `skip`, in storage order."""
    every = product_pieces(sweeper.source, shape.side, shape.piece_entries)
    bands = [list(pieces) for _, pieces in itertools.groupby(every, lambda piece: piece[0])][skip:]
    shares = [[band[i : i + _PIECES_PER_TASK] for i in range(0, len(band), _PIECES_PER_TASK)] for band in bands]
    tasks = [Task(pieces, [span for _, span in pieces]) for share in shares for pieces in share]
    kernel, gram = (product_and_gaps, inner(thin, thin)) if shape.fits_gaps else (product, None)
    sweep = Sweep(name, kernel, thin, shape.side, shape.workers, scanning=True)
    outcomes = sweeper.run(sweep, tasks, statistics, Purpose.MULTIPLY)
    for band, share in zip(bands, shares, strict=True):
        total, statistics, _ = next(outcomes)
        for value, statistics, _ in itertools.islice(outcomes, len(share) - 1):  # noqa: B007
            total += value
        lines = band[0][0]
        assert isinstance(lines, slice)
        values = total if gram is None else scores_from_known_entries(total, gram)
        yield ProductBand(lines, values, statistics)
    next(outcomes, None)


def multiply(
    sweeper: Sweeper, statistics: MatrixStatistics, name: str, thin: Array, shape: ProductShape
) -> tuple[Array, MatrixStatistics]:
    """The whole product, in M's own units and not in those of the blocks."""
    whole = np.empty(
        (sweeper.layout.axis(shape.side).length, thin.shape[1]), np.result_type(thin, statistics.units.dtype)
    )
    for band in product_bands(sweeper, statistics, name, thin, shape):
        whole[band.lines] = band.values / statistics.factor
    return whole, band.statistics
