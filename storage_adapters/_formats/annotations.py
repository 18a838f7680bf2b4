"""Finds the labels of an array in its tree: netCDF's coordinates, and the names of cells and genes."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from .._core.access import Tally
from .._core.array import StoredArray
from .._core.coordinate import Coordinate
from .._core.labels import Quantity
from .._core.long import as_type
from .._core.origin import Annotation, CoordinateReader, known
from .anndata_tables import in_anndata
from .tree import Node
from .vectors import coordinate_attributes, coordinate_in, numbers_in

_UNNAMED_VARIABLE = "__xarray_dataarray_variable__"
_LOOM_NAMES = (("row_attrs", ("Gene", "Accession", "var_names")), ("col_attrs", ("CellID", "obs_names")))


def variable_name(name: object) -> str | None:
    return None if name in (None, "", _UNNAMED_VARIABLE) else str(name)


def annotated(array: StoredArray, node: Node, root: Node, path: str) -> StoredArray:
    """`node` lies at `path` below `root`."""
    folder, _, own_name = path.rpartition("/")
    names, units = node.dimension_names(), node.text("units") or None
    if names and len(set(names)) == len(array.shape):
        array = replace(array, names=names, quantity=Quantity(variable_name(own_name), units))
        return _with_coordinates(array, node, [group for group in (root.find(folder), root) if group])
    if found := in_anndata(array, root, path):
        return found
    if (path == "matrix" or folder == "layers") and all(root.child(group) for group, _ in _LOOM_NAMES):
        return _in_loom(replace(array, quantity=Quantity("X" if path == "matrix" else path)), root)
    return replace(array, quantity=Quantity(None, units))


def _with_coordinates(array: StoredArray, node: Node, groups: list[Node]) -> StoredArray:
    def found(name: str) -> Node | None:
        return next(filter(None, (group.child(name) for group in groups)), None)

    assert array.names is not None
    readers = [coordinate_in(found(name), length) for name, length in zip(array.names, array.shape, strict=True)]
    listed = [name for name in dict.fromkeys(node.text("coordinates").split()) if name not in array.names]
    others = [_auxiliary(name, own, array) for name in listed if (own := found(name))]
    coordinates = {axis: read for axis, read in enumerate(readers) if read}
    return replace(array, coordinates=coordinates, annotations=tuple(filter(None, others)))


def _auxiliary(name: str, node: Node, array: StoredArray) -> Annotation | None:
    """Of those that are a single number, only a time is of use."""
    if node.shape == ():
        is_time = node.is_numeric and " since " in node.text("units")
        return Annotation(name, (), node.later(_single_number, name), True) if is_time else None
    dimensions, names = (node.dimension_names() or ())[: None if node.is_numeric else 1], array.names or ()
    if not dimensions or len(set(dimensions) & set(names)) < len(dimensions):
        return None
    axes = tuple(map(names.index, dimensions))
    if (node.shape or ())[: len(axes)] != tuple(array.shape[axis] for axis in axes):
        return None
    read = numbers_in(node, decodes=len(axes) > 1) if node.is_numeric else coordinate_in(node, array.shape[axes[0]])
    if read and node.text("dtype") == "bool":  # as xarray stores a mask
        read = partial(_as_marks, read)
    return read and Annotation(name, axes, read, is_coordinate=True)


def _as_marks(read: CoordinateReader, tally: Tally) -> Coordinate:
    return Coordinate(as_type(read(tally).values, bool), {})


def _single_number(node: Node) -> CoordinateReader:
    return known(np.array([node.scalar()], "f8"), coordinate_attributes(node))


def _in_loom(array: StoredArray, root: Node) -> StoredArray:
    coordinates, annotations = {}, []
    for axis, ((title, names), length) in enumerate(zip(_LOOM_NAMES, array.shape, strict=False)):
        group = root.child(title)
        assert group is not None
        if read := coordinate_in(next(filter(None, map(group.child, names)), None), length):
            coordinates[axis] = read
        for name in group.names():
            annotations.append(Annotation(name, (axis,), group.later(partial(_vector, name, length), name)))
    return replace(array, coordinates=coordinates, annotations=tuple(annotations), kinds=("genes", "cells"))


def _vector(name: str, length: int, group: Node) -> CoordinateReader | None:
    return coordinate_in(group.child(name), length)
