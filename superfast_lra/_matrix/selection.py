"""Which lines of a source are kept."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from storage_adapters._internal import (
    Array,
    Auxiliary,
    Labels,
    Long,
    Progression,
    is_rising,
    is_too_long,
    own_copy,
    taken,
)


@dataclass(frozen=True, eq=False)
class Selection:
    """`positions` are those of the kept lines among all of `source`; None if all are kept as they come."""

    source: Labels
    positions: Long | None = None

    @cached_property
    def labels(self) -> Labels:
        return self.source if self.positions is None else self.source.at(self.positions)

    @property
    def lines(self) -> Array:
        return np.asarray(self.long_lines)

    @property
    def long_lines(self) -> Long:
        """The same, but not in memory if they are many."""
        return lines_in(range(self.source.size)) if self.positions is None else self.positions

    @property
    def is_grid(self) -> bool:
        """Whether `labels` keep the dimensions of the source."""
        return len(self.labels.shape) == len(self.source.shape)

    def narrowed(self, kept: Long) -> Selection:
        return Selection(self.source, kept if self.positions is None else taken(self.positions, kept))

    def of_each_line(self, side: int) -> Array | None:
        return self.source.of_lines(side, self.lines)

    def along(self, axis: int, values: Long) -> Long:
        """For each kept line, the value that goes with its place along one dimension."""
        return taken(values, self.source.places_of(self.long_lines, (axis,)))

    def by_line(self, found: Auxiliary) -> Long:
        """The same, for values along any of the source's dimensions."""
        return taken(found.coordinate.values, self.source.places_of(self.long_lines, found.axes))

    def own_copy(self) -> Selection:
        """One that does not depend on the saved result that it may be read from."""
        return Selection(self.source.own_copy(), None if self.positions is None else own_copy(self.positions))

    @property
    def grid(self) -> Labels:
        return self.labels if self.is_grid else self.source

    def folded(self, values: Array) -> Array:
        """Values with one row for each kept line, on `grid`, with NaN at its other lines."""
        if not self.is_grid:
            kept, values = values, np.full((self.source.size, *values.shape[1:]), np.nan, values.dtype)
            values[self.lines] = kept
        return values.reshape(*self.grid.shape, *values.shape[1:])


def lines_in(lines: range) -> Long:
    if is_too_long(len(lines)):
        return Progression(len(lines), lines.start, lines.step)
    return np.arange(lines.start, lines.stop, lines.step)


def are_lines(positions: Long, count: int) -> bool:
    """Whether they are distinct, and within so many."""
    if positions.dtype.kind != "i" or positions.ndim != 1:
        return False
    if not (isinstance(positions, Progression) or is_rising(positions)):
        distinct = np.unique(np.asarray(positions))
        return len(distinct) == len(positions) and are_lines(distinct, count)
    return all(0 <= end < count for end in (positions[0], positions[-1]))
