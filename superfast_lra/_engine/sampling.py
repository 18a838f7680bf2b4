"""The sampled engine: draw strips by leverage, fit, check, and grow the sample until it is good enough or too dear."""

from __future__ import annotations

import bisect
from collections.abc import Callable

from storage_adapters._internal import Array

from .._linalg.check import Assessment, Check
from .._linalg.fit import OneSided, Problem, TwoSided
from .._linalg.outcome import Outcome
from .._linalg.strips import Draws
from .._planner.strategy import Sampling
from .growth import next_round
from .job import Job
from .rounds import read_round
from .state import Sample


class NeedsRankError(Exception):
    """The tolerance asks for more components than the sketches have room for."""


def sample(job: Job, plan: Sampling, may_give_way: bool, can_widen: Callable[[], bool]) -> Outcome | None:
    """The answer, or None if a pass should follow; the sketches then stay in the state, to start it."""
    state, layout = job.state, job.tiles.layout
    state.sample = state.sample or Sample(
        {side: Draws.none(layout.axis(side)) for side in plan.strips}, dict(plan.strips)
    )
    drawn = state.sample
    while True:
        grew = read_round(job, plan, drawn)
        if not plan.can_finish or (may_give_way and not grew):
            return None
        if len(drawn.sketches) < len(plan.strips):
            raise ValueError(
                f"max_read={job.options.max_read:g} is too little for the smallest sample of this store; raise it"
            )
        problem = _problem(job, drawn, plan)
        verdict, shortfall = _assess(
            job, Check(problem, [drawn.weights(job.tiles.layout, side) for side in plan.strips]), can_widen
        )
        if grew:
            job.reached(f"sample {drawn.rounds}", verdict.error, verdict.excess)
        if shortfall <= 1:
            return _outcome(job, problem, verdict, "")
        wanted, limit = next_round(job, plan, drawn, shortfall, may_give_way) if grew else (None, "max_read")
        if wanted is None:
            return (
                None
                if may_give_way
                else _outcome(job, problem, verdict, f"raise {limit}, or let method='auto' make a pass")
            )
        drawn.wanted = wanted
        del problem
        job.pause()


def starting_basis(job: Job, side: int, width: int) -> tuple[Array | None, float]:
    """The sample's leading directions across `side`, and the share of its energy that lies outside them."""
    drawn = job.state.sample
    if drawn is None or side not in drawn.sketches:
        return None, 1.0
    sketch, weights = drawn.sketches[side], drawn.weights(job.tiles.layout, side).pooled
    s, directions = sketch.principal(weights)
    lost = float(weights @ sketch.lost)
    outside = lost + (s[min(width, 2 * len(s) // 3) :] ** 2).sum()
    return sketch.basis @ directions[:, :width].astype(sketch.basis.dtype), outside / ((s**2).sum() + lost or 1)


def _problem(job: Job, drawn: Sample, plan: Sampling) -> Problem:
    live = job.state.gaps.live[0] if job.options.center else None
    if len(drawn.sketches) == 1:
        return OneSided(drawn.sketches[next(iter(plan.strips))], live)
    return TwoSided(drawn.sketches[0], drawn.sketches[1], live, plan.shape.width)


def _assess(job: Job, check: Check, can_widen: Callable[[], bool]) -> tuple[Assessment, float]:
    """The verdict, and by what factor it misses the target."""
    options = job.options
    if options.tolerance is None:
        verdict = check.assess(job.state.rank)
        return verdict, verdict.excess / options.excess
    tolerance, room = options.tolerance, range(1, min(job.state.rank, len(check.model.s)) + 1)
    likely = bisect.bisect_left(room, True, key=lambda rank: check.error(rank).relative <= tolerance) + 1
    safe = bisect.bisect_left(room, True, key=lambda rank: check.error(rank).high <= tolerance) + 1
    verdict = check.assess(min(safe, len(room)))
    if likely >= len(room) and verdict.excess < 1 and can_widen():
        raise NeedsRankError
    # The rank is settled once the interval no longer leaves room for a clearly smaller one.
    settled = safe <= min(len(room), likely + 1 + likely // 10)
    return verdict, max(verdict.excess / options.excess, 0 if settled else 2)


def _outcome(job: Job, problem: Problem, verdict: Assessment, advice: str) -> Outcome:
    left, right = problem.factors(verdict.model)
    columns = job.state.columns
    if columns.mean is not None:
        correction = problem.sketches[0].basis @ verdict.model.mean.astype(job.dtype)
        job.consistent = False
        columns.mean = columns.mean.astype(job.dtype) + correction * job.inverse_gain()
    factors = (left, right) if job.state.sample and 0 in job.state.sample.sketches else (right, None)
    return Outcome(factors, verdict.model.s, verdict.energy, verdict.error, verdict.excess, advice)
