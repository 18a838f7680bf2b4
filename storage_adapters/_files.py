"""Positioned reads of local files, with read-ahead that follows the access pattern.

Files are never mapped: a mapped file that shrinks kills the process, where a short read can be reported.
No descriptor outlives a read, so any number of files can be open at once.
"""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from ._access import Tally
from ._axis import Array
from ._errors import DamageError, changed

PAGE = 4096
_AHEAD_BYTES = 8 * 2**20
_HINT_BYTES = 2**20  # Linux cuts a longer hint down to the device's own limit


def open_readonly(path: str) -> int:
    return os.open(path, os.O_RDONLY | getattr(os, "O_BINARY", 0))


def stop_readahead(descriptor: int) -> None:
    if hasattr(os, "posix_fadvise"):
        os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_RANDOM)


def hint(descriptor: int, offset: int, size: int) -> None:
    """Ask the system to start fetching a range, without waiting for it."""
    if hasattr(os, "posix_fadvise"):
        for start in range(offset, offset + size, _HINT_BYTES):
            os.posix_fadvise(descriptor, start, min(_HINT_BYTES, offset + size - start), os.POSIX_FADV_WILLNEED)


def read_into(descriptor: int, target: memoryview, offset: int, place: str) -> None:
    while len(target):
        if hasattr(os, "preadv"):
            count = os.preadv(descriptor, [target], offset)
        else:
            os.lseek(descriptor, offset, os.SEEK_SET)
            data = os.read(descriptor, min(len(target), 2**24))
            count = len(data)
            target[:count] = data
        if count == len(target):
            return
        if not count:
            raise DamageError(place, f"the file is cut short at byte {offset}")
        target, offset = target[count:], offset + count


def read_range(descriptor: int, offset: int, size: int, place: str) -> Array:
    data = np.empty(size, "u1")
    read_into(descriptor, data.data, offset, place)
    return data


def evict(path: str) -> bool:
    """Drop a file or a folder's files from the page cache; False where the system cannot."""
    if not hasattr(os, "posix_fadvise") or not os.path.exists(path):
        return False
    os.sync()
    inside = (os.path.join(folder, name) for folder, _, names in os.walk(path) for name in names)
    for file in [path] if os.path.isfile(path) else inside:
        descriptor = open_readonly(file)
        os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)
        os.close(descriptor)
    return True


class LocalFile:
    """A file as it was when it was first seen."""

    def __init__(self, path: str) -> None:
        self.path = os.path.abspath(path)
        status = os.stat(self.path)
        self.size, self.stamp = status.st_size, (status.st_size, status.st_mtime_ns)

    def check(self) -> None:
        try:
            status = os.stat(self.path)
        except FileNotFoundError:
            raise changed(self.path) from None
        if (status.st_size, status.st_mtime_ns) != self.stamp:
            raise changed(self.path)

    @contextmanager
    def session(self, offsets: Sequence[int], sizes: Sequence[int], tally: Tally) -> Iterator[Session]:
        """Read these ranges, in order."""
        self.check()
        descriptor = open_readonly(self.path)
        try:
            stop_readahead(descriptor)
            yield Session(self.path, descriptor, offsets, sizes, tally)
        finally:
            os.close(descriptor)
            self.check()

    def read(self, offset: int, size: int, tally: Tally) -> Array:
        with self.session([offset], [size], tally) as session:
            return session.take(1)


class Session:
    """Delivers a known list of ranges, keeping the disk busy with the next few."""

    def __init__(self, path: str, descriptor: int, offsets: Sequence[int], sizes: Sequence[int], tally: Tally) -> None:
        self._path, self._descriptor, self._offsets, self._sizes, self._tally = path, descriptor, offsets, sizes, tally
        self._taken = self._hinted = self._bytes_ahead = 0

    def take(self, count: int) -> Array:
        """The next `count` ranges, joined."""
        first, self._taken = self._taken, self._taken + count
        data = np.empty(sum(self._sizes[first : self._taken]), "u1")
        view, at = data.data, 0
        for number in range(first, self._taken):
            if self._bytes_ahead <= _AHEAD_BYTES // 2:
                self._look_ahead()
            offset, size = self._offsets[number], self._sizes[number]
            read_into(self._descriptor, view[at : at + size], offset, self._path)
            self._tally.fetched(self._path, offset, size)
            self._bytes_ahead -= size
            at += size
        return data

    def _look_ahead(self) -> None:
        while self._hinted < len(self._offsets) and self._bytes_ahead < _AHEAD_BYTES:
            size = self._sizes[self._hinted]
            hint(self._descriptor, self._offsets[self._hinted], size)
            self._hinted += 1
            self._bytes_ahead += size
