"""`anomalies`, which takes the seasons off."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from storage_adapters._internal import (
    Array,
    Auxiliary,
    Long,
    Rectangle,
    bands_along,
    by_rows,
    digest,
    marked,
    rows_at,
    taken,
)

from ..._kernels.trends import MEAN, TREND_WIDTH, merged_trends, over_all_groups, trends_of
from ..._warnings import warn
from ..matching import date_part, in_range
from .dates import dates_of
from .detrend import Detrend
from .protocol import ColumnTable, Lesson, Passes, Step, Wish, wish_of
from .syntax import Usage, Written
from .view import View


@dataclass(frozen=True, eq=False)
class Anomalies(Step):
    """`means` has a row for each of the months, or days of the year, that are listed in `parts`."""

    period: str
    parts: Any = None
    means: Any = None  # an array, or for very many columns the transpose of a long one
    base: tuple[str, str] | None = None

    usages = (
        Usage(
            "anomalies:month|dayofyear[:base=FIRST..LAST]",
            "subtracts each column's mean for that part of the year, over the base period or else over all rows",
            "xarray's `groupby`",
        ),
    )
    saved_as = "anomalies"
    keeps_units = True

    @classmethod
    def parsed(cls, written: Written) -> Step:
        step = cls(written.one_of(("month", "dayofyear")))
        if "base" not in written.options:
            return step
        first, dots, last = (part.strip() for part in written.options["base"].partition(".."))
        if not (first and dots and last):
            raise ValueError(f"the step {str(written)!r} of prepare needs a period as base, such as 1991..2020")
        return replace(step, base=(first, last))

    def check(self, view: View, earlier: Sequence[Step]) -> None:
        _dates(view)
        if self.base is None:
            return
        if not len(rows := marked(self._in_base(view))):
            raise ValueError(f"no row lies in the base period {'..'.join(self.base)}; check it, and any rows")
        years = _distinct(taken(_of_rows(view, "year"), rows))
        asked = sorted(int(re.split("[-/]", end)[0]) for end in self.base)
        if years[0] > asked[0] or years[-1] < asked[1]:
            warn(f"the rows cover only {years[0]} to {years[-1]} of the base period, so its means are of those years")

    def _in_base(self, view: View) -> Long:
        """For each row, in storage order."""
        axes, dates = _dates(view)
        assert self.base is not None
        marks = in_range(dates, slice(*self.base), "the base period")
        return view.layout.rows.arrange(view.rows.by_line(Auxiliary(axes, dates._replace(values=marks))))

    def learnt(self, view: View, passes: Passes, later: Sequence[Step]) -> Lesson:
        """Rows outside the base period have groups of their own, which count only for a trend that is wanted next."""
        parts = _distinct(of_rows := _of_rows(view, self.period))
        groups, count, times = by_rows(parts.searchsorted, of_rows), len(parts), None
        if self.base is not None:
            groups = by_rows(partial(_apart_outside, len(parts)), groups, self._in_base(view))
            for number in np.setdiff1d(np.arange(len(parts)), _distinct(groups))[:1]:
                raise ValueError(f"the base period has no {self.period} {parts[number]}, but other rows do; widen it")
        with_others = len(parts) * (2 if self.base else 1)
        if wish_of(later) is Wish.TRENDS and passes.has_room(view, 2 * TREND_WIDTH * with_others):
            count, times = with_others, Detrend().placed_in(view).times(view)
        gather, dtype = partial(_group_trends, groups, count, times), np.result_type(view.float_type, "f8")
        table = ColumnTable(
            gather,
            count,
            2 if times is None else TREND_WIDTH,
            digest(groups, times),
            merged_trends,
            dtype,
            kept=16 * len(parts) + 32,
        )
        found = passes.by_column(f"the mean of each {self.period}", view.finite("which has no mean; replace it"), table)
        step = Anomalies(self.period, parts, by_rows(partial(_means, len(parts)), found).T)
        view = step.applied(view, passes)
        if times is not None:
            view = view.knowing(Wish.TRENDS, by_rows(partial(_trends_of_anomalies, len(parts)), found))
        return Lesson([step], view)

    def applied(self, view: View, passes: Passes) -> View:
        parts = _of_rows(view, self.period)
        for row in marked(parts, lambda own: ~np.isin(own, self.parts))[:1]:
            raise ValueError(
                f"row {view.layout.source_lines(0, np.array([row]))[0]} has the {self.period} {parts[row]}, for which "
                "the result has no mean; leave it out with rows, or fit on data that covers the year"
            )
        means = view.layout.columns.arrange(self.means.T)
        change = partial(_less_means, by_rows(self.parts.searchsorted, parts), means, view.float_type)
        return view.mapped(digest(self.period, means), change, densifies=True)

    def restricted(self, columns: Long) -> Self:
        return replace(self, means=taken(self.means.T, columns).T)

    def is_sound(self, width: int) -> bool:
        return self.period in ("month", "dayofyear") and self.means.shape == (*self.parts.shape, width)


def _dates(view: View) -> Auxiliary:
    if (dates := dates_of(view)) is None:
        raise ValueError(
            f"anomalies needs dates along the rows, but {view.place} has no time axis there; "
            "check row_axes, and that the times have units such as 'days since 2000-01-01'"
        )
    return dates


def _of_rows(view: View, part: str) -> Long:
    """In storage order."""
    axes, dates = _dates(view)
    return view.layout.rows.arrange(view.rows.by_line(Auxiliary(axes, date_part(dates, part))))


def _distinct(values: Long) -> Array:
    return np.unique(np.concatenate([values[:0], *(np.unique(values[band]) for band in bands_along(values))]))


def _apart_outside(count: int, groups: Array, in_base: Array) -> Array:
    return np.where(in_base, groups, groups + count)


def _group_trends(groups: Long, count: int, times: Long | None, block: Any, place: Rectangle) -> tuple[Array, Array]:
    own = rows_at(groups, place[0])
    return trends_of(block, np.where(own < count, own, -1), None if times is None else rows_at(times, place[0]))


def _means(count: int, table: Array) -> Array:
    return np.where(table[:, :count, 0].real > 0, table[:, :count, MEAN], np.nan)


def _trends_of_anomalies(count: int, table: Array) -> Array:
    table = table.copy()
    table[..., MEAN] -= np.tile(table[:, :count, MEAN], table.shape[1] // count)
    table[np.tile(table[:, :count, 0] == 0, table.shape[1] // count)] = 0
    return over_all_groups(table)


def _less_means(of_rows: Long, means: Long, dtype: Any, block: Array, rectangle: Rectangle) -> Array:
    values, groups = np.empty(block.shape, dtype), of_rows[rectangle[0]]
    own_means = rows_at(means, rectangle[1])
    for group in np.unique(groups):
        values[groups == group] = block[groups == group] - own_means[:, group]
    return values
