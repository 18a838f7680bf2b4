"""The arrays of a saved result: written a chunk at a time, and read whole or, if they are large, by slices."""

from __future__ import annotations

import json
import math
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from storage_adapters import open_matrix
from storage_adapters._internal import Array, DamageError, Index, LongArray, bands_along, gathered, size_of

from .._bucket.path import Place, RemotePath

_CHUNK_BYTES = 2**23
_GAP_LINES = 1000  # between lines that are read together


def chunks_for(values: Any) -> tuple[int, ...]:
    """Only the longest axis is cut."""
    chunks, longest = [max(1, n) for n in values.shape], int(np.argmax(values.shape))
    line_bytes = math.prod(chunks) // chunks[longest] * values.dtype.itemsize
    chunks[longest] = min(chunks[longest], max(1, _CHUNK_BYTES // line_bytes))
    return tuple(chunks)


def write_chunks(folder: Path, values: Any) -> None:
    """As Zarr 2 lays them out without a compressor. Zeros are written too, so an absent chunk always means damage."""
    chunks, longest = chunks_for(values), int(np.argmax(values.shape))
    chunk = np.empty(chunks, values.dtype)
    lines, places = (values.T, chunk.T) if longest else (values, chunk)
    for number, own in enumerate(bands_along(lines, len(places))):
        for band in bands_along(places[: size_of(own)]):
            places[band] = lines[own.start + band.start : own.start + band.stop]
        places[size_of(own) :] = np.zeros((), values.dtype)
        with open(folder / _key(number, longest, len(chunks)), "wb") as file:
            file.write(chunk.reshape(-1).view("u1").data)


def _key(number: int, axis: int, ndim: int) -> str:
    return ".".join(str(number if own == axis else 0) for own in range(ndim))


def stamp_of(group: Place) -> Any:
    """It changes when a saved result is moved or replaced."""
    if isinstance(group, RemotePath):
        return (group / ".zattrs").stamp()
    with suppress(FileNotFoundError, NotADirectoryError):
        status = os.stat(group / ".zgroup")
        return status.st_ino, status.st_mtime_ns
    return None


def _sizes(folder: Place, names: list[str]) -> list[int]:
    if isinstance(folder, RemotePath):
        return folder.sizes_below(names) or []
    return [file.stat().st_size if (file := folder / name).is_file() else 0 for name in names]


class SavedLines(LongArray):
    """A saved array, with the axis that is cut into chunks first."""

    def __init__(self, folder: Place, metadata: dict[str, Any]) -> None:
        self._folder, self._chunks, self.dtype = folder, tuple(metadata["chunks"]), np.dtype(metadata["dtype"])
        self.axis, self._stamp = int(np.argmax(metadata["shape"])), stamp_of(self._folder.parent)
        self.shape = tuple(metadata["shape"][:: -1 if self.axis else 1])
        names = [self._file(number).name for number in range(-(-len(self) // self._chunks[self.axis]))]
        for name, size in zip(names, _sizes(folder, names), strict=False):
            if size != math.prod(self._chunks) * self.dtype.itemsize:
                raise DamageError(folder / name, "this chunk is absent or cut short")

    @staticmethod
    def can_read(metadata: dict[str, Any]) -> bool:
        """Whether it is still laid out as we wrote it."""
        shape, chunks = metadata["shape"], metadata["chunks"]
        is_plain = not (metadata["compressor"] or metadata["filters"]) and metadata["order"] == "C"
        is_cut_once = all(shape[axis] == chunks[axis] for axis in range(len(shape)) if axis != np.argmax(shape))
        is_known = np.dtype(metadata["dtype"]).kind in "biufcU" and metadata.get("dimension_separator", ".") == "."
        return is_plain and is_cut_once and is_known and len(shape) <= 2 and min(chunks) > 0

    def _file(self, number: int) -> Place:
        return self._folder / _key(number, self.axis, len(self._chunks))

    def at(self, rows: Index) -> Array:
        if not isinstance(rows, slice):
            return gathered(self, rows, _GAP_LINES)
        height, parts = self._chunks[self.axis], []
        with suppress(FileNotFoundError):
            for top in range(rows.start // height * height, rows.stop, height):
                parts.append(self._read(top // height, max(rows.start - top, 0), min(rows.stop - top, height)))
        if stamp_of(self._folder.parent) != self._stamp or sum(map(len, parts)) < size_of(rows):
            problem = "this result is read from there by slices, but it has been moved or replaced"
            raise DamageError(self._folder.parent, problem, "load it again")
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def _read(self, number: int, first: int, stop: int) -> Array:
        """The lines of a chunk lie in one run; or if it is cut by columns, in one for each row."""
        across = math.prod(self.shape[1:])
        count, line = (across, 1) if self.axis else (1, across)
        runs = np.empty((count, (stop - first) * line), self.dtype)
        with self._file(number).open("rb") as file:
            for row, run in enumerate(runs):
                file.seek((row * self._chunks[self.axis] + first * line) * self.dtype.itemsize)
                if file.readinto(run.view("u1").data) < run.nbytes:
                    raise DamageError(self._file(number), "this chunk is cut short")
        return runs.T if self.axis else runs.reshape(stop - first, *self.shape[1:])


def metadata_of(folder: Place) -> dict[str, Any]:
    return dict(json.loads((folder / ".zarray").read_bytes()))


def bytes_of(metadata: dict[str, Any]) -> int:
    return int(math.prod(metadata["shape"]) * np.dtype(metadata["dtype"]).itemsize)


def read_array(folder: Place, *, by_slices: bool) -> Any:
    metadata = metadata_of(folder)
    if SavedLines.can_read(metadata):
        lines = SavedLines(folder, metadata)
        if by_slices:
            return lines.T if lines.axis else lines
        values = np.empty(metadata["shape"], lines.dtype)
        for band in bands_along(lines):
            (values.T if lines.axis else values)[band] = lines.at(band)
        return values
    shape = metadata["shape"]
    return open_matrix(str(folder), row_axes=() if len(shape) == 1 else 0, strict=True)[:, :].reshape(shape)
