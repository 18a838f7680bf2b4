"""One HDF5 file, and the way to get at it again whenever the library has to read."""

from __future__ import annotations

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import h5py

from .._core.access import Tally
from .._core.errors import DamageError
from .._transport.files import File, LocalFile, path_of_open_file

_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP)


def open_hdf5(path: str, **flags: Any) -> Any:
    """Read-only. Flags are added where HDF5 says that the file, or another handle on it, needs them."""
    try:
        return h5py.File(path, "r", driver="sec2", **flags)  # whatever HDF5_DRIVER says
    except BlockingIOError as error:
        raise OSError(f"{path} is locked by a writer; let it finish, or set HDF5_USE_FILE_LOCKING=FALSE") from error
    except OSError as error:
        said = str(error)
        if ("locking" in said or error.errno in _NO_LOCKS) and flags.get("locking") is not False:
            following = {None: "best-effort", "best-effort": True, True: False}[flags.get("locking")]
            return open_hdf5(path, **flags | {"locking": following})
        if ("SWMR" in said or "already open for write" in said) and "swmr" not in flags:
            return open_hdf5(path, **flags | {"swmr": True})
        if "SWMR" in said or "already open for write" in said:
            raise OSError(
                f"{path} is marked as being written; let the writer finish or, if it died, run h5clear -s"
            ) from error
        if error.errno in (errno.EMFILE, errno.ENFILE, errno.EACCES, errno.ENOMEM):
            raise OSError(error.errno, f"{path} cannot be opened: {os.strerror(error.errno)}") from error
        if "truncated file" in said:
            raise DamageError(path, f"HDF5 cannot open it ({said})") from error
        raise DamageError(path, f"HDF5 cannot open it ({said})", "it may be damaged, or need a newer h5py") from error


@contextmanager
def handle_on(file: File, tally: Tally, **flags: Any) -> Iterator[Any]:
    with file.for_library(tally) as source:
        try:
            handle = open_hdf5(source, **flags) if isinstance(source, str) else h5py.File(source, "r")
        except OSError as error:
            if isinstance(source, str):
                raise
            raise DamageError(file.path, f"HDF5 cannot open it ({error})") from error
        with handle:
            yield handle


def flags_of(handle: Any) -> dict[str, Any]:
    uses_locks, is_lenient = handle.id.get_access_plist().get_file_locking()
    flags = {"swmr": True} if handle.swmr_mode and handle.mode == "r" else {}
    return flags | {"locking": ("best-effort" if is_lenient else True) if uses_locks else False}


class Hdf5File:
    """`stored` is the very file that the handle has open, or None if that has no path.

    A caller's own handle is used for as long as it stays open. Otherwise the file is opened for each read.
    """

    def __init__(self, handle: Any, is_callers: bool, remote: File | None = None) -> None:
        on_disk = handle.driver in ("sec2", "windows")
        path = path_of_open_file(handle.id.get_vfd_handle(), handle.filename) if on_disk else None
        self.stored, self.flags = remote if path is None else LocalFile(path), flags_of(handle)
        self.has_user_block = handle.userblock_size > 0
        self._live = handle if (is_callers or path is None) and remote is None else None

    def __getstate__(self) -> dict[str, Any]:
        if self.stored is None:
            raise ValueError("this HDF5 object has no file that a worker could open; pass a path, or leave out client")
        return vars(self) | {"_live": None}

    @contextmanager
    def opened(self, tally: Tally) -> Iterator[Any]:
        if self.stored:
            self.stored.check()
        if self._live is not None and self._live.id.valid:
            yield self._live
        elif self.stored is None:
            raise ValueError("the HDF5 file of this object has been closed; keep it open while it is read")
        else:
            with handle_on(self.stored, tally, **self.flags) as handle:
                yield handle
        if self.stored:
            self.stored.check()
