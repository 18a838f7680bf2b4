"""A result in words and as JSON, for the command and the report."""

from __future__ import annotations

import math
from dataclasses import asdict
from typing import Any

import numpy as np

from storage_adapters import Access
from storage_adapters._internal import Array

from .._sizes import readable, share_read
from .factorization import Factorization

TRUSTED_ANGLE = 10  # degrees: the vector then correlates with the true one at 0.98


def values_text(values: Array) -> str:
    shown = [f"{value:.6g}" for value in values]
    return "  ".join(shown if len(shown) <= 20 else [*shown[:16], "...", *shown[-3:]])


def reads_text(access: Access, shape: tuple[int, int] | None, stored_bytes: int) -> str:
    """`shape` is that of the source, if all of it is used."""
    share = access.bytes / stored_bytes
    text = f"{share_read(share)} ({readable(access.bytes)} of {readable(stored_bytes)})"
    if shape is not None and access.entries < 0.95 * math.prod(shape):
        text = f"{access.entries / math.prod(shape):.2%} of the entries, {text}"
    if access.absent:
        text += f"; {access.absent} chunks were absent"
    return text


def trust_text(result: Factorization) -> str:
    """Which components can be read one by one."""
    numbers, is_sure = np.arange(1, result.rank + 1), result.uncertainty.angles <= TRUSTED_ANGLE
    if is_sure.all():
        widest = max(result.uncertainty.angles.max(), 0.001)
        return f"all can be trusted: each vector is within {widest:.2g}° of the true one"
    sure = f"{_runs_text(numbers[is_sure])} can be trusted to {TRUSTED_ANGLE}°; " if is_sure.any() else ""
    return f"{sure}{_runs_text(numbers[~is_sure])} may be mixed with others, so do not read them singly"


def _runs_text(numbers: Array) -> str:
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1)
    return ", ".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)


def bar_text(bar: float) -> str:
    return f"±{100 * max(bar, 1e-6):.2g}%" if bar < 1 else "unknown"


def _precision_text(result: Factorization) -> str:
    bars, target = result.uncertainty.values, result._request.precision
    known = bars[bars < 1]
    worst = f"each value within {bar_text(known.max())}" if len(known) else "no value is known"
    unknown = f", but for {_runs_text(np.flatnonzero(bars >= 1) + 1)}" if 0 < len(known) < len(bars) else ""
    return f"{worst}{unknown} (estimated, at 95%)" + (f", against a target of {100 * target:g}%" if target else "")


def summary_rows(result: Factorization) -> list[tuple[str, str]]:
    excess = f"about {result.excess:.2g}" if math.isfinite(result.excess) else "unknown"
    target = result._request.excess
    outcome = "converged" if result.converged else f"NOT converged ({result.stop_reason})"
    whole, steps = (
        (result._row_selection.source.size, result._recipe.columns.source.size),
        result._recipe.preparation and result._recipe.preparation.asked,
    )
    kept = f"{result.shape[0]} of {whole[0]} rows, {result.shape[1]} of {whole[1]} columns"
    return [
        *(("" if number else "read as", note) for number, note in enumerate(result.provenance.get("read_as", ()))),
        *([("prepared", ", ".join(steps))] if steps else []),
        *([("kept", kept)] if whole != result.shape else []),
        ("singular values", values_text(result.s)),
        ("relative error", str(result.error)),
        ("excess", f"{excess}, against a target of {target:g}: {outcome}"),
        ("precision", _precision_text(result)),
        ("components", trust_text(result)),
        *([("look at", result._lone_lines)] if result._lone_lines else []),
        ("read", reads_text(result.access, whole if whole == result.shape else None, result.stored_bytes)),
        ("blind spot", str(result.blind_spot)),
    ]


def summary_object(result: Factorization) -> dict[str, Any]:
    return {
        "shape": list(result.shape),
        "rank": result.rank,
        "read_as": result.provenance.get("read_as", []),
        "look_at": result._lone_lines,
        "singular_values": result.s.tolist(),
        "explained_variance_ratio": result.explained_variance_ratio.tolist(),
        "error": asdict(result.error),
        "excess": result.excess if math.isfinite(result.excess) else None,
        "uncertainty": {
            "values": [bar if math.isfinite(bar) else None for bar in result.uncertainty.values.tolist()],
            "angles": result.uncertainty.angles.tolist(),
        },
        "blind_spot": list(result.blind_spot),
        "converged": result.converged,
        "stop_reason": result.stop_reason,
        "access": asdict(result.access),
        "stored_bytes": result.stored_bytes,
    }
