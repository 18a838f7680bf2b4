"""What the sampled solver will read and hold."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from storage_adapters._internal import Axis, Layout

from ..._execution.budget import MODEST_MEMORY, Budget, Footprint
from ..._linalg.probe import PROBES

# A guarded sample crosses every run of this share of the lines or, with both sides, every block of these shares.
RUN_SHARE, BLOCK_SHARE = 0.02, 0.05
_FEWEST_OF_A_STRIP, _ROOM_TO_GROW = 128, 3
_LINE_BYTES, _STRIP_BYTES = 40, 48  # for leverage scores, and for the chances of being drawn


@dataclass(frozen=True)
class SampleShape(Footprint):
    """Strips are read in batches, and each batch in pieces; with `whole_lines`, in one.

    About `most_of_a_strip` of a strip's lines are kept, if it has more.
    """

    piece_entries: int
    whole_lines: bool
    most_of_a_strip: int = 2**62


@dataclass(frozen=True)
class Sampling:
    """The first round: `strips[side]` on each sampled side.

    A sample that `can_finish` is dealt to two halves, checked, and grown up to `most_share` of the bytes. Any other
    is only a warm start. One that `is_guarded` starts evenly spaced if it has one side, and else ends with spot checks,
    which cost `spot_share`. Where it can give way to a pass, that takes `reserve_reads`; and if that pass gains from a
    start, `start_for` are its side and width.
    """

    strips: dict[int, int]
    shape: SampleShape
    can_finish: bool
    most_share: float = 0.0
    is_guarded: bool = False
    spot_share: float = 0.0
    reserve_reads: float | None = None
    start_for: tuple[int, int] | None = None

    @property
    def memory(self) -> int:
        return self.shape.memory

    @property
    def can_give_way(self) -> bool:
        return self.reserve_reads is not None

    def share(self, layout: Layout) -> float:
        return share_of(layout, self.strips)


def share_of(layout: Layout, strips: dict[int, int]) -> float:
    shares = [count * layout.strip_share(side) for side, count in strips.items()]
    if layout.is_symmetric:  # the rows serve as the columns too
        return max(shares)
    return sum(shares)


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
    budget: Budget, rank: int, sides: tuple[int, ...], lines: float, whole_lines: bool = False
) -> SampleShape:
    """`lines` is the most that a side may come to hold."""
    widths = [sketch_width(rank), 7 * rank // 4 + 8, 3 * rank // 2 + 5]
    if budget.layout.is_symmetric and len(sides) == 2:  # a kernel's weak directions help to place its strong ones
        widths.insert(0, 2 * sketch_width(rank))
    sizes = [max(entries, int(entries / budget.density)) for entries in (2**21, 2**19, 2**17)]
    return budget.choose(
        _footprint(budget, width, entries, rank, sides, lines, whole_lines) for width in widths for entries in sizes
    )


def thinned_to_fit(budget: Budget, shape: SampleShape, rank: int, side: int, strips: int) -> SampleShape:
    """Where memory cannot hold all lines of these strips, with room to grow, it keeps some of each.

    The lines of one strip are much alike, and those that are not are the ones kept. So little is lost.
    """
    widest = budget.layout.axis(side).widest
    whole = grown_shape(budget, shape, rank, (side,), strips * widest)
    if widest <= 4 * _FEWEST_OF_A_STRIP or (budget.fits(whole) and whole.memory < MODEST_MEMORY):
        return shape
    for most in (_FEWEST_OF_A_STRIP * factor for factor in (4, 2, 1)):
        thinned = replace(shape, width=sketch_width(rank), workers=budget.threads, most_of_a_strip=most)
        grown = grown_shape(budget, thinned, rank, (side,), strips * widest)
        if budget.fits(grown_shape(budget, thinned, rank, (side,), _ROOM_TO_GROW * strips * widest)):
            break
    workers = max(1, min(thinned.workers, (budget.limit - grown.shared_bytes) // grown.worker_bytes))
    return replace(grown, most_of_a_strip=most, workers=workers)


def grown_shape(budget: Budget, shape: SampleShape, rank: int, sides: tuple[int, ...], lines: int) -> SampleShape:
    """A later round also holds the sketch that it adds to, which is part of the last state."""
    widest = max(budget.layout.axis(side).widest for side in sides)
    kept = min(1, shape.most_of_a_strip / widest)
    grown = _footprint(budget, shape.width, shape.piece_entries, rank, sides, lines, shape.whole_lines, kept)
    earlier = 2 * shape.width * max(budget.layout.axis(1 - side).length for side in sides) * budget.itemsize
    return replace(grown, shared_bytes=grown.shared_bytes + earlier, workers=shape.workers)


def _footprint(
    budget: Budget,
    width: int,
    entries: int,
    rank: int,
    sides: tuple[int, ...],
    lines: float,
    whole_lines: bool,
    kept: float = 1,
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
        if kept < 1:  # the strip that is being thinned, with its signs and scores
            shared += along.widest * (24 * width + 400)
        shared += int(kept * min(lines, along.length) * width * max(8, itemsize) * 10)
        shared += 3 * PROBES * across.length * itemsize if len(sides) == 1 else 0
        piece = budget.copies * budget.block_bytes(height * span) + 4 * (height + span) * width * itemsize
        worker = max(worker, budget.thread_bytes + piece)
    return SampleShape(width, shared, worker, 2, entries, whole_lines)
