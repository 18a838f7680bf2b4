"""One round of sampling: draw strips, and read them into the sketches."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from storage_adapters._internal import Array, Index, Layout, Rectangle, positions, size_of

from .._linalg.sketch import Sketch, combine_all, compress, join_pieces
from .._linalg.strips import Draws
from .._planner.budget import batch_lines
from .._planner.strategy import Sampling, share_of
from .job import Job, Purpose
from .state import Sample
from .view import Notes, View


class Batch(NamedTuple):
    half: int
    pieces: list[Rectangle]  # the same lines in each, in the orientation of their side


def read_round(job: Job, plan: Sampling, drawn: Sample) -> bool:
    """Rows by the leverage of the columns read so far, then columns by that of the rows. False if nothing fitted."""
    for side, wanted in drawn.wanted.items():
        axis, before = job.tiles.layout.axis(side), drawn.draws[side]
        leverage = None
        if 1 - side in drawn.sketches and wanted > before.count:
            leverage = drawn.sketches[1 - side].leverage(
                drawn.weights(job.tiles.layout, 1 - side).pooled, job.state.rank
            )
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
                drawn.wanted[side], drawn.has_grown = draws.count, True
                job.pause()
                break
            count = min(count - 1, count * 7 // 8)
    job.consistent = False
    grew, drawn.has_grown, drawn.rounds = drawn.has_grown, False, drawn.rounds + 1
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
