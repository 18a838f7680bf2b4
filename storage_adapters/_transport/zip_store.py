"""A Zarr hierarchy in a zip file."""

from __future__ import annotations

import zlib
from collections.abc import Iterable, Sequence
from typing import Any

from .._core.access import Tally, library_reads
from .._core.errors import DamageError
from .._core.reader import digest
from .files import LocalFile
from .stores import ByteRange, Payloads, Store


class ZipStore(Store):
    """Stored members are read in place, so a range costs only itself; deflated ones are inflated whole."""

    def __init__(self, file: LocalFile, tally: Tally) -> None:
        import zipfile

        self.name, self._file = file.path, file
        try:
            with library_reads(tally, file.path), zipfile.ZipFile(file.path) as archive:
                self.members = {info.filename: info for info in archive.infolist() if info.filename[-1:] != "/"}
        except (zipfile.BadZipFile, NotImplementedError, UnicodeError) as error:
            raise DamageError(file.path, f"the zip is cut short or corrupt ({error})") from error
        if any(info.header_offset < 0 for info in self.members.values()):
            raise DamageError(file.path, "the zip is cut short or corrupt (a member lies before its start)")
        self._data_offsets: dict[str, int] = {}

    def fetch(self, requests: Iterable[ByteRange], tally: Tally, typical: int = 0) -> Payloads:

        for request in requests:
            info = self.members.get(request.key)
            if info is None:
                yield None
                continue
            start, size = self.span(request, info.file_size)
            if request.size is not None:
                yield self._file.read(self.data_offset(request.key, tally) + start, size, tally)
            else:
                yield memoryview(self._whole(request.key, tally))

    def serves_ranges(self, prefix: str) -> bool:
        chunks = (info for key, info in self.members.items() if key.startswith(prefix) and not key.endswith(".json"))
        return not any(info.compress_type for info in chunks)

    def data_offset(self, key: str, tally: Tally) -> int:
        if key not in self._data_offsets:
            at = self.members[key].header_offset
            lengths = self._file.read(at + 26, 4, tally).view("<u2")  # of the name and the extra field
            self._data_offsets[key] = at + 30 + int(lengths[0]) + int(lengths[1])
        return self._data_offsets[key]

    def _whole(self, key: str, tally: Tally) -> Any:
        info = self.members[key]
        if info.compress_type not in (0, 8) or info.flag_bits & 1 or info.file_size > 2**31:
            raise ValueError(f"{self.place(key)} is encrypted, too large, or packed by an unusual method; unzip it")
        data: Any = self._file.read(self.data_offset(key, tally), info.compress_size, tally)
        try:
            data = zlib.decompressobj(-15).decompress(data, info.file_size + 1) if info.compress_type else data
        except zlib.error as error:
            raise DamageError(self.place(key), f"the zip member is corrupt ({error})") from error
        if zlib.crc32(data) != info.CRC:
            raise DamageError(self.place(key), "the zip member fails its checksum")
        return data

    def sizes(self, keys: Sequence[str], tally: Tally) -> list[int]:
        return [self.members[key].compress_size + 4 if key in self.members else 0 for key in keys]

    def children(self, prefix: str) -> list[str]:
        below = (key[len(prefix) :] for key in self.members if key.startswith(prefix))
        return sorted({key.partition("/")[0] for key in below if "/" in key})

    def fingerprint(self, prefix: str) -> str:
        return digest(self._file.stamp)
