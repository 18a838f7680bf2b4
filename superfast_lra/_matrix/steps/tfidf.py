"""`tfidf`, which weights each term by how rare it is, and then scales each row to length 1."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from storage_adapters._internal import Array, Long, by_rows, digest, taken

from .protocol import Lesson, Passes, Step, Wish, fits
from .row_scale import RowScale
from .sums import COUNT, NONZEROS, RowGroups, grouped
from .syntax import Usage
from .view import View


@dataclass(frozen=True, eq=False)
class Tfidf(Step):
    """Once learnt, it is these `factors` and a `RowScale`."""

    factors: Any = None

    usages = (
        Usage(
            "tfidf",
            "multiplies each column by 1 + log((1 + rows) / (1 + its non-zeros)), and scales each row to length 1",
            "scikit-learn's `TfidfTransformer`",
        ),
    )
    saved_as = "scale columns"
    uses_row_labels = False
    looks_across_columns = True

    def wish(self, later: Sequence[Step]) -> Wish | None:
        return Wish.SUMS

    def learnt(self, view: View, passes: Passes, later: Sequence[Step]) -> Lesson:
        sums = grouped("the non-zeros of the columns", view, passes, RowGroups())
        weighting, unit = replace(self, factors=by_rows(_rarities, sums)), RowScale(1.0, by_length=True)
        return Lesson([weighting, unit], unit.applied(weighting.applied(view, passes), passes))

    def applied(self, view: View, passes: Passes) -> View:
        checked = view.within(0, np.inf, "but tfidf is for counts; leave that step out")
        return checked.scaled(digest(self.factors), view.layout.columns.arrange(self.factors), 1)

    def restricted(self, columns: Long) -> Self:
        return replace(self, factors=taken(self.factors, columns))

    @property
    def saved_version(self) -> int:
        return 5

    def is_sound(self, width: int) -> bool:
        return fits(width, self.factors)


def _rarities(sums: Array) -> Array:
    return np.asarray(1 + np.log((1 + sums[:, 0, COUNT]) / (1 + sums[:, 0, NONZEROS])))
