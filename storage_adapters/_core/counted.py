"""The counted way to a reader, in storage order. `Matrix` and the engines both read through it, and only through it."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

from .access import Meter, Tally
from .cancellation import stop_if_cancelled
from .index import Index, Rectangle, size_of
from .labels import Auxiliary, Labels
from .lazy_list import LazyList
from .origin import Origin
from .reader import Layout, Reader, Relabelled, Wrapper

_LONGEST_WHOLE_ROW = 2**20


class _Counted(Wrapper):
    """Entries are counted as the source delivers them, whatever is then made of them."""

    def read(self, rectangles: Sequence[Rectangle], tally: Tally) -> Iterator[Any]:
        return self._counted(rectangles, self.inner.read(rectangles, tally), tally)

    def read_packed(self, rectangles: Sequence[Rectangle], tally: Tally) -> Iterator[Any]:
        return self._counted(rectangles, self.inner.read_packed(rectangles, tally), tally)

    def _counted(self, rectangles: Sequence[Rectangle], blocks: Iterator[Any], tally: Tally) -> Iterator[Any]:
        for rectangle, block in zip(rectangles, blocks, strict=True):
            stop_if_cancelled()
            tally.entries += size_of(rectangle[0]) * size_of(rectangle[1])
            if tally.detailed:
                tally.rectangles.append(rectangle)
            yield block


class CountedSource:
    def __init__(self, reader: Reader, origin: Origin, meter: Meter) -> None:
        self._reader: Reader = _Counted(reader)
        self.origin, self.meter, self.dtype = origin, meter, reader.dtype
        self.opening = meter.access
        # Metadata is stored and fetched too; with it, opening and reading everything once is a share of 1.
        self.layout: Layout = replace(
            reader.layout, stored_bytes=max(1, reader.layout.stored_bytes + self.opening.bytes)
        )

    @property
    def is_unread(self) -> bool:
        """If so, its first piece is to be read on the calling thread.

        Libraries, and users' own functions, import things on first use. Two threads that race on an import can each
        see a module half made.
        """
        return not self.meter.access.entries

    def read(self, rectangles: Sequence[Rectangle], scanning: bool = False, packed: bool = False) -> Iterator[Any]:
        """One block for each rectangle. Run it to its end: the counts and the last checks come then."""
        with self.meter.tally() as tally:
            tally.scanning = scanning
            yield from (self._reader.read_packed if packed else self._reader.read)(rectangles, tally)

    def cost(self, rectangles: Sequence[Rectangle], exact: bool) -> int:
        """An upper bound on the bytes that `read` would fetch."""
        with self.meter.tally() as tally:
            return self._reader.cost(rectangles, tally, exact)

    def fingerprint(self) -> str:
        with self.meter.tally() as tally:
            return self._reader.fingerprint(tally)

    def labels(self, side: int) -> Labels:
        with self.meter.tally() as tally:
            return self.origin.labels(side, tally)

    def long_labels(self, side: int) -> Labels:
        """Where there are many, they are in a temporary file."""
        with self.meter.tally() as tally:
            return self.origin.long_labels(side, tally)

    def full_labels(self, side: int) -> Labels:
        """The same, with their auxiliary coordinates."""
        with self.meter.tally() as tally:
            return replace(self.origin.long_labels(side, tally), auxiliary=self.origin.auxiliary(side, tally))

    def annotation(self, side: int, name: str) -> Auxiliary:
        """One of those that `origin.annotations` lists."""
        found = self.origin.annotations[side, name]
        with self.meter.tally() as tally:
            return Auxiliary(found.axes, found.read(tally))

    def with_layout(self, layout: Layout) -> CountedSource:
        """The same reader and counter, under a layout that numbers the lines differently."""
        other = copy.copy(self)
        other.layout = layout
        return other

    def with_origin(self, origin: Origin) -> CountedSource:
        other = copy.copy(self)
        other.origin = origin
        return other

    def with_reader(self, wrap: Callable[[Reader], Reader]) -> CountedSource:
        """The same counter and origin, on a reader made from this one."""
        other = copy.copy(self)
        other._reader = wrap(Relabelled(self._reader, self.layout))
        other.layout, other.dtype = other._reader.layout, other._reader.dtype
        return other

    def pieces(self, rows: Index, columns: Index, entries: int) -> Sequence[Rectangle]:
        """Cut a request into rectangles of about `entries`, or of one chunk, so that no chunk is in two of them."""
        return crossings(*self.cuts(rows, columns, entries))

    def cuts(self, rows: Index, columns: Index, entries: int) -> tuple[Sequence[Index], Sequence[Index]]:
        """The groups of rows and of columns whose crossings are the `pieces`."""
        layout = self.layout
        if layout.nonzeros is not None:  # a sparse block is as large as its non-zeros
            entries = entries * math.prod(layout.shape) // max(2 * layout.nonzeros, 1)
        if layout.rows.count == 1 and not layout.long_run:  # columns come whole
            width = max(1, entries // size_of(rows))
        elif layout.column_overhead > layout.row_overhead:  # the parts of a row share pages
            width = size_of(columns)
            if layout.long_run and width > max(entries, _LONGEST_WHOLE_ROW):
                width = max(layout.long_run, entries // size_of(rows))
        elif layout.row_overhead > layout.column_overhead:
            width = max(1, entries // size_of(rows))
        else:
            width = max(1, entries // min(size_of(rows), layout.rows.widest))
        across = layout.columns.group(columns, width)
        return layout.rows.group(rows, max(1, entries // layout.columns.largest_of(across))), across


def crossings(down: Sequence[Index], across: Sequence[Index]) -> Sequence[Rectangle]:
    """Band after band."""
    count = len(across)
    return LazyList(lambda number: (down[number // count], across[number % count]), range(len(down) * count))
