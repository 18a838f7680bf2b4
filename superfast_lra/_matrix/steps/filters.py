"""`filter_rows` and `filter_columns`, which drop the lines that have few values other than 0."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from storage_adapters._internal import Array, Long, Rectangle, marked, taken

from ..._kernels.learning import grouped_sums, row_nonzeros
from .keep import Keep
from .protocol import Lesson, Passes, Step, Wish
from .sums import NONZEROS, RowGroups, density_of, grouped, shared_groups
from .syntax import Usage, Written
from .view import View


@dataclass(frozen=True, eq=False)
class FilterRows(Step):
    least: int

    usages = (Usage("filter_rows:COUNT", "drops rows with fewer non-zero entries", "scanpy's `filter_cells`"),)
    saved_as = "filter rows"
    looks_across_columns = needs_whole_rows = treats_columns_alike = drops_rows = True
    changes_values = uses_row_labels = False

    @classmethod
    def parsed(cls, written: Written) -> Step:
        return cls(written.count(0))

    def learnt(self, view: View, passes: Passes, later: Sequence[Step]) -> Lesson:
        if (groups := shared_groups(view, passes, later)) is None:
            return super().learnt(view, passes, later)
        table = groups.table(partial(self._counts_and_sums, groups), self.least)
        counts, sums = passes.by_both("the non-zeros of the rows and the columns", view, table)
        return Lesson([self], self._filtered(view, counts, passes).knowing(groups.key, sums))

    def applied(self, view: View, passes: Passes) -> View:
        return self._filtered(view, passes.by_row("the non-zeros of the rows", view, _row_nonzeros), passes)

    @property
    def saved_version(self) -> int:
        return 5

    def is_sound(self, width: int) -> bool:
        return isinstance(self.least, int)

    def _counts_and_sums(self, groups: RowGroups, block: Any, rectangle: Rectangle) -> tuple[Array, Array, Array]:
        counts = row_nonzeros(block)
        return counts, *grouped_sums(block, np.where(counts >= self.least, groups.at(rectangle), -1))[1:]

    def _filtered(self, view: View, counts: Long, passes: Passes) -> View:
        if passes.made_up:
            return view
        kept = marked(view.layout.rows.restore(counts), lambda own: own >= self.least)
        if not len(kept):
            raise ValueError(
                f"no row has {self.least} non-zero entries, so filter_rows would keep none; lower its count"
            )
        return view if len(kept) == len(counts) else view.with_rows(kept)


def _row_nonzeros(block: Any, rectangle: Rectangle) -> Array:
    return row_nonzeros(block)


@dataclass(frozen=True, eq=False)
class FilterColumns(Step):
    least: int

    usages = (Usage("filter_columns:COUNT", "drops columns with fewer non-zero entries", "scanpy's `filter_genes`"),)
    changes_values = uses_row_labels = False

    @classmethod
    def parsed(cls, written: Written) -> Step:
        return cls(written.count(0))

    def wish(self, later: Sequence[Step]) -> Wish | None:
        return Wish.SUMS

    def learnt(self, view: View, passes: Passes, later: Sequence[Step]) -> Lesson:
        groups = RowGroups.wanted_by(view, later)
        sums = grouped("the non-zeros of the columns", view, passes, groups)
        view = view.knowing(groups.key, sums)
        if passes.made_up:
            return Lesson([], view)
        kept = marked(sums, lambda own: own[..., NONZEROS].sum(axis=1) >= self.least)
        if not len(kept):
            raise ValueError(
                f"no column has {self.least} non-zero entries, so filter_columns would keep none; lower its count"
            )
        if len(kept) == len(sums):
            return Lesson([], view)
        return Keep(kept, density_of(taken(sums, kept))).learnt(view, passes, later)
