"""The steps of `prepare`. Each holds what it has learnt, and turns one view of a source into the next."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from storage_adapters._internal import (
    Array,
    CountedSource,
    Layout,
    Long,
    Rectangle,
    Selected,
    as_type,
    bands_along,
    by_rows,
    calendar_fields,
    collected,
    digest,
    is_time,
    positions,
    rows_at,
    taken,
)

from .._kernels.entries import reciprocal, row_squares, row_totals, scaled, values_of, with_values
from .._linalg.dense import not_calls, standardised_calls
from .._linalg.sparse import compiled_normalised
from .mapped import Change, Mapped, MappedCalls, WholeRows, columns_of, refuse_first
from .selection import Selection

PROBE = np.array([[0, 0.25, 1, 2, 7, 100]])  # a function is known by its values here
_LARGEST_LOGARITHM = 40
_DATES_AT_ONCE = 2**15


class View(NamedTuple):
    """A source after some steps, and which of its lines are left."""

    counted: CountedSource
    rows: Selection
    columns: Selection

    @property
    def layout(self) -> Layout:
        return self.counted.layout

    @property
    def float_type(self) -> np.dtype[Any]:
        return np.result_type(self.counted.dtype, "f4")

    def mapped(self, title: str, change: Change, dtype: Any = None, *, densifies: bool = False) -> View:
        dtype = self.float_type if dtype is None else dtype
        return self._replace(
            counted=self.counted.with_reader(lambda inner: Mapped(inner, title, change, dtype, densifies=densifies))
        )

    def densified(self) -> View:
        if self.layout.nonzeros is None:
            return self
        return self.mapped("", _as_it_is, self.counted.dtype, densifies=True)

    def within(self, low: float, high: float, problem: str) -> View:
        """The same values, of which any outside this range is refused."""
        if self.counted.dtype.kind == "c":
            raise ValueError(f"the values are complex, {problem}")
        return self.mapped("", partial(_within, low, high, self.layout, problem), self.counted.dtype)


def _as_it_is(block: Any, rectangle: Rectangle) -> Any:
    return block


def _within(low: float, high: float, layout: Layout, problem: str, block: Any, rectangle: Rectangle) -> Any:
    values = values_of(block)
    if values.size and not (values.min() >= low and (high == np.inf or values.max() <= high)):
        refuse_first((values < low) | (values > high), block, rectangle, layout, problem)
    return block


@dataclass(frozen=True, eq=False)
class Step:
    def applied(self, view: View) -> View:
        raise ValueError(f"{type(self).__name__} has to be learnt before it can be applied")

    def restricted(self, columns: Long) -> Self:
        """The same step, for input that has only these of the columns."""
        return self


@dataclass(frozen=True, eq=False)
class Keep(Step):
    """`density` is the share of non-zeros in the columns that are kept, where that was counted."""

    positions: Long
    density: float | None = None

    def applied(self, view: View) -> View:
        counted = view.counted.with_reader(lambda inner: Selected(inner, None, self.positions, self.density))
        return View(counted, view.rows, view.columns.narrowed(self.positions))


@dataclass(frozen=True, eq=False)
class RowScale(Step):
    """Brings the sum of each row to `total`, or with `by_length` its length. None is the median, until it is learnt."""

    total: float | None
    by_length: bool = False

    def checked(self, view: View) -> View:
        return view if self.by_length else view.within(0, np.inf, "but normalize is for counts; leave that step out")

    def sums(self, block: Any) -> Array:
        """Those of a row's parts add up."""
        return row_squares(block) if self.by_length else row_totals(block)

    def factors(self, sums: Array, layout: Layout, rows: Any) -> Array:
        for row in layout.source_lines(0, positions(rows)[np.isinf(sums)][:1]):
            raise ValueError(f"row {row} holds a value that is infinite, or too large to add up; replace it")
        return self._factors(sums)

    def refuse_infinite(self, sums: Long, layout: Layout) -> None:
        """`sums` are those of all rows."""
        for band in bands_along(sums):
            replace(self, total=1.0).factors(sums[band], layout, band)

    def _factors(self, sums: Array) -> Array:
        assert self.total is not None
        return reciprocal(np.sqrt(sums) if self.by_length else sums, self.total)

    def applied(self, view: View) -> View:
        change = partial(self._scaled_alone, view.layout, view.float_type)
        whole_rows = partial(WholeRows, title=repr(self), change=change, dtype=view.float_type)
        return view._replace(counted=self.checked(view).counted.with_reader(whole_rows))

    def _scaled_alone(self, layout: Layout, dtype: Any, block: Any, rectangle: Rectangle) -> Any:
        if not (self.by_length or isinstance(block, np.ndarray)):
            block = with_values(block, block.data.astype(dtype, copy=False))
            if (normalised := compiled_normalised(block, rectangle[1], self.total or 1)) is not None:
                return normalised
        return scaled(columns_of(block, rectangle), self.factors(self.sums(block), layout, rectangle[0]), 0, dtype)

    def applied_with(self, view: View, sums: Long) -> View:
        """`sums` are those of all rows, in storage order."""
        factors = by_rows(self._factors, sums)
        return view.mapped(repr(self), partial(_scaled, factors, 0, view.float_type))


def _scaled(factors: Long, side: int, dtype: Any, block: Any, rectangle: Rectangle) -> Any:
    return scaled(block, factors[rectangle[side]], side, dtype)


@dataclass(frozen=True, eq=False)
class Log1p(Step):
    def checked(self, view: View) -> View:
        return view.within(0, np.inf, "but log1p is for values that are not negative; leave that step out")

    def applied(self, view: View) -> View:
        return self.checked(view).mapped("log1p", partial(_logarithm, view.float_type))


def _logarithm(dtype: Any, block: Any, rectangle: Rectangle) -> Any:
    return with_values(block, np.log1p(values_of(block), dtype=dtype))


@dataclass(frozen=True, eq=False)
class MostVariable(Step):
    """Once learnt, it is a `Keep`."""

    count: int

    def unlogged(self, view: View) -> View:
        problem = "but variable is for the logarithms of counts; put log1p before it"
        return view.within(0, _LARGEST_LOGARITHM, problem).mapped("expm1", _exponential, "f8")


def _exponential(block: Any, rectangle: Rectangle) -> Any:
    return with_values(block, np.expm1(values_of(block), dtype="f8"))


@dataclass(frozen=True, eq=False)
class Genotype(Step):
    """`frequencies` are those of the counted allele. Columns where it or the other is below `rarest` are dropped."""

    rarest: float
    frequencies: Long | None = None

    def restricted(self, columns: Long) -> Self:
        return self if self.frequencies is None else replace(self, frequencies=taken(self.frequencies, columns))

    def refuse(self, block: Array, rectangle: Rectangle, layout: Layout) -> None:
        problem = "but genotype takes only 0, 1 and 2; if it marks a missing call, say so with missing_value"
        refuse_first(not_calls(block), block, rectangle, layout, problem)

    def applied(self, view: View) -> View:
        assert self.frequencies is not None
        p = view.layout.columns.arrange(self.frequencies)
        mean, gain = (as_type(by_rows(function, p), view.float_type) for function in (_mean_of_calls, _gain_of_calls))
        change = partial(self._standardised, view.layout, mean, gain)
        return view._replace(
            counted=view.counted.with_reader(
                partial(MappedCalls, title=digest(p), change=change, dtype=view.float_type)
            )
        )

    def _standardised(self, layout: Layout, mean: Long, gain: Long, block: Array, rectangle: Rectangle) -> Array:
        values, are_calls = standardised_calls(block, rows_at(mean, rectangle[1]), rows_at(gain, rectangle[1]))
        if not are_calls:
            self.refuse(block, rectangle, layout)
        return values


def _mean_of_calls(frequencies: Array) -> Array:
    return 2 * frequencies


def _gain_of_calls(frequencies: Array) -> Array:
    return np.asarray(1 / np.sqrt(2 * frequencies * (1 - frequencies)))


@dataclass(frozen=True, eq=False)
class Anomalies(Step):
    """`means` has a row for each of the months, or days of the year, that are listed in `parts`."""

    period: str
    parts: Array | None = None
    means: Any = None  # an array, or for very many columns the transpose of a long one

    def restricted(self, columns: Long) -> Self:
        return self if self.means is None else replace(self, means=taken(self.means.T, columns).T)

    def parts_of(self, view: View) -> Long:
        """For each row, in storage order."""
        times = [(axis, found) for axis, found in view.rows.source.coordinates.items() if is_time(found)]
        if not times:
            raise ValueError(
                f"anomalies needs dates along the rows, but {view.counted.origin.name} has no time axis there; "
                "check row_axes, and that the times have units such as 'days since 2000-01-01'"
            )
        axis, found = times[0]
        if not all(np.isfinite(found.values[band]).all() for band in bands_along(found.values)):
            raise ValueError(f"{view.counted.origin.name} has a time that is missing; select the others with rows")
        bands = (found._replace(values=found.values[band]) for band in bands_along(found.values, _DATES_AT_ONCE))
        parts = collected(calendar_fields(band)[:, 1 if self.period == "month" else 6].copy() for band in bands)
        return view.layout.rows.arrange(view.rows.along(axis, parts))

    def with_parts_in(self, view: View) -> Anomalies:
        of_rows = self.parts_of(view)
        return replace(
            self, parts=np.unique(np.concatenate([np.unique(of_rows[band]) for band in bands_along(of_rows)]))
        )

    def applied(self, view: View) -> View:
        assert self.parts is not None and self.means is not None
        parts = self.parts_of(view)
        unknown = (band.start + np.flatnonzero(~np.isin(parts[band], self.parts)) for band in bands_along(parts))
        for row in next(filter(len, unknown), [])[:1]:
            raise ValueError(
                f"row {view.layout.source_lines(0, np.array([row]))[0]} has the {self.period} {parts[row]}, for which "
                "the result has no mean; leave it out with rows, or fit on data that covers the year"
            )
        means = view.layout.columns.arrange(self.means.T)
        change = partial(_less_means, by_rows(self.parts.searchsorted, parts), means, view.float_type)
        return view.mapped(f"anomalies {self.period}", change, densifies=True)


def _less_means(of_rows: Long, means: Long, dtype: Any, block: Array, rectangle: Rectangle) -> Array:
    values, groups = np.empty(block.shape, dtype), of_rows[rectangle[0]]
    own_means = rows_at(means, rectangle[1])
    for group in np.unique(groups):
        values[groups == group] = block[groups == group] - own_means[:, group]
    return values


@dataclass(frozen=True, eq=False)
class CosLat(Step):
    def applied(self, view: View) -> View:
        for side, selection in ((1, view.columns), (0, view.rows)):
            for axis, found in selection.source.coordinates.items():
                units, title = str(found.attributes.get("units", "")), selection.source.titles(side)[axis]
                is_latitude = re.fullmatch(r"lat(itude)?", title, re.I) or re.fullmatch(
                    r"degrees?_?n(orth)?", units, re.I
                )
                if not is_latitude or found.values.dtype.kind not in "iuf":
                    continue
                is_in_range = all((abs(found.values[band]) <= 90.001).all() for band in bands_along(found.values))
                if units.lower().startswith("rad") or not is_in_range:
                    raise ValueError(f"coslat needs {title} in degrees from -90 to 90; convert it, or pass weights")
                weights = selection.along(axis, by_rows(_root_of_cosine, found.values))
                return view.mapped(
                    "coslat", partial(_scaled, view.layout.axis(side).arrange(weights), side, view.float_type)
                )
        raise ValueError(
            f"coslat needs a dimension of latitudes, but {view.counted.origin.name} has none that is called lat or "
            "latitude, or is in degrees_north; for a curved grid, pass weights instead"
        )


def _root_of_cosine(latitudes: Array) -> Array:
    return np.asarray(np.sqrt(np.cos(np.deg2rad(latitudes, dtype="f8")).clip(0)))


@dataclass(frozen=True, eq=False)
class Function(Step):
    """`probed` are its values at `PROBE`. The function itself is not saved."""

    title: str
    probed: Array
    function: Callable[[Array], Any] | None = None

    def applied(self, view: View) -> View:
        if self.function is None:
            raise ValueError(
                f"this result was prepared with {self.title}, and functions are not saved; give it again in prepare"
            )
        dtype = np.result_type(view.float_type, "c8" if self.probed.dtype.kind == "c" else "f4")
        change = partial(self._evaluated, view.layout, view.float_type, dtype)
        return view.mapped(digest(self.title, self.probed), change, dtype, densifies=self.probed[0] != 0)

    def _evaluated(self, layout: Layout, given: Any, dtype: Any, block: Any, rectangle: Rectangle) -> Any:
        assert self.function is not None
        values = values_of(block)
        with np.errstate(all="ignore"):
            found = np.asarray(self.function(np.atleast_2d(values.astype(given))))
            if found.shape != np.atleast_2d(values).shape or not np.can_cast(found.dtype, dtype, "same_kind"):
                raise ValueError(f"{self.title} must return one number for each that it is given, always of one kind")
            found = found.astype(dtype, copy=False).reshape(values.shape)
        if not np.isfinite(found).all():
            problem = f"of which {self.title} makes no finite number; mend the function or the value"
            refuse_first(~np.isfinite(found) & ~np.isnan(values), block, rectangle, layout, problem)
        return with_values(block, found)
