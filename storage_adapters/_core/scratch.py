"""Long arrays in files of our own."""

from __future__ import annotations

import errno
import itertools
import math
import os
import tempfile
import threading
import weakref
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .index import Array, Index, size_of
from .long import BAND_BYTES, Computed, Long, LongArray, Progression, bands_along, chained

MOST_HELD_BYTES = 2**23  # of one array of names, positions or totals; a larger one goes to a temporary file
_GAP_BYTES = 2**15  # between rows that are read together


class ScratchFile:
    """Without a `path`, it has no name, so it is gone with this object or its process."""

    def __init__(self, folder: Path | None = None, path: Path | None = None) -> None:
        self.path, self.folder, self._lock = path, folder, threading.Lock()
        if path is None:
            self._file: Any = tempfile.TemporaryFile(prefix="superfast-lra-", dir=folder, buffering=0)  # noqa: SIM115
        else:
            self._file = open(path, "r+b" if path.exists() else "w+b", buffering=0)  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            with self._lock:
                yield
        except OSError as error:
            if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                raise
            remedy = "free some space, then run again" if self.folder else "point TMPDIR elsewhere"
            place = self.folder or tempfile.gettempdir()
            raise OSError(error.errno, f"there is no room in {place} for what memory cannot hold; {remedy}") from error

    def resize(self, size: int) -> None:
        with self._writing():
            self._file.truncate(size)

    def write(self, offset: int, values: Array) -> None:
        rest = np.ascontiguousarray(values).reshape(-1).view("u1").data
        with self._writing():
            self._file.seek(offset)
            while rest:
                rest = rest[self._file.write(rest) :]

    def append(self, values: Array) -> int:
        """Returns where they begin."""
        offset = os.fstat(self._file.fileno()).st_size
        self.write(offset, values)
        return offset

    def read_into(self, offset: int, values: Array) -> None:
        rest = values.reshape(-1).view("u1").data
        with self._lock:
            self._file.seek(offset)
            while rest:
                if not (count := self._file.readinto(rest)):
                    raise OSError(f"the working file {self.path or ''} was cut short; run again")
                rest = rest[count:]

    def flush(self) -> None:
        with self._writing():
            os.fsync(self._file.fileno())


class FileArray(LongArray):
    """Runs of its rows can be assigned to. Another process gets its values, since it may not see the file."""

    def __init__(self, file: ScratchFile, shape: tuple[int, ...], dtype: Any, offset: int = 0) -> None:
        self.file, self.shape, self.dtype, self._offset = file, shape, np.dtype(dtype), offset
        self._row_bytes = math.prod(shape[1:]) * self.dtype.itemsize

    @classmethod
    def zeros(cls, shape: tuple[int, ...], dtype: Any, file: ScratchFile) -> FileArray:
        array = cls(file, shape, dtype)
        file.resize(array.nbytes)
        return array

    def __reduce__(self) -> tuple[Any, ...]:
        return np.asarray, (self[:],)

    def __setitem__(self, rows: slice, values: Array) -> None:
        self.file.write(self._offset + rows.start * self._row_bytes, values.astype(self.dtype, copy=False))

    def at(self, rows: Index) -> Array:
        if not isinstance(rows, slice):
            return gathered(self, rows, _GAP_BYTES // max(1, self._row_bytes))
        values = np.empty((rows.stop - rows.start, *self.shape[1:]), self.dtype)
        self.file.read_into(self._offset + rows.start * self._row_bytes, values)
        return values


def gathered(array: LongArray, rows: Array, gap: int) -> Array:
    """Scattered rows, from runs that bridge gaps of up to so many rows."""
    values = np.empty((len(rows), *array.shape[1:]), array.dtype)
    height = max(1, BAND_BYTES * len(array) // max(1, array.nbytes))
    breaks = np.flatnonzero((np.diff(rows) > gap + 1) | (np.diff(rows // height) > 0)) + 1
    for first, stop in itertools.pairwise([0, *breaks.tolist(), len(rows)]):
        top = int(rows[first])
        values[first:stop] = array.at(slice(top, int(rows[stop - 1]) + 1))[rows[first:stop] - top]
    return values


def is_too_long(length: int, itemsize: int = 8) -> bool:
    return length * itemsize > MOST_HELD_BYTES


class Spill:
    """Lets the first arrays that it is given stay in memory, and moves the later ones to a temporary file."""

    def __init__(self) -> None:
        self._size = 0
        self._file: ScratchFile | None = None

    def kept(self, values: Long) -> Long:
        self._size += values.nbytes
        if not is_too_long(self._size, 1) or not len(values):
            return values
        self._file = self._file or ScratchFile()  # one for all, since only so many may be open
        offsets = [self._file.append(values[band]) for band in bands_along(values)]
        return FileArray(self._file, values.shape, values.dtype, offsets[0])


def collected(batches: Iterable[Array]) -> Long:
    """Vectors one after the other: in memory if they are few, and else mostly in a temporary file."""
    spill = Spill()
    return chained([spill.kept(batch) for batch in batches])


def marked(values: Long, test: Callable[[Array], Array] = np.asarray) -> Long:
    """The positions of those that pass."""
    return collected(band.start + np.flatnonzero(test(values[band])) for band in bands_along(values))


def constant(length: int, value: float) -> Long:
    return Computed(length, partial(_repeated, value)) if is_too_long(length) else np.full(length, value)


def _repeated(value: float, rows: Index) -> Array:
    return np.full(size_of(rows), value)


def own_copy(values: Long) -> Long:
    """One that no longer depends on whatever the values are read or made from."""
    if isinstance(values, LongArray) and not isinstance(values, Progression):
        return collected(values[band] for band in bands_along(values))
    return values
