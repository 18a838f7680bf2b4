"""`detrend`, which takes each column's least-squares line off."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from storage_adapters._internal import (
    Array,
    Auxiliary,
    Coordinate,
    Long,
    Rectangle,
    bands_along,
    by_rows,
    calendar_of,
    columns_of,
    day_numbers,
    digest,
    rows_at,
    size_of,
    taken,
    total_of,
)

from ..._kernels.trends import TREND_WIDTH, less_lines, lines_of, merged_trends, trends_of
from ..selection import Selection, lines_in
from .dates import dates_of
from .protocol import ColumnTable, Lesson, Passes, Step, Wish, fits
from .syntax import Usage
from .view import View


@dataclass(frozen=True, eq=False)
class Detrend(Step):
    """Each line has its level at `middle`, which is a day in the `calendar`; or without one, a position.

    Positions hold only for the same rows, of which `rows` is a digest.
    """

    calendar: str | None = None
    middle: float = 0.0
    levels: Any = None
    slopes: Any = None
    rows: str = ""

    usages = (
        Usage(
            "detrend", "takes off each column's least-squares line, by date or else by position", "SciPy's `detrend`"
        ),
    )
    saved_as = "detrend"
    keeps_units = True

    def check(self, view: View, earlier: Sequence[Step]) -> None:
        if dates_of(view) is None and sum(size > 1 for size in view.rows.source.shape) > 1:
            raise ValueError(f"detrend needs dates, or rows along one dimension, but {view.place} has neither")

    def wish(self, later: Sequence[Step]) -> Wish | None:
        return Wish.TRENDS

    def placed_in(self, view: View) -> Detrend:
        if (dates := dates_of(view)) is None:
            return Detrend(None, (view.layout.rows.length - 1) / 2, rows=_digest_of(view.rows))
        step = Detrend(calendar_of(dates.coordinate))
        return replace(step, middle=float(np.floor(total_of(step.times(view)) / view.layout.rows.length)))

    def times(self, view: View) -> Long:
        """Of the rows, in storage order, counted from `middle`."""
        if self.calendar is None:
            return view.layout.rows.arrange(
                by_rows(partial(np.add, -self.middle), lines_in(range(view.layout.rows.length)))
            )
        if (dates := dates_of(view)) is None or calendar_of(dates.coordinate) != self.calendar:
            raise ValueError(
                f"detrend needs dates in the {self.calendar} calendar, but the rows of {view.place} lack them"
            )
        days = Coordinate(day_numbers(dates.coordinate, int(self.middle)), {})
        return view.layout.rows.arrange(view.rows.by_line(Auxiliary(dates.axes, days)))

    def learnt(self, view: View, passes: Passes, later: Sequence[Step]) -> Lesson:
        step = self.placed_in(view)
        if (trends := view.known.get(Wish.TRENDS)) is None:
            times, dtype = step.times(view), np.result_type(view.float_type, "f8")
            table = ColumnTable(partial(_trends, times), 1, TREND_WIDTH, digest(times), merged_trends, dtype, kept=32)
            trends = passes.by_column("the columns' trends", view.finite("which has no trend; replace it"), table)
        lines = by_rows(lines_of, trends)
        step = replace(step, levels=columns_of(lines, 0), slopes=columns_of(lines, 1))
        return Step.learnt(step, view, passes, later)

    def inspect(self, view: View, passes: Passes, *, appends: bool) -> None:
        if self.calendar is None and (appends or _digest_of(view.rows) != self.rows):
            raise ValueError(
                "detrend went by the positions of the rows, and cannot place others; fit on data with dates"
            )

    def applied(self, view: View, passes: Passes) -> View:
        levels, slopes = map(view.layout.columns.arrange, (self.levels, self.slopes))
        change = partial(_less_lines, self.times(view), levels, slopes, view.float_type)
        return view.mapped(digest(levels, slopes), change, densifies=True)

    def restricted(self, columns: Long) -> Self:
        return replace(self, levels=taken(self.levels, columns), slopes=taken(self.slopes, columns))

    @property
    def saved_version(self) -> int:
        return 5

    def is_sound(self, width: int) -> bool:
        return fits(width, self.levels, self.slopes) and isinstance(self.middle, float)


def _digest_of(rows: Selection) -> str:
    labels = [found.values for found in rows.labels.coordinates.values()] or [rows.long_lines]
    return digest(*(digest(own[band].tolist()) for own in labels for band in bands_along(own, 2**14)))


def _trends(times: Long, block: Any, rectangle: Rectangle) -> tuple[Array, Array]:
    return trends_of(block, np.zeros(size_of(rectangle[0]), int), rows_at(times, rectangle[0]))


def _less_lines(times: Long, levels: Long, slopes: Long, dtype: Any, block: Array, place: Rectangle) -> Array:
    return less_lines(block, rows_at(times, place[0]), rows_at(levels, place[1]), rows_at(slopes, place[1]), dtype)
