"""Scores as a Zarr array, whose chunks are written by whichever thread or worker has found them."""

from __future__ import annotations

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from storage_adapters._internal import Array

from .._atomic import uninterrupted
from .._bucket import publishing
from .._bucket.path import Place, RemotePath
from .store import SCORES_KEY, replacing


class Written(NamedTuple):
    """The chunks that are stored, each with its version; and the rows that are not, each run with its first row."""

    chunks: dict[int, str]
    rest: list[tuple[int, Array]]


@dataclass(frozen=True)
class ChunkWriter:
    """In a folder, each chunk is made in the subfolder `token`, which only this run has, and is then moved."""

    place: Place
    token: str
    length: int
    height: int

    def write(self, top: int, values: Array) -> Written:
        """All whole chunks among these rows. A worker that does not see the folder writes none."""
        stop = top + len(values)
        first, last = -(-top // self.height), -(-stop // self.height) if stop == self.length else stop // self.height
        if first >= last or (isinstance(self.place, Path) and not (self.place / self.token).is_dir()):
            return Written({}, [(top, values)])
        start, end = first * self.height - top, last * self.height - top
        chunks = {n: self._write(n, values[n * self.height - top :][: self.height]) for n in range(first, last)}
        edges = [(top, values[:start].copy()), (top + end, values[end:].copy())]
        return Written(chunks, [edge for edge in edges if len(edge[1])])

    def _write(self, number: int, values: Array) -> str:
        from numcodecs import Zstd

        whole = np.zeros((self.height, values.shape[1]), values.dtype.newbyteorder("<"))
        whole[: len(values)] = values
        data, path = Zstd().encode(whole), self.place / _key(number)
        if isinstance(path, RemotePath):
            return path.write_bytes(data)
        assert isinstance(self.place, Path)
        with open(made := self.place / self.token / secrets.token_hex(8), "wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        path.parent.mkdir(exist_ok=True)
        os.replace(made, path)
        return ""


def _key(number: int) -> str:
    return f"c/{number}/0"


class ScoreStore:
    """The driver's side. It takes rows in their order, and makes chunks of those that no task could write."""

    def __init__(self, writer: ChunkWriter) -> None:
        self.writer = writer
        self._versions: dict[int, str] = {}
        self._waiting: list[tuple[int, Array]] = []

    def take(self, written: Written) -> None:
        self._versions |= written.chunks
        for top, values in written.rest:
            self.add(top, values)

    def add(self, top: int, values: Array) -> None:
        self._waiting.append((top, values))
        first, stop, height = self._waiting[0][0], top + len(values), self.writer.height
        if stop // height > first // height or stop == self.writer.length:
            rows = np.concatenate([part for _, part in self._waiting])
            assert len(rows) == stop - first
            written = self.writer.write(first, rows)
            self._versions |= written.chunks
            self._waiting = written.rest

    def check(self) -> None:
        """An absent chunk would read as zeros. In a bucket, a task of an earlier run might still have written one."""
        place, count = self.writer.place, -(-self.writer.length // self.writer.height)
        found = place.versions_below() if isinstance(place, RemotePath) else None
        for number in range(count):
            if found is None:
                is_sound = (place / _key(number)).is_file()
            else:
                is_sound = found.get(_key(number)) == self._versions.get(number)
            if not (is_sound and number in self._versions):
                raise OSError(f"{place / _key(number)} is not as this run wrote it; run again")


@contextmanager
def new_scores(out: Place, overwrite: bool, size: tuple[int, int], dtype: Any, height: int) -> Iterator[ScoreStore]:
    """In chunks of `height` rows. They take the place of `out` if all goes well."""
    import numcodecs  # noqa: F401  (now, and not on a worker thread)
    import zarr
    from zarr.codecs import BytesCodec, ZstdCodec

    with replacing(out, overwrite) as folder:
        options: Any = {"attributes": {SCORES_KEY: 1}, "dimension_names": ("row", "component"), "zarr_format": 3}
        options |= {"serializer": BytesCodec(endian="little"), "compressors": ZstdCodec()}
        with uninterrupted():
            zarr.create_array(folder, shape=size, chunks=(height, size[1]), dtype=dtype, **options)
        (own := folder / f"writing-{secrets.token_hex(8)}").mkdir()
        (folder / "c").mkdir()
        place = publishing.successor_of(out) if isinstance(out, RemotePath) else folder
        yield (store := ScoreStore(ChunkWriter(place, own.name, size[0], height)))
        shutil.rmtree(own)
        store.check()
