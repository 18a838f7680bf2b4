"""Opens a source for a call: afresh, or with a result in hand, against whose labels it is then held."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from storage_adapters import Access, Matrix
from storage_adapters._internal import Array, Meeting, Precedent, Tiles, alignment, check_quantity, open_like, tiles_of

from .._driver.start import Start
from .._execution.allowance import Allowance
from .._execution.sweeper import Sweeper, executor_for
from .._matrix.recipe import Recipe
from .._results.factorization import Factorization


@dataclass(frozen=True)
class Source:
    """`tiles` may number the lines as a result does; `as_given` never. The call's counts start from `since`."""

    tiles: Tiles
    as_given: Tiles
    since: Access

    @property
    def access(self) -> Access:
        return self.tiles.meter.access - self.since

    def from_now(self) -> Source:
        """For a further call, which counts its own reads."""
        return replace(self, since=self.tiles.meter.access)

    def sweeper(self, client: Any = None, progress: bool = False) -> Sweeper:
        allowance = Allowance(self.tiles, self.since, self.tiles.layout.stored_bytes)
        return Sweeper(self.tiles, allowance, executor_for(client), progress)


def opened(source: Any, dataset: str | None, like: Factorization | None = None, **options: Any) -> Source:
    """Opening counts if this call does it. What `like` was opened with settles whatever is not given."""
    matrix = open_like(_precedent(like) if like else None, source, dataset, **options)
    return Source(tiles_of(matrix), tiles_of(matrix), matrix.access if isinstance(source, Matrix) else Access())


def _precedent(result: Factorization) -> Precedent:
    recipe, record = result._recipe, result.provenance
    return Precedent(result._rows, recipe.labels, record.get("dataset"), recipe.quantity.name, record.get("row_axes"))


def aligned(source: Source, result: Factorization, *, same_rows: bool) -> Source:
    """The source with its columns, and its rows if they are to be the same, in the result's order."""
    tiles, recipe = source.as_given, result._recipe
    meeting, quantity = Meeting(tiles.origin.name, "the result"), tiles.origin.quantity
    is_chosen = tiles.origin.choices.get("dataset") is not None
    check_quantity(recipe.quantity, quantity._replace(name=None) if is_chosen else quantity, meeting)
    columns = alignment(recipe.labels, tiles.labels(1), 1, meeting)
    rows = alignment(result._rows, tiles.labels(0), 0, meeting) if same_rows else None
    factor = result._need("Vt") if result.U is None else result.U
    if same_rows and factor.dtype.kind == "c" and tiles.dtype.kind != "c":
        raise ValueError("the result is complex, but the source is real; check that they belong together")
    return replace(source, tiles=tiles.with_layout(tiles.layout.renumbered(rows, columns)))


def in_storage_order(factor: Array, source: Source, side: int, dtype: Any) -> Array:
    """A factor as the solvers hold it, with 0 at masked lines."""
    return source.tiles.layout.axis(side).arrange(np.nan_to_num(factor)).astype(dtype, copy=False)


def start_of(result: Factorization, source: Source, dtype: Any) -> Start:
    left = None if result.U is None else in_storage_order(result.U, source, 0, dtype)
    right = None if result.Vt is None else in_storage_order(result.Vt.T, source, 1, dtype)
    return Start((left, right), result.s, result.error.relative)


def with_symmetry_of(source: Source, recipe: Recipe) -> Source:
    """M is not symmetric once its columns are treated otherwise than its rows."""
    layout = source.tiles.layout
    if not layout.is_symmetric or not (recipe.standardises or recipe.fills_gaps or recipe.weights is not None):
        return source
    return replace(source, tiles=source.tiles.with_layout(replace(layout, is_symmetric=False)))
