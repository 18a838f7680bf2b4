"""A Zarr hierarchy in one of zarr-python's own stores."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

from .._core.access import Tally
from .stores import ByteRange, Payloads, Store


class ForeignStore(Store):
    """Whatever store a zarr-python array came with."""

    most_sizes, denies_absent = 256, True
    _BATCH = 16

    def __init__(self, store: Any) -> None:
        self._store, self.name = store, f"<{type(store).__name__}>"

    def _batch(self, typical: int) -> int:
        return max(1, min(self._BATCH, 2**23 // max(typical, 1)))

    def ahead_bytes(self, typical: int) -> int:
        return self._batch(typical) * typical

    def fetch(self, requests: Iterable[ByteRange], tally: Tally, typical: int = 0) -> Payloads:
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
        async def size(key: str) -> int:
            try:
                return int(await self._store.getsize(key))
            except FileNotFoundError:
                return 0

        return _wait([size(key) for key in keys]) if _knows_sizes(self._store) else None

    def children(self, prefix: str) -> list[str]:
        async def names() -> list[str]:
            return [name async for name in self._store.list_dir(prefix)]

        return sorted(_wait([names()])[0])


def _knows_sizes(store: Any) -> bool:
    """zarr's default `getsize` downloads the object, which only a store in memory can afford."""
    from zarr.abc.store import Store as ZarrStore
    from zarr.storage import MemoryStore, WrapperStore

    if isinstance(store, WrapperStore) and type(store).getsize is WrapperStore.getsize:
        return WrapperStore.getsize is not ZarrStore.getsize and _knows_sizes(store._store)
    return type(store) is MemoryStore or type(store).getsize is not ZarrStore.getsize


def _wait(calls: list[Any]) -> list[Any]:
    import asyncio

    from zarr.core.sync import sync

    async def together() -> list[Any]:
        return await asyncio.gather(*calls)

    return sync(together())
