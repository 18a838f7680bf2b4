"""Error bars of single components, from the energy that each may lack."""

from __future__ import annotations

from typing import Any

import numpy as np

from storage_adapters._internal import Array

from .._linalg.tall import epsilon
from .constants import ROUNDINGS_OF_A_VALUE
from .measures import Uncertainty


def lack_from_residuals(squares: Array, residuals: Array, ceiling: float) -> Array:
    """How far each squared value lies below its true one, if nothing outside the space exceeds `ceiling`.

    A vector and its residual span a plane in which M Mᴴ is 2 x 2; this is the gain of its larger eigenvalue.
    """
    gaps = np.maximum(squares - np.maximum(ceiling, residuals), 0)
    couplings = np.sqrt(squares) * np.sqrt(residuals)
    rise = np.divide(couplings, np.hypot(gaps / 2, couplings) + gaps / 2, out=np.zeros(len(gaps)), where=couplings > 0)
    return np.asarray(np.maximum(couplings * rise, residuals))


def with_overtaking(squares: Array, lack: Array) -> Array:
    """Once each has what it lacks, a weaker component may stand in a stronger one's place."""
    order = np.argsort(-(squares + lack), kind="stable")
    return np.asarray(np.maximum(squares[order] - squares + lack[order], 0))


def rounding_floor(s: Array, dtype: Any) -> float:
    """The error of a singular value that no further work in this precision removes."""
    return ROUNDINGS_OF_A_VALUE * epsilon(dtype) * float(s[0])


def uncertainty_of(
    s: Array, lack: Array, ceiling: float, noise: Array, dtype: Any, rank: int
) -> tuple[Uncertainty, float]:
    """The bars of the leading components, and the precision that they show.

    `lack` and `ceiling` are energies, and `noise` is the error of each value from other causes.
    """
    if not s[0]:
        return Uncertainty(np.zeros(rank), np.full(rank, 90.0)), 0.0
    floor, (lack, ceiling), s, noise = (
        rounding_floor(s / s[0], dtype),
        (lack / s[0] ** 2, ceiling / s[0] ** 2),
        s / s[0],
        noise / s[0],
    )
    removable = (np.sqrt(s**2 + with_overtaking(s**2, lack)) - s + noise)[:rank]
    values = relative_bars(removable + floor, s[:rank])
    precision = float(values[removable > floor].max(initial=0))
    return Uncertainty(values, _angles(s, lack, ceiling, noise + floor, rank)), precision


def relative_bars(errors: Array, s: Array) -> Array:
    """Relative to the least that the true value may be."""
    return np.asarray(np.divide(errors, s - errors, out=np.full(len(s), np.inf), where=s > errors))


def _angles(s: Array, lack: Array, ceiling: float, noise: Array, rank: int) -> Array:
    """First-order perturbation: a vector turns towards each other one by their coupling over their gap."""
    own, squares = slice(rank), s**2
    shifts = noise * (2 * s + noise)
    couplings = np.sqrt(np.outer(lack[own], lack)) + np.maximum(shifts[own, None], shifts)
    lower_ones_rise = np.where(squares[own, None] > squares, lack, lack[own, None])
    gaps = abs(squares[own, None] - squares) - lower_ones_rise - shifts[own, None] - shifts
    tangents = np.divide(couplings, gaps, out=np.full(gaps.shape, np.inf), where=gaps > 0)
    tangents[np.arange(rank), np.arange(rank)] = 0
    clear = squares[own] - ceiling
    outside = np.divide(
        lack[own] + shifts[own] ** 2 / np.maximum(clear, 1e-300), clear, out=np.full(rank, np.inf), where=clear > 0
    )
    return degrees(outside + (np.minimum(tangents, 1) ** 2).sum(axis=1))


def degrees(squared_sines: Array) -> Array:
    return np.asarray(np.degrees(np.arcsin(np.sqrt(np.minimum(squared_sines, 1)))))
