"""Opens the HDF5 files of a stack by comparison, which is many times faster than asking the library about each.

Two files are twins if they differ only in the values of their arrays. What HDF5 said of one holds for the other.
"""

from __future__ import annotations

import io
import os
import pickle
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from .._core.access import Tally
from .._core.axis import Axis
from .._core.labels import Labels
from .._core.origin import Origin
from .._core.reader import Layout, Reader
from .._transport.files import LocalFile, is_locked

Opened = list[tuple[Reader, Origin]]

_PATIENCE = 4  # files in a row that have the size of an earlier one but are not its twin
_NEVER_CHANGED = (Layout, Axis, Labels, np.ndarray, np.dtype, np.generic)


class Twins:
    """For one stack, whose files must all be opened with the same arguments."""

    def __init__(self) -> None:
        self._misses = 0
        self._models: dict[int, _Model] = {}  # by the size of the file
        self._candidates: dict[int, tuple[LocalFile, Opened]] = {}

    def open(self, source: Any, in_full: Callable[[], Opened], tally: Tally) -> Opened:
        if self._misses >= _PATIENCE or not isinstance(source, str) or not os.path.isfile(source):
            return in_full()
        file = LocalFile(source)
        with suppress(OSError):  # opening it in full will name the cause
            if model := self._model_for(file, tally):
                return model.opened_as(file)
        opened = in_full()
        # A sparse matrix is no model, since some of its values are read on opening.
        if all(reader.layout.container == "hdf5" and reader.layout.nonzeros is None for reader, _ in opened):
            self._candidates[file.size] = file, opened
        return opened

    def _model_for(self, file: LocalFile, tally: Tally) -> _Model | None:
        model = self._models.get(file.size)
        if model is None and file.size not in self._candidates:
            return None
        self._misses += 1
        if model is None or not model.is_twin(file, tally):
            model = self._new_model(file.size, tally)
            if model is None or not model.is_twin(file, tally):
                return None
        self._models[file.size], self._misses = model, 0
        return model

    def _new_model(self, size: int, tally: Tally) -> _Model | None:
        from .hdf5_structure import structure_of

        if size not in self._candidates:
            return None
        file, opened = self._candidates.pop(size)
        ranges = structure_of(file, tally)
        return None if ranges is None else _Model(file, opened, ranges, tally)


class _Model:
    """An opened file. Its readers are copied as they are for a worker, but with another file in its place."""

    def __init__(self, file: LocalFile, opened: Opened, ranges: tuple[list[int], list[int]], tally: Tally) -> None:
        self._path, self._ranges = file.path, ranges
        self._structure = self._structure_in(file, tally)
        self._set_aside: list[Any] = []
        pickler = _Packer(packed := io.BytesIO(), self._set_aside, file.path)
        pickler.dump(opened)
        self._packed = packed.getvalue()

    def _structure_in(self, file: LocalFile, tally: Tally) -> bytes:
        with file.reading(*self._ranges, tally) as ranges:
            return ranges.take(len(self._ranges[0])).tobytes()

    def is_twin(self, file: LocalFile, tally: Tally) -> bool:
        return not is_locked(file.path) and self._structure_in(file, tally) == self._structure

    def opened_as(self, twin: LocalFile) -> Opened:
        def moved(item: Any) -> Any:
            if isinstance(item, str):
                return twin.path + item.removeprefix(self._path)
            return twin if isinstance(item, LocalFile) else item

        opened: Opened = _Unpacker(io.BytesIO(self._packed), list(map(moved, self._set_aside))).load()
        return opened


class _Packer(pickle.Pickler):
    """Sets aside the file, the places in it that messages name, and what all twins can share."""

    def __init__(self, target: io.BytesIO, set_aside: list[Any], path: str) -> None:
        super().__init__(target)
        self._set_aside, self._path = set_aside, path

    def persistent_id(self, item: Any) -> int | None:
        is_place = isinstance(item, str) and (item == self._path or item.startswith(f"{self._path} ["))
        if not (is_place or type(item) is LocalFile or isinstance(item, _NEVER_CHANGED)):
            return None
        self._set_aside.append(item)
        return len(self._set_aside) - 1


class _Unpacker(pickle.Unpickler):
    def __init__(self, source: io.BytesIO, set_aside: list[Any]) -> None:
        super().__init__(source)
        self._set_aside = set_aside

    def persistent_load(self, number: int) -> Any:
        return self._set_aside[number]
