"""What the passes that multiply by a basis will hold and cost: updating, subspace iteration and block Krylov."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

from storage_adapters._internal import Layout

from ..._execution.bands import (
    PIECE_BYTES,
    PassShape,
    band_heights,
    bands_per_task,
    can_cut,
    long_run_down,
    piece_span,
    sides_by_merit,
)
from ..._execution.budget import Budget
from ..._execution.costs import Cost, dense_seconds
from ..._linalg.loops import LOOPS
from ..._linalg.probe import PROBES
from ..projection import ample_width, spare_count, whole_vectors

_USUAL_WAVES, _MOST_WAVES = 16, 48  # the last few gain little, so they are made only where merging is cheap
_FEWEST_WAVES = 8
_CHEAP_MERGING = 0.05  # of the products
_DEEPEST = 8
_FOLDED_LINES = 2**14
_HEAVY_ENTRIES = 2**21


@dataclass(frozen=True)
class IterationShape(PassShape):
    """Block Krylov keeps `depth` blocks; with none, passes are plain subspace iteration.

    An updating pass merges about `waves` times, and makes at least `tasks_per_wave` tasks of each.
    `has_heavy_basis` explains `is_heavy`. A pass that `folds` keeps nothing as long as the side that it walks down.
    """

    depth: int
    waves: int
    tasks_per_wave: int
    is_heavy: bool = False
    folds: bool = False


def iteration_shape(budget: Budget, rank: int, *, exact: bool = False, sides: tuple[int, ...] = ()) -> IterationShape:
    """The best shape that fits, or else the smallest. `exact` asks for the full width.

    It walks down one of `sides` if that reads everything just once.
    """
    preferred = (shape for shape in _candidates(budget, rank, exact) if shape.side in sides and shape.holds)
    if set(sides) & set(sides_by_merit(budget.layout, 1)) and budget.fits(best := budget.choose(preferred)):
        return best
    return budget.choose(_candidates(budget, rank, exact))


def single_pass_shape(budget: Budget, rank: int, width: int, side: int) -> IterationShape:
    """For a pass that is expected to be the only one."""
    across = budget.layout.axis(1 - side).length
    heights = band_heights(budget.layout, side, 4 * width * across * budget.itemsize, budget.block_bytes(across))
    return budget.choose(_footprint(budget, rank, width, side, lines, True, 0, 2) for lines in heights)


def folding_shape(budget: Budget, rank: int, *, remembers: bool = False) -> IterationShape | None:
    """None if the store cannot be read down its long side. One that `remembers` keeps blocks where there is room."""
    layout = budget.layout
    sides = [*sides_by_merit(layout, 1), *(side for side in (0, 1) if long_run_down(layout, side))]
    sides = [side for side in sides if layout.axis(side).length == max(layout.shape)]
    if not sides:
        return None
    side, short = sides[0], min(layout.shape)
    fewest_lines = long_run_down(layout, side) and long_run_down(layout, side) + layout.axis(side).widest
    options = [(True, 3, 2), (True, 2, 2), (True, 2, 1), (True, 0, 2), (True, 0, 1), (False, 0, 1)]
    return budget.choose(
        _footprint(budget, rank, width, side, max(lines, fewest_lines), holds, depth, workers, folds=True)
        for holds, depth, workers in options
        if remembers or not depth
        for width in (ample_width(rank, short), min(short, 3 * rank // 2 + 8))
        for lines in band_heights(
            layout, side, 4 * width * short * budget.itemsize, budget.block_bytes(short), _FOLDED_LINES
        )
    )


def deepened(budget: Budget, shape: IterationShape) -> IterationShape:
    """With as many Krylov blocks as fit, and as are worth their arithmetic."""
    length = sum(budget.layout.shape)
    block, depth = shape.width * length * budget.itemsize, shape.depth
    spare = (budget.limit - shape.shared_bytes - shape.tasks_per_wave * shape.worker_bytes) // 2
    one_pass = Cost(1, 2 * budget.product_seconds(shape.width)).seconds(budget.layout)
    while 0 < depth < _DEEPEST and not shape.is_heavy and (depth + 2) * shape.width <= min(budget.layout.shape):
        if (depth + 1 - shape.depth) * block + _small_bytes(depth + 1, shape.width) > spare:
            break
        if depth > 1 and _solving_seconds(budget, shape.width, depth + 1) > one_pass:
            break
        depth += 1
    shared = shape.shared_bytes + (depth - shape.depth) * block
    if depth > 1:
        shared += _small_bytes(depth, shape.width)
    workers = max(1, min(shape.workers, (budget.limit - shared) // shape.worker_bytes))
    return replace(shape, depth=depth, shared_bytes=shared, workers=workers)


def iteration_cost(budget: Budget, shape: IterationShape, passes: float) -> Cost:
    arithmetic = 2 * budget.product_seconds(shape.width) + _solving_seconds(budget, shape.width, min(shape.depth, 2))
    return Cost(passes * shape.reads, passes * arithmetic + budget.product_seconds(PROBES))


def _solving_seconds(budget: Budget, width: int, depth: int) -> float:
    operations = sum(budget.layout.shape) * width**2 * (2 * depth * (depth + 1) + 4 * (depth + 1) + 4)
    return dense_seconds(operations, budget.dtype) + 6 * ((depth + 1) * width) ** 3 / 3e9


def _small_bytes(depth: int, width: int) -> int:
    return 100 * ((depth + 1) * width) ** 2


def has_heavy_basis(layout: Layout, width: int) -> bool:
    """Whether a sparse matrix is no larger than its basis.

    Threads then share one task by the basis's columns, since each task has sums of that size. And a narrower basis,
    with a pass or two more, is the cheaper one.
    """
    if layout.nonzeros is None or width < 32:
        return False
    across = layout.axis(1 - sides_by_merit(layout, 1)[0]).length
    return width * across > max(layout.nonzeros, _HEAVY_ENTRIES)


def _candidates(budget: Budget, rank: int, exact: bool) -> Iterator[IterationShape]:
    layout, short = budget.layout, min(budget.layout.shape)
    ample, narrow = ample_width(rank, short), 3 * rank // 2 + 8
    if exact:
        ample = narrow = short
    widths = [ample, min(short, narrow)]
    # From the best down: whether a band is held, the Krylov blocks, and the threads.
    options = [(True, 1, 2), (True, 1, 1), (True, 0, 1), (False, 1, 1), (False, 0, 1)]
    if is_heavy := has_heavy_basis(layout, ample):
        options, widths = options[1:], [min(short, whole_vectors(narrow))]
    for holds, depth, workers in options:
        for width in widths:
            for side in sides_by_merit(layout, ample):
                across = layout.axis(1 - side).length
                # Each band costs a sweep over the basis, so it should weigh several times as much.
                weight = 4 * width * across * budget.itemsize
                for_waves = max(3 * width, layout.axis(side).length // (2 * _USUAL_WAVES))
                if is_heavy:
                    for_waves, weight = layout.axis(side).length, 2**62
                for lines in band_heights(layout, side, weight, budget.block_bytes(across), for_waves):
                    yield _footprint(budget, rank, width, side, lines, holds, depth, workers)


def _footprint(
    budget: Budget,
    rank: int,
    width: int,
    side: int,
    lines: int,
    holds: bool,
    depth: int,
    workers: int,
    folds: bool = False,
) -> IterationShape:
    layout, itemsize, recipe = budget.layout, budget.itemsize, budget.recipe
    along, across = 0 if folds else layout.axis(side).length, layout.axis(1 - side).length
    imputes = recipe.missing == "impute"
    if imputes or width == min(layout.shape):  # M changes between passes, or one is enough
        depth = 0
    basis, sums = width * across * itemsize, (width + PROBES) * across * itemsize
    # While it reads: the basis, the probe, and the sums, but for one task's, which are its thread's.
    reading = (1 + depth) * width * along * itemsize + basis + min(workers, 2) * sums
    factors = min(width, rank + spare_count(rank)) * (along + across) * itemsize
    if imputes:
        factors += rank * (along + across) * itemsize
    else:  # a thread's share is free again by the time that the factors are made
        factors = max(0, factors - sums)
    standardises_itself = side == 1 and recipe.lacks_moments and holds
    span, held = across, 0
    if not standardises_itself:
        span = piece_span(layout, side, lines, width, itemsize)
    if holds and span < across:
        held = budget.block_bytes(lines * across)
    if holds and not standardises_itself and can_cut(layout, side):
        span = min(max(4 * PIECE_BYTES // (lines * itemsize), 6 * width), across)
        held = lines * across * budget.source.dtype.itemsize + 2 * budget.working_bytes(lines * span)
    worker = budget.thread_bytes + held + budget.working_bytes(lines * span) + sums + 4 * lines * width * itemsize
    if layout.nonzeros is not None and not (LOOPS and budget.dtype.kind == "f"):
        worker += 2 * sums
    if is_heavy := has_heavy_basis(layout, width):
        worker -= 3 * lines * width * itemsize
    shared = budget.fixed_bytes + reading + factors
    if side == 0 or lines == along:
        shared += budget.further_column_bytes
    if folds:  # a task's rows of the product, and one band of them in double precision
        lines_of_task = lines * bands_per_task(layout, PassShape(width, 0, 0, 1, side, lines, span, holds))
        shared += (6 * depth + 2 * bool(depth)) * basis
        worker += (width + PROBES) * (lines_of_task * itemsize + 3 * lines * max(8, 2 * itemsize))
    else:
        shared += budget.long_side_bytes
    merges = 2 * budget.product_seconds(width) / dense_seconds(15 * width**2 * across, budget.dtype)
    waves = int(max(1, min(_USUAL_WAVES, merges), min(_MOST_WAVES, _CHEAP_MERGING * merges)))
    if cluster := budget.workers_elsewhere:  # each wave waits for the last, so it should have a band for every thread
        waves = min(waves, max(_FEWEST_WAVES, -(-along // (lines * cluster.threads))))
    # LAPACK makes several copies, in double precision, of a factor that is not much longer than it is wide.
    small = _small_bytes(depth, width) + 4 * max(8, itemsize) * width * min(max(along, across), 4 * width)
    return IterationShape(
        width, shared + small, worker, workers, side, lines, span, holds, depth, waves, workers, is_heavy, folds
    )
