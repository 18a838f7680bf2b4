"""The driver: read, decide, and again, until there is a solution."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

from storage_adapters._internal import copy_in_memory

from .._linalg.tall import orthonormalised
from .._linalg.threads import thread_pool
from .._matrix.statistics import MatrixStatistics
from .._planner.first_sample import SURVEY_SHARE
from .._planner.strategy import Loading
from .._solvers.filtering import Filtering, after_step, filtering_steps
from .._solvers.gram import Gram, OtherFactor
from .._solvers.iteration_shape import IterationShape
from .._solvers.krylov import Krylov, finish_krylov, krylov_steps
from .._solvers.sampled import Sample
from .._solvers.spots import Spots
from .._solvers.state import State
from .._solvers.subspace import Pass, finish_pass, pass_steps
from .._solvers.survey import Survey, finish_survey, survey_some, survey_steps
from .._solvers.updating import Updating, finish_updating, merged, wave_steps
from . import gram, passes, sampling
from .beginning import first_pass
from .checkpoint import Checkpoint
from .problem import Decision, Problem, Solution


class _Phase(NamedTuple):
    """`uses_up_state` says that deciding works in the arrays of the last state, which is then unfit to be saved."""

    read: Callable[[Problem, State[Any]], Iterator[State[Any]]]
    decide: Callable[[Problem, State[Any]], Decision]
    uses_up_state: bool = True


def solve(checkpoint: Checkpoint, known: MatrixStatistics) -> Solution:
    """The checkpoint's problem: from its saved state, or else from what is known before any reading."""
    problem = checkpoint.problem
    strategy = problem.first_strategy()
    state = checkpoint.saved_state() or State(known, strategy.rank, None)
    with thread_pool(problem.budget.threads):
        if isinstance(strategy, Loading):
            problem = _loaded(problem, strategy)
        while True:
            problem, phase = problem.working_in(state.statistics.units.dtype), _PHASES[type(state.work)]
            for state in phase.read(problem, state):  # noqa: B020
                if state.statistics.units.are_unfit:
                    break
                checkpoint.offer(state)
            if phase.uses_up_state:
                checkpoint.withdraw()
            decision = (
                _in_better_units(known, state) if state.statistics.units.are_unfit else phase.decide(problem, state)
            )
            if isinstance(decision, Solution):
                return decision
            state = decision
            del decision
            checkpoint.offer(state)


def _loaded(problem: Problem, loading: Loading) -> Problem:
    """The same problem, on a copy in memory."""
    sweeper, layout = problem.sweeper, problem.layout
    if not sweeper.allowance.affords(sweeper.source.pieces(layout.rows.whole, layout.columns.whole, 2**20)):
        raise ValueError(f"max_read={problem.options.max_read:g} is too little to read this store; raise it a little")
    sweeper.source.meter.phase("load")
    copy = copy_in_memory(sweeper.source, loading.workers)
    sweeper = replace(sweeper, source=copy, allowance=replace(sweeper.allowance, max_read=None))
    return replace(problem, sweeper=sweeper, budget=loading.budget, goal=loading.goal)


def _in_better_units(at_first: MatrixStatistics, state: State[Any]) -> State[None]:
    """Start again. What a whole pass has found does not depend on the units, and is kept."""
    kept = state.statistics if state.statistics.gaps.complete else at_first
    return State(replace(kept, units=state.statistics.units.corrected(), moments={}), state.rank, None, state.coverage)


def _choose_solver(problem: Problem, state: State[None]) -> Decision:
    strategy, recipe = problem.strategy(state.rank), state.statistics.recipe
    if strategy.passes and not state.statistics.gaps.complete:
        # In memory the moments come cheap, and exact ones keep the first pass from rounding.
        is_cheap = problem.goal.is_loaded and recipe.lacks_moments and not strategy.passes.gram_first
        if strategy.passes.survey or is_cheap:
            return state.doing(Survey())
    elif strategy.sampling and not strategy.passes and recipe.lacks_spread:
        share, workers = SURVEY_SHARE * (problem.options.max_read or 1), strategy.sampling.shape.workers
        state = survey_some(state, problem.sweeper, share, workers, problem.options.seed)
    if strategy.sampling and not state.solvers:
        return state.doing(Sample.planned(problem.layout, strategy.sampling))
    return first_pass(problem, state)


def _shape(problem: Problem, state: State[Any]) -> IterationShape:
    return problem.passes(state.rank).iteration


def _read_survey(problem: Problem, state: State[Survey]) -> Iterator[State[Survey]]:
    return survey_steps(state, problem.sweeper, _shape(problem, state))


def _read_updating(problem: Problem, state: State[Updating]) -> Iterator[State[Updating]]:
    return wave_steps(state, problem.sweeper, _shape(problem, state), problem.options.seed)


def _after_updating(problem: Problem, state: State[Updating]) -> Decision:
    shape, seed = _shape(problem, state), problem.options.seed
    state, is_last = merged(state, problem.layout, shape, seed)
    return passes.decide(problem, *finish_updating(state, problem.sweeper.source, shape, seed)) if is_last else state


def _read_pass(problem: Problem, state: State[Pass]) -> Iterator[State[Pass]]:
    return pass_steps(state, problem.sweeper, _shape(problem, state), problem.options.seed, state.next_pass)


def _after_pass(problem: Problem, state: State[Pass]) -> Decision:
    return passes.decide(
        problem, *finish_pass(state, problem.sweeper.source, _shape(problem, state), problem.options.seed)
    )


def _read_krylov(problem: Problem, state: State[Krylov]) -> Iterator[State[Krylov]]:
    return krylov_steps(state, problem.sweeper, _shape(problem, state))


def _after_krylov(problem: Problem, state: State[Krylov]) -> Decision:
    return passes.decide(problem, *finish_krylov(state, _shape(problem, state), problem.options.seed))


def _read_filtering(problem: Problem, state: State[Filtering]) -> Iterator[State[Filtering]]:
    return filtering_steps(state, problem.sweeper, _shape(problem, state))


def _after_filtering(problem: Problem, state: State[Filtering]) -> Decision:
    state = after_step(state, state.rank)
    if not state.work.is_done(problem.options.precision or 1):
        return state
    return state.doing(Pass(orthonormalised(state.work.basis), forms_residual=False))


_PHASES: dict[type, _Phase] = {
    type(None): _Phase(lambda problem, state: iter(()), _choose_solver, uses_up_state=False),
    Survey: _Phase(_read_survey, lambda problem, state: finish_survey(state, problem.sweeper), uses_up_state=False),
    Sample: _Phase(sampling.read, sampling.decide, uses_up_state=False),
    Spots: _Phase(sampling.read_spots, sampling.decide_with_spots, uses_up_state=False),
    Gram: _Phase(gram.read, gram.decide),
    OtherFactor: _Phase(gram.read_other_factor, gram.decide_with_other_factor),
    Updating: _Phase(_read_updating, _after_updating),
    Filtering: _Phase(_read_filtering, _after_filtering),
    Pass: _Phase(_read_pass, _after_pass),
    Krylov: _Phase(_read_krylov, _after_krylov),
}
