"""What a variant is besides its name: its place and alleles, as a mark such as "A at 1:100, not G"."""

from __future__ import annotations

import operator
import re
import warnings
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .access import Tally
from .coordinate import Coordinate, composed
from .index import Array, Rectangle
from .long import Long, bands_along, by_rows, largest_of, marked_any, rows_at
from .packed import PackedBlock
from .reader import Reader, Wrapper, digest
from .scratch import marked, own_copy

BY_FAMILY = {"marks": "family"}  # the attributes of people's names, whose marks are no variant's
SAME, SWAPPED, OTHER = 0, 1, 2
_HUMAN_CODES = {"23": "X", "24": "Y", "25": "XY", "26": "MT", "M": "MT"}
_SHOWN_BASES, _UNKNOWN = 12, ("0", ".")
_MARK = re.compile(r"(\S+) at (\S+):([^\s,]+)(?:, \d+ bases (\w+))?(?:, not (\S+)(?: (\w+))?)?")


class _Variant(NamedTuple):
    """An allele that nobody in the file has may be unknown."""

    place: str
    counted: str | None
    other: str | None


def plain_chromosome(name: str) -> str:
    return name[3:] if name[:3].lower() == "chr" else name


def chromosome_key(name: str) -> str:
    """The same for "chrX", "X" and "23"."""
    name = plain_chromosome(name).upper()
    return _HUMAN_CODES.get(name, name)


def variant_mark(chromosome: str, position: str, counted: str, other: str) -> str:
    """Long alleles are known by a digest."""
    mark = f"{counted[:_SHOWN_BASES]} at {chromosome}:{position}"
    if len(counted) > _SHOWN_BASES:
        mark += f", {len(counted)} bases {zlib.crc32(counted.encode()):08x}"
    if other not in _UNKNOWN:
        mark += f", not {other[:_SHOWN_BASES]}"
    return mark + (f" {zlib.crc32(other.encode()):08x}" if len(other) > _SHOWN_BASES else "")


def _variant(mark: str) -> _Variant:
    if not (found := _MARK.fullmatch(mark)):
        return _Variant(mark, None, None)
    counted, chromosome, position, counted_digest, other, other_digest = found.groups("")
    return _Variant(
        f"{chromosome_key(chromosome)}:{position}",
        None if counted in _UNKNOWN else counted.upper() + counted_digest,
        other.upper() + other_digest or None,
    )


def are_variants(*coordinates: Coordinate | None) -> bool:
    return all(own is not None and own.marks is not None and own.attributes != BY_FAMILY for own in coordinates)


def position_in(mark: str) -> int:
    try:
        return int(float(_variant(mark).place.rpartition(":")[2]))
    except (ValueError, OverflowError):
        raise ValueError(f"the variant with {mark} has a position that is no number; mend the file") from None


def variant_key(mark: str) -> str:
    """The same whichever allele is counted."""
    place, *alleles = _variant(mark)
    return " ".join([place, *sorted(filter(None, alleles))])


def paired_variants(wanted: list[tuple[str, str]], among: list[tuple[str, str]]) -> list[int | None]:
    """For each name and mark, which of the others it is. An insertion and a deletion differ only in their order."""
    at_place: dict[tuple[str, str], dict[int, _Variant]] = {}
    for number, (name, mark) in enumerate(among):
        own = _variant(mark)
        at_place.setdefault((name, own.place), {})[number] = own
    found: list[int | None] = [None] * len(wanted)
    ours = [(name, _variant(mark)) for name, mark in wanted]
    for fits in (operator.eq, lambda a, b: _relation(a, b) == SAME, lambda a, b: _relation(a, b) == SWAPPED):
        for number, (name, own) in enumerate(ours):
            candidates = at_place.get((name, own.place), {}) if found[number] is None else {}
            if (partner := next((k for k, other in candidates.items() if fits(own, other)), None)) is not None:
                found[number] = partner
                del candidates[partner]
    return found


def are_one_by_one(expected: Coordinate, found: Coordinate, may_swap: bool) -> bool:
    """Whether variants of the same names are the same, line by line."""
    assert expected.marks is not None and found.marks is not None
    related = own_copy(by_rows(relations, expected.marks, found.marks))
    if largest_of(related) > may_swap * SWAPPED:
        return False
    # Two of one name and place that have changed places would look like two swaps.
    swapped = np.asarray(marked(related))
    keys = list(zip(expected.values[swapped].tolist(), map(variant_key, expected.marks[swapped].tolist()), strict=True))
    return len(set(keys)) == len(keys)


def fuller_marks(first: Array, second: Array) -> Array:
    """Of each pair, the one that names more alleles."""

    def named(marks: Array) -> Array:
        is_unknown = np.char.startswith(marks, "0 ") | np.char.startswith(marks, ". ")
        return np.asarray((np.char.find(marks, ", not ") >= 0).astype(int) - is_unknown)

    return np.where(named(second) > named(first), second, first)


def with_families(people: Coordinate) -> Long:
    """Each FID and IID, as PLINK lists them."""
    assert people.marks is not None
    return by_rows(_with_family, people.marks, people.values)


def _with_family(families: Array, names: Array) -> Array:
    return composed(np.char.add(np.char.add(np.where(families == "", "0", families), " "), names))


def _is_same_on_both_strands(mark: str) -> bool:
    return set(_variant(mark)[1:]) in ({"A", "T"}, {"C", "G"})


def relations(first: Array, second: Array) -> Array:
    """SAME, SWAPPED or OTHER, for each pair of marks."""
    found, differing = np.full(len(first), SAME, "u1"), np.flatnonzero(first != second)
    pairs = zip(first[differing].tolist(), second[differing].tolist(), strict=True)
    found[differing] = [_relation(_variant(ours), _variant(theirs)) for ours, theirs in pairs]
    return found


def _relation(ours: _Variant, theirs: _Variant) -> int:
    if ours.place != theirs.place:
        return OTHER
    straight = (ours.counted, theirs.counted), (ours.other, theirs.other)
    crossed = (ours.counted, theirs.other), (ours.other, theirs.counted)
    possible = {
        relation: sum(a == b and a is not None for a, b in pairs)
        for relation, pairs in ((SAME, straight), (SWAPPED, crossed))
        if all(a == b or None in (a, b) for a, b in pairs)
    }
    return max(possible, key=possible.__getitem__, default=OTHER)


def swapped_variants(expected: Coordinate | None, found: Coordinate | None) -> Long | None:
    """Whether each of the same variants counts the other allele in `found`; None if none does."""
    if expected is None or found is None or expected.marks is None or found.marks is None:
        return None
    if not are_variants(expected, found):
        return None
    is_swapped = own_copy(by_rows(_are_swapped, expected.marks, found.marks))
    swapped = (found.marks[band][is_swapped[band]].tolist() for band in bands_along(found.marks))
    if doubtful := sum(sum(map(_is_same_on_both_strands, marks)) for marks in swapped):
        warnings.warn(
            f"{doubtful} variants that were recoded for their swapped alleles are A/T or C/G, so they may be on the "
            "other strand instead; if the strands are in doubt, leave such variants out",
            stacklevel=2,
        )
    return is_swapped if marked_any(is_swapped) else None


def _are_swapped(first: Array, second: Array) -> Array:
    return np.asarray(relations(first, second) == SWAPPED)


class Recoded(Wrapper):
    """The calls in the columns that are marked count the other allele."""

    def __init__(self, inner: Reader, is_swapped: Long) -> None:
        super().__init__(inner)
        self._is_swapped = inner.layout.columns.arrange(is_swapped)
        self.layout = replace(inner.layout, is_plain_array=False, buffer_bytes=inner.layout.buffer_bytes + 2**22)

    def _recoded(self, block: Any, rectangle: Rectangle) -> Any:
        marks = rows_at(self._is_swapped, rectangle[1])
        if isinstance(block, PackedBlock):
            return block.with_values(np.where(marks[:, None], 2 - block.values, block.values))
        return np.subtract(2, block, out=block.copy("K"), where=marks)

    def read(self, rectangles: Sequence[Rectangle], tally: Tally) -> Iterator[Any]:
        for rectangle, block in zip(rectangles, self.inner.read(rectangles, tally), strict=True):
            yield self._recoded(block, rectangle)

    def read_packed(self, rectangles: Sequence[Rectangle], tally: Tally) -> Iterator[Any]:
        has_packed_variants = self.layout.row_overhead > self.layout.column_overhead
        blocks = (self.inner.read_packed if has_packed_variants else self.inner.read)(rectangles, tally)
        for rectangle, block in zip(rectangles, blocks, strict=True):
            yield self._recoded(block, rectangle)

    def fingerprint(self, tally: Tally) -> str:
        return digest(self.inner.fingerprint(tally), self._is_swapped)
