"""Positioned reads of local files, with read-ahead that follows the access pattern.

Files are never mapped: a mapped file that shrinks kills the process, where a short read can be reported.
No descriptor outlives a read, so any number of files can be open at once.
"""

from __future__ import annotations

import os
import sys
from abc import ABC, abstractmethod
from bisect import bisect_left
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from itertools import accumulate, repeat
from pathlib import PurePath
from typing import Any, Literal

import numpy as np

from .._core.access import Tally
from .._core.errors import DamageError, changed
from .._core.index import Array

PAGE = 4096
_AHEAD_BYTES = 4 * 2**20
_HINT_BYTES = 2**20  # Linux cuts a longer hint down to the device's own limit


def absolute(path: str) -> str:
    """The same file's. `abspath` alone would take link/.. for the folder that holds the link."""
    parts = PurePath(path).parts
    if ".." not in parts:
        return os.path.abspath(path)
    count = len(parts) - parts[::-1].index("..")
    return os.path.join(os.path.realpath(PurePath(*parts[:count])), *parts[count:])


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


def is_locked(path: str) -> bool:
    """Whether a writer holds the lock that HDF5 takes. On Windows, reading such a file fails by itself."""
    if sys.platform == "win32":
        return False
    import fcntl

    descriptor = open_readonly(path)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:  # some file systems have no locks
        return isinstance(error, BlockingIOError)
    finally:
        os.close(descriptor)
    return False


def path_of_open_file(descriptor: int, name: str) -> str | None:
    """Where the file is now, which need not be under the name that it was opened by."""
    for find, lead in ((absolute, name), (os.path.realpath, f"/proc/self/fd/{descriptor}")):
        with suppress(OSError):
            if os.path.samestat(os.stat(path := str(find(lead))), os.fstat(descriptor)):
                return path
    return None


def path_of_mapping(address: int) -> str | None:
    """The same for the file that is mapped at this address, where the system tells."""
    with suppress(OSError), open("/proc/self/maps", errors="surrogateescape") as mappings:
        for line in mappings:
            span, *_, path = line.rstrip("\n").split(maxsplit=5)
            start, stop = (int(end, 16) for end in span.split("-"))
            if start <= address < stop:
                return path if os.path.isfile(path) else None
    return None


class Ranged(ABC):
    """Bytes that can be read by ranges. `stamp` changes with them, and `identity` also from one run to the next."""

    path: str
    size: int
    stamp: Any
    identity: Any
    medium: Literal["disk", "remote"] = "disk"
    ahead_bytes = 0  # the memory that fetching ahead holds

    @abstractmethod
    def reading(self, offsets: Sequence[int], sizes: Sequence[int], tally: Tally) -> AbstractContextManager[Any]:
        """Read these ranges, in order, through `take`."""

    def expect(self, offsets: Array, sizes: Array) -> None:  # noqa: B027
        """These ranges will be wanted soon."""

    def read(self, offset: int, size: int, tally: Tally) -> Array:
        with self.reading([offset], [size], tally) as ranges:
            data: Array = ranges.take(1)
            return data


class File(Ranged):
    """A file or an object, as it was when it was first seen."""

    def check(self) -> None:
        """That it has not changed, where a read would not show that by itself."""

    @abstractmethod
    def with_suffix(self, suffix: str, tally: Tally) -> File | None:
        """The one beside it, if that exists."""

    @abstractmethod
    def for_library(self, tally: Tally, expected: Iterable[tuple[int, int]] = ()) -> AbstractContextManager[Any]:
        """A path or a file object, for use within `library_reads`. `expected` are offsets and sizes that it reads."""

    @abstractmethod
    def streamed(self, tally: Tally) -> AbstractContextManager[Any]:
        """A binary stream, whose bytes are counted."""


class LocalFile(File):
    def __init__(self, path: str) -> None:
        self.path = absolute(path)
        status = os.stat(self.path)
        self.size, self.stamp = status.st_size, (status.st_size, status.st_mtime_ns)
        self.identity = self.stamp

    def check(self) -> None:
        try:
            status = os.stat(self.path)
        except FileNotFoundError:
            raise changed(self.path) from None
        if (status.st_size, status.st_mtime_ns) != self.stamp:
            raise changed(self.path)

    @contextmanager
    def reading(self, offsets: Sequence[int], sizes: Sequence[int], tally: Tally) -> Iterator[Ranges]:
        self.check()
        descriptor = open_readonly(self.path)
        try:
            yield Ranges(self.path, descriptor, offsets, sizes, tally)
        finally:
            os.close(descriptor)
            self.check()

    def expect(self, offsets: Array, sizes: Array) -> None:
        descriptor = open_readonly(self.path)
        try:
            deque(map(hint, repeat(descriptor), offsets.tolist(), sizes.tolist()), 0)
        finally:
            os.close(descriptor)

    def with_suffix(self, suffix: str, tally: Tally) -> File | None:
        path = os.path.splitext(self.path)[0] + suffix
        return LocalFile(path) if os.path.isfile(path) else None

    def for_library(self, tally: Tally, expected: Iterable[tuple[int, int]] = ()) -> AbstractContextManager[Any]:
        return nullcontext(self.path)

    @contextmanager
    def streamed(self, tally: Tally) -> Iterator[Any]:
        with open(self.path, "rb") as stream:
            yield stream
            tally.fetched(self.path, 0, stream.tell())


class Ranges:
    """Delivers a known list of ranges, keeping the disk busy with the next few."""

    def __init__(self, path: str, descriptor: int, offsets: Sequence[int], sizes: Sequence[int], tally: Tally) -> None:
        self._path, self._descriptor, self._offsets, self._sizes, self._tally = path, descriptor, offsets, sizes, tally
        self._ends = list(accumulate(sizes, initial=0))
        self._taken = self._hinted = 0
        span = offsets[-1] + sizes[-1] - offsets[0] if offsets else 0
        if tally.scanning and 0.9 * span < self._ends[-1] <= span:
            self._hinted = len(offsets)  # the system's own read-ahead is cheaper, and in a scan it wastes nothing
        else:
            stop_readahead(descriptor)

    def take(self, count: int) -> Array:
        """The next `count` ranges, joined."""
        first, self._taken = self._taken, self._taken + count
        offsets, sizes = self._offsets[first : self._taken], self._sizes[first : self._taken]
        self._look_ahead()
        data = self._read(offsets, sizes, self._ends[self._taken] - self._ends[first])
        if self._tally.detailed:
            for offset, size in zip(offsets, sizes, strict=True):
                self._tally.fetched(self._path, offset, size)
        else:
            self._tally.fetched(self._path, -1, len(data), count)
        return data

    def _read(self, offsets: Sequence[int], sizes: Sequence[int], total: int) -> Array:
        # A column of a flat file is a page for each row; `map` keeps Python's loop out of so many small calls.
        if total < 4 * PAGE * len(sizes) and hasattr(os, "pread"):
            joined = b"".join(map(os.pread, repeat(self._descriptor), sizes, offsets))
            if len(joined) == total:
                return np.frombuffer(joined, "u1")
        data, at = np.empty(total, "u1"), 0
        for offset, size in zip(offsets, sizes, strict=True):
            read_into(self._descriptor, data.data[at : at + size], offset, self._path)
            at += size
        return data

    def _look_ahead(self) -> None:
        if self._hinted >= len(self._offsets) or not hasattr(os, "posix_fadvise"):
            return
        first, self._hinted = (
            self._hinted,
            max(self._hinted, bisect_left(self._ends, self._ends[self._taken] + _AHEAD_BYTES)),
        )
        offsets, sizes = self._offsets[first : self._hinted], self._sizes[first : self._hinted]
        if max(sizes, default=0) <= _HINT_BYTES:
            deque(map(os.posix_fadvise, repeat(self._descriptor), offsets, sizes, repeat(os.POSIX_FADV_WILLNEED)), 0)
        else:
            deque(map(hint, repeat(self._descriptor), offsets, sizes), 0)
