"""What every pass leaves: M projected on some orthonormal vectors along the pass, in the form of an SVD."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from storage_adapters._internal import Array, CountedSource

from .._linalg.probe import probed
from .._linalg.tall import copied, epsilon, inner, orthonormalised, row_blocks, wide
from .._linalg.threads import each_small
from .._linalg.whitening import Whitening, gram_svd

SUM_ROUNDINGS = 16  # what a sum of squares may be off by, in roundings of itself
_STEEP = 20
_LEAST_OF_TERMS = 1e-6
_TURN_FIRST_ABOVE = 100  # a condition; its fourth power is lost in a Gram matrix that is taken before whitening


@dataclass(frozen=True, eq=False)
class Ritz:
    """Approximate singular values, and all that is known of their quality.

    They leave the energy `outside`, of `energy` in all, give or take `rounding`; `can_resolve` says whether another
    pass could lower that. `residuals` estimates ‖M v̄ − s u‖² of the leading ones. `noise` is the rounding error of
    each value. `dtype` sets the level below which the data holds nothing, and `arithmetic` is the type worked in.
    """

    s: Array
    energy: float
    outside: float
    rounding: float
    can_resolve: bool
    residuals: Array
    noise: Array
    dtype: np.dtype[np.generic]
    arithmetic: np.dtype[np.generic]

    def squared_error(self, rank: int) -> float:
        return self.outside + float((self.s[rank:] ** 2).sum())


@dataclass(frozen=True, eq=False)
class Projection:
    """M ≈ along diag(s) acrossᵀ, where Mᵀ times the conjugate of `along` is exactly across diag(s).

    Both factors are in blocks of equal width, the leading one first; columns whose s is 0 may be 0. `probe` is Mᵀ
    times random signs. Without `is_exact`, that product lacks a part that rounding hid, so nothing can be built on it.
    """

    along: tuple[Array, ...]
    across: tuple[Array, ...]
    ritz: Ritz
    probe: Array | None
    is_exact: bool = True

    def factors(self, count: int, side: int) -> tuple[Array, Array]:
        """The left and the right one."""
        along, across = (orthonormalised(copied(factor[0][:, :count])) for factor in (self.along, self.across))
        return (across, along) if side else (along, across)


class Mixing(NamedTuple):
    """New singular values, the coefficients of their vectors, and the energy that was cut off."""

    s: Array
    along: Array
    across: Array
    dropped: float


def best_mixing(back_gram: Array, along: Array, back: Array, count: int, dtype: np.dtype[np.generic]) -> Mixing:
    """The SVD within some orthonormal vectors, cut or padded to `count` components.

    The vectors are X @ along for some X. Their products with Mᵀ are W @ back, where W has the Gram matrix `back_gram`.
    """
    s, turn = gram_svd(back.conj().T @ back_gram @ back)
    # A value that is left over from the cancelling of large terms is not known from their Gram matrix.
    terms = np.sqrt(back_gram.diagonal().real) @ (abs(back) @ abs(turn))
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
) -> tuple[Mixing, float]:
    """The SVD within a projection and some new vectors N, and the energy that those have brought.

    `back` is Mᵀ N̄, `overlap` holds N's coordinates in the old vectors, and `fresh` orthonormalises the rest of N.
    """
    held, turn = len(s), fresh.mixing.conj()
    within = np.zeros((held, turn.shape[1])) if overlap is None else -overlap @ fresh.mixing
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
    if s[0] > _STEEP * s[width // 2]:
        # Weak directions come from differences of strong ones, in which the vectors' own rounding shows.
        gram[:width, :width] = inner(across[0], across[0])
    mixing = best_mixing(gram, along, scaled, count, back.dtype)
    gained = float(np.trace(scaled[:, held:].conj().T @ gram @ scaled[:, held:]).real)
    return mixing._replace(across=np.vstack([mixing.across[:held], turn @ mixing.across[held:]])), gained


def _grams(across: Sequence[Array], back: Array, turn: Array | None, rough: bool = False) -> tuple[Array, Array]:
    """The inner products of back @ turn with the blocks, and with itself."""

    if rough:
        return np.vstack([inner(block, back, rough=True) for block in across]), inner(back, back, rough=True)

    def part(rows: slice) -> Array:
        new = wide(back[rows]) if turn is None else back[rows] @ turn
        return np.vstack([*(wide(block[rows]).conj().T @ new for block in across), new.conj().T @ new])

    both, held = np.asarray(sum(each_small(part, row_blocks(back)))), sum(block.shape[1] for block in across)
    return both[:held], both[held:]


def probe_residuals(probe: Array | None, seed: int, along: Array, s: Array, across: Array) -> Array:
    """Without a probe, the vectors across span the whole space, and there is no residual."""
    if probe is None:
        return np.zeros(along.shape[1])
    sketch = inner(across, probe).T - probed(seed, along) * s[: along.shape[1]]
    return np.asarray((abs(sketch) ** 2).mean(axis=0))


def stated_type(source: CountedSource, dtype: np.dtype[np.generic]) -> np.dtype[np.generic]:
    """Data of single precision may be worked on in double, but has no digits beyond single to be found."""
    return source.dtype if source.dtype in ("f4", "c8") else dtype


def direction_cutoff(dtype: np.dtype[np.generic]) -> float:
    """A direction this much weaker than the vectors that it is found among would have a product of mostly noise."""
    return 3 * epsilon(dtype) ** 0.5


def product_noise(largest: float, condition: float, dtype: np.dtype[np.generic]) -> float:
    """The error that orthonormalising magnifies is spread over all directions, so a share of it moves a value."""
    return epsilon(dtype) * largest * condition / 8
