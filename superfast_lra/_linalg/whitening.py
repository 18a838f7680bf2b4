"""Factorizations of a tall matrix from its small Gram matrix, and recombinations of its columns."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from storage_adapters._internal import Array

from .tall import for_blocks, for_parts, inner, row_blocks, wide

_TRUSTED_CONDITION = {4: 2000, 8: 8}  # by the bytes of a number; Gram matrices are of double precision
ROUGH_CUTOFF = 0.03


class Whitening(NamedTuple):
    """x @ mixing has orthonormal columns. Errors in x are magnified by up to `condition`."""

    mixing: Array
    condition: float


def whitening(gram: Array, cutoff: float, norms: Array | None = None) -> Whitening:
    """Directions weaker than `cutoff`, once the columns are divided by their `norms`, are left out."""
    norms = np.sqrt(np.maximum(gram.diagonal().real, 0)) if norms is None else norms
    inverse = np.divide(1, norms, out=np.zeros(len(norms)), where=norms > 0)
    squares, directions = np.linalg.eigh(gram * inverse * inverse[:, None])
    kept = squares > cutoff**2
    strengths = np.sqrt(squares[kept])
    return Whitening(directions[:, kept] / strengths * inverse[:, None], float(1 / strengths.min(initial=1)))


def rough_whitening_of(blocks: Sequence[Array]) -> Whitening:
    """From a Gram matrix in the blocks' own precision, without the directions that are too weak for that."""
    return whitening(np.asarray(sum(inner(block, block, rough=True) for block in blocks)), ROUGH_CUTOFF)


def whitening_of(blocks: Sequence[Array], cutoff: float) -> Whitening:
    """Of blocks one below the other. What a Gram matrix loses to a high condition is mended by a second one."""
    first = whitening(np.asarray(sum(for_parts(lambda block: inner(block, block), blocks))), cutoff)
    if first.condition < _TRUSTED_CONDITION[blocks[0].real.itemsize]:
        return first
    turned = (block[rows] @ first.mixing for block in blocks for rows in row_blocks(block))
    second = whitening(np.asarray(sum(inner(part, part) for part in turned)), 0.5, np.ones(first.mixing.shape[1]))
    return Whitening(first.mixing @ second.mixing, first.condition)


def gram_svd(gram: Array, least_norms: Array | float = 0.0) -> tuple[Array, Array]:
    """Singular values s of x, and Y for which x @ Y has orthogonal columns of those lengths.

    Columns are brought to one length first, so nearly orthogonal ones of very different sizes lose no digits.
    One that is no longer than its own error would then be all error, and spoil the others: see `least_norms`.
    """
    norms = np.maximum(np.sqrt(np.maximum(gram.diagonal().real, 0)), least_norms)
    inverse = np.divide(1, norms, out=np.zeros(len(norms)), where=norms > 0)
    squares, directions = np.linalg.eigh(gram * inverse * inverse[:, None])
    _, s, turn = np.linalg.svd((directions * np.sqrt(np.maximum(squares, 0))).conj().T * norms)
    return s, turn.conj().T


def recombine(blocks: Sequence[Array], mixing: Array, targets: Sequence[Array], *, precise: bool = False) -> None:
    """The blocks side by side, times `mixing`, written across the targets, which may be among the blocks."""
    mixing = wide(mixing) if precise else mixing.astype(targets[0].dtype)
    edges = np.cumsum([0, *(target.shape[1] for target in targets)])

    def apply(rows: slice) -> None:
        mixed = (np.hstack([block[rows] for block in blocks]) if len(blocks) > 1 else blocks[0][rows]) @ mixing
        for target, start, stop in zip(targets, edges, edges[1:], strict=False):
            target[rows] = mixed[:, start:stop]

    for_blocks(apply, targets[0])


def symmetric_svd(x: Array) -> tuple[Array, Array, Array]:
    """(L, s, R) of the symmetric part of a small real matrix. R is L, but for the signs of the eigenvalues."""
    values, vectors = np.linalg.eigh((x + x.T) / 2)
    order = np.argsort(-abs(values), kind="stable")
    return vectors[:, order], abs(values[order]), vectors[:, order] * np.where(values[order] < 0, -1, 1)
