"""The measures of an answer's quality."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from enum import StrEnum
from typing import Any, NamedTuple

import numpy as np

from storage_adapters._internal import Array

from .._linalg.tall import epsilon
from .constants import ROUNDINGS_OF_AN_ENTRY


class Stop(StrEnum):
    """Why a run ended."""

    CONVERGED = "converged"
    MAX_READ = "max_read"
    MEMORY = "memory"
    PASS_LIMIT = "pass_limit"
    ROUNDING = "rounding"  # a target lies below what the arithmetic resolves
    TARGET_MISSED = "target_missed"  # as a later call found, or for a reason that was not recorded


@dataclass(frozen=True)
class Error:
    """The relative error ‖M − X‖ / ‖M‖ in the Frobenius norm.

    If `measured`, every entry was read. `low` and `high` then allow for rounding, for imputed values that are still
    settling, and for the projection on a lone factor being better than the two factors that were measured. Otherwise
    it is estimated from a sample, they form a 95% interval, and an entry that the sample missed is not accounted for.
    The interval is not `reliable` if the sample was too small to fit the matrix, or if rounding spoilt a pass.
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
            return f"{self.relative:.4g} (a rough estimate, with no reliable interval)"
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
        if self.columns == 1:
            return f"no run of more than {rows} of the rows went unread"
        if self.rows == 1:
            return f"no run of more than {columns} of the columns went unread"
        return f"the largest block that went unread is {rows} of the rows by {columns} of the columns"


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """For each component, at 95%: the relative error of its singular value, and the degrees to its true vector.

    A value at rounding level has an infinite bar. Vectors that cannot be told apart have angles of up to 90.
    """

    values: Array
    angles: Array

    @classmethod
    def unknown(cls, rank: int) -> Uncertainty:
        return cls(np.full(rank, np.inf), np.full(rank, 90.0))


@dataclass(frozen=True, eq=False)
class MissingEnergy:
    """For each direction that is kept, the share of ‖M‖² that it may miss; and the most that any other may hold."""

    shares: Array
    ceiling: float

    def of_first(self, count: int, shares_of_values: Array) -> MissingEnergy:
        """Once only the first `count` of the directions are kept. Those dropped raise the ceiling."""
        known = min(len(self.shares), len(shares_of_values))
        dropped = shares_of_values[count:known] + self.shares[count:known]
        return MissingEnergy(self.shares[:count], max(self.ceiling, float(dropped.max(initial=0))))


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
    missing: MissingEnergy

    @property
    def excess(self) -> float:
        return float(self.excesses[-1])

    def meets(self, excess: float, precision: float | None) -> bool:
        return self.excess <= excess and (precision is None or self.precision <= precision)


def excess_of(loss: float, optimum: float, captured: float, total: float, dtype: Any) -> float:
    """The avoidable `loss` in squared error, against the smaller of the best squared error and the best energy."""
    rounding = (ROUNDINGS_OF_AN_ENTRY * epsilon(dtype)) ** 2 * total
    if loss <= rounding:
        return 0.0
    return float(loss) / float(max(min(optimum, captured), rounding, 1e-300))


def after_truncation(error: Error, shares: Array, bars: Array, is_imputed: bool) -> Error:
    """The error once components with these shares of ‖M‖², and these bars on their values, are dropped."""
    dropped, drift, doubt = float(shares.sum()), 0.0, 0.0
    if is_imputed and dropped:  # the error is stationary in the filled values, but the components move with them
        drift = math.sqrt(error.high**2 - error.low**2)
    if not error.measured:
        doubt = float(np.linalg.norm(shares * np.minimum(2 * bars, 1)))
    low = math.sqrt(max(0.0, error.low**2 + dropped - doubt)) - drift
    high = math.sqrt(error.high**2 + dropped + doubt) + drift
    return replace(error, relative=math.sqrt(error.relative**2 + dropped), low=max(0.0, low), high=high)
