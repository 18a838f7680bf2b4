"""What a source says about its lines and its values."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .coordinate import Coordinate
from .index import Array, positions
from .long import Long, LongArray, Progression, are_equal, bands_along, by_rows
from .times import decoded

SIDES = ("row", "column")
_PLACEHOLDER = re.compile(r"(phony_)?dim_\d+")  # what xarray and netCDF call a dimension that has no name


class Quantity(NamedTuple):
    """What the values are, as far as the source says: a netCDF variable, say, or a layer of an h5ad file.

    `log_base` is there if the source says that they are logarithms.
    """

    name: str | None = None
    units: str | None = None
    log_base: float | None = None

    def stated(self) -> dict[str, Any]:
        """For a saved file, which holds a base only if there is one."""
        return {key: value for key, value in self._asdict().items() if value or key != "log_base"}


class Auxiliary(NamedTuple):
    """A value for each place along some dimensions of a side, in C order of `axes`. With no axes, there is one."""

    axes: tuple[int, ...]
    coordinate: Coordinate


@dataclass(frozen=True, eq=False)
class Labels:
    """The dimensions that were flattened into one side of a matrix, and their coordinates by position.

    `auxiliary` are further coordinates by name, such as the latitudes of a curved grid.
    """

    shape: tuple[int, ...]
    names: tuple[str, ...] | None = None
    coordinates: dict[int, Coordinate] = field(default_factory=dict)
    auxiliary: dict[str, Auxiliary] = field(default_factory=dict)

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

    @property
    def are_long(self) -> bool:
        """Whether any coordinate is on disk."""
        parts = (part for found in self.coordinates.values() for part in (found.values, found.marks))
        return any(isinstance(part, LongArray) for part in parts)

    def in_memory(self) -> Labels:
        return replace(self, coordinates={axis: found.in_memory() for axis, found in self.coordinates.items()})

    def own_copy(self) -> Labels:
        coordinates = {axis: found.own_copy() for axis, found in self.coordinates.items()}
        auxiliary = {name: Auxiliary(axes, found.own_copy()) for name, (axes, found) in self.auxiliary.items()}
        return replace(self, coordinates=coordinates, auxiliary=auxiliary)

    def all_coordinates(self, side: int) -> dict[str, Auxiliary]:
        """By name, with those of the dimensions first."""
        own = {self.titles(side)[axis]: Auxiliary((axis,), found) for axis, found in self.coordinates.items()}
        return own | {name: found for name, found in self.auxiliary.items() if name not in own}

    def places_of(self, lines: Long, axes: Sequence[int]) -> Long:
        """Where each of these lines has its value, among values that run along these axes."""
        return lines if len(axes) == len(self.shape) == 1 else by_rows(partial(_places, self.shape, axes), lines)

    def are_same_as(self, other: Labels) -> bool:
        """To the letter, and in the same order. Their marks are not compared."""
        if (self.shape, self.names, self.coordinates.keys()) != (other.shape, other.names, other.coordinates.keys()):
            return False
        pairs = [(found, other.coordinates[axis]) for axis, found in self.coordinates.items()]
        return all(a.attributes == b.attributes and are_equal(a.values, b.values) for a, b in pairs)

    def titles(self, side: int) -> tuple[str, ...]:
        """The names, or else "row", "column_0" and the like."""
        if self.names:
            return self.names
        if len(self.shape) == 1:
            return (SIDES[side],)
        return tuple(f"{SIDES[side]}_{axis}" for axis in range(len(self.shape)))

    def of_lines(self, side: int, lines: Array) -> Array | None:
        """Labels as people know them, with times as dates; as records if several dimensions are longer than 1."""
        axes = [axis for axis, size in enumerate(self.shape) if size > 1] or list(self.coordinates)[:1]
        if not axes or any(axis not in self.coordinates for axis in axes):
            return None
        indices, columns = np.unravel_index(lines, self.shape), []
        for axis in axes:
            distinct, places = np.unique(indices[axis], return_inverse=True)
            columns.append(decoded(self.coordinates[axis].at(distinct).in_memory())[places])
        if len(axes) == 1:
            return columns[0]
        fields = [(self.titles(side)[axis], column.dtype) for axis, column in zip(axes, columns, strict=True)]
        return np.asarray(np.rec.fromarrays(columns, np.dtype(fields)))

    def at(self, lines: Long) -> Labels:
        """Of these lines. Unless they form a grid of their own, they make one dimension without labels."""
        if len(self.shape) == 1:
            return self._picked([lines])
        picks = [_places_along(lines, self.shape, axis) for axis in range(len(self.shape))]
        shape = tuple(len(pick) for pick in picks)
        are_in_step = (np.array_equal(on_grid(picks, self.shape, positions(b)), lines[b]) for b in bands_along(lines))
        if math.prod(shape) != len(lines) or (shape and not all(are_in_step)):
            return Labels((len(lines),))
        return self._picked(picks)

    def _picked(self, picks: Sequence[Long]) -> Labels:
        auxiliary = {}
        for name, (axes, found) in self.auxiliary.items():
            if len(axes) == 1:
                found = found.at(picks[axes[0]])
            elif axes:
                own, shape = [picks[axis] for axis in axes], tuple(self.shape[axis] for axis in axes)
                found = found.at(by_rows(partial(on_grid, own, shape), Progression(math.prod(map(len, own)))))
            auxiliary[name] = Auxiliary(axes, found)
        coordinates = {axis: found.at(picks[axis]) for axis, found in self.coordinates.items()}
        return Labels(tuple(map(len, picks)), self.names, coordinates, auxiliary)

    def along(self, axes: Sequence[int]) -> Labels:
        """These dimensions alone, in this order."""
        return Labels(
            tuple(self.shape[axis] for axis in axes),
            self.names and tuple(self.names[axis] for axis in axes),
            {new: self.coordinates[axis] for new, axis in enumerate(axes) if axis in self.coordinates},
        )


def _places(shape: tuple[int, ...], axes: Sequence[int], lines: Array) -> Array:
    if not axes:
        return np.zeros_like(lines)
    places = np.unravel_index(lines, shape)
    return np.asarray(np.ravel_multi_index([places[axis] for axis in axes], [shape[axis] for axis in axes]))


def _places_along(lines: Long, shape: tuple[int, ...], axis: int) -> Array:
    """Those that the lines have along one dimension, in the order in which they first come."""
    is_seen, places = np.zeros(shape[axis], bool), []
    for band in bands_along(lines):
        own = np.unravel_index(lines[band], shape)[axis]
        own = own[~is_seen[own]]
        places.append(own[np.sort(np.unique(own, return_index=True)[1])])
        is_seen[own] = True
    return np.concatenate(places)


def on_grid(picks: Sequence[Long], shape: tuple[int, ...], numbers: Array) -> Array:
    """The lines at these places of the grid that the picks along each dimension span."""
    places = np.unravel_index(numbers, [len(pick) for pick in picks])
    return np.asarray(np.ravel_multi_index([pick[at] for pick, at in zip(picks, places, strict=True)], shape))
