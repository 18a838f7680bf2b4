"""The lists of people and of variants beside PLINK's calls: .fam and .bim, or .psam and .pvar."""

from __future__ import annotations

import io
import itertools
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from .._core.access import Tally
from .._core.coordinate import Coordinate
from .._core.errors import DamageError
from .._core.index import Array
from .._core.long import Long, bands_along, by_rows, chained
from .._core.origin import Annotation, known
from .._core.scratch import Spill, collected
from .._core.variants import BY_FAMILY, plain_chromosome, position_in, variant_mark
from .._transport.files import File

_LINES_AT_ONCE = 2**13

Records = Iterable[Sequence[str]]


class People(NamedTuple):
    """`names` are IIDs, marked with their FIDs, which are empty if the file has none."""

    names: Coordinate
    are_founders: Long


class Variants(NamedTuple):
    """`is_kept` goes with all that the file lists, and the others with those that are kept."""

    names: Coordinate
    chromosomes: Coordinate
    is_kept: Long


def beside(file: File, tally: Tally, *suffixes: str) -> File:
    """The first of these that the fileset has."""
    for suffix in suffixes:
        if found := file.with_suffix(suffix, tally):
            return found
    needed = os.path.splitext(file.path)[0] + suffixes[0]
    raise FileNotFoundError(f"{file.path} needs {needed}, which does not exist; keep the three files together")


def people_in(file: File, tally: Tally, spill: Spill) -> People:
    titles, lines = _titled(file, tally, ("FID", "IID"))
    titles = titles or ["FID", "IID", "PAT", "MAT"]
    places = [titles.index(title) if title in titles else None for title in ("FID", "IID", "PAT", "MAT")]
    if places[1] is None:
        raise DamageError(file.path, "it has no column IID")
    families, names, *parents = _columns((["" if k is None else own[k] for k in places] for own in lines), 4, spill)
    return People(Coordinate(names, dict(BY_FAMILY), families), by_rows(_are_founders, *parents))


def _are_founders(fathers: Array, mothers: Array) -> Array:
    return np.asarray(np.isin(fathers, ("", "0")) & np.isin(mothers, ("", "0")))


def autosomes_in(file: File, tally: Tally) -> dict[str, int]:
    """Their count, if a .pvar file states it."""
    if not file.path.endswith(".pvar"):
        return {}
    with _text(file, tally) as lines:
        head = "".join(itertools.takewhile(lambda line: line.startswith("##"), lines))
    found = re.search(r"##chrSet=.*autosomePairCt=(\d+)", head)
    return {"autosomes": int(found[1])} if found else {}


def variant_records(file: File, tally: Tally) -> Records:
    """The chromosome, name, position, counted allele and other allele of each."""
    titles, lines = _titled(file, tally, ("CHROM",))
    if not titles:  # the distance in morgans may be left out
        return ((*fields[:2], *(fields[2:] if len(fields) == 5 else fields[3:6])) for fields in lines)
    wanted = ("CHROM", "ID", "POS", "ALT", "REF")
    for title in [title for title in wanted if title not in titles][:1]:
        raise DamageError(file.path, f"it has no column {title}")
    return map(itemgetter(*map(titles.index, wanted)), lines)


def variants_of(records: Records, file: File, tally: Tally, spill: Spill) -> Variants:
    """Those at negative positions are left out, and so are those with more than two alleles."""
    is_kept = []

    def kept() -> Iterator[tuple[str, str, str]]:
        for batch in _batches(records):
            marks = [not position.startswith("-") and "," not in counted for _, _, position, counted, _ in batch]
            is_kept.append(spill.kept(np.array(marks, bool)))
            for chromosome, name, *rest in itertools.compress(batch, marks):
                yield name, variant_mark(chromosome := plain_chromosome(chromosome), *rest), chromosome

    names, marks, chromosomes = _columns(kept(), 3, spill)
    return Variants(Coordinate(names, {}, marks), Coordinate(chromosomes, autosomes_in(file, tally)), chained(is_kept))


def annotations_of(people: People, variants: Variants) -> tuple[Annotation, ...]:
    return (
        Annotation("FID", (0,), known(people.names.marks)),
        Annotation("founder", (0,), known(people.are_founders)),
        Annotation("chromosome", (1,), known(*variants.chromosomes)),
        Annotation("position", (1,), partial(_positions, variants.names.marks)),
    )


def _positions(marks: Any, tally: Tally) -> Coordinate:
    bands = (marks[band].tolist() for band in bands_along(marks))
    return Coordinate(collected(np.array([position_in(mark) for mark in band]) for band in bands), {})


def _columns(records: Records, count: int, spill: Spill) -> list[Long]:
    parts: list[list[Long]] = [[] for _ in range(count)]
    for batch in _batches(records):
        for number, own in enumerate(parts):
            own.append(spill.kept(np.array([record[number] for record in batch], str)))
    return [chained(own) for own in parts]


def _batches(records: Records) -> Iterator[list[Sequence[str]]]:
    """At least one, which may be empty."""
    rest = iter(records)
    yield list(itertools.islice(rest, _LINES_AT_ONCE))
    while batch := list(itertools.islice(rest, _LINES_AT_ONCE)):
        yield batch


def _titled(file: File, tally: Tally, first_titles: tuple[str, ...]) -> tuple[list[str], Iterator[list[str]]]:
    """The titles, if it has any, and the fields of the lines below them."""
    lines, titles = _numbered_lines(file, tally), []
    for number, fields in lines:
        if fields[0].startswith("#") and fields[0][1:] in first_titles:
            titles = [fields[0][1:], *fields[1:]]
        elif titles or not fields[0].startswith("#") or file.path.endswith((".bim", ".fam")):
            least = len(titles) or (5 if first_titles == ("CHROM",) and len(fields) == 5 else 6)
            return titles, _checked(itertools.chain([(number, fields)], lines), least, file.path)
    return titles, iter(())


@contextmanager
def _text(file: File, tally: Tally) -> Iterator[Iterable[str]]:
    with file.streamed(tally) as stream:
        text = io.TextIOWrapper(stream, "utf-8-sig", "replace")
        yield text
        text.detach()


def _numbered_lines(file: File, tally: Tally) -> Iterator[tuple[int, list[str]]]:
    with _text(file, tally) as lines:
        yield from filter(itemgetter(1), enumerate(map(str.split, lines), 1))


def _checked(lines: Iterable[tuple[int, list[str]]], least: int, path: str) -> Iterator[list[str]]:
    for number, fields in lines:
        if len(fields) < least:
            raise DamageError(path, f"line {number} has {len(fields)} fields, not {least}")
        yield fields
