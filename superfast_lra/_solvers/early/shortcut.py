"""Both factors from a sample and one pass, in place of a pass for the Gram matrix and another for the other factor.

The sample's Gram matrix gives directions, and foretells how precise a pass from them would be. If that is not precise
enough, the sample goes on as the Gram solver's pass, so nothing is lost.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, ClassVar

from ..._evidence.groups import Groups
from ..._execution.bands import sides_by_merit
from ..._execution.costs import Cost, eigenvalue_seconds
from ..._matrix.collected import MomentsByRun
from ..._matrix.gaps import Gaps
from ..gram.shape import gram_seconds
from ..gram.solver import GramSolver
from ..iteration.family import random_columns
from ..iteration.shape import IterationShape, iteration_cost, single_pass_shape
from ..iteration.subspace import SubspaceSolver
from ..problem import Problem
from ..projection import ample_width, spare_count, whole_vectors
from ..protocol import Declined, Offer, Role, Situation
from ..start import Start
from ..state import State
from .gram import GramSample, GramSampleSolver, estimate_of, grouped_shape
from .rounds import Rounds, spacing_of
from .solver import EarlyShape, Estimate, with_coverage, within_max_read

_FIRST_SHARE, _MOST_SHARE, _MOST_STRIPS = 0.03, 0.2, 2**20
_GROUPS, _STRATA = 6, 32
_FIRST_LINES_FOR_A_DIRECTION, _MOST_FIRST_LINES_FOR_ONE = 30, 300
_LARGEST_CHECK, _LARGEST_DELAY = 0.1, 1.5  # of the time that the two passes would take
_NARROWEST_RUN = 16  # columns, each run of which has moments of its own
_MARGIN = 1.1


class ShortcutSolver(GramSampleSolver):
    name = "sample for one pass"
    roles: ClassVar = {Role.SHORTCUT}

    def cost(self, problem: Problem, situation: Situation) -> Offer[EarlyShape[Any]] | Declined:
        twice, layout, rank = situation.next_pass, problem.layout, situation.rank
        assert twice is not None
        if not (isinstance(twice.solver, GramSolver) and _may_try(problem, twice)):
            return Declined("there is no second pass that it could spare")
        seconds, side = twice.cost.seconds(layout), twice.shape.side
        passes = [own for own in _passes(problem, rank, side) if _seconds(problem, own) <= _LARGEST_DELAY * seconds]
        rounds = _rounds(problem, rank, side)
        if not passes or rounds is None or eigenvalue_seconds(twice.shape.width) > _LARGEST_CHECK * seconds:
            return Declined("it would not pay")
        if isinstance(shape := grouped_shape(problem, rank, rounds, _GROUPS), Declined):
            return shape
        first, most = (rounds.share(layout, strips) for strips in (rounds.first, rounds.most))
        steps = (
            "if its spectrum allows, find both factors by one pass from its directions",
            f"if not, go on to {twice.steps[0]}",
        )
        largest = max([twice.shape, *passes], key=lambda own: own.memory)
        once = replace(twice, shape=largest, least_reads=1, most_reads=twice.most_reads + most, steps=steps)
        step = f"sum the Gram matrix of {rounds.text(layout)}, or of up to {most:.0%} of the bytes"
        return Offer(self, shape, Cost(first, 0), first, most, (step,), becomes=once)

    def finish(self, problem: Problem, state: State[GramSample]) -> State[Any]:
        reading, side = state.work.reading, state.work.shape.side
        passes, have = _passes(problem, state.rank, side), reading.after.count
        if not (passes and reading.live.any()):
            return self.going_on(problem, state)
        estimate = estimate_of(problem, state, passes[-1].width)
        needs = {shape: have * _shortfall(problem, estimate.groups, state.rank, shape) for shape in passes}
        for_a_strip = Cost(1, gram_seconds(problem.budget)).seconds(problem.layout) / reading.after.total

        def seconds(shape: IterationShape) -> float:
            return _seconds(problem, shape) + max(0.0, needs[shape] - have) * for_a_strip

        within_reach = [shape for shape in passes if needs[shape] <= reading.rounds.most]
        at_hand = [shape for shape in passes if needs[shape] <= have]
        best = min(at_hand if at_hand and reading.number > 1 else within_reach, key=seconds, default=None)
        if best is None:
            return self.going_on(problem, state)
        if needs[best] <= have:
            return _one_pass(problem, state, estimate, best)
        wanted = min(reading.rounds.most, math.ceil(_MARGIN * needs[best]))
        if following := within_max_read(problem, reading.next_round(wanted)):
            return self.with_round(state, following)
        return self.going_on(problem, state)


def _may_try(problem: Problem, twice: Offer[Any]) -> bool:
    request, layout, recipe, side = problem.request, problem.layout, problem.budget.recipe, twice.shape.side
    if problem.is_loaded or twice.needs_moments or request.tolerance or side not in sides_by_merit(layout, 1):
        return False
    if (request.max_read or math.inf) < twice.most_reads + _MOST_SHARE:
        return False
    if side == 0:  # a sample knows nothing of a rare column, which scaling makes as strong as any
        return not recipe.lacks_spread
    return not recipe.lacks_moments or layout.columns.widest >= _NARROWEST_RUN


def _rounds(problem: Problem, rank: int, side: int) -> Rounds | None:
    axis, width = problem.layout.axis(side), ample_width(rank, min(problem.layout.shape))
    least, ample = _FIRST_LINES_FOR_A_DIRECTION * width, _MOST_FIRST_LINES_FOR_ONE * width
    lines = min(max(_FIRST_SHARE * axis.length, least), ample)
    first, most = (
        max(2 * _GROUPS, math.ceil(lines * axis.count / axis.length)),
        min(int(_MOST_SHARE * axis.count), _MOST_STRIPS),
    )
    if first > most:
        return None
    return Rounds(side, first, most, spacing_of(axis, min(first, _STRATA)), is_guarded=False, goes_on=True)


def _passes(problem: Problem, rank: int, side: int) -> list[IterationShape]:
    """Those that fit, from the narrowest on."""
    size = min(problem.layout.shape)
    widths = range(whole_vectors(rank + spare_count(rank)), min(ample_width(rank, size) + 33, size // 2), 16)
    shapes = (single_pass_shape(problem.budget, rank, width, side) for width in widths)
    return [shape for shape in shapes if problem.budget.fits(shape)]


def _seconds(problem: Problem, shape: IterationShape) -> float:
    return iteration_cost(problem.budget, shape, 1).seconds(problem.layout)


def _shortfall(problem: Problem, groups: Groups, rank: int, shape: IterationShape) -> float:
    """How many times as many lines a pass of this width needs. What it misses falls as their inverse."""
    request = problem.request
    verdict = groups.verdict_after_pass(rank, shape.width - random_columns(shape.width), shape.width)
    return max(verdict.excess / request.excess, verdict.precision / (request.precision or math.inf))


def _one_pass(problem: Problem, state: State[GramSample], estimate: Estimate, shape: IterationShape) -> State[Any]:
    """Random directions in its basis show up whatever the sample has missed."""
    statistics, solver = (
        replace(state.statistics, moments=MomentsByRun(), gaps=Gaps.unseen(problem.layout.shape)),
        SubspaceSolver(),
    )
    if shape.side == 0 and statistics.recipe.lacks_mean:
        assert estimate.recipe.mean is not None
        statistics = statistics.with_provisional_mean(estimate.recipe.mean.values)
    start = Start.across(shape.side, estimate.directions, estimate.groups.ritz.share_beyond(shape.width))
    before = replace(with_coverage(state), statistics=statistics, turns=(*state.turns, solver.name)).doing(None)
    return solver.start(problem, before, shape, start)
