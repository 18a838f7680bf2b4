"""Classic netCDF, whose variables are flat arrays in the file."""

from __future__ import annotations

import math
import unicodedata
from dataclasses import replace
from functools import partial

import numpy as np

from .._core.access import Tally
from .._core.array import StoredArray, numeric
from .._core.index import Array
from .._transport.files import File
from .flat import FlatArray
from .netcdf3_header import ClassicVariable, variables_in
from .tree import Node, TextReader, as_texts


class _Variable(Node):
    is_netcdf = True

    def __init__(self, file: File, name: str, variable: ClassicVariable) -> None:
        self._names, self.shape, self.attributes, dtype, offset, pitch = variable
        self.place, self.is_numeric = f"{file.path} [{name}]", dtype.kind in "iuf"
        has_gaps = pitch is not None and pitch != math.prod(variable.shape[1:]) * dtype.itemsize
        self._flat = FlatArray("classic netCDF", file, offset, variable.shape, dtype, pitch if has_gaps else None)

    def dimension_names(self) -> tuple[str, ...]:
        return self._names

    def texts(self) -> TextReader | None:
        is_text = self._flat.dtype == "S1" and len(self._flat.shape) == 2 and all(self._flat.shape)
        return partial(_read_characters, replace(self._flat, dtype=np.dtype("u1"))) if is_text else None

    def scalar(self) -> float | None:
        flat = self._flat
        return float(flat.file.read(flat.offset, flat.dtype.itemsize, Tally()).view(flat.dtype)[0])

    def array(self) -> StoredArray:
        numeric(self._flat.dtype, self.place)
        return StoredArray(self.place, self._flat.shape, self._flat.open)


def _read_characters(flat: FlatArray, tally: Tally) -> list[Array]:
    reader = StoredArray(flat.file.path, flat.shape, flat.open).reader([0])
    [codes] = reader.read([(reader.layout.rows.whole, reader.layout.columns.whole)], tally)
    return [as_texts(codes.view("S1"))]


class ClassicFile(Node):
    def __init__(self, file: File, tally: Tally) -> None:
        self.place, self.attributes = file.path, {}
        self._variables = {name: _Variable(file, name, found) for name, found in variables_in(file, tally).items()}

    def child(self, name: str) -> Node | None:
        return self._variables.get(unicodedata.normalize("NFC", name))

    def names(self) -> list[str]:
        return list(self._variables)

    def array(self) -> StoredArray:
        raise ValueError(f"{self.place} is a group; name a dataset in it")
