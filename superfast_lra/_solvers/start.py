"""What earlier work hands to the next solver."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from storage_adapters._internal import Array, Long, by_rows

from .._execution.budget import Budget
from .._execution.products import ProductShape, multiply, product_shape
from .._execution.sweeper import Sweeper
from .._matrix.statistics import MatrixStatistics
from .projection import Projection


@dataclass(frozen=True, eq=False)
class Start:
    """Leading directions of each side, in storage order, outside which M has about `outside_share` of its energy.

    The first `trusted` of them come from an answer, with the values `s`. `projection` is all that the last pass found,
    if the next is to go on from it towards an answer of this `rank`.
    """

    factors: tuple[Long | None, Long | None] = (None, None)
    outside_share: float = 1.0
    trusted: int = 0
    s: Array | None = None
    projection: Projection | None = None
    rank: int = 0

    @classmethod
    def across(cls, side: int, directions: Array, outside_share: float = 1.0, trusted: int = 0) -> Start:
        """For a pass down this side."""
        if side == 0:
            return cls((None, directions), outside_share, trusted)
        return cls((directions, None), outside_share, trusted)

    @property
    def sides(self) -> tuple[int, ...]:
        """Those that a pass can walk down as it is, since it has the factor across."""
        return tuple(side for side in (0, 1) if self.factors[1 - side] is not None)

    def followed_by(self, other: Start) -> Start:
        """Where these directions run out, the other's go on."""
        factors = list(self.factors)
        for side, (own, more) in enumerate(zip(self.factors, other.factors, strict=True)):
            if own is not None and more is not None:
                factors[side] = np.hstack([np.asarray(own), np.asarray(more)])
        share = min(self.outside_share, other.outside_share)
        return replace(self, factors=(factors[0], factors[1]), outside_share=share)


def _shape_for_other_factor(start: Start, budget: Budget) -> ProductShape:
    [side], [lone] = start.sides, [factor for factor in start.factors if factor is not None]
    budget = replace(
        budget, reserved=budget.reserved + budget.layout.axis(side).length * lone.shape[1] * budget.itemsize
    )
    return product_shape(budget, lone.shape[1], side, holds_thin=isinstance(lone, np.ndarray))


def can_add_factor(start: Start, budget: Budget) -> bool:
    return budget.fits(_shape_for_other_factor(start, budget))


def with_both_factors(start: Start, sweeper: Sweeper, budget: Budget, statistics: MatrixStatistics) -> Start:
    """The projection on a lone factor, by a pass. The new factor is not orthonormal."""
    [side] = start.sides
    lone, size = start.factors[1 - side], 1.0
    assert lone is not None
    if start.s is not None and start.s[0]:
        size = float(start.s[0])
    shape = _shape_for_other_factor(start, budget)
    if not budget.fits(shape):
        raise budget.shortage("finding the other factor", shape.memory)
    factors = [lone, lone]
    factors[side] = multiply(sweeper, statistics, "other factor", by_rows(np.conj, lone), shape)[0] / size
    return replace(start, factors=(factors[0], factors[1]), s=np.full(lone.shape[1], size))
