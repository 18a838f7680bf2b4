"""The chunks of an HDF5 dataset.

h5py holds one lock for the whole process, so chunks with filters that we know are fetched and decoded outside it.
The HDF5 library reads the rest, and any chunk on which the direct way fails.
"""

from __future__ import annotations

import math
from array import array
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import h5py
import numpy as np

from .._core.access import Tally, library_reads
from .._core.axis import Array, c_steps
from .._core.chunked import Chunks, ChunkSource
from .._core.errors import DamageError, MissingExtraError, install_line
from .._core.reader import digest
from .._transport.files import LocalFile
from .codecs import Step, decode, decoder, unshuffle

_SHUFFLE = 2
_DIRECT_FILTERS = {1: "zlib", 3: "fletcher32", 32001: "blosc", 32015: "zstd"}
_BUILT_IN_FILTERS = (1, 2, 3, 4, 5, 6, 32000)
_JOINED_BYTES = 2**19


def number_type(dataset: Any) -> np.dtype[Any]:
    """The dataset's type, with MATLAB's compound of `real` and `imag` seen as a complex number."""
    dtype: np.dtype[Any] = dataset.dtype
    if dtype.names == ("real", "imag") and dtype[0] == dtype[1] and dtype[0].kind == "f":
        return np.dtype(f"{dtype[0].str[0]}c{dtype.itemsize}")
    return dtype


def is_plain(dataset: Any) -> bool:
    """Whether the file holds the very bytes of the NumPy type."""
    return bool(
        dataset.file.driver in ("sec2", "windows")
        and dataset.id.get_type() == h5py.h5t.py_create(dataset.dtype, logical=True)
    )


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
    """Boxes of a dataset as HDF5 itself reads them. `parts` are other datasets and files that hold its values."""

    format = "HDF5"

    def __init__(self, dataset: Any, place: str, shape: tuple[int, ...], chunks: tuple[int, ...]) -> None:
        super().__init__(place, shape, chunks, number_type(dataset).newbyteorder("="))
        self._name, self._filters, self._stored_type = dataset.name, filters_of(dataset), number_type(dataset)
        on_disk = dataset.file.driver in ("sec2", "windows")
        self._live = None if on_disk else dataset
        self.files = [LocalFile(dataset.file.filename)] if on_disk else []
        self.stored = int(dataset.id.get_storage_size()) if dataset.chunks is None else 0
        self.fill = np.asarray(dataset.fillvalue or 0).astype(dataset.dtype).view(self._stored_type)[()]

    def include(self, source: Any) -> None:
        """Take in a source of a virtual dataset."""
        self.files.append(LocalFile(source.file.filename))
        self.stored += int(source.id.get_storage_size())
        self._filters += filters_of(source)

    def prepare(self) -> None:
        load_filters(self._filters, self.place)

    @contextmanager
    def _dataset(self, tally: Tally) -> Iterator[Any]:
        self.prepare()
        if self._live is not None:
            yield self._live
            return
        for file in self.files:
            file.check()
        with library_reads(tally, self.place):
            handle = h5py.File(self.files[0].path, "r")
            dataset = handle[self._name]
        with handle:
            yield dataset
        for file in self.files:
            file.check()

    def _read(self, dataset: Any, number: int, tally: Tally) -> Array:
        box = self.box(number)
        try:
            with library_reads(tally, self.place, self.cost([number], tally, True)):
                values = np.asarray(dataset[box]).view(self._stored_type)
        except OSError as error:
            raise DamageError(self.name(number), f"it is corrupt or cut short ({error})") from error
        missing = [(0, part.stop - part.start - size) for part, size in zip(box, values.shape, strict=True)]
        return np.pad(values, missing, constant_values=self.fill) if np.any(missing) else values

    def load(self, numbers: list[int], tally: Tally) -> Chunks:
        with self._dataset(tally) as dataset:
            for number in numbers:
                yield self._read(dataset, number, tally)

    def stored_bytes(self, tally: Tally) -> tuple[int, bool]:
        return self.stored, True

    def cost(self, numbers: list[int], tally: Tally, exact: bool) -> int:
        return len(numbers) * self.stored // math.prod(self.grid)

    def fingerprint(self) -> str | None:
        return digest([file.stamp for file in self.files]) if self.files else None


class IndexedChunks(LibraryChunks):
    """A chunked dataset, whose index tells where each chunk lies and which are absent."""

    def __init__(self, dataset: Any, place: str, shape: tuple[int, ...]) -> None:
        super().__init__(dataset, place, shape, dataset.chunks)
        self._index = self._read_index(dataset)
        self.stored = int(self._index[:, 2].sum())
        # Older libraries leave a user block out of the offsets.
        offsets_hold = dataset.file.userblock_size == 0 or h5py.version.hdf5_version_tuple >= (2, 0)
        known = all(code == _SHUFFLE or code in _DIRECT_FILTERS for code, _ in self._filters)
        self._direct = known and offsets_hold and is_plain(dataset)
        self._steps: list[Step] = []
        self.ahead_bytes = _JOINED_BYTES

    def _read_index(self, dataset: Any) -> Array:
        """Rows of (number, offset, size, mask of skipped filters), sorted, with a last one that matches nothing."""
        found = array("q")
        try:
            dataset.id.chunk_iter(lambda c: found.extend((c.byte_offset, c.size, c.filter_mask, *c.chunk_offset)))
        except (RuntimeError, OverflowError) as error:
            raise DamageError(self.place, f"its chunk index is corrupt ({error})") from error
        if math.prod(self.grid) >= 2**63:
            raise ValueError(f"{self.place} claims the shape {self.shape}, too many chunks to number; check its header")
        table = np.frombuffer(found, np.int64).reshape(-1, 3 + len(self.shape))
        index = np.column_stack([table[:, 3:] // self.chunks @ c_steps(self.grid), table[:, :3]])
        return np.vstack([index[np.argsort(index[:, 0])], [2**63 - 1, 0, 0, 0]])

    def prepare(self) -> None:
        if not self._direct:
            return super().prepare()
        limit = self.chunk_bytes * 9 // 8 + 1024
        self._steps = [
            partial(unshuffle, self.dtype.itemsize)
            if code == _SHUFFLE
            else decoder({"id": _DIRECT_FILTERS[code]}, limit, self.place)
            for code, _ in self._filters
        ]
        return None

    def _entries(self, numbers: list[int]) -> Array:
        """(offset, size, mask) of each chunk; zeros where it is absent."""
        rows = self._index[self._index[:, 0].searchsorted(numbers)]
        return rows[:, 1:] * (rows[:, :1] == np.reshape(numbers, (-1, 1)))

    def load(self, numbers: list[int], tally: Tally) -> Chunks:
        entries = self._entries(numbers).tolist()
        if not self._direct:
            with self._dataset(tally) as dataset:
                for number, (_, size, _) in zip(numbers, entries, strict=True):
                    yield self._read(dataset, number, tally) if size else None
            return
        offsets, sizes = _join(entries)
        if max(sizes, default=0) > self.files[0].size:
            raise DamageError(self.place, "its chunk index points beyond the end of the file")
        with self.files[0].reading(offsets, sizes, tally) as ranges:
            data = np.empty(0, "u1")
            for number, (_, size, skipped) in zip(numbers, entries, strict=True):
                if size and not len(data):
                    data = ranges.take(1)
                payload, data = data[:size], data[size:]
                yield self._decode(payload, skipped, number, tally) if size else None

    def _decode(self, payload: Array, skipped: int, number: int, tally: Tally) -> Array:
        steps = [step for bit, step in enumerate(self._steps) if not skipped >> bit & 1]
        try:
            return decode(steps[::-1], payload, self._stored_type, self.chunks)
        except Exception as error:  # perhaps a variant that only the plugin knows; it has the last word
            try:
                load_filters(self._filters, self.place)
            except MissingExtraError as missing:
                raise DamageError(self.name(number), f"it cannot be decoded ({error})", str(missing)) from error
            if any(code == 32001 for code, _ in self._filters) and "cut short" in str(error):
                raise DamageError(self.name(number), f"it is corrupt ({error})") from error
            with self._dataset(tally) as dataset:
                return self._read(dataset, number, tally)

    def cost(self, numbers: list[int], tally: Tally, exact: bool) -> int:
        return int(self._entries(numbers)[:, 1].sum())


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
