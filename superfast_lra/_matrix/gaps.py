"""Keeps track of missing values: wholly missing rows and columns are a mask, anything else is scattered."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from storage_adapters._internal import Array, Index, Layout, Rectangle, positions

_LINES_FOR_A_BLOCK = 2**14  # whose marks are copied, on average


class Sighting(NamedTuple):
    """Which lines of one block had a value; None if all entries had."""

    rectangle: Rectangle
    live: tuple[Array, Array] | None


def first_in(mask: Array, rectangle: Rectangle) -> tuple[int, int]:
    i, j = np.unravel_index(mask.argmax(), mask.shape)
    return int(positions(rectangle[0])[i]), int(positions(rectangle[1])[j])


def scattered(place: str) -> ValueError:
    return ValueError(
        f"the value at {place} is missing (NaN), though its row and column have others; "
        "fit with missing='mean' or missing='impute' (--missing) to fill such gaps"
    )


@dataclass(frozen=True, eq=False)
class Gaps:
    """In storage order. `live[side]` marks the lines in which a value has been seen.

    `holed[side]` marks those that were blank in some block, where `crossing[side]` names a live line across them.
    `blanks` are the blocks that were blank altogether. Only `live` is kept once a pass has made the gaps `complete`.
    """

    marked: tuple[Array, Array]
    holed: tuple[Array, ...] = ()
    crossing: tuple[Array, ...] = ()
    blanks: tuple[Rectangle, ...] = ()
    complete: bool = False
    unmarked: tuple[Rectangle, ...] = ()  # blocks with no gaps; to copy the marks for each would take quadratic time

    @classmethod
    def unseen(cls, shape: tuple[int, int]) -> Gaps:
        return cls((np.zeros(shape[0], bool), np.zeros(shape[1], bool)))

    @cached_property
    def live(self) -> tuple[Array, Array]:
        rows, columns = map(np.copy, self.marked) if self.unmarked else self.marked
        for down, across in self.unmarked:
            rows[down] = columns[across] = True
        return rows, columns

    def after(self, sightings: Sequence[Sighting]) -> Gaps:
        if self.complete:
            return self
        has_room = len(self.unmarked) < sum(map(len, self.marked)) // _LINES_FOR_A_BLOCK
        if has_room and all(seen is None for _, seen in sightings):
            return replace(self, unmarked=(*self.unmarked, *(rectangle for rectangle, _ in sightings)))
        live, holed, crossing = (self.live[0].copy(), self.live[1].copy()), self.holed, self.crossing
        if any(seen is not None for _, seen in sightings):
            holed = tuple(map(np.copy, holed)) or tuple(np.zeros(len(marks), bool) for marks in live)
            crossing = tuple(map(np.copy, crossing)) or tuple(np.zeros(len(marks), np.uint32) for marks in live)
        for rectangle, seen in sightings:
            if seen is None:
                live[0][rectangle[0]] = live[1][rectangle[1]] = True
                continue
            for side in (0, 1) if seen[0].any() else ():
                lines, across = positions(rectangle[side]), positions(rectangle[1 - side])
                live[side][lines[seen[side]]] = holed[side][lines[~seen[side]]] = True
                crossing[side][lines[~seen[side]]] = across[seen[1 - side].argmax()]
        blanks = tuple(rectangle for rectangle, seen in sightings if seen is not None and not seen[0].any())
        return Gaps(live, holed, crossing, self.blanks + blanks)

    def refuse_scattered(self, layout: Layout) -> None:
        """Refuse a gap whose row and column both have values elsewhere."""
        for side, holed in enumerate(self.holed):
            for line in np.flatnonzero(self.live[side] & holed)[:1]:
                across = self.crossing[side][line]
                raise scattered(layout.place(across, line) if side else layout.place(line, across))
        for rows, columns in self.blanks:
            down, across = self._live_in(0, rows), self._live_in(1, columns)
            if len(down) and len(across):
                raise scattered(layout.place(down[0], across[0]))

    def _live_in(self, side: int, index: Index) -> Array:
        return positions(index)[self.live[side][index]]

    def completed(self) -> Gaps:
        """Every entry has been seen."""
        if not self.live[0].any():
            raise ValueError("every value of the matrix is missing (NaN); check the dataset and its fill value")
        return Gaps(self.live, complete=True)


@dataclass(frozen=True, eq=False)
class Filling:
    """Values for the gaps in live rows, in storage order and stored units: `base` by column, plus left rightᵀ."""

    live_rows: Array
    base: Array
    left: Array | None = None
    right: Array | None = None

    @property
    def rank(self) -> int:
        """The means alone count as the first rank that imputation tries."""
        if self.left is None:
            return 1
        return int(self.left.shape[1])

    def values(self, rows: Index, columns: Index) -> Array:
        if self.left is None or self.right is None:
            return self.base[columns]
        return self.base[columns] + self.left[rows] @ self.right[columns].T
