"""Parquet tables, through pyarrow: their numeric columns, or one column of vectors. Row groups are the strips."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import numpy as np

from .._core.access import Tally, library_reads
from .._core.array import StoredArray, oriented
from .._core.axis import Axis, GridAxis
from .._core.coordinate import Coordinate, plain_labels
from .._core.errors import DamageError, require
from .._core.index import Array, Index, Rectangle, positions, select
from .._core.labels import Quantity
from .._core.long import bands_along, by_rows
from .._core.origin import CoordinateReader, known
from .._core.reader import Layout, Reader, digest, one_below_another
from .._core.scratch import collected
from .._core.times import encoded
from .._transport.files import LocalFile
from .._transport.spool import Spool
from .npy import flat_array
from .tree import TEXTS_AT_ONCE, Wanted

LARGEST_GROUP_BYTES = 2**26  # decoded; a table with larger row groups goes into a temporary file
_POOL_BYTES = 2**23  # what pyarrow's allocator sets aside for each thread
_BATCH_VALUES = 2**19
_NAME_TITLES = re.compile(r"_?id|\w+_id|name|key", re.I)


@contextmanager
def _parquet(file: LocalFile, tally: Tally, metadata: Any = None, **options: Any) -> Iterator[Any]:
    parquet = require("pyarrow.parquet", "parquet", "reading Parquet")
    from pyarrow import ArrowException, default_memory_pool

    file.check()
    try:
        with (
            library_reads(tally, file.path),
            parquet.ParquetFile(
                file.path, metadata=metadata, pre_buffer=False, page_checksum_verification=True, **options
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


def _is_number(kind: Any) -> bool:
    from pyarrow import types

    return bool(types.is_integer(kind) or types.is_floating(kind) or types.is_boolean(kind) or types.is_decimal(kind))


def _is_vector(kind: Any) -> bool:
    from pyarrow import types

    is_list = types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind)
    return is_list and _is_number(kind.value_type)


def _float_type(kind: Any) -> np.dtype[Any]:
    """Any value may be null, so all are read as floats."""
    from pyarrow import types

    return np.dtype("f4" if kind.bit_width <= 16 or types.is_float32(kind) else "f8")


def _floats(column: Any, dtype: np.dtype[Any]) -> Array:
    from pyarrow import from_numpy_dtype

    if not column.null_count and str(column.type) == "halffloat":
        return np.asarray(column.to_numpy().astype(dtype))
    return np.asarray(column.cast(from_numpy_dtype(dtype), safe=False).to_numpy(zero_copy_only=False))


class _RowGroups(Reader):
    """`titles` are those of the numeric columns, or the one of a column of vectors."""

    def __init__(self, file: LocalFile, titles: list[str], tally: Tally) -> None:
        self._file, self._titles = file, titles
        with _parquet(file, tally) as table:
            self._metadata, kinds = table.metadata, [table.schema_arrow.field(title).type for title in titles]
        self.holds_vectors = _is_vector(kinds[0])
        self.dtype = reduce(np.promote_types, (_float_type(k.value_type if self.holds_vectors else k) for k in kinds))
        groups = [self._metadata.row_group(number) for number in range(self._metadata.num_row_groups)]
        self._numbers = [number for number, group in enumerate(groups) if group.num_rows]
        self._sizes = np.array([self._stored_size(groups[number]) for number in self._numbers])
        rows = Axis(np.cumsum([0, *(groups[number].num_rows for number in self._numbers)]))
        width = self._vector_length(kinds[0], tally) if self.holds_vectors else len(titles)
        self.group_bytes = rows.widest * width * self.dtype.itemsize
        self.layout = Layout(
            f"Parquet in row groups of up to {rows.widest}",
            rows,
            GridAxis([width], [width]),
            int(self._sizes.sum()),
            buffer_bytes=5 * self.group_bytes + _POOL_BYTES,
        )

    def _stored_size(self, group: Any) -> int:
        chunks, titles = (group.column(k) for k in range(group.num_columns)), set(self._titles)
        paths = ((chunk.path_in_schema, chunk.total_compressed_size) for chunk in chunks)
        return sum(size for path, size in paths if (path.rsplit(".", 2)[0] if self.holds_vectors else path) in titles)

    def _vector_length(self, kind: Any, tally: Tally) -> int:
        if hasattr(kind, "list_size"):
            return int(kind.list_size)
        with _parquet(self._file, tally, self._metadata, buffer_size=2**16) as table:
            for batch in table.iter_batches(16, columns=self._titles, use_threads=False):
                if lengths := [n for n in batch.column(0).value_lengths().to_pylist() if n]:
                    return int(lengths[0])
        raise ValueError(f"{self._file.path} has no vector in its column {self._titles[0]!r}; choose another dataset")

    def _values(self, table: Any, top: int) -> Array:
        """Of a table or a batch, which starts at this row."""
        if not self.holds_vectors:
            return np.array([_floats(column, self.dtype) for column in table.columns]).T
        column, width = table.column(0), self.layout.columns.length
        if hasattr(column, "chunks"):
            column = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
        lengths = column.value_lengths().to_numpy(zero_copy_only=False)  # NaN where there is no vector
        for row in np.flatnonzero(abs(lengths - width) > 0)[:1]:
            raise ValueError(
                f"{self._file.path}: the vector in row {top + row} has {lengths[row]:.0f} values, but the first has "
                f"{width}; give all the same length"
            )
        vectors = _floats(column.flatten(), self.dtype).reshape(-1, width)
        if not column.null_count:
            return vectors
        values = np.full((len(column), width), np.nan, self.dtype)
        values[lengths == width] = vectors
        return values

    def _part(self, strip: int, rows: Index, columns: Index, tally: Tally) -> Array:
        titles = self._titles if self.holds_vectors else [self._titles[k] for k in positions(columns)]
        with _parquet(self._file, tally, self._metadata) as table:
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


def parquet_array(file: LocalFile, wanted: Wanted, tally: Tally) -> StoredArray:
    with _parquet(file, tally) as table:
        schema, count = table.schema_arrow, table.metadata.num_rows
    kinds = dict(zip(schema.names, schema.types, strict=True))
    if not count or len(kinds) < len(schema.names):
        raise ValueError(f"{file.path} has {'two columns of one name' if count else 'no rows'}; check the table")
    index = [title for title in (schema.pandas_metadata or {}).get("index_columns", []) if isinstance(title, str)]
    described = (schema.pandas_metadata or {}).get("columns", [])
    not_values = {
        *index,
        *(column.get("field_name") for column in described if column.get("pandas_type") == "categorical"),
    }
    titles = _chosen({title: kind for title, kind in kinds.items() if title not in not_values}, wanted, file.path)
    reader = _RowGroups(file, titles, tally)
    array = StoredArray(file.path, reader.layout.shape, partial(oriented, reader))
    if reader.group_bytes > LARGEST_GROUP_BYTES:
        spool = Spool(file, reader.batches(tally))
        array = flat_array(
            "Parquet, unpacked into a temporary file", spool, 0, array.shape, reader.dtype, False, "temporary file"
        )
    coordinates: dict[int, CoordinateReader] = {} if reader.holds_vectors else {1: known(np.array(titles))}
    others = [title for title in kinds if title not in titles]
    names = index or [title for title in others if _NAME_TITLES.fullmatch(title)]
    if not names and not reader.holds_vectors:
        names = [title for title in others if re.search("string|timestamp|date", str(kinds[title]))]
    if names:
        coordinates[0] = partial(_column_labels, file, names[0])
    flags: dict[tuple[int, str], CoordinateReader] = {
        (0, title): partial(_column_labels, file, title) for title in others if str(kinds[title]) == "bool"
    }
    quantity = Quantity(titles[0] if reader.holds_vectors else None)
    return replace(array, place=file.path, coordinates=coordinates, flags=flags, quantity=quantity)


def _chosen(kinds: dict[str, Any], wanted: Wanted, place: str) -> list[str]:
    vectors = [title for title, kind in kinds.items() if _is_vector(kind)]
    name = wanted.dataset or wanted.recorded or (wanted.variable if wanted.variable in vectors else None)
    if name in vectors or (name is None and len(vectors) == 1):
        return [name or vectors[0]]
    if name or vectors:
        problem = f"no column of vectors called {name!r}" if name else f"{len(vectors)} columns of vectors"
        remedy = f"choose with dataset (--dataset): {', '.join(vectors)}" if vectors else "leave out dataset"
        raise ValueError(f"{place} has {problem}; {remedy}")
    numbers = [title for title, kind in kinds.items() if _is_number(kind) and not _NAME_TITLES.fullmatch(title)]
    if not numbers:
        raise ValueError(f"{place} has no column of numbers or vectors; check that it is the right file")
    return numbers


def _column_labels(file: LocalFile, title: str, tally: Tally) -> Coordinate:
    values = collected(_label_batches(file, title, tally))
    if values.dtype.kind != "M":
        return Coordinate(values, {})
    if any(np.isnat(values[band]).any() for band in bands_along(values)):
        return Coordinate(collected(plain_labels(values[band]) for band in bands_along(values)), {})
    return encoded(by_rows(_in_seconds, values) if values.dtype == "M8[D]" else values)


def _in_seconds(days: Array) -> Array:
    return days.astype("M8[s]")


def _label_batches(file: LocalFile, title: str, tally: Tally) -> Iterator[Array]:
    with _parquet(file, tally, buffer_size=2**16) as table:
        for batch in table.iter_batches(TEXTS_AT_ONCE, columns=[title], use_threads=False):
            column = batch.column(0)
            values = (column.fill_null(False) if str(column.type) == "bool" else column).to_numpy(zero_copy_only=False)
            yield values if values.dtype.kind == "M" else plain_labels(values)
