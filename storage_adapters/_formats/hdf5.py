"""Groups and datasets in an HDF5 file, which may be netCDF-4, MATLAB v7.3, h5ad or loom."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import h5py
import numpy as np

from .._core.access import Tally, library_reads
from .._core.array import Folding, StoredArray, numeric, slab_chunks
from .._core.axis import Array
from .._core.chunked import ChunkedReader
from .._core.errors import DamageError
from .._core.reader import Reader
from .._transport.files import LocalFile
from .flat import FlatArray
from .hdf5_chunks import IndexedChunks, LibraryChunks, filters_of, is_plain, load_filters, number_type
from .tree import Node, TextReader, as_texts


@contextmanager
def hdf5_root(source: Any, tally: Tally, strict: bool) -> Iterator[Node]:
    """A path or an h5py object. The file is closed on leaving: readers reopen it when they need to."""
    sources: list[LibraryChunks] = []
    if not isinstance(source, str) and not source.id.valid:
        raise ValueError("the HDF5 file of this object has been closed; open it again, or pass its path")
    place = source if isinstance(source, str) else source.file.filename
    if not isinstance(source, str) and source.file.mode != "r":
        source.file.flush()
    with library_reads(tally, place):
        try:
            handle = h5py.File(source, "r") if isinstance(source, str) else source
        except BlockingIOError as error:
            raise OSError(
                f"{place} is locked by a writer; let it finish, or set HDF5_USE_FILE_LOCKING=FALSE"
            ) from error
        except OSError as error:
            raise DamageError(place, f"HDF5 cannot open it ({error})") from error
        try:
            yield Hdf5Node(handle, strict, sources)
        except (KeyError, RuntimeError, TypeError) as error:
            raise DamageError(place, f"its HDF5 structure is corrupt ({error})") from error
        finally:
            if isinstance(source, str):
                handle.close()
    for chunks in sources:  # outside the count, since this imports libraries
        chunks.prepare()


class Hdf5Node(Node):
    may_be_tenx = True

    def __init__(self, item: Any, strict: bool, sources: list[LibraryChunks]) -> None:
        self._item, self._strict, self._sources = item, strict, sources
        self.place = item.file.filename + (f" [{item.name.lstrip('/')}]" if item.name != "/" else "")
        self.attributes = item.attrs
        if isinstance(item, h5py.Dataset):
            self.is_netcdf = "DIMENSION_LIST" in item.attrs and (
                "_NCProperties" in item.file.attrs
                or any(name.startswith("_Netcdf4") for name in self._scale_attributes())
            )
            self.shape = self._full_shape() if self.is_netcdf else tuple(item.shape or ())
            self.is_boolean = item.dtype.kind == "b"
            self.is_numeric = number_type(item).kind in "biufc" and not self.text("NAME").startswith(
                "This is a netCDF dim"
            )

    def _scale_attributes(self) -> list[str]:
        return [name for dim in self._item.dims for scale in dim.values() for name in scale.attrs]

    def _full_shape(self) -> tuple[int, ...]:
        """netCDF gives an unlimited dimension the length of the longest variable on it."""
        shape = list(self._item.shape)
        for axis, dim in enumerate(self._item.dims):
            if self._item.maxshape[axis] is None and len(dim):
                users = dim[0].attrs.get("REFERENCE_LIST", [])
                lengths = [self._item.file[reference].shape[at] for reference, at in users]
                shape[axis] = max(shape[axis], len(dim[0]), *lengths)
        return tuple(shape)

    def child(self, name: str) -> Node | None:
        link = self._item.get(name, getlink=True) if self.shape is None else None
        if link is None:
            return None
        try:
            item = self._item[name]
        except KeyError as error:
            target = f"{getattr(link, 'filename', '')} {getattr(link, 'path', name)}".strip()
            raise DamageError(f"{self.place} [{name}]", f"its target {target} is missing or corrupt") from error
        return None if isinstance(item, h5py.Datatype) else Hdf5Node(item, self._strict, self._sources)

    def names(self) -> list[str]:
        return [name for name in self._item if not name.startswith("#")] if self.shape is None else []

    def dimension_names(self) -> tuple[str, ...] | None:
        if self.shape is None:
            return None
        names = tuple(dim[0].name.rpartition("/")[2] if len(dim) else dim.label for dim in self._item.dims)
        return names if all(names) else None

    def top(self) -> tuple[Node, str]:
        return Hdf5Node(self._item.file, self._strict, self._sources), self._item.name.strip("/")

    def texts(self) -> TextReader | None:
        dataset = self._item
        is_text = h5py.check_string_dtype(dataset.dtype[0] if dataset.dtype.names else dataset.dtype)
        if not is_text or not (dataset.ndim == 1 or (dataset.ndim == 2 and dataset.dtype == "S1")):
            return None
        on_disk = dataset.file.driver in ("sec2", "windows")
        return partial(_read_text, LocalFile(dataset.file.filename) if on_disk else dataset.file, dataset.name)

    def array(self) -> StoredArray:
        numeric(number_type(self._item), self.place)
        return StoredArray(self.place, self.shape or (), self._open)

    def _open(self, folding: Folding) -> Reader:
        dataset, dtype = self._item, number_type(self._item)
        if dataset.chunks:
            source: LibraryChunks = IndexedChunks(dataset, self.place, folding.shape)
        elif dataset.is_virtual:
            source = self._virtual()
        elif dataset.external:
            return self._external(folding)
        elif dataset.id.get_storage_size() != dataset.nbytes:
            raise DamageError(self.place, "the dataset was created but never written", "write it first")
        elif is_plain(dataset) and dataset.id.get_offset() is not None:
            file = LocalFile(dataset.file.filename)
            return FlatArray("HDF5", file, dataset.id.get_offset(), dataset.shape, dtype).open(folding)
        else:
            source = LibraryChunks(dataset, self.place, dataset.shape, slab_chunks(dataset.shape, dtype.itemsize))
        self._sources.append(source)
        return ChunkedReader(source, folding, tally=Tally(), strict=self._strict)

    def _virtual(self) -> LibraryChunks:
        """HDF5 fills in for a missing source without a word, so each is checked here."""
        dataset = self._item
        chunks = slab_chunks(dataset.shape, dataset.dtype.itemsize, 2**22)
        for source in _virtual_sources(dataset, self.place):
            if source.chunks and source.ndim <= dataset.ndim:
                chunks = (1,) * (dataset.ndim - source.ndim) + source.chunks
            break
        reader = LibraryChunks(dataset, self.place, dataset.shape, chunks)
        for source in _virtual_sources(dataset, self.place):
            reader.include(source)
        return reader

    def _external(self, folding: Folding) -> Reader:
        """Raw files beside the HDF5 file. HDF5 would read zeros past the end of a short one."""
        dataset, files = self._item, []
        wanted = dataset.nbytes
        for name, offset, size in dataset.external:
            files.append(LocalFile(_beside(dataset, name, self.place)))
            if files[-1].size < offset + min(size, wanted):
                raise DamageError(files[-1].path, f"this external file of {self.place} is cut short")
            wanted -= min(size, wanted)
        if len(files) == 1 and is_plain(dataset):
            return FlatArray("HDF5", files[0], dataset.external[0][1], dataset.shape, number_type(dataset)).open(
                folding
            )
        source = LibraryChunks(dataset, self.place, dataset.shape, slab_chunks(dataset.shape, dataset.dtype.itemsize))
        source.files += files
        return ChunkedReader(source, folding, tally=Tally())


def _read_text(file: Any, name: str, tally: Tally) -> Array:
    """`file` is a `LocalFile`, or an open one that has no path."""
    if not isinstance(file, LocalFile):
        return as_texts(file[name][...])
    file.check()
    with library_reads(tally, file.path), h5py.File(file.path, "r") as handle:
        load_filters(filters_of(handle[name]), f"{file.path} [{name}]")
        try:
            values = handle[name][...]
        except OSError as error:
            raise DamageError(f"{file.path} [{name}]", f"these labels cannot be read ({error})") from error
    return as_texts(values)


def _beside(dataset: Any, name: str, place: str) -> str:
    folder = os.path.dirname(os.path.abspath(dataset.file.filename))
    for path in (os.path.join(folder, name), name, os.path.join(folder, os.path.basename(name))):
        if os.path.isfile(path):
            return path
    raise DamageError(place, f"its source file {name} is missing", "put it back beside the file")


def _virtual_sources(dataset: Any, place: str, depth: int = 0) -> Iterator[Any]:
    """Each source dataset once, open while it is the current item."""
    if depth > 8:
        raise DamageError(place, "its virtual sources refer to one another")
    reach: dict[tuple[str, str], list[Any]] = {}
    for mapping in dataset.virtual_sources():
        reach.setdefault((mapping.file_name, mapping.dset_name), []).append(mapping)
    for (name, inside), mappings in reach.items():
        with h5py.File(dataset.file.filename if name == "." else _beside(dataset, name, place), "r") as file:
            source = file.get(inside)
            if not isinstance(source, h5py.Dataset) or not all(_covers(source, mapping) for mapping in mappings):
                raise DamageError(place, f"its virtual source {inside} in {name} is missing or too small")
            yield from _virtual_sources(source, place, depth + 1) if source.is_virtual else [source]


def _covers(source: Any, mapping: Any) -> bool:
    try:
        if mapping.src_space.get_select_type() == h5py.h5s.SEL_ALL:
            return bool(math.prod(source.shape) >= mapping.vspace.get_select_npoints())
        corner = mapping.src_space.get_select_bounds()[1]
    except (RuntimeError, ValueError, TypeError):  # an unlimited selection takes whatever is there
        return True
    return len(corner) == source.ndim and bool(
        np.all(np.less(corner, source.shape) | (np.array(corner, float) > 2**62))
    )
