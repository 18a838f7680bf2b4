"""The arguments of a run, checked once at the entrance."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from storage_adapters._internal import CountedSource

from .._checks import flag, one_of, parse_bytes, positive, whole_number
from .._linalg.tall import epsilon
from .._matrix.recipe import working_type

_SAMPLE_MAX_READ = 0.25
_LARGE_FACTORS = 2**21  # entries


@dataclass(frozen=True)
class Options:
    """See `approximate`. They are saved with a result; its weights are in its recipe."""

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
    threads: int | None = None
    precision: float | None = None

    @classmethod
    def checked(cls, source: CountedSource, **given: Any) -> Options:
        raw, (m, n) = cls(**given), source.layout.shape
        if (raw.rank is None) == (raw.tolerance is None):
            raise ValueError("give exactly one of rank and tolerance (--rank, --tolerance)")
        method = one_of("method", raw.method, ("auto", "sample", "stream"))
        default_cap = _SAMPLE_MAX_READ if method == "sample" else None
        return cls(
            rank=None if raw.rank is None else whole_number("rank", raw.rank, 1, min(m, n), f" for a {m} x {n} matrix"),
            tolerance=None if raw.tolerance is None else _tolerance(raw.tolerance, source),
            excess=positive("excess", raw.excess),
            center=flag("center", raw.center),
            scale=flag("scale", raw.scale),
            factors=one_of("factors", raw.factors, ("both", "right", "left")),
            method=method,
            max_read=default_cap if raw.max_read is None else positive("max_read", raw.max_read),
            memory=None if raw.memory is None else parse_bytes(raw.memory),
            seed=whole_number("seed", raw.seed, 0),
            missing=one_of("missing", raw.missing, ("refuse", "mean", "impute")),
            threads=None if raw.threads is None else whole_number("threads", raw.threads, 1, 1024),
            precision=None if raw.precision is None else positive("precision", raw.precision, 1),
        )


def _tolerance(value: Any, source: CountedSource) -> float:
    dtype = working_type(source.dtype, source.layout)
    floor = 16 * epsilon(dtype) if source.layout.nonzeros is None else 1e-7
    if positive("tolerance", value, 1) < floor:
        raise ValueError(f"tolerance must be at least {floor:.1g}, the rounding level for this data, got {value!r}")
    return float(value)


def first_working_type(source: CountedSource, options: Options) -> np.dtype[Any]:
    """Sparse data that is not centred needs no spare digits. Where its factors are large, it starts without them."""
    layout = source.layout
    is_large = (
        sum(layout.shape) * (options.rank or 0) > _LARGE_FACTORS and (options.precision or options.excess) >= 1e-4
    )
    if layout.nonzeros is None or options.center or options.scale or options.missing != "refuse" or not is_large:
        return working_type(source.dtype, layout)
    return working_type(source.dtype, replace(layout, nonzeros=None))
