"""A pass that updates its basis as it goes, in the manner of Brand's incremental SVD.

The bands come in shuffled order, in waves. Each wave is projected on the span of its product with the basis so far,
and merged into a summary of all earlier ones, whose leading directions are the next basis. The small rotations of
the merges give the other factor at the end. The result is an orthogonal projection of M, so its error is exact.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import ClassVar, NamedTuple

import numpy as np

from storage_adapters._internal import Array, CountedSource, Layout, LazyList

from ..._evidence.ritz import Ritz
from ..._evidence.rounding import Magnified, rounding_of_products
from ..._execution.bands import bands_of, bands_per_task, task_of
from ..._execution.tasks import Task
from ..._kernels.products import Iteration
from ..._linalg.folding import Rows, whole_rows
from ..._linalg.tall import add_product, epsilon, for_parts, inner, random_orthogonal_columns, transform
from ..._linalg.whitening import Whitening, recombine, whitening, whitening_of
from ..._sizes import readable
from ..correction import Correction, correction_after, learning_purpose
from ..problem import Problem
from ..projection import Projection
from ..protocol import Declined, Measured, Role
from ..start import Start
from ..state import Randomness, State
from .family import IterationSolver, first_basis, needs_residual, random_columns
from .mixing import best_mixing, direction_cutoff, extended, probe_residuals, with_lost_directions
from .shape import IterationShape
from .sums import Sums, summed

_CONDITION_OF_A_SUM = 16  # magnified by so much, the error of a product is that of a long sum
_LEAST_OUTSIDE = 1e-9  # of the energy; weaker directions are lost in the Gram matrices of its merges
_NEARLY_THE_MEAN = 0.03  # a direction this close to the constant one goes with it


class Merges(NamedTuple):
    """How many there have been, and the most that one has magnified rounding errors."""

    done: int
    condition: float

    def after(self, condition: float) -> Merges:
        return Merges(self.done + 1, max(self.condition, condition))


NO_MERGES = Merges(0, 1.0)


@dataclass(frozen=True, eq=False)
class Updating:
    """The waves so far are their rows of `sums.product`, each times its rotation, times diag(s) basisᵀ.

    Columns of the basis whose s is 0 only look for new directions. `sums` are those of the current wave, but for the
    product and the energy.
    """

    shape: IterationShape
    basis: Array
    s: Array
    sums: Sums
    rotations: tuple[Array, ...] = ()
    probe: Array | None = None
    merges: Merges = NO_MERGES


class UpdatingSolver(IterationSolver[Updating]):
    name = "updating"
    roles: ClassVar = {Role.FIRST_PASS}
    saved_types = (Updating, Merges, Sums, IterationShape)

    def describe(self, problem: Problem, shape: IterationShape) -> str | Declined:
        if shape.waves == 1 or shape.width == min(problem.layout.shape):
            return Declined("its basis would not change during the pass")
        step = f"make one pass that updates a basis of {shape.width} directions as it goes"
        if problem.budget.workers_elsewhere:
            waves = len(waves_of(problem.layout, shape, problem.request.seed))
            size = shape.width * problem.layout.axis(1 - shape.side).length * problem.budget.itemsize
            step += f", and sends it ({readable(size)}) to each worker {waves} times"
        return step

    def accepts(self, problem: Problem, state: State[None], shape: IterationShape, start: Start) -> bool:
        """It would forget an earlier answer after the first wave, and cannot measure an error near rounding level."""
        if start.outside_share < _LEAST_OUTSIDE:
            return False
        return not (start.trusted or needs_residual(state.statistics, problem.layout, start.outside_share))

    def start(self, problem: Problem, state: State[None], shape: IterationShape, start: Start) -> State[Updating]:
        layout, dtype = problem.layout, state.statistics.units.dtype
        rng = Randomness.START.generator(problem.request.seed, state.coverage.passes)
        basis = first_basis(start, layout.axis(1 - shape.side).length, shape, dtype, rng)
        return state.doing(Updating(shape, basis, np.zeros(shape.width), Sums.empty(layout, shape, dtype)))

    def steps(self, problem: Problem, state: State[Updating]) -> Iterator[State[Updating]]:
        """Of one wave."""
        work, shape, layout, seed = state.work, state.work.shape, problem.layout, problem.request.seed
        wave, *rest = waves_of(layout, shape, seed)[len(work.rotations) :]
        later = list(itertools.islice(itertools.chain(*rest), shape.workers))
        sweeper, purpose = problem.sweeper, learning_purpose(layout, shape)
        iteration = Iteration(work.basis, probe_seed=seed)
        steps = summed(work.sums, state.statistics, sweeper, state.next_pass, shape, iteration, wave, purpose, later)
        for sums, statistics in steps:
            yield replace(state, statistics=statistics, work=replace(work, sums=sums))

    def finish(self, problem: Problem, state: State[Updating]) -> State[Updating] | Measured:
        seed, number = problem.request.seed, len(state.work.rotations)
        waves = waves_of(problem.layout, state.work.shape, seed)
        is_last = number == len(waves) - 1
        state = state.doing(_merged(state.work, waves[number], seed, is_last))
        if is_last:
            return _measured(state, problem.sweeper.source, waves, seed)
        return state


@lru_cache(1)  # it is asked for twice in each wave, while the other threads wait
def waves_of(layout: Layout, shape: IterationShape, seed: int) -> list[Sequence[Task]]:
    bands = bands_of(layout, shape)
    order = Randomness.SHUFFLE.generator(seed).permutation(len(bands))
    size = -(-len(bands) // shape.waves)
    size += size % shape.tasks_per_wave  # so that two threads end a wave together
    # Thin bands begin with waves so small that any basis holds all of them.
    count = min(size, shape.width // shape.band_lines) or size

    def task(numbers: Array) -> Task:
        return task_of([bands[number] for number in numbers.tolist()], twice=not shape.holds)

    waves: list[Sequence[Task]] = []
    while len(order):
        wave, order = np.sort(order[:count]), order[count:]
        each = -(-len(wave) // shape.tasks_per_wave)
        if shape.tasks_per_wave > 1:
            each = min(each, bands_per_task(layout, shape, len(wave)))
        waves.append(LazyList(task, [wave[first : first + each] for first in range(0, len(wave), each)]))
        count = min(size, 2 * count)
    return waves


def _merged(work: Updating, wave: Sequence[Task], seed: int, is_last: bool) -> Updating:
    sums, (_, width), dtype = work.sums, work.basis.shape, work.basis.dtype
    assert sums.back is not None
    own = whitening_of([sums.product[band.lines] for task in wave for band in task.argument], direction_cutoff(dtype))
    rng = None if is_last else Randomness.START.generator(seed, 0, len(work.rotations))
    basis, s, rotation = merged_basis(work.basis, work.s, sums.back[:, :width], own, rng)
    probe = sums.back[:, width:]
    if work.probe is not None:
        probe += work.probe
    rotations = (*(earlier @ rotation[:width] for earlier in work.rotations), rotation[width:])
    sums, merges = Sums(sums.product, energy=sums.energy), work.merges.after(own.condition)
    return Updating(work.shape, basis, s, sums, rotations, probe, merges)


def merged_basis(
    basis: Array, s: Array, back: Array, own: Whitening, rng: np.random.Generator | None
) -> tuple[Array, Array, Array]:
    """The next basis, in the array of `back`; its values; and the rotation of the old and the new vectors along.

    `back` is the wave's transpose times its product, which `own` makes orthonormal. With `rng`, the last directions
    give way to random ones.
    """
    kept = width = len(s)
    if rng is not None:
        kept -= random_columns(width)
    mixing, _ = extended([basis], s, back, own, kept)
    s, padding = np.pad(mixing.s, (0, width - kept)), ((0, 0), (0, width - kept))
    recombine([basis, back], np.pad(mixing.across, padding), [back], precise=own.condition > 100)
    if rng is not None:
        random_orthogonal_columns(back, int(np.count_nonzero(s)), rng)
    return back, s, np.pad(mixing.along, padding)


def _measured(state: State[Updating], source: CountedSource, waves: list[Sequence[Task]], seed: int) -> Measured:
    work, shape = state.work, state.work.shape
    along, across, probe = work.sums.product, work.basis, work.probe
    assert probe is not None
    for wave, rotation in zip(waves, work.rotations, strict=True):
        rotate = partial(transform, small=rotation, overwrite=True, precise=work.merges.condition > 4)
        for_parts(rotate, [along[band.lines] for task in wave for band in task.argument])
    correction = correction_after(state.statistics, source, shape.side, work.sums.energy)
    rows = whole_rows(along, correction.statistics.gaps.live[shape.side], seed)
    ritz = ritz_of_waves(rows, work.s, across, probe, correction, source, work.merges)
    projection = Projection(shape.side, (along,), (across,), ritz, probe, can_extend=True)
    return Measured(state.knowing(correction.statistics).after_pass(shape.reads), projection)


def ritz_of_waves(
    rows: Rows, s: Array, across: Array, probe: Array, correction: Correction, source: CountedSource, merges: Merges
) -> Ritz:
    """`rows` are the vectors along the pass. Those, the vectors across and the probe are corrected in place."""
    correction.apply_to_probe(probe, rows)
    dtype, seen, summed_energy, magnified = across.dtype, s[0], correction.seen_energy, 1.0
    if correction.offset is not None or correction.ratio is not None:
        s, magnified = _corrected(rows, s, across, correction)
    if correction.ratio is not None:
        seen = max(s[0], np.sqrt(correction.recentring.removed) * float(np.median(correction.ratio)))
        summed_energy = correction.energy
    merged_in_double = (merges.done + magnified**2) * seen**2 * epsilon("f8") / epsilon(dtype)
    rounding = rounding_of_products(
        source,
        dtype,
        s,
        summed=max(summed_energy, seen**2 * max(1, merges.condition / _CONDITION_OF_A_SUM)) + merged_in_double,
        recentring=correction.recentring,
        products=[Magnified(seen, merges.condition)],
        can_resolve=correction.can_resolve(source),
    )
    outside, residuals = (
        correction.energy - float((s**2).sum()),
        probe_residuals(probe, rows.probed(rows.product), s, across),
    )
    return Ritz(s, correction.energy, outside, with_lost_directions(residuals, s, outside, rounding), rounding)


def _corrected(rows: Rows, s: Array, across: Array, correction: Correction) -> tuple[Array, float]:
    """Turn the factors, in place, into a projection of the exactly standardised matrix.

    Returns its values, and the factor by which this magnifies errors.
    """
    across *= s.astype(across.dtype)
    along, orthonormal, condition = rows.product, np.eye(len(s))[:, s > 0], 1.0
    if correction.offset is not None:
        live, count = rows.live, correction.live.count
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
