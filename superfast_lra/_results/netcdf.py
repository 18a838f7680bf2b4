"""A result as a netCDF file, with what `to_xarray` has. Factors are written a slab at a time."""

from __future__ import annotations

import itertools
import math
from typing import Any

import numpy as np

from storage_adapters._internal import Array, is_rising, require, slab_chunks

from .._bucket.path import Place
from .._places import new_file
from .factorization import Factorization
from .labelled import Field, outline_of

_SLAB_BYTES = 2**21


def netcdf_library() -> Any:
    require("xarray", "netcdf", "writing netCDF")
    return require("netCDF4", "netcdf", "writing netCDF")


def write_netcdf(path: Place, result: Factorization) -> None:
    outline, fields = outline_of(result)
    with new_file(path) as place:
        try:
            outline.to_netcdf(place.name, engine="netcdf4")
            with netcdf_library().Dataset(place.name, "a") as file:
                auxiliary = [name for name in outline.coords if name not in outline.dims]
                for name, field in fields.items():
                    own = [other for other in auxiliary if set(outline[other].dims) <= set(field.dimensions)]
                    _write(file, name, field, own)
        except RuntimeError as error:
            raise OSError(f"{path} could not be written ({error}); check for room, and for odd names") from error


def _write(file: Any, name: str, field: Field, coordinates: list[str]) -> None:
    shape, more = field.kept.grid.shape, field.values.shape[1:]
    sizes = more + shape if field.has_components_first else shape + more
    for dimension, size in zip(field.dimensions, sizes, strict=True):
        if dimension not in file.dimensions:
            file.createDimension(dimension, size)
    variable = file.createVariable(name, field.values.dtype.str[1:], field.dimensions, fill_value=np.nan)
    variable.setncatts(field.attributes | ({"coordinates": " ".join(coordinates)} if coordinates else {}))
    lines: Any = None if field.kept.is_grid else field.kept.long_lines
    order = None if lines is None or is_rising(lines) else np.argsort(lines)
    lines = lines if order is None else np.asarray(lines)[order]
    slab, top = slab_chunks(shape, field.values.dtype.itemsize * math.prod(more), _SLAB_BYTES), 0
    for corner in itertools.product(*(range(0, size, step) for size, step in zip(shape, slab, strict=True))):
        box = tuple(slice(at, min(at + step, size)) for at, step, size in zip(corner, slab, shape, strict=True))
        extents = [own.stop - own.start for own in box]
        values = _rows_on_grid(field, lines, order, top, top + math.prod(extents)).reshape((*extents, *more))
        if field.has_components_first:
            variable[(slice(None), *box)] = np.moveaxis(values, -1, 0)
        else:
            variable[(*box, ...)] = values
        top += math.prod(extents)


def _rows_on_grid(field: Field, lines: Any, order: Array | None, top: int, stop: int) -> Array:
    """NaN at the places of the grid that were not kept. `lines` rise, and `order` leads from them to the rows."""
    if lines is None:
        return np.asarray(field.values[top:stop])
    own = slice(*lines.searchsorted([top, stop]))
    values = np.full((stop - top, *field.values.shape[1:]), np.nan, field.values.dtype)
    values[lines[own] - top] = field.values[own if order is None else order[own]]
    return values
