"""Cuts a pass into tasks, each a run of bands of whole lines, each band a row of pieces."""

from __future__ import annotations

import threading
from typing import Any

from storage_adapters._internal import Index, Rectangle

from .._planner.budget import PassShape, piece_span
from .job import Job

_TASK_BYTES = 2**25


class Bands:
    """Rectangles are in the orientation of the side: (lines of the band, lines across)."""

    def __init__(self, job: Job, shape: PassShape, *, whole: bool = False) -> None:
        self._tiles, self.side, self._lines = job.tiles, shape.side, shape.band_lines
        span = piece_span(job.tiles.layout, shape.side, shape.band_lines, shape.width, job.dtype.itemsize)
        self._span = job.axes[1 - shape.side].length if whole else span
        self.holds = shape.holds
        self._held: dict[int, list[Any]] = {}

    def holding(self, count: int) -> list[Any]:
        """This thread's places for the blocks of a band, still filled with its last.

        Replacing blocks one at a time lets the allocator reuse them. Freed all at once they go back to the system,
        and faulting them in again costs as much as decoding.
        """
        held = self._held.setdefault(threading.get_ident(), [])
        held[:] = (held + [None] * count)[:count]
        return held

    def tasks(self) -> list[slice]:
        layout = self._tiles.layout
        along, across = layout.axis(self.side), layout.axis(1 - self.side)
        entries = _TASK_BYTES // 4 if layout.nonzeros is None else 0
        bands = max(1, min(entries // (self._lines * across.length), along.length // self._lines // 16))
        return [task for task in along.group(along.whole, bands * self._lines) if isinstance(task, slice)]

    def of(self, task: slice) -> list[tuple[slice, list[Rectangle]]]:
        """Each band of a task with its pieces."""
        bands = self._tiles.layout.axis(self.side).group(task, self._lines)
        return [(band, self._pieces(band)) for band in bands if isinstance(band, slice)]

    def _pieces(self, band: Index) -> list[Rectangle]:
        across = self._tiles.layout.axis(1 - self.side)
        return [(band, part) for part in across.group(across.whole, self._span)]

    def rectangles(self) -> list[Rectangle]:
        return [piece for task in self.tasks() for _, pieces in self.of(task) for piece in pieces]
