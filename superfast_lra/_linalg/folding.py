"""A product too long to keep, folded into a few rows that have the same inner products."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from storage_adapters._internal import Array, Long

from .probe import PROBES, probed, signs
from .tall import epsilon, wide


class Rows(NamedTuple):
    """The rows of a product, or their stand-ins. `live` is a column of 1 at those that have values.

    `probed` gives the transposed random signs times anything that is made of these rows.
    """

    product: Array
    live: Array
    probed: Callable[[Array], Array]


def folded(bands: Sequence[tuple[slice, Array]], seed: int) -> Array:
    """A triangle R with Rᴴ R = Xᴴ X, where X holds the bands, then a column of ones, then their random signs."""
    parts = (np.hstack([wide(rows), np.ones((len(rows), 1)), signs(seed, lines)]) for lines, rows in bands)
    if epsilon(bands[0][1].dtype) < 1e-10:
        return joined(*map(joined, parts))
    gram = sum(part.conj().T @ part for part in parts)  # it has the digits to spare, and is several times faster
    norms = np.sqrt(np.diagonal(gram).real)
    inverse = np.divide(1, norms, out=np.zeros(len(norms)), where=norms > 0)
    squares, directions = np.linalg.eigh(np.nan_to_num(gram * inverse * inverse[:, None]))
    return joined((directions * np.sqrt(np.maximum(squares, 0))).conj().T * norms)


def joined(*parts: Array) -> Array:
    """The triangle of a QR factorization of these, one below the other."""
    width = parts[0].shape[1]
    triangle = np.asarray(np.linalg.qr(np.vstack(parts), "r"))
    return np.pad(triangle, ((0, width - len(triangle)), (0, 0)))


def whole_rows(product: Array, live: Long, seed: int) -> Rows:
    return Rows(product, np.asarray(live)[:, None], partial(probed, seed))


def stand_ins(triangle: Array, live: Long, count: int, seed: int, dtype: np.dtype[np.generic]) -> Rows:
    """`count` of the rows are `live`. The product is 0 at the others, so only the last of the stand-ins differs."""
    width = len(triangle) - 1 - PROBES
    product, ones, own_signs = np.split(triangle[: width + 1].copy(), [width, width + 1], axis=1)
    if count < len(live):
        rest = np.sqrt(max(0.0, abs(ones[-1, 0]) ** 2 - (len(live) - count)))
        unexplained = probed(seed, live)[:, 0] - own_signs[:-1].conj().T @ ones[:-1, 0]
        ones[-1], own_signs[-1] = rest, unexplained.conj() / rest if rest > 1e-4 else 0
    return Rows(product.astype(dtype), ones.astype(dtype), partial(np.matmul, own_signs.conj().T))
