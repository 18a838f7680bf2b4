"""A CUR as plain data, and its saved form."""

from __future__ import annotations

import os
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from storage_adapters import Access
from storage_adapters._internal import Array

from .._places import place_of
from .store import Contents, SavedArray, replacing, write_group

_DIMENSIONS = {
    "C": ("row", "chosen_column"),
    "U": ("chosen_column", "chosen_row"),
    "R": ("chosen_row", "column"),
    "row_indices": ("chosen_row",),
    "column_indices": ("chosen_column",),
}
_SPARSE_PARTS = {"data": "entry", "indices": "entry", "indptr": "line"}


@dataclass(frozen=True, eq=False, repr=False)
class CUR:
    """source ≈ C U R, with C = source[:, column_indices] and R = source[row_indices], sparse if the source is."""

    C: Any
    U: Array
    R: Any
    row_indices: Array
    column_indices: Array
    access: Access

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write a Zarr group, atomically, for `load`."""
        with replacing(place_of("path", path), overwrite) as folder:
            write_group(folder, contents_of_cur(self))

    def __repr__(self) -> str:
        (m, columns), (rows, n) = self.C.shape, self.R.shape
        return f"<CUR of a {m} x {n} matrix from {columns} columns and {rows} rows>"


def contents_of_cur(cur: CUR) -> Contents:
    variables, sparse = {}, {}
    for name, dimensions in _DIMENSIONS.items():
        values = getattr(cur, name)
        if isinstance(values, np.ndarray):
            variables[name] = SavedArray(values, dimensions)
            continue
        sparse[name] = {"shape": list(values.shape), "nonzeros": int(values.nnz)}
        for part, dimension in _SPARSE_PARTS.items() if values.nnz else ():
            variables[f"{name}_{part}"] = SavedArray(getattr(values.tocsr(), part), (f"{name}_{dimension}",))
    facts = {"kind": "cur", "access": asdict(cur.access), "sparse": sparse, "dtype": cur.C.dtype.str}
    return Contents(facts, variables, version=1)  # format 2 changed nothing in a CUR


def cur_in(contents: Contents) -> CUR:
    facts = contents.facts
    arrays: dict[str, Any] = {name: variable.values for name, variable in contents.variables.items()}
    for name, layout in facts["sparse"].items():
        from scipy.sparse import csr_array

        shape = tuple(layout["shape"])
        parts = tuple(arrays[f"{name}_{part}"] for part in _SPARSE_PARTS) if layout["nonzeros"] else shape
        arrays[name] = csr_array(parts, shape, facts["dtype"])
        arrays[name].check_format(full_check=True)
    return CUR(**{name: arrays[name] for name in _DIMENSIONS}, access=Access(**facts["access"]))
