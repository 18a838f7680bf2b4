"""The columns' counts, sums, sums of squares and counts of non-zeros, which several steps learn from and share."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from storage_adapters._internal import Array, Long, Rectangle, bands_along, by_rows, digest, rows_at, size_of

from ..._kernels.learning import grouped_sums
from ..annotations import annotation_of, are_blank
from .protocol import ColumnTable, Gather, Passes, Step, Wish, wish_of
from .view import View

COUNT, SUM, SQUARES, NONZEROS = range(4)
_MOST_GROUPS = 10_000


class RowGroups(NamedTuple):
    """`numbers` say which group each row is in, in storage order. Without an annotation to go `by`, there is one."""

    by: str | None = None
    size: int = 1
    numbers: Long | None = None

    @classmethod
    def of(cls, view: View, by: str | None) -> RowGroups:
        if by is None:
            return cls()
        values = view.rows.by_line(annotation_of(view.counted, view.rows.source, 0, by))
        names = values[:0]
        for band in bands_along(values):
            if are_blank(own := values[band]).any():
                raise ValueError(f"some rows of {view.place} have no {by}; give them one, or leave them out with rows")
            if len(names := np.union1d(names, own)) > min(_MOST_GROUPS, max(1, len(values) // 2)):
                raise ValueError(f"{by} has {len(names)} or more values, too many for groups of rows; choose another")
        return cls(by, len(names), view.layout.rows.arrange(by_rows(names.searchsorted, values)))

    @classmethod
    def wanted_by(cls, view: View, steps: Sequence[Step]) -> RowGroups:
        return cls.of(view, next(filter(None, (step.groups_by for step in steps)), None))

    @property
    def key(self) -> tuple[Wish, str | None]:
        return Wish.SUMS, self.by

    def at(self, rectangle: Rectangle) -> Array:
        return np.zeros(size_of(rectangle[0]), int) if self.numbers is None else rows_at(self.numbers, rectangle[0])

    def table(self, gather: Gather, detail: object = None, held: int = 0) -> ColumnTable:
        return ColumnTable(gather, self.size, 4, digest(self.numbers, detail), held=held)


def shared_groups(view: View, passes: Passes, later: Sequence[Step]) -> RowGroups | None:
    """Those by which the next step wants sums, if a pass over whole rows can gather them on its way."""
    if wish_of(later) is not Wish.SUMS or not passes.has_cheap_rows(view):
        return None
    groups = RowGroups.wanted_by(view, later)
    return groups if passes.has_room(view, 4 * groups.size) else None


def grouped(what: str, view: View, passes: Passes, groups: RowGroups, held: int = 0) -> Long:
    """For each column and group. It takes a pass, unless they are known."""
    if groups.key in view.known:
        return view.known[groups.key]
    for key, table in view.known.items() if groups.by is None else ():
        if isinstance(key, tuple):
            return by_rows(_as_one_group, table)
    return passes.by_column(what, view, groups.table(partial(_sums, groups), held=held))


def _sums(groups: RowGroups, block: Any, rectangle: Rectangle) -> tuple[Array, Array]:
    return grouped_sums(block, groups.at(rectangle))[1:]


def _as_one_group(table: Array) -> Array:
    return np.asarray(table.sum(axis=1, keepdims=True))


def density_of(table: Long) -> float:
    """The share of the entries that are not 0."""
    totals = sum(table[band].sum(axis=(0, 1)) for band in bands_along(table))
    return float(totals[NONZEROS] / max(totals[COUNT], 1))  # type: ignore[index]
