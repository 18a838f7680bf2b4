"""A run's state as a file: an .npz of arrays, with one JSON outline."""

from __future__ import annotations

import json
import zipfile
from dataclasses import is_dataclass
from pathlib import Path
from typing import Any

import numpy as np

from storage_adapters import Access
from storage_adapters._internal import Coordinate, Labels, Quantity

from .._atomic import new_file
from .._linalg.drawing import Draws
from .._linalg.moments import Moments
from .._linalg.sketch import Sketch
from .._matrix.gaps import Filling, Gaps
from .._matrix.recipe import Recipe, Statistic
from .._matrix.statistics import MatrixStatistics
from .._matrix.units import Magnitudes, Units
from .._solvers.filtering import Filtering
from .._solvers.gram import Gram, OtherFactor
from .._solvers.krylov import Krylov
from .._solvers.projection import Projection, Ritz
from .._solvers.sampled import Sample
from .._solvers.spots import Spots
from .._solvers.state import Coverage, PassRecord, Stage, State
from .._solvers.subspace import Pass
from .._solvers.sums import Sums
from .._solvers.survey import Survey
from .._solvers.updating import Updating

FORMAT_VERSION = 2
_HEADER = "superfast_lra_checkpoint"
# Only these are ever built from a file.
_CLASSES = {
    kind.__name__: kind
    for kinds in (
        (Access, Coordinate, Labels, Quantity),
        (Filling, Gaps, MatrixStatistics, Magnitudes, Moments, Recipe, Statistic, Units),
        (Coverage, Stage, PassRecord, State, Draws, Sample, Sketch, Spots, Survey),
        (Filtering, Gram, Krylov, OtherFactor, Pass, Projection, Ritz, Sums, Updating),
    )
    for kind in kinds
}


def _outline(value: Any, arrays: dict[str, Any]) -> Any:
    if isinstance(value, np.ndarray):
        arrays[name := f"array{len(arrays)}"] = value
        return {"array": name}
    if is_dataclass(value) or hasattr(value, "_asdict"):
        names = value.__dataclass_fields__ if is_dataclass(value) else value._fields
        return {"class": type(value).__name__, "fields": {key: _outline(getattr(value, key), arrays) for key in names}}
    if isinstance(value, np.dtype):
        return {"dtype": value.str}
    if isinstance(value, slice):
        return {"slice": [int(value.start), int(value.stop)]}
    if isinstance(value, dict | tuple):
        items = value.items() if isinstance(value, dict) else value
        return {type(value).__name__: [_outline(item, arrays) for item in items]}
    return value.item() if isinstance(value, np.generic) else value


def _rebuild(outline: Any, arrays: Any) -> Any:
    match outline:
        case {"array": name}:
            return arrays[name]
        case {"class": name, "fields": fields}:
            return _CLASSES[name](**{key: _rebuild(value, arrays) for key, value in fields.items()})
        case {"dtype": name}:
            return np.dtype(name)
        case {"slice": bounds}:
            return slice(*bounds)
        case {"dict": items}:
            return dict(_rebuild(item, arrays) for item in items)
        case {"tuple": items}:
            return tuple(_rebuild(item, arrays) for item in items)
    return outline


def write_state(path: Path, header: dict[str, Any], state: State[Any]) -> None:
    arrays: dict[str, Any] = {}
    text = json.dumps({"version": FORMAT_VERSION, **header, "state": _outline(state, arrays)}).encode()
    arrays[_HEADER] = np.frombuffer(text, "u1")
    with new_file(path) as file:
        np.savez(file, **arrays)


def read_header(path: Path) -> dict[str, Any]:
    try:
        with np.load(path, allow_pickle=False) as file:
            return dict(json.loads(file[_HEADER].tobytes()))
    except (ValueError, KeyError, EOFError, TypeError, zipfile.BadZipFile, IsADirectoryError):
        raise ValueError(f"{path} exists and is not a readable checkpoint; remove it, or choose another path") from None


def read_state(path: Path, header: dict[str, Any]) -> State[Any] | None:
    """None if it is damaged."""
    try:
        with np.load(path, allow_pickle=False) as file:
            state = _rebuild(header["state"], file)
    except (zipfile.BadZipFile, KeyError, ValueError, TypeError):
        return None
    return state if isinstance(state, State) else None
