"""Tables in memory: pandas', Polars' and Arrow's."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from numbers import Number
from typing import Any

import numpy as np

from ..._core.access import Tally
from ..._core.array import StoredArray
from ..._core.coordinate import Coordinate, plain_labels, with_gaps
from ..._core.counted import CountedSource
from ..._core.index import Array
from ..._core.labels import Quantity
from ..._core.origin import Annotation, CoordinateReader, known
from ..._core.times import encoded
from ..memory import memory_array
from ..tree import Wanted
from .cells import is_number
from .columns import FIRST_ROWS, Column, Columns, Kind
from .names import as_names
from .totals import Totals, is_called_total

_PLACE = "the table"


class _Frame:
    """The columns of any of these libraries, by position."""

    def __init__(self, table: Any) -> None:
        self.table, self.is_pandas = table, hasattr(table, "iloc")
        self.titles = list(getattr(table, "column_names", None) or table.columns)
        pandas = getattr(getattr(table, "schema", None), "pandas_metadata", None) if not self.is_pandas else None
        self.index_titles = [own for own in (pandas or {}).get("index_columns", []) if isinstance(own, str)]

    def column(self, k: int, rows: slice = slice(None)) -> Array:
        return np.asarray(self.table.iloc[rows, k] if self.is_pandas else self.table[rows][self.titles[k]])

    def kinds(self) -> list[Kind]:
        types = self.table.dtypes if self.is_pandas else [None] * len(self.titles)
        return [self._kind(k, dtype) for k, dtype in enumerate(types)]

    def _kind(self, k: int, dtype: Any) -> Kind:
        if getattr(dtype, "kind", "O") in "biufc":
            return Kind.NUMBER
        if str(dtype) == "category":
            return Kind.TEXT
        first = self.column(k, slice(FIRST_ROWS))
        cells = [cell for cell in first if np.ndim(cell) or not _is_missing(cell)]
        if first.dtype.kind in "mM":
            return Kind.TEXT
        if cells and all(np.ndim(cell) for cell in cells):
            return Kind.VECTOR if all(np.asarray(cell).dtype.kind in "biuf" for cell in cells) else Kind.OTHER
        return Kind.NUMBER if all(isinstance(cell, Number | np.bool_) for cell in cells) else Kind.TEXT

    def numbers(self, positions: list[int]) -> Array:
        """Nullable and mixed numbers become floats, with NaN for what is missing."""
        if self.is_pandas:
            part = self.table if len(positions) == len(self.titles) else self.table.iloc[:, positions]
            values = part.to_numpy()
        else:
            values = np.array([self.column(k) for k in positions]).T
        if values.dtype != object:
            return np.asarray(values)
        dtype = "c16" if self.is_pandas and any(own.kind == "c" for own in part.dtypes) else "f8"
        try:
            return np.asarray(part.to_numpy(dtype, na_value=np.nan) if self.is_pandas else values.astype(dtype))
        except (TypeError, ValueError) as error:
            raise ValueError(f"a column of {_PLACE} holds other things among its numbers ({error}); mend it") from None

    def vectors(self, k: int) -> Array:
        cells = self.column(k)
        is_there = np.array([np.ndim(cell) > 0 for cell in cells])
        if len({np.size(cell) for cell in cells[is_there]}) > 1:
            raise ValueError(f"the vectors in the column {self.titles[k]!r} of {_PLACE} differ in length; mend them")
        found = np.array([np.ravel(cell) for cell in cells[is_there]])
        values = np.full((len(cells), found.shape[1]), np.nan, np.result_type(found.dtype, "f4"))
        values[is_there] = found
        return values


def _is_missing(cell: Any) -> bool:
    return cell is None or str(cell) in ("nan", "<NA>", "NaT")


def frame_array(table: Any, named: list[str | int] | None, wanted: Wanted) -> StoredArray:
    if getattr(table, "ndim", 2) == 1:
        return _series_array(table)
    frame = _Frame(table)
    each = [
        Column(str(title), kind, title in frame.index_titles)
        for title, kind in zip(frame.titles, frame.kinds(), strict=True)
    ]
    columns = Columns(_PLACE, each, lambda k: frame.column(k, slice(FIRST_ROWS)).tolist())
    roles = columns.roles(named, wanted)
    coordinates: dict[int, CoordinateReader] = {0: partial(_index_labels, table.index)} if frame.is_pandas else {}
    if roles.names is not None and (named or not _has_own_index(frame)):
        coordinates[0] = partial(_labels, frame.column(roles.names))
    elif roles.names is not None:
        roles = roles._replace(names=None, left_out=sorted([roles.names, *roles.left_out]))
    _refuse_numbers_as_text(columns, [k for k in roles.left_out if named is None and not columns.holds_vectors(roles)])
    columns.warn_of_guesses(roles, named, are_kinds_known=True)
    notes, quantity = columns.account(roles), Quantity()
    if columns.holds_vectors(roles):
        values, quantity = frame.vectors(roles.values[0]), Quantity(each[roles.values[0]].title)
    else:
        values = frame.numbers(roles.values)
        if frame.is_pandas:
            coordinates[1] = partial(_index_labels, table.columns[roles.values])
        else:
            coordinates[1] = known(plain_labels([frame.titles[k] for k in roles.values]))
    last = (
        table.index[-1:] if frame.is_pandas and roles.names is None else frame.column(roles.names or 0, slice(-1, None))
    )
    if len(last) and is_called_total(str(last[0])) and (note := _note_on_total(values, str(last[0]))):
        above = frame_array(table[: len(values) - 1], named, wanted)
        return replace(above, notes=(*above.notes, note))
    array = memory_array(values)
    array = replace(array, place=_PLACE, coordinates=coordinates, quantity=quantity, notes=tuple(notes))
    others = [k for k in (roles.names, *roles.left_out) if k is not None and each[k].kind in (Kind.NUMBER, Kind.TEXT)]
    annotations = [Annotation(str(frame.titles[k]), (0,), partial(_column_labels, frame, k)) for k in others]
    if frame.is_pandas and isinstance(table.index.name, str):
        annotations.append(Annotation(table.index.name, (0,), partial(_index_labels, table.index)))
    return replace(array, annotations=tuple(annotations))


def _column_labels(frame: _Frame, k: int, tally: Tally) -> Coordinate:
    return series_labels(frame.table.iloc[:, k], tally) if frame.is_pandas else _labels(frame.column(k), tally)


def series_labels(series: Any, tally: Tally) -> Coordinate:
    values, is_missing = series.dropna(), series.isna().to_numpy()
    if str(values.dtype) == "category":
        values = values.astype(values.dtype.categories.dtype)
    if values.dtype.kind == "M" and not is_missing.any():
        return _index_labels(values.array, tally)
    known_values = plain_labels(values.to_numpy(getattr(values.dtype, "numpy_dtype", None)))
    if not is_missing.any():
        return Coordinate(known_values, {})
    every = np.zeros(len(series), known_values.dtype)
    every[~is_missing] = known_values
    return Coordinate(with_gaps(every, is_missing), {})


def _has_own_index(frame: _Frame) -> bool:
    """Whole numbers without a name are only the places that the rows have, or had before a selection."""
    return frame.is_pandas and (frame.table.index.dtype.kind != "i" or frame.table.index.name is not None)


def _refuse_numbers_as_text(columns: Columns, left_out: list[int]) -> None:
    for k in left_out:
        cells = columns.first_cells(k)
        are_codes = all(str(cell).isdecimal() for cell in cells)
        are_numbers = 2 * sum(is_number(str(cell)) for cell in cells) > len(cells)
        if columns.each[k].kind is Kind.TEXT and are_numbers and not are_codes:
            raise ValueError(
                f"column {columns.each[k].title!r} of {_PLACE} holds text that is mostly numbers; "
                "convert it with pandas.to_numeric, or drop it"
            )


def _note_on_total(values: Array, name: str) -> str | None:
    totals = Totals(values.shape[1])
    totals.add(values.real)
    return totals.note([name], _PLACE)


def _series_array(series: Any) -> StoredArray:
    if getattr(series.dtype, "kind", "O") not in "biufc":
        raise ValueError(f"the series {series.name!r} holds {series.dtype}, not numbers; convert it")
    values = _Frame(series.to_frame()).numbers([0])[:, 0]
    names = (series.index.name,) if isinstance(series.index.name, str) else None
    coordinates: dict[int, CoordinateReader] = {0: partial(_index_labels, series.index)}
    return replace(memory_array(values), place=_PLACE, names=names, coordinates=coordinates)


def with_labels_of_table(counted: CountedSource, table: Any) -> CountedSource:
    """For values that were taken out of a DataFrame."""
    unread: dict[tuple[int, int], CoordinateReader] = {
        (side, 0): partial(_index_labels, index) for side, index in enumerate(table.axes)
    }
    return counted.with_origin(replace(counted.origin, name=_PLACE, unread=unread))


def _index_labels(index: Any, tally: Tally) -> Coordinate:
    if index.dtype.kind not in "mM" or index.isna().any():
        return Coordinate(plain_labels(index.to_numpy()), {})
    return encoded(index.to_numpy(f"{index.dtype.kind}8[{index.unit}]"), getattr(index, "tz", None))


def _labels(cells: Array, tally: Tally) -> Coordinate:
    if cells.dtype.kind == "M" and not np.isnat(cells).any():
        return encoded(cells.astype(np.result_type(cells.dtype, "M8[s]")))
    if cells.dtype.kind in "biuf":
        return Coordinate(cells, {})
    return Coordinate(as_names(("" if _is_missing(cell) else str(cell) for cell in cells), _PLACE), {})
