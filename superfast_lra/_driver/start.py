"""An earlier answer, as the start of a pass."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from storage_adapters._internal import Array

from .._execution.budget import Budget
from .._execution.products import multiply, product_shape
from .._execution.sweeper import Sweeper
from .._matrix.statistics import MatrixStatistics


@dataclass(frozen=True, eq=False)
class Start:
    """In storage order: M ≈ factors[0] diag(s) factors[1]ᵀ, with about this relative error."""

    factors: tuple[Array | None, Array | None]
    s: Array
    error: float

    @property
    def sides(self) -> tuple[int, ...]:
        """Those that a pass can walk down as it is, since it has the factor across."""
        return tuple(side for side in (0, 1) if self.factors[1 - side] is not None)


def with_both_factors(start: Start, sweeper: Sweeper, budget: Budget, statistics: MatrixStatistics) -> Start:
    """The projection on a lone factor, by a pass. The new factor is not orthonormal."""
    [side] = start.sides
    lone, size = start.factors[1 - side], float(start.s[0]) or 1.0
    assert lone is not None
    shape = product_shape(budget, len(start.s), side)
    if not budget.fits(shape):
        raise ValueError(budget.shortage("finding the other factor", shape.memory))
    other = multiply(sweeper, statistics, "other factor", lone.conj(), shape)[0] / size
    return Start((lone, other) if side else (other, lone), np.full(len(start.s), size), start.error)
