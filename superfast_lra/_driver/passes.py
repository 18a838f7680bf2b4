"""After each pass of the iteration: accept the answer, pass again, change solver, or make room for a higher rank."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from .._evidence import imputation
from .._evidence.measures import Verdict
from .._evidence.passes import (
    error_of_projection,
    is_lost_in_rounding,
    is_noisy,
    judge,
    may_do_with_less,
    needs_double,
    record_of,
    smallest_rank,
)
from .._evidence.plateau import concealment
from .._linalg.tall import orthonormalised
from .._matrix.units import Units
from .._planner.goal import POLISHED_PRECISION
from .._planner.stop import Stop
from .._solvers.gram import Gram, can_afford_gram
from .._solvers.iteration_shape import spare_count
from .._solvers.krylov import Krylov, is_stable
from .._solvers.projection import Projection, Ritz
from .._solvers.state import Solver, State
from .._solvers.subspace import Pass, can_form_residual, needs_residual
from .._solvers.sums import can_afford_pass
from .._solvers.symmetry import symmetrised
from .beginning import pass_from
from .problem import MOST_IMPUTING_PASSES, Decision, Problem, Solution
from .start import Start

_POLISHING_PASSES = 12
_PLAIN_PRECISION = 1e-3  # a small store is worth solving again in double precision for this much
_MOST_PASSES_IN_ALL = 1000  # over all the ranks that imputation tries
_CROWDED = 1.5  # times the rank that there is room for: too few spare directions are left
_FEWEST_BEFORE_GRAM = 4  # passes; the iteration is often done by then, whatever was predicted


def decide(problem: Problem, state: State[None], found: Projection) -> Decision:
    answer = symmetrised(found) if problem.layout.is_symmetric else found
    ritz, shape = answer.ritz, problem.passes(state.rank).iteration
    rank = _rank_judged(problem, state, ritz)
    state = replace(state, history=(*state.history, record_of(ritz, rank)))
    verdict = _verdict(problem, state, ritz, rank, shape.side)
    state = problem.recorded(state, f"pass {len(state.solvers)}", verdict)
    wanted, limit = _rank_wanted(problem, state, ritz, rank), _limit(problem, state, ritz, rank)
    precision = problem.options.precision or (_PLAIN_PRECISION if problem.goal.polishes else None)
    is_rounded = not state.statistics.imputes and needs_double(ritz, rank, precision)
    if is_rounded and limit is None and (doubled := _in_double_precision(problem, state)):
        return doubled
    is_crowded = wanted > _CROWDED * state.rank or not (meets_tolerance(problem, verdict) or state.statistics.imputes)
    is_narrow = shape.width < min(problem.layout.shape)
    if limit is None and is_crowded and is_narrow and (wider := problem.wider(state.rank)) and wider.passes:
        return _widened(problem, _refilled(problem, state, found, rank), found, wider.rank)
    wanted = min(wanted, max(rank, highest_rank(state, ritz)))
    if limit is None and not (wanted == rank and is_final(problem, state, ritz, verdict)):
        state = _refilled(problem, state if wanted == rank else replace(state, history=()), found, wanted)
        return _next_pass(problem, state, found, rank)
    stop = stop_reason(problem, verdict, limit or (Stop.MEMORY if is_narrow else Stop.ROUNDING))
    if (
        is_rounded
        and stop is Stop.CONVERGED
        and verdict.uncertainty.values.max() > (problem.options.precision or math.inf)
    ):
        stop = Stop.ROUNDING
    count, live_rows = kept_count(state, ritz, rank), int(state.statistics.gaps.live[0].sum())
    return Solution(answer.factors(count, shape.side), ritz.s[:count], ritz.energy, verdict, stop, state, live_rows)


def _in_double_precision(problem: Problem, state: State[None]) -> State[None] | None:
    """The solver starts again, with all that is known of the columns. None if memory or `max_read` forbids that."""
    units = state.statistics.units
    units = Units(np.result_type(units.dtype, "f8"), units.unit)
    strategy = problem.working_in(units.dtype).possible(state.rank)
    if not (strategy and strategy.passes and can_afford_pass(problem.sweeper, strategy.passes.iteration, times=4)):
        return None
    return replace(state, statistics=replace(state.statistics, units=units), history=())


def meets_tolerance(problem: Problem, verdict: Verdict) -> bool:
    return problem.options.tolerance is None or verdict.error.relative <= problem.options.tolerance


def stop_reason(problem: Problem, verdict: Verdict, otherwise: Stop) -> Stop:
    is_met = verdict.meets(problem.options.excess, problem.options.precision) and meets_tolerance(problem, verdict)
    return Stop.CONVERGED if is_met else otherwise


def is_final(problem: Problem, state: State[None], ritz: Ritz, verdict: Verdict) -> bool:
    """Passes over a small copy in memory are nearly free, so some go to reaching what a dense SVD would give."""
    options = problem.options
    if options.tolerance and not state.statistics.imputes and may_do_with_less(ritz, verdict.rank, options.tolerance):
        return False
    return verdict.meets(options.excess, _precision_aimed_at(problem, state))


def _precision_aimed_at(problem: Problem, state: State[None]) -> float | None:
    is_polishing = problem.goal.polishes and len(state.solvers) < _POLISHING_PASSES
    return POLISHED_PRECISION if is_polishing else problem.options.precision


def highest_rank(state: State[None], ritz: Ritz) -> int:
    return max(1, min(len(ritz.residuals), *(int(live.sum()) for live in state.statistics.gaps.live)))


def kept_count(state: State[None], ritz: Ritz, rank: int) -> int:
    return max(rank, min(rank + spare_count(rank), highest_rank(state, ritz)))


def rank_for_tolerance(problem: Problem, state: State[None], ritz: Ritz, tolerance: float) -> int:
    enough = smallest_rank(ritz, tolerance, can_form_residual(state.statistics, problem.layout))
    return min(enough or len(ritz.s), highest_rank(state, ritz))


def _rank_judged(problem: Problem, state: State[None], ritz: Ritz) -> int:
    filling, tolerance = state.statistics.filling, problem.options.tolerance
    if tolerance is None:
        return state.rank
    if state.statistics.imputes and filling:
        return 1 if filling.left is None else filling.left.shape[1]
    return rank_for_tolerance(problem, state, ritz, tolerance)


def _rank_wanted(problem: Problem, state: State[None], ritz: Ritz, rank: int) -> int:
    if problem.options.tolerance is None or not state.statistics.imputes:
        return rank
    return imputation.next_rank(ritz, rank, state.history, problem.options.tolerance, state.statistics.known_share)


def _verdict(problem: Problem, state: State[None], ritz: Ritz, rank: int, side: int) -> Verdict:
    history, imputes, unsettled, drift = state.history, state.statistics.imputes, 0.0, 0.0
    if imputes:
        unsettled, drift = (
            imputation.unsettled_loss(history, ritz.energy),
            imputation.drift_of_values(history, ritz.energy),
        )
    hidden = concealment(ritz, rank, problem.layout.axis(1 - side).length, history, state.solvers)
    verdict = judge(ritz, rank, unsettled, drift, hidden)
    if problem.options.factors == ("right", "left")[side]:
        verdict = replace(verdict, error=error_of_projection(ritz, verdict))
    return replace(verdict, error=imputation.allowing_for_settling(verdict.error, history)) if imputes else verdict


def _limit(problem: Problem, state: State[None], ritz: Ritz, rank: int) -> Stop | None:
    """What forbids another pass. An error that rounding hides gets one more than the others."""
    most = MOST_IMPUTING_PASSES if state.statistics.imputes else problem.most_passes
    most += 1 if ritz.can_resolve and is_lost_in_rounding(ritz, rank) else 0
    if len(state.history) >= most or state.coverage.passes >= _MOST_PASSES_IN_ALL:
        return Stop.PASS_LIMIT
    return None if can_afford_pass(problem.sweeper, problem.passes(state.rank).iteration) else Stop.MAX_READ


def _refilled(problem: Problem, state: State[None], found: Projection, rank: int) -> State[None]:
    statistics = state.statistics
    if not statistics.imputes:
        return state
    left, right = found.factors(rank, problem.passes(state.rank).iteration.side)
    model = statistics.filled_by_model(
        statistics.gaps.live[0], left, right * found.ritz.s[:rank], problem.layout.columns
    )
    return state.knowing(model)


def outside_share(ritz: Ritz) -> float:
    return ritz.outside / ritz.energy if ritz.energy else 1.0


def _next_pass(problem: Problem, state: State[None], found: Projection, rank: int) -> Decision:
    ritz, statistics = found.ritz, state.statistics
    precision = _precision_aimed_at(problem, state) or math.sqrt(problem.options.excess) / 10
    needs_fresh_pass = is_noisy(ritz, rank, precision) or (ritz.can_resolve and is_lost_in_rounding(ritz, rank))
    if not needs_fresh_pass and _should_turn_to_gram(problem, state):
        return state.doing(Gram())
    if (
        not needs_fresh_pass
        and found.is_exact
        and problem.passes(state.rank).iteration.depth
        and is_stable(found, rank)
    ):
        return state.doing(Krylov(found))
    if ritz.rounding > ritz.energy and not statistics.imputes:
        # The exact mean or spread has changed the size of M beyond recognition.
        statistics = replace(statistics, units=Units(statistics.units.dtype))
    forms_residual = needs_residual(statistics, problem.layout, outside_share(ritz))
    basis = orthonormalised(found.across[0])
    return state.knowing(statistics).doing(Pass(basis, forms_residual and basis.shape[1] < len(basis)))


def _should_turn_to_gram(problem: Problem, state: State[None]) -> bool:
    """Once the iteration has cost as much as the Gram matrix would, so that neither choice is more than twice off."""
    passes, layout = problem.passes(state.rank), problem.layout
    if (
        not (passes.gram and passes.gram_cost)
        or Solver.GRAM in state.solvers
        or len(state.solvers) < _FEWEST_BEFORE_GRAM
    ):
        return False
    spent = passes.iteration_cost.seconds(layout) * len(state.solvers) / passes.iteration_cost.reads
    return spent >= passes.gram_cost.seconds(layout) and _affords_gram(problem, state.rank)


def _widened(problem: Problem, state: State[None], found: Projection, room: int) -> Decision:
    """The wider pass starts from all the directions found so far."""
    side, count = problem.passes(state.rank).iteration.side, len(found.ritz.residuals)
    factors = (found.across[0], found.along[0]) if side else (found.along[0], found.across[0])
    start = Start(factors, found.ritz.s[:count], math.sqrt(outside_share(found.ritz)))
    state = replace(state, rank=room, history=state.history if state.statistics.imputes else ())
    if problem.passes(room).gram_first and Solver.GRAM not in state.solvers and _affords_gram(problem, room):
        return state.doing(Gram())
    return pass_from(problem, state, start)


def _affords_gram(problem: Problem, rank: int) -> bool:
    shape = problem.passes(rank).gram
    return shape is not None and can_afford_gram(problem.sweeper, shape, times=2)
