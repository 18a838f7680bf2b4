"""One pass over M with an orthonormal basis V: it gives Y = M V̄ and Mᵀ Ȳ, hence a whole exact iteration of ALS."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from storage_adapters._internal import Array, Rectangle

from .._linalg.blocks import Block, Dense
from .._linalg.tall import add_product, energy, epsilon, inner, qr, row_energies, svd, transform
from .._planner.budget import PassShape
from .bands import Bands
from .job import Job
from .state import Stream, Sums
from .view import Notes, View

Inspector = Callable[[Rectangle, Block, Array], Any]  # (piece, its block, the band's rows of Y)


@dataclass
class _Partial:
    """The share of some neighbouring tasks."""

    back_product: Array | None
    products: list[tuple[slice, Array]] = field(default_factory=list)
    energy: float = 0.0
    residual: float = 0.0
    findings: list[Any] = field(default_factory=list)


def _merge(a: _Partial, b: _Partial) -> _Partial:
    back = None if a.back_product is None or b.back_product is None else a.back_product + b.back_product
    return _Partial(
        back, a.products + b.products, a.energy + b.energy, a.residual + b.residual, a.findings + b.findings
    )


def _run_bands(view: View, shared: tuple[Bands, Array, bool, Inspector | None], task: slice, notes: Notes) -> _Partial:
    bands, basis, careful, inspect = shared
    work, spans_all = bands.of(task), basis.shape[0] == basis.shape[1]
    partial = _Partial(None if spans_all else np.empty_like(basis))
    blocks = view.blocks([piece for _, pieces in work for piece in pieces], notes, bands.side)
    for number, (band, pieces) in enumerate(work):
        product = np.zeros((band.stop - band.start, basis.shape[1]), basis.dtype)
        held = bands.holding(len(pieces))
        for slot, ((_, across), block) in enumerate(zip(pieces, blocks, strict=False)):
            product += block.times(basis[across].conj())
            partial.energy += block.energy()
            held[slot] = block if bands.holds and len(pieces) > 1 else None
        partial.products.append((band, product))
        again = [block] if len(pieces) == 1 else held if bands.holds else view.blocks(pieces, Notes(), bands.side)
        for piece, block in zip(pieces, again, strict=True):
            if inspect:
                partial.findings.append(inspect(piece, block, product))
            if partial.back_product is None:
                continue
            if careful:
                block = _residual(block, product, basis[piece[1]])
                partial.residual += block.energy()
            if number:
                partial.back_product[piece[1]] += block.transposed_times(product.conj())
            else:
                block.transposed_times(product.conj(), partial.back_product[piece[1]])
        del again, block
    next(blocks, None)
    return partial


def _residual(block: Block, product: Array, basis: Array) -> Dense:
    values = block.dense()
    model = (basis @ product.T).T if values.flags.f_contiguous else product @ basis.T
    return Dense(np.subtract(values, model, out=model))


def bands_for(job: Job, shape: PassShape) -> tuple[Bands, View]:
    """A band of whole columns standardises itself; bands of rows are corrected afterwards."""
    view = replace(job.view(measure=True, locally=shape.side == 1 and shape.holds), scanning=True)
    return Bands(job, shape, whole=view.center_locally or view.scale_locally), view


def run_pass(job: Job, shape: PassShape, stream: Stream, name: str, inspect: Inspector | None = None) -> list[Any]:
    """Fill `stream.sums`, going on from where they stand. Returns what `inspect` found."""
    bands, view = bands_for(job, shape)
    basis, findings = stream.basis, []
    if stream.sums is None:
        product = np.zeros((job.axes[shape.side].length, basis.shape[1]), basis.dtype)
        stream.sums = Sums(product, np.zeros_like(basis))
    sums, shared = stream.sums, (bands, basis, stream.careful, inspect)
    for partial, _, count in job.sweep(
        name, _run_bands, view, shared, bands.tasks()[sums.tasks :], shape.workers, _merge
    ):
        for band, rows in partial.products:
            sums.product[band] = rows
        if partial.back_product is not None:
            sums.back_product += partial.back_product
        sums.energy, sums.residual, sums.tasks = (
            sums.energy + partial.energy,
            sums.residual + partial.residual,
            sums.tasks + count,
        )
        findings += partial.findings
        del partial
        job.pause()
    job.consistent = False
    job.state.gaps.close()
    job.state.passes += 1 if shape.holds else 2
    return findings


@dataclass
class Iterate:
    """M ≈ (along rotation) diag(s) acrossᵀ, which leaves the energy `outside`, give or take `doubt`.

    `gains` is the part of each component's energy that lay outside the basis.
    """

    along: Array
    rotation: Array
    s: Array
    across: Array
    energy: float
    outside: float
    doubt: float
    gains: Array

    def error(self, rank: int) -> float:
        """Squared."""
        return self.outside + float((self.s[rank:] ** 2).sum())

    def along_factor(self, rank: int) -> Array:
        return transform(self.along, self.rotation[:, :rank])

    def factors(self, rank: int, side: int) -> tuple[Array, Array]:
        along, across = self.along_factor(rank), self.across[:, :rank].copy()
        return (across, along) if side else (along, across)


def finish_pass(job: Job, shape: PassShape, stream: Stream) -> Iterate:
    """Turn the sums into an SVD. This uses up the sums and the basis."""
    assert stream.sums is not None
    sums, basis, stream.sums = stream.sums, stream.basis, None
    product, back, eps = sums.product, sums.back_product, epsilon(job.dtype)
    spans_all = basis.shape[0] == basis.shape[1]
    direct = stream.careful or spans_all
    doubt = 0.0 if spans_all else 16 * eps * (sums.residual if direct else sums.energy)
    uncorrected = sums.energy
    basis, total, distortion = _standardise(job, shape, sums, basis)
    doubt = max(doubt, 16 * eps * total * (distortion - 1), (4 * eps) ** 2 * (uncorrected - total))
    along, triangle = qr(product)
    # The part of Mᵀ Q̄ within the basis is known exactly; only the rest has to be solved for.
    add_product(back, basis, -inner(basis, back))
    norms = np.sqrt(row_energies(triangle.T))
    norms[norms <= eps**2 * norms.max()] = np.inf
    back = transform(back, np.linalg.pinv(triangle.conj() / norms, rtol=3 * eps**0.5) / norms[:, None], overwrite=True)
    if spans_all:
        back[...] = 0
    beyond = inner(back, back)
    add_product(back, basis, triangle.T)
    across, small = qr(back)
    rotation, s, turn = svd(small.T)
    gains = np.maximum(np.einsum("ij,ik,kj->j", rotation, beyond, rotation.conj(), optimize=True).real, 0)
    residual = 0.0 if spans_all else sums.residual if direct else total - energy(triangle)
    across = transform(across, turn, overwrite=True)
    return Iterate(along, rotation, s, across, total, max(0.0, residual - float(beyond.trace().real)), doubt, gains)


def _standardise(job: Job, shape: PassShape, sums: Sums, basis: Array) -> tuple[Array, float, float]:
    """Correct the sums from the provisional mean and spread to the exact ones.

    Returns the basis, ‖M‖², and the factor by which the correction magnifies rounding errors.
    """
    used, moments = bands_for(job, shape)[1], job.state.moments
    job.adopt_moments(exact=True)
    if moments is None or shape.side == 1:
        return basis, sums.energy, 1.0
    gain = used.full_gain()
    live, total, distortion = job.state.gaps.live[0], sums.energy, 1.0
    offset = (moments.mean - (0 if used.shift is None else used.shift)) * gain * (moments.count > 0)
    if job.options.center:
        count, along_basis = int(live.sum()), inner(basis, offset[:, None]).T
        add_product(sums.product, live[:, None], -along_basis)
        add_product(sums.back_product, offset[:, None], -count * along_basis.conj())
        total -= count * energy(offset[None])
        sums.residual -= count * (energy(offset[None]) - energy(along_basis))
    if used.measure_spread:
        exact = np.asarray(job.view().full_gain())
        norms = np.hypot(moments.scatter, 0 if job.options.center else np.sqrt(moments.count) * abs(moments.mean))
        total = energy((exact * norms)[None])
        ratio = np.divide(exact, gain, out=np.ones_like(exact), where=exact > 0)[:, None].astype(
            np.finfo(job.dtype).dtype
        )
        # The rescaled matrix has the same product with a rescaled basis, which is then made orthonormal again.
        basis, triangle = qr(basis / ratio)
        inverse = np.linalg.pinv(triangle, rtol=100 * epsilon(job.dtype))
        transform(sums.product, inverse.conj(), overwrite=True, precise=True)
        sums.back_product *= ratio
        transform(sums.back_product, inverse, overwrite=True, precise=True)
        distortion = min(float(np.linalg.cond(triangle)), 1 / epsilon(job.dtype))
    return basis, max(total, 0.0), distortion
