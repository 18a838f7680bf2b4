"""Results as xarray objects, in the dimensions and coordinates of their source."""

from __future__ import annotations

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from storage_adapters._internal import Array, Labels, Long, by_rows, require

from .._matrix.recipe import Recipe
from .._matrix.selection import Selection
from .factorization import Factorization

_SPECTRUM = ("singular_values", "explained_variance", "explained_variance_ratio")
_BARS = ("singular_value_uncertainty", "angle_uncertainty")
_FIELDS = ("scores", "components", "column_mean", "column_scale", "weights")


def _free(name: str, taken: tuple[str, ...]) -> str:
    while name in taken:
        name += "_"
    return name


def titles_of(rows: Labels, columns: Labels) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """A name for each dimension of each side, no two alike."""
    across = columns.titles(1)
    return tuple(_free(title, across) for title in rows.titles(0)), across


class Field(NamedTuple):
    """`values` have a row for each line that is `kept`, and may be on disk. Any columns are the components."""

    kept: Selection
    dimensions: tuple[str, ...]
    values: Long
    attributes: dict[str, Any]
    has_components_first: bool = False

    def folded(self) -> Array:
        values = self.kept.folded(np.asarray(self.values))
        return np.moveaxis(values, -1, 0) if self.has_components_first else values


def _with_labels(sides: list[tuple[Labels, tuple[str, ...]]], rank: int, mode: str) -> Any:
    xarray, coordinates = require("xarray", "xarray", "labelled output"), dict[str, Any]()
    every = [title for _, titles in sides for title in titles]
    for labels, titles in sides:
        for axis, found in labels.in_memory().coordinates.items():
            coordinates[titles[axis]] = titles[axis], *found[:2]
        for name, (axes, found) in labels.auxiliary.items():
            values = np.asarray(found.values).reshape([labels.shape[axis] for axis in axes])
            name = _free(name, (*every, *coordinates, *_SPECTRUM, *_BARS, *_FIELDS, mode))
            coordinates[name] = [titles[axis] for axis in axes], values, found.attributes
    dataset = xarray.Dataset(coords=coordinates)
    with suppress(ValueError, ImportError, OverflowError):  # an unusual calendar keeps its numbers and units
        dataset = xarray.decode_cf(dataset, mask_and_scale=False, decode_timedelta=True)
    return dataset.assign_coords({mode: np.arange(rank)})


def dataset_of(result: Factorization) -> Any:
    dataset, fields = outline_of(result)
    return dataset.assign({name: (own.dimensions, own.folded(), own.attributes) for name, own in fields.items()})


def outline_of(result: Factorization) -> tuple[Any, dict[str, Field]]:
    """A Dataset with the labels and the spectrum, and the variables that have a value for each line."""
    recipe, kept = result._recipe, (result._row_selection, result._recipe.columns)
    rows, columns = titles = titles_of(kept[0].grid, kept[1].grid)
    mode, steps = _free("component", rows + columns), recipe.preparation.steps if recipe.preparation else ()
    keeps_units = all(step.keeps_units or not step.changes_values for step in steps) and ", " not in (
        recipe.quantity.name or ""
    )
    units = {"units": recipe.quantity.units} if recipe.quantity.units and keeps_units else {}
    fields, is_weighted = {}, recipe.preparation is not None and recipe.preparation.weights is not None
    if result.U is not None:
        fields["scores"] = Field(kept[0], (*rows, mode), result._long_scores, {} if recipe.scale else units)
    if result.Vt is not None:
        fields["components"] = Field(kept[1], (mode, *columns), result.Vt.T, {}, has_components_first=True)
    for name, known in (("column_mean", recipe.mean), ("column_scale", recipe.spread)):
        if known is not None:
            fields[name] = Field(kept[1], columns, recipe.masked(known.values), {} if is_weighted else units)
    if (weights := _weights(recipe)) is not None:
        fields["weights"] = Field(kept[1], columns, weights, {})
    used = {0 if own.kept is kept[0] else 1 for own in fields.values()}
    dataset = _with_labels([(kept[side].grid, titles[side]) for side in sorted(used)], result.rank, mode)
    spectrum = result.s, result.explained_variance, result.explained_variance_ratio
    values = *spectrum, result.uncertainty.values, result.uncertainty.angles
    dataset = dataset.assign({name: (mode, own) for name, own in zip(_SPECTRUM + _BARS, values, strict=True)})
    kind = "measured" if result.error.measured else "estimated"
    return dataset.assign_attrs(relative_error=result.error.relative, error_kind=kind), fields


def _weights(recipe: Recipe) -> Long | None:
    """Under scaling, those of the steps are among the recipe's own."""
    of_steps = recipe.preparation.weights if recipe.preparation and not recipe.scale else None
    if of_steps is None or recipe.weights is None:
        return recipe.weights if of_steps is None else of_steps
    return by_rows(np.multiply, of_steps, recipe.weights)


def scores_array(scores: Array, selection: Selection) -> Any:
    labels = selection.grid
    rows = labels.titles(0)
    mode = _free("component", rows)
    dataset = _with_labels([(labels, rows)], scores.shape[1], mode)
    return dataset.assign(scores=((*rows, mode), selection.folded(scores)))["scores"]
