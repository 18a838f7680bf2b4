"""Error bars of single components, from the energy that each may miss."""

from __future__ import annotations

from typing import Any

import numpy as np

from storage_adapters._internal import Array

from .measures import Uncertainty
from .rounding import value_floor


def missing_from_residuals(squares: Array, residuals: Array, ceiling: float) -> Array:
    """How far each squared value lies below its true one, if nothing outside the space exceeds `ceiling`.

    A vector and its residual span a plane in which M Mᴴ is 2 x 2; this is the gain of its larger eigenvalue.
    """
    gaps = np.maximum(squares - np.maximum(ceiling, residuals), 0)
    couplings = np.sqrt(squares) * np.sqrt(residuals)
    rise = np.divide(couplings, np.hypot(gaps / 2, couplings) + gaps / 2, out=np.zeros(len(gaps)), where=couplings > 0)
    return np.asarray(np.maximum(couplings * rise, residuals))


def with_overtaking(squares: Array, missing: Array) -> Array:
    """Once each has what it misses, a weaker component may stand in a stronger one's place."""
    order = np.argsort(-(squares + missing), kind="stable")
    return np.asarray(np.maximum(squares[order] - squares + missing[order], 0))


def uncertainty_of(
    s: Array, missing: Array, ceiling: float, noise: Array, dtype: Any, rank: int, resolved: int | None = None
) -> tuple[Uncertainty, float]:
    """The bars of the leading components, and the precision that they show.

    `missing` and `ceiling` are energies, and `noise` is the error of each value from other causes. Values after the
    first `resolved` cannot be told from 0.
    """
    if not s[0]:
        return Uncertainty(np.zeros(rank), np.full(rank, 90.0)), 0.0
    unit = s[0]  # so that no square leaves the range
    s, missing, ceiling, noise = s / unit, missing / unit**2, ceiling / unit**2, noise / unit
    floor = value_floor(s, dtype)
    removable = (np.sqrt(s**2 + with_overtaking(s**2, missing)) - s + noise)[:rank]
    values = relative_bars(removable + floor, s[:rank])
    counts = removable > floor
    if resolved is not None:
        values[resolved:], counts[resolved:] = np.inf, False
    precision = float(values[counts].max(initial=0))
    return Uncertainty(values, _angles(s, missing, ceiling, noise + floor, rank)), precision


def relative_bars(errors: Array, s: Array) -> Array:
    """Relative to the least that the true value may be."""
    return np.asarray(np.divide(errors, s - errors, out=np.full(len(s), np.inf), where=s > errors))


def _angles(s: Array, missing: Array, ceiling: float, noise: Array, rank: int) -> Array:
    """First-order perturbation: a vector turns towards each other one by their coupling over their gap."""
    own, squares = slice(rank), s**2
    shifts = noise * (2 * s + noise)
    couplings = np.sqrt(np.outer(missing[own], missing)) + np.maximum(shifts[own, None], shifts)
    lower_ones_rise = np.where(squares[own, None] > squares, missing, missing[own, None])
    gaps = abs(squares[own, None] - squares) - lower_ones_rise - shifts[own, None] - shifts
    tangents = np.divide(couplings, gaps, out=np.full(gaps.shape, np.inf), where=gaps > 0)
    tangents[np.arange(rank), np.arange(rank)] = 0
    clear = squares[own] - ceiling
    leaked = missing[own] + np.divide(shifts[own] ** 2, clear, out=np.zeros(rank), where=clear > 0)
    outside = np.divide(leaked, clear, out=np.full(rank, np.inf), where=clear > 0)
    return degrees(outside + (np.minimum(tangents, 1) ** 2).sum(axis=1))


def degrees(squared_sines: Array) -> Array:
    return np.asarray(np.degrees(np.arcsin(np.sqrt(np.minimum(squared_sines, 1)))))


def student_quantile(freedom: int) -> float:
    """The 97.5% point of Student's t, to within 1%."""
    return 1.96 + 2.4 / freedom + 3 / freedom**2 + 5.4 / freedom**4
