"""The Gram matrix of the short side: one pass gives the spectrum, and the factor of that side.

It squares the condition number. So it is summed in double precision, and its values come with their rounding error,
by which the driver sees when another solver must take over.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from storage_adapters._internal import Array, Rectangle

from ..._evidence.ritz import Ritz
from ..._evidence.rounding import rounding_of_squares, stored_type
from ..._execution.bands import Fetches
from ..._execution.costs import Cost
from ..._execution.executor import Sweep
from ..._linalg.eigenpairs import leading_eigenpairs
from ..._linalg.tall import add_product, epsilon, wide
from ..._linalg.tiles import has_byte_gram
from ..correction import correction_after, learning_purpose
from ..problem import Problem
from ..projection import Projection, ample_width, spare_count
from ..protocol import Declined, Measured, Offer, Role, Situation, Solver
from ..start import Start
from ..state import State
from .kernel import gram_of
from .shape import GramShape, gram_seconds, gram_shape, gram_side, gram_tasks

_SPARE_RESIDUAL, _START_RESIDUAL = 1e-5, 5e-3


@dataclass(frozen=True, eq=False)
class Gram:
    """The sum over the first `tasks` tasks."""

    shape: GramShape
    total: Array | None = None
    tasks: int = 0


class GramSolver(Solver[GramShape, Gram]):
    name = "Gram matrix"
    roles: ClassVar = {Role.DIRECT}
    saved_types = (Gram, GramShape)

    def cost(self, problem: Problem, situation: Situation) -> Offer[GramShape] | Declined:
        budget, request, rank = problem.budget, problem.request, situation.rank
        if request.missing == "impute" or problem.layout.is_symmetric:
            return Declined("imputing, and a symmetric answer, need both factors at once")
        if (side := gram_side(problem.layout)) is None:
            return Declined("the store cannot be read in bands that span its short side")
        shape = gram_shape(budget, rank, side, all_vectors=request.tolerance is not None)
        step, cost = f"sum the {shape.width} x {shape.width} Gram matrix in one pass", Cost(1, gram_seconds(budget))
        most_reads = 2  # for a steep spectrum
        return Offer(self, shape, cost, 1, most_reads, (step,), needs_moments=budget.recipe.lacks_fill, leaves_out=side)

    def fetches(self, problem: Problem, shape: GramShape) -> Iterable[Rectangle]:
        return Fetches(gram_tasks(problem.layout, shape), shape.side)

    def start(self, problem: Problem, state: State[None], shape: GramShape, start: Start) -> State[Gram]:
        return state.doing(Gram(shape))

    def steps(self, problem: Problem, state: State[Gram]) -> Iterator[State[Gram]]:
        layout, shape = problem.layout, state.work.shape
        sweep = Sweep(state.next_pass, gram_of, None, shape.side, shape.workers, _added, scanning=True)
        sweep, tasks = replace(sweep, takes_bytes=has_byte_gram()), gram_tasks(layout, shape)[state.work.tasks :]
        purpose = learning_purpose(layout, shape)
        for part, statistics, count in problem.sweeper.run(sweep, tasks, state.statistics, purpose):
            total = wide(part)
            if state.work.total is not None:
                total += state.work.total
            state = state.knowing(statistics).doing(Gram(shape, total, state.work.tasks + count))
            del part, total
            yield state

    def finish(self, problem: Problem, state: State[Gram]) -> Measured:
        gram, side, dtype = state.work.total, state.work.shape.side, state.statistics.units.dtype
        assert gram is not None
        source, seen = problem.sweeper.source, gram.diagonal().real.copy()
        correction = correction_after(state.statistics, source, side, float(seen.sum()))
        if correction.offset is not None:
            add_product(gram, correction.offset[:, None], -correction.live.count * correction.offset[None].conj())
        if correction.ratio is not None:
            gram *= correction.ratio
            gram *= correction.ratio[:, None]
            underflowed = source.layout.rows.length * float(np.finfo(dtype).tiny) / epsilon(dtype)
            seen = (seen + underflowed) * correction.ratio**2
        energy = max(0.0, float(gram.trace().real))
        squares, vectors, unsettled = leading_eigenpairs(gram, _tolerances(problem, state))
        squares, cancelled = np.maximum(squares, 0), max(0.0, float(seen.sum()) - energy)
        recentring = correction.recentring._replace(removed=cancelled)
        rounding = rounding_of_squares(
            source, dtype, squares, summed=energy + cancelled, recentring=recentring, unsettled=unsettled
        )
        ritz = Ritz(np.sqrt(squares), energy, energy - float(squares.sum()), np.zeros(len(squares)), rounding)
        projection = Projection(side, (), (vectors.astype(dtype),), ritz, is_orthonormal=True)
        return Measured(state.knowing(correction.statistics).after_pass(), projection)


def _added(first: Array, second: Array) -> Array:
    return wide(first) + second


def _tolerances(problem: Problem, state: State[Gram]) -> Array:
    """Those up to the rank are as accurate as the data. The others are a start, for further passes or further rows."""
    size, rank = state.work.shape.width, state.rank
    if problem.request.tolerance is not None:
        rank = size
    tolerances = np.full(ample_width(rank, size), _START_RESIDUAL)
    tolerances[: rank + spare_count(rank)] = _SPARE_RESIDUAL
    tolerances[:rank] = epsilon(stored_type(problem.sweeper.source, state.statistics.units.dtype))
    return tolerances
