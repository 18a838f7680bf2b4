"""Objects and ranges of them from a server, many at a time, with neighbouring ranges joined."""

from __future__ import annotations

import threading
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Future, wait
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

from .._core.access import Tally
from .._core.reader import digest
from .connection import IN_FLIGHT, Connection, Version, awaited, is_busy, version_of
from .stores import ByteRange, Payloads, Store

_AHEAD_BYTES, _JOINED_BYTES = 2**24, 2**21
_GRACE_SECONDS = 0.5


@dataclass(eq=False)
class _Download:
    """One request to the server, which so many `users` have yet to take their parts of."""

    request: ByteRange
    users: int = 1
    future: Future[Any] | None = None
    is_counted: bool = False


def _with_downloads(requests: Iterable[ByteRange]) -> Iterator[tuple[ByteRange, _Download]]:
    batch, size = [], 0
    for request in requests:
        batch.append(request)
        size += request.size if request.size and request.start >= 0 else _JOINED_BYTES
        if size >= _JOINED_BYTES:
            yield from _joined(batch)
            batch, size = [], 0
    yield from _joined(batch)


def _joined(requests: list[ByteRange]) -> Iterator[tuple[ByteRange, _Download]]:
    """Ranges that touch share a download, in whatever order they are wanted. No gap is fetched."""
    downloads, last = {}, None
    for number in sorted(range(len(requests)), key=lambda own: requests[own][:2]):
        key, start, size = request = requests[number]
        before = last.request if last else ByteRange(key)
        if last and size and before.size and before.key == key and 0 <= before.start == start - before.size:
            last.request, last.users = before._replace(size=before.size + size), last.users + 1
        else:
            last = _Download(request)
        downloads[number] = last
    return ((request, downloads[number]) for number, request in enumerate(requests))


class RemoteStore(Store):
    medium, denies_absent = "remote", True
    most_sizes, joined_bytes = IN_FLIGHT, _JOINED_BYTES

    def __init__(self, connection: Connection) -> None:
        self.connection, self.name = connection, connection.name

    def ahead_bytes(self, typical: int) -> int:
        return max(2, min(IN_FLIGHT, _AHEAD_BYTES // max(typical, 1))) * typical

    def fetch(self, requests: Iterable[ByteRange], tally: Tally, typical: int = 0) -> Payloads:
        window, abandoned = deque[tuple[ByteRange, _Download]](), threading.Event()
        under_way: dict[_Download, int] = {}  # with their sizes

        def collect() -> Any:
            request, download = window.popleft()
            data = self._received(download, tally)
            download.users -= 1
            if not download.users:
                del under_way[download]
            if data is None or request == download.request:
                return data
            return data[request.start - download.request.start :][: request.size]

        try:
            for request, download in _with_downloads(requests):
                if download.future is None:
                    size = download.request.size or typical
                    while window and len(under_way) >= 2 and not _has_room(under_way, size):
                        yield collect()
                    action = partial(self._download, download.request)
                    download.future, under_way[download] = self.connection.start(request.key, action, abandoned), size
                window.append((request, download))
            while window:
                yield collect()
        finally:
            abandoned.set()
            # What is already on its way counts, whether or not anybody still wants it.
            unclaimed = {own.future: own for own in under_way if own.future}
            for future in wait(unclaimed, _GRACE_SECONDS).done:
                if not future.exception():
                    self._received(unclaimed[future], tally)

    def get_on_this_thread(self, request: ByteRange, tally: Tally) -> Any:
        """For h5py's reads. It holds its lock meanwhile, which another thread may need just to collect garbage."""
        reply = self.connection.persevere(request.key, partial(self._download, request), threading.Event())
        self._count(request.key, reply, tally)
        return reply and reply[1]

    def _received(self, download: _Download, tally: Tally) -> Any:
        assert download.future is not None
        reply = awaited(download.future)
        if not download.is_counted:
            download.is_counted = True
            self._count(download.request.key, reply, tally)
        return reply and reply[1]

    def _count(self, key: str, reply: tuple[int, memoryview, Version] | None, tally: Tally) -> None:
        start, data, version = reply or (0, b"", None)
        self.denies_absent &= reply is not None
        tally.fetched(self.place(key), start, len(data))
        tally.versions.note(self.place(key), version)

    def _download(self, request: ByteRange, client: Any) -> tuple[int, memoryview, Version]:
        key, start, size = request
        part = None if size is None else {"suffix": size} if start < 0 else (start, start + size)
        reply = client.get(key, options={"range": part} if part else None)
        version = version_of(reply.meta)
        start, size = self.span(request, version[1])
        data = memoryview(reply.bytes())
        if len(data) != size:
            raise ConnectionError(f"body has {len(data)} bytes of {size}")
        return start, data, version

    def sizes(self, keys: Sequence[str], tally: Tally) -> list[int] | None:
        found = []
        for key, told in zip(keys, self.connection.each((key, partial(_size, key)) for key in keys), strict=True):
            size, fetched = told or (0, 0)
            self.denies_absent &= told is not None
            tally.fetched(self.place(key), 0, fetched)
            found.append(size)
        known = [size for size in found if size is not None]
        return [max(known) if size is None else size for size in found] if known or not keys else None

    def children(self, prefix: str) -> list[str]:
        with suppress(PermissionError):  # consolidated metadata may still say
            return self.listing(prefix)[0] if self.connection.is_bucket else []
        return []

    def listing(self, prefix: str) -> tuple[list[str], list[str]]:
        """The names of the folders, and of the objects, directly below a prefix."""
        found = self.connection.call(prefix, lambda client: client.list_with_delimiter(prefix or None))
        paths = (found["common_prefixes"], [item["path"] for item in found["objects"]]) if found else ([], [])
        marker = prefix.rstrip("/")  # an empty object that stands for the folder itself
        folders, objects = (sorted(p.rstrip("/").rpartition("/")[2] for p in own if p != marker) for own in paths)
        return folders, objects

    def fingerprint(self, prefix: str) -> str | None:
        def listed(client: Any) -> str:
            pages = client.list(prefix or None)
            return digest(*(digest([(item["path"], item["e_tag"]) for item in page]) for page in pages))

        try:
            return self.connection.call(prefix, listed) if self.connection.is_bucket else None
        except PermissionError:
            return None


def _has_room(under_way: dict[_Download, int], size: int) -> bool:
    return len(under_way) < IN_FLIGHT and sum(under_way.values()) + size <= _AHEAD_BYTES


def _size(key: str, client: Any) -> tuple[int | None, int]:
    """The size if the server tells it, and the bytes that came. Some refuse HEAD, and a signed URL is for GET."""
    from obstore.exceptions import BaseError

    try:
        return client.head(key)["size"], 0
    except (BaseError, FileNotFoundError) as error:
        if isinstance(error, FileNotFoundError) and "405 Method" not in str(error):
            raise
    try:
        return client.get(key, options={"range": (0, 1)}).meta["size"], 1
    except BaseError as error:
        if is_busy(str(error)):
            raise
        return None, 0
