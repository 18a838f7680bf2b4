"""Where a matrix came from, and the N-d array that it was."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

from .access import Tally
from .coordinate import Coordinate
from .labels import Auxiliary, Labels, Quantity

CoordinateReader = Callable[[Tally], Coordinate]


def known(values: Any, attributes: dict[str, Any] | None = None, marks: Any = None) -> CoordinateReader:
    """For labels that are in memory already."""
    return partial(_as_it_is, Coordinate(values, attributes or {}, marks))


def _as_it_is(coordinate: Coordinate, tally: Tally) -> Coordinate:
    return coordinate


class Annotation(NamedTuple):
    """A value for each place along some axes, in their C order: a column of `obs`, say, or a variant's chromosome.

    One that `is_coordinate` stays with a result's labels.
    """

    name: str
    axes: tuple[int, ...]
    read: CoordinateReader
    is_coordinate: bool = False


@dataclass(frozen=True, eq=False)
class Origin:
    """`rows` and `columns` lack the coordinates that are still `unread`, which are listed by side and position.

    `annotations` go by side and name. `kinds` are what the rows and the columns are, such as "cells" and "genes", and
    `valid_range` is where the values lie, as far as the source says. `notes` tell the user what was taken as what.
    """

    name: str
    rows: Labels
    columns: Labels
    unread: dict[tuple[int, int], CoordinateReader] = field(default_factory=dict)
    quantity: Quantity = field(default_factory=Quantity)
    choices: dict[str, Any] = field(default_factory=dict)  # the arguments of `open_matrix` that picked the matrix
    annotations: dict[tuple[int, str], Annotation] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    decimal: str | None = None  # the mark that text was read with
    kinds: tuple[str, ...] = ("", "")
    valid_range: tuple[float, float] | None = None

    def labels(self, side: int, tally: Tally, skip: int = 0) -> Labels:
        return self.long_labels(side, tally, skip).in_memory()

    def long_labels(self, side: int, tally: Tally, skip: int = 0) -> Labels:
        """All labels of a side, but for the coordinates of the first `skip` dimensions. Many stay on disk."""
        known = (self.rows, self.columns)[side]
        read = {axis: reader(tally) for (own, axis), reader in self.unread.items() if own == side and axis >= skip}
        return replace(known, coordinates=known.coordinates | read)

    def auxiliary(self, side: int, tally: Tally) -> dict[str, Auxiliary]:
        own = [found for (at, _), found in self.annotations.items() if at == side and found.is_coordinate]
        return {found.name: Auxiliary(found.axes, found.read(tally)) for found in own}
