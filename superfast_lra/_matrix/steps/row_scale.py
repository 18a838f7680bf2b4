"""`normalize` and `unit`, which scale each row."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from storage_adapters._internal import Array, Layout, Long, Rectangle, bands_along, by_rows, positions

from ..._kernels.entries import reciprocal, row_squares, row_totals, scaled, with_values
from ..._kernels.learning import grouped_sums
from ..._linalg.median import median_of_positive
from ..._linalg.sparse import compiled_normalised
from ..mapped import WholeRows, columns_of
from .needs import needs_cells_as_rows, needs_counts
from .protocol import Lesson, Passes, Step
from .sums import RowGroups, shared_groups
from .syntax import Usage, Written
from .view import View


@dataclass(frozen=True, eq=False)
class RowScale(Step):
    """Brings the sum of each row to `total`, or with `by_length` its length. None is the median, until it is learnt."""

    total: float | None
    by_length: bool = False

    usages = (
        Usage(
            "normalize[:TOTAL]",
            "scales each row to that total, or else to the median of those above 0; a row of zeros stays so",
            "scanpy's `normalize_total`",
        ),
        Usage("unit", "scales each row to length 1", "scikit-learn's `Normalizer`"),
    )
    saved_as = "scale rows"
    uses_row_labels = False
    looks_across_columns = needs_whole_rows = treats_columns_alike = True

    @classmethod
    def parsed(cls, written: Written) -> Step:
        if written.name == "unit":
            return cls(1.0, by_length=True)
        return cls(written.number("a total above 0", lambda total: total > 0) if written.value else None)

    def check(self, view: View, earlier: Sequence[Step]) -> None:
        if not self.by_length:
            needs_cells_as_rows("normalize", view)
            needs_counts("normalize", view, earlier)

    def learnt(self, view: View, passes: Passes, later: Sequence[Step]) -> Lesson:
        if not self.by_length and (groups := shared_groups(view, passes, later)):
            # The columns' sums scale with the total, so that need not be known while they are gathered.
            table = groups.table(partial(_totals_and_shares, groups))
            sums, shares = passes.by_both("the rows' sums and the columns'", self._checked(view), table)
            step = self._with_total(sums, view, passes)
            total = step.total or 1.0
            known = by_rows(partial(np.multiply, [1, total, total**2, 1]), shares)
            return Lesson([step], step.applied(view, passes).knowing(groups.key, known))
        if self.total is None:
            sums = self._row_sums(view, passes)
            return Lesson([step := self._with_total(sums, view, passes)], step._applied_with(view, sums))
        return super().learnt(view, passes, later)

    def applied(self, view: View, passes: Passes) -> View:
        if not passes.has_cheap_rows(view):
            sums = self._row_sums(view, passes)
            return self._with_total(sums, view, passes)._applied_with(view, sums)
        change = partial(self._scaled_alone, view.layout, view.float_type)
        return self._checked(view).changed(partial(WholeRows, title=repr(self), change=change, dtype=view.float_type))

    def is_sound(self, width: int) -> bool:
        return isinstance(self.total, float) and 0 < self.total < np.inf and isinstance(self.by_length, bool)

    def _checked(self, view: View) -> View:
        return view if self.by_length else view.within(0, np.inf, "but normalize is for counts; leave that step out")

    def _row_sums(self, view: View, passes: Passes) -> Long:
        return passes.by_row(
            "the rows' lengths" if self.by_length else "the rows' sums", self._checked(view), self._sums
        )

    def _sums(self, block: Any, rectangle: Rectangle) -> Array:
        """Those of a row's parts add up."""
        return row_squares(block) if self.by_length else row_totals(block)

    def _with_total(self, sums: Long, view: View, passes: Passes) -> RowScale:
        if passes.made_up:
            return replace(self, total=self.total or 1.0)
        for band in bands_along(sums):
            _refuse_infinite(sums[band], view.layout, band)
        return replace(self, total=self.total or median_of_positive(sums) or 1.0)

    def _factors(self, sums: Array) -> Array:
        assert self.total is not None
        return reciprocal(np.sqrt(sums) if self.by_length else sums, self.total)

    def _applied_with(self, view: View, sums: Long) -> View:
        return view.scaled(repr(self), by_rows(self._factors, sums), 0)

    def _scaled_alone(self, layout: Layout, dtype: Any, block: Any, rectangle: Rectangle) -> Any:
        if not (self.by_length or isinstance(block, np.ndarray)):
            block = with_values(block, block.data.astype(dtype, copy=False))
            if (normalised := compiled_normalised(block, rectangle[1], self.total or 1)) is not None:
                return normalised
        _refuse_infinite(sums := self._sums(block, rectangle), layout, rectangle[0])
        return scaled(columns_of(block, rectangle), self._factors(sums), 0, dtype)


def _totals_and_shares(groups: RowGroups, block: Any, rectangle: Rectangle) -> tuple[Array, Array, Array]:
    return grouped_sums(block, groups.at(rectangle), of_shares=True)


def _refuse_infinite(sums: Array, layout: Layout, rows: Any) -> None:
    for row in layout.source_lines(0, positions(rows)[np.isinf(sums)][:1]):
        raise ValueError(f"row {row} holds a value that is infinite, or too large to add up; replace it")
