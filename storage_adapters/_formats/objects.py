"""Arrays that other Python libraries hand us. None of those libraries is imported unless the object is theirs."""

from __future__ import annotations

import json
import mmap
import os
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._core.access import Tally
from .._core.array import Coordinate, StoredArray
from .._transport.files import LocalFile
from .._transport.foreign_store import ForeignStore
from .._transport.stores import FolderStore, Store
from .cf import Unpacking
from .conventions import find_matrix
from .memory import memory_array, sliced_array, unmasked
from .npy import flat_array
from .sparse import sparse_in_memory
from .zarr import find_node


def library_of(source: Any) -> str:
    known = ("zarr", "h5py", "xarray", "dask", "scipy")
    return next((name for kind in type(source).__mro__ if (name := kind.__module__.partition(".")[0]) in known), "")


def object_array(source: Any, dataset: str | None, tally: Tally, strict: bool) -> StoredArray:
    library = library_of(source)
    if library == "zarr":
        return _zarr(source, dataset, tally, strict)
    if library == "xarray":
        return _xarray(source, dataset)
    if dataset is not None:
        raise ValueError(f"dataset={dataset!r} was given, but a {type(source).__name__} is one array; leave it out")
    if library == "scipy" and hasattr(source, "tocsr"):
        return sparse_in_memory(source) if source.ndim == 2 else memory_array(source.toarray())
    if library == "dask" and hasattr(source, "chunksize"):
        if np.isnan(source.shape).any():
            raise ValueError("the dask array has chunks of unknown size; call compute_chunk_sizes() first")
        return sliced_array(source, source.chunksize, "dask array")
    if isinstance(source, np.memmap) and (mapped := _mapped_file(source)):
        return mapped
    if not hasattr(source, "__array__") and not isinstance(source, list | tuple):
        raise ValueError(f"a {type(source).__name__} is not a matrix; pass a path, a URL or an array")
    return memory_array(unmasked(source))


def _mapped_file(values: np.memmap[Any, Any]) -> StoredArray | None:
    """The file behind a memory map, whose bytes we can count and whose read-ahead we can set."""
    whole: Any = values
    while isinstance(whole.base, np.ndarray):
        whole = whole.base
    contiguous = values.flags.c_contiguous or values.flags.f_contiguous
    if not (
        contiguous and isinstance(whole.base, mmap.mmap) and whole.mode == "r" and os.path.isfile(whole.filename or "")
    ):
        return None
    offset = whole.offset + values.ctypes.data - whole.ctypes.data  # a slice keeps its parent's `offset`
    file = LocalFile(os.fspath(whole.filename))
    return flat_array("memory-mapped file", file, offset, values.shape, values.dtype, not values.flags.c_contiguous)


def _zarr(source: Any, dataset: str | None, tally: Tally, strict: bool) -> StoredArray:
    import zarr.abc.store

    inner, path = (source, "") if isinstance(source, zarr.abc.store.Store) else (source.store, source.path)
    store: Store = FolderStore(os.fspath(inner.root)) if type(inner) is zarr.storage.LocalStore else ForeignStore(inner)
    root = find_node(store, path + "/" if path else "", tally, strict)
    if root is None:
        raise ValueError(f"{store.place(path)} holds no Zarr metadata; pass an array that has been written")
    return find_matrix(root, dataset, tally)


def _xarray(source: Any, dataset: str | None) -> StoredArray:
    if hasattr(source, "data_vars"):
        names = [str(name) for name, variable in source.data_vars.items() if variable.ndim >= 2]
        if dataset not in source.data_vars and (dataset is not None or len(names) != 1):
            raise ValueError(f"choose a variable of the xarray Dataset with dataset: {', '.join(names)}")
        source = source[dataset or names[0]]
    variable = getattr(source, "variable", source)
    if variable.chunks:
        array = sliced_array(variable.data, variable.data.chunksize, "dask array")
    elif variable._in_memory:
        array = memory_array(variable.values)
    else:
        chunks = variable.encoding.get("preferred_chunks") or {}
        sizes = [int(np.max(chunks.get(name, size))) for name, size in variable.sizes.items()] if chunks else None
        array = sliced_array(variable, sizes, "xarray variable")
    if variable.dtype.kind == "f" and "source" in variable.encoding and "_FillValue" not in variable.encoding:
        array = replace(array, decode=Unpacking(default_fill=True))  # xarray leaves netCDF's default fill as a number
    labels = getattr(source, "coords", {})
    coordinates: dict[str, Any] = {str(d): partial(_coordinate, labels[d].variable) for d in source.dims if d in labels}
    return replace(array, names=tuple(map(str, source.dims)), coordinates=coordinates)


def _coordinate(variable: Any, tally: Tally) -> Coordinate:
    """Labels as a file would hold them: times as numbers with units, and other objects as text."""
    from xarray import Variable
    from xarray.conventions import encode_cf_variable

    plain = Variable(variable.dims, variable.values, variable.attrs)
    if plain.dtype.kind in "mM" or hasattr(plain.values[0], "calendar"):
        plain = encode_cf_variable(plain)
    plain = plain.astype(str) if plain.dtype.kind == "S" else plain
    values = np.array([str(label) for label in plain.values]) if plain.dtype.kind in "OT" else plain.values
    simple = {key: value for key, value in plain.attrs.items() if isinstance(value, str | int | float)}
    return Coordinate(values, json.loads(json.dumps(simple)))
