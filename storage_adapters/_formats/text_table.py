"""Works out, from its first lines, how a table was written as text."""

from __future__ import annotations

import codecs
import csv
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

GAPS = frozenset(["", "na", "n/a", "#n/a", "nan", "-nan", "null", "none", "<na>", "."])
TRUTHS = {"true": 1.0, "false": 0.0}
_SEPARATORS = ("\t", ";", "|", ",", " ")  # a comma may be a decimal mark, and a space part of a name
_NUMBER = re.compile(r"[-+−]?((\d+[.,]?\d*|[.,]\d+)([ed][-+]?\d+)?|inf(inity)?)", re.I)
_DECORATED = re.compile(r"[-+−(]?[$€£¥]?\s*[-+−]?\d[\d.,'’\s]*\s*[%€)-]?")
_GROUPED = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}")
_NAME_TITLES = re.compile(
    r"|unnamed: \d[.\d]*|index|(row[ ._]?)?names?|sample|cell|gene|barcode|row"
    r"|(\w+[ ._])?id|\w*(?-i:[a-z]I[Dd])|[fi]id",
    re.I,
)

Row = tuple[int, list[str]]  # the number of its line, and its cells


@dataclass(frozen=True)
class TextOptions:
    header: bool | None = None
    decimal: str | None = None
    encoding: str | None = None

    def checked(self) -> TextOptions:
        if self.header not in (None, True, False) or self.decimal not in (None, ".", ","):
            raise ValueError(
                f"header must be True or False, and decimal '.' or ',', got {self.header!r} and {self.decimal!r}"
            )
        try:
            "".encode(self.encoding or "utf-8")
            codecs.lookup(self.encoding or "utf-8")
        except (LookupError, TypeError):
            raise ValueError(f"encoding must be the name of one, such as 'cp1252', got {self.encoding!r}") from None
        return self


class Table(NamedTuple):
    """The rows start at `first_line`. `numbers` and `texts` are positions in them; the first text names the row."""

    separator: str
    decimal: str
    first_line: int
    width: int
    numbers: list[int]
    texts: list[int]
    titles: list[str] | None


def rows_of(lines: Iterable[str], separator: str, place: str) -> Iterator[Row]:
    """All but the empty ones."""
    if separator == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    try:
        for cells in reader:
            if any(map(str.strip, cells)):
                yield reader.line_num, cells
    except csv.Error as error:
        raise ValueError(f"{place}, line {reader.line_num}: {error}; check its quotation marks") from None


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell.strip())) or cell.strip().lower() in TRUTHS


def _is_word(cell: str) -> bool:
    return not (is_number(cell) or cell.strip().lower() in GAPS or _DECORATED.fullmatch(cell.strip()))


def table_in(lines: Sequence[str], place: str, options: TextOptions) -> Table:
    separator, rows, width = _split(lines, place)
    body = [cells for _, cells in rows if _holds_values(cells) and len(cells) >= width]
    texts = [k for k in range(width) if 2 * sum(_is_word(cells[k]) for cells in body) > len(body)]
    start = _first_data_row(rows, width, texts, place)
    above = [cells for _, cells in rows[: max(0, start - 1)] if not cells[0].startswith("#")]
    above += [_uncommented(rows[start - 1][1], width)] if start else []
    above = [cells for cells in above if len(cells) >= max(1, width - 1) and 2 * sum(map(bool, cells)) >= width - 1]
    above = [
        cells for cells in above if width == 1 or sum(map(bool, cells)) > 1 or not cells[0] or len(cells) < width == 2
    ]
    if width > 2 and len(above) > 1 and all(above[-2][1:]) and len(above[-2]) >= len(above[-1]):
        above.pop()  # units, below the titles
    if options.header is False:
        above = []
    elif not above and (options.header or _is_header_of_numbers(rows[start:], texts, place)):
        above, start = [rows[start][1]], start + 1
    if start == len(rows):
        raise ValueError(f"{place} has a header but no rows; check that it is whole")
    titles = [cell.strip() for cell in [""] * (width - len(above[-1])) + above[-1][:width]] if above else None
    if titles:
        leading = itertools.takewhile(lambda k: k in texts or _NAME_TITLES.fullmatch(titles[k]), range(width - 1))
        texts = sorted({*texts, *leading})
    body = [cells for _, cells in rows[start:] if len(cells) >= width]
    while width > 1 and not (titles and titles[width - 1]) and not any(cells[width - 1].strip() for cells in body):
        width -= 1  # a separator at the end of each line
    numbers = [k for k in range(width) if k not in texts]
    if not numbers:
        raise ValueError(f"{place} has no column of numbers; check that it is the right file")
    cells = [(line, row[k].strip()) for line, row in rows[start:] for k in numbers if k < len(row)]
    decimal = options.decimal or _decimal_mark(cells, separator, place)
    return Table(separator, decimal, rows[start - 1][0] + 1 if start else 1, width, numbers, texts, titles)


def _oddness(cell: str) -> int:
    """A row may have a name, but what is nearly a number has probably been cut in the wrong place."""
    return 1 if _is_word(cell) else 0 if is_number(cell) or cell.strip().lower() in GAPS else 2


def _holds_values(cells: list[str]) -> bool:
    return any(map(is_number, cells))


def _split(lines: Sequence[str], place: str) -> tuple[str, list[Row], int]:
    """The separator that leaves the fewest cells that are not numbers; the rows; and their usual width."""
    found = []
    for separator in _SEPARATORS:
        rows = list(rows_of(lines, separator, place))
        numeric = [cells for _, cells in rows[-20:] if _holds_values(cells)]
        if numeric and 2 * len(numeric) >= min(len(rows), 20) - 4:
            width = Counter(map(len, reversed(numeric))).most_common(1)[0][0]
            words = round(sum(_oddness(cell) for cells in numeric for cell in cells[:1000]) / len(numeric))
            found.append(((width == 1, max(words, 1)), separator, rows, width))
    if not found:
        raise ValueError(f"{place} is text, but holds no table of numbers; check that it is the right file")
    return min(found, key=lambda candidate: candidate[0])[1:]


def _uncommented(cells: list[str], width: int) -> list[str]:
    """A comment is the header only if it has a word for each column."""
    if not cells[0].startswith("#"):
        return cells
    first = cells[0].lstrip("# ")
    words = [first, *cells[1:]] if first else cells[1:]
    return words if len(words) == width else []


def _first_data_row(rows: list[Row], width: int, texts: list[int], place: str) -> int:
    follows_header = False
    for number, (_, cells) in enumerate(rows):
        if _is_data(cells, width, texts, follows_header):
            return number
        follows_header = len(cells) == width and all(cells[1:])
    raise ValueError(f"{place} has no row of numbers; check that it is the right file")


def _is_data(cells: list[str], width: int, texts: list[int], follows_header: bool) -> bool:
    """A row with a stray word or too few cells counts too, so that it is refused and not taken for a title."""
    values = [cell for k, cell in enumerate(cells) if k not in texts and cell.strip()]
    words = sum(map(_is_word, values))
    if cells[0].startswith("#") and (len(cells) != width or 0 not in texts) and cells[0].lower() not in GAPS:
        return False
    if 0 not in texts and _is_word(cells[0]) and _rises(cells[1:]) and not follows_header:
        return False  # the title of a column of numbers, and then years or the like
    return bool(values) and (not words or (len(cells) == width and 2 * words < len(values) + (width > 2)))


def _is_header_of_numbers(rows: list[Row], texts: list[int], place: str) -> bool:
    """Years, wavelengths and pandas' 0, 1, 2 are titles that look like values."""
    (line, first), rest = rows[0], [cells for _, cells in rows[1:]]
    if not rest:
        return False
    if not first[0].strip() and all(cells[0].strip() for cells in rest) and (0 in texts or _rises(first[1:])):
        return True
    if 0 in texts and _NAME_TITLES.fullmatch(first[0].strip()):
        return True
    own = 1 if 0 in texts else 0
    if len(first) - own < 3 or not _rises(first[own:]) or 2 * sum(_rises(cells[own:]) for cells in rest) > len(rest):
        return False
    is_whole = [all(re.fullmatch(r"\s*-?\d*\s*", cell) for cell in cells[own:]) for cells in (first, *rest)]
    if first[own:] == [str(k) for k in range(len(first) - own)] and not any(is_whole[1:]):
        return True
    if len(first) - own < 8 and (not is_whole[0] or any(is_whole[1:])):  # so few values can rise by chance
        return False
    raise ValueError(
        f"{place}, line {line}: its rising numbers may be titles or values; "
        "say which with header=True or False (--header, --no-header)"
    )


def _rises(cells: list[str]) -> bool:
    if not all(re.fullmatch(r"\s*-?\d+([.,]\d+)?\s*", cell) for cell in cells):
        return False
    values = [float(cell.replace(",", ".")) for cell in cells]
    return values == sorted(set(values))


def _decimal_mark(cells: list[tuple[int, str]], separator: str, place: str) -> str:
    marked = {mark: [(line, cell) for line, cell in cells if mark in cell and is_number(cell)] for mark in ".,"}
    sure = [mark for mark in ".," if any(not _GROUPED.fullmatch(cell) for _, cell in marked[mark])]
    if sure:
        return max(sure, key=lambda mark: len(marked[mark]))
    for line, cell in (marked[","] + (marked["."] if separator == ";" else []))[:1]:
        raise ValueError(
            f"{place}, line {line}: {cell!r} may have a decimal mark or a thousands separator; "
            "name the decimal mark with decimal (--decimal), and save numbers without separators"
        )
    return "."
