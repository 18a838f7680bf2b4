"""Arrays that other Python libraries hand us. None of those libraries is imported unless the object is theirs."""

from __future__ import annotations

import mmap
import os
from dataclasses import replace
from typing import Any

import numpy as np

from .._core.access import Tally
from .._core.array import StoredArray
from .._transport.files import LocalFile, path_of_mapping
from .._transport.foreign_store import ForeignStore
from .._transport.stores import FolderStore, Store
from .cf import unpacking
from .conventions import find_matrix
from .dask_arrays import dask_array
from .labelled_objects import netcdf_variable, xarray_array
from .memory import memory_array, sliced_array, unmasked
from .npy import flat_array
from .sparse import sparse_in_memory
from .tree import Attributes, Wanted
from .zarr import METADATA_KEYS, find_node


def library_of(source: Any) -> str:
    known = ("zarr", "h5py", "xarray", "dask", "scipy", "pandas", "polars", "pyarrow", "netCDF4", "h5netcdf")
    return next((name for kind in type(source).__mro__ if (name := kind.__module__.partition(".")[0]) in known), "")


def is_frame(source: Any) -> bool:
    if (library := library_of(source)) == "pandas":
        return hasattr(source, "axes")
    return library in ("polars", "pyarrow") and hasattr(source, "columns") and hasattr(source, "__array__")


def object_array(source: Any, wanted: Wanted, tally: Tally, strict: bool) -> StoredArray:
    library, kind = library_of(source), type(source).__name__
    if library == "zarr":
        return _zarr(source, wanted, tally, strict)
    if library == "xarray":
        return xarray_array(source, wanted)
    if library in ("netCDF4", "h5netcdf", "scipy") and not hasattr(source, "shape") and hasattr(source, "variables"):
        raise ValueError(f"a {kind} is a whole netCDF file; pass its path, or one of its variables")
    if wanted.dataset is not None:
        raise ValueError(f"dataset={wanted.dataset!r} was given, but a {kind} is one array; leave it out")
    if library in ("netCDF4", "h5netcdf", "scipy") and hasattr(source, "dimensions"):
        return netcdf_variable(source)
    if library == "scipy" and hasattr(source, "tocsr"):
        return sparse_in_memory(source) if source.ndim == 2 else memory_array(source.toarray())
    if library == "dask" and not hasattr(source, "chunks"):
        raise ValueError(f"a dask {kind} cannot be read in parts; pass its Parquet folder, or a dask array")
    if library == "dask":
        return dask_array(source, tally)
    if isinstance(source, np.memmap) and (mapped := _mapped_file(source)):
        return mapped
    if not hasattr(source, "__array__") and not isinstance(source, list | tuple):
        raise ValueError(f"a {kind} is not a matrix; pass a path, a URL or an array")
    return memory_array(unmasked(source))


def _mapped_file(values: np.memmap[Any, Any]) -> StoredArray | None:
    """The file behind a memory map, whose bytes we can count and whose read-ahead we can set."""
    whole: Any = values
    while isinstance(whole.base, np.ndarray):
        whole = whole.base
    contiguous = values.flags.c_contiguous or values.flags.f_contiguous
    if not (contiguous and isinstance(whole.base, mmap.mmap) and whole.mode == "r"):
        return None
    if (path := path_of_mapping(whole.ctypes.data)) is None:
        return None
    offset = whole.offset + values.ctypes.data - whole.ctypes.data  # a slice keeps its parent's `offset`
    file = LocalFile(path)
    return flat_array("memory-mapped file", file, offset, values.shape, values.dtype, not values.flags.c_contiguous)


def _zarr(source: Any, wanted: Wanted, tally: Tally, strict: bool) -> StoredArray:
    import zarr.abc.store

    if not isinstance(source, zarr.abc.store.Store) and not hasattr(source, "path"):
        raise ValueError(f"a {type(source).__name__} is not a matrix; pass a Zarr array, group or store")
    inner, path = (source, "") if isinstance(source, zarr.abc.store.Store) else (source.store, source.path)
    store: Store = FolderStore(os.fspath(inner.root)) if type(inner) is zarr.storage.LocalStore else ForeignStore(inner)
    version = getattr(getattr(source, "metadata", None), "zarr_format", None)
    keys = {2: METADATA_KEYS[1:], 3: METADATA_KEYS[:1]}.get(version or 0, METADATA_KEYS)
    root = find_node(store, path + "/" if path else "", tally, strict, keys)
    if hasattr(source, "shape") and not (root and root.describes(source)):  # the store has changed since it was opened
        return replace(
            sliced_array(source, source.chunks, "Zarr array"),
            decode=unpacking(Attributes("the Zarr array", source.attrs)),
        )
    if root is None:
        raise ValueError(f"{store.place(path)} holds no Zarr metadata; pass an array that has been written")
    return find_matrix(root, wanted, tally)
