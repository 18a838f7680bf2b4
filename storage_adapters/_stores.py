"""Key-value stores of bytes that hold a Zarr hierarchy: a folder, a zip, or one of zarr-python's own."""

from __future__ import annotations

import os
import time
import zlib
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Generator, Iterable, Sequence
from functools import lru_cache
from typing import Any, Literal, NamedTuple

from ._access import Tally, library_reads
from ._errors import DamageError, changed
from ._files import LocalFile, hint, open_readonly, read_range, stop_readahead
from ._reader import digest

Payloads = Generator[Any, None, None]  # each a buffer of bytes, or None where the key is absent


class Request(NamedTuple):
    """A whole object, or `size` bytes from `start`, which counts from the end when negative."""

    key: str
    start: int = 0
    size: int | None = None


class Store(ABC):
    name: str
    medium: Literal["disk", "remote", "memory", "function"] = "disk"
    most_sizes = 20_000  # beyond this many objects, the size of an array is estimated from some

    @abstractmethod
    def fetch(self, requests: Iterable[Request], tally: Tally, typical: int = 0) -> Payloads:
        """The payloads in order, fetching ahead. `typical` is about the size of one."""

    @abstractmethod
    def sizes(self, keys: Sequence[str], tally: Tally) -> list[int] | None:
        """The sizes of objects, 0 if absent, without reading them; None if the store cannot tell."""

    @abstractmethod
    def children(self, prefix: str) -> list[str]:
        """The names directly below a prefix, which is empty or ends in a slash."""

    def fingerprint(self, prefix: str) -> str | None:
        return None

    def ahead_bytes(self, typical: int) -> int:
        """The memory that fetching ahead holds."""
        return 0

    def get(self, request: Request, tally: Tally) -> Any:
        [payload] = self.fetch([request], tally)
        return payload

    def place(self, key: str) -> str:
        return f"{self.name}/{key}".rstrip("/")

    def span(self, request: Request, total: int) -> tuple[int, int]:
        """The offset and size that a request means in an object of `total` bytes."""
        start = request.start if request.start >= 0 else total + request.start
        size = total if request.size is None else request.size
        if start < 0 or start + size > total:
            raise DamageError(self.place(request.key), f"it is empty or cut short, at {total} bytes")
        return start, size


class FolderStore(Store):
    _FILES_AHEAD = 8

    def __init__(self, path: str) -> None:
        self.name, self._opened = os.path.abspath(path), time.time_ns()

    def fetch(self, requests: Iterable[Request], tally: Tally, typical: int = 0) -> Payloads:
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

    def _start(self, request: Request) -> tuple[str, int, int, int] | None:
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
        # A date in the future is a wrong clock, not a change.
        if self._opened < status.st_mtime_ns <= time.time_ns():
            raise changed(path)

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
                return os.stat(f"{self.name}/{key}").st_size
            except (FileNotFoundError, NotADirectoryError):
                return 0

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


class ZipStore(Store):
    """Stored members are read in place, so a range costs only itself; deflated ones are inflated whole."""

    def __init__(self, file: LocalFile, tally: Tally) -> None:
        import zipfile

        self.name, self._file = file.path, file
        try:
            with library_reads(tally, file.path), zipfile.ZipFile(file.path) as archive:
                self.members = {info.filename: info for info in archive.infolist() if not info.is_dir()}
        except zipfile.BadZipFile as error:
            raise DamageError(file.path, f"the zip is cut short or corrupt ({error})") from error
        self._data_offsets: dict[str, int] = {}

    def fetch(self, requests: Iterable[Request], tally: Tally, typical: int = 0) -> Payloads:
        inflate = lru_cache(maxsize=2)(lambda key: self._whole(key, tally))
        for request in requests:
            info = self.members.get(request.key)
            if info is None:
                yield None
                continue
            start, size = self.span(request, info.file_size)
            if info.compress_type == 0 and request.size is not None:
                yield self._file.read(self._data_offset(request.key, tally) + start, size, tally)
            else:
                yield memoryview(inflate(request.key))[start : start + size]

    def _data_offset(self, key: str, tally: Tally) -> int:
        if key not in self._data_offsets:
            at = self.members[key].header_offset
            lengths = self._file.read(at + 26, 4, tally).view("<u2")  # of the name and the extra field
            self._data_offsets[key] = at + 30 + int(lengths[0]) + int(lengths[1])
        return self._data_offsets[key]

    def _whole(self, key: str, tally: Tally) -> Any:
        info = self.members[key]
        if info.compress_type not in (0, 8) or info.flag_bits & 1 or info.file_size > 2**31:
            raise ValueError(f"{self.place(key)} is encrypted, too large, or packed by an unusual method; unzip it")
        data: Any = self._file.read(self._data_offset(key, tally), info.compress_size, tally)
        try:
            data = zlib.decompressobj(-15).decompress(data, info.file_size + 1) if info.compress_type else data
        except zlib.error as error:
            raise DamageError(self.place(key), f"the zip member is corrupt ({error})") from error
        if zlib.crc32(data) != info.CRC:
            raise DamageError(self.place(key), "the zip member fails its checksum")
        return data

    def sizes(self, keys: Sequence[str], tally: Tally) -> list[int]:
        return [self.members[key].compress_size + 4 if key in self.members else 0 for key in keys]

    def children(self, prefix: str) -> list[str]:
        below = (key[len(prefix) :] for key in self.members if key.startswith(prefix))
        return sorted({key.partition("/")[0] for key in below if "/" in key})

    def fingerprint(self, prefix: str) -> str:
        return digest(self._file.stamp)


class ForeignStore(Store):
    """Whatever store a zarr-python array came with."""

    most_sizes = 256
    _BATCH = 16

    def __init__(self, store: Any) -> None:
        self._store, self.name = store, f"<{type(store).__name__}>"

    def _batch(self, typical: int) -> int:
        return max(1, min(self._BATCH, 2**23 // max(typical, 1)))

    def ahead_bytes(self, typical: int) -> int:
        return self._batch(typical) * typical

    def fetch(self, requests: Iterable[Request], tally: Tally, typical: int = 0) -> Payloads:
        from zarr.abc.store import RangeByteRequest, SuffixByteRequest
        from zarr.core.buffer import default_buffer_prototype

        def call(key: str, start: int, size: int | None) -> Any:
            part = size and (SuffixByteRequest(size) if start < 0 else RangeByteRequest(start, start + size))
            return self._store.get(key, default_buffer_prototype(), part or None)

        wanted, step = list(requests), self._batch(typical)
        for batch in (wanted[i : i + step] for i in range(0, len(wanted), step)):
            for request, buffer in zip(batch, _wait([call(*request) for request in batch]), strict=True):
                if buffer is not None:
                    tally.fetched(self.place(request.key), max(request.start, -1), len(buffer))
                    self.span(request._replace(start=0), len(buffer))
                yield None if buffer is None else buffer.as_numpy_array()

    def sizes(self, keys: Sequence[str], tally: Tally) -> list[int] | None:
        from zarr.abc.store import Store as ZarrStore

        async def size(key: str) -> int:
            try:
                return int(await self._store.getsize(key))
            except FileNotFoundError:
                return 0

        # The inherited `getsize` downloads the object, and a wrapper may be hiding that one.
        inner = self._store
        while (
            type(inner).__name__ != "MemoryStore" and hasattr(inner, "_store") and isinstance(inner._store, ZarrStore)
        ):
            if type(inner).getsize is ZarrStore.getsize:
                return None
            inner = inner._store
        if type(inner).getsize is ZarrStore.getsize and type(inner).__name__ != "MemoryStore":
            return None
        return _wait([size(key) for key in keys])

    def children(self, prefix: str) -> list[str]:
        async def names() -> list[str]:
            return [name async for name in self._store.list_dir(prefix)]

        return sorted(_wait([names()])[0])


def _wait(calls: list[Any]) -> list[Any]:
    import asyncio

    from zarr.core.sync import sync

    async def together() -> list[Any]:
        return await asyncio.gather(*calls)

    return sync(together())
