"""The driver: read, decide, and again, until there is a solution."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

from storage_adapters import open_matrix
from storage_adapters._internal import assemble, tiles_of

from .._linalg.threads import thread_pool
from .._matrix.knowledge import Knowledge
from .._planner.first_sample import SURVEY_SHARE
from .._planner.strategy import Loading, needs_survey
from .._solvers.sampled import Sample
from .._solvers.state import State
from .._solvers.subspace import Pass
from .._solvers.survey import Survey, finish_survey, survey_some, survey_steps
from . import passes, sampling
from .checkpoint import Checkpoint
from .problem import Decision, Problem, Solution


class _Phase(NamedTuple):
    """`uses_up_state` says that deciding works in the arrays of the last state, which is then unfit to be saved."""

    read: Callable[[Problem, State[Any]], Iterator[State[Any]]]
    decide: Callable[[Problem, State[Any]], Decision]
    uses_up_state: bool = False


def solve(checkpoint: Checkpoint, known: Knowledge) -> Solution:
    """The checkpoint's problem: from its saved state, or else from what is known before any reading."""
    problem = checkpoint.problem
    strategy = problem.first_strategy()
    state = checkpoint.saved_state() or State(known, strategy.rank, None)
    with thread_pool(problem.budget.threads):
        if isinstance(strategy, Loading):
            problem = _loaded(problem, strategy)
        while True:
            phase = _PHASES[type(state.work)]
            for state in phase.read(problem, state):  # noqa: B020
                if state.knowledge.units.are_unfit:
                    break
                checkpoint.offer(state)
            if phase.uses_up_state:
                checkpoint.withdraw()
            decision = (
                _in_better_units(problem, state) if state.knowledge.units.are_unfit else phase.decide(problem, state)
            )
            if isinstance(decision, Solution):
                return decision
            state = decision
            del decision
            checkpoint.offer(state)


def _loaded(problem: Problem, loading: Loading) -> Problem:
    """The same problem, on a copy in memory."""
    source, layout = problem.sweeper.source, problem.layout
    if not problem.sweeper.allowance.affords(source.pieces(layout.rows.whole, layout.columns.whole, 2**20)):
        raise ValueError(f"max_read={problem.options.max_read:g} is too little to read this store; raise it a little")
    source.meter.phase("load")
    copy = tiles_of(open_matrix(assemble(source, layout.rows.whole, layout.columns.whole, loading.passes.workers)))
    rows, columns = (copy.layout.axis(side).with_order(layout.axis(side).order) for side in (0, 1))
    copy = copy.with_layout(replace(copy.layout, rows=rows, columns=columns))
    return replace(
        problem,
        sweeper=replace(problem.sweeper, source=copy, allowance=replace(problem.sweeper.allowance, max_read=None)),
        budget=replace(problem.budget, source=copy, reserved=loading.held_bytes),
        options=replace(problem.options, method="stream", max_read=None),
        is_loaded=True,
    )


def _in_better_units(problem: Problem, state: State[Any]) -> State[None]:
    """Start again. What a whole pass has found does not depend on the units, and is kept."""
    known = state.knowledge
    kept = known if known.gaps.complete else Knowledge.before_reading(problem.budget.recipe, problem.sweeper.source)
    return State(replace(kept, units=known.units.corrected(), moments={}), state.rank, None, state.coverage)


def _no_reading(problem: Problem, state: State[None]) -> Iterator[State[None]]:
    return iter(())


def _choose_solver(problem: Problem, state: State[None]) -> Decision:
    strategy, recipe = problem.strategy(state.rank), state.knowledge.recipe
    if strategy.passes and not state.knowledge.gaps.complete:
        if needs_survey(recipe, strategy.passes) or (problem.is_loaded and recipe.lacks_moments):
            return state.doing(Survey())
    elif strategy.sampling and not strategy.passes and recipe.lacks_spread:
        share, workers = SURVEY_SHARE * (problem.options.max_read or 1), strategy.sampling.shape.workers
        state = survey_some(state, problem.sweeper, share, workers, problem.options.seed)
    if strategy.sampling:
        return state.doing(Sample.planned(problem.layout, strategy.sampling))
    return passes.begin(problem, state)


def _read_survey(problem: Problem, state: State[Survey]) -> Iterator[State[Survey]]:
    return survey_steps(state, problem.sweeper, passes.shape_of(problem, state.rank))


_PHASES: dict[type, _Phase] = {
    type(None): _Phase(_no_reading, _choose_solver),
    Survey: _Phase(_read_survey, lambda problem, state: finish_survey(state, problem.sweeper)),
    Sample: _Phase(sampling.read, sampling.decide),
    Pass: _Phase(passes.read, passes.decide, uses_up_state=True),
}
