"""What a saved result holds. docs/reference.md describes the format."""

from __future__ import annotations

import math
import re
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import numpy as np

from storage_adapters import Access
from storage_adapters._internal import (
    SIDES,
    Array,
    Coordinate,
    Labels,
    Long,
    Quantity,
    by_rows,
    columns_of,
    marked_all,
    own_copy,
)

from .._evidence.measures import BlindSpot, Error, MissingEnergy, Stop, Uncertainty
from .._evidence.updates import from_excess
from .._matrix.preparation import Preparation
from .._matrix.recipe import Recipe, Statistic
from .._matrix.selection import Selection
from .._request import Request
from .._solvers.state import Stage
from .factorization import Factorization, OpenedWith
from .labelled import titles_of
from .saved_steps import contents_of_selection, selection_in
from .spare import Spare
from .store import Contents, SavedArray

_RESERVED = {"u", "s", "vt", "cur", "component", "row", "column", "read_map", "map_row", "map_column", "imputed"}
_RESERVED |= {"mean", "scale", "weights", "fill", "imputation", "value_bars", "angles", "excesses", "lack", "kept"}
_RESERVED |= {"spare", "spare_u", "spare_s", "spare_vt"}
_NUMERIC_OPTIONS = ("tolerance", "excess", "precision", "memory", "seed", "threads")
_DECODING = ("scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned")  # labels are saved decoded


def contents_of(result: Factorization) -> Contents:
    recipe = result._recipe
    sides = result._rows, recipe.labels
    titles, stored = titles_of(*sides), _stored_names(*sides)
    row, column = (stored[names[0]] if len(names) == 1 else SIDES[side] for side, names in enumerate(titles))
    arrays: dict[str, tuple[Any, tuple[str, ...]]] = {
        "U": (result.U, (row, "component")),
        "s": (result.s, ("component",)),
        "Vt": (result.Vt, ("component", column)),
        "mean": (recipe.mean and recipe.masked(recipe.mean.values), (column,)),
        "scale": (recipe.spread and recipe.masked(recipe.spread.values), (column,)),
        "weights": (recipe.weights, (column,)),
        "fill": (None if recipe.fill is None else recipe.masked(recipe.fill), (column,)),
        "imputation": (recipe.components, (column, "imputed")),
        "read_map": (result._read_map, ("map_row", "map_column")),
        "value_bars": (result.uncertainty.values, ("component",)),
        "angles": (result.uncertainty.angles, ("component",)),
        "excesses": (result._excesses, ("component",)),
        "lack": (result._missing_energy.shares, ("kept",)),
        "spare_U": (result._spare.U, (row, "spare")),
        "spare_s": (result._spare.s, ("spare",)),
        "spare_Vt": (result._spare.Vt, ("spare", column)),
    }
    variables = {
        name: SavedArray(values, dims) for name, (values, dims) in arrays.items() if values is not None and values.size
    }
    labelled = {titles[side][axis]: c for side in (0, 1) for axis, c in sides[side].coordinates.items()}
    for title, (values, attributes, _) in labelled.items():
        plain = {key: value for key, value in attributes.items() if key not in _DECODING}
        variables[stored[title]] = SavedArray(values, (stored[title],), plain)
    facts = {
        "kind": "svd",
        "error": asdict(result.error),
        "excess": result.excess if math.isfinite(result.excess) else None,
        "blind_spot": result.blind_spot,
        "converged": result.converged,
        "stop_reason": str(result.stop_reason),
        "norm": result.norm,
        "access": asdict(result.access),
        "stored_bytes": result.stored_bytes,
        "provenance": result.provenance,
        "rows": {"shape": sides[0].shape, "names": sides[0].names},
        "columns": {"shape": sides[1].shape, "names": sides[1].names},
        "coordinates": {title: stored[title] for title in labelled},
        "quantity": recipe.quantity.stated(),
        "exact": {"mean": not recipe.lacks_mean, "scale": not recipe.lacks_spread},
        "ceiling": result._missing_energy.ceiling,
        "live_rows": result._live_rows,
        "stages": [asdict(stage) for stage in result._stages],
    }
    more = contents_of_selection(result._row_selection, recipe.preparation or Preparation(recipe.labels))
    version = 5 if recipe.quantity.log_base else more.version
    return Contents(facts | more.facts, variables | more.variables, version)


def _stored_names(rows: Labels, columns: Labels) -> dict[str, str]:
    """Names from users' files become folder names, so only plain ones are used as they are."""
    stored: dict[str, str] = {}
    for labels, titles in zip((rows, columns), titles_of(rows, columns), strict=True):
        for title in titles:
            taken = {name.lower() for name in stored.values()} | (_RESERVED if labels.names else set())
            is_plain = re.fullmatch(r"[A-Za-z][\w-]{0,99}", title, re.A) and title.lower() not in taken
            stored[title] = title if is_plain else f"_axis{len(stored)}"
    return stored


def factorization_in(contents: Contents) -> Factorization:
    facts, (rows, columns), preparation = contents.facts, _labels(contents), None
    selection = Selection(rows)
    if contents.version in (3, 4) or "source" in facts:
        selection, preparation = selection_in(contents)
        columns = preparation.columns.labels
    left, right = contents.long_values, contents.values  # only the factor of the long side may stay on disk
    if selection.labels.size < columns.size:
        left, right = right, left
    stop = facts.get("stop_reason") or (Stop.CONVERGED if facts["converged"] else Stop.TARGET_MISSED)
    U, s, Vt, error = (
        left("U"),
        contents.array("s"),
        right("Vt"),
        Error(**facts["error"]),
    )
    excess = math.inf if facts["excess"] is None else facts["excess"]
    if contents.version == 1:
        dtype = contents.variables["Vt" if U is None else "U"].values.dtype
        uncertainty, lack, excesses = from_excess((s / (facts["norm"] or 1)) ** 2, error, excess, dtype)
    else:
        values, angles, shares, excesses = (
            contents.array(name) for name in ("value_bars", "angles", "lack", "excesses")
        )
        uncertainty, lack = Uncertainty(values, angles), MissingEnergy(shares, facts["ceiling"])
    spare_values = contents.values("spare_s")
    spare = Spare.none(U, Vt) if spare_values is None else Spare(left("spare_U"), spare_values, right("spare_Vt"))
    _check_shapes(contents, selection.labels.size, columns.size)
    _check_record(facts)
    return Factorization(
        U=U,
        s=s,
        Vt=Vt,
        error=error,
        excess=excess,
        uncertainty=uncertainty,
        blind_spot=BlindSpot(*facts.get("blind_spot", (0, 0) if error.measured else (1, 1))),
        stop_reason=Stop(stop),
        norm=facts["norm"],
        access=Access(**facts["access"]),
        stored_bytes=facts["stored_bytes"],
        provenance=facts["provenance"],
        _request=Request.from_record(facts["provenance"]["options"]),
        _opened_with=OpenedWith.from_record(facts["provenance"]),
        _recipe=replace(
            _recipe(contents, columns), preparation=preparation if preparation and preparation.steps else None
        ),
        _row_selection=selection,
        _live_rows=facts["live_rows"],
        _spare=spare,
        _missing_energy=lack,
        _excesses=excesses,
        _stages=tuple(Stage(**stage) for stage in facts["stages"]),
        _read_map=contents.array("read_map"),
    )


def _check_shapes(contents: Contents, m: int, n: int) -> None:
    rank = len(contents.array("s"))
    shapes = {"U": (m, rank), "Vt": (rank, n)} | dict.fromkeys(("mean", "scale", "weights", "fill"), (n,))
    for name, shape in shapes.items():
        if (values := contents.long_values(name)) is not None and values.shape != shape:
            raise IndexError(f"{name} has the shape {values.shape}, not {shape}")


def _check_record(facts: dict[str, Any]) -> None:
    """What later calls go by, when they open a source or set their limits."""
    record = facts["provenance"]
    quantity = facts.get("quantity") or {}
    names = [record.get("dataset"), quantity.get("name"), quantity.get("units")]
    names += [side["names"] for side in (facts["rows"], facts["columns"], *facts.get("source", {}).values())]
    numbers = [
        record.get("row_axes"),
        record.get("missing_value"),
        quantity.get("log_base"),
        *map(record["options"].get, _NUMERIC_OPTIONS),
    ]
    for values, kind in ((names, str), (numbers, int | float)):
        for value in values:
            if value is not None and not all(
                isinstance(x, kind) for x in (value if isinstance(value, list) else [value])
            ):
                raise TypeError(f"the entry {value!r}")


def _labels(contents: Contents) -> tuple[Labels, Labels]:
    facts = contents.facts
    rows, columns = (
        Labels(tuple(d["shape"]), d["names"] and tuple(d["names"])) for d in (facts["rows"], facts["columns"])
    )
    found = {title: contents.variables[stored] for title, stored in facts["coordinates"].items()}

    def completed(labels: Labels, titles: tuple[str, ...]) -> Labels:
        own = {axis: found[title] for axis, title in enumerate(titles) if title in found}
        coordinates = {axis: Coordinate(variable.values, variable.attributes) for axis, variable in own.items()}
        return Labels(labels.shape, labels.names or None, coordinates)

    titles = titles_of(rows, columns)
    return completed(rows, titles[0]), completed(columns, titles[1]).own_copy()


def _recipe(contents: Contents, labels: Labels) -> Recipe:
    """Format 1 has no quantity, exactness or components; they follow from what it does have."""
    facts, right = contents.facts, contents.long_values("Vt")
    options: dict[str, Any] = facts["provenance"]["options"]
    mean, spread, fill = (contents.own_values(name) for name in ("mean", "scale", "fill"))
    components = contents.values("imputation")
    by_pass = any(stage["name"].startswith("pass") for stage in facts["stages"])
    exact = facts.get("exact") or {"mean": by_pass, "scale": by_pass}
    by_column = next((x for x in (None if right is None else right.T, mean, spread, fill) if x is not None), None)
    if components is None and options["missing"] == "impute" and right is not None:
        components = np.nan_to_num(np.asarray(right).T)
    return Recipe(
        labels,
        Quantity(**facts.get("quantity", {})),
        center=mean is not None,
        scale=spread is not None,
        missing=options["missing"],
        weights=contents.values("weights"),
        mean=None if mean is None else Statistic(by_rows(np.nan_to_num, mean), exact["mean"]),
        spread=None if spread is None else Statistic(by_rows(partial(np.nan_to_num, nan=1), spread), exact["scale"]),
        fill=None if fill is None else by_rows(np.nan_to_num, fill),
        components=components,
        live=None if by_column is None else _live_lines(by_column),
    )


def _live_lines(values: Long) -> Long | None:
    """Those that are not NaN; None if all are."""
    live = by_rows(_is_number, values if values.ndim == 1 else columns_of(values, 0))
    return None if marked_all(live) else own_copy(live)


def _is_number(values: Array) -> Array:
    return ~np.isnan(values)
