"""The header of a classic netCDF file: CDF-1, CDF-2 (64-bit offsets) and CDF-5 (64-bit data)."""

from __future__ import annotations

import math
import unicodedata
from typing import Any, NamedTuple

import numpy as np

from .._core.access import Tally
from .._core.errors import DamageError
from .._transport.files import File

_TYPES = dict(enumerate(map(np.dtype, ("i1", "S1", ">i2", ">i4", ">f4", ">f8", "u1", ">u2", ">u4", ">i8", ">u8")), 1))
_DIMENSIONS, _VARIABLES, _ATTRIBUTES = 10, 11, 12
_FIRST_READ, _MOST_DIMENSIONS = 2**12, 1024


class ClassicVariable(NamedTuple):
    """`pitch` is the distance between its records, if it has any."""

    dimensions: tuple[str, ...]
    shape: tuple[int, ...]
    attributes: dict[str, Any]
    dtype: np.dtype[Any]
    offset: int
    pitch: int | None = None


class _Cursor:
    def __init__(self, file: File, tally: Tally) -> None:
        self._file, self._tally, self._data, self._at = file, tally, b"", 0
        version = self.take(4)[3]
        self.count_bytes, self.offset_bytes = 8 if version == 5 else 4, 4 if version == 1 else 8

    def damage(self, problem: str) -> DamageError:
        return DamageError(self._file.path, f"this netCDF file is cut short or corrupt ({problem}, at byte {self._at})")

    def take(self, size: int) -> bytes:
        """All that is in the header is padded to four bytes."""
        start, stop = self._at, self._at + size + -size % 4
        if stop > self._file.size:
            raise self.damage("the header runs past the end")
        if stop > (held := len(self._data)):
            more = min(max(stop, 2 * held, _FIRST_READ), self._file.size) - held
            self._data += self._file.read(held, more, self._tally).tobytes()
        self._at = stop
        return self._data[start : start + size]

    def number(self, size: int = 0) -> int:
        return int.from_bytes(self.take(size or self.count_bytes), "big")

    def name(self) -> str:
        if not 0 < (size := self.number()) <= 2**16:
            raise self.damage(f"a name of {size} bytes")
        return unicodedata.normalize("NFC", self.take(size).decode(errors="replace"))

    def items(self, tag: int) -> range:
        found, count = self.number(4), self.number()
        if found != tag and (found or count):
            raise self.damage(f"the tag {found}")
        return range(count)

    def dtype(self) -> np.dtype[Any]:
        if (code := self.number(4)) not in _TYPES:
            raise self.damage(f"the type {code}")
        return _TYPES[code]

    def attributes(self) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for _ in self.items(_ATTRIBUTES):
            name, dtype = self.name(), self.dtype()
            data = self.take(self.number() * dtype.itemsize)
            is_text = dtype.kind == "S"
            found[name] = data.rstrip(b"\0") if is_text else np.frombuffer(data, dtype).astype(dtype.newbyteorder("="))
        return found


def variables_in(file: File, tally: Tally) -> dict[str, ClassicVariable]:
    cursor = _Cursor(file, tally)
    records = cursor.number()
    dimensions = [(cursor.name(), cursor.number()) for _ in cursor.items(_DIMENSIONS)]
    cursor.attributes()
    variables = {}
    for _ in cursor.items(_VARIABLES):
        name, count = cursor.name(), cursor.number()
        numbers = [cursor.number() for _ in range(min(count, _MOST_DIMENSIONS))]
        if count > _MOST_DIMENSIONS or any(number >= len(dimensions) for number in numbers):
            raise cursor.damage(f"the dimensions of {name!r}")
        names, shape = (tuple(dimensions[number][k] for number in numbers) for k in (0, 1))
        attributes, dtype = cursor.attributes(), cursor.dtype()
        cursor.number()  # its size, which overflows for a large variable
        variables[name] = ClassicVariable(names, shape, attributes, dtype, cursor.number(cursor.offset_bytes))  # type: ignore[arg-type]
    by_record = {name: variable for name, variable in variables.items() if variable.shape[:1] == (0,)}
    sizes = [math.prod(variable.shape[1:]) * variable.dtype.itemsize for variable in by_record.values()]
    pitch = sizes[0] if len(sizes) == 1 else sum(size + -size % 4 for size in sizes)  # a lone variable is not padded
    if records == 2 ** (8 * cursor.count_bytes) - 1 and pitch:  # a stream, whose length was not known at its start
        records = max(0, file.size - min(variable.offset for variable in by_record.values())) // pitch
    return variables | {name: v._replace(shape=(records, *v.shape[1:]), pitch=pitch) for name, v in by_record.items()}
