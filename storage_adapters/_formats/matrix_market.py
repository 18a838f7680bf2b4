"""Matrix Market files, through SciPy. A long list of entries is sorted into a temporary file; others are loaded."""

from __future__ import annotations

import glob
import io
import itertools
import os
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._core.access import Tally
from .._core.array import Folding, StoredArray, oriented
from .._core.errors import DamageError
from .._core.index import Array
from .._core.reader import Reader, Transposed
from .._core.scratch import FileArray, ScratchFile
from .._transport.files import LocalFile
from .._transport.spool import Spool
from .detect import decompressed
from .memory import memory_array
from .npy import flat_array
from .sparse import StoredRows, sparse_in_memory

_BATCH_BYTES, _BAND_ENTRIES, _MOST_LOADED = 2**21, 2**18, 2**19


class _Head(NamedTuple):
    banner: bytes
    shape: tuple[int, int]
    entries: int


class _Run(NamedTuple):
    """Entries in the order of their lines, from `first` to `last`."""

    first: int
    last: int
    lines: FileArray
    indices: FileArray
    values: FileArray


def matrix_market_array(file: LocalFile, tally: Tally) -> StoredArray:
    with decompressed(file) as stream:
        head = _head_of(stream)
    tally.fetched(file.path, 0, file.size)
    if head and head.entries > _MOST_LOADED:
        array, how = StoredArray(file.path, head.shape, partial(_sorted, file)), "sorted into a temporary file"
    else:
        with decompressed(file) as stream:
            matrix, how = _parsed(stream, file.path), "loaded whole"
        array = memory_array(matrix) if isinstance(matrix, np.ndarray) else sparse_in_memory(matrix.tocsr())
    array = replace(array, place=file.path, notes=(f"Matrix Market, {how}, with its rows and columns as stored",))
    if glob.glob(os.path.join(glob.escape(os.path.dirname(file.path)), "*barcodes.tsv*")):
        note = "Cell Ranger stores genes as rows; for cells as rows, and their names, give the folder"
        array = replace(array, notes=(*array.notes, note), kinds=("genes", "cells"))
    return array


def _parsed(stream: Any, place: str) -> Any:
    from scipy.io import mmread

    try:
        return mmread(stream)
    except (ValueError, RuntimeError, OverflowError) as error:
        raise DamageError(place, f"this Matrix Market file is cut short or corrupt ({error})") from error


def _head_of(stream: Any) -> _Head | None:
    """None unless it lists each of its entries. The stream is left at the first."""
    banner = stream.readline()
    sizes: list[bytes] = next(
        (line.split() for line in stream if line.strip() and not line.lstrip().startswith(b"%")), []
    )
    words = banner.lower().split()
    if words[2:3] + words[4:] != [b"coordinate", b"general"] or len(sizes) != 3 or not all(map(bytes.isdigit, sizes)):
        return None
    return _Head(banner, (int(sizes[0]), int(sizes[1])), int(sizes[2]))


def _batches(stream: Any, head: _Head, place: str) -> Iterator[Any]:
    """Each is parsed as a file of its own."""
    count = 0
    while text := stream.read(_BATCH_BYTES) + stream.readline():
        if not (lines := [line for line in text.splitlines() if line.strip()]):
            continue
        count += len(lines)
        yield _parsed(io.BytesIO(b"%b%d %d %d\n%b\n" % (head.banner, *head.shape, len(lines), text)), place)
    if count != head.entries:
        raise DamageError(place, f"this Matrix Market file promises {head.entries} entries, but has {count}")


def _sorted(file: LocalFile, folding: Folding) -> Reader:
    """As compressed rows of the matrix that is wanted."""
    side = folding.sides[0][0] if folding.sides[0] else 0
    scratch, runs, counts = ScratchFile(), [], np.zeros(folding.shape[side] + 1, np.int64)

    def kept(values: Array) -> FileArray:
        return FileArray(scratch, values.shape, values.dtype, scratch.append(values))

    with decompressed(file) as stream:
        head = _head_of(stream)
        assert head is not None
        for batch in _batches(stream, head, file.path):
            order = np.argsort(batch.coords[side], kind="stable")
            lines, indices, values = (own[order] for own in (batch.coords[side], batch.coords[1 - side], batch.data))
            counts[lines[0] + 1 : lines[-1] + 2] += np.bincount(lines - lines[0])
            runs.append(_Run(int(lines[0]), int(lines[-1]), kept(lines), kept(indices), kept(values)))
    pointers, vectors = counts.cumsum(), []
    for name in ("values", "indices"):
        spool, dtype = Spool(file, _merged(runs, pointers, name)), getattr(runs[0], name).dtype
        vectors.append(flat_array("a temporary file", spool, 0, (head.entries,), dtype, False, "temporary file"))
    rows = StoredRows(file.path, folding.shape[1 - side], pointers, (vectors[0].reader([0]), vectors[1].reader([0])))
    return oriented(Transposed(rows) if side else rows, folding)


def _merged(runs: list[_Run], pointers: Array, name: str) -> Iterator[Array]:
    """One of the vectors of all runs, in the order of the lines."""
    stops = np.unique(np.r_[pointers.searchsorted(np.arange(0, pointers[-1], _BAND_ENTRIES)), len(pointers) - 1])
    cuts = [run.lines[:].searchsorted(stops[(stops > run.first) & (stops <= run.last)]) for run in runs]
    for number, (top, stop) in enumerate(itertools.pairwise(stops)):
        parts = []
        for run, own in zip(runs, cuts, strict=True):
            if run.first < stop and run.last >= top:
                place = number + 1 - stops.searchsorted(run.first, "right")
                span = slice(own[place - 1] if place else 0, own[place] if place < len(own) else len(run.lines))
                parts.append((run.lines[span], getattr(run, name)[span]))
        if parts:
            lines, values = map(np.concatenate, zip(*parts, strict=True))
            yield values[np.argsort(lines, kind="stable")]
