"""Being the only writer of a place in a bucket, which has no locks.

The writer keeps rewriting a small object. One that stays as it is was left by a run that died, and is taken over.
"""

from __future__ import annotations

import secrets
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from .._atomic import beside
from .path import RemotePath

RENEWAL_SECONDS = 5.0
_MISSED_RENEWALS = 4
_held: dict[RemotePath, bytes] = {}  # this process's tokens


def _content(lock: RemotePath) -> bytes | None:
    try:
        return lock.read_bytes()
    except FileNotFoundError:
        return None


def _is_ours(lock: RemotePath, token: bytes) -> bool:
    return (_content(lock) or b"").startswith(token)


def _is_renewed(lock: RemotePath) -> bool:
    first, end = _content(lock), time.monotonic() + _MISSED_RENEWALS * RENEWAL_SECONDS
    while first is not None and time.monotonic() < end:
        time.sleep(RENEWAL_SECONDS / 5)
        if (latest := _content(lock)) != first:
            return latest is not None
    return False


def _renew(lock: RemotePath, token: bytes, ended: threading.Event) -> None:
    while not ended.wait(RENEWAL_SECONDS):
        with suppress(OSError):  # the writer meets the same fault, and reports it
            if not _is_ours(lock, token):
                return
            if not ended.is_set():
                lock.write_bytes(token + str(time.time()).encode())


@contextmanager
def lease(path: RemotePath) -> Iterator[None]:
    if not path.connection.is_bucket:
        raise ValueError(f"{path} is on a web server, which is only read; write to a path, or to s3:// or gs://")
    lock, token, ended = beside(path, "lock"), secrets.token_hex(16).encode(), threading.Event()
    if path in _held or _is_renewed(lock):
        raise BlockingIOError(f"another run is writing {path}; wait for it, or choose another path")
    lock.write_bytes(token)
    _held[path] = token
    renewing = threading.Thread(target=_renew, args=(lock, token, ended), name="lease", daemon=True)
    renewing.start()
    try:
        yield
    finally:
        del _held[path]
        ended.set()
        renewing.join(RENEWAL_SECONDS)
        with suppress(OSError), lock.connection.briefly():
            if _is_ours(lock, token):
                lock.unlink()


def confirm(path: RemotePath) -> None:
    """Two runs may have begun at the same moment, or one may have been taken for dead during an outage."""
    if not _is_ours(beside(path, "lock"), _held[path]):
        raise BlockingIOError(f"another run has begun to write {path}; wait for it, or choose another path")
