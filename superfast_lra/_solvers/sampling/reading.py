"""Draws strips by leverage, keeps them as sketches, and fits a model to those."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from storage_adapters._internal import SIDES, Array, Axis, Layout, LazyList, Rectangle, positions, size_of

from ..._evidence.samples import RUN_SHARE
from ..._execution.sweeper import Sweeper
from ..._execution.tasks import Sweep, Task
from ..._kernels.sketching import sketch_of
from ..._linalg.drawing import Draws, Weights
from ..._linalg.fit import Fitter, OneSided, TwoSided
from ..._linalg.lattice import spacing_for
from ..._linalg.leverage import least_known_strips
from ..._linalg.probe import PROBES, signs_of_lines
from ..._linalg.sketch import Sketch, combine, combine_last, join_pieces
from ..._linalg.tall import inner
from ..._matrix.working import Purpose
from ..state import Randomness, State
from .shape import Sampling, batch_lines, share_of

_MOST_CHOSEN = 16


class Crossings(NamedTuple):
    """The `values` where some groups of `lines` cross one another, which have shown the matrix to be symmetric."""

    lines: tuple[Array, ...]
    values: Array


@dataclass(frozen=True, eq=False)
class Sample:
    """By side. `wanted` is how many strips each side is to have after this round, which follows `rounds` others.

    A lone side also has a `probe`: its lines as they were read, transposed, times their random signs.
    """

    plan: Sampling
    draws: dict[int, Draws]
    wanted: dict[int, int]
    sketches: dict[int, Sketch] = field(default_factory=dict)
    rounds: int = 0
    has_grown: bool = False  # in this round
    probe: Array | None = None
    crossings: Crossings | None = None

    @classmethod
    def planned(cls, layout: Layout, plan: Sampling) -> Sample:
        return cls(plan, {side: Draws.none() for side in plan.strips}, plan.strips)

    def interpolates(self, layout: Layout, rank: int) -> bool:
        """Whether it has both sides, in strips of several lines, and those have next to no noise."""
        if self.plan.is_one_sided or min(layout.axis(side).widest for side in self.sketches) == 1:
            return False
        spans = (sketch.whole_span(self.weights(layout, side).pooled, rank) for side, sketch in self.sketches.items())
        return all(span is not None for span in spans)

    def weights(self, layout: Layout, side: int) -> Weights:
        return self.draws[side].weights(layout.axis(side), self.sketches[side].lines)


class _Batch(NamedTuple):
    half: int
    pieces: list[Rectangle]  # the same lines in each, in the orientation of their side


class _Drawn(NamedTuple):
    side: int
    draws: Draws
    batches: list[_Batch]


def sample_steps(state: State[Sample], sweeper: Sweeper, seed: int) -> Iterator[State[Sample]]:
    """One round: rows by the leverage of the columns read so far, then columns by that of the rows."""
    plan = state.work.plan
    for side in plan.strips:
        if drawn := _draw(state, sweeper, plan, side, seed):
            state = _read(state, sweeper, plan, drawn, seed)
            yield _with_rows_as_columns(state) if plan.is_mirrored else state


def _with_rows_as_columns(state: State[Sample]) -> State[Sample]:
    """A line is blank if it is so in the rows that were read. Only a caller's word makes the columns count as read."""
    gaps, coverage = state.statistics.gaps, state.coverage
    if state.work.crossings is None and coverage.strips:
        coverage = coverage.with_strips(1, coverage.strips[-1][1])
    statistics = replace(state.statistics, gaps=replace(gaps, live=(gaps.live[1], gaps.live[1])))
    return replace(state, statistics=statistics, coverage=coverage)


def _draw(state: State[Sample], sweeper: Sweeper, plan: Sampling, side: int, seed: int) -> _Drawn | None:
    """As many of the wanted strips as `max_read` allows."""
    layout, sample = sweeper.layout, state.work
    before, leverage, span = sample.draws[side], None, None
    count = sample.wanted[side] - before.count
    other = side if plan.is_mirrored else 1 - side
    if other in sample.sketches and count > 0:
        sketch, weights = sample.sketches[other], sample.weights(layout, other).pooled
        leverage = sketch.leverage(weights, state.rank)
        if layout.axis(side).widest > 1 and (directions := sketch.whole_span(weights, state.rank)) is not None:
            span = sketch.basis, directions
    columns_to_come = side == 0 and 1 in sample.wanted and 1 not in sample.sketches
    kept_for_them = 0.8 * share_of(layout, {1: sample.wanted[1]}) if columns_to_come else 0
    fills_gaps = layout.axis(side).widest > 1 and (span is not None or plan.is_mirrored)
    halves = 2 if plan.can_finish else 1
    while count >= (1 if before.count else halves):
        rng = Randomness.DRAW.generator(seed, sample.rounds, side)
        if plan.is_guarded and plan.is_one_sided and not before.count and count == sample.wanted[side]:
            draws = Draws.evenly_spaced(layout.axis(side), min(RUN_SHARE, 1.1 * spacing_for(count)), rng)
        else:
            draws = _with_chosen(before, layout.axis(side), span, count, halves)
            draws = draws.extended(
                layout.axis(side), leverage, count - draws.count + before.count, halves, rng, fills_gaps
            )
        batches = _batches(layout, plan, side, draws, ~np.isin(draws.strips, before.strips))
        if sweeper.allowance.affords([piece for batch in batches for piece in batch.pieces], side, kept_for_them):
            return _Drawn(side, draws, batches)
        count = min(count - 1, count * 7 // 8)
    return None


def _with_chosen(before: Draws, axis: Axis, span: tuple[Array, Array] | None, count: int, halves: int) -> Draws:
    """Without noise, a fit interpolates, and a few well-chosen strips settle it. The others are drawn, to check it."""
    chosen = min(count - max(2, count // 3), _MOST_CHOSEN)
    if span is None or chosen < 1 or not before.count:
        return before
    return before.with_sure(axis, least_known_strips(axis, *span, before.strips, chosen), halves)


def _batches(layout: Layout, plan: Sampling, side: int, draws: Draws, is_new: Array) -> list[_Batch]:
    along, across, shape = layout.axis(side), layout.axis(1 - side), plan.shape
    most = batch_lines(layout, side, shape.width, shape.piece_entries, shape.whole_lines)
    batches = []
    for half in np.unique(draws.halves[is_new]).tolist():
        strips = draws.strips[is_new & (draws.halves == half)]
        for lines in along.group(along.lines_of(strips), most):
            count = 1 if shape.whole_lines else -(-size_of(lines) * across.length // shape.piece_entries)
            span = -(-across.length // (count * across.widest)) * across.widest
            batches.append(_Batch(half, [(lines, part) for part in across.group(across.whole, span)]))
    return batches


def _read(state: State[Sample], sweeper: Sweeper, plan: Sampling, drawn: _Drawn, seed: int) -> State[Sample]:
    (side, draws, batches), sample, statistics = drawn, state.work, state.statistics
    axis, width, recipe = sweeper.layout.axis(side), plan.shape.width, statistics.recipe
    name = f"sample {sample.rounds + 1}, {SIDES[side]}s" if plan.can_finish else "warm start"
    span = max((size_of(piece[1]) for batch in batches for piece in batch.pieces), default=0)
    itemsize = statistics.units.dtype.itemsize
    sweep = Sweep(name, sketch_of, width, side, plan.shape, bytes_by_line=(width + 1) * 2 * itemsize)
    sweep = replace(sweep, bytes_by_task=span * (width + PROBES) * itemsize)

    def weigh(lines: Array) -> Array:
        return 1 / draws.inclusion_of(axis.strip_at(lines))

    def task(owner: tuple[int, int]) -> Task:
        piece = batches[owner[0]].pieces[owner[1]]
        signs = None if probe is None else signs_of_lines(seed, positions(piece[0]))
        return Task([piece], ([seed, Randomness.COMPRESS, sample.rounds, side, *owner], signs))

    # The first rows read set a provisional mean and spread, so that a large mean cancels before it is rounded.
    unknown = (recipe.center and recipe.mean is None) or (recipe.scale and recipe.spread is None)
    pilots = range(1 if unknown and side == 0 else 0)
    stack = [sample.sketches[side]] if side in sample.sketches else []
    probe = None
    if plan.can_finish and plan.is_one_sided:
        length = sweeper.layout.axis(1 - side).length
        probe = np.zeros((length, PROBES), statistics.units.dtype) if sample.probe is None else sample.probe.copy()
    for numbers in filter(None, (pilots, range(len(pilots), len(batches)))):
        owners = [(number, place) for number in numbers for place in range(len(batches[number].pieces))]
        tasks = LazyList(task, owners)
        purpose = Purpose.SOLVE_LOCALLY if numbers is pilots or plan.shape.whole_lines else Purpose.SOLVE
        parts = []
        for (number, place), progress in zip(owners, sweeper.run(sweep, tasks, statistics, purpose), strict=True):
            statistics, (half, pieces) = progress.statistics, batches[number]
            if statistics.units.are_unfit:
                return state.knowing(statistics)
            parts.append(progress.value[0])
            if probe is not None:
                probe[pieces[place][1]] += progress.value[1]
            del progress
            if len(parts) == len(pieces):
                rng = Randomness.JOIN.generator(seed, sample.rounds, side, number)
                stack.append(join_pieces(pieces[0][0], half, parts, width, rng))
                combine_last(stack, weigh, width)
        moments = statistics.column_moments() if numbers is pilots else None
        statistics = statistics.learning(moments, sweeper.layout.columns, exact=False)
    sketch = combine(stack, weigh, width) if len(stack) > 1 else stack[0]
    grown = replace(
        sample,
        draws=sample.draws | {side: draws},
        wanted=sample.wanted | {side: draws.count},
        sketches=sample.sketches | {side: sketch},
        has_grown=True,
        probe=probe,
    )
    return replace(
        state,
        statistics=statistics,
        work=grown,
        coverage=state.coverage.with_strips(side, np.setdiff1d(draws.strips, sample.draws[side].strips)),
    )


def fitter_of(state: State[Sample], layout: Layout, seed: int) -> Fitter:
    sketches = state.work.sketches
    live = state.statistics.gaps.live[0] if state.statistics.recipe.center else None
    if not (plan := state.work.plan).is_one_sided:
        return TwoSided(sketches[0], sketches[0 if plan.is_mirrored else 1], live, plan.shape.width, plan.is_mirrored)
    [sketch], probe = sketches.values(), state.work.probe
    assert probe is not None
    lost_probe = inner(sketch.basis, probe).T - signs_of_lines(seed, sketch.lines).T @ sketch.coordinates
    return OneSided(sketch, live, lost_probe)


def leading_directions(sample: Sample, layout: Layout, side: int, width: int) -> tuple[Array, float]:
    """The sample's leading directions across `side`, and the share of its energy that lies outside them."""
    sketch, weights = sample.sketches[side], sample.weights(layout, side).pooled
    s, directions = sketch.principal(weights)
    lost = float(weights @ sketch.lost)
    outside = lost + (s[min(width, 2 * len(s) // 3) :] ** 2).sum()
    return sketch.basis @ directions[:, :width].astype(sketch.basis.dtype), outside / ((s**2).sum() + lost or 1)
