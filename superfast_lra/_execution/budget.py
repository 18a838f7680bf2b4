"""The memory that a call may use, and what a sweep takes of it whatever its kernel."""

from __future__ import annotations

import math
import os
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Protocol, TypeVar

import numpy as np

from storage_adapters._internal import CountedSource, Layout, usable_cores

from .._matrix.recipe import Recipe, working_type
from .._sizes import readable
from .costs import dense_seconds, sparse_seconds

_BASE_BYTES, _THREAD_BYTES = 12 * 10**6, 3 * 10**6  # small arrays, BLAS's buffers and the allocator's slack
_NAME_BYTES, _NUMBER_BYTES = 120, 16  # for each label
_MOST_THREADS = 16  # Python's lock leaves little for more


def available_memory() -> int:
    limits = []
    with suppress(OSError, ValueError, StopIteration), open("/proc/meminfo") as file:
        limits.append(1024 * int(next(line for line in file if line.startswith("MemAvailable")).split()[1]))
    with suppress(OSError, ValueError), open("/sys/fs/cgroup/memory.max") as file:
        limits.append(int(file.read()))
    with suppress(OSError, ValueError, AttributeError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    return min(limits, default=8 * 10**9)


def thread_count(threads: int | None = None) -> int:
    return threads or min(usable_cores(), _MOST_THREADS)


def memory_limit(memory: int | None = None) -> int:
    return memory or int(0.8 * available_memory())


class NeedsMemory(Protocol):
    @property
    def memory(self) -> int: ...


@dataclass(frozen=True)
class Footprint:
    width: int  # of the bases worked with
    shared_bytes: int
    worker_bytes: int
    workers: int

    @property
    def memory(self) -> int:
        return self.shared_bytes + self.workers * self.worker_bytes


Shape = TypeVar("Shape", bound=Footprint)


@dataclass(frozen=True)
class Budget:
    """`reserved` bytes of the `limit` are spoken for, by a loaded store for one."""

    source: CountedSource
    recipe: Recipe
    limit: int
    threads: int
    dtype: np.dtype[Any]
    reserved: int = 0

    @classmethod
    def of(cls, source: CountedSource, recipe: Recipe, memory: int | None = None, threads: int | None = None) -> Budget:
        return cls(
            source, recipe, memory_limit(memory), thread_count(threads), working_type(source.dtype, source.layout)
        )

    @property
    def layout(self) -> Layout:
        return self.source.layout

    @property
    def itemsize(self) -> int:
        return self.dtype.itemsize

    @property
    def density(self) -> float:
        """The size of a block, against that of a dense one."""
        (m, n), nonzeros = self.layout.shape, self.layout.nonzeros
        return 1.0 if nonzeros is None else 3 * max(nonzeros, 1) / (m * n)

    @property
    def copies(self) -> int:
        """Of a block, while it is being made."""
        recipe = self.recipe
        is_altered = self.source.dtype != self.dtype or recipe.standardises or recipe.weights is not None
        return 3 if is_altered else 2

    @property
    def fixed_bytes(self) -> int:
        (m, n), recipe = self.layout.shape, self.recipe
        moments = 120 * n if recipe.standardises or recipe.fills_gaps else 0
        sparse_library = 0 if self.layout.nonzeros is None else 8 * 10**6
        return _BASE_BYTES + self.reserved + 40 * (m + n) + moments + sparse_library + self._label_bytes()

    def _label_bytes(self) -> int:
        origin = self.source.origin
        are_names = not origin.columns.names and self.layout.medium != "memory"
        count = sum((origin.rows, origin.columns)[side].shape[axis] for side, axis in origin.unread)
        return count * (_NAME_BYTES if are_names else _NUMBER_BYTES)

    @property
    def thread_bytes(self) -> int:
        return _THREAD_BYTES + self.layout.buffer_bytes

    def block_bytes(self, entries: float) -> int:
        return int(entries * self.density * self.itemsize)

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
        shapes = []
        for shape in candidates:
            shapes.append(shape)
            workers = (self.limit - shape.shared_bytes) // shape.worker_bytes
            if workers >= shape.workers:
                return replace(shape, workers=min(workers, self.threads))
        singles = [replace(shape, workers=1) for shape in shapes]
        return next((s for s in singles if self.fits(s)), min(singles, key=lambda s: s.memory))

    def fits(self, shape: NeedsMemory) -> bool:
        return shape.memory <= self.limit

    def shortage(
        self, what: str, memory: int, remedy: str = "raise memory, lower the rank, or use smaller chunks"
    ) -> str:
        m, n = self.layout.shape
        return (
            f"{what} of this {m} x {n} matrix ({self.layout.description}) needs {readable(1.005 * memory)} of memory, "
            f"but the limit is {readable(self.limit)}; {remedy}"
        )
