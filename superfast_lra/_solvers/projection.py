"""What every pass leaves: M projected on some orthonormal vectors, in the form of an SVD."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from storage_adapters._internal import Array, Long, LongArray, columns_of

from .._evidence.ritz import Ritz
from .._linalg.tall import add_product, copied, inner, orthonormalised, transform
from .._linalg.whitening import symmetric_svd

_RESIDUAL_GROWTH = 4  # an eigenvalue's square misses up to this many times what a singular value's does


def spare_count(rank: int) -> int:
    """The directions beyond the rank that a result keeps, so that rows can be appended."""
    return min(max(rank, 10), 20)


def ample_width(rank: int, short_side: int) -> int:
    """The directions with which an iteration does best."""
    if short_side <= 3 * rank + 30:
        return short_side
    return whole_vectors(2 * rank + 12)


def whole_vectors(width: int) -> int:
    """BLAS takes as long for 33 columns as for 48."""
    return -(-width // 16) * 16


@dataclass(frozen=True, eq=False)
class Projection:
    """From a pass down `side`: the blocks, or for side 1 their transposes, ≈ along diag(s) acrossᵀ.

    Both factors are in blocks of equal width, the leading one first; columns whose s is 0 may be 0. A solver that
    finds only the factor across has no blocks `along`. `probe` is Mᵀ times random signs. With `can_extend`, Mᵀ times
    the conjugate of `along` is across diag(s) to rounding, so that a further pass can build on it.
    With `is_orthonormal`, the factors are so to the last digits, and are used as they are. `explored` is what
    an iteration without `along` keeps for its next pass.
    """

    side: int
    along: tuple[Any, ...]  # arrays; only the pass for the other factor may leave one on disk
    across: tuple[Array, ...]
    ritz: Ritz
    probe: Array | None = None
    can_extend: bool = False
    is_orthonormal: bool = False
    explored: tuple[Array, ...] = ()

    @property
    def leading(self) -> list[Long]:
        """The first block of each factor that is there."""
        return [*self.along[:1], self.across[0]]

    @property
    def left_and_right(self) -> tuple[Long | None, Long | None]:
        """The same blocks."""
        return self._by_side(next(iter(self.along), None), self.across[0])

    def _by_side(self, along: Long | None, across: Long | None) -> tuple[Long | None, Long | None]:
        """As the left and the right one."""
        if self.side == 0:
            return along, across
        return across, along

    def factors(self, count: int, *, is_last_use: bool = False) -> tuple[Long | None, Long | None]:
        """The left and the right one, of `count` orthonormal columns each. At its last use, U is not copied."""
        along = None
        if self.along:
            along = self._first(self.along[0], count, is_last_use and self.side == 0)
        return self._by_side(along, self._first(self.across[0], count, False))

    def _first(self, block: Long, count: int, in_place: bool) -> Long:
        if isinstance(block, LongArray):
            return columns_of(block, slice(count))
        if self.is_orthonormal:
            return np.ascontiguousarray(block[:, :count])
        return orthonormalised(block[:, :count] if in_place else copied(block[:, :count]))

    def symmetrised(self) -> Projection:
        """Of a real symmetric M: its projection on the leading vectors along the pass, from both sides."""
        ritz, along = self.ritz, self.along[0]
        width = along.shape[1]
        product = self.across[0] * ritz.s[:width].astype(along.dtype)
        core = inner(along, product)
        left, s, right = symmetric_svd(core)
        add_product(product, along, -core)
        outside = inner(product, product)
        residuals = np.maximum(np.einsum("ij,ij->j", left, outside @ left), 0)
        ritz = replace(
            ritz,
            s=s,
            outside=ritz.squared_error(width) + float(outside.trace()),
            residuals=_RESIDUAL_GROWTH * residuals,
            rounding=replace(ritz.rounding, values=ritz.rounding.values[:width]),
        )
        return Projection(self.side, (transform(along, left),), (transform(along, right),), ritz)
