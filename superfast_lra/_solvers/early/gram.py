"""The Gram matrix of more and more strips, summed by groups. With all strips it is that of the Gram solver."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from storage_adapters._internal import Array, Layout, LazyList

from ..._evidence.groups import Groups
from ..._execution.costs import Cost
from ..._execution.tasks import Sweep, Task
from ..._linalg.blocks import Block, Bytes
from ..._linalg.spread import Spread
from ..._linalg.tall import energy
from ..._linalg.threads import each
from ..._linalg.tiles import has_byte_gram, thin_product
from ..correction import learning_purpose
from ..gram.kernel import gram_of
from ..gram.shape import BANDS_PER_TASK, GramShape, gram_seconds, gram_shape
from ..gram.solver import Gram, GramSolver, solved
from ..problem import Problem
from ..projection import ample_width
from ..protocol import Declined, Situation
from ..state import State
from .rounds import Reading, Rounds, bands_by_group, planned_rounds
from .solver import EarlyShape, EarlySolver, Estimate

_ALWAYS_SMALL = 1024  # lines across, up to which the Gram matrix of a sample costs next to nothing
_FEWEST_GROUPS, _MOST_GROUPS, _AMPLE_BYTES = 6, 32, 2**26
_ENERGIES_OF_A_TASK = 256
_RESIDUAL, _SPARE_RESIDUAL = 1e-4, 0.03  # of eigenpairs, far below a sample's own errors


@dataclass(frozen=True, eq=False)
class GramSample:
    """`total` is the sum of the groups' `grams`, without their rounding. `tasks` of this round are in them."""

    shape: GramShape
    reading: Reading
    grams: tuple[Array | None, ...]
    sums: Array
    total: Array | None = None
    tasks: int = 0


class _Part(NamedTuple):
    gram: Array
    sums: Array
    line_energies: Array


def _gram_and_sums(blocks: Iterator[Block | Bytes], argument: Any, size: int) -> _Part:
    sums: list[Array] = []
    energies: list[Array] = []

    def looked_at() -> Iterator[Block | Bytes]:
        for block in blocks:
            sums.append(block.column_totals())
            if not energies:
                energies.append(block.some_row_energies(_ENERGIES_OF_A_TASK))
            yield block

    return _Part(gram_of(looked_at(), argument, size), np.sum(sums, axis=0), energies[0])


class GramSampleSolver(EarlySolver[GramSample]):
    name = "sampled Gram matrix"
    saved_types = (GramSample, GramShape, Reading, Rounds, Spread)

    def shape_of(self, problem: Problem, situation: Situation, side: int) -> EarlyShape[GramShape] | Declined:
        size, following = problem.layout.axis(1 - side).length, situation.next_pass
        is_cheapest = following is not None and isinstance(following.solver, GramSolver)
        if size > min(problem.layout.shape) or (size > _ALWAYS_SMALL and not is_cheapest):
            return Declined("its Gram matrix would be too large", is_beside_the_point=True)
        rounds = planned_rounds(problem, situation, side, ample_width(situation.rank, size))
        if isinstance(rounds, Declined):
            return rounds
        return grouped_shape(problem, situation.rank, rounds)

    def pass_cost(self, problem: Problem, shape: EarlyShape[GramShape]) -> tuple[Cost, str]:
        size = shape.passing.width
        return Cost(1, gram_seconds(problem.budget)), f"sum their {size} x {size} Gram matrix"

    def begun(self, problem: Problem, state: State[None], shape: EarlyShape[GramShape], reading: Reading) -> GramSample:
        sums = np.zeros((shape.groups, shape.passing.width), np.result_type(state.statistics.units.dtype, "f8"))
        return GramSample(shape.passing, reading, (None,) * shape.groups, sums)

    def steps(self, problem: Problem, state: State[GramSample]) -> Iterator[State[GramSample]]:
        layout, work, shape = problem.layout, state.work, state.work.shape
        sweep = Sweep(work.reading.name, _gram_and_sums, shape.width, shape.side, shape)
        sweep, tasks = replace(sweep, takes_bytes=has_byte_gram()), _tasks(layout, work)[work.tasks :]
        outcomes = problem.sweeper.run(sweep, tasks, state.statistics, learning_purpose(layout, shape))
        for task, (part, statistics, _) in zip(tasks, outcomes, strict=False):
            is_live = np.concatenate([statistics.gaps.live[shape.side].at(lines) for lines, _ in task.pieces])
            work = _added(work, task.argument, part, is_live, statistics.units.dtype)
            del part
            yield state.knowing(statistics).doing(work)
        next(outcomes, None)

    def estimate(self, problem: Problem, state: State[GramSample]) -> Estimate:
        return estimate_of(problem, state, ample_width(state.rank, state.work.shape.width))

    def with_round(self, state: State[GramSample], reading: Reading) -> State[GramSample]:
        return state.doing(replace(state.work, reading=reading, tasks=0))

    def with_room(self, problem: Problem, state: State[GramSample], rank: int) -> State[GramSample] | None:
        work = state.work
        if work.shape.memory + _evidence_bytes(problem, rank, len(work.grams)) > problem.budget.limit:
            return None
        return replace(state, rank=rank)

    def going_on(self, problem: Problem, state: State[GramSample]) -> State[Gram]:
        work = Gram(state.work.shape, state.work.total, taken=state.work.reading.after)
        return replace(state, turns=(*state.turns, GramSolver.name)).doing(work)


def grouped_shape(
    problem: Problem, rank: int, rounds: Rounds, most_groups: int = _MOST_GROUPS
) -> EarlyShape[GramShape] | Declined:
    """With as many groups as memory holds with ease."""
    budget, size = problem.budget, problem.layout.axis(1 - rounds.side).length
    each_group = size**2 * budget.itemsize
    ample = min(most_groups, max(_FEWEST_GROUPS, _AMPLE_BYTES // each_group))
    for groups in range(ample, _FEWEST_GROUPS - 1, -2):
        held = (
            (groups + 1) * each_group + size**2 * max(8, 2 * budget.itemsize) + _evidence_bytes(problem, rank, groups)
        )
        shape = gram_shape(
            replace(budget, reserved=budget.reserved + held), rank, rounds.side, problem.request.tolerance is not None
        )
        if budget.fits(shape):
            return EarlyShape(rounds, shape, groups)
    return Declined("memory has no room for the Gram matrices of a sample", is_beside_the_point=True)


def _evidence_bytes(problem: Problem, rank: int, groups: int) -> int:
    size = min(problem.layout.shape)
    return 4 * groups * ample_width(rank, size) * rank * max(8, 2 * problem.budget.itemsize)


def _tasks(layout: Layout, work: GramSample) -> Sequence[Task]:
    """Each has bands of one group, which is its argument."""
    axis, across = layout.axis(work.shape.side), layout.axis(1 - work.shape.side).whole
    batches: list[tuple[int, list[Array]]] = []
    for group, strips in bands_by_group(axis, *work.reading.dealt(), work.shape.band_lines):
        if not batches or batches[-1][0] != group or len(batches[-1][1]) == BANDS_PER_TASK:
            batches.append((group, []))
        batches[-1][1].append(strips)
    return LazyList(lambda batch: Task([(axis.lines_of(own), across) for own in batch[1]], batch[0]), batches)


def _added(work: GramSample, group: int, part: _Part, is_live: Array, dtype: np.dtype[Any]) -> GramSample:
    grams, sums = list(work.grams), work.sums.copy()
    total = part.gram.astype(np.result_type(part.gram, "f8"))
    if work.total is not None:
        total = np.add(total, work.total, out=total if total.dtype == work.total.dtype else None)
    own = part.gram.astype(dtype, copy=False)  # the part's array serves again, since fresh memory is slow
    if (earlier := grams[group]) is not None:
        own += earlier
    grams[group] = own
    sums[group] += part.sums
    reading = work.reading.with_lines(group, is_live).with_energies(part.line_energies)
    return GramSample(work.shape, reading, tuple(grams), sums, total, work.tasks + 1)


def estimate_of(problem: Problem, state: State[GramSample], width: int) -> Estimate:
    work, reading, rank = state.work, state.work.reading, state.rank
    assert work.total is not None
    tolerances = np.where(np.arange(width) < rank, _RESIDUAL, _SPARE_RESIDUAL)
    found = solved(work.total.copy(), state.statistics, problem.sweeper.source, work.shape.side, tolerances)
    vectors, ritz, offset = found.vectors, found.ritz, found.correction.offset
    used = np.flatnonzero(reading.lines)
    grams: list[Any] = [work.grams[group] for group in used]
    unit = 1 / (ritz.energy or 1)  # so that nothing overflows in single precision
    leading = (unit * vectors[:, :rank]).astype(grams[0].dtype)
    products = np.array(list(each(lambda gram: vectors.conj().T @ thin_product(gram, leading) / unit, grams)))
    energies, sums = np.array([gram.diagonal().real.sum(dtype="f8") for gram in grams]), None
    if offset is not None:
        live, mean, sums = reading.live[used], offset @ vectors.conj(), work.sums[used] @ vectors.conj()
        energies += live * energy(offset[None]) - 2 * (work.sums[used] @ offset.conj()).real
        products -= sums[:, :, None] * mean[:rank].conj()
        sums = sums - np.outer(live, mean)
        products -= mean[:, None] * sums[:, None, :rank].conj()
    length = problem.layout.axis(work.shape.side).length
    groups = Groups(
        replace(ritz, outside=max(0.0, ritz.outside)),
        length,
        reading.lines[used],
        energies,
        products,
        sums,
        found.level,
        reading.line_energies,
    )
    return Estimate(groups, vectors, found.correction.statistics.recipe)
