"""After each pass: accept the answer, pass again, or make room for a higher rank."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from storage_adapters._internal import Array

from .._evidence import imputation
from .._evidence.measures import Verdict
from .._evidence.passes import error_of_projection, is_lost_in_rounding, judge, smallest_rank, standing_of
from .._execution.bands import PassShape
from .._matrix.units import Units
from .._planner.stop import Stop
from .._solvers.state import Randomness, State
from .._solvers.subspace import (
    Iterate,
    Pass,
    Standing,
    can_afford_pass,
    can_form_residual,
    finish_pass,
    first_pass,
    needs_residual,
    pass_steps,
)
from .problem import MOST_IMPUTING_PASSES, Decision, Problem, Solution
from .start import with_both_factors

# Passes over a copy in memory are nearly free, so a few go to reaching what an exact SVD would give.
_POLISHED_EXCESS, _POLISHING_PASSES = 1e-5, 6
_MOST_PASSES_IN_ALL = 1000  # over all the ranks that imputation tries
_CROWDED = 1.5  # times the rank that there is room for: too few spare directions are left


def shape_of(problem: Problem, rank: int) -> PassShape:
    shape = problem.strategy(rank).passes
    assert shape is not None
    return shape


def begin(problem: Problem, state: State[None], known: Array | None = None, outside_share: float = 1.0) -> State[Pass]:
    """The first pass, from the start's directions and any others that are `known`."""
    shape, start, knowledge = shape_of(problem, state.rank), problem.start, state.knowledge
    if not can_afford_pass(problem.sweeper, shape):
        raise ValueError(f"max_read={problem.options.max_read:g} leaves too little for a pass; raise it a little")
    keep = 0
    if start and shape.side not in start.sides and shape.width < problem.layout.axis(1 - shape.side).length:
        start = with_both_factors(start, problem.sweeper, problem.budget, knowledge)
        state = replace(state, coverage=state.coverage.with_passes(1))
    if start and (earlier := start.factors[1 - shape.side]) is not None:
        known, keep = earlier if known is None else np.hstack([earlier, known]), min(len(start.s), state.rank)
        outside_share = min(outside_share, start.error**2)
    if start and knowledge.imputes and problem.options.rank == len(start.s):
        left, right = start.factors
        if left is not None and right is not None:
            scaled = right * (start.s * knowledge.factor)
            knowledge = knowledge.filled_by_model(knowledge.gaps.live[0], left, scaled, problem.layout.columns)
    rng = Randomness.START.generator(problem.options.seed, state.coverage.passes)
    return state.knowing(knowledge).doing(first_pass(knowledge, problem.layout, shape, known, outside_share, rng, keep))


def read(problem: Problem, state: State[Pass]) -> Iterator[State[Pass]]:
    return pass_steps(state, problem.sweeper, shape_of(problem, state.rank), f"pass {state.work.number}")


def decide(problem: Problem, passed: State[Pass]) -> Decision:
    work, shape, options = passed.work, shape_of(problem, passed.rank), problem.options
    state, iterate = finish_pass(passed, problem.sweeper.source, shape)
    rank = _rank_judged(problem, state, iterate)
    history = (*work.history, standing_of(iterate, rank))
    verdict = _verdict(problem, state, iterate, work, history, rank)
    state = problem.recorded(state, f"pass {work.number}", verdict)
    wanted = _rank_wanted(problem, state, iterate, history, rank)
    meets_tolerance = options.tolerance is None or verdict.error.relative <= options.tolerance
    is_crowded = wanted > _CROWDED * state.rank or (not meets_tolerance and not state.knowledge.imputes)
    limit = _limit(problem, state, iterate, shape, history, rank)
    wider = problem.wider(state.rank) if is_crowded and shape.width < min(problem.layout.shape) else None
    if limit is None and wider and wider.passes:
        return _widened(problem, replace(state, rank=wider.rank), iterate, work, shape, history, rank)
    wanted = min(wanted, max(rank, _highest_rank(state, iterate)))
    polishing = problem.is_loaded and work.number < _POLISHING_PASSES
    is_good = verdict.excess <= (min(options.excess, _POLISHED_EXCESS) if polishing else options.excess)
    if limit is None and not (is_good and wanted == rank):
        return _next_pass(problem, state, iterate, work, shape, history if wanted == rank else (), wanted)
    at_full_width = shape.width == min(problem.layout.shape)
    stop = limit or (Stop.ROUNDING if at_full_width else Stop.MEMORY)
    if verdict.excess <= options.excess and meets_tolerance:
        stop = Stop.CONVERGED
    live_rows = int(state.knowledge.gaps.live[0].sum())
    return Solution(
        iterate.factors(rank, shape.side), iterate.s[:rank], iterate.energy, verdict, stop, state, live_rows
    )


def _highest_rank(state: State[None], iterate: Iterate) -> int:
    return max(1, min(len(iterate.s), *(int(live.sum()) for live in state.knowledge.gaps.live)))


def _rank_judged(problem: Problem, state: State[None], iterate: Iterate) -> int:
    knowledge, tolerance = state.knowledge, problem.options.tolerance
    if tolerance is None:
        return state.rank
    if knowledge.imputes:
        assert knowledge.filling is not None
        return 1 if knowledge.filling.left is None else knowledge.filling.left.shape[1]
    enough = smallest_rank(iterate, tolerance, can_form_residual(knowledge, problem.layout))
    return min(enough or len(iterate.s), _highest_rank(state, iterate))


def _rank_wanted(
    problem: Problem, state: State[None], iterate: Iterate, history: tuple[Standing, ...], rank: int
) -> int:
    if problem.options.tolerance is None or not state.knowledge.imputes:
        return rank
    return imputation.next_rank(iterate, rank, history, problem.options.tolerance, state.knowledge.known_share)


def _verdict(
    problem: Problem, state: State[None], iterate: Iterate, work: Pass, history: tuple[Standing, ...], rank: int
) -> Verdict:
    imputes, side = state.knowledge.imputes, shape_of(problem, state.rank).side
    unsettled = imputation.unsettled_loss(history, iterate.energy) if imputes else 0.0
    verdict = judge(iterate, rank, history[:-1], work.random_columns, unsettled)
    if problem.options.factors == ("right", "left")[side]:
        verdict = replace(verdict, error=error_of_projection(iterate, verdict))
    return replace(verdict, error=imputation.allowing_for_settling(verdict.error, history)) if imputes else verdict


def _limit(
    problem: Problem, state: State[None], iterate: Iterate, shape: PassShape, history: tuple[Standing, ...], rank: int
) -> Stop | None:
    """What forbids another pass. An error that rounding hides gets one more than the others."""
    most = MOST_IMPUTING_PASSES if state.knowledge.imputes else problem.most_passes
    if state.coverage.passes >= _MOST_PASSES_IN_ALL:
        return Stop.PASS_LIMIT
    if len(history) >= (most + 1 if iterate.can_resolve and is_lost_in_rounding(iterate, rank) else most):
        return Stop.PASS_LIMIT
    return None if can_afford_pass(problem.sweeper, shape) else Stop.MAX_READ


def _refilled(problem: Problem, state: State[None], iterate: Iterate, side: int, rank: int) -> State[None]:
    knowledge = state.knowledge
    if not knowledge.imputes:
        return state
    left, right = iterate.factors(rank, side)
    model = knowledge.filled_by_model(knowledge.gaps.live[0], left, right * iterate.s[:rank], problem.layout.columns)
    return state.knowing(model)


def _outside_share(iterate: Iterate) -> float:
    return iterate.outside / iterate.energy if iterate.energy else 1.0


def _next_pass(
    problem: Problem,
    state: State[None],
    iterate: Iterate,
    work: Pass,
    shape: PassShape,
    history: tuple[Standing, ...],
    rank: int,
) -> State[Pass]:
    state = _refilled(problem, state, iterate, shape.side, rank)
    knowledge = state.knowledge
    if iterate.rounding > iterate.energy and not knowledge.imputes:
        # The exact mean or spread has changed the size of M beyond recognition.
        knowledge = replace(knowledge, units=Units(knowledge.units.dtype))
    forms_residual = needs_residual(knowledge, problem.layout, _outside_share(iterate))
    return state.knowing(knowledge).doing(Pass(iterate.across, forms_residual, 0, work.number + 1, history))


def _widened(
    problem: Problem,
    state: State[None],
    iterate: Iterate,
    work: Pass,
    shape: PassShape,
    history: tuple[Standing, ...],
    rank: int,
) -> State[Pass]:
    wider, state = shape_of(problem, state.rank), _refilled(problem, state, iterate, shape.side, rank)
    known = iterate.across if wider.side == shape.side else iterate.along_factor(len(iterate.s))
    rng = Randomness.START.generator(problem.options.seed, state.coverage.passes)
    following = first_pass(state.knowledge, problem.layout, wider, known, _outside_share(iterate), rng)
    return state.doing(replace(following, random_columns=0, number=work.number + 1, history=history))
