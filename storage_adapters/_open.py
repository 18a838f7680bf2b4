"""The entrances: from a path, a URL, an array or a function to a counted matrix."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np

from ._core.access import Meter, Tally
from ._core.array import MAX_LINES, StoredArray
from ._core.counted import CountedSource
from ._core.errors import EmptyPartError
from ._core.index import Array
from ._core.joining import are_of_other_variants, joined_filesets, side_by_side
from ._core.labels import Labels
from ._core.matrix import Matrix, counted_source_of
from ._core.origin import Origin
from ._core.reader import Reader
from ._core.stacking import stacked
from ._formats.finding import Login, Opening, found_array
from ._formats.listing import expanded
from ._formats.markers import checked_markers, with_markers
from ._formats.memory import FunctionReader
from ._formats.tables.options import TableOptions
from ._formats.tree import Wanted
from ._formats.twins import Twins
from ._transport.urls import without_secrets


@dataclass(frozen=True)
class Precedent:
    """How a source was opened before, which settles whatever the caller leaves open for the next."""

    rows: Labels
    columns: Labels
    dataset: str | list[str] | None = None
    variable: str | None = None
    row_axes: list[int] | None = None
    missing_value: list[float] | None = None


def open_matrix(
    source: Any,
    dataset: str | Sequence[str] | None = None,
    *,
    row_axes: int | str | Sequence[int | str] | None = None,
    strict: bool = False,
    anonymous: bool = False,
    storage_options: dict[str, Any] | None = None,
    shape: Sequence[int] | None = None,
    dtype: Any = None,
    order: str = "C",
    offset: int = 0,
    missing_value: float | Sequence[float] | None = None,
    header: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    names: str | int | Sequence[str | int] | bool | None = None,
) -> Matrix:
    """Open a source read-only, as a matrix whose every read is counted.

    Only metadata is read here, unless the source cannot be read in parts: text, say, goes into a temporary file.

    `source` is a path, a URL, a glob or list of sources to stack along the rows (filesets of the same people are
    joined side by side), or a NumPy, SciPy sparse, zarr,
    h5py, dask, xarray, pandas or AnnData object. `dataset` names an array in a group, or several to join side by side.
    `row_axes`, by number or name, are flattened into the rows and the other axes into the columns, both in C order;
    axis 0 by default, and `()` makes one row. Entries that equal `missing_value` (or one of several) become NaN.
    `strict` refuses absent chunks. `anonymous` and `storage_options` go to the client for a URL.
    `shape`, `dtype`, `order` and `offset` describe a raw binary file.
    `header`, `decimal` and `encoding` settle what a text file leaves open. `names` are the columns of a table that
    hold no values, by title or number, and the first of them names the rows; with False, no column counts as an id.
    """
    remote = {"anonymous": anonymous, "storage_options": storage_options}
    raw = {"shape": shape, "dtype": dtype, "order": order, "offset": offset}
    table = {"header": header, "decimal": decimal, "encoding": encoding, "names": names}
    return open_like(
        None, source, dataset, row_axes=row_axes, missing_value=missing_value, strict=strict, **remote, **raw, **table
    )


def open_like(
    precedent: Precedent | None,
    source: Any,
    dataset: Any = None,
    *,
    row_axes: Any = None,
    missing_value: Any = None,
    **options: Any,
) -> Matrix:
    """`open_matrix`, with defaults from an earlier source."""
    opening, names = _opening(**options), _dataset_names(dataset)
    markers = precedent.missing_value if precedent and missing_value is None else checked_markers(missing_value)
    if isinstance(source, Matrix):
        if opening != Opening() or row_axes is not None or names:
            raise ValueError("this matrix is already open; give dataset and the other options to open_matrix once")
        return Matrix(with_markers(counted_source_of(source), markers)) if markers else source
    wanted = [Wanted(name) for name in names]
    if precedent and not names:
        wanted = [Wanted(None, name) for name in _dataset_names(precedent.dataset)]
    wanted = wanted or [Wanted(variable=precedent.variable if precedent else None)]
    meter, parts = Meter(), []
    with meter.tally() as tally:
        twins, titles = Twins(tally), [str(one.dataset or one.recorded) for one in wanted]
        items, empty = expanded(source, opening.login), []
        for item in items:
            in_full = partial(_open_wanted, item, opening, wanted, row_axes, precedent, tally)
            try:
                found = twins.open(item, in_full) if precedent else in_full()
            except EmptyPartError:
                empty.append(item)
                if len(empty) == len(items):
                    raise
                continue
            parts.append(found[0] if len(found) == 1 else side_by_side(found, titles, tally))
            precedent = precedent or Precedent(found[0][1].rows, found[0][1].columns)
        reader, origin = _as_one(parts, tally)
    if empty:
        origin = replace(
            origin,
            notes=(*origin.notes, f"parts without rows: {len(empty)}, the first {without_secrets(str(empty[0]))}"),
        )
    counted = CountedSource(reader, origin, meter)
    return Matrix(with_markers(counted, markers) if markers else counted)


def _as_one(parts: list[tuple[Reader, Origin]], tally: Tally) -> tuple[Reader, Origin]:
    if len(parts) == 1:
        return parts[0]
    if are_of_other_variants([origin for _, origin in parts], tally):
        return joined_filesets(parts, tally)
    return stacked(parts, tally)


def _dataset_names(dataset: Any) -> list[str]:
    names = [] if dataset is None else list(dataset) if isinstance(dataset, list | tuple) else [dataset]
    if not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
        raise ValueError(f"dataset must be the name of an array, or a list of different names, got {dataset!r}")
    return names


def _opening(
    strict: bool = False,
    anonymous: bool = False,
    storage_options: Any = None,
    shape: Any = None,
    dtype: Any = None,
    order: str = "C",
    offset: int = 0,
    **table: Any,
) -> Opening:
    if not isinstance(storage_options, Mapping | None):
        raise ValueError(f"storage_options must be a dictionary, got a {type(storage_options).__name__}")
    raw = None if shape is None and dtype is None else (shape, dtype, order, offset)
    return Opening(
        Wanted(), strict, Login(anonymous, dict(storage_options or {})), raw, TableOptions(**table).checked()
    )


def from_function(
    block: Callable[[Array, Array], Any], shape: Sequence[int], *, dtype: Any = None, symmetric: bool = False
) -> Matrix:
    """A matrix that is never formed whole: `block(row_indices, column_indices)` returns those entries as a 2-d array.

    It is called from several threads at once. Without `dtype`, one entry is asked for to learn the type.
    `symmetric` says that the matrix is real and equals its transpose; a few entries are read to check that.
    """
    if not callable(block):
        raise ValueError(f"block must be a function of row and column indices, got a {type(block).__name__}")
    if np.shape(shape) != (2,) or not all(isinstance(n, Integral) and 0 < int(n) <= MAX_LINES for n in shape):
        raise ValueError(f"shape must be two whole numbers from 1 to {MAX_LINES}, got {shape!r}")
    m, n, meter = int(shape[0]), int(shape[1]), Meter()
    with meter.tally() as tally:
        reader = FunctionReader(block, (m, n), dtype, tally)
        if symmetric:
            reader.declare_symmetric(tally)
    return Matrix(CountedSource(reader, Origin("an entry function", Labels((m,)), Labels((n,))), meter))


def _open_wanted(
    source: Any, opening: Opening, wanted: list[Wanted], row_axes: Any, precedent: Precedent | None, tally: Tally
) -> list[tuple[Reader, Origin]]:
    found = [_open_one(source, replace(opening, wanted=one), row_axes, precedent, tally) for one in wanted]
    if precedent and len({(origin.name, origin.quantity.name) for _, origin in found}) < len(found):
        # The earlier source had variables to join, but this is a single array.
        return [_open_one(source, opening, row_axes, replace(precedent, dataset=None), tally)]
    return found


def _open_one(
    source: Any, opening: Opening, row_axes: Any, precedent: Precedent | None, tally: Tally
) -> tuple[Reader, Origin]:
    if isinstance(source, Matrix):
        raise ValueError("a matrix that is already open cannot be stacked; list the paths or arrays themselves")
    with found_array(source, opening, tally) as array:
        if row_axes is None and precedent:
            row_axes = _as_before(array, precedent)
        if len(array.shape) < 2 and row_axes is None:
            raise ValueError(f"{array.place} has shape {array.shape}, but a matrix needs at least two dimensions")
        if not all(array.shape) or not array.shape:
            raise ValueError(
                f"{array.place} has shape {array.shape}, which holds no matrix; choose another dataset, or leave it out"
            )
        rows = _row_axes(array, row_axes)
        choices = {"dataset": opening.wanted.dataset, "row_axes": None if row_axes is None else rows}
        return array.reader(rows), array.origin(rows, choices)


def _as_before(array: StoredArray, precedent: Precedent) -> Sequence[int | str] | None:
    """The row axes that leave the same columns: by name if both have names."""
    rows, columns, names = precedent.rows.names or (), precedent.columns.names or (), array.names or ()
    joins = isinstance(precedent.dataset, list)  # then the first dimension of the columns is that of the variables
    columns, across = columns[joins:], len(precedent.columns.shape) - joins
    if array.folded is not None:
        return None
    if columns and set(columns) <= set(names):
        others = [name for name in names if name not in columns]
        longer = {name for name in others if array.shape[names.index(name)] > 1}
        return rows if longer <= set(rows) <= set(others) else others
    if precedent.row_axes == [] and len(array.shape) == across:
        return []
    same_dimensions = len(array.shape) == len(precedent.rows.shape) + across
    return precedent.row_axes or None if same_dimensions else None


def _row_axes(array: StoredArray, wanted: Any) -> list[int]:
    ndim, names = len(array.shape), array.names or ()
    axes = []
    for axis in [0] if wanted is None else wanted if isinstance(wanted, list | tuple | range) else [wanted]:
        if isinstance(axis, str) and axis in names:
            axes.append(names.index(axis))
        elif isinstance(axis, Integral) and -ndim <= int(axis) < ndim:
            axes.append(int(axis) % ndim)
        else:
            choices = ", ".join([*names, *map(str, range(ndim))])
            raise ValueError(f"{array.place} has no axis {axis!r}; row_axes can be among: {choices}")
    if len(set(axes)) != len(axes) or len(axes) == ndim:
        raise ValueError(f"row_axes must name each axis at most once and leave one for the columns, got {wanted!r}")
    return axes
