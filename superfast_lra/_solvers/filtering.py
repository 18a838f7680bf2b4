"""Shifted power steps, as a start where multiplying by M costs far less than solving over a basis.

The shifts are the roots of a Chebyshev polynomial over the part of the spectrum that the basis has no room for. Only
the basis's span matters, so rounding does no harm; an ordinary pass follows, and measures what has been found.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from storage_adapters._internal import Array

from .._execution.bands import band_tasks
from .._execution.sweeper import Sweeper
from .._kernels.products import Iteration
from .._linalg.tall import aligned_zeros, epsilon, for_blocks, inner, transform
from .._linalg.whitening import gram_svd
from .._matrix.working import Purpose
from .iteration_shape import IterationShape
from .state import Solver, State
from .sums import Sums, band_memory, summed

_SHIFTS = (0.5, 0.933, 0.067)  # of the smallest squared value in the basis
_MOST_STEPS = 15
_MOST_GROWTH = 3e5  # of the strongest direction over the weakest, from one orthonormal basis to the next
_GAIN_OF_A_CYCLE = 30  # about what the next three steps would take off the error of a value


@dataclass(frozen=True, eq=False)
class Filtering:
    """`squares` are the basis's squared Ritz values as they were last found, and `change` how far they had moved."""

    basis: Array
    steps: int = 0
    squares: Array | None = None
    change: float = 1.0
    sums: Sums | None = None

    @classmethod
    def at_random(cls, length: int, width: int, dtype: np.dtype[Any], rng: np.random.Generator) -> Filtering:
        """The first step does not need an orthonormal basis."""
        basis = rng.random(dtype=dtype, out=aligned_zeros((length, width), dtype))
        basis -= 0.5
        basis *= (12 / length) ** 0.5
        return cls(basis)

    def is_done(self, precision: float) -> bool:
        return self.change <= _GAIN_OF_A_CYCLE * precision or self.steps >= _MOST_STEPS


def filtering_steps(state: State[Filtering], sweeper: Sweeper, shape: IterationShape) -> Iterator[State[Filtering]]:
    work, iteration = replace(state.work, sums=None), Iteration(state.work.basis, band_memory(shape))
    sums, tasks = (
        state.work.sums or Sums.empty(sweeper.layout, shape, work.basis.dtype),
        band_tasks(sweeper.layout, shape),
    )
    steps = summed(sums, state.statistics, sweeper, state.next_pass, shape, iteration, tasks, Purpose.SOLVE)
    state = state.doing(work)
    for sums, statistics in steps:
        yield replace(state, statistics=statistics, work=replace(work, sums=sums))


def after_step(state: State[Filtering], rank: int) -> State[Filtering]:
    """It works in the arrays of `state`, which is used up."""
    work, basis = state.work, state.work.basis
    assert work.sums is not None and work.sums.back is not None
    back, squares, change, turn = work.sums.back, work.squares, work.change, (work.steps - 1) % len(_SHIFTS)
    if work.steps and turn == 0:
        squares = np.linalg.eigvalsh(inner(basis, back, rough=True))[::-1]
        if work.squares is not None:
            change = float(abs(1 - work.squares[rank - 1] / squares[rank - 1]) / 2) if squares[rank - 1] > 0 else 0.0
    shift = basis.dtype.type(0 if squares is None else _SHIFTS[turn] * max(0.0, squares[-1]))
    largest = work.sums.energy if squares is None else squares[0]
    unit = basis.dtype.type(1 / largest if largest > 0 else 1)  # so that squares stay in range

    def shifted(rows: slice) -> None:
        back[rows] = (back[rows] - shift * basis[rows]) * unit

    for_blocks(shifted, back)
    if squares is None or _needs_orthonormalising(squares, work.steps):
        s, rotation = gram_svd(inner(back, back, rough=True))
        back = transform(back, rotation / np.maximum(s, epsilon(basis.dtype) * s[0] or 1), overwrite=True)
    return state.after_pass(Solver.FILTERING, state.statistics).doing(Filtering(back, work.steps + 1, squares, change))


def _needs_orthonormalising(squares: Array, step: int) -> bool:
    """That costs as much as a step. Where the spectrum is mild, the columns stay independent for a whole cycle."""
    cycle, turn = divmod(step - 1, len(_SHIFTS))
    if turn == len(_SHIFTS) - 1 or (cycle == 0 and turn > 0):
        return True
    return not squares[0] < squares[-1] * _MOST_GROWTH ** (1 / (turn + 2))
