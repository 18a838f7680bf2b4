"""Block Krylov: each pass adds the residuals of the leading components to the space, and M is solved over all of it.

The residuals M v̄ − s u are formed band by band before they are multiplied back, so their products lose no digits
however small they are. Where memory allows no more blocks, the weakest directions make way: a thick restart.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from storage_adapters._internal import Array

from .._execution.bands import band_tasks
from .._execution.sweeper import Sweeper
from .._kernels.products import Iteration
from .._linalg.tall import epsilon, inner
from .._linalg.whitening import Whitening, recombine, rough_whitening_of, whitening, whitening_of
from .._matrix.working import Purpose
from .iteration_shape import IterationShape
from .projection import SUM_ROUNDINGS, Projection, direction_cutoff, extended, probe_residuals, product_noise
from .state import Solver, State
from .sums import Sums, band_memory, summed

_LARGEST_LEAK = 1e-5
_MILD_SPECTRUM = 30  # the first value over the last, up to which sums in single precision will do


@dataclass(frozen=True, eq=False)
class Krylov:
    space: Projection
    sums: Sums | None = None


def is_stable(space: Projection, rank: int) -> bool:
    """A vector κ times weaker than the first holds ε κ of that one. Products magnify this by κ², and leave ε of it."""
    s = space.ritz.s
    return bool(epsilon(space.ritz.arithmetic) ** (2 / 3) * s[0] <= _LARGEST_LEAK ** (1 / 3) * s[rank - 1])


def krylov_steps(state: State[Krylov], sweeper: Sweeper, shape: IterationShape) -> Iterator[State[Krylov]]:
    space, layout = state.work.space, sweeper.layout
    basis = space.across[0]
    iteration = Iteration(basis, band_memory(shape), scales=space.ritz.s[: shape.width].astype(basis.dtype))
    tasks = band_tasks(layout, shape, twice=not shape.holds, known=space.along[0])
    sums = state.work.sums or Sums.empty(layout, shape, basis.dtype)
    steps = summed(sums, state.statistics, sweeper, state.next_pass, shape, iteration, tasks, Purpose.MULTIPLY)
    state = state.doing(Krylov(space))
    for sums, _ in steps:
        yield state.doing(Krylov(space, sums))


def finish_krylov(state: State[Krylov], shape: IterationShape, seed: int) -> tuple[State[None], Projection]:
    """It works in the arrays of `state`, which is used up."""
    space, sums = state.work.space, state.work.sums
    assert sums is not None and sums.back is not None
    old, residuals, dtype = space.ritz, sums.product, sums.product.dtype
    rough = shape.is_heavy and epsilon(dtype) > 1e-10 and old.s[0] < _MILD_SPECTRUM * old.s[shape.width - 1] < 1e7
    rough = rough and old.s[0] > 1e-3  # so that no square leaves the range of single precision
    overlap = np.vstack([inner(block, residuals, rough=rough) for block in space.along])
    own = rough_whitening_of([residuals]) if rough else whitening_of([residuals], direction_cutoff(dtype))
    fresh, blocks = _outside_space(own, overlap), min(len(space.along) + 1, shape.depth)
    mixing, gained = extended(space.across, old.s, sums.back, fresh, blocks * shape.width, overlap, rough=rough)
    lefts, rights = (*space.along, residuals), (*space.across, sums.back)
    recombine(lefts, mixing.along, lefts[:blocks], precise=fresh.condition > 100)
    recombine(rights, mixing.across, rights[:blocks], precise=fresh.condition > 100)
    noise = np.full(len(mixing.s), max(old.noise[0], product_noise(old.s[0], fresh.condition, dtype)))
    # The energy outside is followed by its changes, since ‖M‖² less the kept energy could cancel.
    outside = max(0.0, old.outside - gained + mixing.dropped)
    ritz = replace(
        old,
        s=mixing.s,
        outside=outside,
        rounding=old.rounding + SUM_ROUNDINGS * epsilon(dtype) * gained,
        residuals=probe_residuals(space.probe, seed, lefts[0], mixing.s, rights[0]),
        noise=noise,
    )
    finished = state.after_pass(Solver.KRYLOV, state.statistics, 1 if shape.holds else 2)
    return finished, Projection(lefts[:blocks], rights[:blocks], ritz, space.probe)


def _outside_space(own: Whitening, overlap: Array) -> Whitening:
    """True residuals are orthogonal to the space. A direction that lies mostly within it is rounding error."""
    within, count = overlap @ own.mixing, own.mixing.shape[1]
    rest = whitening(np.eye(count) - within.conj().T @ within, 0.5, np.ones(count))
    return Whitening(own.mixing @ rest.mixing, own.condition)
