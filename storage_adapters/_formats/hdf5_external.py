"""Datasets whose values lie in raw files outside the HDF5 file.

HDF5 looks for those from the working directory, and reads zeros past the end of a short one. So they are read here.
"""

from __future__ import annotations

import math
import os
from typing import Any

import h5py
import numpy as np

from .._core.access import Tally
from .._core.array import slab_chunks
from .._core.axis import c_steps
from .._core.chunked import Chunks, ChunkSource
from .._core.errors import DamageError
from .._core.reader import digest
from .._transport.files import LocalFile
from .hdf5_chunks import is_plain, number_type

Segment = tuple[LocalFile, int, int]  # with its offset and size


def segments_of(dataset: Any, folder: str, place: str) -> list[Segment]:
    segments, wanted = [], dataset.size * dataset.id.get_type().get_size()
    prefix = os.environ.get("HDF5_EXTFILE_PREFIX") or os.fsdecode(dataset.id.get_access_plist().get_efile_prefix())
    prefix = prefix.replace("${ORIGIN}", folder)
    for name, offset, size in dataset.external:
        if (size := min(size, wanted)) == 0:
            break
        paths = (os.path.join(prefix or folder, name), name, os.path.join(folder, os.path.basename(name)))
        if (path := next(filter(os.path.isfile, paths), None)) is None:
            raise DamageError(place, f"its source file {name} is missing", "put it back beside the file")
        if (file := LocalFile(path)).size < offset + size:
            raise DamageError(file.path, f"this external file of {place} is cut short")
        segments.append((file, offset, size))
        wanted -= size
    if wanted:
        raise DamageError(place, "its external files do not hold all of it")
    return segments


class ExternalChunks(ChunkSource):
    format, container = "HDF5", "hdf5"

    def __init__(self, dataset: Any, segments: list[Segment], place: str) -> None:
        self._segments, self._stored_type, kind = segments, number_type(dataset), dataset.id.get_type()
        self._itemsize, self._foreign_type = kind.get_size(), None if is_plain(dataset) else kind.encode()
        chunks = slab_chunks(dataset.shape, self._stored_type.itemsize)
        super().__init__(place, dataset.shape, chunks, self._stored_type.newbyteorder("="))

    def load(self, numbers: list[int], tally: Tally) -> Chunks:
        for box in map(self.box, numbers):
            shape = [part.stop - part.start for part in box]
            first, count = int(np.dot([part.start for part in box], c_steps(self.shape))), math.prod(shape)
            data = np.zeros(count * max(self._itemsize, self._stored_type.itemsize), "u1")
            start, stop, at = first * self._itemsize, (first + count) * self._itemsize, 0
            for file, offset, size in self._segments:
                if (low := max(start, at)) < (high := min(stop, at + size)):
                    data[low - start : high - start] = file.read(offset + low - at, high - low, tally)
                at += size
            if self._foreign_type is not None:
                h5py.h5t.convert(
                    h5py.h5t.decode(self._foreign_type), h5py.h5t.py_create(self._stored_type), count, data
                )
            yield data[: count * self._stored_type.itemsize].view(self._stored_type).reshape(shape)

    def fingerprint(self) -> str:
        return digest([file.stamp for file, _, _ in self._segments])
