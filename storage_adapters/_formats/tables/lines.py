"""From the bytes of a text file to its numbered lines."""

from __future__ import annotations

import io
import itertools
import re
from collections.abc import Iterator
from contextlib import contextmanager

from ..._core.access import Tally
from ..._core.errors import DamageError
from ..._transport.files import LocalFile
from ..detect import HEAD_BYTES, decompressed, encoding_of

_LONGEST_LINE = 2**26
_GEO_BEGIN, _GEO_END = "!series_matrix_table_begin", "!series_matrix_table_end"

Line = tuple[int, str]  # its number, and its text without the ending


@contextmanager
def lines_of(file: LocalFile, encoding: str | None, tally: Tally, notes: list[str]) -> Iterator[Iterator[Line]]:
    with decompressed(file) as stream:
        encoding = encoding or encoding_of(stream.read(HEAD_BYTES))
        stream.seek(0)
        try:
            with io.TextIOWrapper(stream, encoding, "surrogateescape") as text:
                yield _of_the_table(_numbered(text, file.path), file.path, notes)
        except UnicodeError as error:
            raise DamageError(file.path, f"it is cut short or corrupt ({error})") from error
    tally.fetched(file.path, 0, file.size)


def _numbered(text: io.TextIOWrapper, place: str) -> Iterator[Line]:
    for number, line in enumerate(iter(lambda: text.readline(_LONGEST_LINE), ""), 1):
        if len(line) == _LONGEST_LINE:
            raise ValueError(f"{place} has a line of over {_LONGEST_LINE} characters; store it in another format")
        yield number, line.lstrip("\ufeff").rstrip("\x1a\n")


def _of_the_table(lines: Iterator[Line], place: str, notes: list[str]) -> Iterator[Line]:
    first = next(lines, (1, ""))
    if re.fullmatch(r'"?sep=."?\s*', first[1]):  # Excel's own hint
        return lines
    if first[1].startswith("!Series_"):
        notes.append("a GEO series matrix, without its lines of metadata")
        return _of_geo_series(lines, place)
    return itertools.chain([first], lines)


def _of_geo_series(lines: Iterator[Line], place: str) -> Iterator[Line]:
    if not any(text.startswith(_GEO_BEGIN) for _, text in lines):
        raise ValueError(f"{place} is a GEO file with no table of values; use the series' supplementary files")
    for line in lines:
        if line[1].startswith(_GEO_END):
            return
        yield line
    raise DamageError(place, f"this GEO series matrix is cut short, since it lacks {_GEO_END}")
