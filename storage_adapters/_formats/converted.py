"""The labels that `convert` keeps beside a plain 2-d Zarr array. docs/reference.md describes the format."""

from __future__ import annotations

import io
import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from .._core.coordinate import Coordinate
from .._core.errors import DamageError
from .._core.index import Array
from .._core.labels import Labels, Quantity
from .._core.long import Long, bands_along
from .._core.origin import Origin, known
from .._core.scratch import collected, is_too_long
from .tree import Node

CONVERTED_KEY, _LABELS_FILE = "superfast_lra_converted_version", "labels.json"
_LONGEST_LISTED = 8  # this part of the size at which names go to disk; more are not listed in the document


def write_labels(
    folder: Path, sides: tuple[Labels, Labels], quantity: Quantity, flags: dict[tuple[int, str], Long]
) -> int:
    """Returns the version: 1, or 2 if any vector is so long that it went into files of its own."""
    files: list[str] = []

    def stored(values: Long, listed: Callable[[Array], Array] = np.asarray) -> Any:
        if not is_too_long(len(values), _LONGEST_LISTED * max(8, values.dtype.itemsize)):
            return listed(np.asarray(values)).tolist()
        first = len(files)
        for band in bands_along(values):
            files.append(f"labels-{len(files)}.npy")
            np.save(folder / files[-1], values[band])
        return {"files": files[first:]}

    def described(side: int) -> dict[str, Any]:
        coordinates = {
            str(axis): {
                "values": stored(found.values),
                "type": found.values.dtype.str if found.values.dtype.kind != "U" else "U",
                "attributes": found.attributes,
                "marks": None if found.marks is None else stored(found.marks),
            }
            for axis, found in sides[side].coordinates.items()
        }
        own = {name: stored(values, np.flatnonzero) for (at, name), values in flags.items() if at == side}
        return {"shape": sides[side].shape, "names": sides[side].names, "coordinates": coordinates, "flags": own}

    (folder / _LABELS_FILE).write_text(json.dumps({"sides": [described(0), described(1)], "quantity": quantity}))
    return 2 if files else 1


def converted_origin(node: Node) -> Origin | None:
    if (version := node.attributes.get(CONVERTED_KEY)) is None:
        return None
    if version not in (1, 2):
        raise ValueError(
            f"{node.place} was converted to version {version!r}, which is not known; upgrade superfast-lra"
        )
    try:
        document = json.loads(node.beside(_LABELS_FILE) or b"")
        rows, columns = (
            _labels(node, side, size) for side, size in zip(document["sides"], node.shape or (), strict=True)
        )
        flags = {
            (side, name): known(_flag(node, lines, labels.size))
            for side, labels in enumerate((rows, columns))
            for name, lines in document["sides"][side]["flags"].items()
        }
        quantity = Quantity(*document["quantity"])
    except (ValueError, KeyError, TypeError, IndexError, AttributeError, OverflowError, EOFError) as error:
        raise DamageError(f"{node.place}/{_LABELS_FILE}", f"it is missing or corrupt ({error})") from error
    unread = {
        (side, axis): known(*found)
        for side, labels in enumerate((rows, columns))
        for axis, found in labels.coordinates.items()
    }
    return Origin(node.place, rows, columns, unread, quantity, flags=flags)


def _vector(node: Node, stored: Any, dtype: Any) -> Long:
    if not isinstance(stored, dict):
        return np.array(stored, dtype)
    files = (node.beside(os.path.basename(name)) or b"" for name in stored["files"])
    return collected(np.load(io.BytesIO(file), allow_pickle=False).astype(dtype, copy=False) for file in files)


def _flag(node: Node, stored: Any, size: int) -> Long:
    if isinstance(stored, dict):
        marks = _vector(node, stored, bool)
    else:
        marks = np.isin(np.arange(size), stored)
    if marks.shape != (size,):
        raise ValueError("an annotation does not fit the array")
    return marks


def _labels(node: Node, side: dict[str, Any], size: int) -> Labels:
    coordinates = {
        int(axis): Coordinate(
            _vector(node, found["values"], found["type"]),
            dict(found["attributes"]),
            None if found["marks"] is None else _vector(node, found["marks"], str),
        )
        for axis, found in side["coordinates"].items()
    }
    labels = Labels(tuple(side["shape"]), tuple(side["names"]) if side["names"] else None, coordinates)
    if labels.size != size or any(found.values.shape != (labels.shape[axis],) for axis, found in coordinates.items()):
        raise ValueError("the labels do not fit the array")
    return labels
