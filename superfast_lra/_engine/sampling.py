"""The sampled engine: draw strips by leverage, fit, check, and grow the sample until it is good enough or too dear."""

from __future__ import annotations

import bisect
import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from storage_adapters._internal import Array, Index, Layout, Rectangle, positions, size_of

from .._linalg.check import Assessment, Check
from .._linalg.fit import OneSided, Problem, TwoSided
from .._linalg.outcome import Outcome
from .._linalg.sketch import Sketch, combine_all, compress, join_pieces
from .._linalg.strips import Draws, Weights
from .._planner.budget import Budget, batch_lines
from .._planner.strategy import WARM_START_SHARE, Sampling, share_of
from .job import Job, Purpose
from .state import Sample
from .view import Notes, View


class Batch(NamedTuple):
    half: int
    pieces: list[Rectangle]  # the same lines in each, in the orientation of their side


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
        grew = _read_round(job, plan, drawn)
        if not plan.can_finish or (may_give_way and not grew):
            return None
        if len(drawn.sketches) < len(plan.strips):
            raise ValueError(
                f"max_read={job.options.max_read:g} is too little for the smallest sample of this store; raise it"
            )
        problem = _problem(job, drawn, plan)
        verdict, shortfall = _assess(
            job, Check(problem, [_weights(job, drawn, side) for side in plan.strips]), can_widen
        )
        if grew:
            job.reached(f"sample {drawn.rounds}", verdict.error, verdict.excess)
        if shortfall <= 1:
            return _outcome(job, problem, verdict, "")
        wanted, limit = _next_round(job, plan, drawn, shortfall, may_give_way) if grew else (None, "max_read")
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
    sketch, weights = drawn.sketches[side], _weights(job, drawn, side).pooled
    s, directions = sketch.principal(weights)
    lost = float(weights @ sketch.lost)
    outside = lost + (s[min(width, 2 * len(s) // 3) :] ** 2).sum()
    return sketch.basis @ directions[:, :width].astype(sketch.basis.dtype), outside / ((s**2).sum() + lost or 1)


def _weights(job: Job, drawn: Sample, side: int) -> Weights:
    return drawn.draws[side].weights(job.tiles.layout.axis(side), drawn.sketches[side].lines)


def _read_round(job: Job, plan: Sampling, drawn: Sample) -> bool:
    """Rows by the leverage of the columns read so far, then columns by that of the rows. False if nothing fitted."""
    grew = False
    for side, wanted in drawn.wanted.items():
        axis, before = job.tiles.layout.axis(side), drawn.draws[side]
        leverage = None
        if 1 - side in drawn.sketches and wanted > before.count:
            leverage = drawn.sketches[1 - side].leverage(_weights(job, drawn, 1 - side).pooled, job.state.rank)
        count = wanted - before.count
        unread = side == 0 and 1 in drawn.wanted and 1 not in drawn.sketches
        for_the_other = 0.8 * share_of(job.tiles.layout, {1: drawn.wanted[1]}) if unread else 0
        while count >= (1 if before.count or not plan.can_finish else 2):
            draws = before.extended(
                axis, leverage, count, 1 + plan.can_finish, job.random(Purpose.DRAW, drawn.rounds, side)
            )
            batches = _batches(job.tiles.layout, plan, side, np.where(before.half < 0, draws.half, -1))
            if job.affords([piece for batch in batches for piece in batch.pieces], side, keeping=for_the_other):
                _read_batches(job, plan, drawn, side, draws, batches)
                grew = True
                break
            count = min(count - 1, count * 7 // 8)
    drawn.rounds += 1
    return grew


def _batches(layout: Layout, plan: Sampling, side: int, halves: Array) -> list[Batch]:
    along, across, shape = layout.axis(side), layout.axis(1 - side), plan.shape
    most = batch_lines(layout, side, shape.width, shape.piece_entries, plan.whole_lines)
    batches = []
    for half in np.unique(halves[halves >= 0]).tolist():
        for lines in along.group(along.lines_of(np.flatnonzero(halves == half)), most):
            count = 1 if plan.whole_lines else -(-size_of(lines) * across.length // shape.piece_entries)
            span = -(-across.length // (count * across.widest)) * across.widest
            batches.append(Batch(half, [(lines, part) for part in across.group(across.whole, span)]))
    return batches


def _compress_piece(
    view: View, shared: tuple[int, int], task: tuple[Rectangle, list[int]], notes: Notes
) -> tuple[Array, Array, Array]:
    (side, width), (rectangle, seed) = shared, task
    [block] = view.blocks([rectangle], notes, side)
    return compress(block, width, np.random.default_rng(seed))


def _read_batches(job: Job, plan: Sampling, drawn: Sample, side: int, draws: Draws, batches: list[Batch]) -> None:
    axis, columns = job.tiles.layout.axis(side), job.state.columns
    name = f"sample {drawn.rounds + 1}, {('rows', 'columns')[side]}" if plan.can_finish else "warm start"

    def sketches(group: list[Batch], view: View, first: int) -> Iterator[Sketch]:
        stream = [job.options.seed, Purpose.COMPRESS, drawn.rounds, side]
        tasks = [
            (piece, [*stream, b, p]) for b, batch in enumerate(group, first) for p, piece in enumerate(batch.pieces)
        ]
        results = (
            done.value
            for done in job.sweep(name, _compress_piece, view, (side, plan.shape.width), tasks, plan.shape.workers)
        )
        for number, batch in enumerate(group, first):
            rng = job.random(Purpose.JOIN, drawn.rounds, side, number)
            yield join_pieces(
                batch.pieces[0][0],
                batch.half,
                list(itertools.islice(results, len(batch.pieces))),
                plan.shape.width,
                rng,
            )
        next(results, None)

    def all_sketches() -> Iterator[Sketch]:
        # The first rows read set a provisional mean and spread, so that a large mean cancels before it is rounded.
        unknown = (job.options.center and columns.mean is None) or (job.options.scale and columns.spread is None)
        pilot = int(unknown and side == 0)
        if pilot:
            yield from sketches(batches[:1], job.view(locally=True), 0)
            job.adopt_moments(exact=False)
        yield from sketches(batches[pilot:], job.view(locally=plan.whole_lines), pilot)
        job.state.moments = None

    def weigh(lines: Array) -> Array:
        return 1 / draws.inclusion[axis.edges.searchsorted(lines, "right") - 1]

    job.consistent = False
    earlier = [drawn.sketches.pop(side)] if side in drawn.sketches else []
    drawn.sketches[side] = combine_all(earlier, all_sketches(), weigh, plan.shape.width)
    drawn.draws[side] = draws
    lines: list[Index] = [batch.pieces[0][0] for batch in batches]
    job.state.strips_read[side].append(np.concatenate([positions(index) for index in lines]))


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


def _next_round(
    job: Job, plan: Sampling, drawn: Sample, shortfall: float, may_give_way: bool
) -> tuple[dict[int, int] | None, str]:
    """How many strips each side should have next, or None and the limit that stands in the way."""
    layout, have = job.tiles.layout, {side: draws.count for side, draws in drawn.draws.items()}
    # Excess falls as 1 / lines once the sample has found what matters. Before that it can drop far faster.
    # An estimate from few strips carries a caution that more strips lift, so there it needs no margin of its own.
    aim = shortfall * (1.15 - 0.5 / math.sqrt(sum(have.values())))
    step = _grown(layout, have, 1.5 if shortfall > 20 else min(max(aim, 1.3), 4))
    room = plan.most_share - (job.access.bytes / job.stored_bytes - share_of(layout, have)) * may_give_way
    if may_give_way:
        hopeless = share_of(layout, _grown(layout, have, min(shortfall, 1e6))) > room or shortfall > 1e6
        if hopeless and share_of(layout, step) > min(room, 1.5 * WARM_START_SHARE):
            return None, "max_read"
    while share_of(layout, step) > room + 1e-9 and step != have:
        step = {side: count - math.ceil((count - have[side]) / 8) for side, count in step.items()}
    lines = max(count * layout.axis(side).widest for side, count in step.items())
    budget = Budget(job.tiles, job.options, limit=job.memory_limit)
    if budget.grown_sample(plan.shape, job.state.rank, tuple(step), lines).memory > budget.limit:
        return None, "memory"
    return (None if step == have else step), "max_read"


def _grown(layout: Layout, have: dict[int, int], factor: float) -> dict[int, int]:
    """The cheapest counts for which the sum of 1 / lines is `factor` times smaller."""
    height = {side: layout.axis(side).length / layout.axis(side).count for side in have}
    merit = {side: math.sqrt(height[side] / layout.strip_share(side)) for side in have}

    def lines(effort: float) -> dict[int, float]:
        return {side: max(have[side] * height[side], effort * merit[side]) for side in have}

    goal = sum(1 / count for count in lines(0).values()) / factor
    low, high = 1e-9, 1e18
    while high > 1.001 * low:
        middle = math.sqrt(low * high)
        low, high = (middle, high) if sum(1 / count for count in lines(middle).values()) > goal else (low, middle)
    return {
        side: min(layout.axis(side).count, math.ceil(count / height[side] - 1e-9))
        for side, count in lines(high).items()
    }


def _outcome(job: Job, problem: Problem, verdict: Assessment, advice: str) -> Outcome:
    left, right = problem.factors(verdict.model)
    columns = job.state.columns
    if columns.mean is not None:
        correction = problem.sketches[0].basis @ verdict.model.mean.astype(job.dtype)
        job.consistent = False
        columns.mean = columns.mean.astype(job.dtype) + correction * job.inverse_gain()
    factors = (left, right) if job.state.sample and 0 in job.state.sample.sketches else (right, None)
    return Outcome(factors, verdict.model.s, verdict.energy, verdict.error, verdict.excess, advice)
