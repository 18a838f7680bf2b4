"""Leverage scores: how much each line matters to a least-squares fit."""

from __future__ import annotations

import numpy as np

from storage_adapters._internal import Array

from .tall import row_blocks, row_energies


def leverage(basis: Array, mixing: Array | None = None) -> Array:
    """The squared row norms of an orthonormal basis, or of weighted directions `mixing` within it."""
    if mixing is None:
        return row_energies(basis)
    return np.concatenate([row_energies(basis[rows] @ mixing) for rows in row_blocks(basis)])


def probabilities(scores: Array, even: Array, beta: float) -> Array:
    """The share `beta` of each probability follows the scores, and the rest follows `even`, which adds up to 1."""
    total = scores.sum()
    return np.asarray(beta * scores / total + (1 - beta) * even) if total > 0 else even


def pivots(factor: Array, count: int) -> Array:
    """`count` rows that span a tall factor well, by column-pivoted QR, repeated on the rest as needed."""
    from scipy.linalg import qr

    remaining = np.arange(len(factor))
    chosen: list[Array] = []
    while (wanted := min(count - sum(map(len, chosen)), factor.shape[1], len(remaining))) > 0:
        order = qr(factor[remaining].T, mode="r", pivoting=True, check_finite=False)[1]
        chosen.append(remaining[order[:wanted]])
        remaining = np.delete(remaining, order[:wanted])
    return np.concatenate(chosen)
