"""From whatever a user gives as weights, or as a mask, to one number for each line."""

from __future__ import annotations

import os
from typing import Any

import numpy as np

from storage_adapters import open_matrix
from storage_adapters._internal import (
    Array,
    ComparedNames,
    Labels,
    alignment,
    counted_source_of,
    unmasked,
    warn_of_other_places,
)

from .._matrix.selection import Selection


def column_weights(given: Any, columns: Selection, place: str) -> Array:
    """They may be for all columns of the source, or for those that are kept. NaN is left for masked columns."""
    values, labels = _read(given, "weights")
    try:
        weights = _spread(values, labels, columns.source, place, "weights")[columns.lines]
    except ValueError:
        if columns.positions is None:
            raise
        weights = _spread(values, labels, columns.labels, place, "weights")
    for column in np.flatnonzero(np.isinf(weights) | (weights < 0))[:1]:
        raise ValueError(f"weights must be finite and not negative, got {weights[column]} for column {column}")
    if not (weights > 0).any():
        raise ValueError("weights must not all be zero or NaN")
    return weights


def one_for_each_line(given: Any, lines: Labels, place: str, what: str) -> Array:
    return _spread(*_read(given, what), lines, place, what)


def _spread(values: Array, labels: Labels, lines: Labels, place: str, what: str) -> Array:
    """Labelled values are matched by their labels, and plain ones broadcast."""
    if labels.coordinates or labels.is_named:
        values = _matched(values, labels, lines, place, what)
    return _broadcast(values, lines.shape, what)


def _read(given: Any, what: str) -> tuple[Array, Labels]:
    if isinstance(given, str | os.PathLike) or (len(getattr(given, "shape", ())) and not isinstance(given, np.ndarray)):
        matrix = open_matrix(given, row_axes=())
        labels = counted_source_of(matrix).full_labels(1).in_memory()
        values = matrix[:, :].reshape(labels.shape if len(matrix) == 1 else -1)
    else:
        values = unmasked(given)
        labels = Labels(values.shape)
    if values.dtype.kind not in "biuf":
        raise ValueError(f"{what} must be real numbers, got a {type(given).__name__} of {values.dtype}")
    return values.astype("f8"), labels


def _matched(values: Array, labels: Labels, columns: Labels, place: str, what: str) -> Array:
    """The values in the columns' order, with length 1 along the dimensions that they lack."""
    if not columns.names and not columns.coordinates:
        return values
    axes = list(range(len(columns.shape)))
    names = [name for name, size in zip(labels.names or (), labels.shape, strict=False) if size > 1]
    if labels.names and columns.names and (columns.is_named or set(names) <= set(columns.names)):
        for name in [name for name in names if name not in columns.names and labels.is_named][:1]:
            raise ValueError(
                f"the {what} run along {name!r}, but the lines of {place} along {', '.join(columns.names)}; "
                "rename the dimension, or pass a plain array"
            )
        axes = [axis for axis in axes if columns.names[axis] in labels.names] or axes
    elif labels.coordinates and len(labels.shape) != len(axes) and max(columns.shape) < columns.size:
        raise ValueError(
            f"the {what} have labels but no names, so it is unclear how they lie on the {columns.shape} lines of "
            f"{place}; name their dimensions, or pass a plain array"
        )
    order = alignment(columns.along(axes), labels, 1, compared := ComparedNames(f"the array of {what}", place))
    if len(axes) == len(columns.shape):
        warn_of_other_places(columns, None, labels, order, compared)
    flat = values.ravel() if order is None else values.ravel()[order]
    return flat.reshape([size if axis in axes else 1 for axis, size in enumerate(columns.shape)])


def _broadcast(values: Array, shape: tuple[int, ...], what: str) -> Array:
    count = int(np.prod(shape))
    if values.shape == (count,):
        return values
    sizes = zip(values.shape[::-1], shape[::-1], strict=False)
    if values.ndim > len(shape) or any(given not in (1, wanted) for given, wanted in sizes):
        lines = "columns" if what == "weights" else "lines"
        raise ValueError(
            f"{what} must be one number for each of the {count} {lines}, or broadcast to {shape}; "
            f"got shape {values.shape}"
        )
    return np.broadcast_to(values, shape).flatten()
