"""Finds the matrix in a tree, and reads it as the program that wrote it meant: netCDF, MATLAB, anndata or loom."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from .._core.access import Tally
from .._core.array import StoredArray
from .._core.errors import DamageError
from .annotations import annotated
from .cf import Unpacking, unpacking, valid_range
from .converted import converted_origin
from .sparse import sparse_in_store
from .tenx import is_tenx, tenx_array
from .tree import Node, Wanted

_MATLAB_NUMBERS = ("double", "single", "logical", "int", "uint")
_MOST_LISTED = 20


def find_matrix(root: Node, wanted: Wanted, tally: Tally) -> StoredArray:
    # Labels are found by the path, so it must have one spelling.
    path = "/".join(name for name in _path(root, wanted).split("/") if name not in ("", "."))
    node = root.find(path)
    if node is None or not _is_array(node):
        if _is_array(root):
            raise ValueError(f"{root.place} is a single array, with no {path!r} inside; leave out dataset")
        problem = f"has no dataset {path!r}" if node is None else f"has a group, not an array, at {path!r}"
        problem += " (or access to it was denied)" if node is None and root.may_be_denied else ""
        problem += ", which the result was made from" if wanted.dataset is None else ""
        raise ValueError(f"{root.place} {problem}; {_choices(_matrices(dict(root.walk())))}")
    if is_tenx(node):
        return tenx_array(node, genes_only=path != "matrix" or not (wanted.dataset or wanted.recorded), tally=tally)
    if "MATLAB_class" in node.attributes and not _sparse_format(node):
        return _matlab(node)
    if (origin := converted_origin(node)) is not None:
        return replace(node.array(), folded=origin)
    top, path = (root, path) if path else root.top()
    if _sparse_format(node):
        return annotated(_sparse(node, tally), node, top, path)
    decode = None if "_ARRAY_DIMENSIONS" in node.attributes and _is_image(node, top, path) else unpacking(node)
    return annotated(replace(node.array(), decode=decode, valid_range=valid_range(node)), node, top, path)


def _is_image(node: Node, top: Node, path: str) -> bool:
    """OME-Zarr and tifffile name dimensions as xarray does, but their fill value is a pixel like any other."""
    if not path:  # xarray's arrays are always in a group
        return unpacking(node) == Unpacking((0,))
    parts = path.split("/")
    for depth in range(len(parts)):
        group, rest = top.find("/".join(parts[:depth])), "/".join(parts[depth:])
        scales = group.attributes.get("multiscales") if group else None
        for scale in scales if isinstance(scales, list) else []:
            levels = scale.get("datasets") if isinstance(scale, dict) else None
            if any(isinstance(level, dict) and level.get("path") == rest for level in levels or []):
                return True
    return False


def _path(root: Node, wanted: Wanted) -> str:
    if wanted.dataset is not None:
        return wanted.dataset
    if _is_array(root):
        return ""
    if wanted.recorded is not None:
        return wanted.recorded
    if wanted.variable and (node := root.find(wanted.variable)) and _is_array(node):
        return wanted.variable
    return _only_matrix(root)


def _is_array(node: Node) -> bool:
    return node.shape is not None or bool(_sparse_format(node)) or is_tenx(node)


def _matrices(nodes: dict[str, Node]) -> dict[str, Node]:
    def is_matrix(node: Node) -> bool:
        numbers = node.is_numeric and (node.text("MATLAB_class") or "double").startswith(_MATLAB_NUMBERS)
        return bool(_sparse_format(node)) or is_tenx(node) or (numbers and len(node.shape or ()) >= 2)

    return {path: node for path, node in nodes.items() if is_matrix(node)}


def _only_matrix(root: Node) -> str:
    for main, companions in (("X", ("obs", "var")), ("matrix", ("row_attrs", "col_attrs"))):  # anndata, loom
        if all(root.child(name) for name in (main, *companions)):
            return main
    nodes = dict(root.walk())
    found = _matrices(nodes)
    # netCDF keeps cell bounds and 2-d coordinates beside the data; they are not what anybody means.
    helpers = {name for node in nodes.values() for key in ("bounds", "coordinates") for name in node.text(key).split()}
    wanted = [path for path in found if path not in helpers]
    if not found:  # one vector along a dimension of another name can serve as weights
        wanted = [path for path, node in nodes.items() if _is_data_vector(path, node) and path not in helpers]
    if len(wanted) != 1:
        problem = f"holds {len(found)} matrices" if found else "holds no numeric matrix that can be listed"
        raise ValueError(f"{root.place} {problem}; {_choices(found)}")
    return wanted[0]


def _is_data_vector(path: str, node: Node) -> bool:
    return node.is_numeric and len(node.shape or ()) == 1 and node.dimension_names() not in (None, (path,))


def _choices(found: dict[str, Node]) -> str:
    names = [f"{path} {node.shape or '(sparse)'}" for path, node in list(found.items())[:_MOST_LISTED]]
    more = f" and {len(found) - _MOST_LISTED} more" if len(found) > _MOST_LISTED else ""
    return (
        f"choose with dataset (--dataset): {', '.join(names)}{more}" if found else "name one with dataset (--dataset)"
    )


def _sparse_format(node: Node) -> str:
    if node.shape is not None:
        return ""
    if "MATLAB_sparse" in node.attributes:
        return "csc"
    kind = node.text("encoding-type") or node.text("h5sparse_format")
    return kind[:3] if kind[:3] in ("csr", "csc") else ""


def _sparse(node: Node, tally: Tally) -> StoredArray:
    matlab = "MATLAB_sparse" in node.attributes
    pointers, data, indices = (
        node.child(n) for n in (("jc", "data", "ir") if matlab else ("indptr", "data", "indices"))
    )
    if pointers is None or not pointers.shape or (data is None) != (indices is None):
        raise DamageError(node.place, "a part of this sparse matrix is missing")
    shape: Any = node.attributes.get("shape", node.attributes.get("h5sparse_shape"))
    if matlab:
        shape = int(np.ravel(node.attributes["MATLAB_sparse"])[0]), pointers.shape[0] - 1
    if np.shape(shape) != (2,):
        raise DamageError(node.place, "this sparse matrix does not state its shape")
    vectors = [part.array() for part in (data, indices) if part]
    by_column = _sparse_format(node) == "csc"
    return sparse_in_store(node.place, (int(shape[0]), int(shape[1])), by_column, pointers.array(), vectors, tally)


def _matlab(node: Node) -> StoredArray:
    kind = node.text("MATLAB_class")
    if node.attributes.get("MATLAB_empty"):
        raise ValueError(f"{node.place} is an empty MATLAB array; choose another dataset")
    if not kind.startswith(_MATLAB_NUMBERS):
        raise ValueError(f"{node.place} is a MATLAB {kind}, not numbers; choose another dataset")
    array = node.array()
    return replace(array, shape=array.shape[::-1], reversed=True)
