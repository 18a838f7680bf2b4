"""Which lines of a source are kept."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from storage_adapters._internal import Array, Labels


@dataclass(frozen=True, eq=False)
class Selection:
    """`positions` are those of the kept lines among all of `source`; None if all are kept as they come."""

    source: Labels
    positions: Array | None = None

    @cached_property
    def labels(self) -> Labels:
        return self.source if self.positions is None else self.source.at(self.positions)

    @property
    def lines(self) -> Array:
        return np.arange(self.source.size) if self.positions is None else self.positions

    @property
    def is_grid(self) -> bool:
        """Whether `labels` keep the dimensions of the source."""
        return len(self.labels.shape) == len(self.source.shape)

    def narrowed(self, kept: Array) -> Selection:
        return Selection(self.source, self.lines[kept])

    def of_each_line(self, side: int) -> Array | None:
        every = self.source.of_each_line(side)
        return every if every is None or self.positions is None else every[self.positions]

    def along(self, axis: int, values: Array) -> Array:
        """For each kept line, the value that goes with its place along one dimension."""
        return np.asarray(values[np.unravel_index(self.lines, self.source.shape)[axis]])

    @property
    def grid(self) -> Labels:
        return self.labels if self.is_grid else self.source

    def folded(self, values: Array) -> Array:
        """Values with one row for each kept line, on `grid`, with NaN at its other lines."""
        if not self.is_grid:
            kept, values = values, np.full((self.source.size, *values.shape[1:]), np.nan, values.dtype)
            values[self.lines] = kept
        return values.reshape(*self.grid.shape, *values.shape[1:])
