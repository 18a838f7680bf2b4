"""The labels that `convert` keeps beside a plain 2-d Zarr array. docs/reference.md describes the format."""

from __future__ import annotations

import io
import json
import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from .._core.coordinate import Coordinate
from .._core.errors import DamageError
from .._core.index import Array
from .._core.labels import Auxiliary, Labels, Quantity
from .._core.long import Long, bands_along
from .._core.origin import Annotation, Origin, known
from .._core.scratch import collected, is_too_long
from .tree import Node

CONVERTED_KEY, _LABELS_FILE = "superfast_lra_converted_version", "labels.json"
_LONGEST_LISTED = 8  # this part of the size at which names go to disk; more are not listed in the document


def write_labels(folder: Path, origin: Origin, annotations: dict[tuple[int, str], Auxiliary]) -> int:
    """Returns the version: 1; 2 if any vector is so long that it went into files of its own; 3 if there is more."""
    sides, more = (origin.rows, origin.columns), dict[str, Any]()
    files: list[str] = []

    def stored(values: Long, listed: Callable[[Array], Array] = np.asarray) -> Any:
        if not is_too_long(len(values), _LONGEST_LISTED * max(8, values.dtype.itemsize)):
            return listed(np.asarray(values)).tolist()
        first = len(files)
        for band in bands_along(values):
            files.append(f"labels-{len(files)}.npy")
            np.save(folder / files[-1], values[band])
        return {"files": files[first:]}

    def described(found: Coordinate) -> dict[str, Any]:
        return {
            "values": stored(found.values),
            "type": found.values.dtype.str if found.values.dtype.kind != "U" else "U",
            "attributes": found.attributes,
            "marks": None if found.marks is None else stored(found.marks),
        }

    document: dict[str, Any] = {"sides": [], "quantity": list(origin.quantity.stated().values())}
    for labels in sides:
        coordinates = {str(axis): described(found) for axis, found in labels.coordinates.items()}
        document["sides"].append(
            {"shape": labels.shape, "names": labels.names, "coordinates": coordinates, "flags": {}}
        )
    for (side, name), (axes, found) in annotations.items():
        is_coordinate = name in sides[side].auxiliary
        if found.values.dtype == bool and len(found.values) == sides[side].size and not is_coordinate:
            document["sides"][side]["flags"][name] = stored(found.values, np.flatnonzero)
        else:
            place = {"side": side, "name": name, "axes": axes, "is_coordinate": is_coordinate}
            more.setdefault("annotations", []).append(place | described(found))
    if any(origin.kinds):
        more["kinds"] = origin.kinds
    (folder / _LABELS_FILE).write_text(json.dumps(document | more))
    if more or origin.quantity.log_base:
        return 3
    return 2 if files else 1


def converted_origin(node: Node) -> Origin | None:
    if (version := node.attributes.get(CONVERTED_KEY)) is None:
        return None
    if version not in (1, 2, 3):
        raise ValueError(
            f"{node.place} was converted to version {version!r}, which is not known; upgrade superfast-lra"
        )
    try:
        document = json.loads(node.beside(_LABELS_FILE) or b"")
        rows, columns = (
            _labels(node, side, size) for side, size in zip(document["sides"], node.shape or (), strict=True)
        )
        annotations = {
            (side, name): Annotation(name, tuple(range(len(labels.shape))), known(_flag(node, lines, labels.size)))
            for side, labels in enumerate((rows, columns))
            for name, lines in document["sides"][side]["flags"].items()
        }
        for own in document.get("annotations", ()):
            annotations[own["side"], own["name"]] = _annotation(node, own, (rows, columns)[own["side"]])
        kinds = tuple(map(str, document.get("kinds", ("", ""))))
        quantity = Quantity(*document["quantity"])
    except (ValueError, KeyError, TypeError, IndexError, AttributeError, OverflowError, EOFError) as error:
        raise DamageError(f"{node.place}/{_LABELS_FILE}", f"it is missing or corrupt ({error})") from error
    unread = {
        (side, axis): known(*found)
        for side, labels in enumerate((rows, columns))
        for axis, found in labels.coordinates.items()
    }
    return Origin(node.place, rows, columns, unread, quantity, annotations=annotations, kinds=kinds)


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


def _coordinate(node: Node, found: dict[str, Any]) -> Coordinate:
    marks = None if found["marks"] is None else _vector(node, found["marks"], str)
    return Coordinate(_vector(node, found["values"], found["type"]), dict(found["attributes"]), marks)


def _annotation(node: Node, stored: dict[str, Any], labels: Labels) -> Annotation:
    found, axes = _coordinate(node, stored), tuple(stored["axes"])
    if found.values.shape != (math.prod(labels.shape[axis] for axis in axes),):
        raise ValueError("an annotation does not fit the array")
    return Annotation(str(stored["name"]), axes, known(*found), bool(stored["is_coordinate"]))


def _labels(node: Node, side: dict[str, Any], size: int) -> Labels:
    coordinates = {int(axis): _coordinate(node, found) for axis, found in side["coordinates"].items()}
    labels = Labels(tuple(side["shape"]), tuple(side["names"]) if side["names"] else None, coordinates)
    if labels.size != size or any(found.values.shape != (labels.shape[axis],) for axis, found in coordinates.items()):
        raise ValueError("the labels do not fit the array")
    return labels
