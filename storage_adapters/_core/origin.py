"""Where a matrix came from, and the N-d array that it was."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

from .access import Tally
from .coordinate import Coordinate
from .labels import Labels, Quantity

CoordinateReader = Callable[[Tally], Coordinate]


@dataclass(frozen=True, eq=False)
class Origin:
    """`rows` and `columns` lack the coordinates that are still `unread`, which are listed by side and position."""

    name: str
    rows: Labels
    columns: Labels
    unread: dict[tuple[int, int], CoordinateReader] = field(default_factory=dict)
    quantity: Quantity = field(default_factory=Quantity)
    choices: dict[str, Any] = field(default_factory=dict)  # the arguments of `open_matrix` that picked the matrix

    def labels(self, side: int, tally: Tally, skip: int = 0) -> Labels:
        """All labels of a side, but for the coordinates of the first `skip` dimensions."""
        known = (self.rows, self.columns)[side]
        read = {axis: reader(tally) for (own, axis), reader in self.unread.items() if own == side and axis >= skip}
        return replace(known, coordinates=known.coordinates | read)
