"""What must be true of the answer of any pass, whichever solver made it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from storage_adapters._internal import Array, Long, columns_of

from .._linalg.tall import inner
from . import constants
from .ritz import PassRecord, Ritz
from .rounding import sum_epsilon, value_floor


def checked(ritz: Ritz, factors: Sequence[Long], earlier: PassRecord | None) -> tuple[Ritz, str | None]:
    """With its rounding errors no smaller than they show themselves to be; and any invariant that it breaks, in words.

    `earlier` is the previous pass, if that was over the same M.
    """
    parts = ritz.s, ritz.energy, ritz.outside, ritz.residuals
    if not np.isfinite(np.hstack(parts)).all():
        s, energy, outside, residuals = (np.nan_to_num(x, posinf=0, neginf=0) for x in parts)
        ritz = replace(ritz, s=s, energy=float(energy), outside=max(0.0, float(outside)), residuals=residuals)
        return ritz, "some of its numbers are not finite"
    rounding, floor = ritz.rounding, value_floor(ritz.s, ritz.rounding.arithmetic)
    of_whole = rounding.energy + sum_epsilon(rounding.arithmetic) * ritz.energy
    surplus = float((ritz.s**2).sum()) - ritz.energy
    skew = np.max([skew_of(factor, ritz.s) for factor in factors], axis=0)

    fault = None
    if surplus > constants.LARGEST_BREACH * of_whole:
        fault = "its components hold more than the matrix does"
    elif (
        -ritz.outside > constants.LARGEST_BREACH * (rounding.energy + floor**2) or ritz.outside > ritz.energy + of_whole
    ):
        fault = "its error lies outside the range from 0 to 1"
    elif (skew > constants.LARGEST_BREACH * (floor + rounding.values)).any():
        fault = "its factors are not orthonormal"
    elif earlier is not None and _has_leapt(ritz, earlier):
        fault = "a value has risen beyond its earlier bar"
    measured = skew - floor / 2
    if ritz.s[0]:  # the energies should add up, and the largest value's error is the likeliest cause if they do not
        measured[0] = max(measured[0], abs(surplus + ritz.outside) / ritz.s[0])
    shown = rounding.at_least(energy=-2 * ritz.outside, values=measured)
    return replace(ritz, outside=min(max(0.0, ritz.outside), ritz.energy), rounding=shown), fault


def skew_of(factor: Long, s: Array) -> Array:
    """How far each component would move, if its vector were made orthonormal to those of the stronger ones."""
    count, skew = min(len(s), factor.shape[1]), np.zeros(len(s))
    vectors = columns_of(factor, slice(count))
    defects = np.triu(inner(vectors, vectors, rough=True) - np.eye(count))
    skew[:count] = s[:count] * np.linalg.norm(defects, axis=0)
    return skew


def _has_leapt(ritz: Ritz, earlier: PassRecord) -> bool:
    """Only bars that claimed much are held to it. A wide one is a 95% bar, which a sound pass may well exceed."""
    count = min(len(earlier.values), len(ritz.s))
    before, bars = earlier.values[:count], earlier.bars[:count]
    is_settled = bars < constants.SETTLED_BAR
    allowed = constants.LARGEST_RISE * np.where(is_settled, bars, 0) * before + ritz.rounding.values[:count]
    allowed += value_floor(ritz.s, ritz.rounding.arithmetic)
    return bool((is_settled & (ritz.s[:count] - before > allowed)).any())
