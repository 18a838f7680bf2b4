"""Checks of single arguments. Each message names the parameter, its range and the value."""

from __future__ import annotations

import math
import re
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

_SIZE = re.compile(r"(\d+\.?\d*(?:e\d+)?|\.\d+)\s*(?:([kmgt])(i)?)?(?:b|bytes?)?")


def shown(value: Any) -> str:
    """On one short line."""
    text = " ".join(repr(value).split())
    return text if len(text) <= 60 else f"{text[:57]}..."


def whole_number(name: str, value: Any, low: int, high: int | None = None, why: str = "") -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= (high or math.inf):
        allowed = f"from {low} to {high}" if high else f"of at least {low}"
        raise ValueError(f"{name} must be a whole number {allowed}{why}, got {shown(value)}")
    return int(value)


def positive(name: str, value: Any, high: float = math.inf) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) <= high:
        raise ValueError(
            f"{name} must be a number above 0{f' and at most {high:g}' if high < math.inf else ''}, got {shown(value)}"
        )
    return float(value)


def flag(name: str, value: Any) -> bool:
    if getattr(value, "ndim", 0) or value not in (True, False):
        raise ValueError(f"{name} must be True or False, got {shown(value)}")
    return bool(value)


def one_of(name: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {shown(value)}")
    return value


def parse_bytes(value: Any) -> int:
    """A number of bytes, or text such as "2GB" (10⁹) or "512 MiB" (2²⁰)."""
    if not isinstance(value, str):
        return math.ceil(positive("memory", value, 1e30))
    import unicodedata

    match = _SIZE.fullmatch(unicodedata.normalize("NFKC", value).strip().lower())
    if not match:
        raise ValueError(f"memory must be a size such as '500MB' or '1.5GiB' (with no comma), got {shown(value)}")
    number, prefix, binary = match.groups()
    return parse_bytes(round(float(number) * (1024 if binary else 1000) ** ("kmgt".index(prefix) + 1 if prefix else 0)))
