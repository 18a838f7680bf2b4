"""Where outputs go, on a file system or in a bucket. Each appears whole or not at all."""

from __future__ import annotations

import os
import re
import tempfile
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from storage_adapters._internal import digest, is_url, without_secrets

from . import _atomic
from ._bucket import lease, publishing
from ._bucket.path import Place, RemotePath
from ._checks import shown


def place_of(name: str, value: Any) -> Place:
    """A URL; or an absolute path, with ~ expanded and links followed."""
    if isinstance(value, RemotePath):
        return value
    if not isinstance(value, str | bytes | os.PathLike):
        raise ValueError(f"{name} must be a path or a URL, got {shown(value)}")
    if is_url(text := os.fsdecode(value)):
        return RemotePath.of(text)
    if re.match(r"[a-z][a-z0-9]+:/", text):
        raise ValueError(f"{name} is a URL that has lost a slash, {without_secrets(text)}; pass it as a string")
    return Path(os.path.expanduser(text)).resolve()


def on_this_machine(place: Place | None) -> Path | None:
    """A path beside which the working files for an output can go."""
    if isinstance(place, RemotePath):
        return Path(tempfile.gettempdir(), f"superfast-lra-{digest(str(place))[:16]}")
    return place


def whole_version(place: Place) -> Place:
    """The place; or if a writer was cut off while replacing it, what stands for it."""
    if isinstance(place, RemotePath):
        return publishing.standing_for(place)
    previous = _atomic.beside(place, "previous")
    return previous if not os.path.lexists(place) and previous.exists() else place


def is_taken(place: Place) -> bool:
    return place.exists() if isinstance(place, RemotePath) else os.path.lexists(place)


def zarr_store(place: Place) -> Any:
    """What zarr-python can read."""
    if isinstance(place, Path):
        return place
    from zarr.storage import ObjectStore, StorePath

    return StorePath(ObjectStore(place.connection.client, read_only=True), place.key)


def claim(place: Place) -> AbstractContextManager[None]:
    """Be its only writer."""
    return lease.lease(place) if isinstance(place, RemotePath) else _atomic.claim(place)


@contextmanager
def claimed_files(places: list[Place], overwrite: bool) -> Iterator[None]:
    """Holds them from the start, so that a clash shows before the work and not after it."""
    with ExitStack() as stack:
        for place in places:
            stack.enter_context(claim(place))
            if place.is_dir() or (is_taken(place) and not overwrite):
                raise FileExistsError(
                    f"{place} already exists; choose another path, or pass --overwrite to replace a file"
                )
        yield


def new_folder(place: Place) -> AbstractContextManager[Path]:
    """A local folder for a Zarr store, which becomes `place` on leaving without an error. The caller has the claim."""
    return publishing.new_folder(place) if isinstance(place, RemotePath) else _atomic.new_folder(place)


@contextmanager
def new_file(place: Place, under: Place | None = None) -> Iterator[BinaryIO]:
    """The same for one file. The claim may be that on another place, which it goes `under`."""
    if isinstance(place, Path):
        with _atomic.new_file(place) as file:
            yield file
        return
    with tempfile.TemporaryDirectory(prefix="superfast-lra-") as staging:
        with open(staged := Path(staging, "file"), "wb") as file:
            yield file
        lease.confirm(under if isinstance(under, RemotePath) else place)
        place.parent.upload({place.name: staged})
