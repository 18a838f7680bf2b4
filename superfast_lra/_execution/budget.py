"""The memory that a call may use, and what a sweep takes of it whatever its kernel."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from storage_adapters._internal import MOST_HELD_BYTES, CountedSource, Layout, usable_cores

from .._matrix.recipe import Recipe, working_type
from .allocator import MOST_KEPT_BYTES
from .costs import dense_seconds, sparse_seconds
from .machine import available_memory
from .shortage import ShortageError

_BASE_BYTES, _THREAD_BYTES = 12 * 10**6, 3 * 10**6  # small arrays, BLAS's buffers and the allocator's slack
_NAME_BYTES, _NUMBER_BYTES = 120, 16  # for each label
_LINE_BYTES, _MOMENT_BYTES, _WEIGHT_BYTES, _FILLING_BYTES = 40, 48, 40, 136
_HELD_COLUMNS = MOST_HELD_BYTES // 8
_SPARSE_LIBRARY_BYTES = 8 * 10**6
WRITING_BYTES = 48 * 10**6  # for turning a factor on disk into a saved result or a file of scores
_MEMORY_FOR_A_THREAD = 16 * 10**6  # at least; even an idle one keeps some of what it has freed
_AMPLE_REPLY_BYTES = 2**27
_THREADS_FOR_A_SPARE = 4  # room for a result that waits for a slower task, so that its thread can go on
_DEFAULT_SHARE = 0.8  # of the free memory
MODEST_MEMORY = 10**9  # more is taken only where it saves reading, or for more threads


def thread_count(threads: int | None = None) -> int:
    return threads or usable_cores()


def memory_limit(memory: int | None = None) -> int:
    return memory or int(_DEFAULT_SHARE * available_memory())


def label_bytes(source: CountedSource, side: int) -> int:
    """What the labels of a side would take in memory."""
    origin = source.origin
    are_names = not origin.columns.names and source.layout.medium != "memory"
    count = sum((origin.rows, origin.columns)[side].shape[axis] for own, axis in origin.unread if own == side)
    return count * (_NAME_BYTES if are_names else _NUMBER_BYTES)


class ClusterSize(NamedTuple):
    """The threads of all workers, and the memory that the poorest of them may use."""

    threads: int
    thread_memory: int


class NeedsMemory(Protocol):
    @property
    def memory(self) -> int: ...


@dataclass(frozen=True)
class Footprint:
    width: int  # of the bases worked with
    shared_bytes: int
    worker_bytes: int
    workers: int
    task_bytes: int = field(default=0, kw_only=True)  # on a cluster: what a task takes of a worker's memory

    @property
    def memory(self) -> int:
        return self.shared_bytes + self.workers * self.worker_bytes

    @property
    def further_reply_bytes(self) -> float:
        """On a cluster: the room for what comes back along with one task's result. It is copied as it arrives."""
        return (self.workers - 1) * self.worker_bytes / 2


Shape = TypeVar("Shape", bound=Footprint)


@dataclass(frozen=True)
class Budget:
    """`reserved` bytes of the `limit` are spoken for, by a loaded store for one.

    Tasks that run on a `cluster` take its memory, and only their results count against the limit.
    """

    source: CountedSource
    recipe: Recipe
    limit: int
    threads: int
    dtype: np.dtype[Any]
    reserved: int = 0
    cluster: ClusterSize | None = None
    is_capped: bool = True

    @classmethod
    def of(cls, source: CountedSource, recipe: Recipe, memory: int | None = None, threads: int | None = None) -> Budget:
        limit = memory_limit(memory)
        count = min(thread_count(threads), max(2, limit // _MEMORY_FOR_A_THREAD))
        return cls(
            source, recipe, limit, count, working_type(source.dtype, source.layout), is_capped=memory is not None
        )

    @property
    def layout(self) -> Layout:
        return self.source.layout

    @property
    def has_slack(self) -> bool:
        """Whether what the default limit leaves free will do for the memory that each thread may keep."""
        return not self.is_capped and (self.threads + 1) * MOST_KEPT_BYTES <= self.limit * (1 / _DEFAULT_SHARE - 1)

    @property
    def workers_elsewhere(self) -> ClusterSize | None:
        return None if self.layout.medium == "memory" else self.cluster

    @property
    def itemsize(self) -> int:
        return self.dtype.itemsize

    @cached_property
    def copies(self) -> int:
        """Of a block, while it is being made."""
        recipe = self.recipe
        is_altered = self.source.dtype != self.dtype or recipe.standardises or recipe.weights is not None
        return 3 if is_altered else 2

    @cached_property
    def fixed_bytes(self) -> int:
        """Nothing here grows with the long side, but for weights, which the user has given one by one."""
        m, n = self.layout.shape
        columns = min(n, _HELD_COLUMNS) * self._bytes_by_column + n * _WEIGHT_BYTES * (self.recipe.weights is not None)
        sparse = 0 if self.layout.nonzeros is None else _SPARSE_LIBRARY_BYTES + min(8 * (m + n), MOST_HELD_BYTES)
        own = _BASE_BYTES + self.reserved + _LINE_BYTES * min(m, n)
        return own + columns + sparse + self.layout.held_bytes() + self._label_bytes()

    @property
    def _bytes_by_column(self) -> int:
        recipe = self.recipe
        return max(_MOMENT_BYTES * (recipe.standardises + recipe.scale), _FILLING_BYTES * recipe.fills_gaps)

    @property
    def further_column_bytes(self) -> int:
        """For the moments of very many columns, where work in bands of rows has to hold them all."""
        return max(0, self.layout.columns.length - _HELD_COLUMNS) * self._bytes_by_column

    @property
    def long_side_bytes(self) -> int:
        """For the vectors that go with a factor of the long side, where that is worked on in memory."""
        return _LINE_BYTES * max(self.layout.shape)

    def _label_bytes(self) -> int:
        return sum(min(label_bytes(self.source, side), 3 * MOST_HELD_BYTES) for side in (0, 1))

    @property
    def thread_bytes(self) -> int:
        return _THREAD_BYTES + self.layout.buffer_bytes

    def block_bytes(self, entries: float) -> int:
        return int(entries * self.layout.density * self.itemsize)

    def working_bytes(self, entries: float) -> int:
        """A block as it is stored, as it is worked on, and its residual or the block before it."""
        stored = self.source.dtype.itemsize / self.itemsize if self.layout.nonzeros is None else 1
        return int(self.block_bytes(entries) * (self.copies - 1 + (stored if self.copies > 2 else 1)))

    def product_seconds(self, width: int) -> float:
        """For M times a matrix of this width."""
        if self.layout.nonzeros is None:
            return dense_seconds(2 * width * math.prod(self.layout.shape), self.dtype)
        return sparse_seconds(2 * width * self.layout.nonzeros)

    def choose(self, candidates: Iterable[Shape]) -> Shape:
        """The first shape that fits, or else the smallest.

        The number of threads is fitted last, so the shape does not depend on it, and neither does the answer.
        """
        if cluster := self.workers_elsewhere:
            return self._choose_for(cluster, candidates)
        shapes = []
        for shape in candidates:
            shapes.append(shape)
            workers = (self.limit - shape.shared_bytes) // shape.worker_bytes
            if workers >= shape.workers:
                return replace(shape, workers=min(workers, self._most_workers))
        # What each would take on one thread, where any that fits is as good as another.
        return replace(min(shapes, key=lambda s: max(self.limit, s.shared_bytes + s.worker_bytes)), workers=1)

    @property
    def _most_workers(self) -> int:
        return self.threads + self.threads // _THREADS_FOR_A_SPARE

    def with_more_threads(self, shape: Shape) -> Shape:
        """For a shape that was chosen under a lower limit. They may take up to half of this one."""
        if self.workers_elsewhere:
            return shape
        workers = min(self._most_workers, (self.limit // 2 - shape.shared_bytes) // shape.worker_bytes)
        return replace(shape, workers=max(shape.workers, workers))

    def _choose_for(self, cluster: ClusterSize, candidates: Iterable[Shape]) -> Shape:
        """What comes back is no larger than a task's memory, nor than the arrays that it is added to.

        The shape's `workers` then count the results that may arrive at once.
        """
        shapes: list[tuple[int, int, int, Shape]] = []
        for shape in candidates:
            arriving = min(shape.worker_bytes, shape.shared_bytes - self.fixed_bytes + _THREAD_BYTES)
            here = replace(shape, worker_bytes=arriving, workers=1, task_bytes=shape.worker_bytes)
            if self.fits(here) and shape.worker_bytes <= cluster.thread_memory:
                room = min(self.limit - shape.shared_bytes, max(2 * arriving, _AMPLE_REPLY_BYTES))
                return replace(here, workers=room // arriving)
            shapes.append((max(here.memory, self.limit), shape.worker_bytes, len(shapes), here))
        return min(shapes)[-1]

    def fits(self, shape: NeedsMemory) -> bool:
        return shape.memory <= self.limit

    def shortage(
        self, what: str, memory: int, remedy: str = "raise memory, lower the rank, or use smaller chunks"
    ) -> ShortageError:
        m, n = self.layout.shape
        return ShortageError(f"{what} of this {m} x {n} matrix ({self.layout.description})", memory, self.limit, remedy)
