"""Subspace iteration. One pass with an orthonormal basis V gives Y = M V̄ and Mᵀ Ȳ: a whole exact iteration of ALS.

It owes nothing to earlier passes but their directions, so it serves where M has changed, where those directions come
from elsewhere, and where an error near rounding level has to be measured.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from storage_adapters._internal import Array, CountedSource, Layout

from .._execution.bands import PassShape, band_tasks
from .._execution.sweeper import Sweeper
from .._kernels.products import Inspector, Iteration
from .._linalg.probe import probed
from .._linalg.tall import add_product, completed, energy, epsilon, inner, qr, row_energies, svd, transform
from .._matrix.statistics import MatrixStatistics
from .projection import SUM_ROUNDINGS, Projection, Ritz, direction_cutoff, probe_residuals, product_noise, stated_type
from .state import Solver, State
from .sums import Correction, Sums, band_memory, correction_after, learning_purpose, summed

_FORM_RESIDUAL_BELOW = 2000  # roundings of ‖M‖²: a smaller squared error would not survive a subtraction


@dataclass(frozen=True, eq=False)
class Pass:
    basis: Array
    forms_residual: bool
    sums: Sums | None = None

    @property
    def spans_all(self) -> bool:
        return self.basis.shape[0] == self.basis.shape[1]


def random_columns(width: int) -> int:
    """Random directions in a basis find what the others have no trace of."""
    return min(width // 8 + 1, 10)


def planned_pass(
    statistics: MatrixStatistics,
    layout: Layout,
    shape: PassShape,
    known: Array | None,
    outside_share: float,
    rng: np.random.Generator,
    keep: int = 0,
) -> Pass:
    """From leading directions across the side, outside which `outside_share` of the energy is expected.

    The last few give way to random ones, but never the first `keep`.
    """
    length, dtype = layout.axis(1 - shape.side).length, statistics.units.dtype
    if shape.width == length:
        return Pass(np.eye(length, dtype=dtype), forms_residual=False)
    known = None if known is None else known[:, : max(keep, shape.width - random_columns(shape.width))]
    return Pass(completed(known, (length, shape.width), dtype, rng), needs_residual(statistics, layout, outside_share))


def can_form_residual(statistics: MatrixStatistics, layout: Layout) -> bool:
    """The residual of sparse data is dense, and one that is about to be rescaled is of no use."""
    return layout.nonzeros is None and not statistics.recipe.lacks_spread


def needs_residual(statistics: MatrixStatistics, layout: Layout, outside_share: float) -> bool:
    is_tiny = outside_share < _FORM_RESIDUAL_BELOW * epsilon(statistics.units.dtype)
    return is_tiny and can_form_residual(statistics, layout)


def pass_steps(
    state: State[Pass], sweeper: Sweeper, shape: PassShape, seed: int, name: str, inspect: Inspector | None = None
) -> Iterator[State[Pass]]:
    work, layout = state.work, sweeper.layout
    iteration = Iteration(
        work.basis,
        band_memory(shape),
        probe_seed=None if work.spans_all else seed,
        forms_residual=work.forms_residual,
        goes_back=not work.spans_all,
        inspect=inspect,
    )
    sums, tasks = (
        work.sums or Sums.empty(layout, shape, work.basis.dtype),
        band_tasks(layout, shape, twice=not shape.holds),
    )
    steps = summed(sums, state.statistics, sweeper, name, shape, iteration, tasks, learning_purpose(layout, shape))
    work, state = replace(work, sums=None), replace(state, work=replace(work, sums=None))
    for sums, statistics in steps:
        yield replace(state, statistics=statistics, work=replace(work, sums=sums))


def finish_pass(
    state: State[Pass], source: CountedSource, shape: PassShape, seed: int
) -> tuple[State[None], Projection]:
    """Turn the sums into an SVD. To save memory it works in their arrays, so `state` is used up."""
    work, sums, basis = state.work, state.work.sums, state.work.basis
    assert sums is not None
    correction, dtype = correction_after(state.statistics, source, shape.side, sums.energy), basis.dtype
    product, back, probe = sums.product, np.zeros_like(basis), None
    if sums.back is not None:
        back[...], probe = sums.back[:, : shape.width], sums.back[:, shape.width :].copy()
        if work.forms_residual:
            add_product(probe, basis, probed(seed, product).T)
        correction.apply_to_probe(probe, seed)
    residual = sums.residual - _recentre(product, back, basis, correction)
    basis, distortion = _rescale(product, back, basis, correction)
    along, triangle = qr(product)
    condition = 1.0
    if not work.spans_all:
        back, condition = _beyond_basis(back, basis, triangle)
        residual = residual if work.forms_residual else correction.energy - energy(triangle)
    outside = 0.0 if work.spans_all else max(0.0, residual - energy(back))
    if work.spans_all:
        back[...] = 0
    add_product(back, basis, triangle.T)
    across, small = qr(back)
    rotation, s, turn = svd(small.T)
    along, across = transform(along, rotation, overwrite=True), transform(across, turn, overwrite=True)
    summed_energy = 0.0 if work.spans_all else sums.residual if work.forms_residual else sums.energy
    eps, seen = epsilon(dtype), np.sqrt(s[0] ** 2 + correction.removed)
    rounding = max(
        SUM_ROUNDINGS * eps * max(summed_energy, correction.energy * (distortion - 1)),
        (4 * eps) ** 2 * correction.removed,
    )
    multiplied = np.sqrt(outside + rounding) if work.forms_residual else seen
    noise = min(product_noise(multiplied, condition, dtype), np.sqrt(outside + rounding)) + product_noise(
        seen, distortion, dtype
    )
    ritz = Ritz(
        s,
        correction.energy,
        outside,
        rounding,
        can_resolve=correction.can_resolve(source.layout),
        residuals=probe_residuals(probe, seed, along, s, across),
        noise=np.full(len(s), noise),
        dtype=stated_type(source, dtype),
        arithmetic=dtype,
    )
    finished = state.after_pass(Solver.SUBSPACE, correction.statistics, 1 if shape.holds else 2)
    return finished, Projection((along,), (across,), ritz, probe, is_exact=condition * direction_cutoff(dtype) < 1)


def _beyond_basis(back: Array, basis: Array, triangle: Array) -> tuple[Array, float]:
    """The part of Mᵀ Q̄ outside the basis, for Y = Q triangle, and the factor by which it magnifies errors.

    The part within the basis is known exactly.
    """
    add_product(back, basis, -inner(basis, back))
    norms = np.sqrt(row_energies(triangle.T))
    norms[norms <= epsilon(back.dtype) ** 2 * norms.max()] = np.inf
    scaled, cutoff = triangle.conj() / norms, direction_cutoff(back.dtype)
    weakest = np.linalg.svd(scaled, compute_uv=False)[max(0, np.isfinite(norms).sum() - 1)]
    inverse = np.linalg.pinv(scaled, rtol=cutoff) / norms[:, None]
    return transform(back, inverse, overwrite=True), 1 / max(weakest, epsilon(back.dtype))


def _recentre(product: Array, back: Array, basis: Array, correction: Correction) -> float:
    """Make the products those of the exactly centred matrix. Returns what that takes from their residual."""
    if correction.offset is None:
        return 0.0
    count, within = int(correction.live.sum()), inner(basis, correction.offset[:, None]).T
    add_product(product, correction.live[:, None], -within)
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
