"""Keeps track of missing values: wholly missing rows and columns are a mask, anything else is scattered."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from storage_adapters._internal import Array, Index, Layout, Long, Rectangle, positions, rows_at, size_of

from .marks import Marks


class Sighting(NamedTuple):
    """Which lines of one block had a value; None if all entries had."""

    rectangle: Rectangle
    live: tuple[Array, Array] | None


def joined_sightings(sightings: Iterable[Sighting]) -> tuple[Sighting, ...]:
    """Neighbouring blocks without gaps count as one, which spares the one thread that takes them all in."""
    joined: list[Sighting] = []
    for sighting in sightings:
        while joined and (both := _as_one(joined[-1], sighting)):
            sighting = both
            joined.pop()
        joined.append(sighting)
    return tuple(joined)


def _as_one(first: Sighting, second: Sighting) -> Sighting | None:
    (a, b), (c, d) = first.rectangle, second.rectangle
    if first.live is not None or second.live is not None:
        return None
    if not (isinstance(a, slice) and isinstance(b, slice) and isinstance(c, slice) and isinstance(d, slice)):
        return None
    if a == c and b.stop == d.start:
        return Sighting((a, slice(b.start, d.stop)), None)
    if b == d and a.stop == c.start:
        return Sighting((slice(a.start, c.stop), b), None)
    return None


def first_in(mask: Array, rectangle: Rectangle) -> tuple[int, int]:
    i, j = np.unravel_index(mask.argmax(), mask.shape)
    return int(positions(rectangle[0])[i]), int(positions(rectangle[1])[j])


def scattered(place: str) -> ValueError:
    return ValueError(
        f"the value at {place} is missing (NaN), though its row and column have others; "
        "fit with missing='mean' or missing='impute' (--missing) to fill such gaps"
    )


class Holes(NamedTuple):
    """Lines of a side that were blank in a block, where the line `across` them had values."""

    side: int
    across: int
    lines: Marks


@dataclass(frozen=True, eq=False)
class Gaps:
    """In storage order. `live[side]` marks the lines in which a value has been seen.

    `blanks` are blocks that were blank altogether. Only `live` is kept once a pass has made the gaps `complete`.
    """

    live: tuple[Marks, Marks]
    holes: tuple[Holes, ...] = ()
    blanks: tuple[Rectangle, ...] = ()
    any_seen: bool = False
    complete: bool = False

    @classmethod
    def unseen(cls, shape: tuple[int, int]) -> Gaps:
        return cls((Marks.of(shape[0], False), Marks.of(shape[1], False)))

    def after(self, sightings: Sequence[Sighting], may_be_scattered: bool) -> Gaps:
        if self.complete:
            return self
        gaps = self
        for rectangle, seen in sightings:
            down, across = seen or (None, None)
            live = gaps.live[0].with_lines(rectangle[0], down), gaps.live[1].with_lines(rectangle[1], across)
            gaps = replace(gaps, live=live, any_seen=gaps.any_seen or seen is not None)
            if seen is not None and not may_be_scattered:
                gaps = gaps._with_holes(rectangle, seen)
        return gaps

    def _with_holes(self, rectangle: Rectangle, seen: tuple[Array, Array]) -> Gaps:
        """Lines that were read whole have no values elsewhere, so nothing is kept of those."""
        partly_read = [side for side in (0, 1) if size_of(rectangle[1 - side]) < len(self.live[1 - side])]
        if not seen[0].any():
            return replace(self, blanks=(*self.blanks, rectangle)) if len(partly_read) == 2 else self
        holes = {(side, across): lines for side, across, lines in self.holes}
        for side in partly_read:
            is_new = ~seen[side]
            for lines in (known.lines for known in self.holes if known.side == side):
                is_new &= ~lines.at(rectangle[side])
            if is_new.any():
                key = side, int(positions(rectangle[1 - side])[seen[1 - side].argmax()])
                known = holes[key] if key in holes else Marks.of(len(self.live[side]), False)
                holes[key] = known.with_lines(rectangle[side], is_new)
        return replace(self, holes=tuple(Holes(*key, lines) for key, lines in holes.items()))

    def refuse_scattered(self, layout: Layout) -> None:
        """Refuse a gap whose row and column both have values elsewhere."""
        for side, across, lines in self.holes:
            if (line := lines.first_shared_with(self.live[side])) is not None:
                raise scattered(layout.place(across, line) if side else layout.place(line, across))
        for rectangle in self.blanks:
            down, across_it = (
                positions(lines)[live.at(lines)] for lines, live in zip(rectangle, self.live, strict=True)
            )
            if len(down) and len(across_it):
                raise scattered(layout.place(down[0], across_it[0]))

    def completed(self) -> Gaps:
        """Every entry has been seen."""
        if not self.live[0].any():
            raise ValueError("every value of the matrix is missing (NaN); check the dataset and its fill value")
        return Gaps(self.live, any_seen=self.any_seen, complete=True)


@dataclass(frozen=True, eq=False)
class Filling:
    """Values for the gaps in live rows, in storage order and stored units: `base` by column, plus left rightᵀ."""

    live_rows: Long
    base: Long
    left: Long | None = None
    right: Array | None = None

    @property
    def rank(self) -> int:
        """The means alone count as the first rank that imputation tries."""
        if self.left is None:
            return 1
        return int(self.left.shape[1])

    def values(self, rows: Index, columns: Index) -> Array:
        if self.left is None or self.right is None:
            return rows_at(self.base, columns)
        return rows_at(self.base, columns) + self.left[rows] @ self.right[columns].T
