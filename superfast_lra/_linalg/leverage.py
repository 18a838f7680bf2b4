"""Leverage scores: how much each line matters to a least-squares fit."""

from __future__ import annotations

import numpy as np

from storage_adapters._internal import Array, Axis

from .tall import row_blocks, row_energies

_DOUBT = 1e-4  # a direction that the drawn lines have less of counts as unseen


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


def least_known_strips(axis: Axis, basis: Array, directions: Array, drawn: Array, count: int) -> Array:
    """One after another, the strip whose lines are hardest to tell from those of all that were drawn before it.

    The lines of a strip are much alike, so leverage alone would draw the same directions again and again.
    """

    def with_strips(triangle: Array, strips: Array) -> Array:
        return np.asarray(np.linalg.qr(np.vstack([triangle, basis[axis.lines_of(strips)] @ directions]), "r"))

    chosen, starts = drawn, np.asarray(axis.edges)[:-1]
    known = with_strips(_DOUBT * np.eye(directions.shape[1]), drawn)
    for _ in range(min(count, axis.count - len(drawn))):
        doubts = np.add.reduceat(leverage(basis, directions @ np.linalg.inv(known)), starts)
        doubts[chosen] = -1
        chosen = np.append(chosen, doubts.argmax())
        known = with_strips(known, chosen[-1:])
    return chosen[len(drawn) :]
