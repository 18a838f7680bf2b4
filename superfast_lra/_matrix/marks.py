"""A yes or no for each line, in pages. One that is all alike takes no room, and a change copies only its own page."""

from __future__ import annotations

import zlib
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from storage_adapters._internal import Array, Index, LongArray, size_of

_PAGE = 2**17


@dataclass(frozen=True, eq=False, repr=False)
class Marks(LongArray):
    """A mixed page is its bits, compressed. `count` is the number of marked lines."""

    length: int
    count: int
    pages: tuple[bool | Array, ...]

    dtype = np.dtype(bool)

    @classmethod
    def of(cls, length: int, marked: bool) -> Marks:
        return cls(length, length * marked, (marked,) * -(-length // _PAGE))

    @property
    def shape(self) -> tuple[int, ...]:  # type: ignore[override]
        return (self.length,)

    def all(self) -> bool:
        return self.count == self.length

    def any(self) -> bool:
        return self.count > 0

    def _page(self, number: int) -> Array:
        page, size = self.pages[number], min(_PAGE, self.length - number * _PAGE)
        if isinstance(page, bool):
            return np.full(size, page)
        return np.unpackbits(np.frombuffer(zlib.decompress(page.tobytes()), "u1"), count=size).view(bool)

    def at(self, rows: Index) -> Array:
        marks = np.empty(size_of(rows), bool)
        for number, inside, target in _by_page(rows):
            page = self.pages[number]
            marks[target] = page if isinstance(page, bool) else self._page(number)[inside]
        return marks

    def with_lines(self, lines: Index, chosen: Array | None = None) -> Marks:
        """With these marked too, or those among them that are `chosen`."""
        changed, count = {}, self.count
        for number, inside, target in _by_page(lines):
            if self.pages[number] is True:
                continue
            page = self._page(number)
            before = np.count_nonzero(page)
            page[inside] |= True if chosen is None else chosen[target]
            if (after := int(np.count_nonzero(page))) > before:
                count += int(after - before)
                changed[number] = _stored(page, after)
        if not changed:
            return self
        pages = list(self.pages)
        for number, stored in changed.items():
            pages[number] = stored
        return Marks(self.length, count, tuple(pages))

    def first_shared_with(self, other: Marks) -> int | None:
        for number, (ours, theirs) in enumerate(zip(self.pages, other.pages, strict=True)):
            if ours is not False and theirs is not False and (both := self._page(number) & other._page(number)).any():
                return number * _PAGE + int(both.argmax())
        return None


def _stored(page: Array, marked: int) -> bool | Array:
    if marked == len(page):
        return True
    return np.frombuffer(zlib.compress(np.packbits(page).tobytes(), 1), "u1")


def _by_page(lines: Index) -> Iterator[tuple[int, Index, slice]]:
    """Each page that is touched, the lines within it, and where those stand among all that were given."""
    if isinstance(lines, slice):
        for top in range(lines.start // _PAGE * _PAGE, lines.stop, _PAGE):
            first, stop = max(top, lines.start), min(top + _PAGE, lines.stop)
            yield top // _PAGE, slice(first - top, stop - top), slice(first - lines.start, stop - lines.start)
        return
    numbers, starts = np.unique(lines // _PAGE, return_index=True)
    for number, first, stop in zip(numbers.tolist(), starts, [*starts[1:], len(lines)], strict=False):
        yield number, lines[first:stop] - number * _PAGE, slice(first, stop)
