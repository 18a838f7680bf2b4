"""Opens a source for a call: afresh, or as it was opened for a result."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from storage_adapters import Access, Matrix
from storage_adapters._internal import (
    Array,
    CountedSource,
    Index,
    Labels,
    Long,
    Precedent,
    by_rows,
    counted_source_of,
    lazily,
    open_like,
    with_watch_on_range,
)

from .._execution.allowance import Allowance
from .._execution.sweeper import Sweeper, executor_for
from .._matrix.preparation import Preparation
from .._matrix.recipe import Recipe
from .._matrix.selection import Selection
from .._results.factorization import Factorization
from .._solvers.start import Start

READING_KEYWORDS = ("rows", "columns", "prepare", "missing_value")  # of every call that takes a source


@dataclass(frozen=True)
class Choice:
    """What a caller gave as `rows`, `columns` and `prepare`."""

    rows: Any = None
    columns: Any = None
    prepare: Any = ()

    @property
    def is_empty(self) -> bool:
        has_steps = self.prepare is not None and not (isinstance(self.prepare, list | tuple | str) and not self.prepare)
        return self.rows is None and self.columns is None and not has_steps


@dataclass(frozen=True)
class Source:
    """`counted` may be selected, prepared, and numbered as a result is; `as_given` never.

    The call's counts start from `since`. `rows` and `preparation` are there once `choice` has been carried out.
    Once it is aligned with a result, it `is_as_given` if only the order of its lines has changed, and `present` marks
    the result's columns that it has, if it lacks any.
    """

    counted: CountedSource
    as_given: CountedSource
    since: Access
    choice: Choice = Choice()
    rows: Selection | None = None
    preparation: Preparation | None = None
    is_as_given: bool = False
    present: Array | None = None

    @property
    def access(self) -> Access:
        return self.counted.meter.access - self.since

    def numbers(self, side: int, index: Index) -> Array:
        """Where lines of `counted`, at these storage positions, lie in the source as it was given."""
        layout = self.as_given.layout if self.counted.layout.numbers[side] is None else self.counted.layout
        return layout.source_lines(side, index)

    def from_now(self) -> Source:
        """For a further call, which counts its own reads."""
        return replace(self, since=self.counted.meter.access)

    def sweeper(self, client: Any = None, progress: bool = False) -> Sweeper:
        allowance = Allowance(self.counted, self.since, self.counted.layout.stored_bytes)
        return Sweeper(self.counted, allowance, executor_for(client), progress)


def opened(source: Any, dataset: Any, like: Factorization | None = None, client: Any = None, **options: Any) -> Source:
    """Opening counts if this call does it. What `like` was opened with settles whatever is not given."""
    choice = Choice(**{name: options.pop(name) for name in ("rows", "columns", "prepare") if name in options})
    delegates = executor_for(client).delegates
    matrix = open_like(_precedent(like) if like else None, source, dataset, delegates=delegates, **options)
    counted = with_watch_on_range(counted_source_of(matrix))
    return Source(counted, counted, counted.meter.access if isinstance(source, Matrix) else Access(), choice)


def _precedent(result: Factorization) -> Precedent:
    recipe, (dataset, row_axes, missing_value) = result._recipe, result._opened_with
    rows, columns = (Labels(own.shape, own.names) for own in (result._row_selection.source, recipe.columns.source))
    return Precedent(rows, columns, dataset, recipe.quantity.name, row_axes, missing_value)


def in_storage_order(factor: Long, source: Source, side: int, dtype: Any) -> Long:
    """A factor as the solvers hold it, with 0 at masked lines. It is not copied until it is used."""
    return source.counted.layout.axis(side).arrange(by_rows(partial(_without_blanks, dtype), lazily(factor)))


def _without_blanks(dtype: Any, rows: Array) -> Array:
    return np.nan_to_num(rows).astype(dtype, copy=False)


def start_of(result: Factorization, source: Source, dtype: Any) -> Start:
    left = None if result.U is None else in_storage_order(result.U, source, 0, dtype)
    right = None if result.Vt is None else in_storage_order(result.Vt.T, source, 1, dtype)
    return Start((left, right), result.error.relative**2, result.rank, result.s)


def with_symmetry_of(source: Source, recipe: Recipe) -> Source:
    """M is not symmetric once its columns are treated otherwise than its rows."""
    layout = source.counted.layout
    if not layout.is_symmetric or not (recipe.standardises or recipe.fills_gaps or recipe.weights is not None):
        return source
    return replace(source, counted=source.counted.with_layout(replace(layout, is_symmetric=False)))
