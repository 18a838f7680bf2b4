"""Subspace iteration. One pass with an orthonormal basis V gives Y = M V̄ and Mᵀ Ȳ: a whole exact iteration of ALS.

It owes nothing to earlier passes but their directions, so it serves where M has changed, where those directions come
from elsewhere, and where an error near rounding level has to be measured.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from storage_adapters._internal import Array, CountedSource, Layout

from ..._evidence.ritz import Ritz
from ..._evidence.rounding import Magnified, rounding_of_products
from ..._execution.bands import band_tasks
from ..._execution.sweeper import Sweeper
from ..._kernels.products import Inspector, Iteration
from ..._linalg.folding import Rows, stand_ins, whole_rows
from ..._linalg.tall import add_product, energy, epsilon, inner, qr, row_energies, svd, transform, unfinished_qr
from ..._matrix.statistics import MatrixStatistics
from ..correction import Correction, correction_after, learning_purpose
from ..problem import Problem
from ..projection import Projection
from ..protocol import Declined, Measured, Role
from ..start import Start, can_add_factor, with_both_factors
from ..state import Randomness, State
from .family import IterationSolver, first_basis, needs_residual
from .mixing import direction_cutoff, probe_residuals
from .shape import IterationShape
from .sums import Sums, summed


@dataclass(frozen=True, eq=False)
class Subspace:
    shape: IterationShape
    basis: Array
    forms_residual: bool
    sums: Sums | None = None
    explored: tuple[Array, ...] = ()  # see `short_side`

    @property
    def spans_all(self) -> bool:
        return self.basis.shape[0] == self.basis.shape[1]


class SubspaceSolver(IterationSolver[Subspace]):
    name = "subspace iteration"
    roles: ClassVar = {Role.FIRST_PASS, Role.NEXT_PASS, Role.CAREFUL_PASS}
    saved_types = (Subspace, Sums, IterationShape)

    def describe(self, problem: Problem, shape: IterationShape) -> str | Declined:
        if shape.width == min(problem.layout.shape):
            return "solve at full width, which is exact in one pass"
        return f"make passes of subspace iteration with a basis of {shape.width} directions"

    def start(self, problem: Problem, state: State[None], shape: IterationShape, start: Start) -> State[Subspace]:
        is_narrow = shape.width < problem.layout.axis(1 - shape.side).length
        if start.trusted and is_narrow and shape.side not in start.sides and can_add_factor(start, problem.budget):
            start = with_both_factors(start, problem.sweeper, problem.budget, state.statistics)
            state = replace(state, coverage=state.coverage.with_passes(1))
        rng = Randomness.START.generator(problem.request.seed, state.coverage.passes)
        return state.doing(subspace_from(start, state.statistics, problem.layout, shape, rng))

    def steps(self, problem: Problem, state: State[Subspace]) -> Iterator[State[Subspace]]:
        return subspace_steps(state, problem.sweeper, problem.request.seed, state.next_pass)

    def finish(self, problem: Problem, state: State[Subspace]) -> Measured:
        statistics, projection = finish_subspace(state, problem.sweeper.source, problem.request.seed)
        return Measured(state.knowing(statistics).after_pass(state.work.shape.reads), projection)


def subspace_from(
    start: Start, statistics: MatrixStatistics, layout: Layout, shape: IterationShape, rng: np.random.Generator
) -> Subspace:
    length, dtype = layout.axis(1 - shape.side).length, statistics.units.dtype
    if shape.width == length:
        return Subspace(shape, np.eye(length, dtype=dtype), forms_residual=False)
    basis = first_basis(start, length, shape, dtype, rng)
    return Subspace(shape, basis, needs_residual(statistics, layout, start.outside_share))


def subspace_steps(
    state: State[Subspace], sweeper: Sweeper, seed: int, name: str, inspect: Inspector | None = None
) -> Iterator[State[Subspace]]:
    work, layout, shape = state.work, sweeper.layout, state.work.shape
    iteration = Iteration(work.basis, forms_residual=work.forms_residual, inspect=inspect)
    if work.spans_all:
        iteration = iteration._replace(goes_back=False)
    else:
        iteration = iteration._replace(probe_seed=seed)
    if shape.folds:
        iteration = iteration._replace(fold_seed=seed)
    sums = work.sums or Sums.empty(layout, shape, work.basis.dtype)
    tasks = band_tasks(layout, shape, twice=not shape.holds)
    steps = summed(sums, state.statistics, sweeper, name, shape, iteration, tasks, learning_purpose(layout, shape))
    work = replace(work, sums=None)  # so that the earlier sums can be freed
    state = state.doing(work)
    for sums, statistics in steps:
        yield replace(state, statistics=statistics, work=replace(work, sums=sums))


def finish_subspace(state: State[Subspace], source: CountedSource, seed: int) -> tuple[MatrixStatistics, Projection]:
    """Turn the sums into an SVD. To save memory it works in their arrays, so `state` is used up."""
    work, sums, basis, shape = state.work, state.work.sums, state.work.basis, state.work.shape
    assert sums is not None
    correction, dtype = correction_after(state.statistics, source, shape.side, sums.energy), basis.dtype
    live = correction.statistics.gaps.live[shape.side]
    if sums.triangle is None:
        rows = whole_rows(sums.product, live, seed)
    else:
        rows = stand_ins(sums.triangle, live, live.count, seed, dtype)
    product, back, probe = rows.product, np.zeros_like(basis), None
    if sums.back is not None:
        back[...], probe = sums.back[:, : shape.width], sums.back[:, shape.width :].copy()
        if work.forms_residual:
            add_product(probe, basis, rows.probed(product).T)
        correction.apply_to_probe(probe, rows)
    residual = sums.residual - _recentre(rows, back, basis, correction)
    basis, distortion = _rescale(product, back, basis, correction)
    along, last_step, triangle = unfinished_qr(product)

    outside, summed_energy, magnifier, is_whole = 0.0, 0.0, np.eye(shape.width), True
    if work.spans_all:
        back[...] = 0
    else:
        back, magnifier, is_whole = _beyond_basis(back, basis, triangle)
        summed_energy = sums.residual
        if not work.forms_residual:
            residual, summed_energy = correction.energy - energy(triangle), sums.energy
        outside = residual - energy(back)
    add_product(back, basis, triangle.T)
    across, small = qr(back)
    rotation, s, turn = svd(small.T)
    along = transform(along, rotation if last_step is None else last_step @ rotation, overwrite=True)
    across = transform(across, turn, overwrite=True)

    seen = multiplied_back = math.sqrt(s[0] ** 2 + correction.recentring.removed)
    if work.forms_residual:
        multiplied_back = math.sqrt(sums.residual)
    condition = max(1.0, float(np.linalg.norm(magnifier, 2)))
    along_each = np.maximum(1, np.linalg.norm(magnifier @ rotation.conj(), axis=0))
    rounding = rounding_of_products(
        source,
        dtype,
        s,
        summed=max(summed_energy, correction.energy * (distortion - 1)),
        recentring=correction.recentring,
        products=[Magnified(multiplied_back, condition, along_each), Magnified(seen, distortion)],
        can_resolve=correction.can_resolve(source),
    )
    residuals = probe_residuals(probe, rows.probed(along), s, across)
    if not is_whole:  # what is left outside may belong to any component, and the probe would not show it
        residuals = np.maximum(residuals, outside - rounding.energy)
    ritz = Ritz(s, correction.energy, outside, residuals, rounding)
    if shape.folds:
        return correction.statistics, Projection(shape.side, (), (across,), ritz)
    return correction.statistics, Projection(shape.side, (along,), (across,), ritz, probe, can_extend=is_whole)


def _beyond_basis(back: Array, basis: Array, triangle: Array) -> tuple[Array, Array, bool]:
    """The part of Mᵀ Q̄ outside the basis, for Y = Q triangle. The part within the basis is known exactly.

    Also the matrix by which this multiplies errors, and whether no direction was too weak to be found.
    """
    add_product(back, basis, -inner(basis, back))
    norms = np.sqrt(row_energies(triangle.T))
    norms[norms <= epsilon(back.dtype) ** 2 * norms.max()] = np.inf
    scaled, cutoff = triangle.conj() / norms, direction_cutoff(back.dtype)
    strengths = np.linalg.svd(scaled, compute_uv=False)
    kept = strengths[strengths > cutoff * strengths[0]]
    magnifier = np.linalg.pinv(scaled, rtol=cutoff)
    is_whole = len(kept) >= np.isfinite(norms).sum()
    return transform(back, magnifier / norms[:, None], overwrite=True), magnifier, bool(is_whole)


def _recentre(rows: Rows, back: Array, basis: Array, correction: Correction) -> float:
    """Make the products those of the exactly centred matrix. Returns what that takes from their residual."""
    if correction.offset is None:
        return 0.0
    count, within = correction.live.count, inner(basis, correction.offset[:, None]).T
    add_product(rows.product, rows.live, -within)
    add_product(back, correction.offset[:, None], -count * within.conj())
    return count * energy(correction.offset[:, None] - transform(basis, within.T, precise=True))


def _rescale(product: Array, back: Array, basis: Array, correction: Correction) -> tuple[Array, float]:
    """The same for the exact spread. Returns the basis, and the factor by which this magnifies errors."""
    if correction.ratio is None:
        return basis, 1.0
    eps, ratio = epsilon(basis.dtype), correction.ratio[:, None].astype(np.finfo(basis.dtype).dtype)
    # The rescaled matrix has the same product with a rescaled basis, which is then made orthonormal again.
    basis, triangle = qr(basis / ratio)
    inverse = np.linalg.pinv(triangle, rtol=100 * eps)
    transform(product, inverse.conj(), overwrite=True, precise=True)
    transform(np.multiply(back, ratio, out=back), inverse, overwrite=True, precise=True)
    return basis, min(float(np.linalg.cond(triangle)), 1 / eps)
