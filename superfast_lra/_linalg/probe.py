"""Random signs that sketch the rows of a matrix. Those of any run of rows can be made again without the others."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from storage_adapters._internal import Array

from .tall import row_blocks, wide

PROBES = 16


def signs(seed: int, rows: slice) -> Array:
    """A row of `PROBES` signs for each of these rows."""
    words = np.random.PCG64([seed, PROBES]).advance(int(rows.start)).random_raw(rows.stop - rows.start)
    bits = np.unpackbits(words.astype("<u2").view("u1")).reshape(-1, PROBES)
    return np.asarray(2 * bits.astype("f4") - 1)


def probed(seed: int, x: Array) -> Array:
    """The transposed signs times x, in double precision."""
    parts: Sequence[Array] = [signs(seed, rows).T @ wide(x[rows]) for rows in row_blocks(x)]
    return np.asarray(sum(parts))
