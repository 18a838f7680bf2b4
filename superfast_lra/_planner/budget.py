"""How wide to work and how much to hold at once, so that a job stays within its memory."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, TypeVar

from storage_adapters._internal import Layout, Tiles, usable_cores

from .._sizes import readable
from .options import Options, working_type

PASS_PIECE_BYTES = 2**20  # stays in a core's cache between decoding and multiplying
_BASE_BYTES, _THREAD_BYTES = 12 * 10**6, 3 * 10**6  # small arrays, BLAS's buffers and the allocator's slack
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


def thread_count(options: Options) -> int:
    return options.threads or min(usable_cores(), _MOST_THREADS)


def sketch_width(rank: int) -> int:
    """The directions that a sketch keeps where memory allows."""
    return 2 * rank + 10


def memory_limit(options: Options) -> int:
    return options.memory or int(0.8 * available_memory())


@dataclass(frozen=True)
class Footprint:
    width: int  # of the bases worked with
    shared_bytes: int
    worker_bytes: int
    workers: int

    @property
    def memory(self) -> int:
        return self.shared_bytes + self.workers * self.worker_bytes


@dataclass(frozen=True)
class PassShape(Footprint):
    """A pass walks down `side` in bands of lines. A band that is not held is read twice."""

    side: int
    band_lines: int
    holds: bool


@dataclass(frozen=True)
class SampleShape(Footprint):
    """Strips are read in batches, and each batch in pieces."""

    piece_entries: int


Shape = TypeVar("Shape", bound=Footprint)


class Budget:
    """Shapes do not depend on the number of threads, which is fitted last; so neither does the answer."""

    def __init__(
        self, tiles: Tiles, options: Options, reserved: int = 0, limit: int | None = None, dtype: Any = None
    ) -> None:
        self.layout, self.options, self.opening_bytes = tiles.layout, options, tiles.opening.bytes
        self.limit = limit or memory_limit(options)
        self.threads = thread_count(options)
        dtype, (m, n) = dtype or working_type(tiles.dtype, tiles.layout), tiles.layout.shape
        self.itemsize = dtype.itemsize
        self._density = 1.0 if self.layout.nonzeros is None else 3 * max(self.layout.nonzeros, 1) / (m * n)
        self._copies = 2 + (tiles.dtype != dtype or options.standardises or options.weights is not None)
        vectors = 40 * (m + n) + 120 * n * (options.standardises or options.missing != "refuse")
        self._fixed = _BASE_BYTES + reserved + vectors + 8 * 10**6 * (self.layout.nonzeros is not None)

    def pass_shape(self, rank: int, *, exact: bool = False, side: int | None = None) -> PassShape:
        """The best shape that fits, or else the smallest. `exact` asks for the full width."""
        return self._choose(list(self._pass_shapes(rank, exact, side)))

    def sample_shape(self, rank: int, sides: tuple[int, ...], lines: float, whole_lines: bool = False) -> SampleShape:
        """`lines` is the most that a side may come to hold."""
        widths = (sketch_width(rank), 7 * rank // 4 + 8, 3 * rank // 2 + 5)
        options = [(width, entries) for width in widths for entries in (2**21, 2**19, 2**17)]
        if self.layout.nonzeros is not None:  # pieces are as large as their non-zeros
            options = [(width, max(entries, int(entries / self._density))) for width, entries in options]
        return self._choose([self._sample_shape(*option, rank, sides, lines, whole_lines) for option in options])

    def grown_sample(self, shape: SampleShape, rank: int, sides: tuple[int, ...], lines: int) -> SampleShape:
        return replace(
            self._sample_shape(shape.width, shape.piece_entries, rank, sides, lines, False), workers=shape.workers
        )

    def require(self, shape: Shape, rank: int) -> Shape:
        if shape.memory > self.limit:
            m, n = self.layout.shape
            raise ValueError(
                f"rank {rank} of this {m} x {n} matrix ({self.layout.description}) "
                f"needs {readable(1.005 * shape.memory)} of memory, but the limit is {readable(self.limit)}; "
                "raise memory, lower the rank, or use smaller chunks"
            )
        return shape

    def _choose(self, shapes: list[Shape]) -> Shape:
        for shape in shapes:
            workers = (self.limit - shape.shared_bytes) // shape.worker_bytes
            if workers >= shape.workers:
                return replace(shape, workers=min(workers, self.threads))
        singles = [replace(shape, workers=1) for shape in shapes]
        return next((s for s in singles if s.memory <= self.limit), min(singles, key=lambda s: s.memory))

    def _held(self, entries: float) -> int:
        return int(entries * self._density * self.itemsize)

    def _pass_shapes(self, rank: int, exact: bool, only: int | None) -> Iterator[PassShape]:
        layout, short = self.layout, min(self.layout.shape)
        widths = (
            [short]
            if exact
            else [short if short <= 3 * rank + 30 else _whole_vectors(2 * rank + 12), min(short, 3 * rank // 2 + 8)]
        )
        sides = _sides_by_merit(layout, widths[0]) if only is None else [only]
        for holds, workers in ((True, 2), (True, 1), (False, 1)):
            for width in widths:
                for side in sides:
                    along, across = layout.axis(side), layout.axis(1 - side)
                    # Each band costs a sweep over the basis, so it should weigh several times as much.
                    line_bytes = max(1, self._held(across.length))
                    ample = max(4 * width * across.length * self.itemsize, 4 * PASS_PIECE_BYTES) // line_bytes
                    for lines in (ample, ample // 4, ample // 16):
                        lines = min(along.length, max(1, lines // along.widest) * along.widest)
                        yield self._pass_shape(rank, width, side, lines, holds, workers)

    def _pass_shape(self, rank: int, width: int, side: int, lines: int, holds: bool, workers: int) -> PassShape:
        along, across = self.layout.axis(side), self.layout.axis(1 - side)
        basis = width * across.length * self.itemsize
        factors = rank * sum(self.layout.shape) * self.itemsize * (3 if self.options.missing == "impute" else 2)
        shared = self._fixed + width * along.length * self.itemsize + 3 * basis + factors + 100 * width**2
        band = self._held(lines * across.length)
        whole_band = (side == 1 and self.options.standardises and holds) or not has_tiles(self.layout, side)
        piece = band if whole_band else self._held(lines * piece_span(self.layout, side, lines, width, self.itemsize))
        worker = (
            _THREAD_BYTES
            + self.layout.buffer_bytes
            + band * (holds and not whole_band)
            + self._copies * piece
            + 2 * basis
        )
        return PassShape(width, shared, worker + 3 * lines * width * self.itemsize, workers, side, lines, holds)

    def _sample_shape(
        self, width: int, entries: int, rank: int, sides: tuple[int, ...], lines: float, whole_lines: bool
    ) -> SampleShape:
        lengths = [self.layout.axis(1 - side).length for side in sides]
        # Each side keeps two halves. A new batch and its joint basis come on top, and for centring a copy.
        bases = (
            (2 * sum(lengths) + (4 + 2 * (self.options.center and len(sides) == 2)) * max(lengths))
            * width
            * self.itemsize
        )
        shared = self._fixed + bases + rank * sum(lengths) * self.itemsize
        worker = 0
        for side in sides:
            along, across = self.layout.axis(side), self.layout.axis(1 - side)
            height = min(batch_lines(self.layout, side, width, entries, whole_lines), math.ceil(lines))
            span = across.length if whole_lines else min(across.length, max(across.widest, entries // height))
            shared += 16 * height * width * -(-across.length // span)
            shared += int(min(lines, along.length) * width * (8 + self.itemsize // 16 * 8) * 10)
            piece = self._copies * self._held(height * span) + 4 * (height + span) * width * self.itemsize
            worker = max(worker, _THREAD_BYTES + self.layout.buffer_bytes + piece)
        return SampleShape(width, shared, worker, 2, entries)


def batch_lines(layout: Layout, side: int, width: int, entries: int, whole_lines: bool) -> int:
    """The most lines that are compressed together."""
    along, across = layout.axis(side), layout.axis(1 - side)
    unsplittable = across.length if whole_lines else across.widest
    wanted = max(entries // across.length, min(max(512, 4 * width), entries // unsplittable), width)
    return min(along.length, max(along.widest, wanted))


def _whole_vectors(width: int) -> int:
    """BLAS takes as long for 33 columns as for 48."""
    return -(-width // 16) * 16


def piece_span(layout: Layout, side: int, lines: int, width: int, itemsize: int) -> int:
    """The lines across in one piece of a band: few enough to stay in cache, and enough to outweigh adding to Y."""
    across = layout.axis(1 - side)
    wanted = max(PASS_PIECE_BYTES // (itemsize * lines), 6 * width, across.widest)
    return min(wanted, across.length) if has_tiles(layout, side) else across.length


def has_tiles(layout: Layout, side: int) -> bool:
    """Whether a band is best read as separate pieces: it is several chunks, and not one run of a file or of memory."""
    across = layout.axis(1 - side)
    return across.count > 1 and across.widest > 1 and layout.row_overhead == layout.column_overhead


def _sides_by_merit(layout: Layout, width: int) -> list[int]:
    """Sides along which a band fetches nothing twice, with the one that has less to hold first."""

    def burden(side: int) -> float:
        along, across = layout.axis(side), layout.axis(1 - side)
        return max(along.widest, 4 * width) * across.length * (1 + 0.25 * side)

    if layout.row_overhead != layout.column_overhead and min(layout.rows.count, layout.columns.count) > 1:
        return [int(layout.row_overhead > layout.column_overhead)]
    return sorted((0, 1), key=burden)
