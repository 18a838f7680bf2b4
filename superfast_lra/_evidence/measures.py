"""The measures of an answer's quality."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

from storage_adapters._internal import Array

from .._linalg.tall import epsilon
from .constants import ROUNDINGS_OF_AN_ENTRY, ROUNDINGS_OF_THE_ERROR, SMALLEST_MARGIN


@dataclass(frozen=True)
class Error:
    """The relative error ‖M − X‖ / ‖M‖ in the Frobenius norm.

    If `measured`, every entry was read. `low` and `high` then allow for rounding, for imputed values that are still
    settling, and for the projection on a lone factor being better than the two factors that were measured. Otherwise
    it is estimated from a sample, they form a 95% interval, and an entry that the sample missed is not accounted for.
    """

    relative: float
    low: float
    high: float
    measured: bool

    def __str__(self) -> str:
        if self.measured:
            return f"{self.relative:.4g} (measured on every entry)"
        return f"{self.relative:.4g} (estimated from a sample; 95% interval {self.low:.4g} to {self.high:.4g})"


@dataclass(frozen=True)
class Verdict:
    """On an answer of this rank. `excess` is a cautious estimate."""

    rank: int
    error: Error
    excess: float


def rounding_margin(dtype: Any) -> float:
    """What a relative error may be off by."""
    return max(ROUNDINGS_OF_THE_ERROR * epsilon(dtype), SMALLEST_MARGIN)


def excess_of(loss: float, optimum: float, captured: float, total: float, dtype: Any) -> float:
    """The avoidable `loss` in squared error, against the smaller of the best squared error and the best energy."""
    rounding = (ROUNDINGS_OF_AN_ENTRY * epsilon(dtype)) ** 2 * total
    if loss <= rounding:
        return 0.0
    return float(loss / max(min(optimum, captured), rounding, 1e-300))


def after_truncation(error: Error, excess: float, shares: Array, rank: int, is_imputed: bool) -> tuple[Error, float]:
    """The error and excess of the leading components, given each component's share of ‖M‖².

    No component has more than its true share, so the leading ones lack at most what all of them lack together.
    """
    dropped, kept = float(shares[rank:].sum()), float(shares[:rank].sum())
    if not dropped:
        return error, excess
    # The error of an imputed fit is stationary in the filled values, but its components move with them.
    drift = math.sqrt(error.high**2 - error.low**2) if is_imputed else 0.0
    relative, low, high = (math.sqrt(x**2 + dropped) for x in (error.relative, error.low, error.high))
    loss = excess * min(error.relative**2, kept + dropped) if math.isfinite(excess) else excess
    return Error(relative, max(0.0, low - drift), high + drift, error.measured), loss / min(relative**2, kept)
