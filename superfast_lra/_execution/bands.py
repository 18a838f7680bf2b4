"""Cuts a pass into tasks, each a run of bands of whole lines, each band a row of pieces."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from storage_adapters._internal import Array, Layout, LazyList, Rectangle, size_of

from .._kernels.products import Band
from .budget import Footprint
from .tasks import Task

PIECE_BYTES = 2**20  # stays in a core's cache between decoding and multiplying
_PACKED_GAIN = 4
LONG_LINE = 2**16
_LEAST_TASK_ENTRIES, _TASK_ENTRIES = 2**20, 2**23
AMPLE_TASKS = 64  # the same on every machine, since the order of the sums follows from it
_TASK_NONZEROS = 128  # for each line across


@dataclass(frozen=True)
class PassShape(Footprint):
    """A pass walks down `side` in bands, cut into pieces `span` lines across. A band that is not held comes twice."""

    side: int
    band_lines: int
    span: int
    holds: bool

    @property
    def reads(self) -> int:
        """How many times over one pass reads the store."""
        if self.holds:
            return 1
        return 2


def bands_of(layout: Layout, shape: PassShape) -> Sequence[Band]:
    along, across = layout.axis(shape.side), layout.axis(1 - shape.side)
    spans = list(across.group(across.whole, shape.span))
    if is_cut := shape.span < across.length and can_cut(layout, shape.side) and shape.holds:
        spans = [slice(start, min(start + shape.span, across.length)) for start in range(0, across.length, shape.span)]
    runs = along.group(along.whole, shape.band_lines)

    def band(number: int) -> Band:
        lines = runs[number]
        assert isinstance(lines, slice)
        return Band(lines, [(lines, span) for span in spans], is_cut=is_cut)

    return LazyList(band, range(len(runs)))


def bands_per_task(layout: Layout, shape: PassShape, at_once: int | None = None) -> int:
    """Enough to outweigh a task's sums, while there are tasks for every thread among the bands that go `at_once`."""
    count = layout.axis(shape.side).length // shape.band_lines
    across, by_width = layout.axis(1 - shape.side).length, 4 * shape.width // shape.band_lines
    if layout.nonzeros is not None:
        by_size = _TASK_NONZEROS * across * count // max(1, layout.nonzeros)
        return max(1, min(max(by_size, by_width), count // 8))
    by_size = min(_TASK_ENTRIES // (shape.band_lines * across), count // 16)
    if at_once is not None:
        by_size = min(by_size, max(at_once // AMPLE_TASKS, _LEAST_TASK_ENTRIES // (shape.band_lines * across)))
    return max(1, by_size, min(by_width, count // 8))


def task_of(bands: list[Band], twice: bool) -> Task:
    """Its argument is its bands. With `twice`, a band of several pieces is listed twice over."""
    pieces: list[Rectangle] = []
    repeats: set[int] = set()
    for band in bands:
        pieces += band.pieces
        if (twice or band.is_cut) and len(band.pieces) > 1:
            repeats.update(range(len(pieces), len(pieces) + len(band.pieces)))
            pieces += band.pieces
    wholes = [
        ((b.lines, slice(0, sum(size_of(span) for _, span in b.pieces))), 2 * len(b.pieces)) for b in bands if b.is_cut
    ]
    return Task(pieces, bands, repeats, wholes)


def band_tasks(layout: Layout, shape: PassShape, *, twice: bool = False, known: Array | None = None) -> Sequence[Task]:
    bands, count = bands_of(layout, shape), bands_per_task(layout, shape)

    def task(first: int) -> Task:
        own = list(bands[first : first + count])
        if known is not None:
            own = [band._replace(known=known[band.lines]) for band in own]
        return task_of(own, twice)

    return LazyList(task, range(0, len(bands), count))


def run_tasks(layout: Layout, shape: PassShape, fetched_lines: int) -> Sequence[Task]:
    """Across the stored lines, a long run of each is fetched at once, and is then worked on a band at a time.

    The argument of a task is the lines of its bands.
    """
    length, across = layout.axis(shape.side).length, layout.axis(1 - shape.side).whole
    starts = range(0, max(1, length - fetched_lines + 1), fetched_lines)

    def task(start: int) -> Task:
        stop = length if start == starts[-1] else start + fetched_lines
        bands = [slice(top, min(top + shape.band_lines, stop)) for top in range(start, stop, shape.band_lines)]
        return Task([(lines, across) for lines in bands], bands, wholes=[((slice(start, stop), across), len(bands))])

    return LazyList(task, starts)


def long_run_down(layout: Layout, side: int) -> int:
    """The lines to fetch at once, if this side can be walked only in long runs; else 0."""
    run = layout.long_run or 0
    if side in sides_by_merit(layout, 1) or layout.axis(side).length < 4 * run:
        return 0
    return run


@dataclass(frozen=True)
class Fetches:
    """What tasks fetch, as rows and columns, whichever side they walk down."""

    tasks: Sequence[Task]
    side: int

    def __iter__(self) -> Iterator[Rectangle]:
        pieces = (piece for task in self.tasks for piece in task.fetched)
        return ((across, down) if self.side else (down, across) for down, across in pieces)


def band_heights(layout: Layout, side: int, ample_bytes: int, line_bytes: int, most: int = 2**62) -> list[int]:
    """Heights in whole strips: of about `ample_bytes` or `most` lines, then smaller ones for a tight budget."""
    along = layout.axis(side)
    ample = min(
        most, max(ample_bytes, 4 * PIECE_BYTES) * (_PACKED_GAIN if layout.is_packed else 1) // max(1, line_bytes)
    )
    heights = {min(along.length, max(1, ample // share // along.widest) * along.widest) for share in (1, 4, 16)}
    return sorted(heights, reverse=True)


def piece_span(layout: Layout, side: int, lines: int, width: int, itemsize: int) -> int:
    """The lines across in one piece of a band: few enough to stay in cache, and enough to outweigh adding to Y."""
    across = layout.axis(1 - side)
    wanted = max(PIECE_BYTES // (itemsize * lines), 6 * width, across.widest)
    return min(wanted, across.length) if _has_tiles(layout, side) else across.length


def can_cut(layout: Layout, side: int) -> bool:
    """Lines that come whole and are very long are best held as they are stored, and worked on a piece at a time."""
    return layout.nonzeros is None and layout.axis(1 - side).length > LONG_LINE and not _has_tiles(layout, side)


def _has_tiles(layout: Layout, side: int) -> bool:
    """Whether a band is best read as separate pieces: it is several chunks, and not one run of a file or of memory."""
    across = layout.axis(1 - side)
    return across.count > 1 and across.widest > 1 and layout.row_overhead == layout.column_overhead


def sides_by_merit(layout: Layout, width: int) -> list[int]:
    """Sides along which a band fetches nothing twice, with the one that has less to hold first."""

    def burden(side: int) -> float:
        along, across = layout.axis(side), layout.axis(1 - side)
        return max(along.widest, 4 * width) * across.length * (1.25 if side else 1)

    if layout.row_overhead != layout.column_overhead and min(layout.rows.count, layout.columns.count) > 1:
        return [0 if layout.row_overhead < layout.column_overhead else 1]
    return sorted((0, 1), key=burden)
