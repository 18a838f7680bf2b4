"""Subspace iteration. One pass with an orthonormal basis V gives Y = M V̄ and Mᵀ Ȳ: a whole exact iteration of ALS."""

from __future__ import annotations

import operator
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from storage_adapters._internal import Array, Layout, Tiles

from .._execution.bands import PassShape, band_tasks
from .._execution.executor import Sweep
from .._execution.sweeper import Sweeper
from .._kernels.products import BandMemory, Inspector, Iteration, both_products
from .._linalg.moments import Moments
from .._linalg.tall import add_product, completed, energy, epsilon, inner, qr, row_energies, svd, transform
from .._matrix.knowledge import Knowledge
from .._matrix.working import Purpose, WorkingMatrix
from .state import State

_FORM_RESIDUAL_BELOW = 2000  # roundings of ‖M‖²: a smaller squared error would not survive a subtraction
_SUM_ROUNDINGS = 16  # what a sum of squares may be off by, in roundings of itself


@dataclass(frozen=True, eq=False)
class Sums:
    """A pass after `tasks` of its tasks. Later ones write to rows of `product` that mean nothing here."""

    product: Array
    back_product: Array
    energy: float = 0.0
    residual: float = 0.0
    tasks: int = 0
    findings: tuple[Any, ...] = ()


@dataclass(frozen=True)
class Standing:
    """After a pass: the squared error, the relative error, and the energy that its second half gained."""

    squared_error: float
    relative_error: float
    gain: float


@dataclass(frozen=True, eq=False)
class Pass:
    """Pass `number`, of whose basis the last `random_columns` are random. `history` is of those at the same rank."""

    basis: Array
    forms_residual: bool
    random_columns: int = 0
    number: int = 1
    history: tuple[Standing, ...] = ()
    sums: Sums | None = None


@dataclass(frozen=True, eq=False)
class Iterate:
    """M ≈ (along rotation) diag(s) acrossᵀ, which leaves the energy `outside`, give or take `rounding`.

    `beyond_basis` is the Gram matrix of the parts of s × across that lay outside the basis. `can_resolve` says whether
    another pass could lower `rounding`.
    """

    along: Array
    rotation: Array
    s: Array
    across: Array
    energy: float
    outside: float
    rounding: float
    beyond_basis: Array
    can_resolve: bool

    @property
    def gains(self) -> Array:
        return np.maximum(self.beyond_basis.diagonal().real, 0)

    def squared_error(self, rank: int) -> float:
        return self.outside + float((self.s[rank:] ** 2).sum())

    def along_factor(self, rank: int) -> Array:
        return transform(self.along, self.rotation[:, :rank])

    def factors(self, rank: int, side: int) -> tuple[Array, Array]:
        along, across = self.along_factor(rank), self.across[:, :rank].copy()
        return (across, along) if side else (along, across)


def first_pass(
    knowledge: Knowledge,
    layout: Layout,
    shape: PassShape,
    known: Array | None,
    outside_share: float,
    rng: np.random.Generator,
    keep: int = 0,
) -> Pass:
    """From leading directions across the side, outside which `outside_share` of the energy is expected.

    Some give way to random ones, which find what they have no trace of; but not the first `keep`.
    """
    length, dtype = layout.axis(1 - shape.side).length, knowledge.units.dtype
    if shape.width == length:
        return Pass(np.eye(length, dtype=dtype), forms_residual=False)
    random_columns = min(shape.width // 5, 10, shape.width - keep)
    known = None if known is None else known[:, : shape.width - random_columns]
    basis = completed(known, (length, shape.width), dtype, rng)
    return Pass(basis, needs_residual(knowledge, layout, outside_share), random_columns)


def can_form_residual(knowledge: Knowledge, layout: Layout) -> bool:
    """The residual of sparse data is dense, and one that is about to be rescaled is of no use."""
    return layout.nonzeros is None and not knowledge.recipe.lacks_spread


def needs_residual(knowledge: Knowledge, layout: Layout, outside_share: float) -> bool:
    is_tiny = outside_share < _FORM_RESIDUAL_BELOW * epsilon(knowledge.units.dtype)
    return is_tiny and can_form_residual(knowledge, layout)


def _purpose(layout: Layout, shape: PassShape) -> Purpose:
    """A band of whole columns standardises itself; bands of rows are corrected afterwards."""
    whole_columns = shape.side == 1 and shape.span == layout.rows.length
    return Purpose.SOLVE_LOCALLY if whole_columns else Purpose.SOLVE_AND_LEARN


def can_afford_pass(sweeper: Sweeper, shape: PassShape) -> bool:
    if sweeper.allowance.max_read is None:
        return True
    tasks = band_tasks(sweeper.layout, shape, twice=not shape.holds)
    return sweeper.allowance.affords([piece for task in tasks for piece in task.pieces], shape.side)


def pass_steps(
    state: State[Pass], sweeper: Sweeper, shape: PassShape, name: str, inspect: Inspector | None = None
) -> Iterator[State[Pass]]:
    """A state after each task, going on from where the sums stand."""
    work, layout = state.work, sweeper.layout
    length, basis = layout.axis(shape.side).length, work.basis
    sums = work.sums or Sums(np.zeros((length, basis.shape[1]), basis.dtype), np.zeros_like(basis))
    iteration = Iteration(basis, work.forms_residual, BandMemory() if shape.holds else None, inspect)
    sweep = Sweep(name, both_products, iteration, shape.side, shape.workers, operator.add, scanning=True)
    tasks = band_tasks(layout, shape, twice=not shape.holds)[sums.tasks :]
    for share, knowledge, count in sweeper.run(sweep, tasks, state.knowledge, _purpose(layout, shape)):
        for band, rows in share.bands:
            sums.product[band] = rows
        back = sums.back_product if share.back is None else np.add(sums.back_product, share.back, out=share.back)
        findings = (*sums.findings, *share.findings)
        sums = Sums(
            sums.product, back, sums.energy + share.energy, sums.residual + share.residual, sums.tasks + count, findings
        )
        work = replace(work, sums=sums)
        state = replace(state, knowledge=knowledge, work=work)
        del share, back
        yield state


def finish_pass(state: State[Pass], source: Tiles, shape: PassShape) -> tuple[State[None], Iterate]:
    """Turn the sums into an SVD. To save memory it works in their arrays, so `state` is used up."""
    sums, basis, before = state.work.sums, state.work.basis, state.knowledge
    assert sums is not None
    moments, eps = before.column_moments(), epsilon(before.units.dtype)
    knowledge = replace(before, gaps=before.gaps.completed()).learning(moments, source.layout.columns, exact=True)
    spans_all = basis.shape[0] == basis.shape[1]
    rounding = (
        0.0 if spans_all else _SUM_ROUNDINGS * eps * (sums.residual if state.work.forms_residual else sums.energy)
    )
    provisional_energy, distortion = sums.energy, 1.0
    if moments and shape.side == 0:
        used, exact = (WorkingMatrix(source, known, Purpose.SOLVE) for known in (before, knowledge))
        if before.recipe.lacks_mean:
            sums = _recentred(sums, basis, moments, used, knowledge.gaps.live[0])
        if before.recipe.lacks_spread:
            sums, basis, distortion = _rescaled(sums, basis, moments, used, exact)
    total = max(sums.energy, 0.0)
    rounding = max(
        rounding, _SUM_ROUNDINGS * eps * total * (distortion - 1), (4 * eps) ** 2 * (provisional_energy - total)
    )
    along, triangle = qr(sums.product)
    back = _beyond_basis(sums.back_product, basis, triangle)
    if spans_all:
        back[...] = 0
    beyond = inner(back, back)
    add_product(back, basis, triangle.T)
    across, small = qr(back)
    rotation, s, turn = svd(small.T)
    residual = 0.0 if spans_all else sums.residual if state.work.forms_residual else total - energy(triangle)
    iterate = Iterate(
        along,
        rotation,
        s,
        transform(across, turn, overwrite=True),
        total,
        max(0.0, residual - float(beyond.trace().real)),
        rounding,
        rotation.T @ beyond @ rotation.conj(),
        can_resolve=source.layout.nonzeros is None or before.recipe.lacks_spread,
    )
    coverage = state.coverage.with_passes(1 if shape.holds else 2)
    return replace(state.knowing(knowledge).doing(None), coverage=coverage), iterate


def _beyond_basis(back: Array, basis: Array, triangle: Array) -> Array:
    """The part of Mᵀ Q̄ outside the basis, for Y = Q triangle. The part within it is known exactly."""
    eps = epsilon(back.dtype)
    add_product(back, basis, -inner(basis, back))
    norms = np.sqrt(row_energies(triangle.T))
    norms[norms <= eps**2 * norms.max()] = np.inf
    return transform(back, np.linalg.pinv(triangle.conj() / norms, rtol=3 * eps**0.5) / norms[:, None], overwrite=True)


def _recentred(sums: Sums, basis: Array, moments: Moments, used: WorkingMatrix, live: Array) -> Sums:
    """The sums that the exact mean would have given."""
    offset = (moments.mean - (0 if used.shift is None else used.shift)) * used.full_gain() * (moments.count > 0)
    count, within = int(live.sum()), inner(basis, offset[:, None]).T
    add_product(sums.product, live[:, None], -within)
    add_product(sums.back_product, offset[:, None], -count * within.conj())
    removed = count * energy(offset[None])
    return replace(sums, energy=sums.energy - removed, residual=sums.residual - removed + count * energy(within))


def _rescaled(
    sums: Sums, basis: Array, moments: Moments, used: WorkingMatrix, exact: WorkingMatrix
) -> tuple[Sums, Array, float]:
    """The sums and basis that the exact spread would have given, and the factor by which that magnifies rounding."""
    assert moments.scatter is not None
    gain, eps = np.asarray(exact.full_gain()), epsilon(used.dtype)
    norms = np.hypot(moments.scatter, np.sqrt(moments.count) * abs(moments.mean) if exact.shift is None else 0)
    ratio = np.divide(gain, used.full_gain(), out=np.ones_like(gain), where=gain > 0)
    ratio = ratio[:, None].astype(np.finfo(used.dtype).dtype)
    # The rescaled matrix has the same product with a rescaled basis, which is then made orthonormal again.
    basis, triangle = qr(basis / ratio)
    inverse = np.linalg.pinv(triangle, rtol=100 * eps)
    transform(sums.product, inverse.conj(), overwrite=True, precise=True)
    transform(np.multiply(sums.back_product, ratio, out=sums.back_product), inverse, overwrite=True, precise=True)
    return replace(sums, energy=energy((gain * norms)[None])), basis, min(float(np.linalg.cond(triangle)), 1 / eps)
