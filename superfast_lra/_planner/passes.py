"""Chooses among the solvers that make passes, by their predicted cost."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from .._execution.bands import PassShape
from .._execution.budget import Budget
from .._execution.costs import Cost
from .._matrix.recipe import Recipe
from .._solvers.gram import GramShape, gram_cost, gram_shape
from .._solvers.iteration_shape import IterationShape, deepened, iteration_cost, iteration_shape
from .goal import Goal

# Passes of the iteration on real matrices: to the default excess, to right components, and to find a rank.
_USUAL_PASSES, _PRECISE_PASSES, _SEARCHING_PASSES = 1.2, 4, 6
_NEAR_EQUAL = 1.5  # of two predicted times: the one that reads less is taken
_MODEST_MEMORY = 10**9  # without a cap, more is taken only where the store could not be read just once
_EXACT_OPERATIONS = 10**8  # up to this, a matrix in memory is solved at full width


@dataclass(frozen=True)
class Passes:
    """`gram` is there if it fits. It comes first if `gram_first`, and else takes over from an iteration that drags on.

    `survey` says that the columns' moments need a pass of their own before either.
    """

    iteration: IterationShape
    iteration_cost: Cost
    gram: GramShape | None = None
    gram_cost: Cost | None = None
    gram_first: bool = False
    survey: bool = False

    @property
    def cost(self) -> Cost:
        first = self.gram_cost if self.gram_first and self.gram_cost else self.iteration_cost
        return first._replace(reads=first.reads + (1 if self.survey else 0))

    @property
    def least_reads(self) -> int:
        """How many times over the store is read before there is any answer."""
        if self.gram_first:
            return round(self.cost.reads)
        return (1 if self.iteration.holds else 2) + (1 if self.survey else 0)

    def takes_power_steps(self, goal: Goal) -> bool:
        """Where the basis outweighs the matrix, they are the cheaper start."""
        return self.iteration.is_heavy and goal.allows_power_steps and not self.gram_first

    @property
    def memory(self) -> int:
        return max(shape.memory for shape in (self.iteration, self.gram) if shape)


def modest(budget: Budget, goal: Goal, rank: int) -> Budget:
    """The budget to plan with."""
    if goal.options.memory is not None or budget.limit <= _MODEST_MEMORY:
        return budget
    smaller = replace(budget, limit=_MODEST_MEMORY)
    shape = iteration_shape(smaller, rank, sides=goal.start_sides)
    return smaller if smaller.fits(shape) and shape.holds and (shape.depth or not goal.is_precise) else budget


def plan_passes(budget: Budget, goal: Goal, rank: int) -> Passes:
    layout, recipe, options = budget.layout, budget.recipe, goal.options
    if (exact := _at_full_width(budget, goal, rank)) is not None:
        return Passes(exact, iteration_cost(budget, exact, 1), survey=_needs_survey(recipe, exact))
    suits_gram = recipe.missing != "impute" and not layout.is_symmetric
    gram = gram_shape(budget, rank, all_vectors=options.tolerance is not None) if suits_gram else None
    gram = gram if gram and budget.fits(gram) else None
    shape = iteration_shape(budget, rank, sides=goal.start_sides)
    both_factors = gram is not None and options.factors != ("right", "left")[gram.side]
    if both_factors and shape.holds and not goal.is_precise:
        gram = None  # it takes two passes, where one will do
    if gram:
        shape = iteration_shape(budget, rank, sides=goal.start_sides or (gram.side,))
    shape = deepened(budget, shape) if goal.is_precise else shape
    expected = _SEARCHING_PASSES if options.tolerance else _PRECISE_PASSES if goal.is_precise else _USUAL_PASSES
    iterating = iteration_cost(
        budget, shape, 1 if shape.width == min(layout.shape) and not options.tolerance else expected
    )
    plan = Passes(shape, iterating, survey=_needs_survey(recipe, shape))
    if gram is None:
        return plan
    cost = gram_cost(budget, rank, both_factors=both_factors)
    with_gram = replace(plan, gram=gram, gram_cost=cost)
    first = replace(with_gram, gram_first=True, survey=recipe.lacks_fill)
    cap = options.max_read or math.inf
    if goal.start_sides or first.cost.reads > cap:
        return with_gram
    return first if plan.cost.reads > cap or _is_better(first.cost, plan.cost, budget) else with_gram


def _is_better(first: Cost, second: Cost, budget: Budget) -> bool:
    layout = budget.layout
    ratio = first.seconds(layout) / second.seconds(layout)
    if layout.medium == "memory" or first.reads == second.reads or not 1 / _NEAR_EQUAL < ratio < _NEAR_EQUAL:
        return ratio <= 1
    return first.reads < second.reads


def _at_full_width(budget: Budget, goal: Goal, rank: int) -> IterationShape | None:
    layout = budget.layout
    if (
        not goal.is_loaded
        or layout.nonzeros is not None
        or min(layout.shape) ** 2 * max(layout.shape) > _EXACT_OPERATIONS
    ):
        return None
    shape = iteration_shape(budget, rank, exact=True)
    return shape if budget.fits(shape) else None


def _needs_survey(recipe: Recipe, shape: PassShape) -> bool:
    return recipe.lacks_fill or (recipe.lacks_moments and shape.side == 1 and not shape.holds)
