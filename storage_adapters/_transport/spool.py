"""A temporary file, for what cannot be read in parts where it lies."""

from __future__ import annotations

import errno
import os
import tempfile
import weakref
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

from .files import File, LocalFile


class Spool(LocalFile):
    """It lasts as long as this object does, in the process that wrote it. `source` is what it was made from."""

    def __init__(self, source: File, parts: Iterable[Any]) -> None:
        descriptor, path = tempfile.mkstemp(prefix="superfast-lra-", suffix=".bin")
        remove = weakref.finalize(self, _remove, path, os.getpid())
        try:
            with open(descriptor, "wb") as file:
                for part in parts:
                    file.write(part)
            source.check()
        except BaseException as error:
            remove()
            if getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                raise OSError(
                    f"there is no room in {os.path.dirname(path)} to unpack {source.path}; point TMPDIR elsewhere"
                ) from error
            raise
        super().__init__(path)
        self.identity = source.identity


def _remove(path: str, owner: int) -> None:
    if os.getpid() == owner:
        with suppress(OSError):
            os.unlink(path)
