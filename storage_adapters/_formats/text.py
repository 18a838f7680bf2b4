"""Tables as text. They are parsed once, a batch of rows at a time, into a temporary flat file."""

from __future__ import annotations

import codecs
import gzip
import io
import itertools
import re
import unicodedata
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from operator import itemgetter
from typing import Any

import numpy as np

from .._core.access import Tally
from .._core.array import StoredArray
from .._core.errors import DamageError
from .._core.index import Array
from .._core.origin import known
from .._transport.files import LocalFile
from .._transport.spool import Spool
from .npy import flat_array
from .text_table import GAPS, TRUTHS, Row, Table, TextOptions, is_number, rows_of, table_in

GZIP = b"\x1f\x8b"
_SAMPLE_LINES, _SAMPLE_CHARACTERS, _FEWEST_LINES = 200, 2**18, 12
_BATCH_CELLS, _LONGEST_LINE, _LONGEST_NAME = 2**16, 2**26, 200
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def encoding_of(head: bytes) -> str | None:
    """None if these first bytes are not text."""
    zeros = [head[start::2].count(0) > 0.4 * len(head) for start in (0, 1)]
    unmarked = "utf-16-be" if zeros[0] else "utf-16-le" if zeros[1] else "utf-8-sig"
    encoding = next((name for mark, name in _MARKS if head.startswith(mark)), unmarked)
    text = head.decode(encoding, "ignore")
    return encoding if text and not re.search("[\0-\x08\x0e-\x19\x1c-\x1f]", text) else None


@contextmanager
def _lines(file: LocalFile, encoding: str | None, tally: Tally) -> Iterator[Iterator[str]]:
    with open(file.path, "rb") as raw:
        stream: Any = gzip.GzipFile(fileobj=raw) if raw.peek(2).startswith(GZIP) else raw
        try:
            if not (encoding := encoding or encoding_of(stream.peek(512)[:512])):
                raise ValueError(f"{file.path} is compressed with gzip, and is not text; unpack it with gunzip")
            with io.TextIOWrapper(stream, encoding, "surrogateescape") as text:
                yield _bounded(text, file.path)
        except (EOFError, zlib.error, gzip.BadGzipFile, UnicodeError) as error:
            raise DamageError(file.path, f"it is cut short or corrupt ({error})") from error
    tally.fetched(file.path, 0, file.size)


def _bounded(text: io.TextIOWrapper, place: str) -> Iterator[str]:
    while line := text.readline(_LONGEST_LINE):
        if len(line) == _LONGEST_LINE:
            raise ValueError(f"{place} has a line of over {_LONGEST_LINE} characters; store it in another format")
        yield line.lstrip("\ufeff").rstrip("\x1a")


def text_array(file: LocalFile, options: TextOptions, tally: Tally) -> StoredArray:
    names: list[str] = []
    with _lines(file, options.encoding, tally) as lines:
        sample = _first_lines(lines)
        table = table_in(sample, file.path, options)
        rows = rows_of(itertools.chain(sample, lines), table.separator, file.path)
        spool = Spool(file, _batches((row for row in rows if row[0] >= table.first_line), table, names, file.path))
    shape = spool.size // (8 * len(table.numbers)), len(table.numbers)
    if len(names) > 2 and names[-1].lower() in ("total", "totals", "sum", "grand total", "mean", "average"):
        raise ValueError(f"{file.path} ends with a row called {names[-1]!r}, which is not data; remove or rename it")
    if table.texts[1:]:
        left_out = [table.titles[k] if table.titles else k + 1 for k in table.texts[1:]]
        warnings.warn(f"{file.path}: these columns hold text or names, and are left out: {left_out}", stacklevel=2)
    labels = {0: names, 1: [table.titles[k] for k in table.numbers] if table.titles else []}
    coordinates = {axis: known(_decoded(texts, file.path)) for axis, texts in labels.items() if texts}
    array = flat_array("text, parsed into a temporary file", spool, 0, shape, np.dtype("f8"), False, "temporary file")
    return replace(array, place=file.path, coordinates=coordinates)


def _first_lines(lines: Iterator[str]) -> list[str]:
    sample: list[str] = []
    size = filled = 0
    for line in lines:
        sample.append("\n" if not sample and re.fullmatch(r'"?sep=."?\s*', line) else line)  # Excel's own hint
        size, filled = size + len(line), filled + bool(line.strip())
        if filled >= _SAMPLE_LINES or (size > _SAMPLE_CHARACTERS and filled >= _FEWEST_LINES):
            break
    return sample


def _batches(rows: Iterator[Row], table: Table, names: list[str], place: str) -> Iterator[Array]:
    """The rows' names are added to `names`."""
    first, last = table.numbers[0], table.numbers[-1]
    pick = itemgetter(slice(first, last + 1)) if last - first < len(table.numbers) else itemgetter(*table.numbers)
    while batch := list(itertools.islice(rows, max(1, _BATCH_CELLS // table.width))):
        for line, cells in batch:
            if len(cells) < table.width or any(map(str.strip, cells[table.width :])):
                raise ValueError(
                    f"{place}, line {line} has {len(cells)} cells, but the table has {table.width}; "
                    "mend or remove that line, and check that the file is whole"
                )
        if table.texts:
            names += [cells[table.texts[0]].strip()[:_LONGEST_NAME] for _, cells in batch]
        values = _plain_numbers([cell for _, cells in batch for cell in pick(cells)], table.decimal)
        if values is None:
            values = np.array([_value(row, k, table, place) for row in batch for k in table.numbers])
        yield values


def _plain_numbers(cells: list[str], decimal: str) -> Array | None:
    """The quick way, if every cell is a number or empty."""
    joined = "\0".join(cells)
    if "_" in joined or ("." if decimal == "," else ",") in joined:
        return None
    texts = joined.replace(",", ".").split("\0") if decimal == "," else cells
    with suppress(ValueError):
        return np.array([text or "nan" for text in texts], "f8") if len(texts) == len(cells) else None
    return None


def _value(row: Row, column: int, table: Table, place: str) -> float:
    cell = row[1][column].strip()
    plain = cell.lower().replace("−", "-")
    if plain in GAPS or plain in TRUTHS:
        return TRUTHS.get(plain, np.nan)
    if is_number(plain) and ("." if table.decimal == "," else ",") not in plain:
        return float(plain.replace(",", ".").replace("d", "e"))
    title = repr(table.titles[column]) if table.titles else column + 1
    raise ValueError(
        f"{place}, line {row[0]}, column {title}: {cell[:40]!r} is not a plain number with the decimal mark "
        f"{table.decimal!r}; correct it, or leave it empty if it is missing"
    )


def _decoded(texts: list[str], place: str) -> Array:
    """Accents may be typed in two ways, which must not keep names from matching."""
    if undecoded := [number for number, text in enumerate(texts) if re.search("[\udc80-\udcff]", text)]:
        remedy = "name another encoding (--encoding) if need be"
        warnings.warn(f"{place} is not UTF-8, so its names are read as Windows-1252; {remedy}", stacklevel=2)
    for number in undecoded:
        texts[number] = texts[number].encode(errors="surrogateescape").decode("cp1252", "replace")
    return np.array([unicodedata.normalize("NFC", text) for text in texts])
