"""A pass that updates its basis as it goes, in the manner of Brand's incremental SVD.

The bands come in shuffled order, in waves. Each wave is projected on the span of its product with the basis so far,
and merged into a summary of all earlier ones, whose leading directions are the next basis. The small rotations of
the merges give the other factor at the end. The result is an orthogonal projection of M, so its error is exact.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from storage_adapters._internal import Array, CountedSource, Layout

from .._execution.bands import bands_of, bands_per_task, task_of
from .._execution.executor import Task
from .._execution.sweeper import Sweeper
from .._kernels.products import Iteration
from .._linalg.tall import add_product, epsilon, inner, random_orthogonal_columns, transform
from .._linalg.whitening import recombine, whitening, whitening_of
from .iteration_shape import IterationShape
from .projection import (
    SUM_ROUNDINGS,
    Projection,
    Ritz,
    best_mixing,
    direction_cutoff,
    extended,
    probe_residuals,
    product_noise,
    stated_type,
)
from .state import Randomness, Solver, State
from .subspace import random_columns
from .sums import Correction, Sums, band_memory, correction_after, learning_purpose, summed

_NEARLY_THE_MEAN = 0.03  # a direction this close to the constant one goes with it


@dataclass(frozen=True, eq=False)
class Updating:
    """The waves so far are their rows of `sums.product`, each times its rotation, times diag(s) basisᵀ.

    Columns of the basis whose s is 0 only look for new directions. `sums` are those of the current wave, but for the
    product and the energy. `condition` is the most that a merge has magnified rounding errors.
    """

    basis: Array
    s: Array
    sums: Sums
    rotations: tuple[Array, ...] = ()
    probe: Array | None = None
    condition: float = 1.0

    @classmethod
    def starting_from(cls, basis: Array, layout: Layout, shape: IterationShape) -> Updating:
        return cls(basis, np.zeros(shape.width), Sums.empty(layout, shape, basis.dtype))


@lru_cache(1)  # it is asked for twice in each wave, while the other threads wait
def waves_of(layout: Layout, shape: IterationShape, seed: int) -> list[list[Task]]:
    bands = bands_of(layout, shape)
    order = Randomness.SHUFFLE.generator(seed).permutation(len(bands)).tolist()
    size = -(-len(bands) // shape.waves)
    size += size % shape.tasks_per_wave  # so that two threads end a wave together
    # Thin bands begin with waves so small that any basis holds all of them.
    count = min(size, shape.width // shape.band_lines) or size
    waves = []
    while order:
        wave, order = sorted(order[:count]), order[count:]
        each = -(-len(wave) // shape.tasks_per_wave)
        each = each if shape.tasks_per_wave == 1 else min(each, bands_per_task(layout, shape))
        groups = [[bands[number] for number in wave[first : first + each]] for first in range(0, len(wave), each)]
        waves.append([task_of(group, twice=not shape.holds) for group in groups])
        count = min(size, 2 * count)
    return waves


def wave_steps(state: State[Updating], sweeper: Sweeper, shape: IterationShape, seed: int) -> Iterator[State[Updating]]:
    work, purpose = state.work, learning_purpose(sweeper.layout, shape)
    wave = waves_of(sweeper.layout, shape, seed)[len(work.rotations)]
    iteration = Iteration(work.basis, band_memory(shape), probe_seed=seed)
    steps = summed(work.sums, state.statistics, sweeper, state.next_pass, shape, iteration, wave, purpose)
    for sums, statistics in steps:
        yield replace(state, statistics=statistics, work=replace(work, sums=sums))


def merged(state: State[Updating], layout: Layout, shape: IterationShape, seed: int) -> tuple[State[Updating], bool]:
    """With its wave merged, and whether that was the last. It works in the arrays of `state`, which is used up."""
    waves, number = waves_of(layout, shape, seed), len(state.work.rotations)
    is_last = number == len(waves) - 1
    return state.doing(_merged(state.work, waves[number], seed, is_last)), is_last


def _merged(work: Updating, wave: list[Task], seed: int, is_last: bool) -> Updating:
    sums, (_, width), dtype = work.sums, work.basis.shape, work.basis.dtype
    assert sums.back is not None
    own = whitening_of([sums.product[band.lines] for task in wave for band in task.argument], direction_cutoff(dtype))
    back = sums.back[:, :width]
    kept = width if is_last else width - random_columns(width)
    mixing, _ = extended([work.basis], work.s, back, own, kept)
    s, padding = np.pad(mixing.s, (0, width - kept)), ((0, 0), (0, width - kept))
    basis, rotation = back, np.pad(mixing.along, padding)
    recombine([work.basis, back], np.pad(mixing.across, padding), [basis], precise=own.condition > 100)
    if not is_last:
        random_orthogonal_columns(
            basis, int(np.count_nonzero(s)), Randomness.START.generator(seed, 0, len(work.rotations))
        )
    probe = sums.back[:, width:]
    if work.probe is not None:
        probe += work.probe
    rotations = (*(earlier @ rotation[:width] for earlier in work.rotations), rotation[width:])
    return Updating(
        basis, s, Sums(sums.product, energy=sums.energy), rotations, probe, max(work.condition, own.condition)
    )


def finish_updating(
    state: State[Updating], source: CountedSource, shape: IterationShape, seed: int
) -> tuple[State[None], Projection]:
    """It works in the arrays of `state`, which is used up."""
    work, dtype = state.work, state.work.basis.dtype
    along, across, probe = work.sums.product, work.basis, work.probe
    assert probe is not None
    for wave, rotation in zip(waves_of(source.layout, shape, seed), work.rotations, strict=True):
        for band in (band for task in wave for band in task.argument):
            transform(along[band.lines], rotation, overwrite=True, precise=work.condition > 4)
    correction = correction_after(state.statistics, source, shape.side, work.sums.energy)
    correction.apply_to_probe(probe, seed)
    s, seen, magnified = work.s, work.s[0], 1.0
    if correction.offset is not None or correction.ratio is not None:
        s, magnified = _corrected(along, s, across, correction)
    if correction.ratio is not None:
        seen = max(s[0], np.sqrt(correction.removed) * float(np.median(correction.ratio)))
    eps = epsilon(dtype)
    summed_energy = work.sums.energy if correction.ratio is None else correction.energy
    merging = epsilon("f8") * (len(work.rotations) + magnified**2) * seen**2
    ritz = Ritz(
        s,
        correction.energy,
        outside=max(0.0, correction.energy - float((s**2).sum())),
        rounding=SUM_ROUNDINGS * (eps * max(summed_energy, seen**2) + merging),
        can_resolve=correction.can_resolve(source.layout),
        residuals=probe_residuals(probe, seed, along, s, across),
        noise=np.full(len(s), product_noise(seen, work.condition, dtype)),
        dtype=stated_type(source, dtype),
        arithmetic=dtype,
    )
    finished = state.after_pass(Solver.UPDATING, correction.statistics, 1 if shape.holds else 2)
    return finished, Projection((along,), (across,), ritz, probe)


def _corrected(along: Array, s: Array, across: Array, correction: Correction) -> tuple[Array, float]:
    """Turn the factors, in place, into a projection of the exactly standardised matrix.

    Returns its values, and the factor by which this magnifies errors.
    """
    across *= s.astype(across.dtype)
    orthonormal, condition = np.eye(len(s))[:, s > 0], 1.0
    if correction.offset is not None:
        live, count = correction.live[:, None], int(correction.live.sum())
        totals = inner(live, along)
        add_product(along, live, -totals / count)
        add_product(across, correction.offset[:, None], -totals.conj())
        gram = np.diag(s > 0) - totals.conj().T @ totals / count
        orthonormal, condition = whitening(gram, _NEARLY_THE_MEAN, np.ones(len(s)))
    if correction.ratio is not None:
        across *= correction.ratio[:, None]
    mixing = best_mixing(inner(across, across), orthonormal, orthonormal.conj(), len(s), across.dtype)
    recombine([along], mixing.along, [along])
    recombine([across], mixing.across, [across])
    return mixing.s, condition
