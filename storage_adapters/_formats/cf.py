"""The CF conventions for packed and missing values, in the order that xarray applies them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._core.axis import Array
from .tree import Attributes

# What netCDF leaves in cells that were never written. Bytes have no such value.
_DEFAULT_FILL = {
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -9223372036854775806,
    "u8": 18446744073709551614,
}


@dataclass(frozen=True)
class Unpacking:
    missing: tuple[Any, ...] = ()
    default_fill: bool = False
    signedness: str = ""  # "u" or "i" to reinterpret integers
    scale: Any = None
    offset: Any = None

    def __call__(self, packed: Array) -> Array:
        stored = packed
        if self.signedness and packed.dtype.kind in "iu":
            packed = packed.view(f"{self.signedness}{packed.dtype.itemsize}")
        factors = [factor for factor in (self.scale, self.offset) if factor is not None]
        values = packed.astype(np.result_type(packed.dtype, "f4", *(np.result_type(f.dtype, "f4") for f in factors)))
        default = _DEFAULT_FILL.get(stored.dtype.str[1:]) if self.default_fill else None
        for marker in self.missing if default is None else (*self.missing, default):
            if stored.dtype.kind == "f":
                with np.errstate(over="ignore"):
                    marker = stored.dtype.type(marker)
            values[(stored == marker) if packed is stored else (stored == marker) | (packed == marker)] = np.nan
        if self.scale is not None:
            values *= self.scale
        if self.offset is not None:
            values += self.offset
        return values


def unpacking(node: Attributes) -> Unpacking | None:
    """How to decode an array's values, or None if they are as stored."""

    def numbers(name: str) -> Array:
        values = np.ravel(node.attributes.get(name, []))
        try:
            return values if values.dtype.kind in "iuf" else values.astype(float)
        except (ValueError, TypeError):
            raise ValueError(f"{node.place} has {name} = {node.text(name)!r}, which is not a number; mend it") from None

    missing = tuple(v.item() for name in ("_FillValue", "missing_value") for v in numbers(name) if not np.isnan(v))
    scale, offset = (next(iter(numbers(name)), None) for name in ("scale_factor", "add_offset"))
    signedness = {"true": "u", "false": "i"}.get(node.text("_Unsigned").lower(), "")
    default_fill = node.is_netcdf and "_FillValue" not in node.attributes
    if missing or default_fill or signedness or scale is not None or offset is not None:
        return Unpacking(missing, default_fill, signedness, scale, offset)
    return None
