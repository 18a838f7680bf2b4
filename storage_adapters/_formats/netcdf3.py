"""Classic netCDF. SciPy parses the header; the variables are then flat arrays in the file."""

from __future__ import annotations

import warnings
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._core.access import Tally, library_reads
from .._core.array import StoredArray, numeric
from .._core.axis import Array
from .._core.errors import DamageError
from .._transport.files import LocalFile
from .flat import FlatArray
from .tree import Node, TextReader, as_texts


class _Variable(Node):
    is_netcdf = True

    def __init__(self, file: LocalFile, name: str, variable: Any, origin: int) -> None:
        data = variable.data
        self.place, self.shape, self.attributes = f"{file.path} [{name}]", data.shape, dict(variable._attributes)
        self.is_numeric, self._names = data.dtype.kind in "iuf", tuple(variable.dimensions)
        gaps = data.ndim > 0 and len(data) > 1 and not data.flags.c_contiguous
        offset = data.__array_interface__["data"][0] - origin
        self._flat = FlatArray(
            "classic netCDF", file, offset, data.shape, data.dtype, data.strides[0] if gaps else None
        )

    def dimension_names(self) -> tuple[str, ...]:
        return self._names

    def texts(self) -> TextReader | None:
        is_text = self._flat.dtype == "S1" and len(self._flat.shape) == 2
        return partial(_read_characters, replace(self._flat, dtype=np.dtype("u1"))) if is_text else None

    def array(self) -> StoredArray:
        numeric(self._flat.dtype, self.place)
        return StoredArray(self.place, self._flat.shape, self._flat.open)


def _read_characters(flat: FlatArray, tally: Tally) -> Array:
    reader = StoredArray(flat.file.path, flat.shape, flat.open).reader([0])
    [codes] = reader.read([(reader.layout.rows.whole, reader.layout.columns.whole)], tally)
    return as_texts(codes.view("S1"))


class ClassicFile(Node):
    def __init__(self, file: LocalFile, tally: Tally) -> None:
        from scipy.io import netcdf_file

        self.place, self.attributes = file.path, {}
        # The mapping only tells where each variable lies; no value is read through it.
        with library_reads(tally, file.path), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Cannot close a netcdf_file")
            try:
                with netcdf_file(file.path, "r", mmap=True) as parsed:
                    origin = parsed._mm_buf.__array_interface__["data"][0]
                    self._variables = {name: _Variable(file, name, v, origin) for name, v in parsed.variables.items()}
            except (ValueError, TypeError, IndexError, KeyError, MemoryError, OverflowError) as error:
                raise DamageError(file.path, f"this netCDF file is cut short or corrupt ({error})") from None

    def child(self, name: str) -> Node | None:
        return self._variables.get(name)

    def names(self) -> list[str]:
        return list(self._variables)

    def array(self) -> StoredArray:
        raise ValueError(f"{self.place} is a group; name a dataset in it")
