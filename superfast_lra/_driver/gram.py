"""After the Gram matrix: accept its answer, find the other factor, or hand its vectors to the iteration."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .._evidence.passes import judge, needs_double
from .._execution.products import ProductShape, product_shape
from .._planner.stop import Stop
from .._solvers.gram import (
    Gram,
    GramShape,
    OtherFactor,
    can_afford_gram,
    finish_gram,
    finish_other_factor,
    gram_steps,
    other_factor_from_runs,
    other_factor_steps,
)
from .._solvers.iteration_shape import spare_count
from .._solvers.state import State
from .._solvers.sums import can_afford_pass
from .beginning import pass_from
from .passes import is_final, kept_count, meets_tolerance, rank_for_tolerance, stop_reason
from .problem import Decision, Problem, Solution
from .start import Start


def _shape(problem: Problem, rank: int) -> GramShape:
    shape = problem.passes(rank).gram
    assert shape is not None
    return shape


def read(problem: Problem, state: State[Gram]) -> Iterator[State[Gram]]:
    return gram_steps(state, problem.sweeper, _shape(problem, state.rank))


def decide(problem: Problem, summed: State[Gram]) -> Decision:
    options, layout, shape = problem.options, problem.layout, _shape(problem, summed.rank)
    wanted = shape.width if options.tolerance else problem.passes(summed.rank).iteration.width
    exact = wanted if options.tolerance else summed.rank
    state, ritz, vectors = finish_gram(summed, problem.sweeper.source, shape.side, wanted, exact)
    rank = rank_for_tolerance(problem, state, ritz, options.tolerance) if options.tolerance else state.rank
    rank = _highest_that_fits(problem, state.rank, rank)
    verdict, count = judge(ritz, rank), kept_count(state, ritz, rank)
    state = problem.recorded(state, f"pass {len(state.solvers)}", verdict)
    needs_other = options.factors != ("right", "left")[shape.side]
    room = max(rank, state.rank)
    is_good = is_final(problem, state, ritz, verdict) and (meets_tolerance(problem, verdict) or rank < len(ritz.s))
    is_good &= not needs_double(ritz, rank, None)
    if not is_good and can_afford_pass(problem.sweeper, problem.passes(room).iteration):
        across = vectors[:, : problem.passes(room).iteration.width]
        error = math.sqrt(ritz.squared_error(across.shape[1]) / (ritz.energy or 1))
        start = Start((across, None) if shape.side else (None, across), ritz.s[: across.shape[1]], error)
        return pass_from(problem, replace(state, rank=room), start)
    basis = np.ascontiguousarray(vectors[:, :count])
    if needs_other:
        if not can_afford_gram(problem.sweeper, shape):
            raise ValueError(f"max_read={options.max_read:g} leaves too little for the other factor; raise it a little")
        product = np.zeros((layout.axis(shape.side).length, count), basis.dtype)
        return state.doing(OtherFactor(ritz, rank, basis, product))
    stop = stop_reason(problem, verdict, Stop.MEMORY if is_good else Stop.MAX_READ)
    factors = (basis, None) if shape.side else (None, basis)
    return Solution(
        factors, ritz.s[:count], ritz.energy, verdict, stop, state, int(state.statistics.gaps.live[0].sum())
    )


def _highest_that_fits(problem: Problem, room: int, rank: int) -> int:
    while rank > room and not ((found := problem.possible(rank)) and found.passes):
        rank = max(room, rank * 7 // 8)
    return rank


def _product_shape(problem: Problem, state: State[OtherFactor]) -> ProductShape:
    count = state.work.rank + spare_count(state.work.rank)
    budget = replace(problem.budget, reserved=problem.budget.reserved + state.work.product.nbytes)
    return product_shape(budget, count, _shape(problem, state.rank).side)


def read_other_factor(problem: Problem, state: State[OtherFactor]) -> Iterator[State[OtherFactor]]:
    if (shape := _shape(problem, state.rank)).fetched_lines:
        return other_factor_from_runs(state, problem.sweeper, shape)
    return other_factor_steps(state, problem.sweeper, _product_shape(problem, state))


def decide_with_other_factor(problem: Problem, multiplied: State[OtherFactor]) -> Solution:
    ritz, side = multiplied.work.ritz, _shape(problem, multiplied.rank).side
    state, along, s, across = finish_other_factor(multiplied)
    verdict = judge(ritz, multiplied.work.rank)
    state = problem.recorded(state, f"pass {len(state.solvers)}", verdict)
    stop = stop_reason(problem, verdict, Stop.MAX_READ if meets_tolerance(problem, verdict) else Stop.MEMORY)
    factors = (across, along) if side else (along, across)
    return Solution(factors, s, ritz.energy, verdict, stop, state, int(state.statistics.gaps.live[0].sum()))
