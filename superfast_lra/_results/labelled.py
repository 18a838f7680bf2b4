"""Results as xarray objects, in the dimensions and coordinates of their source."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import numpy as np

from storage_adapters._internal import Array, Labels, require

from .._matrix.selection import Selection
from .factorization import Factorization


def _free(name: str, taken: tuple[str, ...]) -> str:
    while name in taken:
        name += "_"
    return name


def titles_of(rows: Labels, columns: Labels) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """A name for each dimension of each side, no two alike."""
    across = columns.titles(1)
    return tuple(_free(title, across) for title in rows.titles(0)), across


def _dataset(variables: dict[str, Any], sides: list[tuple[Labels, tuple[str, ...]]], rank: int, mode: str) -> Any:
    xarray = require("xarray", "xarray", "labelled output")
    used = {name for dims, _ in variables.values() for name in dims}
    coordinates = {
        titles[axis]: found for labels, titles in sides for axis, found in labels.in_memory().coordinates.items()
    }
    labels = xarray.Dataset(coords={name: (name, *found[:2]) for name, found in coordinates.items() if name in used})
    with suppress(ValueError, ImportError, OverflowError):  # an unusual calendar keeps its numbers and units
        labels = xarray.decode_cf(labels, mask_and_scale=False, decode_timedelta=True)
    return xarray.Dataset(variables, {**labels.coords, mode: np.arange(rank)})


def dataset_of(result: Factorization) -> Any:
    sides = result._row_selection.grid, result._recipe.columns.grid
    rows, columns = titles_of(*sides)
    mode, (left, right) = _free("component", rows + columns), result.fold()
    variables: dict[str, Any] = {
        "singular_values": ((mode,), result.s),
        "explained_variance": ((mode,), result.explained_variance),
        "explained_variance_ratio": ((mode,), result.explained_variance_ratio),
        "singular_value_uncertainty": ((mode,), result.uncertainty.values),
        "angle_uncertainty": ((mode,), result.uncertainty.angles),
    }
    if left is not None:
        variables["scores"] = ((*rows, mode), left * result.s)
    if right is not None:
        variables["components"] = ((mode, *columns), right)
    for name, values in (("column_mean", result.mean), ("column_scale", result.scale)):
        if values is not None:
            variables[name] = (columns, result._recipe.columns.folded(values))
    dataset = _dataset(variables, [(sides[0], rows), (sides[1], columns)], result.rank, mode)
    kind = "measured" if result.error.measured else "estimated"
    return dataset.assign_attrs(relative_error=result.error.relative, error_kind=kind)


def scores_array(scores: Array, selection: Selection) -> Any:
    labels = selection.grid
    rows = labels.titles(0)
    mode = _free("component", rows)
    variables = {"scores": ((*rows, mode), selection.folded(scores))}
    return _dataset(variables, [(labels, rows)], scores.shape[1], mode)["scores"]
