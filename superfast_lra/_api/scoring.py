"""The pass that finds scores, and its ways into memory, a working file and a Zarr array."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from storage_adapters._internal import Array, FileArray, Long, ScratchFile, bands_along, lazily

from .._bucket.path import Place
from .._execution.budget import Budget
from .._execution.products import ProductShape, band_sizes, delivered_products, product_bands
from .._execution.sweeper import Sweeper
from .._matrix.statistics import MatrixStatistics, Observations
from .._places import on_this_machine
from .._results.factorization import Factorization
from .._results.score_store import ChunkWriter, ScoreStore, Written, new_scores
from .._warnings import warn_of_absent_chunks
from .reuse import refuse_lacking_columns
from .sources import Source

CHUNK_ENTRIES = 2**18
_FEWEST_CHUNK_ENTRIES = 2**13
_TASK_VALUES = 2**26  # of the source, for one chunk of scores
_CHUNKS_OF_A_LOOSE_TASK = 4  # one whose ends fall within chunks; the driver writes those
_COPIES = 4  # of a task's scores, while they are joined, finished and compressed


@dataclass(frozen=True, eq=False)
class Scoring:
    """The scores are M, as it is `known`, times the `basis` and any `rotation`."""

    result: Factorization
    source: Source
    sweeper: Sweeper
    shape: ProductShape
    known: MatrixStatistics
    basis: Long
    rotation: Array | None

    @property
    def size(self) -> tuple[int, int]:
        return self.sweeper.layout.rows.length, self.result.rank

    def bands(self) -> Iterator[tuple[slice, Array]]:
        """In storage order."""
        for lines, values, seen in product_bands(self.sweeper, self.known, "scores", self.basis, self.shape):
            yield lines, _finished(values, seen.gaps.live[0].at(lines), self.rotation, self.known.factor)
        self.check(seen)

    def check(self, seen: MatrixStatistics) -> None:
        refuse_lacking_columns(self.result, self.source, seen)
        warn_of_absent_chunks(self.source.access)

    def in_memory(self, dtype: Any) -> Array:
        scores, rows = np.empty(self.size, dtype), self.sweeper.layout.rows
        for lines, values in self.bands():
            scores[lines if rows.order is None else rows.identify(lines)] = values
        return scores

    def on_disk(self, dtype: Any, folder: Path | None) -> Long:
        scores = FileArray.zeros(self.size, dtype, ScratchFile(folder))
        for lines, values in self.bands():
            scores[lines] = values
        return self.sweeper.layout.rows.restore(lazily(scores))


def _finished(values: Array, is_live: Array, rotation: Array | None, factor: float) -> Array:
    values = (values if rotation is None else values @ rotation) / factor
    values[~is_live] = np.nan
    return values


def store_scores(scoring: Scoring, budget: Budget, out: Place, overwrite: bool) -> None:
    """Each task writes its own, wherever its rows are a run of the output that is long enough for a chunk."""
    length, dtype = scoring.size[0], budget.dtype
    height, count, shape = _tasks_that_write(scoring, budget)
    with new_scores(out, overwrite, scoring.size, dtype, min(height, length)) as store:
        if count:
            _write_from_tasks(replace(scoring, shape=shape), store, count, dtype)
        elif budget.layout.rows.order is None:
            for lines, values in scoring.bands():
                store.add(lines.start, values.astype(dtype, copy=False))
        else:  # each band would touch chunks all over it
            local = on_this_machine(out)
            ordered = scoring.on_disk(dtype, local and local.parent)
            for lines in bands_along(ordered, height):
                store.add(lines.start, ordered[lines])


def _tasks_that_write(scoring: Scoring, budget: Budget) -> tuple[int, int, ProductShape]:
    """The rows of a chunk, the bands of a task, and its shape. There are no bands if the driver has to write."""
    (length, rank), layout, shape = scoring.size, budget.layout, scoring.shape
    usual, sizes = max(1, CHUNK_ENTRIES // rank), band_sizes(budget.source, shape)
    height = min(usual, int(_TASK_VALUES / (layout.columns.length * layout.density)))
    if not sizes or layout.rows.order is not None or height * rank < min(_FEWEST_CHUNK_ENTRIES, usual * rank):
        return usual, 0, shape
    band = max(sizes)
    count = max(1, height // band)
    if band <= _CHUNKS_OF_A_LOOSE_TASK * usual:
        height = count * band
    if len(sizes) > 1:
        count *= _CHUNKS_OF_A_LOOSE_TASK
    held = _COPIES * count * band * max(rank, shape.width) * max(8, budget.itemsize)
    threads = budget.workers_elsewhere.threads if budget.workers_elsewhere else budget.threads
    own = budget.choose([replace(shape, worker_bytes=shape.worker_bytes + held, workers=min(2, shape.workers))])
    if not budget.fits(own) or own.workers < min(2, shape.workers) or length < threads * count * band:
        return usual, 0, shape
    return height, count, own


def _write_from_tasks(scoring: Scoring, store: ScoreStore, count: int, dtype: Any) -> None:
    deliver, known = partial(_written, store.writer, scoring.rotation, scoring.known.factor, dtype), scoring.known
    for progress in delivered_products(scoring.sweeper, known, "scores", scoring.basis, scoring.shape, count, deliver):
        store.take(progress.value)
    scoring.check(progress.statistics)


def _written(
    writer: ChunkWriter, rotation: Array | None, factor: float, dtype: Any, found: tuple[int, Array], seen: Observations
) -> Written:
    top, values = found
    is_live = np.zeros(len(values), bool)
    for (rows, _), live in seen.sightings:
        assert isinstance(rows, slice)
        is_live[rows.start - top : rows.stop - top] |= True if live is None else live[0]
    return writer.write(top, _finished(values, is_live, rotation, factor).astype(dtype, copy=False))
