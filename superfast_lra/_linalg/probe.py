"""Random signs that sketch the rows of a matrix. Those of any run of rows can be made again without the others."""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import numpy as np

from storage_adapters._internal import Array, LazyList, Long

from .tall import wide
from .threads import sum_of

PROBES = 16
_PROBED_ROWS = 2**11
_SIGNS_OF_A_BYTE = 2 * np.unpackbits(np.arange(256, dtype="u1")[:, None], axis=1).astype("f4") - 1


class _Seeds(np.random.bit_generator.ISeedSequence):
    """It hashes the seed once. NumPy's does that for every generator, under Python's lock."""

    def __init__(self, seed: int) -> None:
        self._state = np.random.SeedSequence([seed, PROBES]).generate_state(4, np.uint64)

    def generate_state(self, n_words: int, dtype: Any = np.uint32) -> Array:
        return self._state.view(dtype)[:n_words]


_seeds: Any = lru_cache(8)(_Seeds)


def _signs_of(words: Array) -> Array:
    """From the lowest bits of each."""
    return _SIGNS_OF_A_BYTE.take(words.astype("<u2").view("u1"), axis=0).reshape(-1, PROBES)


def signs(seed: int, rows: slice) -> Array:
    """A row of `PROBES` signs for each of these rows."""
    return _signs_of(np.random.PCG64(_seeds(seed)).advance(int(rows.start)).random_raw(rows.stop - rows.start))


def probed(seed: int, x: Long) -> Array:
    """The transposed signs times x. Runs of rows are added up in double precision. A vector counts as one column."""

    def part(rows: slice) -> Array:
        return wide(np.dot(signs(seed, rows).T, x[rows].reshape(rows.stop - rows.start, -1)))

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
    return _signs_of(bits >> np.uint64(48))
