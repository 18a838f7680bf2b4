"""Saved format 1: a Zarr v2 group that plain zarr and xarray open. docs/reference.md describes it."""

from __future__ import annotations

import json
import math
import os
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from storage_adapters import Access, open_matrix
from storage_adapters._internal import Array, Coordinate, DamageError, Dimensions

from .._atomic import beside, claim, new_folder
from .._cur import CUR
from .._engine.state import Stage
from .._linalg.outcome import Error
from .result import Labels, Result

FORMAT_VERSION = 1
VERSION_KEY, SCORES_KEY = "format_version", "superfast_lra_scores_version"
_FACTS_KEY = "superfast_lra"
_COLUMN_VECTORS = {"mean": "mean", "scale": "scale", "weights": "weights", "fill": "_fill"}
_RESERVED = {"U", "s", "Vt", "cur", "component", "row", "column", "read_map", "map_row", "map_column", *_COLUMN_VECTORS}


def _attributes(path: Path) -> dict[str, Any]:
    for name, key in ((".zattrs", None), ("zarr.json", "attributes")):
        try:
            document = json.loads((path / name).read_bytes())
            return dict(document[key] if key else document)
        except (OSError, ValueError, KeyError, TypeError):
            continue
    return {}


def check_target(path: Path, overwrite: bool) -> None:
    if not os.path.lexists(path) and not beside(path, "previous").exists():
        return
    if os.path.lexists(path) and not {_FACTS_KEY, SCORES_KEY} & _attributes(path).keys():
        raise FileExistsError(
            f"{path} exists and is not a result of ours, so it is never replaced; choose another path"
        )
    if not overwrite:
        raise FileExistsError(f"{path} already exists; choose another path, or pass overwrite (--overwrite)")


def resolved(path: str | os.PathLike[str]) -> Path:
    if re.match(r"[a-z][a-z0-9]+:/", os.fspath(path)):
        raise ValueError(f"results are saved and loaded on a file system, not at a URL like {path}; use a local path")
    return Path(path).expanduser().resolve()


@contextmanager
def replacing(path: Path, overwrite: bool) -> Iterator[Path]:
    path = resolved(path)
    with claim(path):
        check_target(path, overwrite)
        with new_folder(path) as folder:
            yield folder


def save(item: Result | CUR, path: str | os.PathLike[str], overwrite: bool) -> None:
    with replacing(Path(path), overwrite) as folder:
        write(item, folder)


def write(item: Result | CUR, folder: Path, cur: CUR | None = None) -> None:
    """Into an empty folder. `cur` goes into a group of that name inside."""
    import zarr

    group = zarr.open_group(folder, mode="w", zarr_format=2)
    facts = _write_result(item, group) if isinstance(item, Result) else _write_cur(item, group)
    group.attrs.update({VERSION_KEY: FORMAT_VERSION, _FACTS_KEY: {**facts, "arrays": sorted(group.array_keys())}})
    if cur is not None:
        write(cur, folder / "cur")
    with warnings.catch_warnings(action="ignore"):
        zarr.consolidate_metadata(folder, zarr_format=2)


def _put(group: Any, name: str, values: Array | None, dimensions: tuple[str, ...], **attributes: Any) -> None:
    if values is None:
        return
    chunks, long = [max(1, n) for n in values.shape], int(np.argmax(values.shape))
    chunks[long] = min(chunks[long], max(1, 2**20 * chunks[long] // math.prod(chunks)))
    array = group.create_array(
        name,
        shape=values.shape,
        dtype=values.dtype,
        chunks=tuple(chunks),
        compressors=None,
        fill_value=None,
        attributes={**attributes, "_ARRAY_DIMENSIONS": list(dimensions)},
        config={"write_empty_chunks": True},  # so that an absent chunk always means damage
    )
    array[...] = values


def _write_result(result: Result, group: Any) -> dict[str, Any]:
    labels = result._labels
    names = [*(labels.rows.names or ()), *(labels.columns.names or ())]
    # Names from users' files become folder names, so only plain ones are used as they are.
    stored = {
        name: name
        if re.fullmatch(r"[A-Za-z][\w-]{0,99}", name, re.A) and name.lower() not in map(str.lower, _RESERVED)
        else f"_axis{number}"
        for number, name in enumerate(names)
    }
    row, column = (
        stored[d.names[0]] if d.names and len(d.names) == 1 else side
        for d, side in ((labels.rows, "row"), (labels.columns, "column"))
    )
    _put(group, "U", result.U, (row, "component"))
    _put(group, "s", result.s, ("component",))
    _put(group, "Vt", result.Vt, ("component", column))
    for name, attribute in _COLUMN_VECTORS.items():
        _put(group, name, getattr(result, attribute), (column,))
    _put(group, "read_map", result._read_map, ("map_row", "map_column"))
    for name, (values, attributes) in labels.coordinates.items():
        _put(group, stored[name], values, (stored[name],), **attributes)
    return {
        "kind": "svd",
        "error": asdict(result.error),
        "excess": result.excess if math.isfinite(result.excess) else None,
        "converged": result.converged,
        "norm": result.norm,
        "access": asdict(result.access),
        "stored_bytes": result.stored_bytes,
        "provenance": result.provenance,
        "rows": asdict(labels.rows),
        "columns": asdict(labels.columns),
        "coordinates": {name: stored[name] for name in labels.coordinates},
        "live_rows": result._live_rows,
        "stages": [asdict(stage) for stage in result._stages],
    }


def _write_cur(cur: CUR, group: Any) -> dict[str, Any]:
    sparse = {}
    for name, dimensions in (
        ("C", ("row", "chosen_column")),
        ("U", ("chosen_column", "chosen_row")),
        ("R", ("chosen_row", "column")),
    ):
        values = getattr(cur, name)
        if isinstance(values, np.ndarray):
            _put(group, name, values, dimensions)
            continue
        sparse[name] = {"shape": list(values.shape), "nonzeros": int(values.nnz)}
        for part in ("data", "indices", "indptr") if values.nnz else ():
            _put(
                group,
                f"{name}_{part}",
                getattr(values.tocsr(), part),
                (f"{name}_{'line' if part == 'indptr' else 'entry'}",),
            )
    _put(group, "row_indices", cur.row_indices, ("chosen_row",))
    _put(group, "column_indices", cur.column_indices, ("chosen_column",))
    return {"kind": "cur", "access": asdict(cur.access), "sparse": sparse, "dtype": cur.C.dtype.str}


def load(path: str | os.PathLike[str]) -> Any:
    """A saved `Result` or `CUR`."""
    folder = resolved(path)
    if not folder.exists() and beside(folder, "previous").exists():
        folder = beside(folder, "previous")  # a writer was killed while replacing it
    if not folder.exists():
        raise FileNotFoundError(f"{path} does not exist; check the path")
    identity, attributes = folder.stat(), _attributes(folder)
    if _FACTS_KEY not in attributes:
        raise ValueError(f"{path} is not a saved result; name what `run --out` or `save` wrote")
    if attributes.get(VERSION_KEY) != FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {attributes.get(VERSION_KEY)!r}, newer than {FORMAT_VERSION}; "
            "upgrade superfast-lra"
        )
    facts = attributes[_FACTS_KEY]
    try:
        arrays = {name: _get(folder, name) for name in facts["arrays"]}
        if not os.path.samestat(identity, folder.stat()):
            raise DamageError(path, "it was replaced while it was being loaded", "load it again")
        return _read_result(facts, arrays, folder) if facts["kind"] == "svd" else _read_cur(facts, arrays)
    except (KeyError, TypeError, FileNotFoundError, json.JSONDecodeError) as error:
        raise DamageError(path, f"a part of this saved result is missing or malformed ({error})") from error


def _get(folder: Path, name: str) -> Array:
    metadata = json.loads((folder / os.path.basename(name) / ".zarray").read_bytes())
    if np.dtype(metadata["dtype"]).kind == "U" and not metadata["compressor"] and not metadata["filters"]:
        import zarr

        return np.asarray(zarr.open_array(folder / os.path.basename(name), mode="r")[...])
    matrix = open_matrix(folder, name, row_axes=() if len(metadata["shape"]) == 1 else 0, strict=True)
    return matrix[:, :].reshape(metadata["shape"])


def _read_result(facts: dict[str, Any], arrays: dict[str, Array], folder: Path) -> Result:
    rows, columns = (
        Dimensions(tuple(d["shape"]), d["names"] and tuple(d["names"])) for d in (facts["rows"], facts["columns"])
    )
    coordinates = {
        name: Coordinate(
            arrays[stored], {k: v for k, v in _attributes(folder / stored).items() if k != "_ARRAY_DIMENSIONS"}
        )
        for name, stored in facts["coordinates"].items()
    }
    return Result(
        U=arrays.get("U"),
        s=arrays["s"],
        Vt=arrays.get("Vt"),
        mean=arrays.get("mean"),
        scale=arrays.get("scale"),
        weights=arrays.get("weights"),
        error=Error(**facts["error"]),
        excess=math.inf if facts["excess"] is None else facts["excess"],
        converged=facts["converged"],
        norm=facts["norm"],
        access=Access(**facts["access"]),
        stored_bytes=facts["stored_bytes"],
        provenance=facts["provenance"],
        _labels=Labels(rows, columns, coordinates),
        _live_rows=facts["live_rows"],
        _fill=arrays.get("fill"),
        _stages=tuple(Stage(**stage) for stage in facts["stages"]),
        _read_map=arrays["read_map"],
    )


def _read_cur(facts: dict[str, Any], arrays: dict[str, Any]) -> CUR:
    for name, layout in facts["sparse"].items():
        from scipy.sparse import csr_array

        shape = tuple(layout["shape"])
        parts = (
            tuple(arrays[f"{name}_{part}"] for part in ("data", "indices", "indptr")) if layout["nonzeros"] else shape
        )
        arrays[name] = csr_array(parts, shape, facts["dtype"])
        arrays[name].check_format(full_check=True)
    return CUR(
        arrays["C"],
        arrays["U"],
        arrays["R"],
        arrays["row_indices"],
        arrays["column_indices"],
        Access(**facts["access"]),
    )
