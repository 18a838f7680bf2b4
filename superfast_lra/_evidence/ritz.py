"""What a pass knows of the spectrum, whichever solver made it."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from storage_adapters._internal import Array

from .rounding import Rounding


@dataclass(frozen=True, eq=False)
class Ritz:
    """Approximate singular values, and all that is known of their quality.

    They leave the energy `outside`, of `energy` in all. A solver states that as it finds it, even below 0.
    `residuals` estimates ‖M v̄ − s u‖² of the leading ones. With `is_extension`, they come from a space that holds
    the previous pass's, and its residuals too.
    """

    s: Array
    energy: float
    outside: float
    residuals: Array
    rounding: Rounding
    is_extension: bool = False

    @property
    def width(self) -> int:
        """How many of the values can be judged."""
        return len(self.residuals)

    def squared_error(self, rank: int) -> float:
        return self.outside + float((self.s[rank:] ** 2).sum())

    def squared_errors(self) -> Array:
        """At rank 1, 2, and so on."""
        tails = np.cumsum(self.s[::-1] ** 2)[::-1]
        return np.asarray(self.outside + np.r_[tails[1:], 0])

    def share_beyond(self, rank: int) -> float:
        if not self.energy:
            return 0.0
        return self.squared_error(rank) / self.energy


@dataclass(frozen=True, eq=False)
class PassRecord:
    """What is remembered of a pass. `values` and their `bars` are those up to the rank."""

    squared_error: float
    relative_error: float
    is_extension: bool
    values: Array
    bars: Array

    @classmethod
    def of(cls, ritz: Ritz, rank: int) -> PassRecord:
        """Its bars are not known until it has been judged."""
        relative = math.sqrt(ritz.share_beyond(rank))
        return cls(ritz.squared_error(rank), relative, ritz.is_extension, ritz.s[:rank], np.full(rank, np.inf))
