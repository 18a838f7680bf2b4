"""Values that the caller says stand for a missing one."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._core.counted import CountedSource
from .._core.reader import Decoded
from .cf import Unpacking


def checked_markers(given: Any) -> list[float] | None:
    if given is None:
        return None
    markers = np.ravel(given)
    if markers.dtype.kind not in "iuf":
        raise ValueError(f"missing_value must be a number or a list of numbers, got {given!r}")
    return [marker for marker in markers.tolist() if marker == marker] or None


def with_markers(counted: CountedSource, markers: list[float]) -> CountedSource:
    if 0 in markers and counted.layout.nonzeros is not None:
        raise ValueError("missing_value cannot be 0 for a sparse matrix, whose zeros are not stored; make it dense")
    recorded = replace(counted.origin, choices=counted.origin.choices | {"missing_value": markers})
    return counted.with_reader(partial(Decoded, decode=partial(_masked, Unpacking(tuple(markers))))).with_origin(
        recorded
    )


def _masked(unpack: Unpacking, block: Any) -> Any:
    if isinstance(block, np.ndarray):
        return unpack(block)
    return type(block)((unpack(block.data), block.indices, block.indptr), block.shape)
