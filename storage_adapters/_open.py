"""The entrances: from a path, a URL, an array or a function to a counted matrix."""

from __future__ import annotations

import glob
import os
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np

from ._core.access import Meter, Tally
from ._core.array import MAX_LINES, Coordinate, Dimensions, StoredArray
from ._core.axis import Array
from ._core.matrix import Matrix
from ._core.reader import Reader
from ._core.stack import StackedReader
from ._core.tiles import Origin, Tiles
from ._formats.conventions import find_matrix
from ._formats.detect import describe_zip, sniff
from ._formats.memory import FunctionReader
from ._formats.npy import open_npy, open_raw
from ._formats.objects import library_of, object_array
from ._formats.zarr import ZarrNode, find_node, zip_root
from ._transport.files import LocalFile
from ._transport.stores import FolderStore
from ._transport.zip_store import ZipStore


@dataclass(frozen=True)
class _Request:
    dataset: str | None
    row_axes: Any
    strict: bool
    anonymous: bool
    storage_options: dict[str, Any]
    raw: tuple[Any, Any, str, int] | None


def open_matrix(
    source: Any,
    dataset: str | None = None,
    *,
    row_axes: int | str | Sequence[int | str] | None = None,
    strict: bool = False,
    anonymous: bool = False,
    storage_options: dict[str, Any] | None = None,
    shape: Sequence[int] | None = None,
    dtype: Any = None,
    order: str = "C",
    offset: int = 0,
) -> Matrix:
    """Open a source read-only, as a matrix whose every read is counted. Only metadata is read here.

    `source` is a path, a URL, a glob or list of sources to stack along the rows, or a NumPy, SciPy sparse, zarr,
    h5py, dask or xarray array. `dataset` names an array in a group. `row_axes`, by number or name, are flattened
    into the rows and the other axes into the columns, both in C order; axis 0 by default, and `()` makes one row.
    `strict` refuses absent chunks. `anonymous` and `storage_options` go to the client for a URL.
    `shape`, `dtype`, `order` and `offset` describe a raw binary file.
    """
    raw = None if shape is None and dtype is None else (shape, dtype, order, offset)
    request = _Request(dataset, row_axes, strict, anonymous, storage_options or {}, raw)
    if isinstance(source, Matrix):
        if request != _Request(None, None, False, False, {}, None):
            raise ValueError("this matrix is already open; give dataset and the other options to open_matrix once")
        return source
    meter = Meter()
    with meter.tally() as tally:
        readers, origins = zip(*(_open_one(item, request, tally) for item in _expand(source)), strict=True)
    if len(readers) == 1:
        return Matrix(Tiles(readers[0], origins[0], meter))
    origin = _stacked_origin(origins)
    return Matrix(Tiles(StackedReader(readers), origin, meter))


def from_function(block: Callable[[Array, Array], Any], shape: Sequence[int], *, dtype: Any = None) -> Matrix:
    """A matrix that is never formed whole: `block(row_indices, column_indices)` returns those entries as a 2-d array.

    It is called from several threads at once. Without `dtype`, one entry is asked for to learn the type.
    """
    if not callable(block):
        raise ValueError(f"block must be a function of row and column indices, got a {type(block).__name__}")
    if np.shape(shape) != (2,) or not all(isinstance(n, Integral) and 0 < int(n) <= MAX_LINES for n in shape):
        raise ValueError(f"shape must be two whole numbers from 1 to {MAX_LINES}, got {shape!r}")
    m, n, meter = int(shape[0]), int(shape[1]), Meter()
    with meter.tally() as tally:
        reader = FunctionReader(block, (m, n), dtype, tally)
    return Matrix(Tiles(reader, Origin("an entry function", Dimensions((m,)), Dimensions((n,))), meter))


def _is_url(source: Any) -> bool:
    return isinstance(source, str) and re.match(r"[a-z][a-z0-9]+://", source) is not None


def _expand(source: Any) -> list[Any]:
    """The sources to stack. A list keeps its order; a glob is sorted so that 2 comes before 10."""
    if isinstance(source, list | tuple):
        if not source:
            raise ValueError("the list of sources is empty; name at least one")
        if all(isinstance(item, str | os.PathLike) or len(getattr(item, "shape", ())) >= 2 for item in source):
            return [part for item in source for part in _expand(item)]
    if not isinstance(source, str | os.PathLike) or _is_url(source):
        return [source]
    path = os.path.expanduser(os.fspath(source))
    if os.path.exists(path):
        return [path]
    matches = sorted(glob.glob(path), key=natural_order)
    if not matches:
        raise FileNotFoundError(
            f"{path} {'matches no file' if glob.has_magic(path) else 'does not exist'}; check the path"
        )
    return matches


def natural_order(path: str) -> list[Any]:
    return [int(part) if number % 2 else part for number, part in enumerate(re.split(r"([0-9]+)", path))]


def _open_one(source: Any, request: _Request, tally: Tally) -> tuple[Reader, Origin]:
    with _found(source, request, tally) as array:
        if len(array.shape) < 2 and request.row_axes is None:
            raise ValueError(f"{array.place} has shape {array.shape}, but a matrix needs at least two dimensions")
        if not all(array.shape) or not array.shape:
            raise ValueError(f"{array.place} has shape {array.shape}, which holds no matrix; choose another dataset")
        rows = _row_axes(array, request.row_axes)
        columns = [axis for axis in range(len(array.shape)) if axis not in rows]
        choices = {"dataset": request.dataset, "row_axes": None if request.row_axes is None else rows}
        origin = Origin(array.place, array.dimensions(rows), array.dimensions(columns), array.coordinates, choices)
        return array.reader(rows), origin


def _row_axes(array: StoredArray, wanted: Any) -> list[int]:
    ndim, names = len(array.shape), array.names or ()
    axes = []
    for axis in [0] if wanted is None else wanted if isinstance(wanted, list | tuple) else [wanted]:
        if axis in names:
            axes.append(names.index(axis))
        elif isinstance(axis, Integral) and -ndim <= int(axis) < ndim:
            axes.append(int(axis) % ndim)
        else:
            choices = ", ".join([*names, *map(str, range(ndim))])
            raise ValueError(f"{array.place} has no axis {axis!r}; row_axes can be among: {choices}")
    if len(set(axes)) != len(axes) or len(axes) == ndim:
        raise ValueError(f"row_axes must name each axis at most once and leave one for the columns, got {wanted!r}")
    return axes


@contextmanager
def _found(source: Any, request: _Request, tally: Tally) -> Iterator[StoredArray]:
    """The array, valid while its file is open."""
    format, file, head = "", None, b""
    if isinstance(source, str) and not _is_url(source) and not os.path.isdir(source):
        if not os.path.isfile(source):
            raise ValueError(f"{source} is a pipe or device, which cannot be read in parts; save it to a file")
        file = LocalFile(source)
        format, head = ("raw", b"") if request.raw else sniff(file, tally)
    elif request.raw:
        raise ValueError("shape and dtype describe a raw binary file; leave them out for this source")
    if format == "hdf5" or library_of(source) == "h5py":
        from ._formats.hdf5 import hdf5_root

        with hdf5_root(file.path if file else source, tally, request.strict) as root:
            yield find_matrix(root, request.dataset, tally)
    elif file and format in ("npy", "raw"):
        if request.dataset is not None:
            raise ValueError(f"{source} is a single array, with no {request.dataset!r} inside; leave out dataset")
        yield open_raw(file, *request.raw) if request.raw else open_npy(file, head, tally)
    elif isinstance(source, str):
        yield find_matrix(_root(source, format, file, request, tally), request.dataset, tally)
    else:
        yield object_array(source, request.dataset, tally, request.strict)


def _root(source: str, format: str, file: LocalFile | None, request: _Request, tally: Tally) -> Any:
    if file and format == "netcdf3":
        from ._formats.netcdf3 import ClassicFile

        return ClassicFile(file, tally)
    if file:
        archive = ZipStore(file, tally)
        if root := zip_root(archive, request.dataset, tally, request.strict):
            return root
        raise ValueError(describe_zip(source, list(archive.members)))
    if _is_url(source):
        from ._transport.remote import SCHEMES, RemoteStore

        if source.partition(":")[0] not in SCHEMES:
            raise ValueError(f"URLs may start with {', '.join(SCHEMES)}, not {source.partition(':')[0]}; use a path")
        remote = RemoteStore(source, request.anonymous, request.storage_options)
        if root := find_node(remote, "", tally, request.strict):
            return root
        raise FileNotFoundError(
            f"{remote.name} is not a Zarr store, the one format read by URL; check it, or download it"
        )
    folder = FolderStore(source)
    if root := find_node(folder, "", tally, request.strict):
        return root
    if request.dataset:  # some writers leave out the metadata of the groups above an array
        return ZarrNode(folder, "", {}, tally, request.strict)
    raise ValueError(
        f"{source} is a folder with no Zarr metadata; to stack its files, pass a glob such as 'folder/*.nc'"
    )


def _stacked_origin(origins: Sequence[Origin]) -> Origin:
    first = origins[0]
    for other in origins:
        if other.columns.shape != first.columns.shape or other.rows.shape[1:] != first.rows.shape[1:]:
            raise ValueError(
                f"{other.name} has shape {other.rows.shape + other.columns.shape}, but {first.name} has "
                f"{first.rows.shape + first.columns.shape}; stacked sources may differ in the first row axis only"
            )
        if other.columns.names and first.columns.names and other.columns.names != first.columns.names:
            raise ValueError(
                f"{other.name} has the axes {other.columns.names}, not {first.columns.names}; reorder them"
            )
    rows = Dimensions(
        (sum((other.rows.shape or (1,))[0] for other in origins), *first.rows.shape[1:]), first.rows.names or None
    )
    coordinates = dict(first.coordinates)
    if rows.names and coordinates.pop(rows.names[0], None) and all(rows.names[0] in o.coordinates for o in origins):
        coordinates[rows.names[0]] = partial(
            _joined_coordinate, [other.coordinates[rows.names[0]] for other in origins]
        )
    return replace(first, name=f"{first.name} and {len(origins) - 1} more", rows=rows, coordinates=coordinates)


def _joined_coordinate(readers: list[Callable[[Tally], Coordinate]], tally: Tally) -> Coordinate:
    parts = [read(tally) for read in readers]
    values = np.concatenate([part.values for part in parts])
    if any(part.attributes.get("units") != parts[0].attributes.get("units") for part in parts):
        return Coordinate(np.arange(len(values)), {})  # numbers in different units would mislead
    return Coordinate(values, parts[0].attributes)
