"""Small files in batches. One at a time, threads spend longer passing Python's lock around than reading."""

from __future__ import annotations

import os
from collections.abc import Sequence

import numpy as np

from .._core.index import Array
from .._core.native import Loops

LOOPS = Loops("storage_adapters._transport._loops")
SMALL_BYTES, BATCH = 2**14, 32


def read_files(paths: Sequence[str], typical: int, latest: int) -> list[Array | None]:
    """None for a file that is absent, unreadable, well above the `typical` size, or changed after `latest`."""
    room, names = (typical * 9 // 8 + 1024) // 64 * 64, os.fsencode("\0".join(paths) + "\0")
    out, sizes = np.empty((len(paths), room), "u1"), np.full(len(paths), -1, np.int64)
    if names.count(0) == len(paths):
        LOOPS(
            "read_files", np.frombuffer(names, "u1"), len(paths), latest, room, out, sizes, np.empty(len(paths), "i4")
        )
    return [None if size < 0 else data[:size] for data, size in zip(out, sizes.tolist(), strict=True)]
