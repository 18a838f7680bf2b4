"""Many matrices, one below the other."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np

from .access import Tally
from .axis import Axis
from .index import Index, Rectangle, compact, positions, size_of
from .long import Long, Progression, are_equal, bands_along, permutation
from .packed import PackedBlock
from .reader import Reader, dense, digest, one_below_another
from .scratch import collected

_REORDERING_BYTES = 96  # for each column, where the files store them in different orders


class StackedReader(Reader):
    def __init__(self, parts: Sequence[Reader]) -> None:
        self._parts, layouts = parts, [part.layout for part in parts]
        self.dtype = reduce(np.promote_types, (part.dtype for part in parts))
        self._files = Axis(np.cumsum([0, *(layout.rows.length for layout in layouts)]))
        first = layouts[0].columns
        distinct = dict.fromkeys(layout.columns for layout in layouts)
        self._alike = all(_have_one_order(columns, first) for columns in distinct)
        tallest = max(layout.rows.widest for layout in layouts)
        reordering = first.length * (_REORDERING_BYTES + tallest * self.dtype.itemsize)
        counts = [layout.nonzeros for layout in layouts if layout.nonzeros is not None]
        self.layout = replace(
            layouts[0],
            description=f"{len(parts)} stacked sources, the first {layouts[0].description}",
            rows=_joined([layout.rows for layout in layouts]),
            columns=Axis(reduce(_shared, (own.edges for own in distinct)), first.order)
            if self._alike
            else Axis(np.array([0, first.length])),
            stored_bytes=sum(layout.stored_bytes for layout in layouts),
            stored_is_exact=all(layout.stored_is_exact for layout in layouts),
            buffer_bytes=max(layout.buffer_bytes for layout in layouts) + (not self._alike) * reordering,
            long_run=layouts[0].long_run if all(layout.long_run for layout in layouts) else None,
            nonzeros=sum(counts) if len(counts) == len(parts) else None,
            is_plain_array=False,
            is_packed=self._alike and all(own.is_packed and own.row_overhead < own.column_overhead for own in layouts),
            numbers=(None, layouts[0].numbers[1] if self._alike else None),
        )

    def _requests(self, rectangles: Sequence[Rectangle]) -> Iterator[tuple[Reader, list[Rectangle]]]:
        """Neighbouring requests to one file go together, so that it can fetch ahead."""
        flat = ((part, columns) for rows, columns in rectangles for part in self._files.split(rows))
        for number, group in itertools.groupby(flat, lambda request: request[0].strip):
            reader = self._parts[number]
            yield reader, [(part.inside, self._own_columns(reader, columns)[0]) for part, columns in group]

    def _own_columns(self, reader: Reader, columns: Index) -> tuple[Index, Any]:
        """The columns in one file's storage order, and how to turn its block back."""
        if self._alike:
            return columns, None
        own, back = np.unique(reader.layout.columns.locate(self.layout.columns.identify(columns)), return_inverse=True)
        return compact(own), back

    def read(self, rectangles: Sequence[Rectangle], tally: Tally) -> Iterator[Any]:
        blocks = (
            (reader, block) for reader, wanted in self._requests(rectangles) for block in reader.read(wanted, tally)
        )
        for rows, columns in rectangles:
            pieces = [
                block if self._alike else block[:, self._own_columns(reader, columns)[1]]
                for reader, block in itertools.islice(blocks, len(self._files.strips_of(rows)))
            ]
            yield self._join(pieces).astype(self.dtype, copy=False)
        next(blocks, None)  # lets the last file check that it did not change

    def read_packed(self, rectangles: Sequence[Rectangle], tally: Tally) -> Iterator[Any]:
        width = self.layout.columns.length
        if not self.layout.is_packed or any(size_of(columns) < width for _, columns in rectangles):
            yield from self.read(rectangles, tally)
            return
        for rectangle in rectangles:
            parts = [block for reader, own in self._requests([rectangle]) for block in reader.read_packed(own, tally)]
            codes, values = (one_below_another([getattr(part, name) for part in parts]) for name in ("codes", "values"))
            yield PackedBlock(codes, width, values)

    def _join(self, pieces: list[Any]) -> Any:
        return one_below_another(pieces if self.layout.nonzeros is not None else [dense(piece) for piece in pieces])

    def cost(self, rectangles: Sequence[Rectangle], tally: Tally, exact: bool) -> int:
        return sum(reader.cost(wanted, tally, exact) for reader, wanted in self._requests(rectangles))

    def fingerprint(self, tally: Tally) -> str:
        return digest(*(part.fingerprint(tally) for part in self._parts))


def _joined(axes: Sequence[Axis]) -> Axis:
    tops = list(zip(itertools.accumulate((axis.length for axis in axes), initial=0), axes, strict=False))
    ends = (
        top + axis.edges[band.start + 1 : band.stop + 1]
        for top, axis in tops
        for band in bands_along(Progression(axis.count))
    )
    edges = collected(itertools.chain([np.zeros(1, np.intp)], ends))
    if all(axis.order is None for axis in axes):
        return Axis(edges)
    bands = [(top, axis, band) for top, axis in tops for band in bands_along(Progression(axis.length))]
    forward = collected(top + axis.identify(band) for top, axis, band in bands)
    return Axis(edges, permutation(forward, collected(top + axis.locate(positions(band)) for top, axis, band in bands)))


def _have_one_order(first: Axis, second: Axis) -> bool:
    if first.order is second.order:
        return True
    return first.order is not None and second.order is not None and are_equal(first.order, second.order)


def _shared(first: Long, second: Long) -> Long:
    """A strip of columns has to be whole chunks in every file."""
    bands = (first[band] for band in bands_along(first))
    return collected(edges[second[second.searchsorted(edges)] == edges] for edges in bands)
