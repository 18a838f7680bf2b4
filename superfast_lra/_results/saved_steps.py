"""What versions 3 and 4 add to a saved result: the source's own labels, the lines kept, and the steps."""

from __future__ import annotations

from typing import Any

import numpy as np

from storage_adapters._internal import (
    SIDES,
    Coordinate,
    Labels,
    Long,
    LongArray,
    Progression,
    Sideways,
    by_rows,
    is_rising,
    marked_all,
)

from .._matrix.preparation import Preparation
from .._matrix.selection import Selection, lines_in
from .._matrix.steps import PROBE, Anomalies, CosLat, Function, Genotype, Keep, Log1p, RowScale, Step
from .store import Contents, SavedArray

# Only these are ever built from a file.
_STEPS: dict[str, type[Step]] = {
    "keep": Keep,
    "scale rows": RowScale,
    "log1p": Log1p,
    "genotype": Genotype,
    "anomalies": Anomalies,
    "coslat": CosLat,
    "function": Function,
}


def contents_of_selection(rows: Selection, preparation: Preparation) -> tuple[dict[str, Any], dict[str, SavedArray]]:
    """Empty if version 2 holds all that there is."""
    variables: dict[str, SavedArray] = {}
    sources = rows.source, preparation.source
    has_marks = any(found.marks is not None for labels in sources for found in labels.coordinates.values())
    if rows.positions is None and not preparation.steps and not has_marks:
        return {}, {}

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
        return {"shape": labels.shape, "names": labels.names, "coordinates": coordinates}

    names = {kind: name for name, kind in _STEPS.items()}
    facts = {
        "source": {f"{side}s": described(labels) for side, labels in zip(SIDES, sources, strict=True)},
        "row_positions": stored(rows.positions),
        "steps": [
            {"step": names[type(step)]} | {k: stored(v) for k, v in vars(step).items()} for step in preparation.steps
        ],
    }
    return facts, variables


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
        return Labels(shape, tuple(facts["names"]) if facts["names"] else None, coordinates)

    rows, columns = (
        Selection(labels("rows"), loaded(contents.facts["row_positions"])),
        labels("columns").own_copy(),
    )
    _require(rows.positions is None or _are_lines(rows.positions, rows.source.size), "rows")
    steps, width = [], columns.size
    for facts in contents.facts["steps"]:
        steps.append(step := _STEPS[facts["step"]](**{k: own(v) for k, v in facts.items() if k != "step"}))
        _require(_is_sound(step, width), f"step {facts['step']!r}")
        width = len(step.positions) if isinstance(step, Keep) else width
    return rows, Preparation(columns, tuple(steps), tuple(map(str, contents.facts["provenance"].get("prepare", ()))))


def _require(holds: bool, what: str) -> None:
    if not holds:
        raise TypeError(f"its {what} cannot be used")


def _are_lines(positions: Long, count: int) -> bool:
    if positions.dtype.kind != "i" or positions.ndim != 1:
        return False
    if not (isinstance(positions, Progression) or is_rising(positions)):
        distinct = np.unique(np.asarray(positions))
        return len(distinct) == len(positions) and _are_lines(distinct, count)
    return all(0 <= end < count for end in (positions[0], positions[-1]))


def _is_sound(step: Step, width: int) -> bool:
    match step:
        case Keep(positions=positions, density=density):
            return _are_lines(positions, width) and density is None
        case RowScale(total=total):
            return isinstance(total, float) and 0 < total < np.inf and isinstance(step.by_length, bool)
        case Genotype(frequencies=p):
            return p is not None and p.shape == (width,) and marked_all(by_rows(lambda own: (own > 0) & (own < 1), p))
        case Anomalies(period=period, parts=parts, means=means):
            fits = parts is not None and means is not None and means.shape == (*parts.shape, width)
            return fits and period in ("month", "dayofyear")
        case Function(probed=probed, function=function):
            return function is None and probed.shape == PROBE[0].shape
    return True
