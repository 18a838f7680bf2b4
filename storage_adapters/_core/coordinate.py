"""The labels along one dimension."""

from __future__ import annotations

import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from .index import Array
from .long import Long, chained, taken
from .scratch import own_copy

UNSURE = np.dtype("f2")  # the type of a boolean annotation with gaps, which are NaN
_FIRST_ACCENT = 0x300


class Coordinate(NamedTuple):
    """Numbers or text. Times are numbers with CF units.

    `marks` say what else must agree where two labels do, such as which allele of a variant is counted; or what
    tells two apart, such as a person's family.
    """

    values: Any  # an array, or for very many lines a `LongArray`
    attributes: dict[str, Any]
    marks: Long | None = None

    def at(self, positions: Long) -> Coordinate:
        marks = None if self.marks is None else taken(self.marks, positions)
        return Coordinate(taken(self.values, positions), self.attributes, marks)

    def own_copy(self) -> Coordinate:
        return Coordinate(own_copy(self.values), self.attributes, None if self.marks is None else own_copy(self.marks))

    def in_memory(self) -> Coordinate:
        return Coordinate(
            np.asarray(self.values), self.attributes, None if self.marks is None else np.asarray(self.marks)
        )


def with_gaps(values: Array, is_missing: Array) -> Array:
    """Those become NaN, or empty text."""
    if values.dtype.kind == "U":
        return np.where(is_missing, "", values)
    return np.where(is_missing, np.nan, values.astype(UNSURE) if values.dtype == bool else values)


def one_after_another(parts: Sequence[Coordinate]) -> Coordinate:
    marks = [part.marks for part in parts if part.marks is not None]
    values = chained([part.values for part in parts])
    return Coordinate(values, parts[0].attributes, chained(marks) if len(marks) == len(parts) else None)


def plain_labels(values: Any) -> Array:
    """Numbers as they are, and anything else as text."""
    values = np.asarray(values)
    if values.dtype.kind in "biufU":
        return values
    if values.dtype == object and all(type(label) is bytes for label in values[:1]):
        with suppress(UnicodeError, TypeError, ValueError):
            codes = (fixed := values.astype(bytes)).view("u1")
            if codes.max(initial=0) < 128:  # ASCII needs only widening, which is many times faster than decoding
                return codes.astype("u4").view(f"U{fixed.itemsize}")
    texts = [label.decode(errors="replace") if isinstance(label, bytes) else str(label) for label in values.tolist()]
    return np.array(texts, dtype=str)


def composed(texts: Array) -> Array:
    """With each accent in the same one of its two Unicode forms."""
    if np.ascontiguousarray(texts).view("u4").max(initial=0) < _FIRST_ACCENT:
        return texts
    return np.array([unicodedata.normalize("NFC", text) for text in texts.tolist()], texts.dtype)
