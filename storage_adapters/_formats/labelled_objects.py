"""Objects that carry labels: xarray's, and the variables of the netCDF libraries."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._core.access import Tally
from .._core.array import StoredArray
from .._core.coordinate import Coordinate, plain_labels
from .._core.labels import Quantity
from .._core.origin import Annotation, known
from .._core.times import encoded
from .annotations import variable_name
from .cf import DEFAULT_FILL, Unpacking, stated_range, unpacking, valid_range
from .memory import memory_array, sliced_array
from .tree import Attributes, Wanted, as_texts
from .vectors import coordinate_attributes

_BOUNDS = ("bounds", "climatology")
_MASK_ATTRIBUTES = ("_FillValue", "missing_value")


def xarray_array(source: Any, wanted: Wanted) -> StoredArray:
    if hasattr(source, "data_vars"):
        source = _data_variable(source, wanted)
    elif wanted.dataset not in (None, getattr(source, "name", None)):
        raise ValueError(f"dataset={wanted.dataset!r} was given, but this is one xarray variable; leave it out")
    variable = getattr(source, "variable", source)
    if variable.chunks:
        array = sliced_array(variable.data, variable.data.chunksize, "dask array")
    elif variable._in_memory:
        array = memory_array(variable.values)
    else:
        chunks = variable.encoding.get("preferred_chunks") or {}
        sizes = [int(np.max(chunks.get(name, size))) for name, size in variable.sizes.items()] if chunks else None
        array = sliced_array(variable, sizes, "xarray variable")
    labels = getattr(source, "coords", {})
    stated = variable.attrs if "source" in variable.encoding else {}  # arithmetic keeps them, though they then mislead
    return replace(
        array,
        decode=_undecoded_masks(variable),
        names=tuple(map(str, source.dims)),
        coordinates={
            axis: partial(_cf_labels, labels[d].variable) for axis, d in enumerate(source.dims) if d in labels
        },
        quantity=Quantity(variable_name(getattr(source, "name", None)), _units(variable.attrs)),
        annotations=tuple(
            Annotation(str(name), tuple(map(source.dims.index, own.dims)), partial(_cf_labels, own.variable), True)
            for name, own in labels.items()
            if name not in source.dims and _is_of_use(own)
        ),
        valid_range=valid_range(Attributes("", stated), Attributes("", variable.encoding)),
    )


def _is_of_use(coordinate: Any) -> bool:
    """Of those that are a single value, only a time is."""
    return bool(coordinate.ndim or coordinate.dtype.kind == "M" or hasattr(coordinate.item(), "calendar"))


def _data_variable(source: Any, wanted: Wanted) -> Any:
    bounds = {said.get(key) for v in source.variables.values() for said in (v.attrs, v.encoding) for key in _BOUNDS}
    names = [str(name) for name, variable in source.data_vars.items() if variable.ndim >= 2 and name not in bounds]
    names = [name for name in names if source[name].dtype.kind in "iufc"] or names
    name = wanted.dataset or wanted.recorded
    if name is None:
        name = wanted.variable if wanted.variable in names else names[0] if len(names) == 1 else None
    if name not in source.data_vars:
        problem = "the xarray Dataset " + (f"has no variable {name!r}" if name else f"holds {len(names)} matrices")
        raise ValueError(f"{problem}; choose a variable with dataset: {', '.join(names)}")
    return source[name]


def _undecoded_masks(variable: Any) -> Unpacking | None:
    """xarray leaves netCDF's default fill as a number, and with `mask_and_scale=False` the declared ones too."""
    declared = {name: value for name, value in variable.attrs.items() if name in _MASK_ATTRIBUTES}
    encoding, stored = variable.encoding, np.dtype(variable.encoding.get("dtype", variable.dtype))
    is_netcdf = "source" in encoding and not {"compressors", "serializer"} & encoding.keys()
    unwritten = is_netcdf and "_FillValue" not in encoding and variable.dtype.kind in "iuf"
    if unwritten and {"scale_factor", "add_offset"} & encoding.keys() and stored.str[1:] in DEFAULT_FILL:
        scale, offset = (
            float(np.ravel(encoding.get("scale_factor", 1))[0]),
            float(np.ravel(encoding.get("add_offset", 0))[0]),
        )
        fill = DEFAULT_FILL[stored.str[1:]] + (2 ** (8 * stored.itemsize) if encoding.get("_Unsigned") == "true" else 0)
        marker = fill * scale + offset
        return Unpacking((marker,), slack=abs(scale) / 2 if stored.kind in "iu" else 1e-6 * abs(marker))
    if unwritten and stored.kind in "iu" and variable.dtype.kind == "f" and stored.str[1:] in DEFAULT_FILL:
        return Unpacking((DEFAULT_FILL[stored.str[1:]],))
    return unpacking(Attributes("the xarray variable", declared, is_netcdf=unwritten))


def _units(attributes: Mapping[str, Any]) -> str | None:
    return Attributes("", attributes).text("units") or None


def _cf_labels(variable: Any, tally: Tally) -> Coordinate:
    """Labels as a file would hold them: times as numbers with units, and other objects as text."""
    from xarray import Variable
    from xarray.conventions import encode_cf_variable

    plain = Variable("line", np.ravel(variable.values), variable.attrs)
    if plain.dtype.kind == "m" and not np.isnat(plain.values).any():
        return encoded(plain.values)
    if plain.dtype.kind in "mM" or hasattr(plain.values[0], "calendar"):
        plain = encode_cf_variable(plain)
    simple = {key: value for key, value in plain.attrs.items() if isinstance(value, str | int | float)}
    return Coordinate(plain_labels(plain.values), json.loads(json.dumps(simple)))


class _StoredValues:
    """A netCDF4 variable, sliced with its own masking and scaling switched off for the moment."""

    def __init__(self, variable: Any) -> None:
        self._variable, self.shape, self.dtype = variable, variable.shape, variable.dtype

    def __getitem__(self, box: Any) -> Any:
        mask, scale = self._variable.mask, self._variable.scale
        self._variable.set_auto_maskandscale(False)
        try:
            return self._variable[box]
        finally:
            self._variable.set_auto_mask(mask)
            self._variable.set_auto_scale(scale)


def netcdf_variable(variable: Any) -> StoredArray:
    """A variable of netCDF4, h5netcdf or SciPy, decoded as its file would be."""
    values, attributes, siblings = _netcdf_parts(variable)
    chunks = variable.chunking() if hasattr(variable, "chunking") else getattr(variable, "chunks", None)
    array = sliced_array(values, chunks if isinstance(chunks, list | tuple) else None, "netCDF variable", serial=True)
    coordinates = {}
    for axis, name in enumerate(variable.dimensions):
        if name in siblings and siblings[name].shape[:1] == (array.shape[axis],):
            found = _netcdf_labels(siblings[name])
            if found.values.ndim == 1:
                coordinates[axis] = known(*found)
    annotations = []
    for name in attributes.text("coordinates").split():
        dimensions = siblings[name].dimensions if name in siblings and name not in variable.dimensions else ()
        if dimensions and set(dimensions) <= set(variable.dimensions):
            found, axes = _netcdf_labels(siblings[name]), tuple(map(variable.dimensions.index, dimensions))
            annotations.append(Annotation(name, axes, known(found.values.ravel(), found.attributes), True))
    decode, valid = unpacking(attributes), valid_range(attributes)
    if getattr(variable, "mask", False) is True and (ends := stated_range(attributes)):  # as netCDF4 itself does
        decode, valid = replace(decode or Unpacking(), valid=ends), None
    name = variable_name(str(getattr(variable, "name", "")).rpartition("/")[2])
    return replace(
        array,
        decode=decode,
        valid_range=valid,
        annotations=tuple(annotations),
        names=tuple(variable.dimensions),
        coordinates=coordinates,
        quantity=Quantity(name, _units(attributes.attributes)),
    )


def _netcdf_labels(variable: Any) -> Coordinate:
    labels, own, _ = _netcdf_parts(variable)
    found = np.asarray(labels[:])
    if found.dtype.kind not in "biuf":
        found = as_texts(found)
    elif (found.ndim > 1 or {"scale_factor", "add_offset"} & own.attributes.keys()) and (decode := unpacking(own)):
        found = decode(found)
    return Coordinate(found, coordinate_attributes(own))


def _netcdf_parts(variable: Any) -> tuple[Any, Attributes, Mapping[str, Any]]:
    """The stored values, the attributes, and the variables beside it."""
    if hasattr(variable, "ncattrs"):
        attributes = {name: variable.getncattr(name) for name in variable.ncattrs()}
        values, siblings = _StoredValues(variable), variable.group().variables
    elif hasattr(variable, "attrs"):
        values, attributes, siblings = variable, dict(variable.attrs), variable._parent.variables
    else:
        values, attributes, siblings = variable.data, variable._attributes, {}
    return values, Attributes("the netCDF variable", attributes, is_netcdf=True), siblings
