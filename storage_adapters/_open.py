"""The entrances: from a path, a URL, an array or a function to a counted matrix."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from ._core.access import Delegates, Meter, Tally
from ._core.array import MAX_LINES
from ._core.counted import CountedSource
from ._core.errors import NoObjectError
from ._core.index import Array
from ._core.joining import are_of_other_variants, joined_filesets
from ._core.labels import Labels
from ._core.matrix import Matrix, counted_source_of
from ._core.origin import Origin
from ._core.reader import Reader
from ._core.stacking import stacked
from ._formats.finding import Login, Opening
from ._formats.listing import expanded, with_folders_in_buckets
from ._formats.markers import checked_markers, with_markers
from ._formats.memory import FunctionReader
from ._formats.tables.options import TableOptions
from ._formats.tree import Wanted
from ._parts import PartOpener, Precedent, opened_parts
from ._transport.urls import without_secrets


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
    options: dict[str, Any] = {"strict": strict, **remote, **raw, **table}
    return open_like(None, source, dataset, row_axes=row_axes, missing_value=missing_value, **options)


def open_like(
    precedent: Precedent | None,
    source: Any,
    dataset: Any = None,
    *,
    row_axes: Any = None,
    missing_value: Any = None,
    delegates: Delegates | None = None,
    **options: Any,
) -> Matrix:
    """`open_matrix`, with defaults from an earlier source. `delegates` are the processes that will read it."""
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
    with (meter := Meter()).tally() as tally:
        items, opener = expanded(source, opening.login), PartOpener(opening, wanted, row_axes, precedent)
        try:
            parts, empty = opened_parts(items, opener, tally, delegates)
        except NoObjectError:
            if (inside := with_folders_in_buckets(items, opening.login, tally)) is None:
                raise
            parts, empty = opened_parts(inside, opener, tally, delegates)
        meter.delegates = tally.delegates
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
