"""Groups and datasets in an HDF5 file, which may be netCDF-4, MATLAB v7.3, h5ad or loom."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import h5py
import numpy as np

from .._core.access import Tally, library_reads
from .._core.array import Folding, StoredArray, numeric, slab_chunks
from .._core.chunked import ChunkedReader
from .._core.coordinate import Coordinate
from .._core.errors import DamageError
from .._core.index import Array
from .._core.origin import CoordinateReader
from .._core.reader import Reader
from .._transport.files import File
from .cf import DEFAULT_FILL
from .flat import FlatArray
from .hdf5_chunks import LibraryChunks, StoredChunks, filters_of, is_plain, load_filters, number_type
from .hdf5_external import ExternalChunks, segments_of
from .hdf5_file import Hdf5File, handle_on
from .hdf5_virtual import VirtualChunks
from .tree import TEXTS_AT_ONCE, Node, ReaderMaker, TextReader, as_texts, checked_reader

_NOT_A_COORDINATE = "_nc4_non_coord_"  # before the name of a netCDF variable that a dimension has too


@dataclass
class _Visit:
    """What the nodes of one opening share. Links may lead to further `files`."""

    strict: bool
    callers: Any
    remote: File | None
    files: dict[Any, Hdf5File] = field(default_factory=dict)
    sources: list[LibraryChunks] = field(default_factory=list)

    def file_of(self, item: Any) -> Hdf5File:
        if (number := item.id.fileno) not in self.files:
            is_callers = self.callers is not None and self.callers.id.fileno == number
            self.files[number] = Hdf5File(item.file, is_callers, self.remote)
        return self.files[number]


@contextmanager
def hdf5_root(source: Any, tally: Tally, strict: bool, within: File | None = None) -> Iterator[Node]:
    """A file, which is closed on leaving, since readers reopen it when they need to; or an h5py object `within` one."""
    is_file = isinstance(source, File)
    if not is_file and not source.id.valid:
        raise ValueError("the HDF5 file of this object has been closed; open it again, or pass its path")
    if not is_file and source.file.mode != "r":
        source.file.flush()
    place, file = (source.path, source) if is_file else (source.file.filename, within)
    visit = _Visit(strict, None if is_file else source, file if file and file.medium == "remote" else None)
    with ExitStack() as stack:
        with library_reads(tally, place):
            handle = stack.enter_context(handle_on(source, tally)) if is_file else source
        try:
            with library_reads(tally, place):
                yield Hdf5Node(handle, visit)
            for chunks in visit.sources:  # outside the count, since this imports libraries
                chunks.prepare(tally)
        except (KeyError, RuntimeError, TypeError) as error:
            raise DamageError(
                place, f"HDF5 cannot read its structure ({error})", "it may be corrupt, or need a newer h5py"
            ) from error


class _Attributes(Mapping[str, Any]):
    """h5py's, with their names listed once. Asking h5py for an absent one costs as much as reading it."""

    def __init__(self, item: Any) -> None:
        self._item = item
        self._values: dict[str, Any] = {}
        self._names: list[str] = []
        h5py.h5a.iterate(item.id, lambda name: self._names.append(name.decode(errors="surrogateescape")))

    def __getitem__(self, name: str) -> Any:
        if name not in self._names:
            raise KeyError(name)
        if name not in self._values:
            self._values[name] = self._item.attrs[name]
        return self._values[name]

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)


class Hdf5Node(Node):
    may_be_tenx = True

    def __init__(self, item: Any, visit: _Visit) -> None:
        self._item, self._visit, name = item, visit, (item.name or "").lstrip("/")
        self.place = os.fsdecode(h5py.h5f.get_name(item.id)) + (f" [{name}]" if name else "")
        self.attributes = _Attributes(item)
        self._children: dict[str, Node | None] = {}
        if isinstance(item, h5py.Dataset):
            self.is_netcdf = self._is_netcdf_variable()
            can_grow = self.is_netcdf and None in item.maxshape
            self.shape = self._full_shape() if can_grow else tuple(item.shape or ())
            self._dtype = number_type(item)
            is_bare_dimension = self.text("NAME").startswith("This is a netCDF dim")
            self.is_numeric = self._dtype.kind in "biufc" and not is_bare_dimension

    def _is_netcdf_variable(self) -> bool:
        if "DIMENSION_LIST" not in self.attributes:  # as a variable that is named after its first dimension has none
            return self._item.ndim > 1 and "_Netcdf4Coordinates" in self.attributes
        is_marked = "_Netcdf4Coordinates" in self.attributes or "_NCProperties" in self._item.file.attrs
        return is_marked or any(name.startswith("_Netcdf4") for name in self._scale_attributes())

    def _scale_attributes(self) -> list[str]:
        return [name for dim in self._item.dims for scale in dim.values() for name in scale.attrs]

    def _full_shape(self) -> tuple[int, ...]:
        """netCDF gives an unlimited dimension the length of the longest variable on it."""
        shape = list(self._item.shape)
        for axis, most in enumerate(self._item.maxshape):
            if most is None and (scale := self._scale(axis)) is not None:
                users = h5py.Dataset(scale, readonly=True).attrs.get("REFERENCE_LIST", [])
                lengths = [h5py.h5r.dereference(reference, scale).shape[at] for reference, at in users if reference]
                shape[axis] = max(shape[axis], scale.shape[0], *lengths)
        return tuple(shape)

    def _scale(self, axis: int) -> Any:
        """The identifier of the dataset that stands for a dimension."""
        own = self._item.id
        if h5py.h5ds.get_num_scales(own, axis):
            return h5py.h5ds.iterate(own, axis, lambda scale: scale, 0)
        return own if axis == 0 and h5py.h5ds.is_scale(own) else None

    def child(self, name: str) -> Node | None:
        if name not in self._children:
            self._children[name] = self._opened_child(name)
        return self._children[name]

    @cached_property
    def _links(self) -> dict[Any, None]:
        return dict.fromkeys(self._item if self.shape is None else ())

    def _opened_child(self, name: str) -> Node | None:
        if _NOT_A_COORDINATE + name in self._links:
            name = _NOT_A_COORDINATE + name
        if name not in self._links:
            return None
        if self._visit.remote and isinstance(self._item.get(name, getlink=True), h5py.ExternalLink):
            raise _elsewhere(f"{self.place} [{name}]")
        try:
            item = self._member(name)
        except (KeyError, RuntimeError) as error:  # the second, for links that go round in a circle
            link = self._item.get(name, getlink=True)
            target = f"{getattr(link, 'filename', '')} {getattr(link, 'path', name)}".strip()
            raise DamageError(f"{self.place} [{name}]", f"its target {target} is missing or corrupt") from error
        if self._visit.remote and item.id.fileno != self._item.id.fileno:  # by a soft link to an external one
            raise _elsewhere(f"{self.place} [{name}]")
        return None if isinstance(item, h5py.Datatype) else Hdf5Node(item, self._visit)

    def is_same_as(self, other: Node) -> bool:
        return isinstance(other, Hdf5Node) and self._item.id == other._item.id

    def _member(self, name: str) -> Any:
        """For each dataset, h5py would make a file object just to ask whether it is read-only."""
        if self._visit.callers is not None:
            return self._item[name]
        found = h5py.h5o.open(self._item.id, name.encode())
        if isinstance(found, h5py.h5d.DatasetID):
            return h5py.Dataset(found, readonly=True)
        return h5py.Group(found) if isinstance(found, h5py.h5g.GroupID) else h5py.Datatype(found)

    def names(self) -> list[str]:
        names = [name for name in self._links if isinstance(name, str)]
        return list(dict.fromkeys(name.removeprefix(_NOT_A_COORDINATE) for name in names if not name.startswith("#")))

    def dimension_names(self) -> tuple[str, ...] | None:
        if self.shape is None:
            return None
        names = tuple(self._dimension_name(axis) for axis in range(len(self.shape)))
        return names if all(names) else None

    def _dimension_name(self, axis: int) -> str:
        own = self._item.id
        if not h5py.h5ds.get_num_scales(own, axis):
            return str(self._item.dims[axis].label)
        path = h5py.h5ds.iterate(own, axis, h5py.h5i.get_name, 0)
        return str(path.decode(errors="replace").rpartition("/")[2])

    def top(self) -> tuple[Node, str]:
        return (Hdf5Node(self._item.file, self._visit), self._item.name.strip("/")) if self._item.name else (self, "")

    def texts(self) -> TextReader | None:
        dataset = self._item
        is_text = h5py.check_string_dtype(dataset.dtype[0] if dataset.dtype.names else dataset.dtype)
        if not is_text or not (dataset.ndim == 1 or (dataset.ndim == 2 and dataset.dtype == "S1")):
            return None
        return partial(_read_text, self._file, dataset.name, self.place)

    def scalar(self) -> float | None:
        return float(self._item[()].real) if self._item.shape == () else None

    def later(self, make: ReaderMaker, name: str) -> CoordinateReader:
        return partial(_read_later, self._file, self._item.name, self.place, make, name)

    def array(self) -> StoredArray:
        numeric(self._dtype, self.place)
        return StoredArray(self.place, self.shape or (), self._open)

    @cached_property
    def _file(self) -> Hdf5File:
        return self._visit.file_of(self._item)

    def _netcdf_fill(self) -> Any:
        """What netCDF gives where nothing was written, even with filling switched off."""
        if not self.is_netcdf:
            return None
        kind = self._item.dtype.str[1:]
        return np.ravel(
            self.attributes.get("_FillValue", DEFAULT_FILL.get(kind, {"i1": -127, "u1": 255}.get(kind, 0)))
        )[0]

    def _open(self, folding: Folding) -> Reader:
        dataset, dtype, file = self._item, self._dtype, self._file.stored
        if self._visit.remote and (dataset.is_virtual or dataset.external):
            raise _elsewhere(self.place)
        if dataset.chunks:
            chunked = StoredChunks(dataset, self._file, self.place, folding.shape, self._netcdf_fill())
            if folding.leading_side is not None and (pieced := chunked.as_one_file()):
                return FlatArray("HDF5 in plain chunks", pieced, 0, folding.shape, dtype, container="hdf5").open(
                    folding
                )
            source: LibraryChunks = chunked
        elif dataset.is_virtual:
            source = VirtualChunks(dataset, self._file, self.place, self._visit.strict)
        elif dataset.external:
            segments = segments_of(dataset, os.path.dirname(file.path) if file else os.getcwd(), self.place)
            if len(segments) == 1 and is_plain(dataset):
                return FlatArray("HDF5", *segments[0][:2], dataset.shape, dtype, container="hdf5").open(folding)
            return ChunkedReader(ExternalChunks(dataset, segments, self.place), folding, tally=Tally())
        elif not dataset.id.get_storage_size():
            raise DamageError(self.place, "the dataset was created but never written", "write it first")
        elif file and is_plain(dataset) and dataset.id.get_offset() is not None:
            return FlatArray("HDF5", file, dataset.id.get_offset(), dataset.shape, dtype, container="hdf5").open(
                folding
            )
        else:
            chunks = slab_chunks(dataset.shape, dtype.itemsize)
            source = LibraryChunks(dataset, self._file, self.place, dataset.shape, chunks)
        self._visit.sources.append(source)
        return ChunkedReader(source, folding, tally=Tally(), strict=self._visit.strict)


def _elsewhere(place: str) -> DamageError:
    return DamageError(
        place, "it lies in other files, which are not followed from a URL", "name those, or download all"
    )


def _read_later(file: Hdf5File, path: str, place: str, make: ReaderMaker, name: str, tally: Tally) -> Coordinate:
    with ExitStack() as stack:
        with library_reads(tally, place):
            item = stack.enter_context(file.opened(tally))[path]
        with hdf5_root(item, tally, strict=False, within=file.stored) as node:
            read = checked_reader(make(node), name, place)
        return read(tally)


def _read_text(file: Hdf5File, name: str, place: str, tally: Tally) -> Iterator[Array]:
    with library_reads(tally, place), file.opened(tally) as handle:
        load_filters(filters_of(texts := handle[name]), place)
        height = texts.chunks[0] if texts.chunks else 1
        step = max(1, TEXTS_AT_ONCE // height) * height
        for top in range(0, len(texts), step):
            try:
                values = texts[top : top + step]
            except OSError as error:
                raise DamageError(place, f"these labels cannot be read ({error})") from error
            yield as_texts(values)
