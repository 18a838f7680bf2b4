"""A result in words and as JSON, for the command and the report."""

from __future__ import annotations

import math
from dataclasses import asdict
from typing import Any

from storage_adapters import Access
from storage_adapters._internal import Array

from .._sizes import readable
from .factorization import Factorization


def values_text(values: Array) -> str:
    shown = [f"{value:.6g}" for value in values]
    return "  ".join(shown if len(shown) <= 20 else [*shown[:16], "...", *shown[-3:]])


def reads_text(access: Access, shape: tuple[int, int], stored_bytes: int) -> str:
    absent = f"; {access.absent} chunks were absent" if access.absent else ""
    return (
        f"{access.entries / math.prod(shape):.2%} of the entries, {access.bytes / stored_bytes:.2%} of the bytes "
        f"({readable(access.bytes)} of {readable(stored_bytes)}){absent}"
    )


def summary_rows(result: Factorization) -> list[tuple[str, str]]:
    excess = f"about {result.excess:.2g}" if math.isfinite(result.excess) else "unknown"
    target = result.provenance["options"]["excess"]
    outcome = "converged" if result.converged else f"NOT converged ({result.stop_reason})"
    return [
        ("singular values", values_text(result.s)),
        ("relative error", str(result.error)),
        ("excess", f"{excess}, against a target of {target:g}: {outcome}"),
        ("read", reads_text(result.access, result.shape, result.stored_bytes)),
    ]


def summary_object(result: Factorization) -> dict[str, Any]:
    return {
        "shape": list(result.shape),
        "rank": result.rank,
        "singular_values": result.s.tolist(),
        "explained_variance_ratio": result.explained_variance_ratio.tolist(),
        "error": asdict(result.error),
        "excess": result.excess if math.isfinite(result.excess) else None,
        "converged": result.converged,
        "stop_reason": result.stop_reason,
        "access": asdict(result.access),
        "stored_bytes": result.stored_bytes,
    }
