"""What is known of a result to which rows were appended, or that release 1.0 saved without error bars."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from storage_adapters._internal import Array

from . import constants
from .bars import missing_from_residuals, uncertainty_of, with_overtaking
from .measures import Error, MissingEnergy, Uncertainty, Verdict, excess_of
from .rounding import error_margin

_BIAS_OF_OLD_SAMPLES = 0.4  # the sampled values of release 1.0 were up to this much too low


def from_excess(shares: Array, error: Error, excess: float, dtype: Any) -> tuple[Uncertainty, MissingEnergy, Array]:
    """Bars, missing energy and the excess at each rank, from each value's share of ‖M‖² and the excess alone."""
    loss = 1.0
    if math.isfinite(excess):
        loss = min(excess * min(error.relative**2, float(shares.sum())), error.high**2)
    s, ceiling = np.sqrt(shares), min(float(shares[-1]) + loss, error.high**2)
    noise = np.zeros(len(s))
    if not error.measured:
        noise = _BIAS_OF_OLD_SAMPLES * s
    missing = np.full(len(s), loss)
    uncertainty = uncertainty_of(s, missing, ceiling, noise, dtype, len(s))[0]
    excesses = _excesses(shares, missing, error.relative**2, dtype)
    return uncertainty, MissingEnergy(missing + 2 * noise * s, ceiling), np.r_[excesses[:-1], excess]


def _excesses(shares: Array, losses: Array, squared_error: float, dtype: Any) -> Array:
    captured = np.cumsum(shares)
    errors = squared_error + captured[-1] - captured
    return np.array(
        [
            excess_of(*row, 1.0, dtype)
            for row in zip(losses, np.maximum(errors - losses, errors / 2), captured, strict=True)
        ]
    )


def with_rest_of_old_rows(
    verdict: Verdict,
    shares: Array,
    overlaps: Array,
    old_shares: Array,
    old: MissingEnergy,
    rest: Error,
    weight: float,
    dtype: Any,
) -> Verdict:
    """The verdict on the whole, from one on the new rows together with the old rows' components.

    Those are the share `weight` of ‖M‖², and `shares` are the new components'. What the old components left, of
    relative size `rest`, is known only by `old`. `old_shares` are their own, and `overlaps` the squared
    cosines between old and new vectors.
    """
    rank, count = verdict.rank, len(shares)
    within, beyond = old.shares[: len(overlaps)] @ overlaps, np.maximum(1 - overlaps.sum(axis=0), 0)
    outside = beyond * old.ceiling
    ceiling = old.ceiling + weight * verdict.missing.ceiling
    # What the old directions missed is already an energy gained; only the part outside them can still grow.
    missing = (np.sqrt(within) + np.sqrt(missing_from_residuals(shares, outside, min(ceiling, float(shares[-1]))))) ** 2
    # An old vector's own residual also tilts towards whatever part of a new vector lies outside the old ones.
    missing += 2 * np.sqrt(beyond * ((old_shares * old.shares[: len(overlaps)]) @ overlaps))
    if old.ceiling > constants.FLAT_OLD_TAIL * old_shares[rank - 1]:
        # A direction that neither the old rows nor the stack has kept may be, in both together, the strongest of all.
        of_new_rows = max(0.0, weight - float(old_shares.sum()))
        within_reach = constants.FLAT_OLD_TAIL * shares < min(ceiling, old.ceiling + of_new_rows)
        missing = np.maximum(missing, within_reach * min(old.ceiling, of_new_rows))
    most = max(rest.relative, rest.high - error_margin(dtype)) ** 2  # rounding is nothing that a fit could gain
    missing = np.minimum(missing, most) + weight * verdict.missing.shares[:count]
    uncertainty, precision = uncertainty_of(
        np.sqrt(shares), missing, min(ceiling, rest.high**2 + shares[-1]), np.zeros(count), dtype, rank
    )
    uncertainty = Uncertainty(
        np.maximum(uncertainty.values, verdict.uncertainty.values),
        np.maximum(uncertainty.angles, verdict.uncertainty.angles),
    )
    own = verdict.error
    relative, low, high = (
        math.sqrt(weight * new**2 + earlier**2)
        for new, earlier in ((own.relative, rest.relative), (own.low, rest.low), (own.high, rest.high))
    )
    losses = np.cumsum(with_overtaking(shares, missing))[:rank]
    return replace(
        verdict,
        error=Error(relative, low, high, own.measured and rest.measured, rest.reliable),
        excesses=_excesses(shares[:rank], losses, relative**2, dtype),
        uncertainty=uncertainty,
        precision=max(precision, verdict.precision),
        missing=MissingEnergy(missing, ceiling),
    )
