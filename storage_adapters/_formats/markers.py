"""Values that stand for a missing one: those that the caller names, and those that the source calls invalid."""

from __future__ import annotations

import warnings
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._core.counted import CountedSource
from .._core.index import Array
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


def with_watch_on_range(counted: CountedSource) -> CountedSource:
    """Warns of the first value that lies outside the source's valid range. xarray takes those for data, as we do."""
    if (valid := counted.origin.valid_range) is None:
        return counted
    watched = counted.with_reader(partial(Decoded, decode=_Watch(counted.origin.name, *valid)))
    return watched.with_origin(replace(counted.origin, valid_range=None))


class _Watch:
    def __init__(self, place: str, low: float, high: float) -> None:
        self._place, self._low, self._high, self._has_warned = place, low, high, False

    def __call__(self, block: Array) -> Array:
        if self._has_warned or not block.size or block.dtype.kind not in "iuf":
            return block
        for value in (np.fmin.reduce(block, None), np.fmax.reduce(block, None)):
            if (value < self._low or value > self._high) and not self._has_warned:
                self._has_warned = True
                warnings.warn(
                    f"{self._place} holds the value {value:.9g}, outside its valid range of {self._low:.4g} to "
                    f"{self._high:.4g}; if that marks a gap, name it with missing_value (--missing-value)",
                    stacklevel=2,
                )
        return block
