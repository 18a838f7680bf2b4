"""What versions 3 to 5 add to a saved result: the source's own labels, the lines kept, and the steps."""

from __future__ import annotations

import math
from dataclasses import fields
from typing import Any

import numpy as np

from storage_adapters._internal import (
    SIDES,
    Auxiliary,
    Coordinate,
    Labels,
    LongArray,
    Progression,
    Sideways,
)

from .._matrix.preparation import Preparation
from .._matrix.selection import Selection, are_lines, lines_in
from .._matrix.steps.keep import Keep
from .._matrix.steps.protocol import Step
from .._matrix.steps.registry import step_saved_as
from .store import Contents, SavedArray


def contents_of_selection(rows: Selection, preparation: Preparation) -> Contents:
    """Empty if version 2 holds all that there is."""
    variables: dict[str, SavedArray] = {}
    sources = rows.source, preparation.source
    versions = [2, *(step.saved_version for step in preparation.steps)]
    if rows.positions is not None or any(own.marks is not None for x in sources for own in x.coordinates.values()):
        versions.append(3)
    kept = [step.positions for step in preparation.steps if isinstance(step, Keep)]
    if any(isinstance(lines, Progression) for lines in (rows.positions, *kept)):
        versions.append(4)
    if any(labels.auxiliary for labels in sources):
        versions.append(5)
    if max(versions) == 2:
        return Contents({}, {}, 2)

    def stored(value: Any) -> Any:
        if isinstance(value, Progression):
            return {"range": [value.start, value.start + len(value) * value.step, value.step]}
        if not isinstance(value, np.ndarray | LongArray | Sideways):
            return None if callable(value) else value
        name = f"_recipe{len(variables)}"
        variables[name] = SavedArray(value, tuple(f"{name}_{axis}" for axis in range(value.ndim)))
        return {"array": name}

    def described(labels: Labels) -> dict[str, Any]:
        coordinates = {str(axis): [stored(part) for part in found] for axis, found in labels.coordinates.items()}
        facts = {"shape": labels.shape, "names": labels.names, "coordinates": coordinates}
        auxiliary = {name: [axes, *map(stored, found)] for name, (axes, found) in labels.auxiliary.items()}
        return facts | {"auxiliary": auxiliary} if auxiliary else facts

    facts = {
        "source": {f"{side}s": described(labels) for side, labels in zip(SIDES, sources, strict=True)},
        "row_positions": stored(rows.positions),
        "steps": [
            {"step": step.saved_as} | {name: stored(value) for name, value in _set_fields(step).items()}
            for step in preparation.steps
        ],
    }
    return Contents(facts, variables, max(versions))


def _set_fields(step: Step) -> dict[str, Any]:
    """A field that has its default is left out, so that adding one to a step changes no saved form."""
    values = ((own, getattr(step, own.name)) for own in fields(step))
    return {own.name: value for own, value in values if hasattr(value, "shape") or value != own.default}


def selection_in(contents: Contents) -> tuple[Selection, Preparation]:
    """What does not fit together raises one of the errors that `read_group` reports as damage."""

    def loaded(value: Any) -> Any:
        if isinstance(value, dict) and "range" in value:
            return lines_in(range(*value["range"]))
        return contents.variables[value["array"]].values if isinstance(value, dict) else value

    def own(value: Any) -> Any:
        return contents.own_values(value["array"]) if isinstance(value, dict) and "array" in value else loaded(value)

    def labels(side: str) -> Labels:
        facts = contents.facts["source"][side]
        shape = tuple(facts["shape"])
        coordinates = {}
        for axis in range(len(shape)):
            if found := facts["coordinates"].get(str(axis)):
                coordinates[axis] = Coordinate(loaded(found[0]), {**found[1]}, loaded(found[2]))
                _require(coordinates[axis].values.shape == (shape[axis],), "labels")
        auxiliary = {}
        for name, (axes, values, attributes, _) in facts.get("auxiliary", {}).items():
            auxiliary[name] = Auxiliary(tuple(axes), found := Coordinate(loaded(values), {**attributes}))
            _require(found.values.shape == (math.prod(shape[axis] for axis in axes),), "labels")
        return Labels(shape, tuple(facts["names"]) if facts["names"] else None, coordinates, auxiliary)

    rows, columns = (
        Selection(labels("rows"), loaded(contents.facts["row_positions"])),
        labels("columns").own_copy(),
    )
    _require(rows.positions is None or are_lines(rows.positions, rows.source.size), "rows")
    steps, width = [], columns.size
    for facts in contents.facts["steps"]:
        steps.append(step := step_saved_as(facts["step"])(**{k: own(v) for k, v in facts.items() if k != "step"}))
        _require(step.is_sound(width), f"step {facts['step']!r}")
        width = len(step.positions) if isinstance(step, Keep) else width
    return rows, Preparation(columns, tuple(steps), tuple(map(str, contents.facts["provenance"].get("prepare", ()))))


def _require(holds: bool, what: str) -> None:
    if not holds:
        raise TypeError(f"its {what} cannot be used")
