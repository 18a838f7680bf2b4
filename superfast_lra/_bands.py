"""Cuts a pass into tasks, each a run of bands of whole lines, each band a row of pieces."""

from __future__ import annotations

from storage_adapters._internal import Index, Rectangle, size_of

from ._budget import PASS_PIECE_BYTES, PassShape, has_tiles
from ._job import Job

_TASK_BYTES = 2**25


class Bands:
    """Rectangles are in the orientation of the side: (lines of the band, lines across)."""

    def __init__(self, job: Job, shape: PassShape, *, whole: bool = False) -> None:
        self._tiles, self.side, self._whole, self._lines = job.tiles, shape.side, whole, shape.band_lines
        self._entries = PASS_PIECE_BYTES // job.dtype.itemsize
        self.holds = shape.holds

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
        if self._whole or not has_tiles(self._tiles.layout, self.side):
            return [(band, across.whole)]
        return [(band, part) for part in across.group(across.whole, max(1, self._entries // size_of(band)))]

    def rectangles(self) -> list[Rectangle]:
        return [piece for task in self.tasks() for _, pieces in self.of(task) for piece in pieces]
