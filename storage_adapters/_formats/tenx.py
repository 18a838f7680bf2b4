"""Cell Ranger's HDF5 files, as cells x genes. They store genes x cells by column, which is the same bytes."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from .._core.access import Tally
from .._core.array import StoredArray, oriented, vector_bands
from .._core.errors import DamageError
from .._core.labels import Quantity
from .._core.origin import Annotation, CoordinateReader, known
from .._core.selected import Selected
from .sparse import sparse_in_store
from .tree import Node
from .vectors import coordinate_in

_PARTS = ("barcodes", "shape", "indptr", "data", "indices")


class Features(NamedTuple):
    names: CoordinateReader | None
    ids: CoordinateReader | None
    kinds: CoordinateReader | None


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
    ids = coordinate_in(node.find("features/id") or node.child("genes"), features)
    return as_cells(array, coordinate_in(node.child("barcodes"), cells), Features(names, ids, kinds), genes_only, tally)


def as_cells(
    array: StoredArray, barcodes: CoordinateReader | None, features: Features, genes_only: bool, tally: Tally
) -> StoredArray:
    """From an array of cells x features."""
    genes = np.zeros(0, int)
    if features.kinds and genes_only:
        genes = np.flatnonzero(features.kinds(tally).values == "Gene Expression")
    if 0 < len(genes) < array.shape[1]:
        reader = Selected(array.reader([0]), None, genes)
        reader.layout = replace(reader.layout, numbers=(None, None))
        notes = *array.notes, f"features left out, as they are no genes: {array.shape[1] - len(genes)}"
        array = StoredArray(array.place, (array.shape[0], len(genes)), partial(oriented, reader), notes=notes)
        features = Features(*(read and known(read(tally).values[genes]) for read in features))
    coordinates = {axis: read for axis, read in enumerate((barcodes, features.names)) if read}
    titled = {"gene_ids": features.ids, "feature_types": features.kinds}
    annotations = tuple(Annotation(title, (1,), read) for title, read in titled.items() if read)
    return replace(
        array, coordinates=coordinates, annotations=annotations, quantity=Quantity("X"), kinds=("cells", "genes")
    )
