"""Key-value stores of bytes that hold a Zarr hierarchy, and the plainest of them: a folder."""

from __future__ import annotations

import os
import time
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Generator, Iterable, Sequence
from itertools import chain, islice
from typing import Any, Literal, NamedTuple

from .._core.access import Tally
from .._core.errors import DamageError, changed
from .._core.reader import digest
from . import small_files
from .files import absolute, hint, open_readonly, read_range, stop_readahead

_CLOCK_SLACK = 2 * 10**9  # nanoseconds

Payloads = Generator[Any, None, None]  # each a buffer of bytes, or None where the key is absent


class ByteRange(NamedTuple):
    """A whole object, or `size` bytes from `start`, which counts from the end when negative."""

    key: str
    start: int = 0
    size: int | None = None


class Store(ABC):
    name: str
    medium: Literal["disk", "remote", "memory", "function"] = "disk"
    denies_absent = False
    joined_bytes = 0  # neighbouring ranges are fetched together, up to about so much
    most_sizes = 20_000  # beyond this many objects, the size of an array is estimated from some

    @abstractmethod
    def fetch(self, requests: Iterable[ByteRange], tally: Tally, typical: int = 0) -> Payloads:
        """The payloads in order, fetching ahead. `typical` is about the size of one."""

    @abstractmethod
    def sizes(self, keys: Sequence[str], tally: Tally) -> list[int] | None:
        """The sizes of objects, 0 if absent, without reading them; None if the store cannot tell."""

    @abstractmethod
    def children(self, prefix: str) -> list[str]:
        """The names directly below a prefix, which is empty or ends in a slash."""

    def fingerprint(self, prefix: str) -> str | None:
        return None

    def serves_ranges(self, prefix: str) -> bool:
        """Whether part of an object costs only itself."""
        return True

    def ahead_bytes(self, typical: int) -> int:
        """The memory that fetching ahead holds."""
        return 0

    def get(self, request: ByteRange, tally: Tally) -> Any:
        [payload] = self.fetch([request], tally)
        return payload

    def optional(self, key: str, tally: Tally) -> Any:
        """Some servers deny what is absent. One that has said "not found" before means its denial."""
        try:
            return self.get(ByteRange(key), tally)
        except PermissionError:
            if self.denies_absent:
                return None
            raise

    def place(self, key: str) -> str:
        return f"{self.name}/{key}".rstrip("/")

    def span(self, request: ByteRange, total: int) -> tuple[int, int]:
        """The offset and size that a request means in an object of `total` bytes."""
        start = request.start if request.start >= 0 else total + request.start
        size = total if request.size is None else request.size
        if start < 0 or start + size > total:
            raise DamageError(self.place(request.key), f"it is empty or cut short, at {total} bytes")
        return start, size


class FolderStore(Store):
    _FILES_AHEAD = 8

    def __init__(self, path: str) -> None:
        self.name, self._opened = absolute(path), time.time_ns()

    def fetch(self, requests: Iterable[ByteRange], tally: Tally, typical: int = 0) -> Payloads:
        if not (0 < typical <= small_files.SMALL_BYTES and small_files.LOOPS):
            yield from self._one_by_one(requests, tally)
            return
        remaining = iter(requests)
        while batch := list(islice(remaining, small_files.BATCH)):
            if any(request.size is not None for request in batch):
                yield from self._one_by_one(chain(batch, remaining), tally)
            else:
                yield from self._together(batch, tally, typical)

    def _together(self, requests: list[ByteRange], tally: Tally, typical: int) -> list[Any]:
        paths = [f"{self.name}/{request.key}" for request in requests]
        payloads = small_files.read_files(paths, typical, self._opened)
        for number, (path, payload) in enumerate(zip(paths, payloads, strict=True)):
            if payload is None:
                payloads[number] = self._finish(self._start(requests[number]), tally)
            else:
                tally.fetched(path, 0, len(payload))
        return payloads

    def ahead_bytes(self, typical: int) -> int:
        return 2 * small_files.BATCH * typical if typical <= small_files.SMALL_BYTES else 0

    def _one_by_one(self, requests: Iterable[ByteRange], tally: Tally) -> Payloads:
        window: deque[tuple[str, int, int, int] | None] = deque()
        try:
            for request in requests:
                window.append(self._start(request))
                if len(window) > self._FILES_AHEAD:
                    yield self._finish(window.popleft(), tally)
            while window:
                yield self._finish(window.popleft(), tally)
        finally:
            for started in filter(None, window):
                os.close(started[1])

    def _start(self, request: ByteRange) -> tuple[str, int, int, int] | None:
        path = f"{self.name}/{request.key}"
        try:
            descriptor = open_readonly(path)
        except (FileNotFoundError, NotADirectoryError):
            self._check_absence(path)
            return None
        try:
            status = os.fstat(descriptor)
            self._check_date(path, status)
            start, size = self.span(request, status.st_size)
            if request.size is not None:
                stop_readahead(descriptor)
            hint(descriptor, start, size)
        except BaseException:
            os.close(descriptor)
            raise
        return path, descriptor, start, size

    def _finish(self, started: tuple[str, int, int, int] | None, tally: Tally) -> Any:
        if started is None:
            return None
        path, descriptor, start, size = started
        try:
            data = read_range(descriptor, start, size, path)
        finally:
            os.close(descriptor)
        tally.fetched(path, start, size)
        return data

    def _check_date(self, path: str, status: os.stat_result) -> None:
        self._allow_for_clock(status)
        if status.st_mtime_ns > self._opened:
            raise changed(path)

    def _allow_for_clock(self, status: os.stat_result) -> None:
        """A date in the future shows a file server's clock to be ahead, and files written just after it will be too."""
        if status.st_mtime_ns > self._opened and (lead := status.st_mtime_ns - time.time_ns()) > 0:
            self._opened = status.st_mtime_ns + lead + _CLOCK_SLACK

    def _check_absence(self, path: str) -> None:
        """A chunk that was deleted after opening, or a dead link, is not one that was never written."""
        if os.path.islink(path):
            raise DamageError(path, "it is a link to a file that is gone")
        folder = os.path.dirname(path)
        while not os.path.isdir(folder) and len(folder) > len(self.name):
            folder = os.path.dirname(folder)
        if not os.path.isdir(folder):
            raise changed(self.name)
        self._check_date(folder, os.stat(folder))

    def sizes(self, keys: Sequence[str], tally: Tally) -> list[int]:
        def size(key: str) -> int:
            try:
                status = os.stat(f"{self.name}/{key}")
            except (FileNotFoundError, NotADirectoryError):
                return 0
            self._allow_for_clock(status)
            return status.st_size

        return [size(key) for key in keys]

    def children(self, prefix: str) -> list[str]:
        return sorted(entry.name for entry in os.scandir(self.place(prefix)) if entry.is_dir())

    def fingerprint(self, prefix: str) -> str:
        total = 0
        for folder, _, names in os.walk(self.place(prefix)):
            for name in names:
                status = os.stat(path := os.path.join(folder, name))
                self._check_date(path, status)
                total ^= int(digest(path, status.st_size, status.st_mtime_ns), 16)
        return f"{total:x}"
