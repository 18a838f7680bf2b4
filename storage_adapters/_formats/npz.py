"""NumPy's and SciPy's .npz archives. Plain members are read in place, and compressed ones unpacked once."""

from __future__ import annotations

import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from .._core.access import Tally, library_reads
from .._core.array import Folding, StoredArray
from .._core.errors import DamageError
from .._core.reader import Reader
from .._transport.files import LocalFile
from .._transport.spool import Spool
from .._transport.zip_store import ZipStore
from .npy import MAX_HEADER_BYTES, flat_array, npy_header
from .sparse import sparse_in_memory
from .tree import Node

_ZIP_ERRORS = (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, RuntimeError)


def _unpacked(file: LocalFile, member: str, tally: Tally, most: int | None = None) -> Iterator[bytes]:
    """All of a member in parts, with its checksum checked, or only its first bytes."""
    try:
        with library_reads(tally, file.path), zipfile.ZipFile(file.path) as archive, archive.open(member) as stream:
            yield from [stream.read(most)] if most else iter(lambda: stream.read(2**20), b"")
    except _ZIP_ERRORS as error:
        raise DamageError(f"{file.path} [{member}]", f"it is cut short or corrupt ({error})") from error


class _Member(Node):
    def __init__(self, file: LocalFile, store: ZipStore, key: str, tally: Tally) -> None:
        self._file, self._store, self._key, self._tally = file, store, key, tally
        self.place, self.attributes = f"{file.path} [{key.removesuffix('.npy')}]", {}
        [self._head] = _unpacked(file, key, tally, MAX_HEADER_BYTES)
        self._header = npy_header(self._head, self.place)
        self.shape, self.is_numeric = self._header.shape, self._header.dtype.kind in "biufc"

    def small_values(self) -> Any:
        """Of a member that lies within its first bytes."""
        data, dtype = self._head[self._header.offset :], self._header.dtype
        if dtype.kind not in "iuSU" or not dtype.itemsize or len(data) % dtype.itemsize or not data:
            raise DamageError(self.place, "it is not what a sparse matrix has there")
        return np.frombuffer(data, dtype)

    def array(self) -> StoredArray:
        return replace(flat_array(".npz", self._file, *self._header), place=self.place, open=self._open)

    def _open(self, folding: Folding) -> Reader:
        header, info = self._header, self._store.members[self._key]
        if header.offset + header.nbytes != info.file_size:
            raise DamageError(self.place, f"it has {info.file_size} bytes, which do not fit its shape {header.shape}")
        if info.compress_type:
            spool = Spool(self._file, _unpacked(self._file, self._key, self._tally))
            return flat_array(".npz, unpacked into a temporary file", spool, *header, "temporary file").open(folding)
        start = self._store.data_offset(self._key, self._tally)
        return flat_array(".npz", self._file, *header._replace(offset=start + header.offset)).open(folding)


class Archive(Node):
    """SciPy's compressed rows and columns get the attributes that anndata gives them."""

    def __init__(self, file: LocalFile, store: ZipStore, tally: Tally) -> None:
        self._file, self._store, self._tally = file, store, tally
        self.place, self.attributes = file.path, {}
        if {"format", "shape", "data"} <= set(self.names()):
            [kind], shape = (_Member(file, store, f"{name}.npy", tally).small_values() for name in ("format", "shape"))
            kind = kind.decode(errors="replace") if isinstance(kind, bytes) else str(kind)
            self.attributes = {"encoding-type": f"{kind}_matrix", "shape": shape}
            if kind not in ("csr", "csc"):
                self.shape, self.is_numeric = tuple(shape.tolist()), True

    def names(self) -> list[str]:
        return [key.removesuffix(".npy") for key in self._store.members if key.endswith(".npy")]

    def child(self, name: str) -> Node | None:
        key = f"{name}.npy"
        return _Member(self._file, self._store, key, self._tally) if key in self._store.members else None

    def array(self) -> StoredArray:
        """SciPy's other formats have no order that could be read in parts, so they are loaded."""
        from scipy.sparse import load_npz

        try:
            with library_reads(self._tally, self.place):
                return replace(sparse_in_memory(load_npz(self.place)), place=self.place)
        except (*_ZIP_ERRORS, ValueError, KeyError, TypeError) as error:
            raise DamageError(self.place, f"SciPy cannot load it ({error})") from error
