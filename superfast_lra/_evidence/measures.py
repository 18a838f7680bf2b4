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


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """For each component, at 95%: the relative error of its singular value, and the degrees to its true vector.

    A value at rounding level has an infinite bar. Vectors that cannot be told apart have angles of up to 90.
    """

    values: Array
    angles: Array


@dataclass(frozen=True, eq=False)
class Lack:
    """For each direction that is kept, the share of ‖M‖² that it may lack; and the most that any other may hold."""

    shares: Array
    ceiling: float


@dataclass(frozen=True, eq=False)
class Verdict:
    """On an answer of this rank. `excesses` are cautious estimates for it, and for each lower rank.

    `precision` is the largest bar of a singular value, not counting those that rounding alone accounts for.
    """

    rank: int
    error: Error
    excesses: Array
    uncertainty: Uncertainty
    precision: float
    lack: Lack

    @property
    def excess(self) -> float:
        return float(self.excesses[-1])

    def meets(self, excess: float, precision: float | None) -> bool:
        return self.excess <= excess and (precision is None or self.precision <= precision)


def rounding_margin(dtype: Any) -> float:
    """What a relative error may be off by."""
    return max(ROUNDINGS_OF_THE_ERROR * epsilon(dtype), SMALLEST_MARGIN)


def excess_of(loss: float, optimum: float, captured: float, total: float, dtype: Any) -> float:
    """The avoidable `loss` in squared error, against the smaller of the best squared error and the best energy."""
    rounding = (ROUNDINGS_OF_AN_ENTRY * epsilon(dtype)) ** 2 * total
    if loss <= rounding:
        return 0.0
    return float(loss / max(min(optimum, captured), rounding, 1e-300))


def after_truncation(error: Error, dropped: float, is_imputed: bool) -> Error:
    """The error once components with this share of ‖M‖² are dropped."""
    # The error of an imputed fit is stationary in the filled values, but its components move with them.
    drift = math.sqrt(error.high**2 - error.low**2) if is_imputed and dropped else 0.0
    relative, low, high = (math.sqrt(x**2 + dropped) for x in (error.relative, error.low, error.high))
    return Error(relative, max(0.0, low - drift), high + drift, error.measured)
