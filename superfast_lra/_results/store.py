"""Writes and reads the Zarr groups in which results are saved, whatever they hold."""

from __future__ import annotations

import json
import math
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from storage_adapters._internal import CONVERTED_KEY, Array, DamageError, Sideways, is_too_long, own_copy

from .._atomic import uninterrupted
from .._bucket.path import Place
from .._execution.machine import available_memory
from .._places import claim, is_taken, new_folder, whole_version
from .saved_arrays import bytes_of, chunks_for, metadata_of, read_array, stamp_of, write_chunks

FORMAT_VERSION = 5
VERSION_KEY, SCORES_KEY = "format_version", "superfast_lra_scores_version"
_FACTS_KEY, _DIMENSIONS_KEY = "superfast_lra", "_ARRAY_DIMENSIONS"
_SLICED_SHARE = 8  # an array is read by slices from this part of the size at which names go to disk


@dataclass(frozen=True, eq=False)
class SavedArray:
    values: Any  # an array, or one on disk
    dimensions: tuple[str, ...]
    attributes: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Contents:
    """`facts` go into the group's attributes."""

    facts: dict[str, Any]
    variables: dict[str, SavedArray]
    version: int = FORMAT_VERSION

    def array(self, name: str) -> Array:
        return np.asarray(self.variables[name].values)

    def values(self, name: str) -> Array | None:
        return self.array(name) if name in self.variables else None

    def own_values(self, name: str) -> Any:
        """They do not depend on the saved result, which may be replaced. Long ones go to a temporary file."""
        values = self.long_values(name)
        if isinstance(values, Sideways):
            return own_copy(values.T).T
        return own_copy(values) if values is not None and values.ndim == 1 else self.values(name)

    def long_values(self, name: str) -> Any:
        """They may be left on disk."""
        return self.variables[name].values if name in self.variables else None


def _attributes(path: Place) -> dict[str, Any]:
    for name, key in ((".zattrs", None), ("zarr.json", "attributes")):
        try:
            document = json.loads((path / name).read_bytes())
            return dict(document[key] if key else document)
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError, ValueError, KeyError, TypeError):
            continue
    return {}


def check_target(path: Place, overwrite: bool) -> None:
    if not is_taken(current := whole_version(path)):
        return
    if not {_FACTS_KEY, SCORES_KEY, CONVERTED_KEY} & _attributes(current).keys():
        raise FileExistsError(
            f"{path} exists and is not a result of ours, so it is never replaced; choose another path"
        )
    if not overwrite:
        raise FileExistsError(f"{path} already exists; choose another path, or pass overwrite (--overwrite)")


@contextmanager
def replacing(path: Place, overwrite: bool) -> Iterator[Path]:
    """An empty folder, which takes the place of `path` if all goes well."""
    with claim(path):
        check_target(path, overwrite)
        with new_folder(path) as folder:
            yield folder


def write_group(folder: Path, contents: Contents, cur: Contents | None = None) -> None:
    """Into an empty folder. `cur` goes into a group of that name inside."""
    import zarr

    with uninterrupted():
        group = zarr.open_group(folder, mode="w", zarr_format=2)
    for name, variable in contents.variables.items():
        values, attributes = variable.values, {**variable.attributes, _DIMENSIONS_KEY: list(variable.dimensions)}
        layout: Any = {"shape": values.shape, "dtype": values.dtype, "chunks": chunks_for(values), "order": "C"}
        with uninterrupted():
            group.create_array(name, **layout, compressors=None, fill_value=None, attributes=attributes)
        write_chunks(folder / name, values)
    facts: Any = contents.facts | {"arrays": sorted(contents.variables)}
    if cur is not None:
        write_group(folder / "cur", cur)
    with uninterrupted(), warnings.catch_warnings(action="ignore"):
        group.attrs.update({VERSION_KEY: contents.version, _FACTS_KEY: facts})
        zarr.consolidate_metadata(folder, zarr_format=2)


@contextmanager
def read_group(path: Place, most_bytes: float | None = None) -> Iterator[Contents]:
    """Whatever proves to be missing from the contents while they are in use is reported as damage.

    If they are more than `most_bytes`, the large arrays stay on disk.
    """
    folder = whole_version(path)
    stamp, attributes = stamp_of(folder), _attributes(folder)
    if not attributes and not folder.exists():
        raise FileNotFoundError(f"{path} does not exist; check the path")
    if _FACTS_KEY not in attributes:
        raise ValueError(f"{path} is not a saved result; name what `run --out` or `save` wrote")
    if attributes.get(VERSION_KEY) not in range(1, FORMAT_VERSION + 1):
        raise ValueError(
            f"{path} has format version {attributes.get(VERSION_KEY)!r}, newer than {FORMAT_VERSION}; "
            "upgrade superfast-lra"
        )
    try:
        facts = attributes[_FACTS_KEY]
        if facts["kind"] != "svd":
            most_bytes = math.inf
        elif most_bytes is None:
            most_bytes = _room_for(facts)
        variables = _variables([folder / os.path.basename(name) for name in facts["arrays"]], most_bytes)
        if stamp_of(folder) != stamp:
            raise DamageError(path, "it was replaced while it was being loaded", "load it again")
        yield Contents(facts, variables, attributes[VERSION_KEY])
    except (LookupError, TypeError, ValueError, AttributeError, OverflowError, FileNotFoundError) as error:
        raise DamageError(path, f"a part of this saved result is missing or malformed ({error})") from error


def _room_for(facts: dict[str, Any]) -> float:
    """What its own run could not hold is not held now either. Releases before 1.2 held everything."""
    record, room = facts["provenance"], available_memory() / 2
    if str(record.get("versions", {}).get("superfast-lra")).startswith(("0.", "1.0.", "1.1.")):
        return 2 * room
    return float(min(room, record["options"].get("memory") or math.inf))


def _variables(folders: list[Place], most_bytes: float) -> dict[str, SavedArray]:
    sizes = [bytes_of(metadata_of(folder)) for folder in folders]
    variables = {}
    for folder, size in zip(folders, sizes, strict=True):
        attributes = _attributes(folder)
        dimensions = tuple(attributes.pop(_DIMENSIONS_KEY, ()))
        values = read_array(folder, by_slices=sum(sizes) > most_bytes and is_too_long(size, _SLICED_SHARE))
        variables[folder.name] = SavedArray(values, dimensions, attributes)
    return variables
