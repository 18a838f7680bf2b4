"""Keeps track of missing values: wholly missing rows and columns are a mask, anything else is scattered."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from storage_adapters._internal import Array, Axis, Index, Rectangle, positions


class Sighting(NamedTuple):
    """Which lines of one block had a value; None if all entries had."""

    rectangle: Rectangle
    live: tuple[Array, Array] | None


def position(axes: tuple[Axis, Axis], row: int, column: int) -> str:
    row, column = (int(axis.identify(np.array([at]))[0]) for axis, at in zip(axes, (row, column), strict=True))
    return f"row {row}, column {column}"


def first_in(mask: Array, rectangle: Rectangle) -> tuple[int, int]:
    i, j = np.unravel_index(mask.argmax(), mask.shape)
    return int(positions(rectangle[0])[i]), int(positions(rectangle[1])[j])


def scattered(place: str) -> ValueError:
    return ValueError(
        f"the value at {place} is missing (NaN), though its row and column have others; "
        "fill such gaps with missing='mean' or missing='impute' (--missing)"
    )


@dataclass
class Gaps:
    """`live[side]` marks the lines in which a value has been seen.

    `witness[side]` holds, for a line that was blank in some block, a live line across it there; else -1.
    """

    live: tuple[Array, Array]
    witness: list[Array] = field(default_factory=list)
    blanks: list[Rectangle] = field(default_factory=list)
    complete: bool = False

    @classmethod
    def unseen(cls, shape: tuple[int, int]) -> Gaps:
        return cls((np.zeros(shape[0], bool), np.zeros(shape[1], bool)))

    def record(self, sighting: Sighting) -> None:
        rectangle, live = sighting
        if self.complete:
            return
        if live is None:
            self.live[0][rectangle[0]] = self.live[1][rectangle[1]] = True
        elif not live[0].any():
            self.blanks.append(rectangle)
        else:
            self.witness = self.witness or [np.full(len(marks), -1) for marks in self.live]
            for side in (0, 1):
                lines, across = positions(rectangle[side]), positions(rectangle[1 - side])
                self.live[side][lines[live[side]]] = True
                self.witness[side][lines[~live[side]]] = across[live[1 - side].argmax()]

    def check(self, axes: tuple[Axis, Axis]) -> None:
        """Refuse a gap whose row and column both have values elsewhere."""
        for side, witness in enumerate(self.witness):
            for line in np.flatnonzero(self.live[side] & (witness >= 0))[:1]:
                raise scattered(position(axes, *(line, witness[line])[:: -1 if side else 1]))
        for rows, columns in self.blanks:
            down, across = self._live_in(0, rows), self._live_in(1, columns)
            if len(down) and len(across):
                raise scattered(position(axes, down[0], across[0]))

    def _live_in(self, side: int, index: Index) -> Array:
        return positions(index)[self.live[side][index]]

    def close(self) -> None:
        """Every entry has been seen."""
        if not self.live[0].any():
            raise ValueError("every value of the matrix is missing (NaN); check the dataset and its fill value")
        self.complete, self.witness, self.blanks = True, [], []
