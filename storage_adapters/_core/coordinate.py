"""The labels along one dimension."""

from __future__ import annotations

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from .axis import Array


class Coordinate(NamedTuple):
    """Numbers or text. Times are numbers with CF units.

    `marks` say what else must agree where two labels do, such as which allele of a variant is counted.
    """

    values: Array
    attributes: dict[str, Any]
    marks: Array | None = None

    def at(self, positions: Array) -> Coordinate:
        return Coordinate(
            self.values[positions], self.attributes, None if self.marks is None else self.marks[positions]
        )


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
