"""PLINK 1 genotypes: a .bed file with its .bim and .fam, as people x variants. Values count the first allele."""

from __future__ import annotations

import itertools
import os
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
from .._core.scratch import Spill, collected
from .._transport.files import LocalFile
from .npy import flat_array
from .unpacking import COPIES, unpacked_calls

_BATCH_CALLS, _LINES_AT_ONCE = 2**18, 2**13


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
    variants, marks = _variants(file, tally)
    shape, by_variant = (len(people), len(variants)), head[2:3] != b"\0"
    lines, length = shape[::-1] if by_variant else shape
    if file.size != (expected := 3 + lines * -(-length // 4)) or not lines * length:
        raise DamageError(
            file.path,
            f"it has {file.size} bytes, but {shape[0]} people and {shape[1]} variants take {expected}",
            "check that it is whole, and that its .bim and .fam belong to it",
        )
    packed = flat_array("PLINK", file, 3, (lines, -(-length // 4)), np.dtype("u1"), fortran=False)
    coordinates = {0: known(people), 1: known(variants, marks=marks)}
    return StoredArray(
        file.path,
        shape,
        partial(oriented, _Calls(packed.reader([0]), length)),
        reversed=by_variant,
        coordinates=coordinates,
    )


def _variants(bed: LocalFile, tally: Tally) -> tuple[Long, Long]:
    """Their names, and which allele is counted where."""
    names, marks, spill = [], [], Spill()
    for batch in _batches(bed, ".bim", tally):
        names.append(spill.kept(np.array([fields[1] for fields in batch])))
        own = [f"{allele[:12]} at {part.removeprefix('chr')}:{place}" for part, _, _, place, allele, *_ in batch]
        marks.append(spill.kept(np.array(own)))
    return chained(names), chained(marks)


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
        for number, line in enumerate(file, 1):
            if 0 < len(fields := line.split()) < 6:
                raise DamageError(path, f"line {number} has {len(fields)} fields, not 6")
            if fields:
                yield fields
    tally.fetched(path, 0, os.path.getsize(path))
