"""The Gram matrix of the short side: one pass gives the spectrum and one factor, and a second the other factor.

It squares the condition number. So blocks are shifted by a provisional mean and summed in double precision, and the
values come with their rounding error, by which the driver sees when another solver must take over.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from storage_adapters._internal import Array, CountedSource, Layout, Rectangle

from .._execution.bands import PassShape, band_heights, bands_of, sides_by_merit
from .._execution.budget import Budget
from .._execution.costs import Cost, dense_seconds, eigenvalue_seconds, sparse_seconds
from .._execution.executor import Sweep, Task
from .._execution.products import ProductShape, product_bands
from .._execution.sweeper import Sweeper
from .._kernels.gram import DENSE_LINES, dense_above, gram_of
from .._kernels.products import band_products
from .._linalg.eigenpairs import SMALL_EIGENPROBLEM, leading_eigenpairs
from .._linalg.loops import LOOPS
from .._linalg.tall import add_product, epsilon, tall_svd, transform, wide
from .._linalg.tiles import byte_speedup, has_byte_gram
from .._matrix.working import Purpose
from .iteration_shape import spare_count
from .projection import SUM_ROUNDINGS, Ritz, stated_type
from .state import Solver, State
from .sums import CANCELLING, correction_after, learning_purpose

_GRAM_ROUNDINGS = 4  # what an eigenvalue may be off by, in roundings of the largest
_SPARE_RESIDUAL, _START_RESIDUAL = 1e-5, 5e-3
_BAND_BYTES, _BANDS_PER_TASK = 2**23, 8


@dataclass(frozen=True, eq=False)
class Gram:
    """The sum over the first `tasks` tasks."""

    total: Array | None = None
    tasks: int = 0


@dataclass(frozen=True, eq=False)
class OtherFactor:
    """The pass that multiplies by the Gram matrix's vectors, after `bands` bands."""

    ritz: Ritz
    rank: int
    basis: Array
    product: Array
    bands: int = 0


@dataclass(frozen=True)
class GramShape(PassShape):
    """Unless it is 0, bands are cut out of runs of `fetched_lines`."""

    fetched_lines: int


def gram_shape(budget: Budget, rank: int, *, all_vectors: bool = False) -> GramShape | None:
    """None if the store cannot be read in bands that span its short side."""
    layout, size = budget.layout, min(budget.layout.shape)
    sides = [side for side in sides_by_merit(layout, 1) if layout.axis(1 - side).length == size]
    # Across the stored lines, a long run of each is fetched at once, and is then worked on in pieces.
    run = 0 if sides else layout.long_run or 0
    sides = sides or [
        side for side in (0, 1) if layout.axis(1 - side).length == size and layout.axis(side).length >= 4 * run > 0
    ]
    if not sides:
        return None
    side, entry = sides[0], 16 if budget.dtype.kind == "c" else 8
    kept = rank + spare_count(rank)
    solving = (4 if all_vectors or size <= SMALL_EIGENPROBLEM or 8 * rank > size else 1) * size**2 * entry
    factors = 2 * kept * sum(layout.shape) * budget.itemsize
    shapes = []
    # A band's Gram matrix is mirrored and added in double precision, so it should have as many lines as the side.
    for lines in band_heights(layout, side, max(_BAND_BYTES, budget.block_bytes(size**2)), budget.block_bytes(size)):
        band = budget.copies * budget.block_bytes(lines * size) + size**2 * (budget.itemsize + entry)
        band += 2 * (run + lines) * size * budget.source.dtype.itemsize if run else 0
        if layout.nonzeros is not None:
            band += 3 * size * (size + DENSE_LINES) * budget.itemsize
        summing = size**2 * (2 * entry + budget.itemsize)
        shared = budget.fixed_bytes + max(summing, solving + size**2 * entry, factors)
        fetched = -(-run // lines) * lines
        shapes.append(GramShape(size, shared, budget.thread_bytes + band, 2, side, lines, size, True, fetched))
    return budget.choose(shapes)


def gram_cost(budget: Budget, rank: int, both_factors: bool) -> Cost:
    layout, size, length = budget.layout, min(budget.layout.shape), max(budget.layout.shape)
    seconds = dense_seconds(length * size**2, budget.dtype)
    recipe = budget.recipe
    if budget.source.dtype == "u1" and layout.nonzeros is None and not (recipe.scale or recipe.weights is not None):
        seconds /= byte_speedup()
    if layout.nonzeros is not None and layout.nonzeros <= dense_above() * length * size:
        seconds = sparse_seconds((5 if LOOPS else 10) * layout.nonzeros**2 / length)
    seconds += eigenvalue_seconds(size)
    if both_factors:
        seconds += budget.product_seconds(rank + spare_count(rank))
    return Cost(2 if both_factors else 1, seconds)


def gram_tasks(layout: Layout, shape: GramShape) -> list[Task]:
    """The first is a single band. Later ones have enough to outweigh adding up their sums."""
    if shape.fetched_lines:
        length, across = layout.axis(shape.side).length, layout.axis(1 - shape.side).whole
        starts = range(0, length - shape.fetched_lines + 1, shape.fetched_lines)
        tasks = []
        for start, stop in itertools.pairwise([*starts, length] if starts else [0, length]):
            pieces: list[Rectangle] = [
                (slice(top, min(top + shape.band_lines, stop)), across) for top in range(start, stop, shape.band_lines)
            ]
            tasks.append(
                Task(pieces, [lines for lines, _ in pieces], wholes=[((slice(start, stop), across), len(pieces))])
            )
        return tasks
    bands = [band.pieces[0] for band in bands_of(layout, shape)]
    count = max(1, min(_BANDS_PER_TASK, len(bands) // 8))
    groups = [bands[:1], *(bands[first : first + count] for first in range(1, len(bands), count))]
    return [Task(pieces, [lines for lines, _ in pieces]) for pieces in groups]


def can_afford_gram(sweeper: Sweeper, shape: GramShape, times: int = 1) -> bool:
    pieces = [piece for task in gram_tasks(sweeper.layout, shape) for piece in task.fetched]
    return sweeper.allowance.affords(times * pieces, shape.side)


def gram_steps(state: State[Gram], sweeper: Sweeper, shape: GramShape) -> Iterator[State[Gram]]:
    layout, recipe = sweeper.layout, state.statistics.recipe
    tasks = gram_tasks(layout, shape)
    sweep = Sweep(
        state.next_pass, gram_of, None, shape.side, shape.workers, _added, scanning=True, takes_bytes=has_byte_gram()
    )
    if shape.side == 0 and recipe.center and recipe.mean is None and layout.nonzeros is None:
        # The first band's own mean serves all of them, so that a large mean cancels before it is squared.
        first = tasks[0]._replace(pieces=tasks[0].fetched, wholes=())
        for total, statistics, _ in sweeper.run(sweep, [first], state.statistics, Purpose.CENTER_LOCALLY):
            state = state.knowing(statistics.with_provisional_mean(layout.columns)).doing(Gram(wide(total), 1))
            yield state
    purpose = learning_purpose(layout, shape)
    for part, statistics, count in sweeper.run(sweep, tasks[state.work.tasks :], state.statistics, purpose):
        total = wide(part)
        if state.work.total is not None:
            total += state.work.total
        state = state.knowing(statistics).doing(Gram(total, state.work.tasks + count))
        del part, total
        yield state


def _added(first: Array, second: Array) -> Array:
    return wide(first) + second


def finish_gram(
    state: State[Gram], source: CountedSource, side: int, count: int, rank: int
) -> tuple[State[None], Ritz, Array]:
    """The leading `count` values, and their vectors across the pass. It works in the state's array.

    Those up to `rank` are as accurate as the data. The others are only a start, for further passes or further rows.
    """
    gram, dtype = state.work.total, state.statistics.units.dtype
    assert gram is not None
    seen = gram.diagonal().real.copy()
    correction = correction_after(state.statistics, source, side, float(seen.sum()))
    if correction.offset is not None:
        add_product(gram, correction.offset[:, None], -int(correction.live.sum()) * correction.offset[None].conj())
    if correction.ratio is not None:
        gram *= correction.ratio
        gram *= correction.ratio[:, None]
        # Squares that underflowed would have mattered at this scale.
        seen = (seen + source.layout.rows.length * float(np.finfo(dtype).tiny) / epsilon(dtype)) * correction.ratio**2
    energy = max(0.0, float(gram.trace().real))
    tolerances = np.full(min(count, len(gram)), _START_RESIDUAL)
    tolerances[: rank + spare_count(rank)] = _SPARE_RESIDUAL
    tolerances[:rank] = epsilon(stated_type(source, dtype))
    squares, vectors, unsettled = leading_eigenpairs(gram, tolerances)
    squares = np.maximum(squares, 0)
    cancelled = max(0.0, float(seen.sum()) - energy)
    off = _GRAM_ROUNDINGS * epsilon(dtype) * (squares[0] + cancelled) + unsettled
    ritz = Ritz(
        np.sqrt(squares),
        energy,
        outside=max(0.0, energy - float(squares.sum())),
        rounding=SUM_ROUNDINGS * epsilon(dtype) * (energy + cancelled),
        can_resolve=source.layout.nonzeros is None or cancelled > CANCELLING * energy,
        residuals=np.zeros(len(squares)),
        noise=np.sqrt(squares + off) - np.sqrt(np.maximum(squares - off, 0)),
        dtype=stated_type(source, dtype),
        arithmetic=dtype,
    )
    return state.after_pass(Solver.GRAM, correction.statistics), ritz, vectors.astype(dtype)


def other_factor_steps(
    state: State[OtherFactor], sweeper: Sweeper, shape: ProductShape
) -> Iterator[State[OtherFactor]]:
    work = state.work
    bands = product_bands(sweeper, state.statistics, state.next_pass, work.basis.conj(), shape, work.bands)
    for count, band in enumerate(bands, work.bands + 1):
        work.product[band.lines] = band.values
        yield state.doing(replace(work, bands=count))


def other_factor_from_runs(
    state: State[OtherFactor], sweeper: Sweeper, shape: GramShape
) -> Iterator[State[OtherFactor]]:
    """The same, where the store is read across its lines. Then `bands` counts tasks."""
    work = state.work
    tasks = gram_tasks(sweeper.layout, shape)[work.bands :]
    sweep = Sweep(state.next_pass, band_products, work.basis.conj(), shape.side, shape.workers, scanning=True)
    outcomes = zip(tasks, sweeper.run(sweep, tasks, state.statistics, Purpose.MULTIPLY), strict=True)
    for count, (task, progress) in enumerate(outcomes, work.bands + 1):
        for lines, values in zip(task.argument, progress.value, strict=True):
            work.product[lines] = values
        yield state.doing(replace(work, bands=count))


def finish_other_factor(state: State[OtherFactor]) -> tuple[State[None], Array, Array, Array]:
    """The SVD of the projection on the vectors, as (along, s, across). It works in the state's arrays."""
    along, s, turn = tall_svd(state.work.product)
    across = transform(state.work.basis, turn, overwrite=True)
    return state.after_pass(Solver.OTHER_FACTOR, state.statistics), along, s, across
