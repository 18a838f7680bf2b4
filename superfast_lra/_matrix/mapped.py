"""Readers that change the values of another, a block at a time."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from storage_adapters._internal import (
    Array,
    Axis,
    Layout,
    PackedBlock,
    Reader,
    Rectangle,
    Tally,
    Wrapper,
    dense,
    digest,
    one_below_another,
    positions,
    size_of,
)

from .._kernels.entries import first_entry, values_of

Change = Callable[[Any, Rectangle], Any]
_TEMPORARY_BYTES = 2**22
_LEAST_HELD, _MOST_HELD = 2**18, 2**20  # entries; large stores take more at a time, since each read has a fixed cost


class Mapped(Wrapper):
    """`change` gets each block, which it may not write to, and its place. `title` tells it from other changes."""

    def __init__(self, inner: Reader, title: str, change: Change, dtype: Any, *, densifies: bool = False) -> None:
        super().__init__(inner)
        self._title, self._change, self.dtype, layout = title, change, np.dtype(dtype), inner.layout
        self._densifies = densifies and layout.nonzeros is not None
        self.layout = replace(
            layout,
            is_symmetric=False,
            is_plain_array=False,
            is_packed=False,
            buffer_bytes=layout.buffer_bytes + _TEMPORARY_BYTES,
        )
        if self._densifies:
            self.layout = replace(self.layout, nonzeros=None)

    def read(self, rectangles: Sequence[Rectangle], tally: Tally) -> Iterator[Any]:
        for rectangle, block in zip(rectangles, self.inner.read(rectangles, tally), strict=True):
            yield self._change(dense(block) if self._densifies else block, rectangle)

    def fingerprint(self, tally: Tally) -> str:
        return digest(self.inner.fingerprint(tally), self._title)


class MappedCalls(Mapped):
    """For a change by column that leaves no NaN. Of a packed block, it is made to the values of the codes alone."""

    def __init__(self, inner: Reader, title: str, change: Change, dtype: Any) -> None:
        super().__init__(inner, title, change, dtype, densifies=True)
        self.layout = replace(
            self.layout,
            is_finite=True,
            is_packed=inner.layout.is_packed and inner.layout.row_overhead > inner.layout.column_overhead,
        )

    def read_packed(self, rectangles: Sequence[Rectangle], tally: Tally) -> Iterator[Any]:
        if not self.layout.is_packed:
            yield from self.read(rectangles, tally)
            return
        for rectangle, block in zip(rectangles, self.inner.read_packed(rectangles, tally), strict=True):
            if isinstance(block, PackedBlock):
                yield block.with_values(self._change(block.values.T, rectangle).T)
            else:
                yield self._change(block, rectangle)


class WholeRows(Wrapper):
    """Reads whole rows, whatever columns are wanted. `change` gets those rows, and the rectangle to return."""

    def __init__(self, inner: Reader, title: str, change: Change, dtype: Any) -> None:
        super().__init__(inner)
        self._title, self._change, self.dtype, layout = title, change, np.dtype(dtype), inner.layout
        entries = math.prod(layout.shape) if layout.nonzeros is None else layout.nonzeros
        self._held = min(max(entries // 64, _LEAST_HELD), _MOST_HELD)
        self.layout = replace(
            in_whole_rows(layout),
            is_plain_array=False,
            is_packed=False,
            buffer_bytes=layout.buffer_bytes + 3 * max(strip_bytes(layout, self.dtype), 8 * self._held),
        )

    def _groups(self, rectangles: Sequence[Rectangle]) -> list[list[Rectangle]]:
        whole = self.layout.columns.whole
        return [[(group, whole) for group in self.layout.row_groups(rows, self._held)] for rows, _ in rectangles]

    def read(self, rectangles: Sequence[Rectangle], tally: Tally) -> Iterator[Any]:
        for (_, columns), groups in zip(rectangles, self._groups(rectangles), strict=True):
            blocks = zip(groups, self.inner.read(groups, tally), strict=True)
            yield one_below_another([self._change(block, (rows, columns)) for (rows, _), block in blocks])

    def cost(self, rectangles: Sequence[Rectangle], tally: Tally, exact: bool) -> int:
        return self.inner.cost([group for groups in self._groups(rectangles) for group in groups], tally, exact)

    def fingerprint(self, tally: Tally) -> str:
        return digest(self.inner.fingerprint(tally), self._title)


def in_whole_rows(layout: Layout) -> Layout:
    return replace(layout, columns=Axis(np.array([0, layout.columns.length]), layout.columns.order), is_symmetric=False)


def strip_bytes(layout: Layout, dtype: np.dtype[Any]) -> int:
    """Of a strip of whole rows, in memory."""
    if layout.nonzeros is None:
        return layout.rows.widest * layout.columns.length * dtype.itemsize
    return math.ceil(layout.nonzeros / layout.rows.count) * (dtype.itemsize + 4)


def columns_of(block: Any, rectangle: Rectangle) -> Any:
    return block if size_of(rectangle[1]) == block.shape[1] else block[:, rectangle[1]]


def refuse_first(marks: Array, block: Any, rectangle: Rectangle, layout: Layout, problem: str) -> None:
    """`marks` go with the block's values."""
    if marks.any():
        row, column = (positions(index)[at] for index, at in zip(rectangle, first_entry(block, marks), strict=True))
        value = values_of(block)[np.unravel_index(marks.argmax(), marks.shape)]
        raise ValueError(f"the value at {layout.place(row, column)} is {value:g}, {problem}")
