"""After each round of sampling: accept the fit, sample more, start wider, or give way to passes."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from .._evidence.measures import Verdict
from .._evidence.sample import Check, RankSearch, unevenness
from .._evidence.spots import blind_spot_of, with_spots
from .._linalg.fit import Fitter, Model
from .._matrix.recipe import Statistic
from .._planner.growth import next_round
from .._planner.options import Options
from .._planner.stop import Stop
from .._planner.strategy import Strategy
from .._solvers.sampled import Sample, fitter_of, leading_directions, sample_steps
from .._solvers.sampled_shape import RUN_SHARE, Sampling
from .._solvers.spots import Spots, can_afford_spots, spot_steps
from .._solvers.state import State
from .beginning import first_pass
from .problem import Decision, Problem, Solution

_FEW_STRIPS = 16  # with fewer, a bar is too rough a guide to more than double the sample by
_UNSETTLED_SHORTFALL = 2  # a rank that is still open asks for about twice the lines


def _plan(problem: Problem, state: State[Any]) -> Sampling:
    plan = problem.strategy(state.rank).sampling
    assert plan is not None
    return plan


def read(problem: Problem, state: State[Sample]) -> Iterator[State[Sample]]:
    return sample_steps(state, problem.sweeper, _plan(problem, state), problem.options.seed)


def decide(problem: Problem, state: State[Sample]) -> Decision:
    plan, sample, options = _plan(problem, state), state.work, problem.options
    may_give_way = problem.strategy(state.rank).passes is not None
    if not plan.can_finish or (may_give_way and not sample.has_grown):
        return _giving_way(problem, state)
    if len(sample.sketches) < len(plan.strips):
        raise ValueError(f"max_read={options.max_read:g} is too little for the smallest sample of this store; raise it")
    fitter, check, search, verdict = _assessed(problem, state)
    if search and search.needs_room and verdict.excess < 1 and (wider := _wider_sample(problem, state.rank)):
        assert wider.sampling is not None
        return replace(state, rank=wider.rank, work=Sample.planned(problem.layout, wider.sampling))
    shortfall = max(verdict.excess / options.excess, _UNSETTLED_SHORTFALL if search and not search.is_settled else 0)
    if precision := options.precision or (options.excess if len(plan.strips) == 1 else None):
        wide_by = (verdict.precision / precision) ** 2  # a bar falls as the root of the lines
        is_rough = not may_give_way and min(draws.count for draws in sample.draws.values()) < _FEW_STRIPS
        shortfall = max(shortfall, min(wide_by, 2) if is_rough else wide_by)
    if plan.is_guarded and len(plan.strips) == 1:
        shortfall = max(shortfall, unevenness(verdict.error, state.statistics.units.dtype))
    if sample.has_grown:
        state = problem.recorded(state, f"sample {sample.rounds + 1}", verdict)
    wanted: dict[int, int] | Stop = Stop.CONVERGED if shortfall <= 1 else Stop.MAX_READ
    if shortfall > 1 and sample.has_grown:
        have = {side: draws.count for side, draws in sample.draws.items()}
        read = problem.sweeper.allowance.share_read if may_give_way else None
        wanted = next_round(problem.budget, plan, state.rank, have, shortfall, read)
    if not isinstance(wanted, Stop):
        return state.doing(replace(sample, wanted=wanted, rounds=sample.rounds + 1, has_grown=False))
    if wanted is Stop.CONVERGED and plan.is_guarded:
        if len(plan.strips) == 2 and can_afford_spots(problem.sweeper, sample, options.seed):
            return state.doing(_spots_for(state, fitter, check.model.truncated(verdict.rank)))
        if len(plan.strips) == 2 or math.prod(blind_spot_of(problem.layout, state.coverage)) > RUN_SHARE:
            wanted = Stop.MAX_READ
    if wanted is not Stop.CONVERGED and may_give_way:
        return _giving_way(problem, state)
    return _solution(problem, state, fitter, check, verdict, wanted)


def _assessed(problem: Problem, state: State[Sample]) -> tuple[Fitter, Check, RankSearch | None, Verdict]:
    plan, tolerance = _plan(problem, state), problem.options.tolerance
    fitter = fitter_of(state, plan, problem.layout, problem.options.seed)
    check = Check(fitter, [state.work.weights(problem.layout, side) for side in plan.strips])
    search = None if tolerance is None else check.search_rank(tolerance, state.rank)
    return fitter, check, search, check.assess(search.rank if search else state.rank)


def _spots_for(state: State[Sample], fitter: Fitter, model: Model) -> Spots:
    (left, right), basis = fitter.factors(model), fitter.sketches[0].basis
    assert left is not None
    left = np.column_stack([left * model.s.astype(left.dtype), state.statistics.gaps.live[0]])
    return Spots(state.work, left, np.column_stack([right, basis @ model.mean.astype(basis.dtype)]))


def read_spots(problem: Problem, state: State[Spots]) -> Iterator[State[Spots]]:
    return spot_steps(state, problem.sweeper, _plan(problem, state), problem.options.seed)


def decide_with_spots(problem: Problem, checked: State[Spots]) -> Decision:
    state, misfits, options = checked.doing(checked.work.sample), checked.work.misfits, problem.options
    assert misfits is not None
    fitter, check, _, verdict = _assessed(problem, state)
    s, dtype = check.model.s[: verdict.rank], state.statistics.units.dtype
    verdict = with_spots(verdict, misfits, s, check.energy, problem.layout, dtype)
    state = problem.recorded(state, "spot checks", verdict)
    if verdict.excess <= options.excess and verdict.error.high <= (options.tolerance or math.inf):
        return _solution(problem, state, fitter, check, verdict, Stop.CONVERGED)
    if problem.strategy(state.rank).passes:
        return _giving_way(problem, state)
    return _solution(problem, state, fitter, check, verdict, Stop.MAX_READ if options.max_read else Stop.MEMORY)


def _wider_sample(problem: Problem, rank: int) -> Strategy | None:
    """Wider sketches mean reading afresh, so there must be bytes left for that."""
    wider = problem.wider(rank)
    if wider is None or wider.sampling is None or not wider.sampling.can_finish:
        return None
    needed = problem.sweeper.allowance.share_read + wider.sampling.share(problem.layout)
    return wider if needed <= wider.sampling.most_share else None


def _giving_way(problem: Problem, state: State[Sample]) -> Decision:
    shape = problem.passes(state.rank).iteration
    if shape.side not in state.work.sketches or problem.passes(state.rank).gram_first:
        return first_pass(problem, state.doing(None))
    return first_pass(
        problem, state.doing(None), *leading_directions(state.work, problem.layout, shape.side, shape.width)
    )


def _solution(
    problem: Problem, state: State[Sample], fitter: Fitter, check: Check, verdict: Verdict, stop: Stop
) -> Solution:
    model, sample, statistics, layout = (
        check.model.truncated(verdict.rank),
        state.work,
        state.statistics,
        problem.layout,
    )
    recipe, dtype, live = statistics.recipe.counted_as(exact=False), statistics.units.dtype, statistics.gaps.live[0]
    if recipe.mean is not None:
        correction = statistics.in_stored_units(fitter.sketches[0].basis @ model.mean.astype(dtype), layout.columns)
        mean = recipe.mean.values.astype(dtype) + layout.columns.restore(correction)
        recipe = replace(recipe, mean=Statistic(mean, exact=False))
    left, right = fitter.factors(model)
    live_rows = int(live.sum())
    if 1 not in sample.sketches:  # only columns cross every row
        live_rows = round(float(sample.weights(layout, 0).pooled @ live[sample.sketches[0].lines]))
    factors = (left, right) if 0 in sample.sketches else (right, None)
    if verdict.excess > max(problem.options.excess, Options.excess):
        verdict = replace(verdict, error=replace(verdict.error, reliable=False))
    final = state.knowing(replace(statistics, recipe=recipe)).doing(None)
    return Solution(factors, model.s, check.energy, verdict, stop, final, live_rows)
