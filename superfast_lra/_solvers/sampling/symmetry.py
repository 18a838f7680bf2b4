"""Finds out whether a stored matrix is symmetric, so that a sample's rows can serve as its columns too."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from storage_adapters._internal import Array, Layout, Rectangle, compact, positions

from ..._evidence import constants
from ..._evidence.samples import BLOCK_SHARE
from ..._execution.costs import Cost
from ..._execution.tasks import Sweep, piece_tasks
from ..._linalg.blocks import Block
from ..._linalg.lattice import crossing_strips
from ..._linalg.tall import wide
from ..._matrix.working import Purpose
from ..._sizes import share_read
from ..problem import Problem
from ..protocol import Declined, Handover, Offer, Role, Situation, Solver
from ..start import Start
from ..state import Randomness, State
from .reading import Crossings, Sample
from .shape import SampleShape, Sampling, spot_thickness
from .solver import SampleSolver, planned

_MOST_LINES_OF_A_STRIP = 32


@dataclass(frozen=True, eq=False)
class SymmetryTest:
    """`values` are where some `lines` cross one another, once they have been read. `plan` is for the sample."""

    plan: Sampling
    lines: tuple[Array, ...]
    values: Array | None = None


class SymmetrySolver(Solver[Sampling, SymmetryTest]):
    name = "test of symmetry"
    roles: ClassVar = {Role.TRIAL}
    saved_types = (SymmetryTest, Sampling, SampleShape)
    overwrites_state = False

    def cost(self, problem: Problem, situation: Situation) -> Offer[Sampling] | Declined:
        if not _may_be_symmetric(problem):
            return Declined("it cannot be symmetric")
        layout, pieces = problem.layout, _pieces(_crossing_lines(problem.layout, problem.request.seed))
        share = problem.sweeper.source.cost(pieces, exact=False) / layout.stored_bytes
        plan = planned(problem, situation, tested_share=share)
        if isinstance(plan, Declined):
            return plan
        if situation.next_pass and not plan.can_give_way:
            return Declined("it would use up what the pass needs")
        least = plan.share(layout) + share
        step = (
            f"if its crossings prove it symmetric, let rows serve as columns too, which may do with {share_read(least)}"
        )
        return Offer(self, plan, Cost(least, 0), least, plan.most_share + share, (step,))

    def start(self, problem: Problem, state: State[None], shape: Sampling, start: Start) -> State[SymmetryTest]:
        return state.doing(SymmetryTest(shape, _crossing_lines(problem.layout, problem.request.seed)))

    def steps(self, problem: Problem, state: State[SymmetryTest]) -> Iterator[State[SymmetryTest]]:
        """First one small block on the diagonal, which is enough for most matrices that are not symmetric."""
        work, statistics = state.work, state.statistics
        if work.values is not None:
            return
        sweep = Sweep("test of symmetry", _values_of, None, 0, work.plan.shape)
        for lines in (work.lines[:1], work.lines):
            if not problem.sweeper.allowance.affords(_pieces(lines)):
                return
            bands = []
            for progress in problem.sweeper.run(sweep, piece_tasks(_pieces(lines)), statistics, Purpose.SOLVE):
                bands.append(progress.value)
                statistics = progress.statistics
            if statistics.units.are_unfit or not _is_symmetric(values := np.vstack(bands), lines):
                yield state.knowing(statistics)
                return
        yield state.knowing(statistics).doing(replace(work, values=values))

    def finish(self, problem: Problem, state: State[SymmetryTest]) -> State[Any] | Handover:
        work = state.work
        if work.values is None:
            return Handover(state.doing(None))
        coverage = replace(state.coverage, spots=(np.concatenate(work.lines),) * 2)
        sample = replace(Sample.planned(problem.layout, work.plan), crossings=Crossings(work.lines, work.values))
        return replace(state, coverage=coverage, turns=(*state.turns, SampleSolver.name)).doing(sample)


def _may_be_symmetric(problem: Problem) -> bool:
    """Sparse blocks are mostly alike for want of entries, so their agreeing would prove nothing."""
    layout, recipe = problem.layout, problem.budget.recipe
    is_square = layout.rows.length == layout.columns.length and layout.rows.order is layout.columns.order is None
    is_stored_densely = layout.nonzeros is None and layout.medium != "function" and problem.budget.dtype.kind == "f"
    is_plain = not recipe.standardises and recipe.weights is None
    return is_square and is_stored_densely and is_plain and problem.request.factors == "both"


def _crossing_lines(layout: Layout, seed: int) -> tuple[Array, ...]:
    """Groups of lines, one of which lies in every run that the guarantee covers."""
    axis, phase = layout.rows, Randomness.SPOTS.generator(seed).random()
    groups = (
        positions(axis.lines_of(strips))
        for strips in crossing_strips(axis, BLOCK_SHARE, phase, thickness=max(2, spot_thickness(axis)))
    )
    return tuple(np.unique(own[np.linspace(0, len(own) - 1, _MOST_LINES_OF_A_STRIP).astype(int)]) for own in groups)


def _pieces(lines: tuple[Array, ...]) -> list[Rectangle]:
    return [(compact(rows), compact(np.concatenate(lines))) for rows in lines]


def _values_of(blocks: Iterator[Block], argument: Any, shared: Any) -> Array:
    return next(blocks).dense().copy()


def _is_symmetric(values: Array, lines: tuple[Array, ...]) -> bool:
    """Each crossing of two groups on its own, since an odd block may be small beside the rest."""
    starts, values = np.cumsum([0, *map(len, lines[:-1])]), wide(values)
    energies, differences = (
        np.add.reduceat(np.add.reduceat(part**2, starts, 0), starts, 1) for part in (values, values - values.T)
    )
    return bool((differences <= constants.LARGEST_ASYMMETRY**2 * energies).all())
