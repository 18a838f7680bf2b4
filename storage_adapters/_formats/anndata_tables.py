"""What an AnnData in a file says of its arrays: the names of cells and genes, their annotations, and logarithms."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

import numpy as np

from .._core.access import Tally
from .._core.array import StoredArray
from .._core.coordinate import Coordinate, with_gaps
from .._core.labels import Quantity
from .._core.long import bands_along, by_rows, marked_any
from .._core.origin import Annotation, CoordinateReader
from .._core.scratch import collected
from .tree import Node
from .vectors import coordinate_in

# The tables that name the two axes of an array, by the place of the array in an AnnData.
_TABLES = {
    "X": ("obs", "var"),
    "layers": ("obs", "var"),
    "raw/X": ("obs", "raw/var"),
    "raw.X": ("obs", "raw.var"),
    "obsm": ("obs",),
    "varm": ("var",),
    "obsp": ("obs", "obs"),
    "varp": ("var", "var"),
}


def anndata_tables(path: str) -> tuple[str, ...] | None:
    return _TABLES.get(path) or _TABLES.get(path.rpartition("/")[0])


def holds_expression(path: str) -> bool:
    return [title[-3:] for title in anndata_tables(path) or ()] == ["obs", "var"]


def in_anndata(array: StoredArray, root: Node, path: str) -> StoredArray | None:
    """With all that, if it lies in an AnnData. That may be below the root, as in MuData and SpatialData."""
    names = path.split("/")
    for depth in range(len(names)):
        own = "/".join(names[depth:])
        group = root.find("/".join(names[:depth])) if anndata_tables(own) else None
        if group and group.child("obs") and group.child("var"):
            return _with_tables(array, group, own)
    return None


def _with_tables(array: StoredArray, group: Node, path: str) -> StoredArray:
    coordinates, annotations = {}, []
    for axis, (title, length) in enumerate(zip(anndata_tables(path) or (), array.shape, strict=False)):
        if (table := group.find(title)) is None:
            continue
        # Old files keep the index as the first field of one compound array.
        index = (
            coordinate_in(table, length) if table.shape else _column(table.text("_index") or "_index", length, table)
        )
        if index:
            coordinates[axis] = index
        for name in map(str, np.ravel(table.attributes.get("column-order", []))):
            annotations.append(Annotation(name, (axis,), table.later(partial(_column, name, length), name)))
    quantity = Quantity(path, log_base=_log_base(group) if holds_expression(path) else None)
    return replace(array, coordinates=coordinates, annotations=tuple(annotations), quantity=quantity)


def _log_base(group: Node) -> float | None:
    if (record := group.find("uns/log1p")) is None:
        return None
    base = record.child("base")
    if base is None or not base.is_numeric or base.text("encoding-type") == "null":
        return math.e
    return base.scalar() or math.e


def _column(name: str, length: int, table: Node) -> CoordinateReader | None:
    if (column := table.find(name)) is None:
        return None
    if column.shape and "categories" not in column.attributes:
        return coordinate_in(column, length)
    codes, categories = column.child("codes"), column.child("categories")
    if column.shape:  # as anndata 0.7 wrote categories
        codes, categories = column, table.find(f"__categories/{name}")
    if codes and categories and categories.shape:
        numbers, names = coordinate_in(codes, length), coordinate_in(categories, categories.shape[0])
        return numbers and names and partial(_read_categorical, numbers, names)
    values, mask = (coordinate_in(column.child(part), length) for part in ("values", "mask"))
    return partial(_read_nullable, values, mask) if values and mask else values


def _read_nullable(values: CoordinateReader, mask: CoordinateReader, tally: Tally) -> Coordinate:
    own, is_missing = values(tally).values, mask(tally).values
    return Coordinate(by_rows(with_gaps, own, is_missing) if marked_any(is_missing) else own, {})


def _read_categorical(codes: CoordinateReader, categories: CoordinateReader, tally: Tally) -> Coordinate:
    numbers, names = codes(tally).values, categories(tally).in_memory().values
    if marked_any(by_rows(np.signbit, numbers)):  # the code -1 takes the last
        names = with_gaps(np.r_[names, names[:1]], np.arange(len(names) + 1) == len(names))
    return Coordinate(collected(names.take(numbers[band], mode="wrap") for band in bands_along(numbers, 2**15)), {})
