"""The arguments of a job, checked once at the entrance."""

from __future__ import annotations

import math
import re
from collections.abc import Collection
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any

import numpy as np

from storage_adapters._internal import Array, Layout, Tiles

from .._linalg.tall import epsilon

_SIZE = re.compile(r"(\d+\.?\d*(?:e\d+)?|\.\d+)\s*(?:([kmgt])(i)?)?(?:b|bytes?)?")


def working_type(dtype: np.dtype[Any], layout: Layout) -> np.dtype[Any]:
    """Single precision where the data is no wider. Sparse data is centred implicitly, which needs the spare digits."""
    if dtype.kind in "fc" and np.finfo(dtype).bits > 64:
        return np.dtype("c16" if dtype.kind == "c" else "f8")
    return np.result_type(dtype, "f4" if layout.nonzeros is None else "f8")


def whole_number(name: str, value: Any, low: int, high: int | None = None, why: str = "") -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= (high or math.inf):
        allowed = f"from {low} to {high}" if high else f"of at least {low}"
        raise ValueError(f"{name} must be a whole number {allowed}{why}, got {value!r}")
    return int(value)


def positive(name: str, value: Any, high: float = math.inf) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) <= high:
        raise ValueError(
            f"{name} must be a number above 0{f' and at most {high:g}' if high < math.inf else ''}, got {value!r}"
        )
    return float(value)


def one_of(name: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")
    return value


def parse_bytes(value: Any) -> int:
    """A number of bytes, or text such as "2GB" (10⁹) or "512 MiB" (2²⁰)."""
    if not isinstance(value, str):
        return int(positive("memory", value, 1e30))
    import unicodedata

    match = _SIZE.fullmatch(unicodedata.normalize("NFKC", value).strip().lower())
    if not match:
        raise ValueError(f"memory must be a size such as '500MB' or '1.5GiB', with a decimal point, got {value!r}")
    number, prefix, binary = match.groups()
    return parse_bytes(float(number) * (1024 if binary else 1000) ** ("kmgt".index(prefix) + 1 if prefix else 0))


@dataclass(frozen=True)
class Options:
    """See `approximate`. `weights` are in storage order."""

    rank: int | None = None
    tolerance: float | None = None
    excess: float = 0.05
    center: bool = False
    scale: bool = False
    factors: str = "both"
    method: str = "auto"
    max_read: float | None = None
    memory: int | None = None
    seed: int = 0
    missing: str = "refuse"
    weights: Array | None = field(default=None, compare=False)
    threads: int | None = None

    @classmethod
    def checked(cls, tiles: Tiles, **given: Any) -> Options:
        raw, (m, n) = cls(**given), tiles.layout.shape
        if (raw.rank is None) == (raw.tolerance is None):
            raise ValueError("give exactly one of rank and tolerance (--rank, --tolerance)")
        for name in ("center", "scale"):
            if getattr(raw, name) not in (True, False):
                raise ValueError(f"{name} must be True or False, got {getattr(raw, name)!r}")
        method = one_of("method", raw.method, ("auto", "sample", "stream"))
        default_cap = 0.25 if method == "sample" else None
        return cls(
            None if raw.rank is None else whole_number("rank", raw.rank, 1, min(m, n), f" for a {m} x {n} matrix"),
            None if raw.tolerance is None else _tolerance(raw.tolerance, tiles),
            positive("excess", raw.excess),
            bool(raw.center),
            bool(raw.scale),
            one_of("factors", raw.factors, ("both", "right", "left")),
            method,
            default_cap if raw.max_read is None else positive("max_read", raw.max_read),
            None if raw.memory is None else parse_bytes(raw.memory),
            whole_number("seed", raw.seed, 0),
            one_of("missing", raw.missing, ("refuse", "mean", "impute")),
            None if raw.weights is None else tiles.layout.columns.arrange(_weights(raw.weights, tiles)),
            None if raw.threads is None else whole_number("threads", raw.threads, 1, 1024),
        )

    @property
    def standardises(self) -> bool:
        return self.center or self.scale

    def record(self) -> dict[str, Any]:
        """As saved with a result."""
        return {name: value for name, value in vars(self).items() if name != "weights"}


def _tolerance(value: Any, tiles: Tiles) -> float:
    dtype = working_type(tiles.dtype, tiles.layout)
    floor = 16 * epsilon(dtype) if tiles.layout.nonzeros is None else 1e-7
    if positive("tolerance", value, 1) < floor:
        raise ValueError(f"tolerance must be at least {floor:.1g}, the rounding level for this data, got {value!r}")
    return float(value)


def _weights(given: Any, tiles: Tiles) -> Array:
    shape, names = tiles.origin.columns.shape, tiles.origin.columns.names
    if names and hasattr(given, "dims") and set(given.dims) <= set(names):  # labelled weights broadcast by name
        given = given.expand_dims([name for name in names if name not in given.dims]).transpose(*names)
    try:
        weights = np.asarray(given, "f8")
        if weights.shape != (math.prod(shape),):
            weights = np.broadcast_to(weights, shape).ravel()
    except (ValueError, TypeError):
        raise ValueError(
            f"weights must be one number for each of the {math.prod(shape)} columns, or broadcast to {shape}; "
            f"got shape {np.shape(given)}"
        ) from None
    for column in np.flatnonzero(~(np.isfinite(weights) & (weights >= 0)))[:1]:
        raise ValueError(f"weights must be finite and not negative, got {weights[column]} for column {column}")
    if not weights.any():
        raise ValueError("weights must not all be zero")
    return weights
