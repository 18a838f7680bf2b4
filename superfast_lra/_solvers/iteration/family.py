"""What the solvers that multiply by a basis have in common: their cost, and the basis that they start from."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterable
from typing import Any, TypeVar

import numpy as np

from storage_adapters._internal import Array, Layout, Rectangle

from ..._execution.bands import Fetches, band_tasks
from ..._linalg.tall import completed, epsilon
from ..._matrix.statistics import MatrixStatistics
from ..problem import Problem
from ..protocol import Declined, Offer, Situation, Solver
from ..start import Start
from .shape import IterationShape, deepened, iteration_cost, iteration_shape

Work = TypeVar("Work")

# Passes on real matrices: to the default excess, to right components, and to find a rank.
_USUAL_PASSES, _PRECISE_PASSES, _SEARCHING_PASSES = 1.2, 4, 6
_EXACT_OPERATIONS = 10**8  # up to this, a matrix in memory is solved at full width
_FORM_RESIDUAL_BELOW = 2000  # roundings of ‖M‖²: a smaller squared error would not survive a subtraction


class IterationSolver(Solver[IterationShape, Work]):
    """Each quotes the cost of the whole iteration, since the others will finish what it begins."""

    @abstractmethod
    def describe(self, problem: Problem, shape: IterationShape) -> str | Declined:
        """Its step in a plan."""

    def cost(self, problem: Problem, situation: Situation) -> Offer[IterationShape] | Declined:
        return self.offer(problem, situation, *_shape(problem, situation))

    def offer(
        self, problem: Problem, situation: Situation, shape: IterationShape, is_exact: bool
    ) -> Offer[IterationShape] | Declined:
        step = self.describe(problem, shape)
        if isinstance(step, Declined):
            return step
        advice: tuple[str, ...] = ()
        if not shape.holds:
            step += ", reading each band twice"
            advice = ("with room in memory for one strip, each pass would read the data once, not twice",)
        is_narrow = shape.width < problem.layout.axis(1 - shape.side).length
        lacks_factor = is_narrow and bool(situation.sides) and shape.side not in situation.sides
        cost = iteration_cost(problem.budget, shape, _expected_passes(problem, shape))
        least_reads, recipe = shape.reads + lacks_factor, problem.budget.recipe
        is_serial = shape.tasks_per_wave == 1 and not shape.is_heavy
        return Offer(
            self,
            shape,
            cost,
            least_reads,
            most_reads=max(round(2 * cost.reads), least_reads + 1),
            steps=(step,),
            advice=advice,
            needs_moments=recipe.lacks_fill or (recipe.lacks_moments and shape.side == 1 and not shape.holds),
            gains_from_start=is_narrow and not lacks_factor,
            is_cramped=not shape.holds or is_serial or (problem.is_precise and not shape.depth),
            is_exact=is_exact,
        )

    def fetches(self, problem: Problem, shape: IterationShape) -> Iterable[Rectangle]:
        return Fetches(band_tasks(problem.layout, shape, twice=not shape.holds), shape.side)


def _shape(problem: Problem, situation: Situation) -> tuple[IterationShape, bool]:
    """And whether the matrix is so small that it is simply solved at full width."""
    budget, (short, long) = problem.budget, sorted(problem.layout.shape)
    if problem.is_loaded and problem.layout.nonzeros is None and short**2 * long <= _EXACT_OPERATIONS:
        shape = iteration_shape(budget, situation.rank, exact=True)
        if budget.fits(shape):
            return shape, True
    shape = iteration_shape(budget, situation.rank, sides=situation.sides)
    if problem.is_precise:
        shape = deepened(budget, shape)
    return shape, False


def _expected_passes(problem: Problem, shape: IterationShape) -> float:
    if problem.request.tolerance:
        return _SEARCHING_PASSES
    if shape.width == min(problem.layout.shape):
        return 1
    if problem.is_precise:
        return _PRECISE_PASSES
    return _USUAL_PASSES


def random_columns(width: int) -> int:
    """Random directions in a basis find what the others have no trace of."""
    return min(width // 8 + 1, 10)


def first_basis(start: Start, length: int, shape: IterationShape, dtype: Any, rng: np.random.Generator) -> Array:
    """The start's directions. The last few give way to random ones, unless they are trusted."""
    known, directions = start.factors[1 - shape.side], None
    if known is not None:
        directions = known[:, : max(start.trusted, shape.width - random_columns(shape.width))]
    return completed(directions, (length, shape.width), dtype, rng)


def can_form_residual(statistics: MatrixStatistics, layout: Layout) -> bool:
    """The residual of sparse data is dense, and one that is about to be rescaled is of no use."""
    return layout.nonzeros is None and not statistics.recipe.lacks_spread


def needs_residual(statistics: MatrixStatistics, layout: Layout, outside_share: float) -> bool:
    is_tiny = outside_share < _FORM_RESIDUAL_BELOW * epsilon(statistics.units.dtype)
    return is_tiny and can_form_residual(statistics, layout)
