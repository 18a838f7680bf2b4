"""A run's state as a file: an .npz of arrays, with one JSON outline."""

from __future__ import annotations

import json
import zipfile
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from storage_adapters import Access
from storage_adapters._internal import (
    Array,
    Computed,
    Coordinate,
    FileArray,
    Labels,
    LongArray,
    Quantity,
    ScratchFile,
    bands_along,
    size_of,
)

from .._bucket.path import Place
from .._evidence.ritz import PassRecord, Ritz
from .._evidence.rounding import Rounding
from .._linalg.moments import Moments
from .._matrix.collected import MomentsByRun
from .._matrix.gaps import Filling, Gaps, Holes
from .._matrix.marks import Marks
from .._matrix.recipe import Recipe, Statistic
from .._matrix.statistics import MatrixStatistics
from .._matrix.units import Magnitudes, Units
from .._places import new_file
from .._solvers.projection import Projection
from .._solvers.registry import SOLVERS
from .._solvers.state import Coverage, Stage, State
from .._warnings import warn

FORMAT_VERSION = 3
_HEADER = "superfast_lra_checkpoint"
_COMMON_TYPES = (
    *(Access, Coordinate, Labels, Quantity),
    *(Filling, Gaps, Holes, Marks, MatrixStatistics, Magnitudes, Moments, MomentsByRun, Recipe, Statistic, Units),
    *(Coverage, PassRecord, Projection, Ritz, Rounding, Stage, State),
)


class _Parts(NamedTuple):
    """All that an outline may refer to, by name. Only these types are ever built, and only these files opened."""

    arrays: Any
    files: dict[str, Path]
    types: dict[str, Any]


def _outline(value: Any, arrays: dict[str, Any]) -> Any:
    if isinstance(value, np.ndarray):
        arrays[name := f"array{len(arrays)}"] = value
        return {"array": name}
    if isinstance(value, FileArray) and value.file.path is not None:
        value.file.flush()
        return {"file": value.file.path.name, "shape": value.shape, "type": value.dtype.str}
    if names := getattr(value, "__dataclass_fields__", None) or getattr(value, "_fields", None):
        return {"class": type(value).__name__, "fields": {key: _outline(getattr(value, key), arrays) for key in names}}
    if isinstance(value, LongArray):
        return {"bands": [_outline_of_band(value, band, arrays) for band in bands_along(value)], "shape": value.shape}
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


def _outline_of_band(values: LongArray, band: slice, arrays: dict[str, Any]) -> str:
    """It is read only when its turn comes to be written."""
    arrays[name := f"array{len(arrays)}"] = Computed(size_of(band), lambda rows: values[band][rows])
    return name


def _from_bands(bands: Iterable[Array], shape: tuple[int, ...]) -> FileArray:
    file = ScratchFile()
    for band in bands:
        file.append(band)
    return FileArray(file, shape, band.dtype)


def _rebuild(outline: Any, parts: _Parts) -> Any:
    match outline:
        case {"array": name}:
            return parts.arrays[name]
        case {"file": name, "shape": shape, "type": dtype}:
            path = parts.files[name]
            array = FileArray(ScratchFile(path.parent, path), tuple(shape), dtype)
            if path.stat().st_size != array.nbytes:
                raise ValueError(f"{path} is cut short")
            return array
        case {"bands": names, "shape": shape}:
            return _from_bands((parts.arrays[name] for name in names), tuple(shape))
        case {"class": name, "fields": fields}:
            return parts.types[name](**{key: _rebuild(value, parts) for key, value in fields.items()})
        case {"dtype": name}:
            return np.dtype(name)
        case {"slice": bounds}:
            return slice(*bounds)
        case {"dict": items}:
            return dict(_rebuild(item, parts) for item in items)
        case {"tuple": items}:
            return tuple(_rebuild(item, parts) for item in items)
    return outline


def write_state(path: Place, header: dict[str, Any], state: Any, claimed: Place | None = None) -> None:
    arrays: dict[str, Any] = {}
    text = json.dumps({"version": FORMAT_VERSION, **header, "state": _outline(state, arrays)}).encode()
    arrays[_HEADER] = np.frombuffer(text, "u1")
    with new_file(path, claimed) as file:
        np.savez(file, **arrays)


def read_header(path: Place) -> dict[str, Any]:
    try:
        with path.open("rb") as stream, np.load(stream, allow_pickle=False) as file:
            return dict(json.loads(file[_HEADER].tobytes()))
    except (ValueError, KeyError, EOFError, TypeError, zipfile.BadZipFile, IsADirectoryError):
        raise ValueError(f"{path} exists and is not a readable checkpoint; remove it, or choose another path") from None


def read_value(path: Place, header: dict[str, Any], files: list[Path], own_types: Iterable[type]) -> Any:
    """None if it is damaged, or if a working file that it needs is not among `files`."""
    types = {kind.__name__: kind for kind in (*_COMMON_TYPES, *own_types)}
    try:
        with path.open("rb") as stream, np.load(stream, allow_pickle=False) as arrays:
            return _rebuild(header["state"], _Parts(arrays, {file.name: file for file in files}, types))
    except (zipfile.BadZipFile, KeyError, ValueError, TypeError):
        return None


def read_state(path: Place, header: dict[str, Any], files: list[Path]) -> State[Any] | None:
    state = read_value(path, header, files, (kind for solver in SOLVERS for kind in solver.saved_types))
    if isinstance(state, State) and set(state.turns) <= {solver.name for solver in SOLVERS}:
        return state
    return None


def try_to_save(save: Callable[[], None], path: Place) -> None:
    """A run does not fail for want of a checkpoint."""
    try:
        save()
    except OSError as error:
        warn(f"the checkpoint {path} could not be written ({error.strerror or error}); going on")
