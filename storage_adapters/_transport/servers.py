"""The servers that one opening reads from."""

from __future__ import annotations

import fnmatch
from collections.abc import Iterator
from typing import Any
from urllib.parse import quote

from .._core.access import Tally
from .._core.errors import DELTA_LOG, delta_table
from .connection import Connection
from .remote import RemoteStore
from .remote_file import RemoteFile
from .urls import at_another_path, public_url, root_and_key

_FOLDER_MARK = "_$folder$"  # ends the name of an empty object by which Hadoop stands for a folder


class Servers:
    """The files of a stack share a connection, since each has to find its credentials and certificates."""

    def __init__(self, anonymous: bool, options: dict[str, Any]) -> None:
        self._anonymous, self._options = anonymous, options
        self._stores: dict[str, RemoteStore] = {}

    def store(self, url: str) -> RemoteStore:
        if url not in self._stores:
            self._stores[url] = RemoteStore(Connection(url, self._anonymous, self._options))
        return self._stores[url]

    def file(self, url: str, tally: Tally) -> RemoteFile | None:
        root, key = root_and_key(url)
        return RemoteFile.find(self.store(root), key, tally) if key else None

    def matches(self, url: str) -> list[str]:
        """The keys of the objects and the folders in a bucket that fit a pattern. A name as it stands comes first."""
        root, pattern = root_and_key(url)
        store, keys, parts = self.store(root), [""], pattern.split("/")
        for depth, part in enumerate(parts, 1):
            is_last, found = depth == len(parts), []
            for key in keys:
                if has_pattern(part) or is_last:
                    folders, objects = store.listing(key)
                    if DELTA_LOG in folders and has_pattern(part):
                        raise delta_table(store.place(key))
                    names = _fitting(sorted({*folders, *objects}) if is_last else folders, part)
                else:
                    names = [part]
                found += [f"{key}{name}{'' if is_last else '/'}" for name in names]
            keys = found
        return keys

    def parquet_parts(self, url: str, tally: Tally) -> list[str]:
        """The keys of all objects in and below a folder, if its first is Parquet."""
        root, folder = root_and_key(url)
        keys = _keys_below(self.store(root), folder.rstrip("/") + "/" if folder else "")
        if (first := next(keys, None)) is None:
            return []
        if not first.endswith(".parquet"):
            file = RemoteFile.find(self.store(root), first, tally)
            if file is None or file.read(0, min(4, file.size), tally).tobytes() != b"PAR1":
                return []
        return [first, *keys]


def _keys_below(store: RemoteStore, prefix: str) -> Iterator[str]:
    folders, objects = store.listing(prefix)
    if DELTA_LOG in folders:
        raise delta_table(store.place(prefix))
    yield from (prefix + name for name in objects if not (name.startswith((".", "_")) or name.endswith(_FOLDER_MARK)))
    for name in (name for name in folders if not name.startswith((".", "_"))):
        yield from _keys_below(store, f"{prefix}{name}/")


def has_pattern(text: str) -> bool:
    """A question mark begins a URL's query."""
    return "*" in text or "[" in text


def url_of(key: str, like: str) -> str:
    return at_another_path(like, f"{public_url(root_and_key(like)[0])}/{quote(key, safe='/=,+')}")


def _fitting(names: list[str], pattern: str) -> list[str]:
    """Hidden names are left out, and so is what a task of Spark's has not finished."""
    if pattern in names:
        return [pattern]
    shown = (name for name in names if pattern.startswith(".") or not name.startswith((".", "_temporary")))
    return [name for name in shown if fnmatch.fnmatchcase(name, pattern)]
