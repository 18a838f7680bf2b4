"""The labels that `convert` keeps beside a plain 2-d Zarr array. docs/reference.md describes the format."""

from __future__ import annotations

import json
from typing import Any

import numpy as np

from .._core.coordinate import Coordinate
from .._core.errors import DamageError
from .._core.index import Array
from .._core.labels import Labels, Quantity
from .._core.origin import Origin, known
from .tree import Node

CONVERTED_KEY, CONVERTED_VERSION, LABELS_FILE = "superfast_lra_converted_version", 1, "labels.json"


def labels_document(sides: tuple[Labels, Labels], quantity: Quantity, flags: dict[tuple[int, str], Array]) -> bytes:
    def described(side: int) -> dict[str, Any]:
        coordinates = {
            str(axis): {
                "values": found.values.tolist(),
                "type": found.values.dtype.str if found.values.dtype.kind != "U" else "U",
                "attributes": found.attributes,
                "marks": None if found.marks is None else found.marks.tolist(),
            }
            for axis, found in sides[side].in_memory().coordinates.items()
        }
        own = {name: np.flatnonzero(values).tolist() for (at, name), values in flags.items() if at == side}
        return {"shape": sides[side].shape, "names": sides[side].names, "coordinates": coordinates, "flags": own}

    return json.dumps({"sides": [described(0), described(1)], "quantity": quantity}).encode()


def converted_origin(node: Node) -> Origin | None:
    if (version := node.attributes.get(CONVERTED_KEY)) is None:
        return None
    if version != CONVERTED_VERSION:
        raise ValueError(
            f"{node.place} was converted to version {version!r}, which is not known; upgrade superfast-lra"
        )
    try:
        document = json.loads(node.beside(LABELS_FILE) or b"")
        rows, columns = (_labels(side, size) for side, size in zip(document["sides"], node.shape or (), strict=True))
        flags = {
            (side, name): known(np.isin(np.arange(labels.size), lines))
            for side, labels in enumerate((rows, columns))
            for name, lines in document["sides"][side]["flags"].items()
        }
        quantity = Quantity(*document["quantity"])
    except (ValueError, KeyError, TypeError, IndexError, AttributeError, OverflowError) as error:
        raise DamageError(f"{node.place}/{LABELS_FILE}", f"it is missing or corrupt ({error})") from error
    unread = {
        (side, axis): known(*found)
        for side, labels in enumerate((rows, columns))
        for axis, found in labels.coordinates.items()
    }
    return Origin(node.place, rows, columns, unread, quantity, flags=flags)


def _labels(side: dict[str, Any], size: int) -> Labels:
    coordinates = {
        int(axis): Coordinate(
            np.array(found["values"], found["type"]),
            dict(found["attributes"]),
            None if found["marks"] is None else np.array(found["marks"], str),
        )
        for axis, found in side["coordinates"].items()
    }
    labels = Labels(tuple(side["shape"]), tuple(side["names"]) if side["names"] else None, coordinates)
    if labels.size != size or any(found.values.shape != (labels.shape[axis],) for axis, found in coordinates.items()):
        raise ValueError("the labels do not fit the array")
    return labels
