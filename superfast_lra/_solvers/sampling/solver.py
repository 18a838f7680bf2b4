"""A sample as the answer: after each round it is accepted, grown, drawn afresh with more room, or gives way."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

import numpy as np

from storage_adapters._internal import SIDES, Layout

from ..._evidence import constants
from ..._evidence.measures import Stop, Verdict
from ..._evidence.samples import BLOCK_SHARE, RUN_SHARE, UNSETTLED_SHORTFALL, RankSearch, search_rank, unevenness
from ..._execution.costs import Cost
from ..._linalg.drawing import Draws
from ..._linalg.fit import Fitter
from ..._linalg.sketch import Sketch
from ..._matrix.recipe import Statistic
from ..._request import Request
from ..blind_spot import blind_spot_of
from ..problem import Problem
from ..protocol import Declined, Handover, Offer, Role, Situation, Solution, Solver
from ..start import Start
from ..state import State
from ..survey import survey_some
from .check import Check
from .first_round import WARM_START_SHARE, finishing_sample, warm_start
from .growth import next_round
from .reading import Crossings, Sample, fitter_of, leading_directions, sample_steps
from .shape import SampleShape, Sampling
from .spots import Spots, can_afford_spots, spot_steps, with_spots

_FEW_STRIPS = 16  # with fewer, a bar is too rough a guide to more than double the sample by
_SMALL_ERROR = 0.5
_GUARANTEES = {
    1: f"run of {RUN_SHARE:.0%} of the lines",
    2: f"block of {BLOCK_SHARE:.0%} x {BLOCK_SHARE:.0%}, by spot checks between the strips",
}


class _Fit(NamedTuple):
    fitter: Fitter
    check: Check
    search: RankSearch | None
    verdict: Verdict


class SampleSolver(Solver[Sampling, Sample | Spots]):
    name = "sample"
    roles: ClassVar = {Role.SAMPLE}
    saved_types = (Sample, Spots, Sampling, SampleShape, Draws, Sketch, Crossings)
    overwrites_state = False

    def cost(self, problem: Problem, situation: Situation) -> Offer[Sampling] | Declined:
        plan = planned(problem, situation)
        if isinstance(plan, Declined):
            return plan
        steps = [
            f"sample {_strips_text(problem.layout, plan)}, fit, and check the fit; the error is estimated",
            f"if it is not good enough, sample more, up to {plan.most_share:.0%} of the bytes",
        ]
        if plan.is_guarded:
            steps.append(f"accept it only if it has crossed every {_GUARANTEES[len(plan.sides)]}")
        share = plan.share(problem.layout) + plan.spot_share
        return Offer(self, plan, Cost(share, 0), share, plan.most_share + plan.spot_share, tuple(steps))

    def start(self, problem: Problem, state: State[None], shape: Sampling, start: Start) -> State[Sample | Spots]:
        if state.statistics.recipe.lacks_spread:
            state = survey_some(problem, state, shape.shape)
        return state.doing(Sample.planned(problem.layout, shape))

    def steps(self, problem: Problem, state: State[Any]) -> Iterator[State[Any]]:
        if isinstance(state.work, Spots):
            return spot_steps(state, problem.sweeper, problem.request.seed)
        return sample_steps(state, problem.sweeper, problem.request.seed)

    def finish(self, problem: Problem, state: State[Any]) -> State[Any] | Handover | Solution:
        if isinstance(state.work, Spots):
            return _after_spots(problem, state)
        return _after_round(problem, state)


class WarmStartSolver(Solver[Sampling, Sample]):
    """One round on one side, for the directions with which a pass begins."""

    name = "warm start"
    roles: ClassVar = {Role.WARM_START}
    saved_types = SampleSolver.saved_types
    overwrites_state = False

    def cost(self, problem: Problem, situation: Situation) -> Offer[Sampling] | Declined:
        assert situation.next_pass is not None
        spare = min(1.0, (problem.request.max_read or math.inf) - situation.next_pass.least_reads)
        if problem.earlier is not None:  # it has most of the directions already
            spare = min(spare, 1.2 * WARM_START_SHARE)
        plan = warm_start(problem.budget, situation.rank, situation.next_pass.shape, spare)
        if plan is None:
            return Declined("it would not pay, or there is no room for it")
        share, step = plan.share(problem.layout), f"read {_strips_text(problem.layout, plan)} for a warm start"
        return Offer(self, plan, Cost(share, 0), share, share, (step,))

    def start(self, problem: Problem, state: State[None], shape: Sampling, start: Start) -> State[Sample]:
        return state.doing(Sample.planned(problem.layout, shape))

    def steps(self, problem: Problem, state: State[Sample]) -> Iterator[State[Sample]]:
        return sample_steps(state, problem.sweeper, problem.request.seed)

    def finish(self, problem: Problem, state: State[Sample]) -> Handover:
        return _giving_way(problem, state)


def planned(problem: Problem, situation: Situation, tested_share: float | None = None) -> Sampling | Declined:
    following = situation.next_pass
    if following is None:
        return finishing_sample(problem.budget, problem.request, situation.rank, None, tested_share)
    plan = finishing_sample(problem.budget, problem.request, situation.rank, following.least_reads, tested_share)
    if isinstance(plan, Declined) or not following.gains_from_start:
        return plan
    return replace(plan, start_for=(following.shape.side, following.shape.width))


def _strips_text(layout: Layout, plan: Sampling) -> str:
    parts = []
    for side, count in plan.strips.items():
        axis = layout.axis(side)
        if axis.widest == 1:
            parts.append(f"{count} {SIDES[side]}s")
        else:
            parts.append(f"{count} of the {axis.count} strips of {axis.widest} {SIDES[side]}s")
    return " and ".join(parts)


def _after_round(problem: Problem, state: State[Sample]) -> State[Any] | Handover | Solution:
    sample, plan, request = state.work, state.work.plan, problem.request
    if plan.can_give_way and not sample.has_grown:
        return _giving_way(problem, state)
    if len(sample.sketches) < len(plan.strips):
        raise ValueError(f"max_read={request.max_read:g} is too little for the smallest sample of this store; raise it")
    fit = _fitted(problem, state)
    if fit.search and fit.search.needs_room and fit.verdict.excess < 1 and (wider := _drawn_afresh(problem, state)):
        return wider
    if sample.has_grown:
        state = state.with_stage(f"sample {sample.rounds + 1}", problem.sweeper.allowance.access.bytes, fit.verdict)

    shortfall = _shortfall(problem, state, fit)
    if shortfall <= 1:
        return _if_guarantee_holds(problem, state, fit)
    if not sample.has_grown:  # `max_read` allowed no further strip
        return _falling_short(problem, state, fit, Stop.MAX_READ)
    have, read = {side: draws.count for side, draws in sample.draws.items()}, None
    if plan.can_give_way:
        read = problem.sweeper.allowance.share_read
    is_steep = sample.crossings is not None or sample.interpolates(problem.layout, state.rank)
    is_steep &= sample.rounds < 2 or fit.verdict.excess < state.stages[-1 - sample.rounds].excess / 2**sample.rounds
    wanted = next_round(problem.budget, plan, state.rank, have, shortfall, read, is_steep)
    if isinstance(wanted, Stop):
        return _falling_short(problem, state, fit, wanted)
    return state.doing(replace(sample, wanted=wanted, rounds=sample.rounds + 1, has_grown=False))


def _fitted(problem: Problem, state: State[Sample]) -> _Fit:
    fitter = fitter_of(state, problem.layout, problem.request.seed)
    weights = [state.work.weights(problem.layout, side) for side in state.work.plan.strips]
    check = Check(
        fitter,
        weights * 2 if state.work.plan.is_mirrored else weights,
        state.work.interpolates(problem.layout, state.rank),
        _caution_for_mirroring(state.work),
    )
    if problem.request.tolerance is None:
        return _Fit(fitter, check, None, check.assess(state.rank))
    search = search_rank(check.error, problem.request.tolerance, min(state.rank, len(check.model.s)))
    return _Fit(fitter, check, search, check.assess(search.rank))


def _caution_for_mirroring(sample: Sample) -> float:
    if sample.crossings is None:
        return 1.0
    return 1 + constants.MIRRORED_LINES / max(len(sample.sketches[0].lines), constants.MIRRORED_LINES)


def _shortfall(problem: Problem, state: State[Sample], fit: _Fit) -> float:
    """How many times as many lines the targets seem to need."""
    request, plan, verdict = problem.request, state.work.plan, fit.verdict
    is_one_sided = plan.is_one_sided
    shortfalls = [verdict.excess / request.excess]
    if fit.search and not fit.search.is_settled:
        shortfalls.append(UNSETTLED_SHORTFALL)
    if request.precision or is_one_sided:  # one factor says nothing of the values, so they are held to the excess
        for_bars = (verdict.precision / (request.precision or request.excess)) ** 2  # a bar falls as the root
        if not plan.can_give_way and min(draws.count for draws in state.work.draws.values()) < _FEW_STRIPS:
            for_bars = min(for_bars, 2)
        shortfalls.append(for_bars)
    if plan.is_guarded and is_one_sided:
        shortfalls.append(unevenness(verdict.error, state.statistics.units.dtype))
    return max(shortfalls)


def _drawn_afresh(problem: Problem, state: State[Sample]) -> State[Sample] | None:
    """With room for twice the rank. The sketches have lost the further directions, so there must be bytes left."""
    rank, old = min(2 * state.rank, *problem.layout.shape), state.work.plan
    if rank == state.rank:
        return None
    tested_share = None if state.work.crossings is None else 0.0
    plan = finishing_sample(problem.budget, problem.request, rank, old.reserve_reads, tested_share)
    if isinstance(plan, Declined) or not problem.budget.fits(plan):
        return None
    if problem.sweeper.allowance.share_read + plan.share(problem.layout) > plan.most_share:
        return None
    afresh = Sample.planned(problem.layout, replace(plan, start_for=old.start_for))
    return replace(state, rank=rank, work=replace(afresh, crossings=state.work.crossings))


def _if_guarantee_holds(problem: Problem, state: State[Sample], fit: _Fit) -> State[Spots] | Handover | Solution:
    plan = state.work.plan
    if not plan.is_guarded:
        return _solution(problem, state, fit, Stop.CONVERGED)
    if plan.is_one_sided and math.prod(blind_spot_of(problem.layout, state.coverage)) <= RUN_SHARE:
        return _solution(problem, state, fit, Stop.CONVERGED)
    if not plan.is_one_sided and can_afford_spots(problem.sweeper, state.work, problem.request.seed):
        return state.doing(_spots_for(state, fit))
    return _falling_short(problem, state, fit, Stop.MAX_READ)


def _spots_for(state: State[Sample], fit: _Fit) -> Spots:
    model, basis = fit.check.model.truncated(fit.verdict.rank), fit.fitter.sketches[0].basis
    left, right = fit.fitter.factors(model)
    assert left is not None
    left = np.column_stack([left * model.s.astype(left.dtype), np.asarray(state.statistics.gaps.live[0])])
    return Spots(state.work, left, np.column_stack([right, basis @ model.mean.astype(basis.dtype)]))


def _after_spots(problem: Problem, checked: State[Spots]) -> Handover | Solution:
    state, misfits, request = checked.doing(checked.work.sample), checked.work.misfits, problem.request
    assert misfits is not None
    fit = _fitted(problem, state)
    s, dtype = fit.check.model.s[: fit.verdict.rank], state.statistics.units.dtype
    fit = fit._replace(verdict=with_spots(fit.verdict, misfits, s, fit.check.energy, problem.layout, dtype))
    state = state.with_stage("spot checks", problem.sweeper.allowance.access.bytes, fit.verdict)
    if fit.verdict.excess <= request.excess and request.accepts_error(fit.verdict.error.high):
        return _solution(problem, state, fit, Stop.CONVERGED)
    if request.max_read:
        return _falling_short(problem, state, fit, Stop.MAX_READ)
    return _falling_short(problem, state, fit, Stop.MEMORY)


def _falling_short(problem: Problem, state: State[Sample], fit: _Fit, limit: Stop) -> Handover | Solution:
    if state.work.plan.can_give_way:
        return _giving_way(problem, state)
    return _solution(problem, state, fit, limit)


def _giving_way(problem: Problem, state: State[Sample]) -> Handover:
    sample, start_for = state.work, state.work.plan.start_for
    if start_for is None or start_for[0] not in sample.sketches:
        return Handover(state.doing(None))
    side, width = start_for
    return Handover(state.doing(None), Start.across(side, *leading_directions(sample, problem.layout, side, width)))


def _solution(problem: Problem, state: State[Sample], fit: _Fit, stop: Stop) -> Solution:
    sample, statistics, layout, verdict = state.work, state.statistics, problem.layout, fit.verdict
    model, dtype, live = fit.check.model.truncated(verdict.rank), statistics.units.dtype, statistics.gaps.live[0]
    recipe = statistics.recipe.counted_as(exact=False)
    if recipe.mean is not None:
        offset = statistics.in_stored_units(fit.fitter.sketches[0].basis @ model.mean.astype(dtype), layout.columns)
        mean = np.asarray(recipe.mean.values, dtype) + layout.columns.restore(offset)
        recipe = replace(recipe, mean=Statistic(mean, exact=False))
    factors, live_rows = fit.fitter.factors(model), live.count
    if 1 not in sample.plan.sides:  # only columns cross every row
        live_rows = round(float(sample.weights(layout, 0).pooled @ live[sample.sketches[0].lines]))
    if 0 not in sample.sketches:  # the factor across sampled columns is the left one
        factors = factors[1], None  # type: ignore[assignment]
    if verdict.excess > max(problem.request.excess, Request.excess):
        verdict = replace(verdict, error=replace(verdict.error, reliable=False))
    final = state.knowing(replace(statistics, recipe=recipe)).doing(None)
    energy, error = fit.check.energy, verdict.error.relative
    if not sample.plan.is_one_sided and error < _SMALL_ERROR:  # the fit knows of a huge line; a sum over strips may not
        energy = float((model.s**2).sum()) / (1 - error**2)
    return Solution(factors, model.s, energy, verdict, stop, final, live_rows)
