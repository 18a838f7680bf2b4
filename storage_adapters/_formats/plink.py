"""PLINK 1 genotypes: a .bed file with its .bim and .fam, as people x variants. Values count the first allele."""

from __future__ import annotations

import itertools
import os
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._core.access import Tally
from .._core.array import StoredArray, oriented
from .._core.axis import GridAxis
from .._core.errors import DamageError
from .._core.index import Array, Rectangle, size_of
from .._core.long import Long, chained
from .._core.origin import known
from .._core.packed import PackedBlock
from .._core.reader import Reader
from .._core.scratch import Spill, collected, marked
from .._core.selected import Selected
from .._transport.files import LocalFile
from .npy import flat_array
from .unpacking import COPIES, unpacked_calls

_BATCH_CALLS, _LINES_AT_ONCE, _SHOWN_BASES = 2**18, 2**13, 12


class _Calls(Reader):
    """Each row of `packed` holds a line of calls, four to a byte."""

    def __init__(self, packed: Reader, length: int) -> None:
        self._packed, self.dtype = packed, np.dtype("f4")
        self.layout = replace(
            packed.layout,
            description="PLINK genotypes",
            columns=GridAxis([length], [length]),
            column_overhead=2.0,
            long_run=None,
            is_packed=True,
            buffer_bytes=packed.layout.buffer_bytes + 16 * max(length, _BATCH_CALLS),
        )

    def _whole_lines(self, rectangles: Sequence[Rectangle]) -> list[Rectangle]:
        return [(rows, self._packed.layout.columns.whole) for rows, _ in rectangles]

    def read(self, rectangles: Sequence[Rectangle], tally: Tally) -> Iterator[Array]:
        step = max(1, _BATCH_CALLS // (length := self.layout.columns.length))
        for (_, columns), packed in zip(
            rectangles, self._packed.read(self._whole_lines(rectangles), tally), strict=True
        ):
            if size_of(columns) == length:
                yield unpacked_calls(packed, length)
            else:
                parts = (packed[top : top + step] for top in range(0, len(packed), step))
                yield np.concatenate([unpacked_calls(part, length)[:, columns] for part in parts])

    def read_packed(self, rectangles: Sequence[Rectangle], tally: Tally) -> Iterator[Any]:
        length = self.layout.columns.length
        if any(size_of(columns) < length for _, columns in rectangles):
            return self.read(rectangles, tally)
        lines = self._packed.read(self._whole_lines(rectangles), tally)
        return (PackedBlock(codes, length, np.tile(COPIES, (len(codes), 1))) for codes in lines)

    def cost(self, rectangles: Sequence[Rectangle], tally: Tally, exact: bool) -> int:
        return self._packed.cost(self._whole_lines(rectangles), tally, exact)

    def fingerprint(self, tally: Tally) -> str:
        return self._packed.fingerprint(tally)


def plink_array(file: LocalFile, head: bytes, tally: Tally) -> StoredArray:
    people = collected(np.array([fields[1] for fields in batch]) for batch in _batches(file, ".fam", tally))
    variants, marks, is_kept = _variants(file, tally)
    shape, by_variant = (len(people), len(is_kept)), head[2:3] != b"\0"
    lines, length = shape[::-1] if by_variant else shape
    if file.size != (expected := 3 + lines * -(-length // 4)) or not lines * length:
        raise DamageError(
            file.path,
            f"it has {file.size} bytes, but {shape[0]} people and {shape[1]} variants take {expected}",
            "check that it is whole, and that its .bim and .fam belong to it",
        )
    packed = flat_array("PLINK", file, 3, (lines, -(-length // 4)), np.dtype("u1"), fortran=False)
    calls: Reader = _Calls(packed.reader([0]), length)
    notes = ["people as rows and variants as columns; a value counts the first allele"]
    if 0 < len(variants) < len(is_kept):
        calls = Selected(calls, *((marked(is_kept), None) if by_variant else (None, marked(is_kept))))
        calls.layout = replace(calls.layout, numbers=(None, None))
        notes.append(f"variants left out for their negative positions, as in PLINK: {len(is_kept) - len(variants)}")
    return StoredArray(
        file.path,
        (len(people), len(variants)),
        partial(oriented, calls),
        reversed=by_variant,
        coordinates={0: known(people), 1: known(variants, marks=marks)},
        notes=tuple(notes),
    )


def _variants(bed: LocalFile, tally: Tally) -> tuple[Long, Long, Long]:
    """The names and marks of those that are kept, and which those are. The distance in morgans may be left out."""
    names, marks, kept, spill = [], [], [], Spill()
    for batch in _batches(bed, ".bim", tally):
        records = [(fields[0], fields[1], *(fields[2:] if len(fields) == 5 else fields[3:6])) for fields in batch]
        kept.append(spill.kept(np.array([not record[2].startswith("-") for record in records], bool)))
        records = [record for record in records if not record[2].startswith("-")]
        names.append(spill.kept(np.array([record[1] for record in records], str)))
        marks.append(spill.kept(np.array([_mark(part, *rest) for part, _, *rest in records], str)))
    return chained(names), chained(marks), chained(kept)


def _mark(chromosome: str, position: str, counted: str, other: str) -> str:
    """Long alleles are known by a digest. An allele that nobody in the file has may be unknown."""
    mark = f"{counted[:_SHOWN_BASES]} at {chromosome.removeprefix('chr')}:{position}"
    if len(counted) > _SHOWN_BASES:
        mark += f", {len(counted)} bases {zlib.crc32(counted.encode()):08x}"
    if other not in ("0", "."):
        mark += f", not {other[:_SHOWN_BASES]}"
    return mark + (f" {zlib.crc32(other.encode()):08x}" if len(other) > _SHOWN_BASES else "")


def _batches(bed: LocalFile, suffix: str, tally: Tally) -> Iterator[list[list[str]]]:
    """At least one, which may be empty."""
    lines = _table(bed, suffix, tally)
    yield list(itertools.islice(lines, _LINES_AT_ONCE))
    while batch := list(itertools.islice(lines, _LINES_AT_ONCE)):
        yield batch


def _table(bed: LocalFile, suffix: str, tally: Tally) -> Iterator[list[str]]:
    path = os.path.splitext(bed.path)[0] + suffix
    if not os.path.isfile(path):
        raise FileNotFoundError(f"{bed.path} needs {path}, which does not exist; keep the three files together")
    with open(path, encoding="utf-8-sig", errors="replace") as file:
        least = None
        for number, line in enumerate(file, 1):
            if (fields := line.split()) and least is None:
                least = 5 if suffix == ".bim" and len(fields) == 5 else 6
            if 0 < len(fields) < (least or 0):
                raise DamageError(path, f"line {number} has {len(fields)} fields, not {least}")
            if fields:
                yield fields
    tally.fetched(path, 0, os.path.getsize(path))
