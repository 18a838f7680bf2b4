"""Writing so that a path holds something complete or nothing, whatever happens to the process or the disk."""

from __future__ import annotations

import ctypes
import errno
import os
import shutil
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO, TypeVar

from ._bucket.path import RemotePath

AnyPlace = TypeVar("AnyPlace", Path, RemotePath)


def beside(path: AnyPlace, role: str) -> AnyPlace:
    return path.with_name(f".{path.name}.{role}")


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Holds back Ctrl-C to the end. zarr writes on threads of its own, which would go on after it."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    held: list[int] = []
    numbers = [number for number in (signal.SIGINT, signal.SIGTERM) if callable(signal.getsignal(number))]
    handlers = [signal.signal(number, lambda caught, _: held.append(caught)) for number in numbers]
    try:
        yield
    finally:
        for number, handler in zip(numbers, handlers, strict=True):
            signal.signal(number, handler)
        if held:
            signal.raise_signal(held[0])


def _try_lock(descriptor: int) -> bool:
    """The system releases these locks when their process dies."""
    try:
        try:
            import fcntl

            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except ImportError:
            import msvcrt

            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)  # type: ignore[attr-defined]
    except OSError as error:
        return error.errno in (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP)  # a file system without locks
    return True


@contextmanager
def claim(path: Path) -> Iterator[None]:
    """Be the only writer of a path."""
    lock = beside(path, "lock")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"the folder {path.parent} does not exist; create it, or choose another path")
    while True:
        with open(lock, "ab") as file:
            if not _try_lock(file.fileno()):
                raise BlockingIOError(f"another run is writing {path}; wait for it, or choose another path")
            if not (lock.exists() and os.path.samestat(os.fstat(file.fileno()), lock.stat())):
                continue  # its last holder removed the file just as we opened it
            try:
                yield
            finally:
                with suppress(OSError):
                    lock.unlink()
            return


def flush(path: Path) -> None:
    for item in [*path.rglob("*"), path]:
        with suppress(PermissionError):  # Windows cannot open folders
            descriptor = os.open(item, os.O_RDONLY if os.name != "nt" else os.O_RDWR)
            try:
                os.fsync(descriptor)
            finally:
                os.close(descriptor)


def _exchange(a: Path, b: Path) -> bool:
    """Swap two paths in one step, where the system can."""
    call = getattr(ctypes.CDLL(None), "renameat2", None) if sys.platform == "linux" else None
    return call is not None and call(-100, os.fsencode(a), -100, os.fsencode(b), 2) == 0  # AT_FDCWD, RENAME_EXCHANGE


def recover(path: Path) -> None:
    """Without an exchange, replacing takes two renames; undo one that was cut between them."""
    if not os.path.lexists(path) and beside(path, "previous").exists():
        os.rename(beside(path, "previous"), path)


@contextmanager
def new_folder(path: Path) -> Iterator[Path]:
    """A place to write, which becomes `path` on leaving without an error. The caller holds the claim."""
    partial, previous = beside(path, "partial"), beside(path, "previous")
    recover(path)
    for leftover in (partial, previous):
        shutil.rmtree(leftover, ignore_errors=True)
    try:
        partial.mkdir()
        yield partial
        flush(partial)
        if not path.exists():
            os.rename(partial, path)
        elif not _exchange(partial, path):
            os.rename(path, previous)
            os.rename(partial, path)
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise OSError(error.errno, f"there is no room to write {path}; free some space, then run again") from error
        raise
    finally:
        with uninterrupted():
            recover(path)
            for leftover in (partial, previous):
                shutil.rmtree(leftover, ignore_errors=True)


@contextmanager
def new_file(path: Path) -> Iterator[BinaryIO]:
    """As `new_folder`, for one file."""
    partial = beside(path, "partial")
    try:
        with open(partial, "wb") as file:
            yield file
        flush(partial)
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)
