"""Parquet tables, through pyarrow: their numeric columns, or one column of vectors. Row groups are the strips."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import numpy as np

from ..._core.access import Tally, library_reads
from ..._core.array import StoredArray, oriented
from ..._core.axis import Axis, GridAxis
from ..._core.coordinate import Coordinate, plain_labels, with_gaps
from ..._core.errors import DamageError, EmptyPartError, require
from ..._core.index import Array, Index, Rectangle, positions, select
from ..._core.labels import Quantity
from ..._core.long import Long, Progression, bands_along, by_rows
from ..._core.origin import Annotation, CoordinateReader, known
from ..._core.reader import Layout, Reader, digest, one_below_another
from ..._core.scratch import collected, is_too_long
from ..._core.times import encoded
from ..._transport.files import File
from ..._transport.spool import Spool
from ..npy import flat_array
from ..tree import TEXTS_AT_ONCE, Wanted
from .arrow import float_type, floats, kind_of, vectors_of
from .columns import FIRST_ROWS, Column, Columns, Kind
from .names import LONGEST_NAME, as_names

LARGEST_GROUP_BYTES = 2**26  # decoded; a table with larger row groups goes into a temporary file
_POOL_BYTES = 2**23  # what pyarrow's allocator sets aside for each thread
_BATCH_VALUES = 2**19
_BATCH_TEXT_BYTES = 2**22


@contextmanager
def _parquet(
    file: File, tally: Tally, metadata: Any = None, expected: Iterable[tuple[int, int]] = (), **options: Any
) -> Iterator[Any]:
    parquet = require("pyarrow.parquet", "parquet", "reading Parquet")
    from pyarrow import ArrowException, default_memory_pool

    file.check()
    with file.for_library(tally, expected) as source:
        try:
            with (
                library_reads(tally, file.path),
                parquet.ParquetFile(
                    source, metadata=metadata, pre_buffer=False, page_checksum_verification=True, **options
                ) as table,
            ):
                yield table
        except (ArrowException, OSError) as error:
            if getattr(error, "errno", None):
                raise
            raise DamageError(
                file.path, f"this Parquet file is cut short or corrupt ({' '.join(str(error).split())})"
            ) from error
    file.check()
    default_memory_pool().release_unused()  # or each thread keeps tens of megabytes


class _RowGroups(Reader):
    """`titles` are those of the numeric columns, or the one of a column of vectors."""

    def __init__(self, file: File, titles: list[str], tally: Tally) -> None:
        self._file, self._titles = file, titles
        with _parquet(file, tally) as table:
            self._metadata, schema = table.metadata, table.schema_arrow
        kinds = {schema.field(title).type for title in titles}
        self.holds_vectors = any(kind_of(kind) is Kind.VECTOR for kind in kinds)
        self.dtype = reduce(np.promote_types, map(float_type, kinds))
        groups = [self._metadata.row_group(number) for number in range(self._metadata.num_row_groups)]
        self._numbers = [number for number, group in enumerate(groups) if group.num_rows]
        self._sizes = np.array([sum(size for _, size in self._ranges(groups[k], titles)) for k in self._numbers])
        rows = Axis(np.cumsum([0, *(groups[number].num_rows for number in self._numbers)]))
        width = self._vector_length(tally) if self.holds_vectors else len(titles)
        self.group_bytes = rows.widest * width * self.dtype.itemsize
        self.layout = Layout(
            f"Parquet in row groups of up to {rows.widest}",
            rows,
            GridAxis([width], [width]),
            int(self._sizes.sum()),
            file.medium,
            buffer_bytes=5 * self.group_bytes + _POOL_BYTES + file.ahead_bytes,
        )

    def _ranges(self, group: Any, titles: list[str]) -> Iterator[tuple[int, int]]:
        """The offsets and sizes of these columns in a row group."""
        wanted = set(titles)
        for chunk in map(group.column, range(group.num_columns)):
            path = chunk.path_in_schema
            if path.startswith(f"{titles[0]}.") if self.holds_vectors else path in wanted:
                first = chunk.data_page_offset
                yield min(chunk.dictionary_page_offset or first, first), chunk.total_compressed_size

    def _vector_length(self, tally: Tally) -> int:
        with _parquet(self._file, tally, self._metadata, buffer_size=2**16) as table:
            kind = table.schema_arrow.field(self._titles[0]).type
            if hasattr(kind, "list_size") and kind_of(kind.value_type) is Kind.NUMBER:
                return int(kind.list_size)
            for batch in table.iter_batches(16, columns=self._titles, use_threads=False):
                if lengths := [n for n in vectors_of(batch.column(0), self.dtype)[0] if n > 0]:
                    return int(lengths[0])
        raise ValueError(f"{self._file.path} has no vector in its column {self._titles[0]!r}; choose another dataset")

    def _values(self, table: Any, top: int) -> Array:
        """Of a table or a batch, which starts at this row."""
        if not self.holds_vectors:
            return np.array([floats(column, self.dtype) for column in table.columns]).T
        (lengths, vectors), width = vectors_of(table.column(0), self.dtype), self.layout.columns.length
        for row in np.flatnonzero(abs(lengths - width) > 0)[:1]:
            raise ValueError(
                f"{self._file.path}: the vector in row {top + row} has {lengths[row]:.0f} values, but the first has "
                f"{width}; give all the same length"
            )
        if len(vectors := vectors.reshape(-1, width)) == len(lengths):
            return vectors
        values = np.full((len(lengths), width), np.nan, self.dtype)
        values[lengths == width] = vectors
        return values

    def _part(self, strip: int, rows: Index, columns: Index, tally: Tally) -> Array:
        titles = self._titles if self.holds_vectors else [self._titles[k] for k in positions(columns)]
        expected = self._ranges(self._metadata.row_group(self._numbers[strip]), titles)
        with _parquet(self._file, tally, self._metadata, expected) as table:
            group = table.read_row_group(self._numbers[strip], titles, use_threads=False)
        tally.decoded(self._file.path, strip)
        top, stop = self.layout.rows.edges[strip : strip + 2]
        if len(group) != stop - top:
            raise DamageError(
                self._file.path, f"row group {self._numbers[strip]} does not have the rows that it claims"
            )
        return np.asarray(select(self._values(group, top), rows, columns if self.holds_vectors else slice(None)))

    def read(self, rectangles: Sequence[Rectangle], tally: Tally) -> Iterator[Array]:
        for rows, columns in rectangles:
            yield one_below_another(
                [self._part(p.strip, p.inside, columns, tally) for p in self.layout.rows.split(rows)]
            )

    def batches(self, tally: Tally) -> Iterator[Array]:
        height, top = max(1, _BATCH_VALUES // self.layout.columns.length), 0
        with _parquet(self._file, tally, self._metadata, buffer_size=2**16) as table:
            for batch in table.iter_batches(height, columns=self._titles, use_threads=False):
                yield np.ascontiguousarray(self._values(batch, top))
                top += len(batch)

    def cost(self, rectangles: Sequence[Rectangle], tally: Tally, exact: bool) -> int:
        return sum(int(self._sizes[self.layout.rows.strips_of(rows)].sum()) for rows, _ in rectangles)

    def fingerprint(self, tally: Tally) -> str:
        return digest(self._file.stamp, self._titles)


def parquet_array(file: File, named: list[str | int] | None, wanted: Wanted, tally: Tally) -> StoredArray:
    with _parquet(file, tally) as table:
        schema, count = table.schema_arrow, table.metadata.num_rows
    if not count:
        raise EmptyPartError(f"{file.path} has no rows; check the table")
    if len(set(every := schema.names)) < len(every):
        raise ValueError(f"{file.path} has two columns of one name; check the table")
    pandas = schema.pandas_metadata or {}
    columns = Columns(file.path, _columns(schema, pandas), lambda k: _first_cells(file, every[k], tally))
    roles, counted = columns.roles(named, wanted), _range_index(pandas, count)
    if counted and not named and roles.names is not None:
        roles = roles._replace(names=None, left_out=sorted([roles.names, *roles.left_out]))
    columns.warn_of_guesses(roles, named, are_kinds_known=True)
    titles = [every[k] for k in roles.values]
    reader = _RowGroups(file, titles, tally)
    array = StoredArray(file.path, reader.layout.shape, partial(oriented, reader))
    if reader.group_bytes > LARGEST_GROUP_BYTES:
        spool = Spool(file, reader.batches(tally))
        array = flat_array(
            "Parquet, unpacked into a temporary file", spool, 0, array.shape, reader.dtype, False, "temporary file"
        )
    coordinates: dict[int, CoordinateReader] = {} if reader.holds_vectors else {1: known(np.array(titles))}
    if roles.names is not None:
        coordinates[0] = partial(_column_labels, file, every[roles.names])
    elif counted:
        coordinates[0] = known(_numbers_in(counted))
    others = [k for k in (roles.names, *roles.left_out) if k is not None]
    others = [k for k in others if columns.each[k].kind in (Kind.NUMBER, Kind.TEXT)]
    annotations = tuple(Annotation(every[k], (0,), partial(_column_labels, file, every[k])) for k in others)
    quantity, notes = Quantity(titles[0] if reader.holds_vectors else None), tuple(columns.account(roles))
    return replace(
        array, place=file.path, coordinates=coordinates, annotations=annotations, quantity=quantity, notes=notes
    )


def _columns(schema: Any, pandas: dict[str, Any]) -> list[Column]:
    index = {title for title in pandas.get("index_columns", []) if isinstance(title, str)}
    categories = {own.get("field_name") for own in pandas.get("columns", []) if own.get("pandas_type") == "categorical"}
    kinds = {kind: kind_of(kind) for kind in set(schema.types)}
    return [
        Column(title, Kind.TEXT if title in categories else kinds[kind], title in index)
        for title, kind in zip(schema.names, schema.types, strict=True)
    ]


def _range_index(pandas: dict[str, Any], count: int) -> range | None:
    """pandas keeps one in the metadata alone. Its default says nothing, and neither does one that no longer fits."""
    for index in pandas.get("index_columns", []):
        if isinstance(index, dict) and index.get("kind") == "range":
            lines = range(index["start"], index["stop"], index["step"])
            if len(lines) == count and (index.get("name") is not None or lines != range(count)):
                return lines
    return None


def _numbers_in(lines: range) -> Long:
    if not is_too_long(len(lines)):
        return np.array(lines)
    return by_rows(partial(np.add, min(lines[0], lines[-1])), _steps_from_least(lines))


def _steps_from_least(lines: range) -> Progression:
    return Progression(len(lines), lines[0] - min(lines[0], lines[-1]), lines.step)


def _first_cells(file: File, title: str, tally: Tally) -> list[Any]:
    with _parquet(file, tally, buffer_size=2**16) as table:
        height = min(FIRST_ROWS, _texts_at_once(table.metadata, title))
        cells = next(table.iter_batches(height, columns=[title], use_threads=False)).column(0)
        return list(cells.cast("int64").to_pylist() if "[ns" in str(cells.type) else cells.to_pylist())


def _texts_at_once(metadata: Any, title: str) -> int:
    group = max(map(metadata.row_group, range(min(metadata.num_row_groups, 8))), key=lambda own: own.num_rows)
    chunks = map(group.column, range(group.num_columns))
    size = sum(chunk.total_uncompressed_size for chunk in chunks if chunk.path_in_schema == title)
    return int(min(TEXTS_AT_ONCE, max(1, _BATCH_TEXT_BYTES * group.num_rows // max(1, size))))


def _column_labels(file: File, title: str, tally: Tally) -> Coordinate:
    values = collected(_label_batches(file, title, tally))
    if values.dtype.kind != "M":
        return Coordinate(values, {})
    if any(np.isnat(values[band]).any() for band in bands_along(values)):
        return Coordinate(collected(plain_labels(values[band]) for band in bands_along(values)), {})
    with _parquet(file, tally) as table:
        zone = getattr(table.schema_arrow.field(title).type, "tz", None)
    return encoded(by_rows(_in_seconds, values) if values.dtype == "M8[D]" else values, zone)


def _in_seconds(days: Array) -> Array:
    return days.astype("M8[s]")


def _label_batches(file: File, title: str, tally: Tally) -> Iterator[Array]:
    with _parquet(file, tally, buffer_size=2**16) as table:
        for batch in table.iter_batches(_texts_at_once(table.metadata, title), columns=[title], use_threads=False):
            yield from _labels(batch.column(0), file.path)


def _labels(column: Any, place: str) -> Iterator[Array]:
    """An id with nulls becomes text, since a float would lose its last digits."""
    from pyarrow import compute, types

    if types.is_dictionary(column.type):
        column = column.dictionary_decode()
    if types.is_integer(column.type) and column.null_count:
        column = column.cast("string")
    if not (types.is_string(column.type) or types.is_large_string(column.type)):
        values = (column.fill_null(False) if str(column.type) == "bool" else column).to_numpy(zero_copy_only=False)
        if values.dtype == bool and column.null_count:
            values = with_gaps(values, column.is_null().to_numpy(zero_copy_only=False))
        yield values if values.dtype.kind == "M" else plain_labels(values)
    elif compute.max(compute.binary_length(column := column.fill_null(""))).as_py() <= LONGEST_NAME // 4:
        yield plain_labels(column.to_numpy(zero_copy_only=False))
    else:
        yield from (as_names(column[top : top + 2**11].to_pylist(), place) for top in range(0, len(column), 2**11))
