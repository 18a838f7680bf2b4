"""Block Krylov: each pass adds the residuals of the leading components to the space, and M is solved over all of it.

The residuals M v̄ − s u are formed band by band before they are multiplied back, so their products lose no digits
however small they are. Where memory allows no more blocks, the weakest directions make way: a thick restart.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from storage_adapters._internal import Array

from ..._evidence.ritz import Ritz
from ..._evidence.rounding import Magnified, effective_epsilon
from ..._execution.bands import band_tasks
from ..._kernels.products import Iteration
from ..._linalg.probe import probed
from ..._linalg.tall import inner
from ..._linalg.whitening import ROUGH_CUTOFF, Whitening, recombine, rough_whitening_of, whitening, whitening_of
from ..._matrix.working import Purpose
from ..problem import Problem
from ..projection import Projection
from ..protocol import Declined, Measured, Role
from ..start import Start
from ..state import State
from .family import IterationSolver
from .mixing import direction_cutoff, extended, probe_residuals, with_lost_directions
from .shape import IterationShape
from .sums import Sums, summed

_LARGEST_LEAK = 1e-5
_USUAL_PRECISION, _LEAST_CUTOFF = 1e-3, 1e-5
_MILD_SPECTRUM = 30  # the first value over the last, up to which sums in single precision will do


@dataclass(frozen=True, eq=False)
class Krylov:
    shape: IterationShape
    space: Projection
    sums: Sums | None = None


class KrylovSolver(IterationSolver[Krylov]):
    name = "block Krylov"
    roles: ClassVar = {Role.NEXT_PASS}
    saved_types = (Krylov, Sums, IterationShape)

    def describe(self, problem: Problem, shape: IterationShape) -> str | Declined:
        if not shape.depth:
            return Declined("there is no room for a second block")
        return f"make block Krylov passes over {shape.depth + 1} blocks"

    def accepts(self, problem: Problem, state: State[None], shape: IterationShape, start: Start) -> bool:
        space = start.projection
        if space is None or not space.can_extend or (space.side, space.ritz.width) != (shape.side, shape.width):
            return False
        return _is_stable(space, start.rank)

    def start(self, problem: Problem, state: State[None], shape: IterationShape, start: Start) -> State[Krylov]:
        assert start.projection is not None
        return state.doing(Krylov(shape, start.projection))

    def steps(self, problem: Problem, state: State[Krylov]) -> Iterator[State[Krylov]]:
        shape, space, layout = state.work.shape, state.work.space, problem.layout
        basis = space.across[0]
        iteration = Iteration(basis, scales=space.ritz.s[: shape.width].astype(basis.dtype))
        tasks = band_tasks(layout, shape, twice=not shape.holds, known=space.along[0])
        sums, name = state.work.sums or Sums.empty(layout, shape, basis.dtype), state.next_pass
        steps = summed(sums, state.statistics, problem.sweeper, name, shape, iteration, tasks, Purpose.MULTIPLY)
        state = state.doing(Krylov(shape, space))  # so that the earlier sums can be freed
        for sums, _ in steps:
            yield state.doing(Krylov(shape, space, sums))

    def finish(self, problem: Problem, state: State[Krylov]) -> Measured:
        shape, space, sums = state.work.shape, state.work.space, state.work.sums
        assert sums is not None and sums.back is not None
        old, residuals = space.ritz, sums.product
        rough = _can_be_rough(old, shape)
        overlap = np.vstack([inner(block, residuals, rough=rough) for block in space.along])
        if rough:
            own = rough_whitening_of([residuals])
        else:
            own = whitening_of([residuals], _cutoff(old, state.rank, problem.request.precision))
        fresh, blocks = _outside_space(own, overlap), min(len(space.along) + 1, shape.depth)
        mixing, gain = extended(space.across, old.s, sums.back, fresh, blocks * shape.width, overlap, rough=rough)
        lefts, rights = (*space.along, residuals), (*space.across, sums.back)
        recombine(lefts, mixing.along, lefts[:blocks], precise=fresh.condition > 100)
        recombine(rights, mixing.across, rights[:blocks], precise=fresh.condition > 100)
        # The energy outside is followed by its changes, since ‖M‖² less the kept energy could cancel.
        s, outside = mixing.s, old.outside - gain.energy + mixing.dropped
        rounding = old.rounding.extended(s, gain.energy, gain.terms, Magnified(old.s[0], fresh.condition))
        residuals = probe_residuals(space.probe, probed(problem.request.seed, lefts[0]), s, rights[0])
        ritz = Ritz(s, old.energy, outside, with_lost_directions(residuals, s, outside, rounding), rounding, True)
        has_grown = fresh.mixing.size > 0  # if not, a further step would repeat this one
        extension = replace(space, along=lefts[:blocks], across=rights[:blocks], ritz=ritz, can_extend=has_grown)
        return Measured(state.after_pass(shape.reads), extension)


def _is_stable(space: Projection, rank: int) -> bool:
    """A vector κ times weaker than the first holds ε κ of that one. Products magnify this by κ², and leave ε of it."""
    s = space.ritz.s
    return bool(
        effective_epsilon(space.ritz.rounding.arithmetic) ** (2 / 3) * s[0] <= _LARGEST_LEAK ** (1 / 3) * s[rank - 1]
    )


def _cutoff(ritz: Ritz, rank: int, precision: float | None) -> float:
    """Nearly dependent residuals add little, and magnify the products' errors. Those must not reach the last value."""
    dtype, last = ritz.rounding.arithmetic, ritz.s[min(rank, ritz.width) - 1]
    harmless = (precision or _USUAL_PRECISION) * last
    needed = effective_epsilon(dtype) * ritz.s[0] / (harmless or 1)
    return max(direction_cutoff(dtype), _LEAST_CUTOFF, min(float(needed), ROUGH_CUTOFF))


def _can_be_rough(ritz: Ritz, shape: IterationShape) -> bool:
    """Whether inner products may be summed in single precision, which pays where the basis outweighs the matrix."""
    if not shape.is_heavy or ritz.rounding.is_double:
        return False
    first, last = ritz.s[0], ritz.s[shape.width - 1]
    squares_are_in_range = first > 1e-3 and _MILD_SPECTRUM * last < 1e7
    return bool(first < _MILD_SPECTRUM * last and squares_are_in_range)


def _outside_space(own: Whitening, overlap: Array) -> Whitening:
    """True residuals are orthogonal to the space. A direction that lies mostly within it is rounding error."""
    within, count = overlap @ own.mixing, own.mixing.shape[1]
    rest = whitening(np.eye(count) - within.conj().T @ within, 0.5, np.ones(count))
    return Whitening(own.mixing @ rest.mixing, own.condition)
