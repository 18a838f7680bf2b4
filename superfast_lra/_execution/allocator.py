"""Keeps a dask worker's allocator from handing each block back to the system.

Dask starts its workers with a low `MALLOC_TRIM_THRESHOLD_`. glibc then maps every block afresh, and faulting those in
takes as long as all the rest of a pass. So while our tasks run, it gets the settings that it would come to by itself.
"""

from __future__ import annotations

import ctypes
import os
import platform
from collections.abc import Callable
from functools import partial

from .._linalg.threads import ProcessSetting

_TRIM, _MAP = -1, -3  # mallopt's numbers for the two thresholds
_MAPPED_AT_FIRST, _MAPPED_AT_MOST = 2**17, 2**25


def _set_thresholds(trim: int, mapped: int) -> None:
    mallopt = ctypes.CDLL(None).mallopt
    mallopt(_TRIM, trim)
    mallopt(_MAP, mapped)


def _raise_thresholds() -> Callable[[], None]:
    trim = os.environ.get("MALLOC_TRIM_THRESHOLD_", "")
    is_low = trim.isdecimal() and int(trim) < _MAPPED_AT_MOST and "MALLOC_MMAP_THRESHOLD_" not in os.environ
    if not (is_low and platform.libc_ver()[0] == "glibc"):
        return lambda: None
    _set_thresholds(2 * _MAPPED_AT_MOST, _MAPPED_AT_MOST)
    return partial(_set_thresholds, int(trim), _MAPPED_AT_FIRST)


reusing_memory = ProcessSetting(_raise_thresholds)
