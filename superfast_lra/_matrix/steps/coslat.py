"""`coslat`, which weights each cell of a grid by the root of its area."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from storage_adapters._internal import (
    Array,
    Auxiliary,
    Layout,
    Long,
    Rectangle,
    are_equal,
    by_rows,
    is_latitude,
    marked_any,
)

from ..._kernels.entries import spread_over, values_of
from ..mapped import refuse_first
from ..selection import Selection
from .protocol import Passes, Step
from .syntax import Usage, Written
from .view import View


@dataclass(frozen=True, eq=False)
class CosLat(Step):
    """`name` is that of the latitudes, where it was given."""

    name: str | None = None

    usages = (Usage("coslat[:COORDINATE]", "multiplies by √cos(latitude)", "xeofs' `use_coslat`"),)
    saved_as = "coslat"
    keeps_units = True

    @classmethod
    def parsed(cls, written: Written) -> Step:
        return cls(written.value or None)

    def applied(self, view: View, passes: Passes) -> View:
        for side, selection in ((1, view.columns), (0, view.rows)):
            if (weights := self._weights(selection, side)) is None:
                continue
            weights = view.layout.axis(side).arrange(weights)
            if marked_any(by_rows(np.isnan, weights)):
                view = view.mapped("", partial(_with_latitudes, view.layout, weights, side), view.counted.dtype)
            return view.scaled(f"coslat {self.name}", weights, side)
        called = f"called {self.name}" if self.name else "called lat or latitude, or is in degrees_north"
        raise ValueError(
            f"coslat needs latitudes, but {view.place} has no coordinate along one side that is {called}; "
            "name another as in coslat:NAME, or pass weights instead"
        )

    def weights(self, columns: Selection) -> Long | None:
        return self._weights(columns, 1)

    def _weights(self, lines: Selection, side: int) -> Long | None:
        every = lines.source.all_coordinates(side)
        names = [name for name, own in every.items() if is_latitude(name, own.coordinate)]
        # A curved grid may call a dimension lat that only counts its rows.
        names = [name for name in names if every[name].coordinate.attributes.get("units")] or names
        if self.name is not None:
            names = [
                name for name, own in every.items() if name == self.name and own.coordinate.values.dtype.kind != "U"
            ]
        names = [name for name in names if name in lines.source.titles(side)][:1] or names
        if not names:
            return None
        axes, found = every[names[0]]
        if not all(are_equal(found.values, every[name].coordinate.values) for name in names[1:]):
            raise ValueError(f"there are several latitudes: {', '.join(names)}; choose one, as in coslat:{names[0]}")
        in_radians = str(found.attributes.get("units", "")).lower().startswith("rad")
        if in_radians or marked_any(by_rows(lambda own: abs(own) > 90.001, found.values)):
            raise ValueError(f"coslat needs {names[0]} in degrees from -90 to 90; convert it, or pass weights")
        return lines.by_line(Auxiliary(axes, found._replace(values=by_rows(_root_of_cosine, found.values))))

    @property
    def saved_version(self) -> int:
        return 3 if self.name is None else 5


def _root_of_cosine(latitudes: Array) -> Array:
    return np.asarray(np.sqrt(np.cos(np.deg2rad(latitudes, dtype="f8")).clip(0)))


def _with_latitudes(layout: Layout, weights: Long, side: int, block: Any, rectangle: Rectangle) -> Any:
    lacking = spread_over(block, np.isnan(weights[rectangle[side]]), side) & ~np.isnan(values_of(block))
    refuse_first(lacking, block, rectangle, layout, "but its latitude is missing; select the cells that have one")
    return block
