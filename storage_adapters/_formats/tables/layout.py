"""Works out, from its first rows, where a text table has its titles and where its values begin."""

from __future__ import annotations

import re
import warnings
from typing import Any, NamedTuple

import numpy as np

from .cells import is_failure, is_gap, is_number, is_word, run_one_way
from .columns import Column, Columns, Kind, is_title_of_names
from .rows import Row, Split

_COMMENT_MARKS = ("#", "%", "//")
_RUN_BY_DESIGN = 8  # fewer values can rise by chance
_CELLS_THAT_TELL = 20


class Layout(NamedTuple):
    """`body` are the first rows of values. `promised` is the number of all, where the file states it."""

    columns: Columns
    body: list[Row]
    notes: list[str]
    promised: int | None = None


def layout_of(split: Split, header: bool | None, place: str) -> Layout:
    rows, width = split.rows, split.width
    texts = _text_columns(rows, width)
    if _is_shape_of_word_vectors(rows, width):
        note = "line 1 gives the count and the length of word vectors"
        return Layout(_columns(None, rows[1:], width, {0}, place), rows[1:], [note], int(rows[0].cells[0]))
    start = _first_with_values(rows, width, texts, place)
    titled = None if header is False else _row_of_titles(rows[:start], width, texts)
    if titled is not None:
        start = _after_units(rows, titled, start, width, texts, place)
    else:
        while start and _belongs_to_values(rows[start - 1].cells, width, texts):
            start -= 1
        if header or (header is None and _is_header_of_numbers(rows[start:], width, texts, place)):
            titled, start = start, start + 1
    if start == len(rows):
        raise ValueError(f"{place} has a header but no rows; check that it is whole")
    notes = ["no line of titles" if titled is None else f"titles from line {rows[titled].line}"]
    if skipped := [row.line for number, row in enumerate(rows[:start]) if number != titled]:
        notes[0] += f"; {lines_text(skipped)} left out above the values"
    titles = None if titled is None else _titles(rows[titled].cells, width)
    columns = _columns(titles, rows[start:], width, texts, place)
    if len(columns.each) < width:
        notes.append("the empty cells at the end of each line are left out")
    return Layout(columns, rows[start:], notes)


def lines_text(numbers: list[int]) -> str:
    return f"line {numbers[0]}" if len(numbers) == 1 else f"{len(numbers)} lines from {numbers[0]} to {numbers[-1]}"


def is_comment(cells: list[str], width: int, has_names: bool) -> bool:
    """A row's name may begin as a comment does, and so may a gap."""
    first = cells[0].strip()
    if not first.startswith(_COMMENT_MARKS) or is_gap(first) or is_failure(first):
        return False
    return not (has_names and len(cells) == width and any(map(is_number, cells)))


def _text_columns(rows: list[Row], width: int) -> set[int]:
    """Those with more words than anything else but gaps. The first row may be titles, and does not count."""
    body = [row.cells for row in rows if len(row.cells) >= width and row.holds_values]
    body = body[1:] or body
    texts = set()
    for k in range(width):
        filled = [cells[k] for cells in body if not (cells[k].isdecimal() or is_gap(cells[k]))]
        if 2 * sum(map(is_word, filled)) > len(filled) + sum(cells[k].isdecimal() for cells in body):
            texts.add(k)
    return texts


def _columns(titles: list[str] | None, body: list[Row], width: int, texts: set[int], place: str) -> Columns:
    full = [row.cells for row in body if len(row.cells) >= width and not is_comment(row.cells, width, 0 in texts)]
    while width > 1 and not (titles and titles[width - 1]) and not any(cells[width - 1].strip() for cells in full):
        width -= 1  # a separator at the end of each line
    each = [Column(titles[k] if titles else None, Kind.TEXT if k in texts else Kind.NUMBER) for k in range(width)]
    return Columns(place, each, lambda k: [cells[k].strip() for cells in full])


def _values_in(cells: list[str], texts: set[int]) -> list[str]:
    return [cell for k, cell in enumerate(cells) if k not in texts and cell.strip()]


def _is_shape_of_word_vectors(rows: list[Row], width: int) -> bool:
    first = [cell.strip() for cell in rows[0].cells]
    return width > 2 and len(first) == 2 and first[0].isdecimal() and first[1] == str(width - 1) and len(rows) > 1


def _first_with_values(rows: list[Row], width: int, texts: set[int], place: str) -> int:
    """A row with a stray word counts too, so that it is refused and not taken for titles."""
    follows_titles = False
    for number, (_, cells) in enumerate(rows):
        if len(cells) < width or is_comment(cells, width, 0 in texts):
            follows_titles = _may_be_titles(cells, width, texts) and not is_comment(cells, width, 0 in texts)
            continue
        values = _values_in(cells, texts)
        numbers, words = [cell for cell in values if is_number(cell)], sum(map(is_word, values))
        is_padded_remark = 2 * sum(map(bool, cells)) < width and any(map(is_word, cells)) and not follows_titles
        if numbers and not is_padded_remark and (follows_titles or not words or not _are_titles(values, numbers)):
            return number
        follows_titles = _may_be_titles(cells, width, texts)
    raise ValueError(f"{place} has no row of numbers; check that it is the right file")


def _are_titles(values: list[str], numbers: list[str]) -> bool:
    """For a row of both words and numbers, such as "fat,protein,400,402"."""
    if any(map(is_failure, values)):
        return False
    if len(numbers) > 1 and run_one_way(numbers) is not None and (is_word(values[0]) or len(numbers) >= _RUN_BY_DESIGN):
        return True
    return 2 * len(numbers) <= len(values) and all(cell.strip().isdecimal() for cell in numbers)


def _may_be_titles(cells: list[str], width: int, texts: set[int]) -> bool:
    """R leaves out the title above the names."""
    titles = _titles(cells, width)
    if titles is None:
        return False
    values = [cell for cell in _values_in(titles, texts) if not is_gap(cell)]
    return 2 * len(values) >= max(1, width - len(texts) - 1) and not (
        all(map(is_number, values)) and not (len(cells) < width and 0 in texts and is_number(cells[0]))
    )


def _titles(cells: list[str], width: int) -> list[str] | None:
    """A comment has titles only if it has a word for each column."""
    cells = [cell.strip() for cell in cells]
    if cells[0].startswith("#"):
        first = cells[0].lstrip("# ")
        cells = cells[1:] if not first and len(cells) > width else [first, *cells[1:]] if first else cells
        return cells if len(cells) == width and cells[0] != "#" else None
    if len(cells) < width - 1 or any(cells[width:]):
        return None
    return [""] * (width - len(cells)) + cells[:width]


def _row_of_titles(above: list[Row], width: int, texts: set[int]) -> int | None:
    """The last that may be; or the one before it, if that is as full and the last holds units."""
    candidates = [number for number, row in enumerate(above) if _may_be_titles(row.cells, width, texts)]
    candidates = [n for n in candidates if n == len(above) - 1 or not above[n].cells[0].startswith("#")]
    candidates = [n for n in candidates if not _holds_failures(above[n].cells, width, texts)]
    if not candidates:
        return None
    last = candidates[-1]
    if width > 2 and last - 1 in candidates:
        earlier, later = above[last - 1].cells, above[last].cells
        if all(earlier[1:width]) and len(earlier) >= len(later) - 1 and len(set(earlier)) >= len(set(later)) - 1:
            return last - 1
    return last


def _holds_failures(cells: list[str], width: int, texts: set[int]) -> bool:
    """One such cell may be a title, as "Nd" is."""
    values = _values_in(cells, texts) if len(cells) >= width else []
    return any(map(is_failure, values)) and not any(map(is_word, values))


def _after_units(rows: list[Row], titled: int, start: int, width: int, texts: set[int], place: str) -> int:
    if titled + 1 == start:
        return start
    line, cells = rows[titled + 1]
    if _holds_failures(cells, width, texts) or rows[titled + 1].holds_values or not _may_be_titles(cells, width, texts):
        return titled + 1
    shown = ", ".join(repr(cell[:20]) for cell in _values_in(cells, texts)[:3])
    warnings.warn(f"{place}, line {line} has no numbers ({shown}), and is left out as a line of units", stacklevel=2)
    return titled + 2


def _belongs_to_values(cells: list[str], width: int, texts: set[int]) -> bool:
    """Of a row just above them. It may have gaps, or be too short, but says nothing in words."""
    values = _values_in(cells, texts)
    if is_comment(cells, width, 0 in texts) or any(map(is_word, values)) or not values:
        return False
    return len(cells) >= width or 0 not in texts or 2 * len(cells) > width + 1


def _is_header_of_numbers(rows: list[Row], width: int, texts: set[int], place: str) -> bool:
    """Years, wavelengths and pandas' 0, 1, 2 are titles that look like values."""
    (line, first), rest = rows[0], [row.cells for row in rows[1:] if len(row.cells) >= width]
    if not rest or len(first) < width:
        return False
    own, others = _values_in(first, texts), [_values_in(cells, texts) for cells in rest]
    corner, run = first[0].strip(), run_one_way(own)
    if not corner and all(cells[0].strip() for cells in rest) and (0 in texts or run is not None):
        return True
    if corner and 0 in texts and is_title_of_names(corner):
        return True
    is_whole = [all(re.fullmatch(r"\s*-?\d*\s*", cell) for cell in cells) for cells in (own, *others)]
    is_alone_whole = is_whole[0] and not any(is_whole[1:])
    is_alone_run = run is not None and 2 * sum(run_one_way(cells) is not None for cells in others) <= len(rest)
    is_unlike = is_alone_whole and len(set(own)) == len(own) > 1 and len(rest) * len(own) >= _CELLS_THAT_TELL
    if own == [str(k) for k in range(len(own))] and (is_unlike or (is_alone_whole and is_alone_run and len(own) > 2)):
        return True
    if len(own) < 3 or not (is_unlike or (is_alone_run and (is_alone_whole or _is_by_design(run)))):
        return False
    raise ValueError(
        f"{place}, line {line}: its numbers may be titles or values; "
        "say which with header=True or False (--header, --no-header)"
    )


def _is_by_design(run: Any) -> bool:
    is_even = np.allclose(np.diff(run), run[1] - run[0], rtol=1e-9)
    return len(run) >= _RUN_BY_DESIGN or (is_even and (len(run) > 4 or run[0] == 0 or run[0] > 1000))
