"""The labels along one dimension."""

from __future__ import annotations

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from .index import Array
from .long import Long, taken


class Coordinate(NamedTuple):
    """Numbers or text. Times are numbers with CF units.

    `marks` say what else must agree where two labels do, such as which allele of a variant is counted.
    """

    values: Any  # an array, or for very many rows a `LongArray`
    attributes: dict[str, Any]
    marks: Array | None = None

    def at(self, positions: Long) -> Coordinate:
        marks = None if self.marks is None else self.marks[np.asarray(positions)]
        return Coordinate(taken(self.values, positions), self.attributes, marks)

    def in_memory(self) -> Coordinate:
        return self._replace(values=np.asarray(self.values))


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
