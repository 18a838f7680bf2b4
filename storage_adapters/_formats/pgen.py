"""PLINK 2 genotypes, through pgenlib: a .pgen file with its .pvar and .psam. Values count the alternative allele."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from .._core.access import Tally, library_reads
from .._core.array import StoredArray
from .._core.axis import GridAxis
from .._core.errors import DamageError, require
from .._core.index import Array, Rectangle, positions, size_of
from .._core.reader import Layout, Reader, digest
from .._core.scratch import Spill
from .._transport.files import LocalFile
from .plink import fileset_array
from .plink_tables import Records, beside, people_in, variant_records, variants_of

_BATCH_CALLS, _STRIP_BYTES, _VARIANTS_LOOKED_AT = 2**21, 2**15, 32
_BED_CODES = np.array([3, 2, 0, 1], "u1")  # by the last two bits of 0, 1, 2 and -9, which is a missing call
_BED_BYTES = (_BED_CODES[np.arange(256)[:, None] >> np.arange(0, 8, 2) & 3] @ [1, 4, 16, 64]).astype("u1")
_INDEX_BYTES = 24  # that one of pgenlib's readers holds for each variant


def _pgenlib() -> Any:
    return require("pgenlib", "pgen", "reading a .pgen file")


class _AsBed(Reader):
    """A row for each variant, with the bytes that a .bed file would have."""

    def __init__(self, file: LocalFile, people: int, variants: int, offsets: Array | None) -> None:
        self._file, self._people, self._offsets, self.dtype = file, people, offsets, np.dtype("u1")
        self._idle: list[Any] = []  # readers, each of which had to load the index
        width = -(-people // 4)
        rows, columns = GridAxis([variants], [max(1, _STRIP_BYTES // width)]), GridAxis([width], [width])
        self.layout = Layout(".pgen", rows, columns, file.size, buffer_bytes=4 * _BATCH_CALLS + _INDEX_BYTES * variants)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_idle": []}

    @contextmanager
    def opened(self, tally: Tally) -> Iterator[Any]:
        self._file.check()
        try:
            with library_reads(tally, self._file.path):
                try:
                    reader = self._idle.pop()
                except IndexError:
                    path, count = os.fsencode(self._file.path), self.layout.rows.length
                    reader = _pgenlib().PgenReader(path, self._people, count, allele_idx_offsets=self._offsets)
                yield reader
        except RuntimeError as error:
            remedy = "check that it is whole, and that its .pvar and .psam belong to it"
            raise DamageError(self._file.path, f"pgenlib cannot read it ({str(error).strip()})", remedy) from error
        self._idle.append(reader)
        self._file.check()

    def read(self, rectangles: Sequence[Rectangle], tally: Tally) -> Iterator[Array]:
        for rows, _ in rectangles:
            lines, step = positions(rows).astype("u4"), max(1, _BATCH_CALLS // self._people)
            with self.opened(tally) as reader:
                parts = [self._packed(reader, lines[top : top + step]) for top in range(0, len(lines), step)]
            yield np.concatenate(parts)

    def _packed(self, reader: Any, lines: Array) -> Array:
        calls = np.zeros((len(lines), 4 * self.layout.columns.length), "i1")
        reader.read_list(lines, calls)
        fours = calls.view("<u4") & 0x03030303
        return _BED_BYTES.take((fours * 0x01041040) >> 24)  # the product gathers the four in its top byte

    def cost(self, rectangles: Sequence[Rectangle], tally: Tally, exact: bool) -> int:
        return min(self._file.size, sum(size_of(rows) for rows, _ in rectangles) * self.layout.columns.length)

    def fingerprint(self, tally: Tally) -> str:
        return digest(self._file.identity)


def pgen_array(file: LocalFile, tally: Tally, spill: Spill) -> StoredArray:
    _pgenlib()
    people, listed = (
        people_in(beside(file, tally, ".psam", ".fam"), tally, spill),
        beside(file, tally, ".pvar", ".pvar.zst", ".bim"),
    )
    records = (
        _compressed_records(listed.path, tally) if listed.path.endswith(".zst") else variant_records(listed, tally)
    )
    further: list[tuple[int, int]] = []
    variants = variants_of(_noting_further_alleles(records, further), listed, tally, spill)
    count, offsets = len(variants.is_kept), None
    if not len(people.names.values) * count:
        raise DamageError(file.path, f"its fileset lists {len(people.names.values)} people and {count} variants")
    if further:
        alleles = np.r_[0, np.full(count, 2)]
        alleles[[number + 1 for number, _ in further]] += [more for _, more in further]
        offsets = alleles.cumsum().astype(np.uintp)
    packed = _AsBed(file, len(people.names.values), count, offsets)
    with packed.opened(tally) as reader:
        _warn_of_dosages(reader, np.setdiff1d(_some_of(count), [number for number, _ in further]), file.path)
    return fileset_array(file.path, packed, people, variants, "the alternative allele")


def _some_of(count: int) -> Array:
    return np.linspace(0, count - 1, _VARIANTS_LOOKED_AT).astype(int)


def _noting_further_alleles(records: Records, further: list[tuple[int, int]]) -> Records:
    for number, record in enumerate(records):
        if more := record[3].count(","):
            further.append((number, more))
        yield record


def _compressed_records(path: str, tally: Tally) -> Records:
    try:
        with library_reads(tally, path):
            listed = _pgenlib().PvarReader(os.fsencode(path))
    except RuntimeError as error:
        raise DamageError(path, f"pgenlib cannot read it ({str(error).strip()})") from error
    for k in range(listed.get_variant_ct()):
        alleles = [listed.get_allele_code(k, own).decode() for own in range(listed.get_allele_ct(k))]
        chromosome, name = listed.get_variant_chrom(k).decode(), listed.get_variant_id(k).decode(errors="replace")
        yield chromosome, name, str(listed.get_variant_pos(k)), ",".join(alleles[1:]), alleles[0]


def _warn_of_dosages(reader: Any, variants: Array, place: str) -> None:
    dosages = np.empty(reader.get_raw_sample_ct(), "f4")
    for number in variants.tolist():
        reader.read_dosages(number, dosages)
        if (dosages % 1).any():
            warnings.warn(
                f"{place} holds dosages, but only its hard calls are read, and an uncertain one counts as missing; "
                "to settle those, run: plink2 --pfile NAME --hard-call-threshold 0.49 --make-pgen erase-dosage",
                stacklevel=2,
            )
            return
