"""The factor that an answer lacks, by a pass that multiplies M by the one that it has."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from storage_adapters._internal import Array, FileArray, Rectangle

from .._evidence import constants
from .._evidence.ritz import Ritz
from .._evidence.rounding import sum_epsilon
from .._execution.bands import Fetches, PassShape, band_heights, long_run_down, run_tasks
from .._execution.budget import WRITING_BYTES, Budget
from .._execution.costs import Cost
from .._execution.products import ProductShape, product_bands, product_shape
from .._execution.tasks import Sweep
from .._kernels.products import band_products
from .._linalg.long_factors import long_svd
from .._linalg.tall import tall_svd, transform, zeros
from .._matrix.working import Purpose
from .._sizes import readable
from .problem import Problem
from .projection import Projection, spare_count
from .protocol import Measured, Offer, Role, Situation, Solver
from .start import Start
from .state import Randomness, State

_SAVING_BYTES = 12 * 10**6  # on top of what the threads took, which the allocator may not have given back
_MASK_BYTES = 12  # for each line, where some are blank


@dataclass(frozen=True)
class RunShape(PassShape):
    """For a store that is read across its lines, `fetched_lines` at a time."""

    fetched_lines: int


@dataclass(frozen=True)
class FactorShape:
    """`finishing_bytes` are taken after the reading, while the factor is put in order or written out."""

    reading: ProductShape | RunShape
    is_on_disk: bool
    finishing_bytes: int

    @property
    def memory(self) -> int:
        return max(self.reading.memory, self.finishing_bytes)


@dataclass(frozen=True, eq=False)
class OtherFactor:
    """`product` is M times the `answer`'s factor, as far as the first `steps` steps have filled it."""

    shape: ProductShape | RunShape
    answer: Projection
    product: Array | FileArray
    steps: int = 0


class OtherFactorSolver(Solver[FactorShape, OtherFactor]):
    name = "other factor"
    roles: ClassVar = {Role.OTHER_FACTOR}
    saved_types = (OtherFactor, ProductShape, RunShape)

    def cost(self, problem: Problem, situation: Situation) -> Offer[FactorShape]:
        [side], budget = situation.sides, problem.budget
        count = min(situation.rank + spare_count(situation.rank), *problem.layout.shape)
        shape, step = _shape(budget, count, side, is_on_disk=False), "multiply by its vectors in one more"
        if problem.request.scratch is not None and not budget.fits(shape):
            shape = min(shape, _shape(budget, count, side, is_on_disk=True), key=lambda own: own.memory)
        if shape.is_on_disk:
            size = readable(problem.layout.axis(side).length * count * budget.itemsize)
            step += f", into a working file of {size} beside the output"
        return Offer(self, shape, Cost(1, budget.product_seconds(count)), 1, 1, (step,))

    def with_more_threads(self, budget: Budget, shape: FactorShape) -> FactorShape:
        return replace(shape, reading=budget.with_more_threads(shape.reading))

    def fetches(self, problem: Problem, shape: FactorShape) -> Iterable[Rectangle]:
        if isinstance(reading := shape.reading, RunShape):
            return Fetches(run_tasks(problem.layout, reading, reading.fetched_lines), reading.side)
        return super().fetches(problem, shape)

    def start(self, problem: Problem, state: State[None], shape: FactorShape, start: Start) -> State[OtherFactor]:
        side = shape.reading.side
        assert start.projection is not None
        basis = np.asarray(start.factors[1 - side])
        size = problem.layout.axis(side).length, basis.shape[1]
        product: Array | FileArray
        if shape.is_on_disk:
            product = FileArray.zeros(size, basis.dtype, problem.request.working_file("factor"))
        else:
            product = zeros(size, basis.dtype)
        return state.doing(OtherFactor(shape.reading, replace(start.projection, across=(basis,)), product))

    def steps(self, problem: Problem, state: State[OtherFactor]) -> Iterator[State[OtherFactor]]:
        work = state.work
        for count, bands in enumerate(_products(problem, state), work.steps + 1):
            for lines, values in bands:
                work.product[lines] = values
            yield state.doing(replace(work, steps=count))

    def finish(self, problem: Problem, state: State[OtherFactor]) -> Measured:
        """The SVD of the projection on the factor. Its values are the truer ones, since nothing was squared."""
        answer, product = state.work.answer, state.work.product
        if isinstance(product, FileArray):
            rng = Randomness.START.generator(problem.request.seed, state.coverage.passes)
            along, s, turn = long_svd(product, state.statistics.gaps.live[answer.side], rng)
        else:
            along, s, turn = tall_svd(product)
        across = transform(answer.across[0], turn, overwrite=True)
        found = Projection(answer.side, (along,), (across,), _with_values(answer.ritz, s), is_orthonormal=True)
        return Measured(state.after_pass(), found)


def _with_values(ritz: Ritz, s: Array) -> Ritz:
    """What the values gain leaves the energy outside. Where rounding hides the gain, the residuals bound it."""
    gain, noise = float((s**2 - ritz.s[: len(s)] ** 2).sum()), sum_epsilon(ritz.rounding.arithmetic) * ritz.energy
    most = min(ritz.outside, constants.BAR_CAUTION * float(ritz.residuals[: len(s)].sum()))
    if most and gain > noise:
        most = ritz.outside
    gain, doubt = min(max(gain, 0.0), most), min(most, noise)
    return replace(
        ritz,
        s=np.r_[s, np.minimum(ritz.s[len(s) :], s[-1])],
        outside=ritz.outside - gain,
        rounding=replace(ritz.rounding, energy=ritz.rounding.energy + doubt),
    )


def _shape(budget: Budget, count: int, side: int, is_on_disk: bool) -> FactorShape:
    layout = budget.layout
    held, across = (layout.axis(own).length * count * budget.itemsize for own in (side, 1 - side))
    copies = 2 if layout.axis(side).order is None else 3
    finishing = copies * held + _MASK_BYTES * layout.axis(side).length
    if is_on_disk:
        held, finishing = _SAVING_BYTES, WRITING_BYTES
    holding = replace(budget, reserved=budget.reserved + held)
    reading: ProductShape | RunShape
    if run := long_run_down(layout, side):
        reading = _run_shape(holding, count, side, run)
    else:
        reading = product_shape(holding, count, side)
    return FactorShape(reading, is_on_disk, budget.fixed_bytes + 3 * across + finishing)


def _run_shape(budget: Budget, count: int, side: int, run: int) -> RunShape:
    across, shapes = budget.layout.axis(1 - side).length, []
    shared = budget.fixed_bytes + 3 * count * across * budget.itemsize
    for lines in band_heights(budget.layout, side, 0, budget.block_bytes(across)):
        fetched = -(-run // lines) * lines
        worker = budget.thread_bytes + budget.copies * budget.block_bytes(lines * across)
        worker += 2 * fetched * (across * budget.source.dtype.itemsize + count * budget.itemsize)
        shapes.append(RunShape(count, shared, worker, 2, side, lines, across, True, fetched))
    return budget.choose(shapes)


def _products(problem: Problem, state: State[OtherFactor]) -> Iterator[list[tuple[slice, Array]]]:
    """For each step that is still to do, its lines and their rows of the product."""
    work, shape, basis = state.work, state.work.shape, state.work.answer.across[0].conj()
    if isinstance(shape, ProductShape):
        for band in product_bands(problem.sweeper, state.statistics, state.next_pass, basis, shape, work.steps):
            yield [(band.lines, band.values)]
        return
    tasks = run_tasks(problem.layout, shape, shape.fetched_lines)[work.steps :]
    sweep = Sweep(state.next_pass, band_products, basis, shape.side, shape, scanning=True)
    sweep = replace(sweep, bytes_by_line=basis[:1].nbytes)
    outcomes = problem.sweeper.run(sweep, tasks, state.statistics, Purpose.MULTIPLY)
    for task, progress in zip(tasks, outcomes, strict=True):
        yield list(zip(task.argument, progress.value, strict=True))
