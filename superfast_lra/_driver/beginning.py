"""Sets up the next pass where it does not simply go on from the last."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from storage_adapters._internal import Array

from .._solvers.filtering import Filtering
from .._solvers.gram import Gram, can_afford_gram
from .._solvers.state import Randomness, State
from .._solvers.subspace import Pass, planned_pass
from .._solvers.sums import can_afford_pass
from .._solvers.updating import Updating
from .problem import Problem
from .start import Start, with_both_factors


def first_pass(
    problem: Problem, state: State[None], known: Array | None = None, outside_share: float = 1.0
) -> State[Any]:
    """`known` are a sample's leading directions, outside which it has `outside_share` of its energy."""
    passes, start = problem.passes(state.rank), problem.start
    gram = passes.gram if passes.gram_first else None
    if not (can_afford_gram(problem.sweeper, gram) if gram else can_afford_pass(problem.sweeper, passes.iteration)):
        raise ValueError(f"max_read={problem.options.max_read:g} leaves too little for a pass; raise it a little")
    if passes.gram_first:
        return state.doing(Gram())
    if start:
        return pass_from(problem, _filled_by(start, problem, state), start, known, outside_share)
    shape, rng = passes.iteration, Randomness.START.generator(problem.options.seed, state.coverage.passes)
    dtype = state.statistics.units.dtype
    is_known = not (state.statistics.recipe.lacks_moments or state.statistics.imputes)
    if passes.takes_power_steps(problem.goal) and is_known and dtype.kind == "f":
        return state.doing(Filtering.at_random(problem.layout.axis(1 - shape.side).length, shape.width, dtype, rng))
    plain = planned_pass(state.statistics, problem.layout, shape, known, outside_share, rng)
    if plain.forms_residual or shape.waves == 1 or shape.width == min(problem.layout.shape):
        return state.doing(plain)
    return state.doing(Updating.starting_from(plain.basis, problem.layout, shape))


def pass_from(
    problem: Problem, state: State[None], start: Start, known: Array | None = None, outside_share: float = 1.0
) -> State[Pass]:
    """A pass of subspace iteration from the directions of an earlier answer, and then from others that are `known`."""
    shape = problem.passes(state.rank).iteration
    if shape.side not in start.sides and shape.width < problem.layout.axis(1 - shape.side).length:
        start = with_both_factors(start, problem.sweeper, problem.budget, state.statistics)
        state = replace(state, coverage=state.coverage.with_passes(1))
    if (earlier := start.factors[1 - shape.side]) is not None:
        known = earlier if known is None else np.hstack([earlier, known])
    rng = Randomness.START.generator(problem.options.seed, state.coverage.passes)
    share, keep = min(outside_share, start.error**2), min(len(start.s), state.rank)
    return state.doing(planned_pass(state.statistics, problem.layout, shape, known, share, rng, keep))


def _filled_by(start: Start, problem: Problem, state: State[None]) -> State[None]:
    """Imputation goes on from an earlier answer of the same rank."""
    statistics, (left, right) = state.statistics, start.factors
    if not statistics.imputes or problem.options.rank != len(start.s) or left is None or right is None:
        return state
    scaled = right * (start.s * statistics.factor)
    return state.knowing(statistics.filled_by_model(statistics.gaps.live[0], left, scaled, problem.layout.columns))
