"""Which bytes of an HDF5 file are not the values of an array."""

from __future__ import annotations

from typing import Any

import h5py

from .._core.access import Tally, library_reads
from .._transport.files import LocalFile
from .hdf5_file import open_hdf5

# Past these, comparing two files could read far more than opening one does.
_MOST_BYTES, _MOST_RANGES, _MOST_LINKS, _MOST_CHUNKS = 2**18, 200, 200, 5000


def structure_of(file: LocalFile, tally: Tally) -> tuple[list[int], list[int]] | None:
    """Offsets and sizes. None if they are too many, or if other files have a say in what this one holds."""
    with library_reads(tally, file.path), open_hdf5(file.path) as handle:
        try:
            values = None if handle.userblock_size else _values_in(handle)
        except (KeyError, RuntimeError, TypeError, ValueError):  # damage to a part that nobody has asked for
            return None
    if values is None:
        return None
    offsets, sizes, end = [], [], 0
    for offset, size in sorted([*values, (file.size, 0)]):
        if offset < end:
            return None
        if offset > end:
            offsets.append(end)
            sizes.append(offset - end)
        end = offset + size
    return (offsets, sizes) if end == file.size and sum(sizes) <= _MOST_BYTES and len(sizes) <= _MOST_RANGES else None


def _values_in(handle: Any) -> set[tuple[int, int]] | None:
    links: dict[bytes, int] = {}

    def note(name: bytes, link: Any) -> bool | None:
        links[name] = link.type
        return len(links) > _MOST_LINKS or None

    if handle.id.links.visit(note, info=True) or set(links.values()) - {h5py.h5l.TYPE_HARD, h5py.h5l.TYPE_SOFT}:
        return None
    found: set[tuple[int, int]] = set()
    for name, kind in links.items():
        item = h5py.h5o.open(handle.id, name) if kind == h5py.h5l.TYPE_HARD else None
        if not isinstance(item, h5py.h5d.DatasetID):
            continue
        properties = item.get_create_plist()
        if properties.get_layout() == h5py.h5d.VIRTUAL or properties.get_external_count():
            return None
        if properties.get_layout() == h5py.h5d.CHUNKED:
            if item.get_num_chunks() > _MOST_CHUNKS:
                return None
            item.chunk_iter(lambda chunk: found.add((chunk.byte_offset, chunk.size)))
        elif item.get_offset() is not None:
            found.add((item.get_offset(), item.get_storage_size()))
    return found
