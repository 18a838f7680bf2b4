"""Results as xarray objects, in the dimensions and coordinates of their source."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import numpy as np

from storage_adapters._internal import Array, Coordinate, Dimensions, Tiles, require

from .result import Result


def names_of(dimensions: Dimensions, side: str) -> tuple[str, ...]:
    count = len(dimensions.shape)
    return dimensions.names or ((side,) if count == 1 else tuple(f"{side}_{axis}" for axis in range(count)))


def _dataset(variables: dict[str, Any], coordinates: dict[str, Coordinate], rank: int, mode: str) -> Any:
    xarray = require("xarray", "xarray", "labelled output")
    used = {name for dims, _ in variables.values() for name in dims}
    labels = xarray.Dataset(
        coords={name: (name, *coordinate) for name, coordinate in coordinates.items() if name in used}
    )
    with suppress(ValueError, ImportError, OverflowError):  # an unusual calendar keeps its numbers and units
        labels = xarray.decode_cf(labels, mask_and_scale=False, decode_timedelta=True)
    return xarray.Dataset(variables, {**labels.coords, mode: np.arange(rank)})


def _mode_name(taken: tuple[str, ...]) -> str:
    name = "component"
    while name in taken:
        name += "_"
    return name


def dataset_of(result: Result) -> Any:
    labels = result._labels
    rows, columns = names_of(labels.rows, "row"), names_of(labels.columns, "column")
    mode, (left, right) = _mode_name(rows + columns), result.fold()
    variables: dict[str, Any] = {
        "singular_values": ((mode,), result.s),
        "explained_variance": ((mode,), result.explained_variance),
        "explained_variance_ratio": ((mode,), result.explained_variance_ratio),
    }
    if left is not None:
        variables["scores"] = ((*rows, mode), left * result.s)
    if right is not None:
        variables["components"] = ((mode, *columns), right)
    for name, values in (("column_mean", result.mean), ("column_scale", result.scale)):
        if values is not None:
            variables[name] = (columns, values.reshape(labels.columns.shape))
    kind = "measured" if result.error.measured else "estimated"
    return _dataset(variables, labels.coordinates, result.rank, mode).assign_attrs(
        relative_error=result.error.relative, error_kind=kind
    )


def scores_array(scores: Array, source: Tiles) -> Any:
    rows = names_of(source.origin.rows, "row")
    mode = _mode_name(rows)
    variables = {"scores": ((*rows, mode), scores.reshape(*source.origin.rows.shape, -1))}
    return _dataset(variables, source.coordinates(), scores.shape[1], mode)["scores"]
