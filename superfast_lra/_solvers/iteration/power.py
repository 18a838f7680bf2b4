"""Shifted power steps, as a start where multiplying by M costs far less than solving over a basis.

The shifts are the roots of a Chebyshev polynomial over the part of the spectrum that the basis has no room for. Only
the basis's span matters, so rounding does no harm; an ordinary pass follows, and measures what has been found.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from storage_adapters._internal import Array

from ..._execution.bands import band_tasks
from ..._kernels.products import Iteration
from ..._linalg.tall import aligned_zeros, epsilon, for_blocks, inner, transform
from ..._linalg.whitening import gram_svd
from ..._matrix.working import Purpose
from ..problem import Problem
from ..protocol import Declined, Handover, Offer, Role, Situation
from ..start import Start
from ..state import Randomness, State
from .family import IterationSolver
from .shape import IterationShape
from .sums import Sums, summed

_SHIFTS = (0.5, 0.933, 0.067)  # of the smallest squared value in the basis
_MOST_STEPS = 15
_MOST_GROWTH = 3e5  # of the strongest direction over the weakest, from one orthonormal basis to the next
_GAIN_OF_A_CYCLE = 30  # about what the next three steps would take off the error of a value


@dataclass(frozen=True, eq=False)
class PowerSteps:
    """`squares` are the basis's squared Ritz values as they were last found, and `change` how far they had moved."""

    shape: IterationShape
    basis: Array
    steps: int = 0
    squares: Array | None = None
    change: float = 1.0
    sums: Sums | None = None


class PowerSolver(IterationSolver[PowerSteps]):
    name = "power step"
    roles: ClassVar = {Role.FIRST_PASS}
    saved_types = (PowerSteps, Sums, IterationShape)

    def cost(self, problem: Problem, situation: Situation) -> Offer[IterationShape] | Declined:
        offer = super().cost(problem, situation)
        if isinstance(offer, Declined):
            return offer
        return replace(offer, gains_from_start=False)

    def describe(self, problem: Problem, shape: IterationShape) -> str | Declined:
        if not (shape.is_heavy and problem.is_loaded and problem.request.precision):
            return Declined("they take many passes, which pays only in memory and where the basis outweighs M")
        if problem.budget.dtype.kind == "c" or problem.request.missing == "impute":
            return Declined("they need a real M that does not change")
        return f"take power steps with a basis of {shape.width} directions, and measure by a pass"

    def accepts(self, problem: Problem, state: State[None], shape: IterationShape, start: Start) -> bool:
        return not start.sides

    def start(self, problem: Problem, state: State[None], shape: IterationShape, start: Start) -> State[PowerSteps]:
        """The first step does not need an orthonormal basis."""
        length, dtype = problem.layout.axis(1 - shape.side).length, state.statistics.units.dtype
        rng = Randomness.START.generator(problem.request.seed, state.coverage.passes)
        basis = rng.random(dtype=dtype, out=aligned_zeros((length, shape.width), dtype))
        basis -= 0.5
        basis *= (12 / length) ** 0.5
        return state.doing(PowerSteps(shape, basis))

    def steps(self, problem: Problem, state: State[PowerSteps]) -> Iterator[State[PowerSteps]]:
        work, shape, layout = replace(state.work, sums=None), state.work.shape, problem.layout
        sums = state.work.sums or Sums.empty(layout, shape, work.basis.dtype)
        iteration, tasks = Iteration(work.basis), band_tasks(layout, shape)
        steps = summed(sums, state.statistics, problem.sweeper, state.next_pass, shape, iteration, tasks, Purpose.SOLVE)
        state = state.doing(work)  # so that the earlier sums can be freed
        for sums, statistics in steps:
            yield replace(state, statistics=statistics, work=replace(work, sums=sums))

    def finish(self, problem: Problem, state: State[PowerSteps]) -> State[PowerSteps] | Handover:
        work, finished = _after_step(state.work, state.rank), state.after_pass()
        if work.change > _GAIN_OF_A_CYCLE * (problem.request.precision or 1) and work.steps < _MOST_STEPS:
            return finished.doing(work)
        return Handover(finished, Start.across(work.shape.side, work.basis, trusted=work.shape.width))


def _after_step(work: PowerSteps, rank: int) -> PowerSteps:
    assert work.sums is not None and work.sums.back is not None
    basis, back, squares, change = work.basis, work.sums.back, work.squares, work.change
    turn = (work.steps - 1) % len(_SHIFTS)
    if work.steps and turn == 0:
        squares = np.linalg.eigvalsh(inner(basis, back, rough=True))[::-1]
        if work.squares is not None and squares[rank - 1] > 0:
            change = float(abs(1 - work.squares[rank - 1] / squares[rank - 1]) / 2)
        elif work.squares is not None:
            change = 0.0
    root, largest = 0.0, work.sums.energy
    if squares is not None:
        root, largest = _SHIFTS[turn] * max(0.0, squares[-1]), max(0.0, squares[0])
    shift, unit = basis.dtype.type(root), basis.dtype.type(1 / (largest or 1))  # so that squares stay in range

    def shifted(rows: slice) -> None:
        back[rows] = (back[rows] - shift * basis[rows]) * unit

    for_blocks(shifted, back)
    if squares is None or _needs_orthonormalising(squares, work.steps):
        s, rotation = gram_svd(inner(back, back, rough=True))
        back = transform(back, rotation / np.maximum(s, epsilon(basis.dtype) * s[0] or 1), overwrite=True)
    return PowerSteps(work.shape, back, work.steps + 1, squares, change)


def _needs_orthonormalising(squares: Array, step: int) -> bool:
    """That costs as much as a step. Where the spectrum is mild, the columns stay independent for a whole cycle."""
    cycle, turn = divmod(step - 1, len(_SHIFTS))
    if turn == len(_SHIFTS) - 1 or (cycle == 0 and turn > 0):
        return True
    return not squares[0] < squares[-1] * _MOST_GROWTH ** (1 / (turn + 2))
