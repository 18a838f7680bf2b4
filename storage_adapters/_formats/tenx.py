"""Cell Ranger's HDF5 files, as cells x genes. They store genes x cells by column, which is the same bytes."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from .._core.access import Tally
from .._core.array import StoredArray, oriented, vector_bands
from .._core.errors import DamageError
from .._core.labels import Quantity
from .._core.origin import known
from .._core.selected import Selected
from .annotations import coordinate_in
from .sparse import sparse_in_store
from .tree import Node

_PARTS = ("barcodes", "shape", "indptr", "data", "indices")


def is_tenx(node: Node) -> bool:
    return node.shape is None and node.may_be_tenx and all(node.child(name) for name in _PARTS[:2])


def tenx_array(node: Node, genes_only: bool, tally: Tally) -> StoredArray:
    """With `genes_only`, antibodies and other features are left out, as scanpy leaves them."""
    parts = [part.array() for name in _PARTS[1:] if (part := node.child(name))]
    if len(parts) < 4 or parts[0].shape != (2,):
        raise DamageError(node.place, "a part of this 10x matrix is missing")
    features, cells = np.concatenate([*vector_bands(parts[0].reader([0]), tally)]).tolist()
    array = sparse_in_store(node.place, (cells, features), False, parts[1], parts[2:], tally)
    names = coordinate_in(node.find("features/name") or node.child("gene_names"), features)
    kinds = coordinate_in(node.find("features/feature_type"), features)
    genes = np.flatnonzero(kinds(tally).values == "Gene Expression") if kinds and genes_only else np.zeros(0, int)
    if 0 < len(genes) < features:
        reader = Selected(array.reader([0]), None, genes)
        reader.layout = replace(reader.layout, numbers=(None, None))
        array = StoredArray(node.place, (cells, len(genes)), partial(oriented, reader))
        names = names and known(names(tally).values[genes])
    found = {0: coordinate_in(node.child("barcodes"), cells), 1: names}
    return replace(array, coordinates={axis: read for axis, read in found.items() if read}, quantity=Quantity("X"))
