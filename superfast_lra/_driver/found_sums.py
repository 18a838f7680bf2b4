"""What a learning pass finds in its pieces, and how that adds up."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from storage_adapters._internal import Array, FileArray

from .._matrix.steps.protocol import ColumnTable, Gather


class RowSums(NamedTuple):
    """The first piece of a band `is_first`. It sets its sums, so that a band can be begun again."""

    rows: slice
    is_first: bool
    sums: Array


class ColumnSums(NamedTuple):
    """A table for each group of rows that has been met."""

    columns: slice
    is_first: bool
    tables: dict[int, Array]


class Found(NamedTuple):
    """In some neighbouring pieces. `columns` go by the first of each run."""

    rows: list[RowSums]
    columns: dict[int, ColumnSums]


def found_in(blocks: Iterator[Any], piece: Any, wanted: tuple[Gather, bool, bool]) -> Found:
    (rows, columns), (gather, by_row, by_column), found = piece, wanted, Found([], {})
    with np.errstate(invalid="ignore", over="ignore"):
        sums = gather(next(blocks), piece)
    if by_row:
        found.rows.append(RowSums(rows, not columns.start, sums[0] if by_column else sums))
    if by_column:
        groups, table = sums[-2:]
        tables = {group: table[:, place : place + 1] for place, group in enumerate(groups.tolist())}
        found.columns[columns.start] = ColumnSums(columns, not rows.start, tables)
    return found


def merged(merge: Callable[[Array, Array], Array], first: Found, second: Found) -> Found:
    rows, columns = list(first.rows), dict(first.columns)
    for later in second.rows:
        if rows and rows[-1].rows == later.rows:
            rows[-1] = rows[-1]._replace(sums=rows[-1].sums + later.sums)
        else:
            rows.append(later)
    for start, own in second.columns.items():
        if (earlier := columns.get(start)) is not None:
            with np.errstate(invalid="ignore", over="ignore"):
                both = {g: merge(earlier.tables[g], own.tables[g]) for g in earlier.tables.keys() & own.tables.keys()}
            own = earlier._replace(tables=earlier.tables | own.tables | both)
        columns[start] = own
    return Found(rows, columns)


def add_to(sums: dict[str, Any], found: Found, wanted: ColumnTable | None) -> None:
    for rows, is_first, part in found.rows:
        sums["rows"][rows] = part if is_first else part + sums["rows"][rows]
    for columns, is_first, tables in found.columns.values():
        assert wanted is not None
        table: Array = sums["columns"][columns]
        if is_first:
            table[...] = 0
        with np.errstate(invalid="ignore", over="ignore"):
            for group, part in tables.items():
                table[:, group : group + 1] = wanted.merge(table[:, group : group + 1], part)
        if isinstance(sums["columns"], FileArray):
            sums["columns"][columns] = table
