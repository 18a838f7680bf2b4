"""One object on a server, read by ranges as a local file is."""

from __future__ import annotations

import io
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from itertools import islice
from typing import Any

import numpy as np

from .._core.access import Tally
from .._core.errors import DamageError
from .._core.index import Array
from .connection import Version, version_of
from .files import File
from .remote import RemoteStore
from .stores import ByteRange, Payloads

_BLOCK_BYTES, _MOST_BLOCKS_AHEAD, _KEPT_BLOCKS = 2**14, 128, 512
_DIRECT_BYTES = 2**17  # a library's read of this size is of values, which are not worth keeping


class _Blocks:
    """Those that libraries have read lately. All files share them, so a stack of thousands holds no more than one.

    It has no lock, since nothing may be waited for under h5py's. Each step on a plain dict is safe without Python's.
    """

    def __init__(self) -> None:
        self._kept: dict[Any, bytes] = {}  # the least recently used first

    def get(self, key: Any) -> bytes | None:
        if (block := self._kept.pop(key, None)) is not None:
            self._kept[key] = block
        return block

    def put(self, key: Any, block: bytes) -> None:
        self._kept[key] = block
        if len(self._kept) > _KEPT_BLOCKS:
            for oldest in list(self._kept.copy())[: -_KEPT_BLOCKS * 7 // 8]:
                self._kept.pop(oldest, None)


_BLOCKS = _Blocks()


class RemoteFile(File):
    """Every reply must be of the version that was first seen."""

    medium, ahead_bytes = "remote", 2**24 + _KEPT_BLOCKS * _BLOCK_BYTES

    def __init__(self, store: RemoteStore, key: str, version: Version) -> None:
        self._store, self._key, self.path = store, key, store.place(key)
        self.size, self.stamp, self.identity = version[1], version, version
        self._token = np.random.default_rng().bytes(12)  # its blocks are its own, on a worker too

    @classmethod
    def find(cls, store: RemoteStore, key: str, tally: Tally) -> RemoteFile | None:
        """By a request for its first block, which a signed URL allows where it would refuse HEAD."""

        def begin(client: Any) -> tuple[Version, bytes]:
            reply = client.get(key, options={"range": (0, _BLOCK_BYTES)})
            return version_of(reply.meta), bytes(reply.bytes())

        try:
            version, head = store.connection.call(key, begin) or (None, b"")
        except OSError as error:
            if "status code: 416" in str(error):  # it has no first byte
                raise DamageError(store.place(key), "it is empty") from None
            raise
        tally.fetched(store.place(key), 0, len(head))
        if version is None:
            return None
        file = cls(store, key, version)
        if len(head) == min(file.size, _BLOCK_BYTES):
            _BLOCKS.put((file._token, 0), head)
        return file

    def with_suffix(self, suffix: str, tally: Tally) -> File | None:
        stem = self._key.rpartition(".")[0] if "." in self._key.rpartition("/")[2] else self._key
        return self.find(self._store, stem + suffix, tally)

    def _checked(self, offsets: Iterable[int], sizes: Iterable[int], tally: Tally) -> list[ByteRange]:
        tally.versions.note(self.path, self.stamp)
        ranges = [ByteRange(self._key, *own) for own in zip(offsets, sizes, strict=True)]
        if any(own.start + (own.size or 0) > self.size for own in ranges):
            raise DamageError(self.path, f"the file is cut short at byte {self.size}")
        return ranges

    def _range(self, offset: int, size: int, tally: Tally) -> Any:
        return self._store.get_on_this_thread(self._checked([offset], [size], tally)[0], tally)

    def _payloads(self, offsets: Iterable[int], sizes: Iterable[int], tally: Tally) -> Payloads:
        ranges = self._checked(offsets, sizes, tally)
        with closing(self._store.fetch((own for own in ranges if own.size), tally)) as payloads:
            for own in ranges:
                yield next(payloads) if own.size else b""

    @contextmanager
    def reading(self, offsets: Sequence[int], sizes: Sequence[int], tally: Tally) -> Iterator[Any]:
        with closing(self._payloads(offsets, sizes, tally)) as payloads:
            yield _Ranges(payloads)

    def read(self, offset: int, size: int, tally: Tally) -> Array:
        return np.frombuffer(self.piece(offset, size, 1, tally), "u1")

    def piece(self, offset: int, size: int, ahead: int, tally: Tally) -> bytes:
        """Small ones come in blocks that are kept. A request is for at least `ahead` of those."""
        if size >= _DIRECT_BYTES or offset + size > self.size:
            return bytes(self._range(offset, size, tally))
        numbers, found = range(offset // _BLOCK_BYTES, -(-(offset + size) // _BLOCK_BYTES)), {}
        for number in numbers:
            if number in found:
                continue
            if (block := _BLOCKS.get((self._token, number))) is not None:
                found[number] = block
            else:
                found |= self._fetched_blocks(number, max(ahead, numbers.stop - number), tally)
        return b"".join(found[number] for number in numbers)[offset % _BLOCK_BYTES :][:size]

    def _fetched_blocks(self, first: int, count: int, tally: Tally) -> dict[int, bytes]:
        start = first * _BLOCK_BYTES
        data = self._range(start, min(count * _BLOCK_BYTES, self.size - start), tally)
        tops = range(0, len(data), _BLOCK_BYTES)
        blocks = {number: bytes(data[top : top + _BLOCK_BYTES]) for number, top in enumerate(tops, first)}
        for number, block in blocks.items():
            _BLOCKS.put((self._token, number), block)
        return blocks

    @contextmanager
    def for_library(self, tally: Tally, expected: Iterable[tuple[int, int]] = ()) -> Iterator[Any]:
        wanted = list(expected)
        payloads = self._payloads([offset for offset, _ in wanted], [size for _, size in wanted], tally)
        stream = _Stream(self, tally, dict(zip(wanted, payloads, strict=True)))
        try:
            yield stream
        finally:
            if stream.failure is not None:  # a library may take it for damage, or pass over it
                raise stream.failure

    @contextmanager
    def streamed(self, tally: Tally) -> Iterator[Any]:
        yield io.BufferedReader(_Stream(self, tally, {}))


class _Ranges:
    def __init__(self, payloads: Payloads) -> None:
        self._payloads = payloads

    def take(self, count: int) -> Array:
        parts = list(islice(self._payloads, count))
        return np.frombuffer(parts[0] if count == 1 else b"".join(parts), "u1")


class _Stream(io.RawIOBase):
    """A file object for one thread. The longer it is read straight on, the further it fetches ahead."""

    def __init__(self, file: RemoteFile, tally: Tally, expected: dict[tuple[int, int], Any]) -> None:
        self._file, self._tally, self._expected = file, tally, expected
        self._at = self._run_start = self._run_stop = 0
        self.failure: BaseException | None = None

    def __repr__(self) -> str:
        """h5py takes this for the name of the file."""
        return self._file.path

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        self._at = offset + (0, self._at, self._file.size)[whence]
        return self._at

    def readinto(self, target: Any) -> int:
        size = max(0, min(len(target), self._file.size - self._at))
        if self._at != self._run_stop:
            self._run_start = self._at
        ahead = min(_MOST_BLOCKS_AHEAD, 1 + (self._at - self._run_start) // _BLOCK_BYTES)
        if size and (data := self._expected.pop((self._at, size), None)) is None:
            try:
                data = self._file.piece(self._at, size, ahead, self._tally)
            except BaseException as error:
                self.failure = error
                raise
        if size:
            memoryview(target).cast("B")[:size] = memoryview(data).cast("B")
        self._at = self._run_stop = self._at + size
        return size
