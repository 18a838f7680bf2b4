""".npy files and raw binary files."""

from __future__ import annotations

import ast
import io
import math
import warnings
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from .._core.access import Tally
from .._core.array import StoredArray, numeric
from .._core.errors import DamageError
from .._core.reader import Container
from .._transport.files import File
from .flat import FlatArray

MAX_HEADER_BYTES = 10_000


class Header(NamedTuple):
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    fortran: bool

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize


def _header_span(head: bytes) -> tuple[int, int]:
    start = 10 if head[6:7] == b"\1" else 12
    return start, start + int.from_bytes(head[8:start], "little")


def npy_header(head: bytes, place: str) -> Header:
    start, offset = _header_span(head)
    try:
        if not head.startswith(b"\x93NUMPY") or head[6] not in (1, 2, 3) or offset > MAX_HEADER_BYTES:
            raise ValueError(f"version {head[6]}, {offset} bytes")
        with warnings.catch_warnings(action="ignore"):
            if head[6] == 1:  # NumPy's own parser also knows the headers that Python 2 wrote
                shape, fortran, dtype = np.lib.format.read_array_header_1_0(io.BytesIO(head[8:offset]))
            else:
                header = ast.literal_eval(head[start:offset].decode())
                shape, fortran, dtype = tuple(header["shape"]), header["fortran_order"], np.dtype(header["descr"])
        if not all(isinstance(n, int) and n >= 0 for n in shape):
            raise ValueError(f"shape {shape}")
    except Exception as error:  # the header is arbitrary text, and the parsers raise many kinds
        raise DamageError(place, f"its .npy header cannot be read ({error})") from error
    return Header(offset, shape, dtype, fortran)


def open_npy(file: File, head: bytes, tally: Tally) -> StoredArray:
    if len(head) < (size := min(_header_span(head)[1], MAX_HEADER_BYTES, file.size)):
        head = file.read(0, size, tally).tobytes()
    return flat_array(".npy", file, *npy_header(head, file.path))


def open_raw(file: File, shape: Any, dtype: Any, order: str, offset: int) -> StoredArray:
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
    format: str,
    file: File,
    offset: int,
    shape: tuple[int, ...],
    dtype: np.dtype[Any],
    fortran: bool,
    container: Container = "other",
) -> StoredArray:
    numeric(dtype, file.path)
    flat = FlatArray(format, file, offset, shape[::-1] if fortran else shape, dtype, container=container)
    return StoredArray(file.path, shape, flat.open, reversed=fortran)
