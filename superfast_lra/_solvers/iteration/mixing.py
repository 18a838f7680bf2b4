"""The SVD within a projection and some new vectors, from their small Gram matrices."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from storage_adapters._internal import Array

from ..._evidence.rounding import Rounding
from ..._linalg.tall import epsilon, inner, row_blocks, wide
from ..._linalg.threads import sum_of
from ..._linalg.whitening import Whitening, gram_svd

_STEEP = 20
_LEAST_OF_COLUMN = 10
_LEAST_OF_TERMS = 1e-6
_TURN_FIRST_ABOVE = 100  # a condition; its fourth power is lost in a Gram matrix that is taken before whitening


class Mixing(NamedTuple):
    """New singular values, the coefficients of their vectors, and the energy that was cut off."""

    s: Array
    along: Array
    across: Array
    dropped: float


class Gain(NamedTuple):
    """The energy that new vectors have brought, which is a difference of `terms` of this size."""

    energy: float
    terms: float


def best_mixing(back_gram: Array, along: Array, back: Array, count: int, dtype: np.dtype[np.generic]) -> Mixing:
    """The SVD within some orthonormal vectors, cut or padded to `count` components.

    The vectors are X @ along for some X. Their products with Mᵀ are W @ back, where W has the Gram matrix `back_gram`.
    """
    column_terms = np.sqrt(back_gram.diagonal().real) @ abs(back)
    s, turn = gram_svd(back.conj().T @ back_gram @ back, _LEAST_OF_COLUMN * epsilon(dtype) ** 0.5 * column_terms)
    # A value that is left over from the cancelling of large terms is not known from their Gram matrix.
    terms = column_terms @ abs(turn)
    is_real = (s > epsilon(dtype) * s.max(initial=0)) & (s > _LEAST_OF_TERMS * terms)
    order = np.argsort(~is_real, kind="stable")
    s, turn, kept = s[order], turn[:, order], min(count, int(is_real.sum()))
    turn, padding = turn[:, :kept], ((0, 0), (0, count - kept))
    along, across = np.pad(along @ turn.conj(), padding), np.pad(back @ turn / s[:kept], padding)
    return Mixing(np.pad(s[:kept], padding[1]), along, across, float((s[kept:] ** 2).sum()))


def extended(
    across: Sequence[Array],
    s: Array,
    back: Array,
    fresh: Whitening,
    count: int,
    overlap: Array | None = None,
    *,
    rough: bool = False,
) -> tuple[Mixing, Gain]:
    """The SVD within a projection and some new vectors N, and the energy that those have brought.

    `back` is Mᵀ N̄, `overlap` holds N's coordinates in the old vectors, and `fresh` orthonormalises the rest of N.
    """
    held, turn = len(s), fresh.mixing.conj()
    within = np.zeros((held, turn.shape[1]))
    if overlap is not None:
        within = -overlap @ fresh.mixing
    along = np.block([[np.eye(held), within], [np.zeros((len(turn), held)), fresh.mixing]])
    scaled = np.block(
        [[np.diag(s), s[:, None] * within.conj()], [np.zeros((turn.shape[1], held)), np.eye(len(turn.T))]]
    )
    if fresh.condition > _TURN_FIRST_ABOVE or back.dtype == turn.dtype:
        cross, own = _grams(across, back, turn)
    else:
        cross, own = _grams(across, back, None, rough)
        cross, own = cross @ turn, turn.conj().T @ own @ turn
    gram, width = np.block([[np.eye(held), cross], [cross.conj().T, own]]), across[0].shape[1]
    if s[0] > _STEEP * s[width // 2] or (overlap is not None and not rough):
        # Weak directions come from differences of strong ones, in which the vectors' own rounding shows.
        gram[:width, :width] = inner(across[0], across[0])
    mixing = best_mixing(gram, along, scaled, count, back.dtype)
    gained = float(np.trace(scaled[:, held:].conj().T @ gram @ scaled[:, held:]).real)
    terms = float(((np.sqrt(gram.diagonal().real) @ abs(scaled[:, held:])) ** 2).max(initial=0))
    mixing = mixing._replace(across=np.vstack([mixing.across[:held], turn @ mixing.across[held:]]))
    return mixing, Gain(gained, max(gained, terms))


def _grams(across: Sequence[Array], back: Array, turn: Array | None, rough: bool = False) -> tuple[Array, Array]:
    """The inner products of back @ turn with the blocks, and with itself."""

    if rough:
        return np.vstack([inner(block, back, rough=True) for block in across]), inner(back, back, rough=True)

    def part(rows: slice) -> Array:
        new = wide(back[rows]) if turn is None else back[rows] @ turn
        return np.vstack([*(wide(block[rows]).conj().T @ new for block in across), new.conj().T @ new])

    both, held = sum_of(part, row_blocks(back)), sum(block.shape[1] for block in across)
    return both[:held], both[held:]


def with_lost_directions(residuals: Array, s: Array, outside: float, rounding: Rounding) -> Array:
    """A value of 0 has no vector, whose residual could show what it misses. It may be all that is left outside."""
    return np.where(s[: len(residuals)] > 0, residuals, max(0.0, outside) + rounding.energy)


def probe_residuals(probe: Array | None, probed_along: Array, s: Array, across: Array) -> Array:
    """Without a probe, the vectors across span the whole space, and there is no residual."""
    if probe is None:
        return np.zeros(across.shape[1])
    sketch = inner(across, probe).T - probed_along * s[: across.shape[1]]
    return np.asarray((abs(sketch) ** 2).mean(axis=0))


def direction_cutoff(dtype: np.dtype[np.generic]) -> float:
    """A direction this much weaker than the vectors that it is found among would have a product of mostly noise."""
    return 3 * epsilon(dtype) ** 0.5
