"""The updating pass for one factor, over more and more strips. It serves where a Gram matrix would be too large."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from storage_adapters._internal import Array, Index, Layout, LazyList, size_of

from ..._evidence.groups import Groups
from ..._execution.bands import AMPLE_TASKS, PassShape, band_heights
from ..._execution.budget import MODEST_MEMORY, Budget
from ..._execution.costs import Cost
from ..._execution.tasks import Sweep, Task
from ..._kernels.products import Band, Iteration, together
from ..._linalg.probe import PROBES, signs
from ..._linalg.spread import Spread
from ..._linalg.tall import completed
from ..._matrix.statistics import MatrixStatistics
from ..correction import learning_purpose
from ..iteration.updating import Merges
from ..problem import Problem
from ..projection import Projection, ample_width
from ..protocol import Declined, Handover, Measured, Situation, Solution
from ..state import Randomness, State
from .rounds import Reading, Rounds, bands_by_group, planned_rounds
from .solver import EarlyShape, EarlySolver, Estimate, grown
from .summary import Summary, Wave, first_wave_of, solved, wave_of

_WAVES_OF_THE_REST, _FEWEST_TASKS, _MOST_BANDS_OF_A_TASK = 8, 2, 16
_LINES_FOR_A_DIRECTION = 16  # in a task, so that it outweighs the adding of its sums
_MOST_BAND_LINES, _GROUPS = 2**13, 24


@dataclass(frozen=True, eq=False)
class UpdatingSample:
    """`done` strips of this round are in the summary; or once it `goes_on`, so many waves of the rest.

    `wave` holds the first `tasks` tasks of the next wave.
    """

    shape: PassShape
    reading: Reading
    summary: Summary
    done: int = 0
    goes_on: bool = False
    wave: Wave | None = None
    tasks: int = 0


class UpdatingSampleSolver(EarlySolver[UpdatingSample]):
    name = "sampled updating"
    saved_types = (UpdatingSample, PassShape, Reading, Rounds, Spread, Summary, Wave, Merges)
    overwrites_state = True

    def shape_of(self, problem: Problem, situation: Situation, side: int) -> EarlyShape[PassShape] | Declined:
        shape = _shape(problem.budget, situation.rank, side)
        if shape is None:
            return Declined("a basis and a strip would take too much memory", is_beside_the_point=True)
        rounds = planned_rounds(problem, situation, side, shape.width)
        if isinstance(rounds, Declined):
            return rounds
        return EarlyShape(rounds, shape, _GROUPS)

    def pass_cost(self, problem: Problem, shape: EarlyShape[PassShape]) -> tuple[Cost, str]:
        width = shape.passing.width
        return Cost(1.2, 2.4 * problem.budget.product_seconds(width)), f"update a basis of {width} directions by them"

    def begun(
        self, problem: Problem, state: State[None], shape: EarlyShape[PassShape], reading: Reading
    ) -> UpdatingSample:
        size, rng = (shape.passing.span, shape.passing.width), Randomness.START.generator(problem.request.seed)
        basis = completed(None, size, state.statistics.units.dtype, rng)
        return UpdatingSample(shape.passing, reading, Summary.empty(basis, shape.groups))

    def steps(self, problem: Problem, state: State[UpdatingSample]) -> Iterator[State[UpdatingSample]]:
        """Of one wave."""
        layout, work, shape, seed = problem.layout, state.work, state.work.shape, problem.request.seed
        iteration = Iteration(work.summary.basis, probe_seed=seed, is_sparse=layout.nonzeros is not None)
        name = state.next_pass if work.goes_on else work.reading.name
        tasks = _tasks(layout, work, seed)
        kernel = first_wave_of if _is_one_high_band(work, tasks) else _wave_of_any
        sweep = Sweep(name, kernel, iteration, shape.side, shape, together, work.goes_on, bytes_by_line=0)
        tasks = tasks[work.tasks :]
        ahead: Sequence[Task] = ()
        if work.goes_on and work.done + 1 < _WAVES_OF_THE_REST:
            ahead = _tasks(layout, replace(work, done=work.done + 1), seed)
        outcomes = problem.sweeper.run(sweep, tasks, state.statistics, learning_purpose(layout, shape), ahead)
        for wave, statistics, count in outcomes:
            for task in tasks[:count]:
                work = _counted(work, task, statistics, seed)
            work, tasks = replace(work, wave=together(work.wave, wave), tasks=work.tasks + count), tasks[count:]
            del wave
            yield state.knowing(statistics).doing(work)

    def finish(self, problem: Problem, state: State[UpdatingSample]) -> State[Any] | Measured | Handover | Solution:
        work, layout, seed = state.work, problem.layout, problem.request.seed
        if work.goes_on:
            done, is_last = work.done + 1, work.done + 1 == _WAVES_OF_THE_REST
        else:
            done, is_last = _end_of_wave(layout, work), False
        summary, reading = work.summary, work.reading
        if work.wave is not None:
            rng = None if is_last else Randomness.START.generator(seed, 0, summary.merges.done)
            summary, reading = summary.merged(work.wave, rng), reading.with_energies(work.wave.line_energies)
        state = state.doing(UpdatingSample(work.shape, reading, summary, done, work.goes_on))
        if is_last:
            return _measured(problem, state)
        if work.goes_on or done < reading.after.count - reading.before.count:
            return state
        return super().finish(problem, state)

    def estimate(self, problem: Problem, state: State[UpdatingSample]) -> Estimate:
        summary, reading, side, rank = state.work.summary, state.work.reading, state.work.shape.side, state.rank
        found = solved(summary, state.statistics, problem.sweeper.source, side, rank)
        used, width, ritz = (
            np.flatnonzero(reading.lines),
            len(summary.s),
            replace(found.ritz, outside=max(0.0, found.ritz.outside)),
        )
        grams = summary.grams[used, : width + 1, : width + 1]
        grams[:, width, width] = reading.live[used]
        products, sums = found.coordinates.T @ grams.conj() @ found.coordinates.conj(), None
        if found.correction.offset is not None:
            sums = grams[:, width] @ found.coordinates
        outside = np.maximum(summary.energies[used] - np.einsum("kii->ki", grams).real[:, :width] @ summary.s**2, 0)
        energies = np.einsum("kii->k", products).real + outside * ritz.outside / (outside.sum() or 1)
        length, level = problem.layout.axis(side).length, float(ritz.s[-1] ** 2)
        groups = Groups(
            ritz, length, reading.lines[used], energies, products[..., :rank], sums, level, reading.line_energies
        )
        return Estimate(groups, found.across, found.correction.statistics.recipe)

    def with_round(self, state: State[UpdatingSample], reading: Reading) -> State[UpdatingSample]:
        return state.doing(replace(state.work, reading=reading, done=0))

    def with_room(self, problem: Problem, state: State[UpdatingSample], rank: int) -> State[UpdatingSample] | None:
        """The new directions are filled by the next round, which outweighs what the earlier ones have lost of them."""
        work = state.work
        shape, reading = _shape(problem.budget, rank, work.shape.side), grown(problem, work.reading, 2)
        if shape is None or reading is None or shape.width < work.shape.width:
            return None
        rng = Randomness.START.generator(problem.request.seed, 1, rank)
        return replace(state, rank=rank, work=UpdatingSample(shape, reading, work.summary.widened(shape.width, rng)))

    def going_on(self, problem: Problem, state: State[UpdatingSample]) -> State[UpdatingSample]:
        return state.doing(replace(state.work, goes_on=True, done=0))


def _is_one_high_band(work: UpdatingSample, tasks: Sequence[Task]) -> bool:
    if work.summary.s.any() or len(tasks) != 1 or len(tasks[0].argument) != 1:
        return False
    return size_of(tasks[0].argument[0][1].lines) > work.shape.width


def _wave_of_any(blocks: Iterator[Any], bands: list[tuple[int, Band]], iteration: Iteration) -> Wave | None:
    return wave_of(blocks, bands, iteration) if bands else None


def _shape(budget: Budget, rank: int, side: int) -> PassShape | None:
    layout, itemsize = budget.layout, budget.itemsize
    across, width = layout.axis(1 - side).length, ample_width(rank, min(layout.shape))
    if width >= across:
        return None
    sums, small = (width + PROBES) * across * itemsize, 16 * (width + PROBES) ** 2 * max(1, itemsize // 8)
    shared = budget.fixed_bytes + budget.further_column_bytes + 5 * sums + (3 * _GROUPS + 25) * small
    shapes = []
    for lines in band_heights(layout, side, 2 * sums, budget.block_bytes(across), _MOST_BAND_LINES):
        product = (width + PROBES) * lines * (_MOST_BANDS_OF_A_TASK * itemsize + 3 * max(8, itemsize))
        worker = budget.thread_bytes + budget.copies * budget.block_bytes(lines * across) + 2 * sums + product
        shapes.append(PassShape(width, shared, worker + _GROUPS * small, 2, side, lines, across, True))
    shape = budget.choose(shapes)
    is_modest = budget.block_bytes(layout.axis(side).widest * across) <= MODEST_MEMORY // 8
    return shape if budget.fits(shape) and is_modest else None


def _end_of_wave(layout: Layout, work: UpdatingSample) -> int:
    """A wave is no larger than all before it, since it is seen through the basis that those have given."""
    reading, height = work.reading, layout.axis(work.shape.side).widest
    size = max(reading.before.count + work.done, work.shape.width // height, 1)
    left = reading.after.count - reading.before.count - work.done
    return work.done + (left if left < 1.5 * size else size)


def _tasks(layout: Layout, work: UpdatingSample, seed: int) -> Sequence[Task]:
    """Those of the next wave. The argument of each is its bands, with their groups."""
    shape, reading, axis = work.shape, work.reading, layout.axis(work.shape.side)
    if work.goes_on:
        runs = axis.group(axis.whole, shape.band_lines)
        numbers = range(work.done, len(runs), _WAVES_OF_THE_REST)
        height = shape.band_lines

        def band(number: int) -> tuple[int, int, Index]:
            run = runs[number]
            assert isinstance(run, slice)
            return 0, run.start, reading.after.rest_of(axis, run)

    else:
        strips, groups = reading.dealt()
        own = Randomness.SHUFFLE.generator(seed, reading.number).permutation(len(strips))[
            work.done : _end_of_wave(layout, work)
        ]
        bands = list(bands_by_group(axis, strips[own], groups[own], shape.band_lines))
        numbers, start = range(len(bands)), axis.length + (reading.before.count + work.done) * axis.widest
        tops = start + axis.widest * np.cumsum([0, *(len(part) for _, part in bands)])
        height = max(1, int(tops[-1] - start) // max(1, len(bands)))

        def band(number: int) -> tuple[int, int, Index]:
            return bands[number][0], int(tops[number]), axis.lines_of(bands[number][1])

    ample = max(len(numbers) // AMPLE_TASKS, -(-_LINES_FOR_A_DIRECTION * shape.width // height))
    count = max(1, min(_MOST_BANDS_OF_A_TASK, -(-len(numbers) // _FEWEST_TASKS), ample))

    def task(first: int) -> Task:
        found = [
            (group, Band(slice(top, top + size_of(lines)), [(lines, slice(0, shape.span))]))
            for group, top, lines in map(band, numbers[first : first + count])
            if size_of(lines)
        ]
        return Task([band.pieces[0] for _, band in found], found)

    return LazyList(task, range(0, len(numbers), count))


def _counted(work: UpdatingSample, task: Task, statistics: MatrixStatistics, seed: int) -> UpdatingSample:
    """With the lines of a task that has been read."""
    reading, blank_signs = work.reading, work.summary.blank_signs
    for group, band in task.argument:
        is_live: Array = statistics.gaps.live[work.shape.side].at(band.pieces[0][0])
        reading = reading.with_lines(group, is_live)
        if not is_live.all():
            blank_signs = blank_signs + signs(seed, band.lines)[~is_live].sum(axis=0, dtype="f8")
    return replace(work, reading=reading, summary=replace(work.summary, blank_signs=blank_signs))


def _measured(problem: Problem, state: State[UpdatingSample]) -> Measured:
    summary, side = state.work.summary, state.work.shape.side
    found = solved(summary, state.statistics, problem.sweeper.source, side, len(summary.s))
    projection = Projection(side, (), (found.across,), found.ritz)
    return Measured(state.knowing(found.correction.statistics).after_pass(), projection)
