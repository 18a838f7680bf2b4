"""What the spot checks say of a fit, and what nothing was read of."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from storage_adapters._internal import Array, Layout

from .._linalg.lattice import longest_unread
from .._solvers.sampled_shape import BLOCK_SHARE
from .._solvers.state import Coverage
from . import constants
from .measures import BlindSpot, Error, Verdict, excess_of
from .sample_bars import student_quantile


def blind_spot_of(layout: Layout, coverage: Coverage) -> BlindSpot:
    """A block that avoids the spots avoids either their rows or their columns."""
    if coverage.passes:
        return BlindSpot(0.0, 0.0)

    def run(side: int, *more: Array) -> float:
        return longest_unread(layout.axis(side), [*(lines for own, lines in coverage.lines if own == side), *more])

    blocks = [BlindSpot(run(0), run(1))]
    if coverage.spots:
        blocks = [BlindSpot(run(0, coverage.spots[0]), run(1)), BlindSpot(run(0), run(1, coverage.spots[1]))]
    largest = max(blocks, key=math.prod)
    return largest if math.prod(largest) else BlindSpot(0.0, 0.0)


def with_spots(
    verdict: Verdict, misfits: Array, s: Array, total: float, layout: Layout, dtype: np.dtype[np.generic]
) -> Verdict:
    """`s` are the values of the fit, and `total` is its estimate of ‖M‖²."""
    entries, energies, residuals, strongest = misfits.T
    if not residuals.any():
        return verdict
    # Each spot stands for a block of the guaranteed size. What stands out in several may be one component.
    in_block = strongest / entries * BLOCK_SHARE**2 * math.prod(layout.shape)
    odd = constants.ODD_SPOT_CAUTION * np.maximum(in_block - constants.ODD_SPOT_RATIO * np.median(in_block), 0).sum()
    squares, error = s**2, _widened(verdict.error, energies, residuals, total / math.prod(layout.shape) * entries)
    excesses = [
        excess
        + excess_of(odd - square, verdict.error.relative**2 * total + squares.sum() - captured, captured, total, dtype)
        for excess, square, captured in zip(verdict.excesses, squares, np.cumsum(squares), strict=True)
    ]
    return replace(verdict, error=error, excesses=np.array(excesses))


def _widened(error: Error, energies: Array, residuals: Array, usual_energies: Array) -> Error:
    """To take in the spots' own interval, if their estimate lies above. Energy is at least what the strips say."""
    norm = max(energies.sum(), usual_energies.sum())
    if residuals.sum() <= error.high**2 * norm:
        return error
    margin = student_quantile(max(1, len(residuals) - 1)) * math.sqrt(len(residuals)) * residuals.std()
    relative, high = (math.sqrt((residuals.sum() + k * margin) / norm) for k in (0, 1))
    return replace(error, relative=math.sqrt((error.relative**2 + relative**2) / 2), high=high)
