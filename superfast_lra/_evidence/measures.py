"""The measures of an answer's quality."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from storage_adapters._internal import Array

from .._linalg.tall import epsilon
from .constants import ROUNDINGS_OF_AN_ENTRY, ROUNDINGS_OF_THE_ERROR, SMALLEST_MARGIN


@dataclass(frozen=True)
class Error:
    """The relative error ‖M − X‖ / ‖M‖ in the Frobenius norm.

    If `measured`, every entry was read. `low` and `high` then allow for rounding, for imputed values that are still
    settling, and for the projection on a lone factor being better than the two factors that were measured. Otherwise
    it is estimated from a sample, they form a 95% interval, and an entry that the sample missed is not accounted for.
    The interval is not `reliable` if the sample was too small to fit the matrix.
    """

    relative: float
    low: float
    high: float
    measured: bool
    reliable: bool = True

    def __str__(self) -> str:
        if self.measured:
            return f"{self.relative:.4g} (measured on every entry)"
        if not self.reliable:
            return f"{self.relative:.4g} (estimated from too small a sample, which gives no reliable interval)"
        return f"{self.relative:.4g} (estimated from a sample; 95% interval {self.low:.4g} to {self.high:.4g})"


class BlindSpot(NamedTuple):
    """The largest block of neighbouring rows and columns of which nothing was read, as shares of each."""

    rows: float
    columns: float

    def __str__(self) -> str:
        rows, columns = (f"{math.ceil(1000 * share - 1e-9) / 10:g}%" for share in self)
        if not self.rows * self.columns:
            return "none: every entry was read"
        if self == (1, 1):
            return "not known"
        if self.columns == 1 or self.rows == 1:
            lines = f"{rows} of the rows" if self.columns == 1 else f"{columns} of the columns"
            return f"no run of more than {lines} went unread"
        return f"the largest block that went unread is {rows} of the rows by {columns} of the columns"


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """For each component, at 95%: the relative error of its singular value, and the degrees to its true vector.

    A value at rounding level has an infinite bar. Vectors that cannot be told apart have angles of up to 90.
    """

    values: Array
    angles: Array


@dataclass(frozen=True, eq=False)
class MissingEnergy:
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
    lack: MissingEnergy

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
    return float(loss) / float(max(min(optimum, captured), rounding, 1e-300))


def after_truncation(error: Error, shares: Array, bars: Array, is_imputed: bool) -> Error:
    """The error once components with these shares of ‖M‖², and these bars on their values, are dropped."""
    # The error of an imputed fit is stationary in the filled values, but its components move with them.
    dropped = float(shares.sum())
    drift = math.sqrt(error.high**2 - error.low**2) if is_imputed and dropped else 0.0
    doubt = 0.0 if error.measured else float(np.linalg.norm(shares * np.minimum(2 * bars, 1)))
    relative, low, high = (
        math.sqrt(max(0.0, x**2 + dropped + k * doubt))
        for x, k in ((error.relative, 0), (error.low, -1), (error.high, 1))
    )
    return replace(error, relative=relative, low=max(0.0, low - drift), high=high + drift)
