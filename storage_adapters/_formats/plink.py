"""PLINK 1 genotypes: a .bed file with its .bim and .fam, as people x variants. Values count the first allele."""

from __future__ import annotations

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
from .._core.long import total_of
from .._core.origin import known
from .._core.packed import PackedBlock
from .._core.reader import Reader
from .._core.scratch import Spill, marked
from .._core.selected import Selected
from .._transport.files import File
from .npy import flat_array
from .plink_tables import People, Variants, annotations_of, beside, people_in, variant_records, variants_of
from .unpacking import COPIES, unpacked_calls

_BATCH_CALLS = 2**18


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


def plink_array(file: File, head: bytes, tally: Tally, spill: Spill) -> StoredArray:
    people = people_in(beside(file, tally, ".fam", ".psam"), tally, spill)
    listed = beside(file, tally, ".bim", ".pvar")
    variants = variants_of(variant_records(listed, tally), listed, tally, spill)
    shape, by_variant = (len(people.names.values), len(variants.is_kept)), head[2:3] != b"\0"
    lines, length = shape[::-1] if by_variant else shape
    if file.size != (expected := 3 + lines * -(-length // 4)) or not lines * length:
        raise DamageError(
            file.path,
            f"it has {file.size} bytes, but {shape[0]} people and {shape[1]} variants take {expected}",
            "check that it is whole, and that its .bim and .fam belong to it",
        )
    packed = flat_array("PLINK", file, 3, (lines, -(-length // 4)), np.dtype("u1"), fortran=False)
    return fileset_array(file.path, packed.reader([0]), people, variants, "the first allele", by_variant)


def fileset_array(
    place: str, packed: Reader, people: People, variants: Variants, counted: str, by_variant: bool = True
) -> StoredArray:
    listed, shape = len(variants.is_kept), (len(people.names.values), len(variants.names.values))
    calls: Reader = _Calls(packed, shape[0] if by_variant else listed)
    notes = [f"people as rows and variants as columns; a value counts {counted}"]
    if 0 < shape[1] < listed:
        kept = marked(variants.is_kept)
        calls = Selected(calls, *((kept, None) if by_variant else (None, kept)))
        calls.layout = replace(calls.layout, numbers=(None, None))
        notes.append(f"variants left out for a negative position, or for more than two alleles: {listed - shape[1]}")
    if children := shape[0] - int(total_of(people.are_founders)):
        notes.append(f"people with a parent listed, who count like any other unless rows is 'founder': {children}")
    return StoredArray(
        place,
        shape,
        partial(oriented, calls),
        reversed=by_variant,
        coordinates={0: known(*people.names), 1: known(*variants.names)},
        annotations=annotations_of(people, variants),
        notes=tuple(notes),
        kinds=("people", "variants"),
    )
