"""AnnData objects, in memory or backed by a file, and the sparse datasets that backed ones hand out."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import Any

from .._core.array import StoredArray
from .._core.coordinate import plain_labels
from .._core.labels import Quantity
from .._core.origin import Annotation, known
from .anndata_tables import anndata_tables, holds_expression
from .tables.frames import series_labels
from .tree import Wanted


def is_anndata(source: Any) -> bool:
    kinds = type(source).__mro__
    is_theirs = any(kind.__module__.partition(".")[0] == "anndata" for kind in kinds)
    return is_theirs and any(hasattr(kind, name) for kind in kinds for name in ("var_names", "group"))


def matrix_of(source: Any, wanted: Wanted) -> tuple[str, Any]:
    """The path that the matrix has in an h5ad file, and an object that holds it."""
    if not hasattr(source, "var_names"):
        return "", source.group
    path = (wanted.dataset or wanted.recorded or "X").strip("/")
    found = {"X": source.X} if path == "X" else {"raw/X": source.raw.X} if getattr(source, "raw", None) else {}
    for folder in ("layers", "obsm", "varm", "obsp", "varp"):
        found |= {f"{folder}/{name}": value for name, value in getattr(source, folder, {}).items()}
    if found.get(path) is None:
        others = ", ".join(name for name in dict.fromkeys(["X", *found]) if name != path) or "there is no other"
        raise ValueError(f"the AnnData has no {path!r}; choose with dataset: {others}")
    return path, found[path]


def with_annotations(array: StoredArray, source: Any, path: str) -> StoredArray:
    if not path:
        return array
    coordinates, annotations = {}, []
    for axis, name in enumerate(anndata_tables(path) or ()):
        table = source.raw.var if name == "raw/var" else getattr(source, name, None)
        if table is not None:
            coordinates[axis] = known(plain_labels(table.index.to_numpy()))
            annotations += [
                Annotation(str(title), (axis,), partial(series_labels, own)) for title, own in table.items()
            ]
    record, quantity = getattr(getattr(source, "_adata", source), "uns", {}).get("log1p"), Quantity(path)
    if record is not None and holds_expression(path):
        quantity = Quantity(path, log_base=float(record.get("base") or math.e))
    return replace(
        array, place="the AnnData", coordinates=coordinates, annotations=tuple(annotations), quantity=quantity
    )
