"""M times a thin matrix, out of core, with nothing held but the product."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from storage_adapters._internal import Array, Rectangle

from .._planner.budget import PASS_PIECE_BYTES, thread_count
from .job import Job
from .view import Notes, View

_PIECES_PER_TASK = 16


def _multiply_pieces(view: View, shared: tuple[int, Array], pieces: list[Rectangle], notes: Notes) -> Array:
    side, thin = shared
    blocks = view.blocks(pieces, notes, side)
    return np.asarray(sum(block.times(thin[across]) for (_, across), block in zip(pieces, blocks, strict=True)))


def product_bands(job: Job, name: str, thin: Array, side: int = 0) -> Iterator[tuple[slice, Array]]:
    """The rows of M thin (or of Mᵀ thin, for side 1), a band at a time, in storage order."""
    pieces = job.tiles.pieces(job.axes[0].whole, job.axes[1].whole, 4 * PASS_PIECE_BYTES // job.dtype.itemsize)
    oriented = sorted(((b, a) if side else (a, b) for a, b in pieces), key=lambda piece: piece[0].start)  # type: ignore[union-attr]
    bands = (list(group) for _, group in itertools.groupby(oriented, lambda piece: piece[0]))
    tasks = [band[i : i + _PIECES_PER_TASK] for band in bands for i in range(0, len(band), _PIECES_PER_TASK)]
    job.state.unit = 0  # nothing is squared
    results = job.sweep(
        name,
        _multiply_pieces,
        replace(job.view(), scanning=True),
        (side, thin),
        tasks,
        thread_count(job.options),
    )
    for band, parts in itertools.groupby(zip(tasks, results, strict=True), lambda item: item[0][0][0]):
        assert isinstance(band, slice)
        yield band, np.asarray(sum(done.value for _, done in parts))


def multiply(job: Job, name: str, thin: Array, side: int = 0) -> Array:
    """The whole product, with `thin` and the result in the matrix's own order."""
    bands = product_bands(job, name, job.axes[1 - side].arrange(thin), side)
    return job.axes[side].restore(np.concatenate([rows for _, rows in bands]))
