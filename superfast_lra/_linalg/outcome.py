"""What an engine hands back, and the measure of its quality."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from storage_adapters._internal import Array

from .tall import epsilon


@dataclass(frozen=True)
class Error:
    """The relative error ‖M − X‖ / ‖M‖ in the Frobenius norm.

    If `measured`, every entry was read, and `low` and `high` allow for rounding only. Otherwise it is estimated from
    a sample, they form a 95% interval, and an isolated entry that the sample missed is not accounted for.
    """

    relative: float
    low: float
    high: float
    measured: bool

    def __str__(self) -> str:
        if self.measured:
            return f"{self.relative:.4g} (measured on every entry)"
        return f"{self.relative:.4g} (estimated from a sample; 95% interval {self.low:.4g} to {self.high:.4g})"


@dataclass
class Outcome:
    """M ≈ factors[0] diag(s) factors[1]ᵀ, in storage order and in the view's units."""

    factors: tuple[Array | None, Array | None]
    s: Array
    energy: float
    error: Error
    excess: float
    advice: str = ""  # what to raise, if the target was not met


def excess_of(loss: float, optimum: float, captured: float, total: float, dtype: Any) -> float:
    """The avoidable `loss` in squared error, against the smaller of the best squared error and the best energy."""
    rounding = (32 * epsilon(dtype)) ** 2 * total
    if loss <= rounding:
        return 0.0
    return float(loss / max(min(optimum, captured), rounding, 1e-300))
