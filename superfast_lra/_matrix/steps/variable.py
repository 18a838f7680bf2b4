"""`variable`, which keeps the genes that vary most."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from storage_adapters._internal import Array, Long, Rectangle, digest, marked, require, rows_at, taken

from ..._kernels.entries import spread_over, values_of, with_values
from ..._kernels.learning import grouped_sums
from ..._linalg.dispersion import most_dispersed
from ..._linalg.variance_trend import clipping_limits, expected_deviations, most_variable
from ..._warnings import warn
from .keep import Keep
from .needs import needs_cells_as_rows, needs_counts
from .protocol import Lesson, Passes, Step, Wish
from .sums import COUNT, SQUARES, SUM, RowGroups, density_of, grouped
from .syntax import Usage, Written
from .view import View

_LARGEST_LOGARITHM = 40
_RANKING_BYTES, _TREND_BYTES = 40, 200  # for each column that is kept; and for each column in each group


@dataclass(frozen=True, eq=False)
class MostVariable(Step):
    """Once learnt, it is a `Keep`."""

    count: int
    by: str | None = None
    of_counts: bool = False

    usages = (
        Usage(
            "variable:COUNT[:by=ANNOTATION][:flavor=seurat_v3]",
            "keeps the most variable columns, from logarithms of counts. `by` ranks them within each group of rows. "
            "`seurat_v3` ranks the stored counts of the lines kept so far, wherever the step stands",
            "scanpy's `highly_variable_genes`",
        ),
    )
    looks_across_columns = ranks_columns = True
    changes_values = False

    uses_row_labels = False

    @classmethod
    def parsed(cls, written: Written) -> Step:
        flavor = written.one_of(("seurat", "seurat_v3"), "flavor")
        return cls(written.count(), written.options.get("by"), flavor == "seurat_v3")

    def check(self, view: View, earlier: Sequence[Step]) -> None:
        needs_cells_as_rows("variable", view)
        if self.of_counts:
            require("skmisc.loess", "seurat", "flavor=seurat_v3")
            needs_counts("flavor=seurat_v3", view, [])

    def wish(self, later: Sequence[Step]) -> Wish | None:
        return None if self.of_counts else Wish.SUMS_BEFORE_LOGARITHM

    @property
    def groups_by(self) -> str | None:
        return self.by

    def learnt(self, view: View, passes: Passes, later: Sequence[Step]) -> Lesson:
        counts, groups, n = self._counts(view), RowGroups.of(view, self.by), view.layout.columns.length
        held = _TREND_BYTES * n * groups.size if self.of_counts else _RANKING_BYTES * min(self.count, n)
        sums = grouped("the variable columns", counts, passes, groups, held)
        if not passes.made_up:
            _refuse_infinite(sums, view)
        if self.of_counts:
            kept = self._by_variance(counts, passes, groups, sums, held)
        elif not passes.made_up:
            kept = most_dispersed(sums, self.count, by_group=self.by is not None)
        if passes.made_up:  # those that cost most: spread over all chunks, and holding every non-zero
            return Keep(np.linspace(0, n - 1, min(n, self.count)).astype(np.intp)).learnt(view, passes, later)
        if not len(kept):
            raise ValueError("no column varies, so variable would keep none; check the data and the rows")
        return Keep(kept, density_of(taken(sums, kept))).learnt(view, passes, later)

    def _counts(self, view: View) -> View:
        if self.of_counts:
            return (view.stored or view).within(0, np.inf, "but flavor=seurat_v3 is for counts; name them with dataset")
        if view.unlogged:
            return view.unlogged
        base = (view.stored is None and view.counted.origin.quantity.log_base) or math.e
        problem = "but variable is for the logarithms of counts; put log1p before it"
        checked = view.within(0, _LARGEST_LOGARITHM / math.log(base), problem)
        return checked.mapped(f"expm1 to the base {base}", partial(_exponential, math.log(base)), "f8")

    def _by_variance(self, counts: View, passes: Passes, groups: RowGroups, sums: Long, held: int) -> Long:
        what = "the columns' variances without their outliers"
        if passes.made_up:
            return passes.by_column(what, counts, groups.table(_clipped_sums, held=held))  # type: ignore[arg-type]
        sums = np.asarray(sums)
        if (sums[..., SUM] % 1).any():
            warn(f"flavor=seurat_v3 is for counts, but {counts.place} holds fractions; name the counts with dataset")
        moments = sums[..., COUNT], sums[..., SUM], sums[..., SQUARES]
        deviations = expected_deviations(*moments)
        limits = counts.layout.columns.arrange(clipping_limits(*moments[:2], deviations))
        table = groups.table(partial(_clipped_sums, groups, limits), digest(limits), held)
        clipped = np.asarray(passes.by_column(what, counts, table))
        return most_variable(*moments[:2], deviations, (clipped[..., SUM], clipped[..., SQUARES]), self.count)


def _exponential(factor: float, block: Any, rectangle: Rectangle) -> Any:
    return with_values(block, np.expm1(np.multiply(values_of(block), factor, dtype="f8")))


def _clipped_sums(groups: RowGroups, limits: Array, block: Any, rectangle: Rectangle) -> tuple[Array, Array]:
    of_rows, own = groups.at(rectangle), rows_at(limits, rectangle[1])
    if groups.by is None:
        by_entry = spread_over(block, own[:, 0], 1)
    else:
        by_entry = own[spread_over(block, np.arange(len(own)), 1), spread_over(block, of_rows, 0)]
    return grouped_sums(with_values(block, np.minimum(values_of(block), by_entry)), of_rows)[1:]


def _refuse_infinite(sums: Long, view: View) -> None:
    for column in view.columns.long_lines[marked(sums, lambda rows: ~np.isfinite(rows[..., SQUARES].sum(axis=1)))[:1]]:
        raise ValueError(f"column {column} holds a value that is infinite, or too large to square; replace it")
