"""`standardize`, which gives each column the mean 0 and the deviation 1, and may then clip it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from storage_adapters._internal import Array, Long, Rectangle, by_rows, dense, digest, rows_at, taken

from ..._kernels.entries import with_values
from ..._linalg.dense import standardised
from ..._linalg.moments import Moments
from .protocol import ColumnTable, Lesson, Passes, Step, fits
from .syntax import Usage, Written
from .view import View


@dataclass(frozen=True, eq=False)
class Standardize(Step):
    limit: float | None = None
    means: Any = None
    deviations: Any = None

    usages = (
        Usage(
            "standardize[:LIMIT]",
            "gives each column the mean 0 and the deviation 1, with n − 1, and clips it at ± the limit",
            "scanpy's `scale`",
        ),
    )
    saved_as = "standardize"
    uses_row_labels = False

    @classmethod
    def parsed(cls, written: Written) -> Step:
        return cls(written.number("a limit above 0", lambda limit: limit > 0) if written.value else None)

    def check(self, view: View, earlier: Sequence[Step]) -> None:
        if view.counted.dtype.kind == "c":
            raise ValueError("the values are complex, but standardize is for real ones; use scale (--scale) instead")
        if any(step.weights(view.columns) is not None for step in earlier):
            raise ValueError("standardize would undo the weights of coslat; put it before coslat")

    def learnt(self, view: View, passes: Passes, later: Sequence[Step]) -> Lesson:
        finite = view.finite("which has no mean; replace it")
        table = passes.by_column(
            "the columns' means and deviations", finite, ColumnTable(_moments, 1, 3, merge=_merged, kept=32)
        )
        means, deviations = by_rows(_means, table), by_rows(partial(_deviations, view.float_type), table)
        return Step.learnt(replace(self, means=means, deviations=deviations), view, passes, later)

    def applied(self, view: View, passes: Passes) -> View:
        means, deviations = map(view.layout.columns.arrange, (self.means, self.deviations))
        change = partial(_standardised, means, deviations, self.limit, view.float_type)
        title = digest(self.limit, means, deviations)
        return view.finite("which cannot be standardized; replace it").mapped(title, change, densifies=True)

    def restricted(self, columns: Long) -> Self:
        return replace(self, means=taken(self.means, columns), deviations=taken(self.deviations, columns))

    @property
    def saved_version(self) -> int:
        return 5

    def is_sound(self, width: int) -> bool:
        return fits(width, self.means, self.deviations) and isinstance(self.limit, float | None)


def _moments(block: Any, rectangle: Rectangle) -> tuple[Array, Array]:
    if isinstance(block, np.ndarray) or np.isnan(block.data).any():
        gaps = np.isnan(values := dense(block).astype(np.result_type(block.dtype, "f4"), copy=False))
        moments = Moments.of_dense(np.where(gaps, 0, values), gaps, spread=True)
    else:
        moments = Moments.of_sparse(with_values(block, block.data.astype("f8")), spread=True)
    return np.zeros(1, int), np.asarray(moments.as_table())[:, None]


def _merged(first: Array, second: Array) -> Array:
    return np.asarray((Moments.of_table(first[:, 0]) + Moments.of_table(second[:, 0])).as_table())[:, None]


def _means(table: Array) -> Array:
    moments = Moments.of_table(table[:, 0])
    return np.where(moments.count > 0, moments.mean, np.nan)


def _deviations(dtype: Any, table: Array) -> Array:
    """1 for a constant."""
    moments = Moments.of_table(table[:, 0])
    deviations = moments.spread(dtype, 0.0) * np.sqrt(moments.count / np.maximum(moments.count - 1, 1))
    return np.where(deviations > 0, deviations, 1.0)


def _standardised(
    means: Long, deviations: Long, limit: float | None, dtype: Any, block: Any, place: Rectangle
) -> Array:
    values, _ = standardised(block, rows_at(means, place[1]), 1 / rows_at(deviations, place[1]), dtype)
    return values if limit is None else np.clip(values, -limit, limit, out=values)
