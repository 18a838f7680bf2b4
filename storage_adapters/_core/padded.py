"""A matrix with columns of zeros in place of those that its source lacks."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .access import Tally
from .axis import Axis
from .index import Array, Index, Rectangle, compact, positions, size_of
from .reader import Reader, Wrapper, compressed, digest

_LEAST_LOOKED_AT = 256  # columns at a time


class Padded(Wrapper):
    """The inner columns become those that are `present`, in their order. The others follow them in storage."""

    def __init__(self, inner: Reader, present: Array) -> None:
        super().__init__(inner)
        layout, own, self._present = inner.layout, inner.layout.columns, present
        order = np.r_[own.arrange(np.flatnonzero(present)), np.flatnonzero(~present)]
        edges = np.r_[np.asarray(own.edges), np.arange(own.length, len(present), own.widest)[1:], len(present)]
        numbers = np.r_[layout.source_lines(1, own.whole), np.full(len(present) - own.length, -1)]
        self.layout = replace(
            layout,
            columns=Axis(edges[[0, -1]] if own.count == 1 else edges, order),
            long_run=None,
            is_plain_array=False,
            is_packed=False,
            buffer_bytes=layout.buffer_bytes + 2**22,
            numbers=(layout.numbers[0], numbers),
        )

    def _stored(self, rectangle: Rectangle) -> list[Rectangle]:
        columns = positions(rectangle[1])
        columns = columns[columns < self.inner.layout.columns.length]
        return [(rectangle[0], compact(columns))] if len(columns) else []

    def read(self, rectangles: Sequence[Rectangle], tally: Tally) -> Iterator[Any]:
        for rectangle in rectangles:
            shape = size_of(rectangle[0]), size_of(rectangle[1])
            [block] = list(self.inner.read(own, tally)) if (own := self._stored(rectangle)) else [self._none(shape[0])]
            if isinstance(block, np.ndarray):
                padded = np.pad(block, ((0, 0), (0, shape[1] - block.shape[1])))
                if block.shape != shape and block.dtype.kind in "fc":
                    padded[self._blank_rows(rectangle[0], block, tally)] = np.nan
                yield padded
            else:
                block = block.tocsr()
                yield compressed(type(block), block.data, block.indices, block.indptr, shape)

    def _blank_rows(self, rows: Index, seen: Array, tally: Tally) -> Array:
        """The places of those that have no value at all, and so get no zeros. Only those that still may are read on."""
        blank, columns = np.flatnonzero(np.isnan(seen).all(axis=1)), self.inner.layout.columns
        if seen.shape[1] == columns.length:
            return blank
        for span in columns.group(columns.whole, _LEAST_LOOKED_AT):
            if not len(blank):
                break
            [block] = self.inner.read([(compact(positions(rows)[blank]), span)], tally)
            blank = blank[np.isnan(block).all(axis=1)]
        return blank

    def _none(self, height: int) -> Any:
        if self.layout.nonzeros is None:
            return np.zeros((height, 0), self.dtype)
        from scipy.sparse import csr_array

        return csr_array((height, 1), dtype=self.dtype)

    def cost(self, rectangles: Sequence[Rectangle], tally: Tally, exact: bool) -> int:
        return self.inner.cost([own for rectangle in rectangles for own in self._stored(rectangle)], tally, exact)

    def fingerprint(self, tally: Tally) -> str:
        return digest(self.inner.fingerprint(tally), self._present)
