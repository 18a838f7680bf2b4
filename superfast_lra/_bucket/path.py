"""A place in a bucket or on a web server, with the few methods of `Path` that outputs need."""

from __future__ import annotations

import posixpath
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any

from storage_adapters._internal import Connection, RemoteFile, RemoteStore, Tally, root_and_key, version_of

_UPLOADS_AT_ONCE, _PARTS_AT_ONCE = 3, 2
_PART_BYTES, _MOST_PARTS = 2**23 + 1, 9000


@dataclass(frozen=True)
class RemotePath:
    """A folder exists as far as objects lie below it. Credentials stay in the connection, and are never shown."""

    root: str
    key: str
    connection: Connection = field(compare=False, repr=False)

    @classmethod
    def of(cls, url: str) -> RemotePath:
        root, key = root_and_key(url)
        connection = Connection(root, False, {})
        if not key or {"", ".", ".."} & set(key.split("/")):
            raise ValueError(f"{connection.place(key)} needs a name within the bucket, with no empty part or '..'")
        return cls(connection.name, key, connection)

    def __str__(self) -> str:
        return self.connection.place(self.key)

    def __truediv__(self, name: str) -> RemotePath:
        return replace(self, key=posixpath.join(self.key, name))

    @property
    def name(self) -> str:
        return posixpath.basename(self.key)

    @property
    def suffix(self) -> str:
        return PurePosixPath(self.key).suffix

    @property
    def parent(self) -> RemotePath:
        return replace(self, key=posixpath.dirname(self.key))

    def with_name(self, name: str) -> RemotePath:
        return self.parent / name

    def with_suffix(self, suffix: str) -> RemotePath:
        return self.with_name(PurePosixPath(self.name).with_suffix(suffix).name)

    def stamp(self) -> Any:
        """It changes whenever the object is written, and is None if there is none. A web server may refuse HEAD."""
        meta = self._call(lambda client: client.get(self.key, options={"head": self.connection.is_bucket}).meta)
        return meta and (version_of(meta), meta["last_modified"])

    def is_file(self) -> bool:
        return self.stamp() is not None

    def is_dir(self) -> bool:
        """A web server cannot be asked."""
        return self.connection.is_bucket and bool(self._call(lambda client: next(client.list(self.key), None)))

    def exists(self) -> bool:
        return self.is_file() or self.is_dir()

    def sizes_below(self, names: Iterable[str]) -> list[int] | None:
        return RemoteStore(self.connection).sizes([(self / name).key for name in names], Tally())

    def names_below(self) -> list[str]:
        return list(self.versions_below())

    def versions_below(self) -> dict[str, str]:
        """Of all objects, at any depth."""
        found = self._call(lambda client: client.list(self.key).collect()) or []
        return {item["path"].removeprefix(f"{self.key}/"): _tag(item) for item in found}

    def read_bytes(self) -> bytes:
        if (data := self._call(lambda client: bytes(client.get(self.key).bytes()))) is None:
            raise FileNotFoundError(f"{self} does not exist")
        return bytes(data)

    @contextmanager
    def open(self, mode: str) -> Iterator[Any]:
        """To be read by ranges."""
        assert mode == "rb"
        if (file := RemoteFile.find(RemoteStore(self.connection), self.key, tally := Tally())) is None:
            raise FileNotFoundError(f"{self} does not exist")
        with file.for_library(tally) as stream:
            yield stream

    def write_bytes(self, data: bytes) -> str:
        """Returns the object's version."""
        return _tag(self._all_of([(self.key, lambda client: client.put(self.key, data, use_multipart=False))])[0])

    def upload(self, files: dict[str, Path]) -> None:
        """Under these names below it. Each object appears whole or not at all."""
        keys = {(self / name).key: file for name, file in files.items()}
        self._all_of([(key, partial(_upload, key, file)) for key, file in keys.items()], _UPLOADS_AT_ONCE)

    def copy_from(self, source: RemotePath, names: list[str]) -> None:
        """Within the server."""
        pairs = [((source / name).key, (self / name).key) for name in names]
        self._all_of([(target, partial(_copy, origin, target)) for origin, target in pairs])

    def unlink(self) -> None:
        self.parent.remove([self.name])

    def remove(self, names: list[str]) -> None:
        keys = [(self / name).key for name in names]
        list(self.connection.each((key, partial(_delete, key)) for key in keys))

    def _call(self, action: Any) -> Any:
        return self.connection.call(self.key, action)

    def _all_of(self, calls: list[tuple[str, Any]], *at_once: int) -> list[Any]:
        outcomes = []
        for (key, _), outcome in zip(calls, self.connection.each(calls, *at_once), strict=True):
            if outcome is None:
                raise FileNotFoundError(f"{self.connection.place(key)} cannot be written; check the bucket's name")
            outcomes.append(outcome)
        return outcomes


def _tag(reply: Any) -> str:
    """Some servers quote it in one kind of reply, and not in another."""
    return str(reply["e_tag"] or "").strip('"')


def _upload(key: str, file: Path, client: Any) -> Any:
    part = max(_PART_BYTES, (size := file.stat().st_size) // _MOST_PARTS)
    return client.put(key, file, use_multipart=size > part, chunk_size=part, max_concurrency=_PARTS_AT_ONCE)


def _copy(origin: str, target: str, client: Any) -> bool:
    client.copy(origin, target)
    return True


def _delete(key: str, client: Any) -> None:
    client.delete(key)


Place = Path | RemotePath
