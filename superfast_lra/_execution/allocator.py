"""Keeps glibc's allocator from handing each block back to the system, which would have to fault it in again.

By itself it keeps up to twice the size of the largest block that has been freed, and a task frees several at once.
Dask starts its workers with a low `MALLOC_TRIM_THRESHOLD_`, and then it keeps none, which doubles the time of a pass.
"""

from __future__ import annotations

import ctypes
import os
import platform
from collections.abc import Callable
from functools import partial

import numpy as np

from .._linalg.threads import ProcessSetting

_TRIM, _MAP = -1, -3  # mallopt's numbers for the two thresholds
_MAPPED_AT_FIRST, _MAPPED_AT_MOST = 2**17, 2**25
MOST_KEPT_BYTES = 2 * _MAPPED_AT_MOST  # by a thread
_LARGEST_NOTED = _MAPPED_AT_MOST - 2**16  # a larger block leaves the thresholds as they are


def keep_freed(size: int) -> None:
    """Lets each thread keep up to so many bytes. It frees one untouched block, and so overrides no setting."""
    np.empty(min(size // 2, _LARGEST_NOTED), "u1")


def _set_thresholds(trim: int, mapped: int) -> None:
    mallopt = ctypes.CDLL(None).mallopt
    mallopt(_TRIM, trim)
    mallopt(_MAP, mapped)


def _raise_thresholds() -> Callable[[], None]:
    """To the highest that it would come to by itself, while our tasks run on a worker."""
    trim = os.environ.get("MALLOC_TRIM_THRESHOLD_", "")
    is_low = trim.isdecimal() and int(trim) < _MAPPED_AT_MOST and "MALLOC_MMAP_THRESHOLD_" not in os.environ
    if not (is_low and platform.libc_ver()[0] == "glibc"):
        return lambda: None
    _set_thresholds(MOST_KEPT_BYTES, _MAPPED_AT_MOST)
    return partial(_set_thresholds, int(trim), _MAPPED_AT_FIRST)


reusing_memory = ProcessSetting(_raise_thresholds)
