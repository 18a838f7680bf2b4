"""Where the entries of each row of a stored sparse matrix begin."""

from __future__ import annotations

import numpy as np

from .._core.access import Tally
from .._core.axis import Axis
from .._core.index import Array, Index, Rectangle, compact, positions, runs
from .._core.long import Long, rows_at
from .._core.reader import Keeper, Reader, digest


class RowPointers:
    """They are held, in memory or in a temporary file; or else read again from `stored` with their rows."""

    def __init__(self, values: Long, stored: Reader | None, strips: Axis) -> None:
        self._held: Long | None = values
        self._stored, self._strips, self._at_edges = stored, strips, np.zeros(0, np.int64)

    def set_aside(self, keep: Keeper) -> None:
        if self._held is None or self._stored is None:
            return
        if (kept := keep(self._held)) is None:
            self._at_edges = self._held[np.asarray(self._strips.edges)]
        self._held = kept

    def of_rows(self, rows: Index, tally: Tally) -> tuple[Array, Array]:
        """The first entry of each, and the one after its last."""
        own = self._at(wanted := _with_next(rows), tally)
        if isinstance(rows, slice):
            return own[:-1], own[1:]
        places = positions(wanted).searchsorted(rows)
        return own[places], own[places + 1]

    def around(self, rows: Index) -> tuple[Array, Array]:
        """Runs of entries that hold those of these rows. It reads nothing from the store."""
        if self._held is None:
            starts, stops = runs(self._strips.strips_of(rows))
            return self._at_edges[starts], self._at_edges[stops]
        starts, stops = runs(rows)
        return self._held[starts], self._held[stops]

    def cost(self, rows: Index, tally: Tally, exact: bool) -> int:
        """Of `of_rows`."""
        if self._held is not None or self._stored is None:
            return 0
        return self._stored.cost(_in_vector(_with_next(rows)), tally, exact)

    def fingerprint(self, tally: Tally) -> str:
        return digest(self._held) if self._stored is None else self._stored.fingerprint(tally)

    def _at(self, places: Index, tally: Tally) -> Array:
        if self._held is not None:
            return rows_at(self._held, places)
        assert self._stored is not None
        [values] = self._stored.read(_in_vector(places), tally)
        return np.asarray(values.ravel(), np.int64)


def _with_next(rows: Index) -> Index:
    return slice(rows.start, rows.stop + 1) if isinstance(rows, slice) else compact(np.union1d(rows, rows + 1))


def _in_vector(places: Index) -> list[Rectangle]:
    return [(places, slice(0, 1))]
