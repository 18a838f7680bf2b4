"""After each pass, whoever made it: hold its answer to the invariants, judge it, and say what it still needs."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from storage_adapters._internal import Array

from .._evidence import imputation, passes
from .._evidence.invariants import checked
from .._evidence.measures import Stop, Verdict
from .._evidence.plateau import concealment
from .._evidence.ritz import PassRecord, Ritz
from .._evidence.rounding import sum_epsilon, value_floor
from .._evidence.zeros import with_zero_levels
from .._matrix.units import Units
from .._planner import policy
from .._planner.offers import started
from .._solvers.problem import Problem
from .._solvers.projection import Projection, ample_width, spare_count
from .._solvers.protocol import Handover, Role, Solution
from .._solvers.registry import solver_named
from .._solvers.start import Start
from .._solvers.state import State

_POLISHED_PRECISION, _POLISHING_PASSES = 1e-6, 12  # for a small store, unless a precision is given
_CLEAR_OF_THE_FLOOR, _ROUGHEST_POLISH = 3, 1e-4
_PLAIN_PRECISION = 1e-3  # a small store is worth solving again in double precision for this much
_MOST_IMPUTING_PASSES = 200  # at one rank
_MOST_PASSES_IN_ALL = 1000  # over all the ranks that imputation tries
_MOST_NOISY_PASSES = 4  # careful ones in a row; each has a better basis, and rounds less, than the last
_CLEAR_OF_NOISE = 2  # times its rounding error, for a value whose vector means something
_CROWDED = 1.5  # times the rank that there is room for: too few spare directions are left


@dataclass(frozen=True, eq=False)
class _Answer:
    """`found` is as the solver left it, and `shown` as the user would get it. `fault` is an invariant it breaks."""

    state: State[None]
    found: Projection
    shown: Projection
    verdict: Verdict
    fault: str | None

    @property
    def ritz(self) -> Ritz:
        return self.shown.ritz

    @property
    def rank(self) -> int:
        return self.verdict.rank


def review(problem: Problem, state: State[None], found: Projection) -> State[Any] | Handover | Solution:
    answer = _judged(problem, state, found)
    following: State[Any] | Handover | Stop
    if _is_at_pass_limit(problem, answer):
        following = Stop.PASS_LIMIT
    else:
        following = _improved(problem, answer)
    if not isinstance(following, Stop):
        return following
    if not answer.shown.along and problem.request.wants_factor(found.side):
        return _with_other_factor(problem, answer)
    return _solution(problem, answer, following)


def _judged(problem: Problem, state: State[None], found: Projection) -> _Answer:
    imputes, earlier = state.statistics.imputes, None
    if state.history and not imputes:  # imputation changes M
        earlier = state.history[-1]
    ritz, fault = checked(found.ritz, found.leading, earlier)
    shown = found = replace(found, ritz=ritz)
    if problem.layout.is_symmetric:
        shown = found.symmetrised()
    ritz = shown.ritz
    rank = _rank_judged(problem, state, shown)
    if not found.along:  # a direct solver knows the whole spectrum, and needed no room for the rank
        state = replace(state, rank=max(state.rank, rank))
    mean, live = state.statistics.mean_of_blocks(problem.layout.columns), state.statistics.gaps.live[0]
    ritz = replace(ritz, rounding=with_zero_levels(ritz.rounding, ritz.s, rank, shown.left_and_right, mean, live))

    record = PassRecord.of(ritz, rank)
    verdict = _verdict(problem, ritz, rank, found, (*state.history, record), imputes)
    if fault:
        verdict, state = passes.unsound(verdict), replace(state, unsound=(*state.unsound, state.turns[-1]))
    state = replace(state, history=(*state.history, replace(record, bars=verdict.uncertainty.values)))
    state = state.with_stage(f"pass {len(state.passes)}", problem.sweeper.allowance.access.bytes, verdict)
    return _Answer(state, found, replace(shown, ritz=ritz), verdict, fault)


def _rank_judged(problem: Problem, state: State[None], found: Projection) -> int:
    statistics, tolerance = state.statistics, problem.request.tolerance
    if tolerance is None:
        return state.rank
    if statistics.imputes and statistics.filling:
        return statistics.filling.rank
    # The error of sparse data is known no better than its rounding, which must not keep it from every rank.
    enough = passes.smallest_rank(found.ritz, tolerance, allow_for_rounding=problem.layout.nonzeros is None)
    rank = min(enough or len(found.ritz.s), _highest_rank(state, found))
    if not found.along:
        return policy.highest_rank_that_fits(problem, state, rank, least=min(rank, state.rank))
    return rank


def _highest_rank(state: State[None], found: Projection) -> int:
    live_rows, live_columns = (live.count for live in state.statistics.gaps.live)
    return max(1, min(found.across[0].shape[1], live_rows, live_columns))


def _verdict(
    problem: Problem, ritz: Ritz, rank: int, found: Projection, history: tuple[PassRecord, ...], imputes: bool
) -> Verdict:
    unsettled = drift = 0.0
    if imputes:
        unsettled = imputation.unsettled_loss(history, ritz.energy)
        drift = imputation.drift_of_values(history, ritz.energy)
    hidden = concealment(ritz, rank, problem.layout.axis(1 - found.side).length, history)
    verdict = passes.judge(ritz, rank, unsettled, drift, hidden)
    # A projection is measured on the vectors along a pass, unless a further pass has made those from the others.
    if problem.request.factors != "both" and (found.is_orthonormal or not problem.request.wants_factor(found.side)):
        verdict = replace(verdict, error=passes.error_of_projection(ritz, verdict))
    if imputes:
        verdict = replace(verdict, error=imputation.allowing_for_settling(verdict.error, history))
    return verdict


def _is_at_pass_limit(problem: Problem, answer: _Answer) -> bool:
    state, most = answer.state, problem.most_passes
    if state.statistics.imputes:
        most = _MOST_IMPUTING_PASSES
    if answer.fault or _hides_its_error(answer):  # such a pass is not held against the limit
        most += 1
    return len(state.history) >= most or state.coverage.passes >= _MOST_PASSES_IN_ALL


def _improved(problem: Problem, answer: _Answer) -> State[Any] | Handover | Stop:
    """What is done next; or else why the run ends, should it not have converged."""
    if answer.fault:
        return _computed_again(problem, answer)
    if _needs_double(problem, answer):
        doubled = _in_double_precision(problem, answer)
        if isinstance(doubled, Handover):
            return doubled

    wanted, is_narrow = _rank_wanted(problem, answer), answer.ritz.width < min(problem.layout.shape)
    misses_tolerance = not (problem.request.accepts_error(answer.verdict.error.relative) or _imputes(answer))
    if is_narrow and (misses_tolerance or wanted > _CROWDED * answer.state.rank):
        wider = _with_more_room(problem, answer)
        if isinstance(wider, State):
            return wider
        if misses_tolerance and not passes.may_meet(answer.ritz, answer.rank, problem.request.tolerance or 0):
            return wider

    wanted = min(wanted, max(answer.rank, _highest_rank(answer.state, answer.shown)))
    if wanted != answer.rank or not _is_final(problem, answer):
        return _next_pass(problem, answer, wanted)
    if is_narrow or answer.rank < len(answer.ritz.s):
        return Stop.MEMORY
    return Stop.ROUNDING


def _imputes(answer: _Answer) -> bool:
    return answer.state.statistics.imputes


def _hides_its_error(answer: _Answer) -> bool:
    """In rounding, from which a further pass could bring it out."""
    return answer.ritz.rounding.can_resolve and passes.is_error_lost_in_rounding(answer.ritz, answer.rank)


def _rank_wanted(problem: Problem, answer: _Answer) -> int:
    tolerance, state = problem.request.tolerance, answer.state
    if tolerance is None or not _imputes(answer):
        return answer.rank
    return imputation.next_rank(answer.ritz, answer.rank, state.history, tolerance, state.statistics.known_share)


def _is_final(problem: Problem, answer: _Answer) -> bool:
    request = problem.request
    if request.tolerance and answer.rank > 1 and not _imputes(answer):
        lower_rank_may_do = passes.may_meet(answer.ritz, answer.rank - 1, request.tolerance)
        if lower_rank_may_do:
            return False
    return answer.verdict.meets(request.excess, _precision_aimed_at(problem, answer))


def _precision_aimed_at(problem: Problem, answer: _Answer) -> float | None:
    """Polishing aims no lower than rounding lets the bars go."""
    if not problem.polishes or len(answer.state.passes) >= _POLISHING_PASSES:
        return problem.request.precision
    s, dtype = answer.ritz.s, answer.ritz.rounding.arithmetic
    floor = max(sum_epsilon(dtype), value_floor(s, dtype) / (float(s[answer.rank - 1]) or math.inf))
    return float(np.clip(_CLEAR_OF_THE_FLOOR * floor, _POLISHED_PRECISION, _ROUGHEST_POLISH))


def _needs_double(problem: Problem, answer: _Answer) -> bool:
    precision = problem.request.precision
    if problem.polishes:
        precision = _PLAIN_PRECISION
    return not _imputes(answer) and passes.needs_double(answer.ritz, answer.rank, precision)


def _computed_again(problem: Problem, answer: _Answer) -> State[Any] | Handover | Stop:
    """By a careful pass; and if those have not helped, or cannot be made, in double precision."""
    if not _has_been_careful(answer.state, 2) or np.isfinite(answer.state.history[-2].bars).any():
        careful = _going_on(problem, answer.state, answer, Role.CAREFUL_PASS)
        if isinstance(careful, State):
            return careful
    return _in_double_precision(problem, answer)


def _has_been_careful(state: State[None], count: int) -> bool:
    """For so many of the last passes at this rank."""
    is_careful = [Role.CAREFUL_PASS in solver_named(name).roles for name in state.passes[-count:]]
    return len(state.history) >= count and all(is_careful)


def _in_double_precision(problem: Problem, answer: _Answer) -> Handover | Stop:
    """The solvers start again, with all that is known of the columns, and the directions found as a mere guide."""
    state, found, units = answer.state, answer.found, answer.state.statistics.units
    if units.dtype == np.result_type(units.dtype, "f8"):
        return Stop.ROUNDING
    units = Units(np.result_type(units.dtype, "f8"), units.unit)
    state = replace(state, statistics=replace(state.statistics, units=units), turns=(), unsound=(), history=())
    if limit := policy.obstacle_to_restart(problem.working_in(units.dtype), state):
        return limit
    return Handover(state, Start.across(found.side, _directions(found), found.ritz.share_beyond(answer.rank)))


def _directions(found: Projection) -> Array:
    """Without those that rounding errors have made. They are not random, so a pass from them could miss a component."""
    ritz, directions = found.ritz, found.across[0]
    is_real = ritz.s > _CLEAR_OF_NOISE * ritz.rounding.values
    return np.nan_to_num(directions[:, : max(1, int(is_real.sum()))], copy=False, posinf=0, neginf=0)


def _with_more_room(problem: Problem, answer: _Answer) -> State[Any] | Stop:
    """For twice the rank. The wider pass starts from all the directions found so far."""
    state, found = _refilled(problem, answer, answer.rank), answer.found
    room, ritz = min(2 * state.rank, *problem.layout.shape), found.ritz
    if room == state.rank:
        return Stop.MEMORY
    if not _imputes(answer):
        state = replace(state, history=())
    state = replace(state, rank=room)
    start = Start(found.left_and_right, ritz.share_beyond(len(ritz.s)), min(ritz.width, room), ritz.s[: ritz.width])
    offer = policy.next_pass(problem, state, start, Role.FIRST_PASS)
    if isinstance(offer, Stop):
        return offer
    return started(problem, state, offer, start)


def _next_pass(problem: Problem, answer: _Answer, rank: int) -> State[Any] | Handover | Stop:
    state = _refilled(problem, answer, rank)
    if rank != answer.rank:
        state = replace(state, history=())
    precision = _precision_aimed_at(problem, answer) or math.sqrt(problem.request.excess) / 10
    is_noisy = passes.is_noisy(answer.ritz, answer.rank, precision)
    may_be_stuck = is_noisy or passes.is_near_single_rounding(answer.ritz, answer.verdict)
    if may_be_stuck and _has_been_careful(state, _MOST_NOISY_PASSES) and not _imputes(answer):
        return _in_double_precision(problem, answer)
    if not (is_noisy or _hides_its_error(answer)):
        return _going_on(problem, state, answer, Role.NEXT_PASS)
    careful = _going_on(problem, state, answer, Role.CAREFUL_PASS)
    if careful is Stop.MEMORY and isinstance(doubled := _in_double_precision(problem, answer), Handover):
        return doubled
    return careful


def _going_on(problem: Problem, state: State[None], answer: _Answer, role: Role) -> State[Any] | Stop:
    found, ritz = answer.found, answer.found.ritz
    trusted, share = ritz.width, ritz.share_beyond(len(ritz.s))
    if not found.along:  # a direct solver's last vectors are rough, and it has more than a basis holds
        trusted, share = answer.rank, ritz.share_beyond(ample_width(state.rank, ritz.width))
    elif role is Role.CAREFUL_PASS and not _has_been_careful(answer.state, 1):
        trusted = answer.rank  # rounding may have lost a direction, which only random ones can bring back
    start = Start.across(found.side, _directions(found), share, trusted)
    start = replace(start, projection=found, rank=answer.rank)
    offer = policy.next_pass(problem, state, start, role)
    if isinstance(offer, Stop):
        return offer
    if ritz.rounding.energy > ritz.energy and not _imputes(answer):
        # The exact mean or spread has changed the size of M beyond recognition.
        state = state.knowing(replace(state.statistics, units=Units(state.statistics.units.dtype)))
    return started(problem, state, offer, start)


def _refilled(problem: Problem, answer: _Answer, rank: int) -> State[None]:
    """If it imputes, the gaps get the values of the answer at this rank."""
    state, statistics = answer.state, answer.state.statistics
    if not statistics.imputes:
        return state
    left, right = map(np.asarray, answer.found.factors(rank))
    right = right * answer.found.ritz.s[:rank]
    return state.knowing(statistics.filled_by_model(statistics.gaps.live[0], left, right, problem.layout.columns))


def _kept_count(answer: _Answer) -> int:
    return max(answer.rank, min(answer.rank + spare_count(answer.rank), _highest_rank(answer.state, answer.shown)))


def _with_other_factor(problem: Problem, answer: _Answer) -> State[Any]:
    start = Start(answer.shown.factors(_kept_count(answer)), projection=answer.found, rank=answer.rank)
    return policy.other_factor(problem, answer.state, start)


def _solution(problem: Problem, answer: _Answer, limit: Stop) -> Solution:
    request, verdict, stop = problem.request, answer.verdict, limit
    if verdict.meets(request.excess, request.precision) and request.accepts_error(verdict.error.relative):
        stop = Stop.CONVERGED
    is_imprecise = verdict.uncertainty.values.max() > (request.precision or math.inf)
    if stop is Stop.CONVERGED and is_imprecise and _needs_double(problem, answer):
        stop = Stop.ROUNDING
    count, live_rows = _kept_count(answer), answer.state.statistics.gaps.live[0].count
    missing = verdict.missing.of_first(count, answer.ritz.s**2 / (answer.ritz.energy or 1))
    factors, verdict = answer.shown.factors(count, is_last_use=True), replace(verdict, missing=missing)
    return Solution(factors, answer.ritz.s[:count], answer.ritz.energy, verdict, stop, answer.state, live_rows)
