"""Random signs that sketch the rows of a matrix. Those of any run of rows can be made again without the others."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from storage_adapters._internal import Array, LazyList, Long

from .tall import wide
from .threads import sum_of

PROBES = 16
_PROBED_ROWS = 2**11


@lru_cache(8)
def _seeds(seed: int) -> np.random.SeedSequence:
    return np.random.SeedSequence([seed, PROBES])


def signs(seed: int, rows: slice) -> Array:
    """A row of `PROBES` signs for each of these rows."""
    words = np.random.PCG64(_seeds(seed)).advance(int(rows.start)).random_raw(rows.stop - rows.start)
    bits = np.unpackbits(words.astype("<u2").view("u1")).reshape(-1, PROBES)
    return np.asarray(2 * bits.astype("f4") - 1)


def probed(seed: int, x: Long) -> Array:
    """The transposed signs times x, in double precision. A vector counts as one column."""

    def part(rows: slice) -> Array:
        return np.asarray(np.dot(wide(signs(seed, rows)).T, wide(x[rows].reshape(rows.stop - rows.start, -1))))

    return sum_of(
        part, LazyList(lambda top: slice(top, min(top + _PROBED_ROWS, len(x))), range(0, len(x), _PROBED_ROWS))
    )


def signs_of_lines(seed: int, lines: Array) -> Array:
    """Other signs, for rows that need not be neighbours. They come from SplitMix64's mixing of each number."""
    bits = (lines.astype(np.uint64) + np.uint64(np.random.PCG64(seed).random_raw() >> 2)) * np.uint64(
        0x9E3779B97F4A7C15
    )
    bits = (bits ^ bits >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ bits >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return np.asarray(
        2 * np.unpackbits((bits >> np.uint64(48)).astype("<u2").view("u1")).reshape(-1, PROBES).astype("f4") - 1
    )
