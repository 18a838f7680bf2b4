"""Some rows and columns of a matrix. Chunks that hold none of them are never fetched."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .access import Tally
from .axis import Axis
from .index import Rectangle, compact, size_of
from .long import Long, LongArray, Permutation, Progression, bands_along, chained, is_rising, permutation, taken
from .reader import Reader, Wrapper, digest, one_below_another
from .scratch import Spill, collected, marked

_MOST_LISTED_ROWS = 2**15
_GATHERING_BYTES = 24 * 10**6  # for those lists, and for joining the parts of a block


class Selected(Wrapper):
    """Line i is line `rows[i]` (or `columns[i]`) of the inner matrix; None keeps all, and none may stand twice.

    `density` is the share of non-zeros in what is kept, if that is known.
    """

    def __init__(self, inner: Reader, rows: Long | None, columns: Long | None, density: float | None = None) -> None:
        super().__init__(inner)
        layout, self._lines = inner.layout, (rows, columns)
        axes, numbers, share = [layout.rows, layout.columns], list(layout.numbers), 1.0
        self._stored: list[Long | None] = [None, None]
        for side, lines in enumerate(self._lines):
            if lines is not None:
                stored, axes[side], touched = _narrowed(axes[side], lines)
                known = layout.axis(side).order if numbers[side] is None else numbers[side]
                self._stored[side], share = stored, share * touched
                numbers[side] = stored if known is None else taken(known, stored)
        nonzeros, size = layout.nonzeros, axes[0].length * axes[1].length
        if nonzeros is not None:
            # Columns differ too much for the share of them that is kept to be a guide.
            likely = nonzeros * axes[0].length / layout.rows.length if density is None else density * size
            nonzeros = min(size, math.ceil(likely))
        self.layout = replace(
            layout,
            description=f"part of {layout.description.removeprefix('part of ')}",
            rows=axes[0],
            columns=axes[1],
            stored_bytes=math.ceil(share * layout.stored_bytes),
            nonzeros=nonzeros,
            buffer_bytes=layout.buffer_bytes + (0 if rows is None else min(16 * len(rows), _GATHERING_BYTES)),
            long_run=layout.long_run if all(map(_is_one_run, self._stored)) else None,
            is_symmetric=False,
            is_plain_array=False,
            is_packed=layout.is_packed and rows is None,
            numbers=(numbers[0], numbers[1]),
        )

    def _inner_rectangles(self, rectangles: Sequence[Rectangle]) -> list[Rectangle]:
        down, across = self._stored
        return [
            (rows if down is None else compact(down[rows]), columns if across is None else compact(across[columns]))
            for rows, columns in rectangles
        ]

    def read(self, rectangles: Sequence[Rectangle], tally: Tally) -> Iterator[Any]:
        if self._stored[0] is None or sum(size_of(rows) for rows, _ in rectangles) <= _MOST_LISTED_ROWS:
            yield from self.inner.read(self._inner_rectangles(rectangles), tally)
            return
        for rows, columns in rectangles:  # a reader may keep an offset and a size for each row that it is asked for
            parts = [(part, columns) for part in self.layout.rows.group(rows, _MOST_LISTED_ROWS)]
            yield one_below_another([block for part in parts for block in self._read_one(part, tally)])

    def read_packed(self, rectangles: Sequence[Rectangle], tally: Tally) -> Iterator[Any]:
        if self._stored[0] is not None:
            return self.read(rectangles, tally)
        return self.inner.read_packed(self._inner_rectangles(rectangles), tally)

    def _read_one(self, rectangle: Rectangle, tally: Tally) -> Iterator[Any]:
        return self.inner.read(self._inner_rectangles([rectangle]), tally)

    def cost(self, rectangles: Sequence[Rectangle], tally: Tally, exact: bool) -> int:
        return self.inner.cost(self._inner_rectangles(rectangles), tally, exact)

    def fingerprint(self, tally: Tally) -> str:
        return digest(self.inner.fingerprint(tally), *self._lines)


def _is_one_run(stored: Long | None) -> bool:
    return stored is None or (isinstance(stored, Progression) and stored.step == 1)


def _narrowed(axis: Axis, lines: Long) -> tuple[Long, Axis, float]:
    """The lines' storage positions, their own axis, and the share of the old one in strips that they touch."""
    stored, order = _in_storage_order(axis, lines)
    if isinstance(stored, Progression) and stored.step == 1 and isinstance(axis.edges, Progression):
        before = (stored.start - axis.edges.start) % axis.widest
        count = -(-(before + len(stored)) // axis.widest)
        edges_of_run = Progression(count + 1, -before, axis.widest, len(stored))
        return stored, Axis(edges_of_run, order), min(1.0, count * axis.widest / axis.length)
    edges: list[Long] = [np.zeros(1, np.intp)]
    spill, touched = Spill(), 0
    for band in bands_along(Progression(axis.count)):
        own = axis.edges[band.start : band.stop + 1]
        cuts = stored.searchsorted(own)
        edges.append(spill.kept(cuts[1:][np.diff(cuts) > 0]))
        touched += int(np.diff(own)[np.diff(cuts) > 0].sum())
    return stored, Axis(chained(edges), order), touched / axis.length


def _in_storage_order(axis: Axis, lines: Long) -> tuple[Long, Long | None]:
    """Their storage positions, which rise; and the place of each among the lines, unless that rises too."""
    if isinstance(lines, Progression) and lines.step < 0:
        stored, order = _in_storage_order(axis, Progression(len(lines), int(lines[-1]), -lines.step))
        mirror = Progression(len(lines), len(lines) - 1, -1)
        if order is None:
            return stored, Permutation(mirror, mirror)
        back = order.back if isinstance(order, Permutation) else np.argsort(order)
        return stored, Permutation(taken(mirror, order), taken(back, mirror))
    if not (isinstance(lines, LongArray) and is_rising(lines)):
        located = axis.locate(np.asarray(lines))
        order = np.argsort(located)
        return located[order], None if (np.diff(order) == 1).all() else order
    if axis.order is None:
        return lines, None
    stored = marked(axis.order, lambda own: lines[np.minimum(lines.searchsorted(own), len(lines) - 1)] == own)
    order = collected(lines.searchsorted(axis.identify(stored[band])) for band in bands_along(stored))
    back = collected(stored.searchsorted(axis.locate(lines[band])) for band in bands_along(lines))
    return stored, permutation(order, back)
