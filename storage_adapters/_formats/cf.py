"""The CF conventions for packed and missing values, in the order that xarray applies them."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._core.index import Array
from .tree import Attributes

# What netCDF leaves in cells that were never written. Bytes have no such value.
DEFAULT_FILL = {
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
    valid: tuple[float, float] | None = None  # of the packed values; others are missing
    slack: float = 0.0  # for a marker that another library has unpacked, with its own rounding

    def __call__(self, packed: Array) -> Array:
        stored = packed
        if self.signedness and packed.dtype.kind in "iu":
            packed = packed.view(f"{self.signedness}{packed.dtype.itemsize}")
        factors = [factor for factor in (self.scale, self.offset) if factor is not None]
        values = packed.astype(np.result_type(packed.dtype, "f4", *(np.result_type(f.dtype, "f4") for f in factors)))
        default = DEFAULT_FILL.get(stored.dtype.str[1:]) if self.default_fill else None
        for marker in self.missing if default is None else (*self.missing, default):
            if self.slack:
                values[abs(stored - marker) <= self.slack] = np.nan
                continue
            if stored.dtype.kind == "c" or (stored.dtype.kind == "f" and not isinstance(marker, complex)):
                with np.errstate(over="ignore"):
                    marker = stored.dtype.type(marker)
            values[(stored == marker) if packed is stored else (stored == marker) | (packed == marker)] = np.nan
        if self.valid is not None:
            values[(packed < self.valid[0]) | (packed > self.valid[1])] = np.nan
        if self.scale is not None:
            values *= self.scale
        if self.offset is not None:
            values += self.offset
        return values


def unpacking(node: Attributes) -> Unpacking | None:
    """How to decode an array's values, or None if they are as stored."""

    missing = tuple(
        marker
        for name in ("_FillValue", "missing_value")
        for value in _items(node, name)
        if (marker := _marker(value)) is not None
    )
    scale, offset = (_factor(node, name) for name in ("scale_factor", "add_offset"))
    signedness = {"true": "u", "false": "i"}.get(node.text("_Unsigned").lower(), "")
    default_fill = node.is_netcdf and "_FillValue" not in node.attributes
    if missing or default_fill or signedness or scale is not None or offset is not None:
        return Unpacking(missing, default_fill, signedness, scale, offset)
    return None


def stated_range(node: Attributes) -> tuple[float, float] | None:
    """From `valid_range`, or `valid_min` and `valid_max`."""
    ends = _items(node, "valid_range")
    if len(ends) != 2:
        ends = [
            (_items(node, name) or [otherwise])[0]
            for name, otherwise in (("valid_min", -np.inf), ("valid_max", np.inf))
        ]
    low, high = map(_number, ends)
    if low is None or high is None or not low.real < high.real or (low, high) == (-np.inf, np.inf):
        return None
    return float(low.real), float(high.real)


def valid_range(node: Attributes, packing: Attributes | None = None) -> tuple[float, float] | None:
    """Of the decoded values. Writers differ in whether it is in packed units, so a fraction is taken both ways."""
    if (ends := stated_range(node)) is None:
        return None
    given = [_number(own) for name in ("valid_range", "valid_min", "valid_max") for own in _items(node, name)]
    scale, offset = (_factor(packing or node, name) for name in ("scale_factor", "add_offset"))
    bounds = [end * float(scale or 1) + float(offset or 0) for end in ends]
    if not all(own is not None and own.dtype.kind in "iu" for own in given):
        bounds += ends
    slack = abs(float(scale or 0)) + 1e-6 * max(abs(end) for end in bounds if np.isfinite(end))
    return min(bounds) - slack, max(bounds) + slack


def _items(node: Attributes, name: str) -> list[Any]:
    value = node.attributes.get(name)
    if value is None or getattr(value, "shape", ()) is None:  # HDF5 has attributes with no value
        return []
    return list(value if isinstance(value, list) else np.ravel(value))


def _number(value: Any) -> Any:
    """As a NumPy scalar, which keeps its precision; None if it is not a number."""
    if isinstance(value, str | bytes):
        text = (value.decode(errors="replace") if isinstance(value, bytes) else value).strip(" \0")
        is_number = re.fullmatch(r"[-+]?((\d+\.?\d*|\.\d+)([ed][-+]?\d+)?[fd]?|inf(inity)?|nan)", text, re.I | re.A)
        return np.float64(re.sub(r"(?<=[\d.])[fd]$", "", text.lower()).replace("d", "e")) if is_number else None
    return np.asarray(value)[()] if np.isscalar(value) and np.asarray(value).dtype.kind in "iufc" else None


def _marker(value: Any) -> Any:
    """No value equals text such as "N/A", so that marks nothing."""
    number = _number(value)
    return None if number is None or np.isnan(number) else number.item()


def _factor(node: Attributes, name: str) -> Any:
    numbers = [_number(value) for value in _items(node, name)]
    if not numbers:
        return None
    if any(
        number is None or number.dtype.kind == "c" or not np.isfinite(number) or number != numbers[0]
        for number in numbers
    ):
        raise ValueError(
            f"{node.place} has {name} = {' '.join(node.text(name).split())[:60]!r}, but only one real "
            "number can be applied here; decode the values with their own library, and pass that array"
        )
    return numbers[0]
