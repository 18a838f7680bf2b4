"""Keeps a dask worker's allocator from handing each block back to the system.

Dask starts its workers with a low `MALLOC_TRIM_THRESHOLD_`. glibc then maps every block afresh, and faulting those in
takes as long as all the rest of a pass. So while our tasks run, it gets the settings that it would come to by itself.
"""

from __future__ import annotations

import ctypes
import os
import platform
import threading

_TRIM, _MAP = -1, -3  # mallopt's numbers for the two thresholds
_MAPPED_AT_FIRST, _MAPPED_AT_MOST = 2**17, 2**25


def _set_thresholds(trim: int, mapped: int) -> None:
    mallopt = ctypes.CDLL(None).mallopt
    mallopt(_TRIM, trim)
    mallopt(_MAP, mapped)


class _ReusingMemory:
    """The settings belong to the process, so the last task to leave puts them back."""

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0
        trim = os.environ.get("MALLOC_TRIM_THRESHOLD_", "")
        is_low = trim.isdecimal() and int(trim) < _MAPPED_AT_MOST and "MALLOC_MMAP_THRESHOLD_" not in os.environ
        self._own_trim = int(trim) if is_low and platform.libc_ver()[0] == "glibc" else None

    def __enter__(self) -> None:
        with self._lock:
            self._users += 1
            if self._users == 1 and self._own_trim is not None:
                _set_thresholds(2 * _MAPPED_AT_MOST, _MAPPED_AT_MOST)

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users and self._own_trim is not None:
                _set_thresholds(self._own_trim, _MAPPED_AT_FIRST)


reusing_memory = _ReusingMemory()
