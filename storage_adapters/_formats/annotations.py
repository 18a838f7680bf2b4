"""Finds the labels of an array in its tree: netCDF's coordinates, and the names of cells and genes."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from .._core.access import Tally
from .._core.array import StoredArray, vector_bands
from .._core.coordinate import Coordinate
from .._core.labels import Quantity
from .._core.long import bands_along, by_rows
from .._core.origin import CoordinateReader
from .._core.reader import Reader
from .._core.scratch import collected
from .cf import unpacking
from .tree import Node, TextReader

_COORDINATE_ATTRIBUTES = ("units", "calendar", "long_name", "standard_name")
_UNNAMED_VARIABLE = "__xarray_dataarray_variable__"
# The tables that name the two axes of an array, by the place of the array in an AnnData file.
_ANNDATA_TABLES = {
    "X": ("obs", "var"),
    "layers": ("obs", "var"),
    "raw/X": ("obs", "raw/var"),
    "raw.X": ("obs", "raw.var"),
    "obsm": ("obs",),
    "varm": ("var",),
    "obsp": ("obs", "obs"),
    "varp": ("var", "var"),
}
_LOOM_NAMES = (("row_attrs", ("Gene", "Accession", "var_names")), ("col_attrs", ("CellID", "obs_names")))


def variable_name(name: object) -> str | None:
    return None if name in (None, "", _UNNAMED_VARIABLE) else str(name)


def anndata_tables(path: str) -> tuple[str, ...] | None:
    return _ANNDATA_TABLES.get(path) or _ANNDATA_TABLES.get(path.rpartition("/")[0])


def annotated(array: StoredArray, node: Node, root: Node, path: str) -> StoredArray:
    """`node` lies at `path` below `root`."""
    folder, _, own_name = path.rpartition("/")
    names, units = node.dimension_names(), node.text("units") or None
    if names and len(set(names)) == len(array.shape):
        groups = [group for group in (root.find(folder), root) if group]
        nodes = [next(filter(None, (group.child(name) for group in groups)), None) for name in names]
        found = [coordinate_in(labels, length) for labels, length in zip(nodes, array.shape, strict=True)]
        return _with(replace(array, names=names), found, Quantity(variable_name(own_name), units))
    if (titles := anndata_tables(path)) and root.child("obs") and root.child("var"):
        tables = [(root.find(title), length) for title, length in zip(titles, array.shape, strict=False)]
        flags = {(axis, name): read for axis, table in enumerate(tables) for name, read in _flags(*table).items()}
        return _with(replace(array, flags=flags), [_index(*table) for table in tables], Quantity(path))
    if (path == "matrix" or folder == "layers") and all(root.child(group) for group, _ in _LOOM_NAMES):
        found = [
            coordinate_in(next(filter(None, (root.find(f"{group}/{name}") for name in names)), None), length)
            for (group, names), length in zip(_LOOM_NAMES, array.shape, strict=False)
        ]
        return _with(array, found, Quantity("X" if path == "matrix" else path))
    return replace(array, quantity=Quantity(None, units))


def _with(array: StoredArray, found: list[CoordinateReader | None], quantity: Quantity) -> StoredArray:
    return replace(array, coordinates={axis: read for axis, read in enumerate(found) if read}, quantity=quantity)


def _flags(table: Node | None, length: int) -> dict[str, CoordinateReader]:
    """The boolean columns of an AnnData table."""
    flags: dict[str, CoordinateReader | None] = {}
    for name in map(str, np.ravel(table.attributes.get("column-order", [])) if table else []):
        column = table.child(name) if table else None
        if column and column.text("encoding-type") == "nullable-boolean":
            values, mask = (coordinate_in(column.child(part), length) for part in ("values", "mask"))
            flags[name] = values and mask and partial(_read_nullable, values, mask)
        elif column and column.is_boolean:
            flags[name] = coordinate_in(column, length)
    return {name: read for name, read in flags.items() if read}


def _read_nullable(values: CoordinateReader, mask: CoordinateReader, tally: Tally) -> Coordinate:
    return Coordinate(by_rows(np.greater, values(tally).values, mask(tally).values), {})


def _index(table: Node | None, length: int) -> CoordinateReader | None:
    """The index of an AnnData table, which old files keep as the first field of one compound array."""
    column = table if table is None or table.shape else table.child(table.text("_index") or "_index")
    if column is None or column.shape:
        return coordinate_in(column, length)
    codes, categories = column.child("codes"), column.child("categories")
    if codes is None or categories is None or not categories.shape:
        return coordinate_in(column.child("values"), length)
    readers = coordinate_in(codes, length), coordinate_in(categories, categories.shape[0])
    return partial(_read_categorical, readers[0], readers[1]) if readers[0] and readers[1] else None


def coordinate_in(node: Node | None, length: int) -> CoordinateReader | None:
    if node is None or not length or (node.shape or ())[:1] != (length,):
        return None
    attributes = {key: node.text(key) for key in _COORDINATE_ATTRIBUTES if key in node.attributes}
    if not node.is_numeric:
        texts = node.texts()
        return texts and partial(_read_texts, texts, attributes)
    if node.shape != (length,):
        return None
    packed = "scale_factor" in node.attributes or "add_offset" in node.attributes
    try:
        reader = replace(node.array(), decode=unpacking(node) if packed else None).reader([0])
    except (ValueError, OSError):  # labels that were never written do not make the matrix unreadable
        return None
    return partial(_read_numbers, reader, attributes)


def _read_numbers(reader: Reader, attributes: dict[str, str], tally: Tally) -> Coordinate:
    return Coordinate(collected(vector_bands(reader, tally)), attributes)


def _read_texts(read: TextReader, attributes: dict[str, str], tally: Tally) -> Coordinate:
    return Coordinate(collected(read(tally)), attributes)


def _read_categorical(codes: CoordinateReader, categories: CoordinateReader, tally: Tally) -> Coordinate:
    numbers, names = codes(tally).values, categories(tally).in_memory().values
    return Coordinate(collected(names.take(numbers[band], mode="clip") for band in bands_along(numbers, 2**15)), {})
