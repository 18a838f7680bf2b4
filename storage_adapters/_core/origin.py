"""Where a matrix came from, and the N-d array that it was."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from .access import Tally
from .coordinate import Coordinate
from .labels import Labels, Quantity

CoordinateReader = Callable[[Tally], Coordinate]


def known(values: Any, attributes: dict[str, Any] | None = None, marks: Any = None) -> CoordinateReader:
    """For labels that are in memory already."""
    return partial(_as_it_is, Coordinate(values, attributes or {}, marks))


def _as_it_is(coordinate: Coordinate, tally: Tally) -> Coordinate:
    return coordinate


@dataclass(frozen=True, eq=False)
class Origin:
    """`rows` and `columns` lack the coordinates that are still `unread`, which are listed by side and position.

    `flags` are annotations of the lines that may be boolean, by side and name. `notes` tell the user what was taken as
    what.
    """

    name: str
    rows: Labels
    columns: Labels
    unread: dict[tuple[int, int], CoordinateReader] = field(default_factory=dict)
    quantity: Quantity = field(default_factory=Quantity)
    choices: dict[str, Any] = field(default_factory=dict)  # the arguments of `open_matrix` that picked the matrix
    flags: dict[tuple[int, str], CoordinateReader] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    decimal: str | None = None  # the mark that text was read with

    def labels(self, side: int, tally: Tally, skip: int = 0) -> Labels:
        return self.long_labels(side, tally, skip).in_memory()

    def long_labels(self, side: int, tally: Tally, skip: int = 0) -> Labels:
        """All labels of a side, but for the coordinates of the first `skip` dimensions. Many stay on disk."""
        known = (self.rows, self.columns)[side]
        read = {axis: reader(tally) for (own, axis), reader in self.unread.items() if own == side and axis >= skip}
        return replace(known, coordinates=known.coordinates | read)
