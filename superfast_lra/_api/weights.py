"""From whatever a user gives as weights to one number for each column."""

from __future__ import annotations

import os
from typing import Any

import numpy as np

from storage_adapters import open_matrix
from storage_adapters._internal import Array, Labels, Meeting, Tiles, alignment, tiles_of, unmasked


def column_weights(given: Any, source: Tiles, columns: Labels | None = None) -> Array:
    """Labelled weights are matched by their labels, and plain ones broadcast. NaN is left for masked columns."""
    values, labels = _read(given)
    if labels.coordinates or labels.is_named:
        values = _matched(values, labels, columns or source.labels(1), source.origin.name)
    shape = (columns or source.origin.columns).shape
    weights = _broadcast(values, shape)
    for column in np.flatnonzero(np.isinf(weights) | (weights < 0))[:1]:
        raise ValueError(f"weights must be finite and not negative, got {weights[column]} for column {column}")
    if not (weights > 0).any():
        raise ValueError("weights must not all be zero or NaN")
    return weights


def _read(given: Any) -> tuple[Array, Labels]:
    if isinstance(given, str | os.PathLike) or (len(getattr(given, "shape", ())) and not isinstance(given, np.ndarray)):
        matrix = open_matrix(given, row_axes=())
        labels = tiles_of(matrix).labels(1)
        values = matrix[:, :].reshape(labels.shape if len(matrix) == 1 else -1)
    else:
        values = unmasked(given)
        labels = Labels(values.shape)
    if values.dtype.kind not in "biuf":
        raise ValueError(f"weights must be real numbers, got a {type(given).__name__} of {values.dtype}")
    return values.astype("f8"), labels


def _matched(values: Array, labels: Labels, columns: Labels, place: str) -> Array:
    """The weights in the columns' order, with length 1 along the dimensions that they lack."""
    if not columns.names and not columns.coordinates:
        return values
    axes = list(range(len(columns.shape)))
    names = [name for name, size in zip(labels.names or (), labels.shape, strict=False) if size > 1]
    if labels.names and columns.names and (columns.is_named or set(names) <= set(columns.names)):
        for name in [name for name in names if name not in columns.names and labels.is_named][:1]:
            raise ValueError(
                f"the weights run along {name!r}, but the columns of {place} along {', '.join(columns.names)}; "
                "rename the dimension, or pass a plain array"
            )
        axes = [axis for axis in axes if columns.names[axis] in labels.names] or axes
    elif labels.coordinates and len(labels.shape) != len(axes) and max(columns.shape) < columns.size:
        raise ValueError(
            f"the weights have labels but no names, so it is unclear how they lie on the {columns.shape} columns of "
            f"{place}; name their dimensions, or pass a plain array"
        )
    order = alignment(columns.along(axes), labels, 1, Meeting("the array of weights", place))
    flat = values.ravel() if order is None else values.ravel()[order]
    return flat.reshape([size if axis in axes else 1 for axis, size in enumerate(columns.shape)])


def _broadcast(values: Array, shape: tuple[int, ...]) -> Array:
    count = int(np.prod(shape))
    if values.shape == (count,):
        return values
    sizes = zip(values.shape[::-1], shape[::-1], strict=False)
    if values.ndim > len(shape) or any(given not in (1, wanted) for given, wanted in sizes):
        raise ValueError(
            f"weights must be one number for each of the {count} columns, or broadcast to {shape}; "
            f"got shape {values.shape}"
        )
    return np.broadcast_to(values, shape).flatten()
