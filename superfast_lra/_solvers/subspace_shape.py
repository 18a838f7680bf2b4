"""What a pass of subspace iteration will hold."""

from __future__ import annotations

from collections.abc import Iterator

from .._execution.bands import PassShape, band_heights, piece_span, sides_by_merit
from .._execution.budget import Budget


def pass_shape(budget: Budget, rank: int, *, exact: bool = False, sides: tuple[int, ...] = ()) -> PassShape:
    """The best shape that fits, or else the smallest. `exact` asks for the full width.

    It walks down one of `sides` if that reads everything just once.
    """
    shapes = list(_candidates(budget, rank, exact))
    preferred = [shape for shape in shapes if shape.side in sides and shape.holds]
    return best if preferred and budget.fits(best := budget.choose(preferred)) else budget.choose(shapes)


def _candidates(budget: Budget, rank: int, exact: bool) -> Iterator[PassShape]:
    layout, short = budget.layout, min(budget.layout.shape)
    ample = short if exact or short <= 3 * rank + 30 else _whole_vectors(2 * rank + 12)
    widths = [ample] if exact else [ample, min(short, 3 * rank // 2 + 8)]
    for holds, workers in ((True, 2), (True, 1), (False, 1)):
        for width in widths:
            for side in sides_by_merit(layout, ample):
                across = layout.axis(1 - side).length
                # Each band costs a sweep over the basis, so it should weigh several times as much.
                for lines in band_heights(
                    layout, side, 4 * width * across * budget.itemsize, budget.block_bytes(across)
                ):
                    yield _footprint(budget, rank, width, side, lines, holds, workers)


def _footprint(budget: Budget, rank: int, width: int, side: int, lines: int, holds: bool, workers: int) -> PassShape:
    layout, itemsize, recipe = budget.layout, budget.itemsize, budget.recipe
    along, across = layout.axis(side).length, layout.axis(1 - side).length
    basis = width * across * itemsize
    factors = rank * (along + across) * itemsize * (3 if recipe.missing == "impute" else 2)
    shared = budget.fixed_bytes + width * along * itemsize + 3 * basis + factors + 100 * width**2
    standardises_itself = side == 1 and recipe.lacks_moments and holds
    span = across if standardises_itself else piece_span(layout, side, lines, width, itemsize)
    held = budget.block_bytes(lines * across) if holds and span < across else 0
    worker = budget.thread_bytes + held + budget.copies * budget.block_bytes(lines * span) + 2 * basis
    return PassShape(width, shared, worker + 3 * lines * width * itemsize, workers, side, lines, span, holds)


def _whole_vectors(width: int) -> int:
    """BLAS takes as long for 33 columns as for 48."""
    return -(-width // 16) * 16
