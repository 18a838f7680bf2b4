"""Some rows and columns of a matrix. Chunks that hold none of them are never fetched."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .access import Tally
from .axis import Array, Axis, Rectangle, compact
from .reader import Reader, Wrapper, digest


class Selected(Wrapper):
    """Line i is line `rows[i]` (or `columns[i]`) of the inner matrix; None keeps all, and none may stand twice.

    `density` is the share of non-zeros in what is kept, if that is known.
    """

    def __init__(self, inner: Reader, rows: Array | None, columns: Array | None, density: float | None = None) -> None:
        super().__init__(inner)
        layout, self._lines = inner.layout, (rows, columns)
        axes, numbers, share = [layout.rows, layout.columns], list(layout.numbers), 1.0
        self._stored: list[Array | None] = [None, None]
        for side, lines in enumerate(self._lines):
            if lines is not None:
                stored, axes[side], touched = _narrowed(axes[side], lines)
                self._stored[side], numbers[side], share = stored, layout.source_lines(side, stored), share * touched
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
            long_run=None,
            is_symmetric=False,
            is_plain_array=False,
            numbers=(numbers[0], numbers[1]),
        )

    def _inner_rectangles(self, rectangles: Sequence[Rectangle]) -> list[Rectangle]:
        down, across = self._stored
        return [
            (rows if down is None else compact(down[rows]), columns if across is None else compact(across[columns]))
            for rows, columns in rectangles
        ]

    def read(self, rectangles: Sequence[Rectangle], tally: Tally) -> Iterator[Any]:
        return self.inner.read(self._inner_rectangles(rectangles), tally)

    def cost(self, rectangles: Sequence[Rectangle], tally: Tally, exact: bool) -> int:
        return self.inner.cost(self._inner_rectangles(rectangles), tally, exact)

    def fingerprint(self, tally: Tally) -> str:
        return digest(self.inner.fingerprint(tally), *self._lines)


def _narrowed(axis: Axis, lines: Array) -> tuple[Array, Axis, float]:
    """The lines' storage positions, their own axis, and the share of the old one in strips that they touch."""
    located = axis.locate(lines)
    order = np.argsort(located)
    cuts = located[order].searchsorted(axis.edges)
    touched = np.diff(axis.edges)[np.diff(cuts) > 0].sum() / axis.length
    return located[order], Axis(np.unique(cuts), None if (np.diff(order) == 1).all() else order), float(touched)
