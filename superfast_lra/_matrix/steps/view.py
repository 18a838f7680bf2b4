"""A source after some steps."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from storage_adapters._internal import CountedSource, Layout, Long, Reader, Rectangle, Selected, taken

from ..._kernels.entries import scaled, values_of
from ..mapped import Change, Mapped, refuse_first
from ..selection import Selection


@dataclass(frozen=True, eq=False)
class View:
    """`rows` and `columns` are the lines that are left. With `keeps_gaps`, they are for the fit to impute.

    `stored` has the same lines before any step changed their values, and `unlogged` before a last step that took
    logarithms. `known` has tables with a row for each column, which a pass has gathered of these very values.
    """

    counted: CountedSource
    rows: Selection
    columns: Selection
    keeps_gaps: bool = False
    stored: View | None = None
    unlogged: View | None = None
    known: dict[Any, Long] = field(default_factory=dict)

    @property
    def layout(self) -> Layout:
        return self.counted.layout

    @property
    def place(self) -> str:
        return self.counted.origin.name

    @property
    def float_type(self) -> np.dtype[Any]:
        return np.result_type(self.counted.dtype, "f4")

    def knowing(self, key: Any, table: Long) -> View:
        return replace(self, known=self.known | {key: table})

    def changed(self, wrap: Callable[[Reader], Reader]) -> View:
        """With other values."""
        return View(self.counted.with_reader(wrap), self.rows, self.columns, self.keeps_gaps, self.stored or self)

    def mapped(self, title: str, change: Change, dtype: Any = None, *, densifies: bool = False) -> View:
        dtype = self.float_type if dtype is None else dtype
        return self.changed(partial(Mapped, title=title, change=change, dtype=dtype, densifies=densifies))

    def scaled(self, title: str, factors: Long, side: int) -> View:
        """`factors` are one for each line of that side, in storage order."""
        return self.mapped(title, partial(_scaled, factors, side, self.float_type))

    def within(self, low: float, high: float, problem: str) -> View:
        """The same values, of which any outside this range is refused."""
        if self.counted.dtype.kind == "c":
            raise ValueError(f"the values are complex, {problem}")
        checked = self.mapped("", partial(_within, low, high, self.layout, problem), self.counted.dtype)
        return replace(self, counted=checked.counted)

    def finite(self, problem: str) -> View:
        if self.counted.dtype.kind != "f":
            return self
        return self.within(-(largest := float(np.finfo(self.counted.dtype).max)), largest, problem)

    def with_rows(self, kept: Long) -> View:
        counted = self.counted.with_reader(lambda inner: Selected(inner, kept, None))
        stored, unlogged = (own and own.with_rows(kept) for own in (self.stored, self.unlogged))
        return View(counted, self.rows.narrowed(kept), self.columns, self.keeps_gaps, stored, unlogged)

    def with_columns(self, kept: Long, density: float | None = None) -> View:
        """`density` is the share of non-zeros in those, where that was counted."""
        counted = self.counted.with_reader(lambda inner: Selected(inner, None, kept, density))
        stored, unlogged = (own and own.with_columns(kept) for own in (self.stored, self.unlogged))
        known = {key: taken(table, kept) for key, table in self.known.items()}
        return View(counted, self.rows, self.columns.narrowed(kept), self.keeps_gaps, stored, unlogged, known)


def _scaled(factors: Long, side: int, dtype: Any, block: Any, rectangle: Rectangle) -> Any:
    return scaled(block, factors[rectangle[side]], side, dtype)


def _within(low: float, high: float, layout: Layout, problem: str, block: Any, rectangle: Rectangle) -> Any:
    values = values_of(block)
    if values.size and not (values.min() >= low and (high == np.inf or values.max() <= high)):
        refuse_first((values < low) | (values > high), block, rectangle, layout, problem)
    return block
