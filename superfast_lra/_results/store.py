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

from storage_adapters import open_matrix
from storage_adapters._internal import CONVERTED_KEY, Array, DamageError

from .._atomic import beside, claim, new_folder

FORMAT_VERSION = 3
VERSION_KEY, SCORES_KEY = "format_version", "superfast_lra_scores_version"
_FACTS_KEY, _DIMENSIONS_KEY = "superfast_lra", "_ARRAY_DIMENSIONS"
_CHUNK_BYTES = 2**23


@dataclass(frozen=True, eq=False)
class SavedArray:
    values: Array
    dimensions: tuple[str, ...]
    attributes: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Contents:
    """`facts` go into the group's attributes."""

    facts: dict[str, Any]
    variables: dict[str, SavedArray]
    version: int = FORMAT_VERSION

    def values(self, name: str) -> Array | None:
        return self.variables[name].values if name in self.variables else None


def _attributes(path: Path) -> dict[str, Any]:
    for name, key in ((".zattrs", None), ("zarr.json", "attributes")):
        try:
            document = json.loads((path / name).read_bytes())
            return dict(document[key] if key else document)
        except (OSError, ValueError, KeyError, TypeError):
            continue
    return {}


def check_target(path: Path, overwrite: bool) -> None:
    if not os.path.lexists(path) and not beside(path, "previous").exists():
        return
    if os.path.lexists(path) and not {_FACTS_KEY, SCORES_KEY, CONVERTED_KEY} & _attributes(path).keys():
        raise FileExistsError(
            f"{path} exists and is not a result of ours, so it is never replaced; choose another path"
        )
    if not overwrite:
        raise FileExistsError(f"{path} already exists; choose another path, or pass overwrite (--overwrite)")


@contextmanager
def replacing(path: Path, overwrite: bool) -> Iterator[Path]:
    """An empty folder, which takes the place of `path` if all goes well."""
    with claim(path):
        check_target(path, overwrite)
        with new_folder(path) as folder:
            yield folder


def write_group(folder: Path, contents: Contents, cur: Contents | None = None) -> None:
    """Into an empty folder. `cur` goes into a group of that name inside."""
    import zarr

    group = zarr.open_group(folder, mode="w", zarr_format=2)
    for name, variable in contents.variables.items():
        values = variable.values
        chunks, longest = [max(1, n) for n in values.shape], int(np.argmax(values.shape))
        line_bytes = math.prod(chunks) // chunks[longest] * values.itemsize
        chunks[longest] = min(chunks[longest], max(1, _CHUNK_BYTES // line_bytes))
        array = group.create_array(
            name,
            shape=values.shape,
            dtype=values.dtype,
            chunks=tuple(chunks),
            compressors=None,
            fill_value=None,
            attributes={**variable.attributes, _DIMENSIONS_KEY: list(variable.dimensions)},
            config={"write_empty_chunks": True},  # so that an absent chunk always means damage
        )
        array[...] = values
    facts: Any = contents.facts | {"arrays": sorted(contents.variables)}
    group.attrs.update({VERSION_KEY: contents.version, _FACTS_KEY: facts})
    if cur is not None:
        write_group(folder / "cur", cur)
    with warnings.catch_warnings(action="ignore"):
        zarr.consolidate_metadata(folder, zarr_format=2)


@contextmanager
def read_group(path: Path) -> Iterator[Contents]:
    """Whatever proves to be missing from the contents while they are in use is reported as damage."""
    folder = path
    if not path.exists() and beside(path, "previous").exists():
        folder = beside(path, "previous")  # a writer was killed while replacing it
    if not folder.exists():
        raise FileNotFoundError(f"{path} does not exist; check the path")
    identity, attributes = folder.stat(), _attributes(folder)
    if _FACTS_KEY not in attributes:
        raise ValueError(f"{path} is not a saved result; name what `run --out` or `save` wrote")
    if attributes.get(VERSION_KEY) not in range(1, FORMAT_VERSION + 1):
        raise ValueError(
            f"{path} has format version {attributes.get(VERSION_KEY)!r}, newer than {FORMAT_VERSION}; "
            "upgrade superfast-lra"
        )
    try:
        facts = attributes[_FACTS_KEY]
        variables = {name: _variable(folder, os.path.basename(name)) for name in facts["arrays"]}
        if not os.path.samestat(identity, folder.stat()):
            raise DamageError(path, "it was replaced while it was being loaded", "load it again")
        yield Contents(facts, variables, attributes[VERSION_KEY])
    except (LookupError, TypeError, ValueError, AttributeError, OverflowError, FileNotFoundError) as error:
        raise DamageError(path, f"a part of this saved result is missing or malformed ({error})") from error


def _variable(folder: Path, name: str) -> SavedArray:
    metadata, attributes = json.loads((folder / name / ".zarray").read_bytes()), _attributes(folder / name)
    dimensions, shape = tuple(attributes.pop(_DIMENSIONS_KEY, ())), metadata["shape"]
    if np.dtype(metadata["dtype"]).kind == "U" and not metadata["compressor"] and not metadata["filters"]:
        chunks = [(folder / name / str(number)).read_bytes() for number in range(-(-shape[0] // metadata["chunks"][0]))]
        if any(len(chunk) != metadata["chunks"][0] * np.dtype(metadata["dtype"]).itemsize for chunk in chunks):
            raise DamageError(folder / name, "these labels are cut short")
        return SavedArray(np.frombuffer(b"".join(chunks), metadata["dtype"])[: shape[0]], dimensions, attributes)
    matrix = open_matrix(folder / name, row_axes=() if len(shape) == 1 else 0, strict=True)
    return SavedArray(matrix[:, :].reshape(shape), dimensions, attributes)
