"""The chunks of an HDF5 dataset.

h5py holds one lock for the whole process, so chunks with filters that we know are fetched and decoded outside it.
The HDF5 library reads the rest, and any chunk on which the direct way fails.
"""

from __future__ import annotations

import math
import sys
from array import array
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import Any

import h5py
import numpy as np

from .._core.access import Tally, library_reads
from .._core.axis import c_steps, grid_of
from .._core.chunked import Chunks, ChunkSource
from .._core.errors import DamageError, MissingExtraError, install_line
from .._core.index import Array
from .._core.reader import digest
from .._transport.pieced import PiecedFile
from .codecs import Decoder, decode, decoder, unshuffle
from .hdf5_file import Hdf5File

_SHUFFLE = 2
_DIRECT_FILTERS = {1: "zlib", 3: "fletcher32", 32001: "blosc", 32015: "zstd"}
_BUILT_IN_FILTERS = (1, 2, 3, 4, 5, 6, 32000)
_LAST_ENTRY = [2**63 - 1, 0, 0, 0]
_JOINED_BYTES = _LONG_LINE_BYTES = 2**19
_MANY_CHUNKS, _SMALL_CHUNK_BYTES, _LARGEST_CHECKED_BYTES = 200, 2**13, 2**21


def number_type(dataset: Any) -> np.dtype[Any]:
    """The dataset's type, with MATLAB's compound of `real` and `imag` seen as a complex number."""
    dtype: np.dtype[Any] = dataset.dtype
    if dtype.names == ("real", "imag") and dtype[0] == dtype[1] and dtype[0].kind == "f":
        return np.dtype(f"{dtype[0].str[0]}c{dtype.itemsize}")
    return dtype


def is_plain(dataset: Any) -> bool:
    """Whether the file holds the very bytes of the NumPy type."""
    return bool(dataset.id.get_type() == h5py.h5t.py_create(dataset.dtype, logical=True))


def has_chunk(dataset: Any, corner: tuple[int, ...]) -> bool:
    """By the way that reading takes, which is right for every kind of index."""
    try:
        dataset.id.read_direct_chunk(corner)
    except (RuntimeError, ValueError) as error:
        if "not allocated" in str(error) or "storage size" in str(error):
            return False
        raise
    return True


def filters_of(dataset: Any) -> list[tuple[int, str]]:
    properties = dataset.id.get_create_plist()
    found = (properties.get_filter(i) for i in range(properties.get_nfilters()))
    return [(code, name.decode(errors="replace").partition(";")[0]) for code, _, _, name in found]


def load_filters(filters: list[tuple[int, str]], place: str) -> None:
    for code, name in filters:
        if code in _BUILT_IN_FILTERS and h5py.h5z.filter_avail(code):
            continue
        try:  # first, because netCDF4 advertises plugins that were built for another copy of HDF5
            import hdf5plugin  # noqa: F401  (importing registers its filters)
        except ImportError:
            if h5py.h5z.filter_avail(code):
                continue
            raise MissingExtraError(
                f"{place} uses the HDF5 filter {name!r} ({code}); install hdf5plugin with: {install_line('hdf5')}"
            ) from None
        if not h5py.h5z.filter_avail(code):
            raise ValueError(f"{place} uses the HDF5 filter {name!r} ({code}); point HDF5_PLUGIN_PATH at its plugin")


class LibraryChunks(ChunkSource):
    """Boxes of a dataset as HDF5 itself reads them.

    A netCDF variable may have a larger `shape` than its dataset, and has `netcdf_fill` wherever nothing was written.
    """

    format, container = "HDF5", "hdf5"

    def __init__(
        self,
        dataset: Any,
        file: Hdf5File,
        place: str,
        shape: tuple[int, ...],
        chunks: tuple[int, ...],
        netcdf_fill: Any = None,
    ) -> None:
        super().__init__(place, shape, chunks, number_type(dataset).newbyteorder("="))
        self._file, self._name, self._extent = file, dataset.name, dataset.shape
        self._filters, self._stored_type = filters_of(dataset), number_type(dataset)
        if file.stored:
            self.medium, self.ahead_bytes = file.stored.medium, file.stored.ahead_bytes
        self._anonymous = dataset if dataset.name is None else None
        self.stored, self.fill = self._stored_size(dataset), netcdf_fill
        if netcdf_fill is None:
            is_defined = dataset.id.get_create_plist().fill_value_defined() != h5py.h5d.FILL_VALUE_UNDEFINED
            self.fill = (
                np.asarray((dataset.fillvalue or 0) if is_defined else 0)
                .astype(dataset.dtype)
                .view(self._stored_type)[()]
            )

    def _stored_size(self, dataset: Any) -> int:
        return int(dataset.id.get_storage_size())

    def prepare(self, tally: Tally) -> None:
        """Once, after opening."""
        load_filters(self._filters, self.place)

    @contextmanager
    def _dataset(self, tally: Tally) -> Iterator[Any]:
        load_filters(self._filters, self.place)
        with ExitStack() as stack:
            with library_reads(tally, self.place):
                handle = stack.enter_context(self._file.opened(tally))
                dataset = self._anonymous or handle[self._name]
            yield dataset

    def _read(self, dataset: Any, box: tuple[slice, ...], number: int, tally: Tally) -> Array:
        try:
            with library_reads(tally, self.place, self.cost([number], tally, True)):
                values = np.asarray(dataset[box]).view(self._stored_type)
        except OSError as error:
            raise DamageError(self.name(number), f"HDF5 cannot read it, so it may be corrupt ({error})") from error
        return self._padded(values, box)

    def _padded(self, values: Array, box: tuple[slice, ...]) -> Array:
        missing = [(0, part.stop - part.start - size) for part, size in zip(box, values.shape, strict=True)]
        return np.pad(values, missing, constant_values=self.fill) if np.any(missing) else values

    def load(self, numbers: list[int], tally: Tally) -> Chunks:
        with self._dataset(tally) as dataset:
            for number in numbers:
                yield self._read(dataset, self.box(number), number, tally)

    def stored_bytes(self, tally: Tally) -> tuple[int, bool]:
        return self.stored, True

    def cost(self, numbers: list[int], tally: Tally, exact: bool) -> int:
        return len(numbers) * self.stored // math.prod(self.grid)

    def fingerprint(self) -> str | None:
        return digest(self._file.stored.stamp) if self._file.stored else None


class StoredChunks(LibraryChunks):
    """A chunked dataset. Its list of chunks is used as long as there is no reason to doubt it."""

    def __init__(self, dataset: Any, file: Hdf5File, place: str, shape: tuple[int, ...], netcdf_fill: Any) -> None:
        if math.prod(grid_of(shape, dataset.chunks)) >= 2**63:
            raise ValueError(f"{place} claims the shape {shape}, too many chunks to number; check its header")
        self._table = _chunk_table(dataset, place)
        super().__init__(dataset, file, place, shape, dataset.chunks, netcdf_fill)
        self._index = self._numbered(dataset, self._table)
        self._is_whole = len(self._table) == math.prod(grid_of(dataset.shape, self.chunks))
        del self._table
        # Older libraries leave a user block out of the offsets.
        offsets_hold = not file.has_user_block or h5py.version.hdf5_version_tuple >= (2, 0)
        known = all(
            _shuffles_items(dataset, position) if code == _SHUFFLE else code in _DIRECT_FILTERS
            for position, (code, _) in enumerate(self._filters)
        )
        self._direct = (
            known and offsets_hold and is_plain(dataset) and file.stored is not None and self._index is not None
        )
        self._steps: list[Decoder] = []
        self.ahead_bytes += _JOINED_BYTES

    def _stored_size(self, dataset: Any) -> int:
        return int(self._table[:, 1].sum())

    def _numbered(self, dataset: Any, table: Array) -> Array | None:
        """Rows of (number, offset, size, mask of skipped filters), sorted, with a last one that matches nothing."""
        if len(table) == 1 == math.prod(self.grid) and not table[0, 3:].any():  # as in most small files
            return np.array([[0, *table[0, :3]], _LAST_ENTRY])
        unlimited, corners = [axis for axis, most in enumerate(dataset.maxshape) if most is None], table[:, 3:]
        # HDF5 lists the chunks of an extensible array with the wrong coordinates, unless it grows along axis 0.
        if (
            (len(unlimited) == 1 and unlimited != [0])
            or (corners >= dataset.shape).any()
            or (corners % self.chunks).any()
        ):
            return None
        index = np.column_stack([corners // self.chunks @ c_steps(self.grid), table[:, :3]])
        index = index[np.argsort(index[:, 0])]
        return np.vstack([index, _LAST_ENTRY]) if np.diff(index[:, 0]).all() else None

    def as_one_file(self) -> PiecedFile | None:
        """A vector, or very long lines, in plain chunks of whole lines: any part of them can be read by itself."""
        line_bytes = math.prod(self.shape[1:]) * self.dtype.itemsize
        suits = len(self.shape) == 1 or (line_bytes >= _LONG_LINE_BYTES and self.chunks[1:] == self.shape[1:])
        if not (suits and self._direct and not self._filters and self._is_whole and self._extent == self.shape):
            return None
        assert self._index is not None and self._file.stored is not None
        starts, sizes = self._index[:-1, 1:3].T
        is_sound = (
            (sizes == self.chunk_bytes).all()
            and (starts > 0).all()
            and starts.max() + self.chunk_bytes <= self._file.stored.size
        )
        return PiecedFile(self._file.stored, starts.copy(), self.chunk_bytes) if is_sound else None

    def prepare(self, tally: Tally) -> None:
        if not self._direct:
            return super().prepare(tally)
        limit = self.chunk_bytes * 9 // 8 + 1024
        self._steps = [
            partial(unshuffle, self.dtype.itemsize)
            if code == _SHUFFLE
            else decoder({"id": _DIRECT_FILTERS[code]}, limit, self.place)
            for code, _ in self._filters
        ]
        if not self._agrees_with_library(tally):
            self._direct, self._index = False, None
        return None

    def _agrees_with_library(self, tally: Tally) -> bool:
        """On one chunk at an edge, away from the origin, where reading it twice costs next to nothing."""
        assert self._index is not None
        count, is_built_in = len(self._index) - 1, all(code in _BUILT_IN_FILTERS for code, _ in self._filters)
        is_cheap = self.chunk_bytes <= (_SMALL_CHUNK_BYTES if count < _MANY_CHUNKS else _LARGEST_CHECKED_BYTES)
        if count < 2 or not is_cheap or not (is_built_in or "hdf5plugin" in sys.modules):
            return True
        number = int(self._index[min(max(1, int(self._index[:, 0].searchsorted(self.grid[-1] - 1))), count - 1), 0])
        with suppress(DamageError), self._dataset(tally) as dataset:  # damage is reported if that chunk is ever needed
            [ours], theirs = self.load([number], tally), self._read(dataset, self.box(number), number, tally)
            return ours is not None and np.array_equal(ours[tuple(map(slice, theirs.shape))], theirs, equal_nan=True)
        return True

    def _entries(self, numbers: list[int]) -> Array:
        """(offset, size, mask) of each chunk; zeros where it is absent."""
        assert self._index is not None
        rows = self._index[self._index[:, 0].searchsorted(numbers)]
        return rows[:, 1:] * (rows[:, :1] == np.reshape(numbers, (-1, 1)))

    def load(self, numbers: list[int], tally: Tally) -> Chunks:
        if self._direct:
            yield from self._load_directly(numbers, tally)
            return
        with self._dataset(tally) as dataset:
            for number in numbers:
                is_there = self._is_there(dataset, number, tally)
                yield self._read(dataset, self.box(number), number, tally) if is_there else self._unwritten(number)

    def _unwritten(self, number: int) -> Array | None:
        """A chunk past the end of a netCDF variable is not absent, since it was never part of it."""
        box = self.box(number)
        is_past_end = any(part.start >= end for part, end in zip(box, self._extent, strict=True))
        return np.full([part.stop - part.start for part in box], self.fill, self.dtype) if is_past_end else None

    def _is_there(self, dataset: Any, number: int, tally: Tally) -> bool:
        corner = tuple(part.start for part in self.box(number))
        if self._index is not None:
            return bool(self._entries([number])[0, 1])
        if any(np.greater_equal(corner, self._extent)) or self._is_whole:
            return all(np.less(corner, self._extent))
        with library_reads(tally, self.place):
            return has_chunk(dataset, corner)

    def _load_directly(self, numbers: list[int], tally: Tally) -> Chunks:
        entries, file = self._entries(numbers).tolist(), self._file.stored
        assert file is not None
        offsets, sizes = _join(entries)
        if max(sizes, default=0) > file.size or not all(0 <= offset < file.size for offset in offsets):
            raise DamageError(self.place, "its chunk index points beyond the end of the file")
        with file.reading(offsets, sizes, tally) as ranges:
            data = np.empty(0, "u1")
            for number, (_, size, skipped) in zip(numbers, entries, strict=True):
                if size and not len(data):
                    data = ranges.take(1)
                payload, data = data[:size], data[size:]
                yield (
                    self._within_extent(self._decode(payload, skipped, number, tally), number)
                    if size
                    else self._unwritten(number)
                )

    def _within_extent(self, chunk: Array, number: int) -> Array:
        if self._extent == self.shape:
            return chunk
        box = self.box(number)
        written = (slice(max(0, min(part.stop, end) - part.start)) for part, end in zip(box, self._extent, strict=True))
        return self._padded(chunk[tuple(written)], box)

    def _may_be_unfiltered(self, size: int, number: int) -> bool:
        """A dataset can be set to store the chunks at its edges raw, and their entries do not say so."""
        if not self._steps or size != self.chunk_bytes:
            return False
        return any(
            part.start + c > end for part, c, end in zip(self.box(number), self.chunks, self._extent, strict=True)
        )

    def _decode(self, payload: Array, skipped: int, number: int, tally: Tally) -> Array:
        steps = [step for bit, step in enumerate(self._steps) if not skipped >> bit & 1]
        try:
            if not self._may_be_unfiltered(len(payload), number):
                return decode(steps[::-1], payload, self._stored_type, self.chunks)
        except Exception as error:  # perhaps a variant that only the plugin knows; it has the last word
            try:
                load_filters(self._filters, self.place)
            except MissingExtraError as missing:
                raise DamageError(self.name(number), f"it cannot be decoded ({error})", str(missing)) from error
            if any(code == 32001 for code, _ in self._filters) and "cut short" in str(error):
                raise DamageError(self.name(number), f"it is corrupt ({error})") from error
        with self._dataset(tally) as dataset:
            return self._read(dataset, self.box(number), number, tally)

    def cost(self, numbers: list[int], tally: Tally, exact: bool) -> int:
        return super().cost(numbers, tally, exact) if self._index is None else int(self._entries(numbers)[:, 1].sum())


def _chunk_table(dataset: Any, place: str) -> Array:
    """Rows of (offset, size, mask of skipped filters, *corner)."""
    found = array("q")
    try:
        dataset.id.chunk_iter(lambda c: found.extend((c.byte_offset, c.size, c.filter_mask, *c.chunk_offset)))
    except (RuntimeError, OverflowError) as error:
        raise DamageError(place, f"its chunk index is corrupt ({error})") from error
    return np.frombuffer(found, np.int64).reshape(-1, 3 + dataset.ndim)


def _shuffles_items(dataset: Any, position: int) -> bool:
    """Whether this shuffle filter is set to the size of the type, as it nearly always is."""
    return bool(dataset.id.get_create_plist().get_filter(position)[2] == (dataset.dtype.itemsize,))


def _join(entries: list[list[int]]) -> tuple[list[int], list[int]]:
    """Ranges of the file, with small neighbours joined into one read."""
    offsets: list[int] = []
    sizes: list[int] = []
    for offset, size, _ in entries:
        if sizes and offset == offsets[-1] + sizes[-1] and sizes[-1] + size <= _JOINED_BYTES:
            sizes[-1] += size
        elif size:
            offsets.append(offset)
            sizes.append(size)
    return offsets, sizes
