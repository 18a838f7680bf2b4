"""The five test matrices of Luan and Pan's Section 6, at the paper's sizes unless told otherwise.

The paper's target rank is 11 for the single-layer potential and 10 for the others.
"""

from __future__ import annotations

import numpy as np

from storage_adapters import Matrix, from_function, open_matrix
from storage_adapters._internal import Array

from ._checks import whole_number

__all__ = ["cauchy", "fast_decay", "shaw", "single_layer_potential", "slow_decay"]


def shaw(n: int = 1000) -> Matrix:
    """A one-dimensional image restoration model: h (cos tᵢ + cos tⱼ)² (sin u / u)², with u = π (sin tᵢ + sin tⱼ)."""
    step = np.pi / whole_number("n", n, 1)

    def block(rows: Array, columns: Array) -> Array:
        a, b = (rows[:, None] + 0.5) * step - np.pi / 2, (columns + 0.5) * step - np.pi / 2
        return np.asarray(step * ((np.cos(a) + np.cos(b)) * np.sinc(np.sin(a) + np.sin(b))) ** 2)

    return from_function(block, (n, n), dtype="f8")


def single_layer_potential(n: int = 3000) -> Matrix:
    """wⱼ ln|xᵢ − yⱼ|, from the curve ρ = √(2.5 + cos 3t) to the circle of radius 3.

    The paper prints ρ without the root, but that curve crosses the circle; the authors' data has the root.
    """
    step = 2 * np.pi / whole_number("n", n, 1)

    def block(rows: Array, columns: Array) -> Array:
        t = columns * step
        radius = np.sqrt(2.5 + np.cos(3 * t))
        weight = np.hypot(radius, 3 * np.sin(3 * t) / radius)
        return np.asarray(weight * np.log(abs(3 * np.exp(1j * step * rows[:, None]) - radius * np.exp(1j * t))))

    return from_function(block, (n, n), dtype="f8")


def cauchy(n: int = 2000, *, seed: int = 0) -> Matrix:
    """1 / (xᵢ − yⱼ), with x uniform on (0, 100) and y on (100, 200)."""
    x, y = np.random.default_rng(seed).uniform([[0], [100]], [[100], [200]], (2, whole_number("n", n, 1)))
    return from_function(lambda rows, columns: 1 / (x[rows, None] - y[columns]), (n, n), dtype="f8")


def fast_decay(n: int = 3000, *, rank: int = 10, seed: int = 0) -> Matrix:
    """Random singular vectors; σᵢ = 1 up to the rank r, then 2^−(i − r)."""
    return _with_spectrum(0.5 ** _beyond(n, rank), seed)


def slow_decay(n: int = 3000, *, rank: int = 10, seed: int = 0) -> Matrix:
    """Random singular vectors; σᵢ = 1 up to the rank r, then (1 + i − r)⁻²."""
    return _with_spectrum((1 + _beyond(n, rank)) ** -2, seed)


def _beyond(n: int, rank: int) -> Array:
    return np.maximum(np.arange(1.0, whole_number("n", n, 1) + 1) - whole_number("rank", rank, 1, n), 0)


def _with_spectrum(values: Array, seed: int) -> Matrix:
    """The singular vectors of a Gaussian matrix are uniformly distributed, as are these, which cost less."""
    rng, kept = np.random.default_rng(seed), values[values > 1e-20]
    left, right = (np.linalg.qr(rng.standard_normal((len(values), len(kept))))[0] for _ in range(2))
    return open_matrix(left * (kept * rng.choice([-1, 1], len(kept))) @ right.T)
