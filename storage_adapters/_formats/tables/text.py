"""Tables as text. They are parsed once, a batch of rows at a time, into a temporary flat file."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Iterator
from dataclasses import replace
from operator import itemgetter

import numpy as np

from ..._core.access import Tally
from ..._core.array import StoredArray
from ..._core.errors import DamageError
from ..._core.index import Array
from ..._core.long import Long, chained
from ..._core.origin import Annotation, CoordinateReader, known
from ..._core.scratch import Spill
from ..._transport.files import LocalFile
from ..._transport.spool import Spool
from ..npy import flat_array
from .cells import Cell, decimal_mark, is_number, is_word, plain_numbers, value_of
from .columns import FIRST_ROWS, Columns, Roles
from .layout import is_comment, layout_of, lines_text
from .lines import Line, lines_of
from .names import as_names
from .options import TableOptions
from .rows import Row, best_split, rows_of
from .totals import Totals

_SAMPLE_CHARACTERS, _FEWEST_LINES, _MOST_COMMENTS = 2**18, 12, 10_000
_BATCH_CELLS, _BATCH_CHARACTERS, _MOST_FOOTER_LINES = 2**16, 2**22, 50
_SEPARATOR_NAMES = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}


def text_array(file: LocalFile, options: TableOptions, tally: Tally) -> StoredArray:
    place, notes = file.path, list[str]()
    with lines_of(file, options.encoding, tally, notes) as lines:
        sample = _first_lines(lines)
        split = best_split(sample, options.decimal, place)
        layout = layout_of(split, options.header, place)
        columns, roles = layout.columns, layout.columns.roles(options.named)
        rows = rows_of(itertools.chain(sample, lines), split.separator)
        body = _Body(itertools.dropwhile(lambda row: row.line < layout.body[0].line, rows), columns, roles)
        numbers = _Numbers(columns, roles, split.separator, options.decimal)
        spool = Spool(file, map(numbers.of, body.batches()))
    count, names = spool.size // (8 * len(roles.values)), body.names
    if layout.promised not in (None, count):
        raise DamageError(place, f"its first line promises a count of {layout.promised} vectors, but it has {count}")
    columns.warn_of_guesses(roles, options.named, are_kinds_known=False)
    decimal = {".": ", and a decimal point", ",": ", and a decimal comma", None: ""}[numbers.decimal]
    notes += [f"text with {_SEPARATOR_NAMES[split.separator]} between the cells{decimal}", *layout.notes]
    notes += [*columns.account(roles), *body.notes()]
    has_titles = columns.each[0].title is not None
    if names and (total := numbers.totals.note(names[-1][-10:].tolist(), place, has_titles)):
        count, names, notes = count - 1, [*names[:-1], names[-1][:-1]], [*notes, total]
    coordinates: dict[int, CoordinateReader] = {0: known(chained(names))} if names else {}
    if has_titles:
        coordinates[1] = known(as_names((columns.each[k].title or "" for k in roles.values), place))
    shape, description = (count, len(roles.values)), "text, parsed into a temporary file"
    array = flat_array(description, spool, 0, shape, np.dtype("f8"), False, "temporary file")
    if roles.names is not None and (title := columns.each[roles.names].title):
        array = replace(array, annotations=(Annotation(title, (0,), coordinates[0]),))
    return replace(array, place=place, coordinates=coordinates, notes=tuple(notes), decimal=numbers.decimal)


def _first_lines(lines: Iterator[Line]) -> list[Line]:
    sample: list[Line] = []
    size = filled = 0
    for line in lines:
        sample.append(line)
        size += len(line[1])
        filled += bool(line[1].strip()) and not (line[1].startswith("#") and len(sample) < _MOST_COMMENTS)
        if filled >= FIRST_ROWS or (size > _SAMPLE_CHARACTERS and filled >= _FEWEST_LINES):
            break
    return sample


class _Body:
    """The rows that hold values. Comments among them, and remarks below them, are left out."""

    def __init__(self, rows: Iterator[Row], columns: Columns, roles: Roles) -> None:
        self._rows, self._place, self._width, self._roles = rows, columns.place, len(columns.each), roles
        self._has_names = roles.values[0] > 0
        self._comments: list[int] = []
        self._has_lost_values = False
        self._footer: list[Row] = []
        self.names: list[Long] = []

    def batches(self) -> Iterator[list[Row]]:
        """Their names are added to `names`."""
        rows, spill, column = self._with_values(), Spill(), self._roles.names
        while batch := self._next_batch(rows):
            if column is not None:
                self.names.append(spill.kept(as_names((row.cells[column].strip() for row in batch), self._place)))
            yield batch

    def _next_batch(self, rows: Iterator[Row]) -> list[Row]:
        batch, size, texts_of = [], 0, itemgetter(0, self._roles.names or 0, *self._roles.left_out)
        for row in itertools.islice(rows, max(1, min(_BATCH_CELLS // self._width, 2**13))):
            batch.append(row)
            if (size := size + sum(map(len, texts_of(row.cells)))) > _BATCH_CHARACTERS:
                break
        return batch

    def _with_values(self) -> Iterator[Row]:
        width, first, last_line = self._width, self._roles.values[0], 0
        for row in self._rows:
            cells = row.cells
            fits = len(cells) == width or (len(cells) > width and not any(map(str.strip, cells[width:])))
            if cells[0][:1] in "#%/" and is_comment(cells, len(cells) if fits else width, self._has_names):
                self._comments.append(row.line)
                self._has_lost_values |= fits and is_number(cells[-1])
                continue
            if not (fits and is_number(cells[first])) and self._is_remark(row, fits, row.line > last_line + 1 > 1):
                self._footer.append(row)
                continue
            for remark in self._footer:
                yield self._checked(remark)
            self._footer, last_line = [], row.line
            yield row if fits else self._checked(row)

    def _is_remark(self, row: Row, fits: bool, stands_apart: bool) -> bool:
        """It is prose. A row that was cut short is not, and is refused."""
        filled = [cell.strip() for cell in row.cells if cell.strip()]
        if len(self._footer) >= _MOST_FOOTER_LINES or not is_word(filled[0]):
            return False
        if fits and any(is_number(row.cells[k]) for k in self._roles.values):
            return len(filled) > 2 and sum(map(is_word, filled)) > max(2, len(filled) / 2) and stands_apart
        if stands_apart or self._footer:
            return not fits or len(filled) == 1 or any(map(is_word, filled[1:]))
        if any(map(is_number, filled)) and sum(map(is_word, filled)) <= 1 + len(self._roles.left_out):
            return filled[0].endswith(":")
        words = " ".join(filled).split()
        return any(word.endswith(":") for word in words) or sum(map(is_word, words)) > (3 if fits else 1)

    def _checked(self, row: Row) -> Row:
        if len(row.cells) < self._width or any(map(str.strip, row.cells[self._width :])):
            quotes = "check its quotation marks, " if any('"' in cell for cell in row.cells) else ""
            raise ValueError(
                f"{self._place}, line {row.line} has {len(row.cells)} cells, but the table has {self._width}; "
                f"{quotes}mend or remove that line, and check that the file is whole"
            )
        return row

    def notes(self) -> list[str]:
        notes = [f"comments left out: {lines_text(self._comments)}"] if self._comments else []
        if self._has_lost_values:
            warnings.warn(f"{self._place}: {notes[0]}, among them rows of numbers", stacklevel=2)
        if self._footer:
            begins = " ".join(self._footer[0].cells).strip()[:40]
            notes.append(f"left out below the values: {lines_text([row.line for row in self._footer])} ({begins!r})")
            warnings.warn(f"{self._place}: {notes[-1]}", stacklevel=2)
        return notes


class _Numbers:
    """The decimal mark is settled by the first batch that has any mark."""

    def __init__(self, columns: Columns, roles: Roles, separator: str, decimal: str | None) -> None:
        self._columns, self._positions, self._separator, self.decimal = columns, roles.values, separator, decimal
        first, last = roles.values[0], roles.values[-1]
        is_one_run = last - first < len(roles.values)
        self._pick = itemgetter(slice(first, last + 1)) if is_one_run else itemgetter(*roles.values)
        self.totals = Totals(len(roles.values))

    def of(self, batch: list[Row]) -> Array:
        texts = [cell for row in batch for cell in self._pick(row.cells)]
        values = plain_numbers(texts, self.decimal)
        if values is None:
            cells = [Cell(row.line, k, row.cells[k].strip()) for row in batch for k in self._positions]
            self.decimal = self.decimal or decimal_mark(cells, self._separator, self._columns.place)
            values = plain_numbers(texts, self.decimal)
        if values is None:
            values = np.array([self._value(cell) for cell in cells])
        self.totals.add(values.reshape(len(batch), -1))
        return values

    def _value(self, cell: Cell) -> float:
        if (value := value_of(cell.text, self.decimal or ".")) is not None:
            return value
        title = self._columns.each[cell.column].title
        raise ValueError(
            f"{self._columns.place}, line {cell.line}, column {repr(title) if title else cell.column}: "
            f"{cell.text[:40]!r} is not a number with the decimal mark {self.decimal or '.'!r}; correct it, leave it "
            "empty if it is missing, or list the column under names (--names) if it holds no values"
        )
