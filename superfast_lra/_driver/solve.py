"""The driver: a solver reads, its answer is reviewed, and the next takes over, until there is a solution."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from storage_adapters._internal import copy_in_memory

from .._linalg.threads import thread_pool
from .._matrix.collected import MomentsByRun
from .._planner.loading import Outset
from .._planner.policy import first_turn, take_over
from .._solvers.problem import Problem
from .._solvers.protocol import Handover, Measured, Solution
from .._solvers.registry import solver_named
from .._solvers.start import Start
from .._solvers.state import State
from .checkpoint import Checkpoint
from .review import review


def solve(outset: Outset, blank: State[None], checkpoint: Checkpoint) -> Solution:
    """From the checkpoint's state, or else from `blank`, which has what is known before any reading."""
    problem = outset.problem
    with thread_pool(problem.budget.threads):
        if problem.is_loaded:
            problem = _loaded(problem, outset.loaders)
        state = checkpoint.saved_state() or first_turn(problem, blank, outset.strategy)
        while True:
            checkpoint.offer(state)
            problem, solver = problem.working_in(state.statistics.units.dtype), solver_named(state.turns[-1])
            for state in solver.steps(problem, state):  # noqa: B020
                if state.statistics.units.are_unfit:
                    break
                checkpoint.offer(state)
            if solver.overwrites_state:
                checkpoint.withdraw()

            outcome: State[Any] | Measured | Handover | Solution
            if state.statistics.units.are_unfit:
                outcome = Handover(_in_better_units(blank, state), Start())
            else:
                outcome = solver.finish(problem, state)
            del state  # its arrays make way for the next solver's
            if isinstance(outcome, Measured):
                outcome = review(problem, outcome.state, outcome.projection)
            if isinstance(outcome, Handover):
                outcome = take_over(problem, outcome)
            if isinstance(outcome, Solution):
                return outcome
            state = outcome
            del outcome


def _loaded(problem: Problem, loaders: int) -> Problem:
    """With the copy in memory that it was planned for."""
    sweeper = problem.sweeper
    layout, allowance = sweeper.layout, sweeper.allowance
    if not allowance.affords(sweeper.source.pieces(layout.rows.whole, layout.columns.whole, 2**20)):
        raise ValueError(f"max_read={allowance.max_read:g} is too little to read this store; raise it a little")
    sweeper.source.meter.phase("load")
    copy = copy_in_memory(sweeper.source, loaders)
    sweeper = replace(sweeper, source=copy, allowance=replace(allowance, max_read=None))
    return replace(problem, sweeper=sweeper, budget=replace(problem.budget, source=copy))


def _in_better_units(blank: State[None], state: State[Any]) -> State[None]:
    """To start again from. What a whole pass has found does not depend on the units, and is kept."""
    kept = blank.statistics
    if state.statistics.gaps.complete:
        kept = state.statistics
    statistics = replace(kept, units=state.statistics.units.corrected(), moments=MomentsByRun())
    return State(statistics, state.rank, None, state.coverage)
