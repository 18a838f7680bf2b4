"""Reads the small arrays of a tree that label a large one."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

from .._core.access import Tally
from .._core.array import vector_bands
from .._core.coordinate import Coordinate
from .._core.origin import CoordinateReader
from .._core.reader import Reader
from .._core.scratch import collected
from .cf import unpacking
from .tree import Attributes, Node, TextReader

_COORDINATE_ATTRIBUTES = ("units", "calendar", "long_name", "standard_name")


def coordinate_attributes(node: Attributes) -> dict[str, str]:
    return {key: node.text(key) for key in _COORDINATE_ATTRIBUTES if key in node.attributes}


def coordinate_in(node: Node | None, length: int) -> CoordinateReader | None:
    if node is None or not length or (node.shape or ())[:1] != (length,):
        return None
    if not node.is_numeric:
        texts = node.texts()
        return texts and partial(_read_texts, texts, coordinate_attributes(node))
    if node.shape != (length,):
        return None
    return numbers_in(node, decodes="scale_factor" in node.attributes or "add_offset" in node.attributes)


def numbers_in(node: Node, *, decodes: bool) -> CoordinateReader | None:
    """Of any number of dimensions, in C order."""
    try:
        reader = replace(node.array(), decode=unpacking(node) if decodes else None).reader([0])
    except (ValueError, OSError):  # labels that were never written do not make the matrix unreadable
        return None
    return partial(_read_numbers, reader, coordinate_attributes(node))


def _read_numbers(reader: Reader, attributes: dict[str, str], tally: Tally) -> Coordinate:
    return Coordinate(collected(vector_bands(reader, tally)), attributes)


def _read_texts(read: TextReader, attributes: dict[str, str], tally: Tally) -> Coordinate:
    return Coordinate(collected(read(tally)), attributes)
