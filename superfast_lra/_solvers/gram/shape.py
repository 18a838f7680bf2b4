"""What summing the Gram matrix holds and costs, and the tasks that it is cut into."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from storage_adapters._internal import Layout, LazyList, size_of

from ..._execution.bands import AMPLE_TASKS, PassShape, band_heights, bands_of, long_run_down, run_tasks, sides_by_merit
from ..._execution.budget import Budget
from ..._execution.costs import dense_seconds, eigenvalue_seconds, sparse_seconds
from ..._execution.tasks import Task
from ..._linalg.eigenpairs import SMALL_EIGENPROBLEM
from ..._linalg.loops import LOOPS
from ..._linalg.spread import Spread
from ..._linalg.tiles import byte_speedup
from .kernel import DENSE_LINES, dense_above

_BAND_BYTES, _SOME_BANDS, BANDS_PER_TASK = 2**23, 4, 8


@dataclass(frozen=True)
class GramShape(PassShape):
    """Unless it is 0, bands are cut out of runs of `fetched_lines`."""

    fetched_lines: int


def gram_side(layout: Layout) -> int | None:
    """The side to walk down in bands that span the short one, if the store can be read so."""
    for side in (*sides_by_merit(layout, 1), *(side for side in (0, 1) if long_run_down(layout, side))):
        if layout.axis(1 - side).length == min(layout.shape):
            return side
    return None


def gram_shape(budget: Budget, rank: int, side: int, all_vectors: bool) -> GramShape:
    layout, size = budget.layout, min(budget.layout.shape)
    run, entry = long_run_down(layout, side), np.result_type(budget.dtype, "f8").itemsize
    summing, solving = size**2 * (2 * entry + budget.itemsize), 2 * size**2 * entry
    if all_vectors or size <= SMALL_EIGENPROBLEM or 8 * rank > size:  # LAPACK finds all of them
        solving = 5 * size**2 * entry
    shared = budget.fixed_bytes + max(summing, solving)
    shapes = []
    # A band's Gram matrix is mirrored and added in double precision, so it should have as many lines as the side.
    for lines in band_heights(layout, side, max(_BAND_BYTES, budget.block_bytes(size**2)), budget.block_bytes(size)):
        band = budget.copies * budget.block_bytes(lines * size) + size**2 * (budget.itemsize + entry)
        if run:
            band += 2 * (run + lines) * size * budget.source.dtype.itemsize
        if layout.nonzeros is not None:
            band += 3 * size * (size + DENSE_LINES) * budget.itemsize
        fetched = -(-run // lines) * lines
        shapes.append(GramShape(size, shared, budget.thread_bytes + band, 2, side, lines, size, True, fetched))
    return budget.choose(shapes)


def gram_seconds(budget: Budget) -> float:
    """For summing it, and for its eigenpairs."""
    layout, recipe, (size, length) = budget.layout, budget.recipe, sorted(budget.layout.shape)
    seconds = dense_seconds(length * size**2, budget.dtype)
    if layout.nonzeros is None:
        if budget.source.dtype == "u1" and not recipe.scale and recipe.weights is None:
            seconds /= byte_speedup()
    elif layout.nonzeros <= dense_above() * length * size:
        seconds = sparse_seconds(5 * layout.nonzeros**2 / length)
        if not LOOPS:  # SciPy forms both triangles
            seconds *= 2
    return seconds + eigenvalue_seconds(size)


def gram_tasks(layout: Layout, shape: GramShape, taken: Spread | None = None) -> Sequence[Task]:
    """The first is a single band, since it may run alone. Later ones have enough to outweigh adding up their sums.

    Strips that a sample has `taken` are left out.
    """
    if shape.fetched_lines:
        return run_tasks(layout, shape, shape.fetched_lines)
    bands = bands_of(layout, shape)
    count = max(1, min(BANDS_PER_TASK, max(len(bands) // AMPLE_TASKS, min(_SOME_BANDS, len(bands) // 8))))

    def task(stop: int) -> Task:
        own = bands[max(0, stop - count) : stop]
        if taken is None:
            return Task([band.pieces[0] for band in own])
        rests = [(taken.rest_of(layout.axis(shape.side), band.lines), band.pieces[0][1]) for band in own]
        return Task([piece for piece in rests if size_of(piece[0])])

    return LazyList(task, range(1, len(bands) + count, count))
