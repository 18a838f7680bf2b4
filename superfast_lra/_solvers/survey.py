"""Reads for the columns' moments alone, where they are needed before anything else can start."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar

from storage_adapters._internal import total_of

from .._execution.budget import Budget, Footprint
from .._execution.costs import Cost
from .._execution.products import ProductShape, column_sums_side, product_pieces, product_shape
from .._execution.sweeper import Sweeper
from .._execution.tasks import Sweep, piece_tasks
from .._linalg.drawing import Draws
from .._matrix.working import Purpose
from .problem import SURVEY_SHARE, Problem
from .protocol import Handover, Offer, Role, Situation, Solver
from .start import Start
from .state import Randomness, State

_MOMENT_BYTES = 24  # of a column
_SURVEYED_ROWS, _SURVEYED_STRIPS = 4000, 8  # put a spread within about 1%


@dataclass(frozen=True)
class Survey:
    """A pass for the moments, after `tasks` of its tasks."""

    shape: ProductShape
    tasks: int = 0


class SurveySolver(Solver[ProductShape, Survey]):
    name = "moments"
    roles: ClassVar = {Role.SURVEY}
    saved_types = (Survey, ProductShape)
    overwrites_state = False

    def cost(self, problem: Problem, situation: Situation) -> Offer[ProductShape]:
        step = "find the columns' moments, by a pass of their own"
        return Offer(self, survey_shape(problem.budget), Cost(1, 0), 1, 1, (step,))

    def start(self, problem: Problem, state: State[None], shape: ProductShape, start: Start) -> State[Survey]:
        return state.doing(Survey(shape))

    def steps(self, problem: Problem, state: State[Survey]) -> Iterator[State[Survey]]:
        return survey_steps(state, problem.sweeper)

    def finish(self, problem: Problem, state: State[Survey]) -> Handover:
        statistics, columns = replace(state.statistics, gaps=state.statistics.gaps.completed()), problem.layout.columns
        moments, (live_rows, live_columns) = statistics.column_moments(), statistics.gaps.live
        if moments and statistics.recipe.lacks_fill:
            statistics = replace(statistics, recipe=replace(statistics.recipe, fill=columns.restore(moments.mean)))
            if (known := total_of(moments.count) / live_rows.count / live_columns.count) < 1:
                statistics = replace(statistics.filled_by_means(live_rows, columns), known_share=float(known))
        statistics = statistics.learning(moments, columns, exact=True)
        return Handover(replace(state.knowing(statistics).doing(None), coverage=state.coverage.with_passes(1)))


def survey_shape(budget: Budget) -> ProductShape:
    """Very many columns are taken a run at a time, so that only the moments of that run are held."""
    side = column_sums_side(budget.layout)
    if side == 0:
        budget = replace(budget, reserved=budget.reserved + budget.further_column_bytes)
    return product_shape(budget, 1, side, holds_thin=False)


def _nothing(*_: Any) -> None:
    """The moments come with the observations of a sweep, so its kernel has nothing to do."""


def survey_steps(state: State[Survey], sweeper: Sweeper) -> Iterator[State[Survey]]:
    shape = state.work.shape
    sweep = Sweep(
        "moments",
        _nothing,
        None,
        shape.side,
        shape,
        merge=_nothing,
        bytes_by_line=_MOMENT_BYTES * shape.side,
        scanning=True,
    )
    tasks = piece_tasks(product_pieces(sweeper.source, shape.side, shape.piece_entries))[state.work.tasks :]
    for _, statistics, count in sweeper.run(sweep, tasks, state.statistics, Purpose.LEARN):
        state = state.knowing(statistics).doing(Survey(shape, state.work.tasks + count))
        yield state


def survey_some(problem: Problem, state: State[None], footprint: Footprint) -> State[None]:
    """Estimated moments, from a uniform sample of rows, which then stand as exact."""
    sweeper, layout, statistics = problem.sweeper, problem.layout, state.statistics
    share, seed = SURVEY_SHARE * (problem.request.max_read or 1), problem.request.seed
    ample = max(_SURVEYED_STRIPS, _SURVEYED_ROWS // layout.rows.widest)
    count = max(1, min(int(share / layout.strip_share(0)), ample))
    draws = Draws.none().extended(layout.rows, None, count, 1, Randomness.SURVEY.generator(seed))
    rows = layout.rows.lines_of(draws.strips)
    pieces = sweeper.source.pieces(rows, layout.columns.whole, 2**19)
    if not sweeper.allowance.affords(pieces):
        raise ValueError(
            f"max_read={sweeper.allowance.max_read:g} is too little to estimate the columns' spreads; raise it"
        )
    sweep = Sweep("moments", _nothing, None, 0, footprint, merge=_nothing, bytes_by_line=0)
    for progress in sweeper.run(sweep, piece_tasks(pieces), statistics, Purpose.LEARN):
        statistics = progress.statistics
    statistics = statistics.learning(statistics.column_moments(), layout.columns, exact=True)
    return replace(state, statistics=statistics, coverage=state.coverage.with_strips(0, draws.strips))
