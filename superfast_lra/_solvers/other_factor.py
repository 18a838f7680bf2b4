"""The factor that an answer lacks, by a pass that multiplies M by the one that it has."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from storage_adapters._internal import Array, Rectangle

from .._execution.bands import PassShape, band_heights, fetches_of, long_run_down, run_tasks
from .._execution.budget import Budget
from .._execution.costs import Cost
from .._execution.executor import Sweep
from .._execution.products import ProductShape, product_bands, product_shape
from .._kernels.products import band_products
from .._linalg.tall import tall_svd, transform
from .._matrix.working import Purpose
from .problem import Problem
from .projection import Projection, spare_count
from .protocol import Measured, Offer, Role, Situation, Solver
from .start import Start
from .state import State


@dataclass(frozen=True)
class RunShape(PassShape):
    """For a store that is read across its lines, `fetched_lines` at a time."""

    fetched_lines: int


@dataclass(frozen=True, eq=False)
class OtherFactor:
    """`product` is M times the `answer`'s factor, as far as the first `steps` steps have filled it."""

    shape: ProductShape | RunShape
    answer: Projection
    product: Array
    steps: int = 0


class OtherFactorSolver(Solver[ProductShape | RunShape, OtherFactor]):
    name = "other factor"
    roles: ClassVar = {Role.OTHER_FACTOR}
    saved_types = (OtherFactor, ProductShape, RunShape)

    def cost(self, problem: Problem, situation: Situation) -> Offer[ProductShape | RunShape]:
        [side], layout, budget = situation.sides, problem.layout, problem.budget
        count = min(situation.rank + spare_count(situation.rank), *layout.shape)
        budget = replace(budget, reserved=budget.reserved + layout.axis(side).length * count * budget.itemsize)
        shape: ProductShape | RunShape
        if run := long_run_down(layout, side):
            shape = _run_shape(budget, count, side, run)
        else:
            shape = product_shape(budget, count, side)
        return Offer(self, shape, Cost(1, budget.product_seconds(count)), 1, 1, ("multiply by that factor",))

    def fetches(self, problem: Problem, shape: ProductShape | RunShape) -> list[Rectangle]:
        if isinstance(shape, RunShape):
            return fetches_of(run_tasks(problem.layout, shape, shape.fetched_lines), shape.side)
        return super().fetches(problem, shape)

    def start(
        self, problem: Problem, state: State[None], shape: ProductShape | RunShape, start: Start
    ) -> State[OtherFactor]:
        basis = start.factors[1 - shape.side]
        assert start.projection is not None and basis is not None
        product = np.zeros((problem.layout.axis(shape.side).length, basis.shape[1]), basis.dtype)
        return state.doing(OtherFactor(shape, replace(start.projection, across=(basis,)), product))

    def steps(self, problem: Problem, state: State[OtherFactor]) -> Iterator[State[OtherFactor]]:
        work = state.work
        for count, bands in enumerate(_products(problem, state), work.steps + 1):
            for lines, values in bands:
                work.product[lines] = values
            yield state.doing(replace(work, steps=count))

    def finish(self, problem: Problem, state: State[OtherFactor]) -> Measured:
        """The SVD of the projection on the factor. Its values are the truer ones, since nothing was squared."""
        answer = state.work.answer
        along, s, turn = tall_svd(state.work.product)
        across = transform(answer.across[0], turn, overwrite=True)
        ritz = replace(answer.ritz, s=np.r_[s, np.minimum(answer.ritz.s[len(s) :], s[-1])])
        return Measured(state.after_pass(), Projection(answer.side, (along,), (across,), ritz, is_orthonormal=True))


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
    sweep = Sweep(state.next_pass, band_products, basis, shape.side, shape.workers, scanning=True)
    outcomes = problem.sweeper.run(sweep, tasks, state.statistics, Purpose.MULTIPLY)
    for task, progress in zip(tasks, outcomes, strict=True):
        yield list(zip(task.argument, progress.value, strict=True))
