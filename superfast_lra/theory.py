"""The quantities in Luan and Pan's theorems, and a check of their assumptions.

The theorems hold for `sample_size` lines, which is in the tens of millions. They guarantee nothing for the 15 r lines
that `refine` takes by default, and the authors mark one step in the proof of Theorem 5.1 as in doubt.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from storage_adapters._internal import Array

from ._checks import positive, whole_number
from ._linalg.leverage import leverage
from ._linalg.tall import column_space, subspace_distance

__all__ = [
    "Assumptions",
    "check_assumptions",
    "contraction_factor",
    "leverage_scores",
    "principal_angle_distance",
    "sample_size",
    "step_count",
]


def _tall_matrix(name: str, given: Any) -> Array:
    values = np.asarray(given)
    values = values[:, None] if values.ndim == 1 else values
    if values.ndim != 2 or not values.size or values.dtype.kind not in "biufc" or not np.isfinite(values).all():
        raise ValueError(f"{name} must be a 2-d array of finite numbers, got shape {values.shape} of {values.dtype}")
    return values


def leverage_scores(factor: Any) -> Array:
    """The squared row norms of an orthonormal basis of the factor's columns. They add up to its rank."""
    return leverage(column_space(_tall_matrix("factor", factor)))


def principal_angle_distance(first: Any, second: Any) -> float:
    """The sine of the largest principal angle between two column spaces; 1 if their dimensions differ.

    It is taken from the part of one basis outside the other, so tiny angles are accurate and nothing m x m is formed.
    """
    a, b = _tall_matrix("first", first), _tall_matrix("second", second)
    if len(a) != len(b):
        raise ValueError(f"both must have the same number of rows, got {len(a)} and {len(b)}")
    return subspace_distance(a, b)


def sample_size(rank: int, epsilon: float, xi: float, beta: float = 1.0) -> int:
    """l = ⌈1296 r² / (β ε² ξ⁴)⌉, with which a sampled solve is within 1 + ε of the best with probability 1 − ξ."""
    accuracy, risk = positive("epsilon", epsilon, 1 / 2), positive("xi", xi, 1 / 3)
    return math.ceil(1296 * whole_number("rank", rank, 1) ** 2 / (positive("beta", beta, 1) * accuracy**2 * risk**4))


def _spectrum(singular_values: Any, rank: int, distance: float) -> Array:
    values = np.sort(np.ravel(singular_values).astype(float))[::-1]
    whole_number("rank", rank, 1, max(1, len(values) - 1), ", less than the number of singular values")
    if len(values) < 2 or not np.isfinite(values).all() or values[-1] < 0 or values[rank - 1] == 0:
        raise ValueError(
            "singular_values must be finite and not negative, with more than `rank` of them and `rank` above 0"
        )
    if not 0 <= distance <= 1:
        raise ValueError(f"distance must be from 0 to 1, got {distance!r}")
    return values


def contraction_factor(singular_values: Any, rank: int, distance: float) -> float:
    """c = σ_{r+1} / (σ_r √(1 − δ²)): an exact half-step from distance δ ends within c δ (Theorem 3.1)."""
    values = _spectrum(singular_values, rank, distance)
    return float(values[rank] / values[rank - 1] / math.sqrt(1 - distance**2)) if distance < 1 else math.inf


def step_count(theta: float, epsilon: float) -> int:
    """τ = ⌈½ log₀.₈₇(8 θ √ε)⌉ iterations take the distance from ½ to 4 θ √ε. The paper prints ε for √ε here."""
    return max(0, math.ceil(math.log(8 * positive("theta", theta) * math.sqrt(positive("epsilon", epsilon)), 0.87) / 2))


@dataclass(frozen=True)
class Assumptions:
    """`contracts`: Theorem 3.1 applies. `holds`: the main theorem does; else `failures` says why not.

    `theta` is ‖M − M_r‖_F / σ_{r+1}, and `final_distance` is 4 θ √ε, which is reached in `steps`.
    """

    contraction: float
    contracts: bool
    theta: float
    final_distance: float
    steps: int
    failures: tuple[str, ...]

    @property
    def holds(self) -> bool:
        return not self.failures


def check_assumptions(singular_values: Any, rank: int, distance: float, epsilon: float | None = None) -> Assumptions:
    """For a start at `distance` from the leading left singular space. `epsilon` is the largest allowed by default."""
    values, contraction = (
        _spectrum(singular_values, rank, distance),
        contraction_factor(singular_values, rank, distance),
    )
    gap = values[rank] / values[rank - 1]
    theta = float(np.linalg.norm(values[rank:] / values[rank])) if values[rank] else 1.0
    loosest = (8 * theta) ** -2
    epsilon = loosest if epsilon is None else positive("epsilon", epsilon)
    conditions = [
        (gap <= 1 / 2, f"σ_(r+1) / σ_r is {gap:.3g}, above 1/2"),
        (distance <= 1 / 2, f"the start is at distance {distance:.3g}, above 1/2"),
        (epsilon <= loosest, f"epsilon is {epsilon:.3g}, above (8 θ)⁻² = {loosest:.3g}"),
    ]
    failures = tuple(reason for met, reason in conditions if not met)
    return Assumptions(
        contraction, contraction < 1, theta, 4 * theta * math.sqrt(epsilon), step_count(theta, epsilon), failures
    )
