"""After each round of sampling: accept the fit, sample more, start wider, or give way to passes."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from .._evidence.measures import Verdict
from .._evidence.sample import Check
from .._linalg.fit import Fitter
from .._matrix.recipe import Statistic
from .._planner.growth import next_round
from .._planner.stop import Stop
from .._planner.strategy import Strategy
from .._solvers.sampled import Sample, fitter_of, leading_directions, sample_steps
from .._solvers.sampled_shape import Sampling
from .._solvers.state import State
from .beginning import first_pass
from .problem import Decision, Problem, Solution

_UNSETTLED_SHORTFALL = 2  # a rank that is still open asks for about twice the lines


def _plan(problem: Problem, state: State[Sample]) -> Sampling:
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
    fitter = fitter_of(state, plan)
    check = Check(fitter, [sample.weights(problem.layout, side) for side in plan.strips])
    search = None if options.tolerance is None else check.search_rank(options.tolerance, state.rank)
    verdict = check.assess(search.rank if search else state.rank)
    if search and search.needs_room and verdict.excess < 1 and (wider := _wider_sample(problem, state.rank)):
        assert wider.sampling is not None
        return replace(state, rank=wider.rank, work=Sample.planned(problem.layout, wider.sampling))
    shortfall = max(verdict.excess / options.excess, _UNSETTLED_SHORTFALL if search and not search.is_settled else 0)
    if options.precision:  # a bar falls as the root of the lines
        shortfall = max(shortfall, (verdict.precision / options.precision) ** 2)
    if sample.has_grown:
        state = problem.recorded(state, f"sample {sample.rounds + 1}", verdict)
    wanted: dict[int, int] | Stop = Stop.CONVERGED if shortfall <= 1 else Stop.MAX_READ
    if shortfall > 1 and sample.has_grown:
        have = {side: draws.count for side, draws in sample.draws.items()}
        read = problem.sweeper.allowance.share_read if may_give_way else None
        wanted = next_round(problem.budget, plan, state.rank, have, shortfall, read)
    if not isinstance(wanted, Stop):
        return state.doing(replace(sample, wanted=wanted, rounds=sample.rounds + 1, has_grown=False))
    if wanted is not Stop.CONVERGED and may_give_way:
        return _giving_way(problem, state)
    return _solution(problem, state, fitter, check, verdict, wanted)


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
    model, sample, knowledge, layout = check.model.truncated(verdict.rank), state.work, state.knowledge, problem.layout
    recipe, dtype, live = knowledge.recipe.counted_as(exact=False), knowledge.units.dtype, knowledge.gaps.live[0]
    if recipe.mean is not None:
        correction = knowledge.in_stored_units(fitter.sketches[0].basis @ model.mean.astype(dtype), layout.columns)
        mean = recipe.mean.values.astype(dtype) + layout.columns.restore(correction)
        recipe = replace(recipe, mean=Statistic(mean, exact=False))
    left, right = fitter.factors(model)
    live_rows = int(live.sum())
    if 1 not in sample.sketches:  # only columns cross every row
        live_rows = round(float(sample.weights(layout, 0).pooled @ live[sample.sketches[0].lines]))
    factors = (left, right) if 0 in sample.sketches else (right, None)
    final = state.knowing(replace(knowledge, recipe=recipe)).doing(None)
    return Solution(factors, model.s, check.energy, verdict, stop, final, live_rows)
