"""What a source says about its lines and its values."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .axis import Array
from .coordinate import Coordinate
from .times import decoded

SIDES = ("row", "column")
_PLACEHOLDER = re.compile(r"(phony_)?dim_\d+")  # what xarray and netCDF call a dimension that has no name


class Quantity(NamedTuple):
    """What the values are, as far as the source says: a netCDF variable, say, or a layer of an h5ad file."""

    name: str | None = None
    units: str | None = None


@dataclass(frozen=True, eq=False)
class Labels:
    """The dimensions that were flattened into one side of a matrix, and their coordinates by position."""

    shape: tuple[int, ...]
    names: tuple[str, ...] | None = None
    coordinates: dict[int, Coordinate] = field(default_factory=dict)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def nbytes(self) -> int:
        return sum(coordinate.values.nbytes for coordinate in self.coordinates.values())

    @property
    def is_named(self) -> bool:
        """Whether somebody chose the names."""
        return bool(self.names) and not all(_PLACEHOLDER.fullmatch(name) for name in self.names or ())

    def titles(self, side: int) -> tuple[str, ...]:
        """The names, or else "row", "column_0" and the like."""
        if self.names:
            return self.names
        if len(self.shape) == 1:
            return (SIDES[side],)
        return tuple(f"{SIDES[side]}_{axis}" for axis in range(len(self.shape)))

    def of_each_line(self, side: int) -> Array | None:
        """Labels as people know them, with times as dates; as records if several dimensions are longer than 1."""
        axes = [axis for axis, size in enumerate(self.shape) if size > 1] or list(self.coordinates)[:1]
        if not axes or any(axis not in self.coordinates for axis in axes):
            return None
        grids = np.meshgrid(*(decoded(self.coordinates[axis]) for axis in axes), indexing="ij")
        if len(axes) == 1:
            return grids[0]
        fields = [(self.titles(side)[axis], grid.dtype) for axis, grid in zip(axes, grids, strict=True)]
        return np.asarray(np.rec.fromarrays([grid.ravel() for grid in grids], np.dtype(fields)))

    def at(self, positions: Array) -> Labels:
        """Of these lines. Unless they form a grid of their own, they make one dimension without labels."""
        indices = np.unravel_index(positions, self.shape) if self.shape else ()
        picks = [index[np.sort(np.unique(index, return_index=True)[1])] for index in indices]
        shape = tuple(len(pick) for pick in picks)
        if math.prod(shape) != len(positions) or (
            shape and not np.array_equal(np.ravel_multi_index(np.ix_(*picks), self.shape).ravel(), positions)
        ):
            return Labels((len(positions),))
        return Labels(shape, self.names, {axis: found.at(picks[axis]) for axis, found in self.coordinates.items()})

    def along(self, axes: Sequence[int]) -> Labels:
        """These dimensions alone, in this order."""
        return Labels(
            tuple(self.shape[axis] for axis in axes),
            self.names and tuple(self.names[axis] for axis in axes),
            {new: self.coordinates[axis] for new, axis in enumerate(axes) if axis in self.coordinates},
        )
