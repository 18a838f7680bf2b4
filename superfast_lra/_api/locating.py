"""Finds a result's lines among those of a source, by their labels."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from storage_adapters._internal import (
    ABSENT,
    SIDES,
    Array,
    ComparedNames,
    Labels,
    Long,
    LongArray,
    alignment,
    are_in_step,
    is_rising,
    positions_within,
    swapped_variants,
    warn_of_other_places,
)

from .._matrix.selection import Selection
from .selecting import check_room_to_sort


class Match(NamedTuple):
    """`found` are the source's lines, in the result's order. If it lacks any, `present` marks those that it has.

    `is_swapped` marks the variants among those found that count the other allele, if any do.
    """

    found: Selection
    present: Array | None = None
    is_swapped: Long | None = None


@dataclass(frozen=True)
class Locator:
    """A source `may_have_others` too if the result keeps only some lines of its own."""

    found: Labels
    side: int
    compared: ComparedNames
    memory: int | None
    may_have_others: bool = False
    may_lack: bool = False
    may_swap: bool = False

    def match(self, kept: Selection) -> Match:
        lines, present = self._positions(kept), None
        if self.may_lack and isinstance(lines, np.ndarray) and (lines == ABSENT).any():
            if not (present := lines != ABSENT).any():
                remedy = "check that both name them in the same way"
                raise self.compared.refusal("none of the columns that are needed", str(len(lines)), remedy)
            lines, kept = lines[present], kept.narrowed(np.flatnonzero(present))
        found = Selection(self.found, lines)
        warn_of_other_places(kept.source, kept.positions, self.found, lines, self.compared)
        if not self.may_swap or len(kept.source.shape) != 1:
            return Match(found, present)
        return Match(found, present, swapped_variants(kept.labels.coordinates.get(0), found.labels.coordinates.get(0)))

    def _positions(self, kept: Selection) -> Long | None:
        found = self.found
        if are_in_step(kept.source, found, self.may_swap):
            return kept.positions
        if kept.source.are_long or found.are_long or isinstance(kept.positions, LongArray):
            is_unlabelled = not (kept.source.coordinates and found.coordinates) and kept.source.shape == found.shape
            if is_unlabelled and kept.source.names == found.names:
                return kept.positions
            self._check_room(kept.source)
            kept = Selection(kept.source.in_memory(), None if kept.positions is None else kept.lines)
            found = found.in_memory()
        is_selected_already = found.size == kept.labels.size != kept.source.size
        if is_selected_already and are_in_step(kept.labels, found, self.may_swap):
            return None
        is_flattened = is_selected_already and len(found.shape) < len(kept.source.shape)
        if (self.may_have_others or kept.positions is not None) and not is_flattened:
            lines = positions_within(
                kept.source, kept.lines, found, self.side, self.compared, may_lack=self.may_lack, may_swap=self.may_swap
            )
            if lines is not None:
                return None if len(lines) == found.size and lines[0] == 0 and is_rising(lines) else lines
        if is_selected_already:
            return alignment(kept.labels, found, self.side, self.compared, may_swap=self.may_swap)
        order = alignment(kept.source, found, self.side, self.compared, may_swap=self.may_swap)
        if order is None:
            return kept.positions
        return order[kept.lines]

    def _check_room(self, expected: Labels) -> None:
        coordinates = [*expected.coordinates.values(), *self.found.coordinates.values()]
        size = sum(part.nbytes for own in coordinates for part in (own.values, own.marks) if part is not None)
        count = max(1, sum(len(own.values) for own in coordinates))
        check_room_to_sort(count, size // count, f"names of {SIDES[self.side]}s", self.memory)
