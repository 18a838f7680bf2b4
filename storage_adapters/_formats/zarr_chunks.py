"""Fetches and decodes the chunks of a Zarr array: directly where we know the codecs, else through zarr-python."""

from __future__ import annotations

import json
import math
import sys
import threading
import warnings
from contextlib import closing, suppress
from functools import cache
from typing import Any

import numpy as np

from .._core.access import Tally
from .._core.axis import c_steps, grid_of, unravel
from .._core.chunked import Chunks, ChunkSource
from .._core.errors import DamageError
from .._core.index import Array
from .._transport.stores import ByteRange, Store
from .codecs import decode
from .zarr_metadata import ArrayMetadata, Encoding, Sharding

_ABSENT = 2**64 - 1
_INDEX_CACHE_BYTES, _CHECKED_BYTES = 2**24, 2**22


def _decode(encoding: Encoding, payload: Any, shape: tuple[int, ...], place: str) -> Array:
    try:
        stored = decode(encoding.steps, payload, encoding.dtype, [shape[axis] for axis in encoding.axes])
    except Exception as error:  # each codec library has errors of its own
        raise DamageError(place, f"it is corrupt or cut short ({error})") from error
    return stored.transpose([encoding.axes.index(axis) for axis in range(len(shape))])


class ZarrChunks(ChunkSource):
    """One object for each chunk."""

    def __init__(self, store: Store, prefix: str, metadata: ArrayMetadata, document: dict[str, Any]) -> None:
        super().__init__(store.place(prefix), metadata.shape, metadata.chunks, metadata.dtype.newbyteorder("="))
        self._store, self._prefix, self._metadata, self._document = store, prefix, metadata, document
        self._objects, self._encoding, self._is_checked = self.grid, metadata.encoding, False
        if self._encoding is None:
            import zarr  # noqa: F401  (now, and not on a worker thread)
        self.format, self.container = f"Zarr v{document['zarr_format']}", "zarr"
        self.fill, self.medium, self.ahead_bytes = metadata.fill, store.medium, store.ahead_bytes(self.chunk_bytes)

    def _key(self, number: int) -> str:
        cell = self._metadata.separator.join(map(str, unravel(number, self._objects)))
        return self._prefix + self._metadata.key_prefix + cell

    def _requests(self, numbers: list[int], tally: Tally) -> list[ByteRange | None]:
        return [ByteRange(self._key(number)) for number in numbers]

    def load(self, numbers: list[int], tally: Tally) -> Chunks:
        requests = self._requests(numbers, tally)
        with closing(self._store.fetch(filter(None, requests), tally, self.chunk_bytes)) as payloads:
            for request in requests:
                payload = next(payloads) if request else None
                yield None if request is None or payload is None else self._chunk(payload, request)

    def _chunk(self, payload: Any, request: ByteRange) -> Array:
        place = self._store.place(request.key) + (f" at byte {request.start}" if request.size else "")
        if self._encoding is None:
            return _decode_with_zarr(self._document, self._metadata, payload, place)
        chunk = _decode(self._encoding, payload, self.chunks, place)
        # Importing zarr-python takes longer than a sample, so it is asked only if it is there already.
        if (
            not self._is_checked
            and hasattr(sys.modules.get("zarr"), "open_array")
            and self.chunk_bytes <= _CHECKED_BYTES
        ):
            with suppress(DamageError):
                theirs = _decode_with_zarr(self._document, self._metadata, payload, place)
                if not np.array_equal(chunk, theirs, equal_nan=True):
                    self._encoding, chunk = None, theirs
            self._is_checked = True
        return chunk

    def stored_bytes(self, tally: Tally) -> tuple[int, bool]:
        count = math.prod(self._objects)
        numbers: Any = range(count)
        if count > self._store.most_sizes:
            picks = min(self._store.most_sizes, 1024)
            numbers = [int(count * ((i * 0.6180339887498949) % 1)) for i in range(1, picks + 1)]
        sizes = self._store.sizes([self._key(number) for number in numbers], tally)
        if sizes is None:
            return math.prod(self.grid) * self.chunk_bytes, False
        return sum(sizes) * count // len(sizes), len(sizes) == count

    def cost(self, numbers: list[int], tally: Tally, exact: bool) -> int:
        if not exact:  # incompressible data grows a little
            return len(numbers) * (self.chunk_bytes * 65 // 64 + 128)
        sizes = self._store.sizes([self._key(number) for number in numbers], tally)
        return len(numbers) * self.chunk_bytes if sizes is None else sum(sizes)

    def fingerprint(self) -> str | None:
        return self._store.fingerprint(self._prefix)


class ShardedChunks(ZarrChunks):
    """Many chunks in each object, found through its index, which is fetched once."""

    _lock = threading.Lock()  # on the class, to keep instances picklable

    def __init__(self, store: Store, prefix: str, metadata: ArrayMetadata, document: dict[str, Any]) -> None:
        super().__init__(store, prefix, metadata, document)
        assert metadata.sharding is not None
        self._sharding: Sharding = metadata.sharding
        self._objects = grid_of(self.grid, self._sharding.cells)
        self._indexes: dict[int, Array | None] = {}
        self.format, self.ahead_bytes = "sharded Zarr v3", store.ahead_bytes(max(self.chunk_bytes, store.joined_bytes))

    def _requests(self, numbers: list[int], tally: Tally) -> list[ByteRange | None]:
        cells = np.array([unravel(number, self.grid) for number in numbers]).reshape(len(numbers), len(self.grid))
        shards = (cells // self._sharding.cells @ c_steps(self._objects)).tolist()
        inside = (cells % self._sharding.cells @ c_steps(self._sharding.cells)).tolist()
        indexes = self._indexes_of(set(shards), tally)
        keys = {shard: self._key(shard) for shard in indexes}
        requests: list[ByteRange | None] = []
        for shard, number in zip(shards, inside, strict=True):
            index = indexes[shard]
            start, size = (_ABSENT, _ABSENT) if index is None else index[number].tolist()
            if max(start, size) >= 2**62 and not start == size == _ABSENT:
                raise DamageError(self._store.place(keys[shard]), "its shard index is corrupt")
            requests.append(None if start == size == _ABSENT else ByteRange(keys[shard], start, size))
        return requests

    def _indexes_of(self, shards: set[int], tally: Tally) -> dict[int, Array | None]:
        size = self._sharding.index_bytes
        with self._lock:
            if len(self._indexes) * size > _INDEX_CACHE_BYTES:
                self._indexes.clear()
            new = sorted(shards - self._indexes.keys())
            requests = [
                ByteRange(self._key(shard), 0 if self._sharding.index_at_start else -size, size) for shard in new
            ]
            for shard, request, payload in zip(new, requests, self._store.fetch(requests, tally, size), strict=True):
                place = f"{self._store.place(request.key)}, shard index"
                index = (
                    None
                    if payload is None
                    else _decode(self._sharding.index, payload, (*self._sharding.cells, 2), place)
                )
                self._indexes[shard] = None if index is None else index.reshape(-1, 2)
            return {shard: self._indexes[shard] for shard in shards}

    def cost(self, numbers: list[int], tally: Tally, exact: bool) -> int:
        if exact:
            return sum(request.size or 0 for request in self._requests(numbers, tally) if request)
        return (
            super().cost(numbers, tally, exact)
            + min(len(numbers), math.prod(self._objects)) * self._sharding.index_bytes
        )


@cache
def _quiet_zarr() -> None:
    """Its advice to writers would come with every chunk, and a temporary filter is not safe in threads."""
    warnings.filterwarnings("ignore", "Numcodecs codecs are not in the Zarr|Combining a `sharding_indexed` codec")


def _decode_with_zarr(document: dict[str, Any], metadata: ArrayMetadata, payload: Any, place: str) -> Array:
    """Present the fetched bytes to zarr-python as an array of one chunk, so that the counting stays ours."""
    import zarr
    from zarr.core.buffer import cpu

    shape, version = list(metadata.chunks), document["zarr_format"]
    if version == 3:
        grid = {"name": "regular", "configuration": {"chunk_shape": shape}}
        own = {
            "chunk_grid": grid,
            "codecs": metadata.codecs,
            "chunk_key_encoding": {"name": "default"},
            "attributes": {},
        }
        keys = "zarr.json", "/".join("c" + "0" * len(shape))
    else:
        own, keys = {"dimension_separator": "."}, (".zarray", ".".join("0" * len(shape)))
    contents = {keys[0]: json.dumps(document | own | {"shape": shape}).encode(), keys[1]: bytes(payload)}
    try:
        if not len(payload):
            raise ValueError("it is empty")
        _quiet_zarr()
        store = zarr.storage.MemoryStore({key: cpu.Buffer.from_bytes(data) for key, data in contents.items()})
        return np.asarray(zarr.open_array(store, mode="r", zarr_format=version)[...])
    except Exception as error:
        raise DamageError(place, f"zarr cannot decode it ({error})", "restore it, or upgrade zarr") from error
