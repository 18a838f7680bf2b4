""".npy files and raw binary files."""

from __future__ import annotations

import ast
import io
import math
from numbers import Integral
from typing import Any

import numpy as np

from .._core.access import Tally
from .._core.array import StoredArray, numeric
from .._core.errors import DamageError
from .._transport.files import LocalFile
from .flat import FlatArray

_MAX_HEADER_BYTES = 10_000


def open_npy(file: LocalFile, head: bytes, tally: Tally) -> StoredArray:
    try:
        start = 10 if head[6] == 1 else 12
        offset = start + int.from_bytes(head[8:start], "little")
        if head[6] not in (1, 2, 3) or offset > _MAX_HEADER_BYTES:
            raise ValueError(f"version {head[6]}, {offset} bytes")
        text = head[:offset] if offset <= len(head) else file.read(0, offset, tally).tobytes()
        if head[6] == 1:  # NumPy's own parser also knows the headers that Python 2 wrote
            shape, fortran, dtype = np.lib.format.read_array_header_1_0(io.BytesIO(text[8:]))
        else:
            header = ast.literal_eval(text[start:].decode())
            shape, fortran, dtype = tuple(header["shape"]), header["fortran_order"], np.dtype(header["descr"])
        if not all(isinstance(n, int) and n >= 0 for n in shape):
            raise ValueError(f"shape {shape}")
    except Exception as error:  # the header is arbitrary text, and the parsers raise many kinds
        raise DamageError(file.path, f"its .npy header cannot be read ({error})") from error
    return flat_array(".npy", file, offset, shape, dtype, fortran)


def open_raw(file: LocalFile, shape: Any, dtype: Any, order: str, offset: int) -> StoredArray:
    if shape is None or dtype is None:
        raise ValueError("a raw file needs both shape and dtype")
    if order not in ("C", "F") or not isinstance(offset, Integral) or int(offset) < 0:
        raise ValueError(f"order must be 'C' or 'F' and offset at least 0, got {order!r} and {offset!r}")
    try:
        dtype, shape = np.dtype(dtype), tuple(int(n) for n in shape)
    except TypeError as error:
        raise ValueError(f"dtype must be a NumPy type such as 'float32' and shape a list of sizes: {error}") from None
    expected = offset + math.prod(shape) * dtype.itemsize
    if file.size != expected or min(shape, default=0) < 0:
        raise ValueError(
            f"{file.path} has {file.size} bytes, but shape {shape} of {dtype} at offset {offset} makes {expected}; "
            "correct the shape, dtype or offset"
        )
    return flat_array("raw file", file, offset, shape, dtype, order == "F")


def flat_array(
    format: str, file: LocalFile, offset: int, shape: tuple[int, ...], dtype: np.dtype[Any], fortran: bool
) -> StoredArray:
    numeric(dtype, file.path)
    flat = FlatArray(format, file, offset, shape[::-1] if fortran else shape, dtype)
    return StoredArray(file.path, shape, flat.open, reversed=fortran)
