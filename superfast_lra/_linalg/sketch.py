"""Sampled lines, kept as a low-rank sketch so that memory does not grow with the size of a strip."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from storage_adapters._internal import Array, Index, positions

from .blocks import Block, Dense
from .leverage import leverage
from .tall import epsilon, gaussian, inner, qr, right_svd, row_blocks, row_energies, transform, wide

_MOST_STEPS = 4
_NO_NOISE = 0.01  # of the energy beyond the rank
_FULL_WEIGHT = 100  # times the first value beyond the rank
_SMALL_GAIN = 0.005  # of the energy in the leading half of the directions, or outside them


@dataclass(frozen=True, eq=False)
class Sketch:
    """Line `lines[i]` is `coordinates[i]` basisᵀ, but for a remainder of squared norm `lost[i]`.

    The basis is orthonormal. Each half of the sample is compressed on its own, so the halves stay independent.
    """

    lines: Array
    half: Array
    coordinates: Array
    basis: Array
    lost: Array

    def principal(self, weights: Array) -> tuple[Array, Array]:
        """Singular values of the weighted lines, and their directions within the basis."""
        return right_svd(self.coordinates * np.sqrt(weights)[:, None])

    def leverage(self, weights: Array, rank: int) -> Array:
        """Scores for the lines across: an even mix of the leading directions and of all that stand above the noise."""
        s, directions = self.principal(weights)
        noise = (weights @ self.lost + (s[len(s) // 2 :] ** 2).sum()) / rank + (
            30 * epsilon(self.basis.dtype) * s[0]
        ) ** 2
        if not noise:
            return np.zeros(len(self.basis))
        clear = s**2 / (s**2 + noise)
        leading = clear * (np.arange(len(s)) < rank)
        mix = (directions * np.sqrt(clear / clear.sum() + leading / leading.sum())).astype(self.basis.dtype)
        return leverage(self.basis, mix)

    def whole_span(self, weights: Array, rank: int) -> Array | None:
        """Its directions, if they hold the lines far more closely than `rank` of them do; else None.

        Those that are far weaker than the last within the rank are scaled down.
        """
        s, directions = self.principal(weights)
        noise = weights @ self.lost + (s[max(len(s) // 2, 2 * rank) :] ** 2).sum()
        if len(s) <= 2 * rank or noise > _NO_NOISE * (s[rank:] ** 2).sum():
            return None
        kept = s > 500 * epsilon(self.basis.dtype) * s[0]
        return np.asarray(directions[:, kept] * np.minimum(1, s[kept] / (_FULL_WEIGHT * s[rank] or 1)))


def compress(block: Block, width: int, rng: np.random.Generator) -> tuple[Array, Array, Array]:
    """(coordinates, basis, lost) of the rows of a block, by subspace iteration until a step gains little."""
    height, length = block.shape
    if height <= width:
        basis, triangle = qr(np.array(block.dense().T, order="C"))
        return triangle.T, basis, np.zeros(height)
    if length <= width:
        return wide(block.dense()), np.eye(length, dtype=block.dtype), np.zeros(height)
    energies = block.row_energies()
    coordinates = block.times(qr(block.transposed_times(gaussian(rng, (height, width), block.dtype)))[0].conj())
    for _ in range(_MOST_STEPS):
        basis, triangle = qr(block.transposed_times(qr(coordinates)[0].conj()))
        coordinates = block.times(basis.conj())
        before, after = (np.linalg.eigvalsh(inner(x, x))[width // 2 :].sum() for x in (triangle, coordinates))
        if after - before <= max(_SMALL_GAIN * min(after, energies.sum() - after), 16 * epsilon(block.dtype) * after):
            break
    lost = np.maximum(energies - row_energies(coordinates), 0)
    if isinstance(block, Dense) and lost.sum() < 1000 * epsilon(block.dtype) * energies.sum():  # it has cancelled
        parts = row_blocks(block.values.T, 64)
        lost = np.sum([row_energies(block.values[:, part] - coordinates @ basis[part].T) for part in parts], axis=0)
    return wide(coordinates), basis, lost


def join_pieces(
    lines: Index, half: int, pieces: list[tuple[Array, Array, Array]], width: int, rng: np.random.Generator
) -> Sketch:
    """The sketch of a batch of lines, from those of its pieces side by side. Empties `pieces`."""
    if len(pieces) == 1:
        coordinates, basis, lost = pieces.pop()
    else:
        coordinates, mixing, lost = compress(Dense(np.hstack([piece[0] for piece in pieces])), width, rng)
        basis = np.empty((sum(len(piece[1]) for piece in pieces), mixing.shape[1]), pieces[0][1].dtype)
        top = left = 0
        while pieces:
            _, part, part_lost = pieces.pop(0)
            basis[top : top + len(part)] = part @ mixing[left : left + part.shape[1]].astype(part.dtype)
            top, left, lost = top + len(part), left + part.shape[1], lost + part_lost
    return Sketch(positions(lines), np.full(len(lost), half, np.int8), coordinates, basis, lost)


def combine(sketches: list[Sketch], weigh: Callable[[Array], Array], width: int) -> Sketch:
    """One sketch of all these lines, each half cut back to `width` directions. Empties `sketches`, to free them."""
    lines, half, lost = (np.concatenate([getattr(s, name) for s in sketches]) for name in ("lines", "half", "lost"))
    parts = [sketch.coordinates for sketch in sketches]
    basis = np.hstack([sketch.basis for sketch in sketches])
    sketches.clear()
    basis, triangle = qr(basis)
    blocks = np.split(triangle, np.cumsum([part.shape[1] for part in parts])[:-1], axis=1)
    coordinates = np.vstack([part @ block.T for part, block in zip(parts, blocks, strict=True)])
    halves = np.unique(half)
    if basis.shape[1] <= width * len(halves):
        return Sketch(lines, half, coordinates, basis, lost)
    kept, root = [], np.sqrt(weigh(lines))[:, None]
    for rows in (half == h for h in halves):
        directions = right_svd(coordinates[rows] * root[rows])[1][:, :width]
        cut = coordinates[rows] @ directions.conj() @ directions.T
        lost[rows] += row_energies(coordinates[rows] - cut)
        coordinates[rows] = cut
        kept.append(directions)
    span = np.linalg.qr(np.hstack(kept))[0]
    return Sketch(lines, half, coordinates @ span.conj(), transform(basis, span), lost)


def combine_last(stack: list[Sketch], weigh: Callable[[Array], Array], width: int) -> None:
    """Merge the newest sketches on a stack. Like sizes merge first, while that keeps little in memory."""
    while len(stack) > 1 and (len(stack[-2].lines) <= 2 * len(stack[-1].lines) or stack[-1].basis.nbytes > 2**19):
        stack.append(combine([stack.pop(-2), stack.pop()], weigh, width))
