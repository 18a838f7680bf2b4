"""The Gram matrix of the short side: one pass gives the spectrum, and the factor of that side.

It squares the condition number. So it is summed in double precision, and its values come with their rounding error,
by which the driver sees when another solver must take over.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np

from storage_adapters._internal import Array, CountedSource, Rectangle

from ..._evidence.ritz import Ritz
from ..._evidence.rounding import rounding_of_squares, stored_type
from ..._execution.bands import Fetches
from ..._execution.costs import Cost
from ..._execution.tasks import Sweep
from ..._linalg.eigenpairs import leading_eigenpairs
from ..._linalg.spread import Spread
from ..._linalg.tall import add_product, epsilon, row_blocks, row_energies, wide
from ..._linalg.tiles import has_byte_gram
from ..._matrix.statistics import MatrixStatistics
from ..correction import Correction, correction_after, learning_purpose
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
    """The sum over the first `tasks` tasks, and over any strips that a sample had `taken` before."""

    shape: GramShape
    total: Array | None = None
    tasks: int = 0
    taken: Spread | None = None


class Solved(NamedTuple):
    """`level` is a typical eigenvalue beyond those found: their mean, each weighted by itself."""

    ritz: Ritz
    vectors: Array
    level: float
    correction: Correction


class GramSolver(Solver[GramShape, Gram]):
    name = "Gram matrix"
    roles: ClassVar = {Role.DIRECT}
    saved_types = (Gram, GramShape, Spread)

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
        sweep = Sweep(state.next_pass, gram_of, shape.width, shape.side, shape, _added, scanning=True)
        sweep, tasks = (
            replace(sweep, takes_bytes=has_byte_gram(), bytes_by_line=0),
            gram_tasks(layout, shape, state.work.taken)[state.work.tasks :],
        )
        purpose = learning_purpose(layout, shape)
        for part, statistics, count in problem.sweeper.run(sweep, tasks, state.statistics, purpose):
            total = wide(part)
            if state.work.total is not None:
                total = np.add(total, state.work.total, out=total if total.dtype == state.work.total.dtype else None)
            state = state.knowing(statistics).doing(replace(state.work, total=total, tasks=state.work.tasks + count))
            del part, total
            yield state

    def finish(self, problem: Problem, state: State[Gram]) -> Measured:
        gram, side, dtype = state.work.total, state.work.shape.side, state.statistics.units.dtype
        assert gram is not None
        found = solved(gram, state.statistics, problem.sweeper.source, side, _tolerances(problem, state))
        projection = Projection(side, (), (found.vectors.astype(dtype),), found.ritz, is_orthonormal=True)
        return Measured(state.knowing(found.correction.statistics).after_pass(), projection)


def solved(gram: Array, statistics: MatrixStatistics, source: CountedSource, side: int, tolerances: Array) -> Solved:
    """As if the lines in this sum were all. It works in the sum's array."""
    dtype, seen = statistics.units.dtype, gram.diagonal().real.copy()
    correction = correction_after(statistics, source, side, float(seen.sum()))
    if correction.offset is not None:
        add_product(gram, correction.offset[:, None], -correction.live.count * correction.offset[None].conj())
    if correction.ratio is not None:
        gram *= correction.ratio
        gram *= correction.ratio[:, None]
        underflowed = source.layout.rows.length * float(np.finfo(dtype).tiny) / epsilon(dtype)
        seen = (seen + underflowed) * correction.ratio**2
    energy = max(0.0, float(gram.trace().real))
    squared_shares = float(sum(row_energies(gram[rows] / (energy or 1)).sum() for rows in row_blocks(gram)))
    squares, vectors, unsettled = leading_eigenpairs(gram, tolerances)
    squares, cancelled = np.maximum(squares, 0), max(0.0, float(seen.sum()) - energy)
    recentring = correction.recentring._replace(removed=cancelled)
    rounding = rounding_of_squares(
        source, dtype, squares, summed=energy + cancelled, recentring=recentring, unsettled=unsettled
    )
    ritz = Ritz(np.sqrt(squares), energy, energy - float(squares.sum()), np.zeros(len(squares)), rounding)
    beyond = (
        (squared_shares - float(((squares / (energy or 1)) ** 2).sum()))
        * energy
        / max(ritz.outside / (energy or 1), 1e-300)
    )
    return Solved(ritz, vectors, min(max(0.0, beyond), float(squares[-1])), correction)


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
