"""From lines to rows of cells."""

from __future__ import annotations

import csv
import itertools
import re
from collections import Counter, deque
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from .cells import is_number
from .lines import Line

_SEPARATORS = ("\t", ";", "|", ",", " ")  # a comma may be a decimal mark, and a space part of a name
_MOST_LINES_OF_A_CELL, _ROWS_COMPARED, _CELLS_COMPARED = 200, 20, 300


class Row(NamedTuple):
    line: int
    cells: list[str]

    @property
    def is_empty(self) -> bool:
        return not any(map(str.strip, self.cells))

    @property
    def holds_values(self) -> bool:
        return any(map(is_number, self.cells))


def rows_of(lines: Iterable[Line], separator: str) -> Iterator[Row]:
    """All but the empty ones. A quotation mark that opens no cell is a letter like any other."""
    source, ahead = iter(lines), deque[Line]()
    while line := (ahead.popleft() if ahead else next(source, None)):
        number, text = line
        cells = _split(text, separator) if '"' not in text else _with_quotes(text, separator)
        if cells is None:
            cells = _over_several_lines(text, ahead, source, separator) or _split(text, separator)
        if not (row := Row(number, cells)).is_empty:
            yield row


def _split(text: str, separator: str) -> list[str]:
    if separator == " ":  # other white space may be part of a word
        return list(filter(None, text.replace("\t", " ").split(" ")))
    return text.split(separator)


def _with_quotes(text: str, separator: str) -> list[str] | None:
    """None if a quoted cell is still open at the end."""
    if separator == " ":
        text = text.replace("\t", " ").strip(" ")
    try:
        cells = next(csv.reader([text + "\n"], delimiter=separator, skipinitialspace=True))
    except csv.Error:  # a cell too long for it
        return _split(text, separator)
    return None if cells[-1].endswith("\n") and not text.endswith('\n"') else cells


def _over_several_lines(text: str, ahead: deque[Line], source: Iterator[Line], separator: str) -> list[str] | None:
    """The row, if the quoted cell ends on a later line and does not swallow rows of numbers on its way."""
    for count in range(1, _MOST_LINES_OF_A_CELL):
        if len(ahead) < count:
            if (line := next(source, None)) is None:
                return None
            ahead.append(line)
        text += "\n" + ahead[count - 1][1]
        if '"' in ahead[count - 1][1] and (cells := _with_quotes(text, separator)):
            inner = [
                part for cell in cells if "\n" in cell for part in _split(cell.replace("\n", separator), separator)
            ]
            if sum(map(is_number, inner)) >= max(1, sum(map(is_number, cells))):
                return None
            for _ in range(count):
                ahead.popleft()
            return cells
    return None


class Split(NamedTuple):
    """Lines as one separator cuts them, and the usual number of cells."""

    separator: str
    rows: list[Row]
    width: int


def best_split(lines: Sequence[Line], decimal: str | None, place: str) -> Split:
    """That which gives rows of one length, with titles to match, and leaves the fewest numbers stuck together."""
    found = []
    for separator in _SEPARATORS:
        if separator == decimal and not any('"' in text for _, text in lines):
            continue
        rows = list(rows_of(lines, separator))
        numeric = [row.cells for row in rows[-_ROWS_COMPARED:] if row.holds_values]
        if not numeric or 2 * len(numeric) < min(len(rows), _ROWS_COMPARED) - 4:
            continue
        width, count = Counter(map(len, reversed(numeric))).most_common(1)[0]
        stuck = [_numbers_stuck_in(cell, separator) for cells in numeric for cell in cells[:_CELLS_COMPARED]]
        above = itertools.takewhile(lambda row: not row.holds_values, rows)
        lacks_titles = not any(max(2, width - 1) <= len(row.cells) <= width for row in above)
        is_ragged = 2 * count <= len(numeric) + (len(numeric) > 3)
        flaws = width == 1, is_ragged, lacks_titles, round(sum(stuck) / len(numeric))
        if separator == "\t" and flaws[:2] == (False, False) and not _mixes_tabs_and_spaces(numeric):
            return Split(separator, rows, width)
        found.append((flaws, Split(separator, rows, width)))
    if not found:
        raise ValueError(f"{place} is text, but holds no table of numbers; check that it is the right file")
    split = min(found, key=lambda candidate: candidate[0])[1]
    if decimal is None and _may_be_one_column(split):
        raise ValueError(
            f"{place} has one title above pairs such as {','.join(split.rows[-1].cells)!r}, which may be one number "
            "or two; say whether decimals follow '.' or ',' with decimal (--decimal)"
        )
    return split


def _may_be_one_column(split: Split) -> bool:
    headings = list(itertools.takewhile(lambda row: not row.holds_values, split.rows))
    are_pairs = all(
        re.fullmatch(r"-?\d+(,\d+(e[-+]?\d+)?)?", ",".join(row.cells)) for row in split.rows[len(headings) :]
    )
    has_one_title = bool(headings) and len(headings[-1].cells) == 1 and not headings[-1].cells[0].startswith("#")
    return split.separator == "," and split.width == 2 and has_one_title and are_pairs


def _numbers_stuck_in(cell: str, separator: str) -> int:
    """Those at its end, if there are several. Between commas, "5 200" is more likely two halves than one number."""
    if is_number(cell) and not (separator == "," and " " in cell.strip()):
        return 0
    count = 0
    for part in reversed(re.split(r"[\s;|,]+", cell.strip())):
        if not is_number(part):
            break
        count += 1
    return count if count > 1 else 0


def _mixes_tabs_and_spaces(rows: list[list[str]]) -> bool:
    def is_several(cell: str) -> bool:
        return len(parts := cell.split()) > 1 and not is_number(cell) and all(map(is_number, parts))

    return all(any(map(is_several, cells[:_CELLS_COMPARED])) for cells in rows)
