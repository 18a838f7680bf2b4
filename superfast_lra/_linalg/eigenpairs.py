"""The leading eigenpairs of a Gram matrix.

LAPACK reduces the whole matrix, on one core, however few pairs are wanted. Block Lanczos needs only products, which
threads share. It gives way to LAPACK where the spectrum is too flat, or a value comes more often than a block can hold.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from storage_adapters._internal import Array

from .tall import epsilon, gaussian, row_energies, transform
from .threads import each_small

SMALL_EIGENPROBLEM = 900  # up to this, all of it takes less time than importing SciPy's solver for a part
_BLOCK = 16
_UNCOPIED_PRODUCTS = 10**6  # up to so many, OpenBLAS multiplies without packing, which takes half the time
_LEAST_RESIDUAL = 32 * epsilon("f8")  # of the largest eigenvalue
_APART = 10  # residuals, by which values must differ to count as different


class Eigenpairs(NamedTuple):
    """Largest first. `residuals` are ‖G v − λ v‖, or 0 where LAPACK found them."""

    values: Array
    vectors: Array
    residuals: Array


def leading_eigenpairs(gram: Array, tolerances: Array) -> Eigenpairs:
    """One for each tolerance, which is the most that residual / value may be. `gram` may be overwritten."""
    size, count = len(gram), len(tolerances)
    if found := _by_lanczos(gram, tolerances):
        return found
    if size <= SMALL_EIGENPROBLEM or 4 * count > size:
        values, vectors = np.linalg.eigh(gram)
    else:
        from scipy.linalg import eigh

        # LAPACK works in place on the transpose, whose eigenvectors are the conjugates.
        values, vectors = eigh(gram.T, subset_by_index=(size - count, size - 1), overwrite_a=True, check_finite=False)
        vectors = vectors.conj()
    return Eigenpairs(values[::-1][:count], vectors[:, ::-1][:, :count], np.zeros(count))


def _sizes_to_check(size: int, count: int) -> list[int]:
    """Of the Krylov space. Beyond a third of the matrix, LAPACK is faster."""
    blocks, sizes = math.ceil(2 * count / _BLOCK) + 8, []
    while blocks * _BLOCK <= size // 3:
        sizes.append(blocks * _BLOCK)
        blocks += max(3, blocks // 5)
    return sizes


def _by_lanczos(gram: Array, tolerances: Array) -> Eigenpairs | None:
    size, count, unit = len(gram), len(tolerances), float(gram.diagonal().real.max())
    if not (checks := _sizes_to_check(size, count)) or not 0 < unit < math.inf:
        return None
    basis, images = (np.empty((size, checks[-1]), gram.dtype, "F") for _ in range(2))
    projected = np.zeros((checks[-1], checks[-1]), gram.dtype)
    block = gaussian(np.random.default_rng(0), (size, _BLOCK), gram.dtype)
    for stop in range(_BLOCK, checks[-1] + 1, _BLOCK):
        own, known = slice(stop - _BLOCK, stop), basis[:, : stop - _BLOCK]
        # Twice, since what is left of a block that had nothing new is rounding error, in any direction.
        block = np.linalg.qr(block)[0]
        basis[:, own] = block = np.linalg.qr(block - known @ (block.conj().T @ known).conj().T)[0]
        images[:, own] = image = _times(gram, block / unit)
        projected[own, :stop] = image.conj().T @ basis[:, :stop]
        block = image - basis[:, :stop] @ projected[own, :stop].conj().T
        if stop in checks:
            found = _ritz_pairs(basis[:, :stop], images[:, :stop], projected[:stop, :stop], count + _BLOCK)
            values, vectors, residuals = found.values[:count], found.vectors[:, :count], found.residuals[:count]
            bounds = np.maximum(tolerances * values, _LEAST_RESIDUAL * values[0])
            if (values - found.values[_BLOCK - 1 : -1] <= _APART * bounds).any():
                return None
            if (residuals <= bounds).all():
                return Eigenpairs(values * unit, vectors, residuals * unit)
    return None


def _times(gram: Array, block: Array) -> Array:
    """By `dot`, since `@` keeps Python's lock for results this small."""
    step = max(1, _UNCOPIED_PRODUCTS // block.size)
    return np.vstack(list(each_small(lambda top: np.dot(gram[top : top + step], block), range(0, len(gram), step))))


def _ritz_pairs(basis: Array, images: Array, projected: Array, count: int) -> Eigenpairs:
    values, turn = (part[..., ::-1][..., :count] for part in np.linalg.eigh(projected))
    vectors = transform(basis, turn)
    return Eigenpairs(values, vectors, np.sqrt(row_energies((transform(images, turn) - vectors * values).T)))
