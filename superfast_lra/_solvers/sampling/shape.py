"""What the sampled solver will read and hold."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from storage_adapters._internal import Axis, Layout

from ..._execution.budget import Budget, Footprint
from ..._linalg.probe import PROBES

_LINE_BYTES, _STRIP_BYTES = 40, 48  # for leverage scores, and for the chances of being drawn


@dataclass(frozen=True)
class SampleShape(Footprint):
    """Strips are read in batches, and each batch in pieces; with `whole_lines`, in one."""

    piece_entries: int
    whole_lines: bool


@dataclass(frozen=True)
class Sampling:
    """The first round: `strips[side]` on each sampled side.

    A sample that `can_finish` is dealt to two halves, checked, and grown up to `most_share` of the bytes. Any other
    is only a warm start. One that `is_guarded` starts evenly spaced if it has one side, and else ends with spot checks,
    which cost `spot_share`. Where it can give way to a pass, that takes `reserve_reads`; and if that pass gains from a
    start, `start_for` are its side and width. The rows of one that `is_mirrored` serve as its columns too.
    """

    strips: dict[int, int]
    shape: SampleShape
    can_finish: bool
    most_share: float = 0.0
    is_guarded: bool = False
    spot_share: float = 0.0
    reserve_reads: float | None = None
    start_for: tuple[int, int] | None = None
    is_mirrored: bool = False

    @property
    def is_one_sided(self) -> bool:
        return len(self.strips) == 1 and not self.is_mirrored

    @property
    def sides(self) -> tuple[int, ...]:
        """Those that it holds a sketch of."""
        return (0, 1) if self.is_mirrored else tuple(self.strips)

    @property
    def memory(self) -> int:
        return self.shape.memory

    @property
    def can_give_way(self) -> bool:
        return self.reserve_reads is not None

    def share(self, layout: Layout) -> float:
        return share_of(layout, self.strips)


def share_of(layout: Layout, strips: dict[int, int]) -> float:
    return sum(count * layout.strip_share(side) for side, count in strips.items())


def spot_thickness(axis: Axis) -> int:
    """The least lines of a spot: enough to tell a pattern from noise."""
    return max(1, min(16, axis.length // 200))


def sketch_width(rank: int) -> int:
    """The directions that a sketch keeps where memory allows."""
    return 2 * rank + 10


def batch_lines(layout: Layout, side: int, width: int, entries: int, whole_lines: bool) -> int:
    """The most lines that are compressed together."""
    along, across = layout.axis(side), layout.axis(1 - side)
    unsplittable = across.length if whole_lines else across.widest
    wanted = max(entries // across.length, min(max(512, 4 * width), entries // unsplittable), width)
    return min(along.length, max(along.widest, wanted))


def sample_shape(
    budget: Budget,
    rank: int,
    sides: tuple[int, ...],
    lines: float,
    whole_lines: bool = False,
    is_mirrored: bool = False,
) -> SampleShape:
    """`lines` is the most that a side may come to hold."""
    widths = [sketch_width(rank), 7 * rank // 4 + 8, 3 * rank // 2 + 5]
    if is_mirrored:  # a kernel's weak directions help to place its strong ones
        widths.insert(0, 2 * sketch_width(rank))
    sizes = [max(entries, int(entries / budget.layout.density)) for entries in (2**21, 2**19, 2**17)]
    return budget.choose(
        _footprint(budget, width, entries, rank, sides, lines, whole_lines) for width in widths for entries in sizes
    )


def grown_shape(budget: Budget, shape: SampleShape, rank: int, sides: tuple[int, ...], lines: int) -> SampleShape:
    """A later round also holds the sketch that it adds to, which is part of the last state."""
    grown = _footprint(budget, shape.width, shape.piece_entries, rank, sides, lines, shape.whole_lines)
    earlier = 2 * shape.width * max(budget.layout.axis(1 - side).length for side in sides) * budget.itemsize
    if budget.workers_elsewhere:
        grown = replace(grown, worker_bytes=shape.worker_bytes)
    return replace(grown, shared_bytes=grown.shared_bytes + earlier, workers=shape.workers)


def _footprint(
    budget: Budget,
    width: int,
    entries: int,
    rank: int,
    sides: tuple[int, ...],
    lines: float,
    whole_lines: bool,
) -> SampleShape:
    layout, itemsize = budget.layout, budget.itemsize
    lengths = [layout.axis(1 - side).length for side in sides]
    # Each side keeps two halves. A new batch and its joint basis come on top, and for centring a copy.
    on_top = 6 if budget.recipe.center and len(sides) == 2 else 4
    shared = budget.fixed_bytes + ((2 * sum(lengths) + on_top * max(lengths)) * width + rank * sum(lengths)) * itemsize
    shared += _LINE_BYTES * sum(lengths) + _STRIP_BYTES * sum(
        layout.axis(side).count for side in sides if layout.axis(side).lists_edges
    )
    shared += budget.further_column_bytes
    worker = 0
    for side in sides:
        along, across = layout.axis(side), layout.axis(1 - side)
        height = min(batch_lines(layout, side, width, entries, whole_lines), math.ceil(lines))
        span = across.length if whole_lines else min(across.length, max(across.widest, entries // height))
        shared += 16 * height * width * -(-across.length // span)
        shared += int(min(lines, along.length) * width * max(8, itemsize) * 10)
        shared += 3 * PROBES * across.length * itemsize if len(sides) == 1 else 0
        piece = budget.copies * budget.block_bytes(height * span) + 4 * (height + span) * width * itemsize
        worker = max(worker, budget.thread_bytes + piece)
    return SampleShape(width, shared, worker, 2, entries, whole_lines)
