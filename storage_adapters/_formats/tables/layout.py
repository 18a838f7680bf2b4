"""Works out, from its first rows, where a text table has its titles and where its values begin."""

from __future__ import annotations

import warnings
from typing import NamedTuple

from .cells import could_be_ids, is_failure, is_gap, is_number, is_word, run_one_way
from .columns import Column, Columns, Kind
from .numeric_titles import RUN_BY_DESIGN, are_numeric_titles, may_be_more_titles
from .rows import Row, Split

_COMMENT_MARKS = ("#", "%", "//")


class Layout(NamedTuple):
    """`body` are the first rows of values. `promised` is the number of all, where the file states it."""

    columns: Columns
    body: list[Row]
    notes: list[str]
    promised: int | None = None


def layout_of(split: Split, header: bool | None, place: str) -> Layout:
    rows, grid = split.rows, _Grid.of(split)
    if grid.is_shape_of_word_vectors(rows[0].cells) and len(rows) > 1:
        columns, note = (
            grid._replace(texts={0}).columns(None, rows[1:], place),
            "line 1 gives the count of word vectors",
        )
        return Layout(columns, rows[1:], [note], int(rows[0].cells[0]))
    start = _first_with_values(rows, grid, place)
    titled = None if header is False else _row_of_titles(rows[:start], grid)
    if titled is not None:
        start = _after_units(rows, titled, start, grid, place)
    else:
        while start and grid.belongs_to_values(rows[start - 1].cells):
            start -= 1
        if header or (header is None and are_numeric_titles(rows[start:], grid.width, grid.texts, place)):
            titled, start = start, start + 1
    if start == len(rows):
        raise ValueError(f"{place} has a header but no rows; check that it is whole")
    notes = ["no line of titles" if titled is None else f"titles from line {rows[titled].line}"]
    if skipped := [row.line for number, row in enumerate(rows[:start]) if number != titled]:
        notes[0] += f"; {lines_text(skipped)} left out above the values"
    if grid.width < split.width:
        notes.append("the empty cells at the end of each line are left out")
    _warn_of_doubts(rows, titled, start, grid, place)
    titles = None if titled is None else grid.titles(rows[titled].cells)
    return Layout(grid.columns(titles, rows[start:], place), rows[start:], notes)


def lines_text(numbers: list[int]) -> str:
    return f"line {numbers[0]}" if len(numbers) == 1 else f"{len(numbers)} lines from {numbers[0]} to {numbers[-1]}"


def is_comment(cells: list[str], width: int, has_names: bool) -> bool:
    """A row's name may begin as a comment does, and so may a gap."""
    first = cells[0].strip()
    if not first.startswith(_COMMENT_MARKS) or is_gap(first) or is_failure(first):
        return False
    return not (has_names and len(cells) >= width and any(is_number(cell) or (cell and is_gap(cell)) for cell in cells))


class _Grid(NamedTuple):
    """`texts` are the columns of words. With `may_have_names`, the first column holds words or could hold ids."""

    width: int
    texts: set[int]
    may_have_names: bool
    separator: str

    @classmethod
    def of(cls, split: Split) -> _Grid:
        """The first row with numbers may be titles, and does not count."""
        width = split.width
        while width > 1 and not any(cells[width - 1].strip() for _, cells in split.rows if len(cells) >= width):
            width -= 1  # a separator at the end of each line
        body = [row.cells for row in split.rows if len(row.cells) >= width and row.holds_values]
        body = body[1:] or body
        texts = {k for k in range(width) if _is_text([cells[k] for cells in body])}
        return cls(width, texts, 0 in texts or could_be_ids([cells[0] for cells in body]), split.separator)

    def is_shape_of_word_vectors(self, cells: list[str]) -> bool:
        return self.width > 2 and len(cells) == 2 and cells[0].isdecimal() and cells[1].strip() == str(self.width - 1)

    def is_comment(self, cells: list[str]) -> bool:
        return is_comment(cells, self.width, 0 in self.texts)

    def values_in(self, cells: list[str]) -> list[str]:
        return [cell for k, cell in enumerate(cells) if k not in self.texts and cell.strip()]

    def titles(self, cells: list[str]) -> list[str] | None:
        """R leaves out the title above the names. A comment has titles only if it has a word for each column."""
        cells, width = [cell.strip() for cell in cells], self.width
        if cells[0] == "#" and len(cells) == width:
            return ["", *cells[1:]] if self.may_have_names and self.separator != " " else None
        if cells[0].startswith("#"):
            cells = cells[1:] if cells[0] == "#" else [cells[0].lstrip("# "), *cells[1:]]
            return cells if len(cells) == width else None
        if len(cells) < width - self.may_have_names or any(cells[width:]):
            return None
        return [""] * (width - len(cells)) + cells[:width]

    def may_be_titles(self, cells: list[str]) -> bool:
        if (titles := self.titles(cells)) is None:
            return False
        values = [cell for cell in self.values_in(titles) if not is_gap(cell)]
        lacks_corner = len(cells) < self.width and 0 in self.texts and is_number(cells[0])
        is_full = 2 * len(values) >= max(1, self.width - len(self.texts) - 1)
        return is_full and (lacks_corner or not all(map(is_number, values)))

    def holds_failures(self, cells: list[str]) -> bool:
        """Among words, such a cell may be a title, as "Nd" is."""
        values = self.values_in(cells) if len(cells) >= self.width else []
        return any(map(is_failure, values)) and not any(map(is_word, values))

    def belongs_to_values(self, cells: list[str]) -> bool:
        """Of a row just above them. It may have gaps, or be too short, but says nothing in words."""
        values = self.values_in(cells)
        if self.is_comment(cells) or any(map(is_word, values)) or not values:
            return False
        return len(cells) >= self.width or 0 not in self.texts or 2 * len(cells) > self.width + 1

    def columns(self, titles: list[str] | None, body: list[Row], place: str) -> Columns:
        full = [row.cells for row in body if len(row.cells) >= self.width and not self.is_comment(row.cells)]
        kinds = [Kind.TEXT if k in self.texts else Kind.NUMBER for k in range(self.width)]
        each = [Column(titles[k] if titles else None, kind) for k, kind in enumerate(kinds)]
        return Columns(place, each, lambda k: [cells[k].strip() for cells in full])


def _is_text(cells: list[str]) -> bool:
    """Whether it has more words than anything else. Gaps and dashes say nothing, unless dashes are all there is."""
    wholes = sum(map(str.isdecimal, cells))
    others = [cell for cell in cells if not (cell.isdecimal() or is_gap(cell))]
    telling = [cell for cell in others if cell.strip("-? ")]
    return 2 * sum(map(is_word, telling)) > len(telling) + wholes or bool(others and not telling and not wholes)


def _first_with_values(rows: list[Row], grid: _Grid, place: str) -> int:
    """A row with a stray word counts too, so that it is refused and not taken for titles."""
    follows_titles = False
    for number in range(_after_settings(rows, grid), len(rows)):
        cells = rows[number].cells
        if len(cells) >= grid.width and not grid.is_comment(cells):
            values = grid.values_in(cells)
            numbers, has_words = [cell for cell in values if is_number(cell)], any(map(is_word, values))
            is_padded_remark = 2 * sum(map(bool, cells)) < grid.width and any(map(is_word, cells))
            is_heading = is_padded_remark or (has_words and _are_mixed_titles(values, numbers))
            if numbers and (follows_titles or not is_heading):
                return number
        follows_titles = grid.may_be_titles(cells) and not grid.is_comment(cells)
    raise ValueError(f"{place} has no row of numbers; check that it is the right file")


def _after_settings(rows: list[Row], grid: _Grid) -> int:
    """Lines such as "Averages,5" may be as wide as the table. They stand above a row of nothing but words."""
    last = 0
    for number, row in enumerate(rows):
        values = grid.values_in(row.cells) if len(row.cells) >= grid.width else []
        if values and all(map(is_word, values)) and grid.may_be_titles(row.cells):
            last = number
        elif any(map(is_number, values)) and not any(map(is_word, values)) and not grid.is_comment(row.cells):
            break
    return last


def _are_mixed_titles(values: list[str], numbers: list[str]) -> bool:
    """Such as "fat,protein,400,402"."""
    if any(map(is_failure, values)):
        return False
    if len(numbers) > 1 and run_one_way(numbers) is not None and (is_word(values[0]) or len(numbers) >= RUN_BY_DESIGN):
        return True
    return 2 * len(numbers) <= len(values) and all(cell.strip().isdecimal() for cell in numbers)


def _row_of_titles(above: list[Row], grid: _Grid) -> int | None:
    """The last that may be; or the one before it, if that is as full and the last holds units."""
    candidates = [
        n for n, (_, cells) in enumerate(above) if grid.may_be_titles(cells) and not grid.holds_failures(cells)
    ]
    candidates = [n for n in candidates if n == len(above) - 1 or not above[n].cells[0].startswith("#")]
    if not candidates:
        return None
    last = candidates[-1]
    if grid.width > 2 and last - 1 in candidates:
        earlier, later = above[last - 1].cells, above[last].cells
        if all(earlier[1 : grid.width]) and len(earlier) <= len(later) and len(set(earlier)) >= len(set(later)) - 1:
            return last - 1
    return last


def _after_units(rows: list[Row], titled: int, start: int, grid: _Grid, place: str) -> int:
    line, cells = below = rows[titled + 1]
    if titled + 1 == start or grid.holds_failures(cells) or below.holds_values or not grid.may_be_titles(cells):
        return titled + 1
    shown = ", ".join(repr(cell[:20]) for cell in grid.values_in(cells)[:3])
    warnings.warn(f"{place}, line {line} has no numbers ({shown}), and is left out as a line of units", stacklevel=2)
    return titled + 2


def _warn_of_doubts(rows: list[Row], titled: int | None, start: int, grid: _Grid, place: str) -> None:
    if titled is not None and len(rows[titled].cells) < grid.width and 0 not in grid.texts:
        warnings.warn(
            f"{place}, line {rows[titled].line} is one title short, so the first column is taken for names; "
            "if that is wrong, pass header=False (--no-header), or name the decimal mark",
            stacklevel=2,
        )
    first, *others = ([cell.strip() for cell in grid.values_in(row.cells)] for row in rows[start:])
    if titled is not None and may_be_more_titles(first, others):
        warnings.warn(
            f"{place}, line {rows[start].line} alone has only whole numbers, and is taken as values; "
            "if it holds more titles, leave it out with rows (--rows 1:)",
            stacklevel=2,
        )
    if titled is None and start and (above := rows[start - 1]).holds_values and not grid.is_comment(above.cells):
        warnings.warn(f"{place}, line {above.line} has numbers, but is left out as a heading", stacklevel=2)
