"""Dropping columns: what `columns` does, and what several steps have become once they are learnt."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from storage_adapters._internal import Long

from ..selection import are_lines
from .protocol import Passes, Step, Wish, wish_of
from .syntax import Usage
from .view import View


@dataclass(frozen=True, eq=False)
class Keep(Step):
    """`density` is the share of non-zeros in the columns that are kept, where that was counted."""

    positions: Long
    density: float | None = None

    saved_as = "keep"
    uses_row_labels = False
    changes_values = False

    def wish(self, later: Sequence[Step]) -> Wish | None:
        return wish_of(later)

    def applied(self, view: View, passes: Passes) -> View:
        return view.with_columns(self.positions, self.density)

    def is_sound(self, width: int) -> bool:
        return are_lines(self.positions, width) and self.density is None


@dataclass(frozen=True, eq=False)
class PlaceOfColumns(Step):
    usages = (Usage("columns", "lets the selection `columns` act here, and not after all the steps"),)
    changes_values = False
