"""Putting a Zarr folder into a bucket, so that it opens whole or not at all, and an earlier one stays until then.

The folder is first uploaded beside its place, as `.NAME.next`, and then copied within the server. In both, the
metadata comes last, and that of the top last of all. While the place lacks that, the folder beside it stands for it.
"""

from __future__ import annotations

import itertools
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from .._atomic import beside
from .lease import confirm
from .path import RemotePath

_METADATA = (".zarray", ".zgroup", ".zmetadata", ".zattrs", "zarr.json")  # in the order of writing
_LAST_WRITTEN = _METADATA[-2:]


def successor_of(path: RemotePath) -> RemotePath:
    return beside(path, "next")


def is_whole(path: RemotePath) -> bool:
    return any((path / name).is_file() for name in _LAST_WRITTEN)


def standing_for(path: RemotePath) -> RemotePath:
    """Where the whole folder is, if there is one."""
    return successor_of(path) if not is_whole(path) and is_whole(successor_of(path)) else path


def _stages(names: Iterable[str]) -> list[list[str]]:
    """Values, and then each kind of metadata from the deepest folders up."""

    def stage(name: str) -> tuple[int, ...]:
        own = name.rpartition("/")[2]
        return (1, -name.count("/"), _METADATA.index(own)) if own in _METADATA else (0,)

    return [list(group) for _, group in itertools.groupby(sorted(names, key=stage), stage)]


def _clear(path: RemotePath) -> None:
    for names in reversed(_stages(path.names_below())):
        path.remove(names)


def _move_into_place(path: RemotePath) -> None:
    successor = successor_of(path)
    _clear(path)
    for names in _stages(successor.names_below()):
        confirm(path)
        path.copy_from(successor, names)


@contextmanager
def new_folder(path: RemotePath) -> Iterator[Path]:
    """A local folder, which becomes `path` on leaving without an error. The caller holds the lease.

    Meanwhile any process may add values to the path's successor, and those become part of it too.
    """
    confirm(path)
    if standing_for(path) != path:  # an earlier writer was cut off
        _move_into_place(path)
    _clear(successor := successor_of(path))
    with tempfile.TemporaryDirectory(prefix="superfast-lra-") as name:
        yield (folder := Path(name))
        files = {file.relative_to(folder).as_posix(): file for file in folder.rglob("*") if file.is_file()}
        for names in _stages(files):
            confirm(path)
            successor.upload({name: files[name] for name in names})
    confirm(path)
    _move_into_place(path)
    _clear(successor)
