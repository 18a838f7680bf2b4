"""A run's state as a file: an .npz of arrays, with one JSON outline."""

from __future__ import annotations

import json
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from storage_adapters import Access
from storage_adapters._internal import Coordinate, Labels, Quantity

from .._atomic import new_file
from .._evidence.ritz import PassRecord, Ritz
from .._evidence.rounding import Rounding
from .._linalg.moments import Moments
from .._matrix.gaps import Filling, Gaps
from .._matrix.recipe import Recipe, Statistic
from .._matrix.statistics import MatrixStatistics
from .._matrix.units import Magnitudes, Units
from .._solvers.projection import Projection
from .._solvers.registry import SOLVERS
from .._solvers.state import Coverage, Stage, State

FORMAT_VERSION = 3
_HEADER = "superfast_lra_checkpoint"
_COMMON_TYPES = (
    *(Access, Coordinate, Labels, Quantity),
    *(Filling, Gaps, MatrixStatistics, Magnitudes, Moments, Recipe, Statistic, Units),
    *(Coverage, PassRecord, Projection, Ritz, Rounding, Stage, State),
)


def _saved_type(name: str) -> Any:
    """Only these are ever built from a file."""
    kinds = [*_COMMON_TYPES, *(kind for solver in SOLVERS for kind in solver.saved_types)]
    return {kind.__name__: kind for kind in kinds}[name]


def _outline(value: Any, arrays: dict[str, Any]) -> Any:
    if isinstance(value, np.ndarray):
        arrays[name := f"array{len(arrays)}"] = value
        return {"array": name}
    if names := getattr(value, "__dataclass_fields__", None) or getattr(value, "_fields", None):
        return {"class": type(value).__name__, "fields": {key: _outline(getattr(value, key), arrays) for key in names}}
    if isinstance(value, np.dtype):
        return {"dtype": value.str}
    if isinstance(value, slice):
        return {"slice": [int(value.start), int(value.stop)]}
    if isinstance(value, dict):
        return {"dict": [_outline(item, arrays) for item in value.items()]}
    if isinstance(value, tuple):
        return {"tuple": [_outline(item, arrays) for item in value]}
    if isinstance(value, np.generic):
        return value.item()
    return value


def _rebuild(outline: Any, arrays: Any) -> Any:
    match outline:
        case {"array": name}:
            return arrays[name]
        case {"class": name, "fields": fields}:
            return _saved_type(name)(**{key: _rebuild(value, arrays) for key, value in fields.items()})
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
    if isinstance(state, State) and set(state.turns) <= {solver.name for solver in SOLVERS}:
        return state
    return None
